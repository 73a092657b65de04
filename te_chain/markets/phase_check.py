"""Replays on the phases a dispatch that was cleared on a three-phase network's balanced equivalent."""

from contextlib import suppress

from te_chain.core.orders import Json
from te_chain.core.results import Result
from te_chain.grid.limits import violations
from te_chain.grid.powerflow import PowerFlowError
from te_chain.grid.three_phase.powerflow import PhaseFlow
from te_chain.markets.auction import Auction
from te_chain.markets.physics import background_kva, injections_kva


def broken_phase_limits(auction: Auction, result: Result) -> list[Json] | None:
    """Returns a row for each limit that the dispatch breaks, by period and then worst first.

    Returns None where there is nothing to check: the network is balanced, or the market cleared by phase.
    """
    traits = auction.terms.rule.traits
    if auction.network is None or auction.network.circuit is None or traits.by_phase:
        return None
    flow, rows = PhaseFlow(auction.network), list[Json]()
    for period, injection_kva in enumerate(
        injections_kva(auction, flow, result.fills, retailer=traits.retailer)
    ):
        try:
            broken = violations(flow.solve(injection_kva))
        except PowerFlowError:
            rows.append(_row(period, "voltage-collapse"))
            continue
        before = set()
        with suppress(PowerFlowError):
            if broken:
                untraded = flow.solve(background_kva(auction, flow, period, retailer=False))
                before = {(each.kind, each.index) for each in violations(untraded)}
        rows += [
            _row(
                period,
                each.kind,
                each.name,
                each.value,
                each.limit,
                each.unit,
                (each.kind, each.index) in before,
            )
            for each in broken
        ]
    return rows


def _row(period: int, kind: str, *details: str | float | bool) -> Json:
    columns = ("place", "value", "limit", "unit", "broken_with_no_trade")
    return {
        "period": period + 1,
        "kind": kind,
        **dict.fromkeys(columns),
        **dict(zip(columns, details, strict=False)),
    }
