"""Replays on the phases a dispatch that was cleared on a three-phase network's balanced equivalent."""

from contextlib import suppress

from te_chain.core.orders import Json
from te_chain.core.results import Result
from te_chain.grid.limits import Violation, violations
from te_chain.grid.linear import Complexes
from te_chain.grid.powerflow import PowerFlowError
from te_chain.grid.three_phase.powerflow import PhaseFlow
from te_chain.markets.auction import Auction
from te_chain.markets.operations import Operation, operations
from te_chain.markets.physics import background_kva

_COLUMNS = ("period", "kind", "place", "value", "limit", "unit", "broken_with_no_trade")


def broken_phase_limits(auction: Auction, result: Result) -> list[Json] | None:
    """Returns a row for each limit that the dispatch breaks in a period, at its worst.

    Returns None where there is nothing to check: the network is balanced, or the market cleared by phase.
    """
    if auction.network is None or auction.network.circuit is None or auction.terms.rule.traits.by_phase:
        return None
    flow, collapsed = PhaseFlow(auction.network), set[int]()
    worst: dict[int, dict[tuple[str, int], Violation]] = {}
    for operation in operations(auction, result):
        try:
            state = flow.solve(_injection_kva(auction, flow, operation))
        except PowerFlowError:
            collapsed.add(operation.period)
            continue
        for broken in violations(state):
            found, key = worst.setdefault(operation.period, {}), (str(broken.kind), broken.index)
            found[key] = max(found.get(key, broken), broken, key=lambda each: each.excess)
    rows: list[Json] = [
        {**dict.fromkeys(_COLUMNS), "period": period + 1, "kind": "voltage-collapse"} for period in collapsed
    ]
    for period, found in worst.items():
        before = set[tuple[str, int]]()
        with suppress(PowerFlowError):
            untraded = flow.solve(background_kva(auction, flow, period, retailer=False))
            before = {(each.kind, each.index) for each in violations(untraded)}
        for key, each in found.items():
            cells = (period + 1, each.kind, each.name, each.value, each.limit, each.unit, key in before)
            rows.append(dict(zip(_COLUMNS, cells, strict=True)))
    return sorted(rows, key=lambda row: row["period"])


def _injection_kva(auction: Auction, flow: PhaseFlow, operation: Operation) -> Complexes:
    retailer = auction.terms.rule.traits.retailer
    injection_kva = background_kva(auction, flow, operation.period, retailer=retailer)
    for place, power_kw in operation.powers_kw.items():
        order = auction.book.orders[place]
        injection_kva[order.bus] += order.side.sign * power_kw * (1j if order.reactive else 1)
    for bus, kvar in operation.reactive_kvar.items():
        injection_kva[bus] += 1j * kvar
    return injection_kva
