"""Puts any market's scenario under daily settlement, when it has `tariffs`."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from te_chain.core.units import to_price
from te_chain.inputs.messages import warn
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.settings import PriceFile
from te_chain.inputs.times import show_time
from te_chain.scenarios.connections import covering_meters, listed_members
from te_chain.scenarios.meter_warnings import warn_of_meters
from te_chain.scenarios.simulation import Simulation
from te_chain.scenarios.tariffs import tariff_plan


def settled_daily(scenario: Scenario, build: Callable[[Scenario], Simulation]) -> Simulation:
    """Builds a scenario's simulation, and gives it its tariff, its listed members and its meter files."""
    simulation, settings = build(scenario), scenario.shared
    if settings.tariffs is None and settings.members is not None:
        raise scenario.error("members", "needs `tariffs`, under which they are billed")
    if settings.tariffs is None:
        return simulation
    if simulation.tariff is None:
        # Building a round may change the participants, so each use gets a new simulation.
        first = simulation.auction(0).terms
        last = _quietly(build, scenario).auction(simulation.round_count - 1).terms
        tariff = tariff_plan(scenario, settings, first.start_utc_s, last.end_utc_s)
        # The default price cap follows the highest import price, which is known only now for a file.
        if isinstance(settings.tariffs.import_price, PriceFile):
            highest = {"highest_price": to_price(tariff.import_bounds_nano[1])}
            tariffs = {**scenario.document["tariffs"], **highest}
            scenario = replace(scenario, document={**scenario.document, "tariffs": tariffs})
        simulation = _quietly(build, scenario)
        simulation.tariff = tariff

    if settings.tariffs.tax and any(member.name.casefold() == "tax" for member in simulation.members):
        raise scenario.error("tariffs", "pay their tax to the account 'tax', so no bidder can have that name")
    network = scenario.network(settings) if settings.members and settings.network else None
    listed = {member.name: member for member in listed_members(scenario, network, simulation.members)}
    members = list(({member.name: member for member in simulation.members} | listed).values())
    spans = [day.span for day in simulation.tariff.days]
    start_utc_s, end_utc_s = spans[0].start_utc_s, spans[-1].end_utc_s
    simulation.meter_files = scenario.meter_files(settings)
    simulation.members = covering_meters(members, simulation.meter_files, spans, listed)
    for data in simulation.meter_files:
        data.check_fits(start_utc_s, end_utc_s, [member.name for member in simulation.members])
        if data.start_utc_s < start_utc_s or end_utc_s < data.end_utc_s:
            since, until = (show_time(moment, settings.zone) for moment in (start_utc_s, end_utc_s))
            warn(f"{data.place}: only the scenario's days are billed, from {since} to {until}")
    warn_of_meters(simulation.members, simulation.meter_files, spans)
    return simulation


def _quietly(build: Callable[[Scenario], Simulation], scenario: Scenario) -> Simulation:
    """Builds a simulation again, without repeating its warnings."""
    with warnings.catch_warnings(action="ignore"):
        return build(scenario)
