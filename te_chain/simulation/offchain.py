"""Clears a scenario's rounds with no chain."""

from collections.abc import Callable
from typing import Any

from te_chain.core.errors import MarketError
from te_chain.core.money import Earning, earn_split
from te_chain.core.orders import Json
from te_chain.core.terms import NO_SPLIT
from te_chain.core.units import to_price
from te_chain.inputs.scenario import Scenario, Settings
from te_chain.markets import negotiated_market
from te_chain.scenarios import load_settings, load_simulation
from te_chain.scenarios.simulation import Simulation
from te_chain.simulation.days import Days
from te_chain.simulation.summary import Summary

Progress = Callable[[int, int], None]


def clear_scenario(scenario: Scenario, progress: Progress | None = None) -> dict[str, Any]:
    """Returns the command's JSON document, with its long lists as `Table`s."""
    return clear_simulation(load_settings(scenario), load_simulation(scenario), progress)


def clear_simulation(
    settings: Settings, simulation: Simulation, progress: Progress | None = None
) -> dict[str, Any]:
    """Does the same for a scenario whose files have been read. Under a tariff it adds the `bills`."""
    summary = Summary(settings.market, settings.currency, simulation.round_count)
    decimals = settings.token_decimals
    days = Days(simulation, simulation.tariff, decimals) if simulation.tariff else None
    for number, plan in enumerate(simulation.plans(), start=1):
        auction = plan.auction
        if days:
            for day in days.ended(auction.terms.start_utc_s):
                days.bill(day)
            days.day_of(auction.terms)
        try:
            result = simulation.clear(auction)
            if plan.refusing:
                result = negotiated_market(auction.market).without_parties(auction, result, plan.refusing)
        except MarketError as error:
            if not days:
                raise
            days.cancelled(auction, error)
            summary.add_cancelled(auction)
            continue
        simulation.observe(auction, result)
        summary.add(plan, auction, result)
        if days:
            days.add(number, plan, auction, result)
        if auction.terms.earn.keep_bps != NO_SPLIT.keep_bps and not auction.terms.rule.is_flexibility:
            earnings = earn_split(auction.book, result.fills, auction.terms.earn, decimals)
            summary.add_tables({"earn_split": [earning_row(earning, decimals) for earning in earnings]})
        if progress:
            progress(number, simulation.round_count)
    if not days:
        return summary.document(simulation.report())
    for day in days.ended():
        days.bill(day)
    return summary.document(simulation.report()) | {"bills": days.bills}


def earning_row(earning: Earning, decimals: int) -> Json:
    return {
        "participant": earning.participant,
        "earn_component": to_price(earning.earn_nano),
        "tier": earning.tier,
        "earning": earning.earning_units / 10**decimals,
        "kept": earning.kept_units / 10**decimals,
        "to_dso": earning.dso_units / 10**decimals,
        "to_provider": earning.provider_units / 10**decimals,
    }
