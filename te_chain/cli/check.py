"""`te-chain check`: reads everything that a run would read, and says what it understood."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from te_chain.cli.output import json_option, print_json, print_table, warn
from te_chain.core.orders import Role, Side
from te_chain.core.units import to_kwh, to_price
from te_chain.grid.limits import violations
from te_chain.grid.models import power_flow
from te_chain.grid.network import Network
from te_chain.grid.powerflow import PowerFlowError
from te_chain.inputs import messages
from te_chain.inputs.meters import MeterData
from te_chain.inputs.scenario import Scenario, load_scenario, scenario_from_files
from te_chain.inputs.times import show_time
from te_chain.markets.auction import Auction
from te_chain.scenarios import load_settings, load_simulation

_Report = dict[str, Any]
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xml", ".zip", ".m", ".mat", ".dss")


@click.command("check")
@click.argument("scenario", required=False)
@click.option("--network", metavar="FILE", help="A network file, a bundled model's name, or simbench:CODE.")
@click.option("--bids", metavar="FILE", help="A file of bids.")
@click.option("--meters", metavar="FILE", help="A file of meter readings.")
@click.option("--timezone", metavar="ZONE", help="With no SCENARIO or bids: the zone of the readings' times.")
@json_option
def check_command(
    scenario: str | None,
    network: str | None,
    bids: str | None,
    meters: str | None,
    timezone: str | None,
    as_json: bool,
) -> None:
    """Validate SCENARIO and its files without clearing it.

    With no SCENARIO, check the files given. With one, they replace its own.
    """
    if not scenario and (not (network or meters) or (bids and not network)):
        raise click.UsageError("give a SCENARIO, or --network with or without --bids, or --meters")
    if timezone and (scenario or bids):
        raise click.UsageError("--timezone is for a meter file alone. A scenario has the key `timezone`")
    if scenario and Path(scenario).suffix.lower() in _DATA_SUFFIXES:
        raise click.UsageError(
            f"{scenario} is not a scenario. Give it as --meters, --network or --bids. "
            "A file of prices or profiles is checked with the scenario that names it"
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", messages.InputWarning)
        try:
            if scenario:
                report = _check_scenario(load_scenario(scenario, network, bids), meters)
            elif network and bids:
                report = _check_scenario(scenario_from_files(network, bids), meters)
            else:
                document = {"market": "dlmp", "network": network, "timezone": timezone or "UTC"}
                report = _check_files(Scenario("", document), meters)
        finally:
            told = list(
                dict.fromkeys(str(each.message) for each in caught if each.category is messages.InputWarning)
            )
            for message in told:
                warn(message)
    if as_json:
        print_json({"ok": True, **report, "warnings": told})
        return
    for title, section in report.items():
        print_table(title.replace("_", " ").capitalize(), section if isinstance(section, list) else [section])
    click.echo("\nThe files are valid." + (" Read the warnings above." if told else ""))


def _check_files(scenario: Scenario, meters: str | None) -> _Report:
    report: _Report = {}
    if scenario.shared.network:
        report["network"] = _network(scenario.network(scenario.shared))
    if data := scenario.meters(scenario.shared, meters):
        report["meters"] = _meters(data)
        report |= _meter_files([data])
    return report


def _check_scenario(scenario: Scenario, meters: str | None) -> _Report:
    settings, simulation = load_settings(scenario), load_simulation(scenario)
    members = simulation.members
    # A later round's bids may depend on an earlier one's result, so only the first can be built.
    plan = next(simulation.plans(), None)
    report: _Report = {
        "scenario": {"market": scenario.market, "rounds": simulation.round_count, "accounts": len(members)}
    }
    files = scenario.meter_files(settings, meters)
    if plan:
        terms = plan.auction.terms
        report["scenario"] |= {
            "start": show_time(terms.start_utc_s, settings.zone),
            "periods": terms.periods,
            "period_s": terms.period_s,
        }
        names = ("price_floor", "price_cap", "bond_price", "shortfall_price", "surplus_price")
        report["terms"] = {name: to_price(getattr(terms, f"{name}_nano")) for name in names}
        if plan.auction.network:
            report["network"] = _network(plan.auction.network)
        report["first_round"] = _orders(plan.auction)
        if files:
            data = files[0]  # a later file may correct only some meters and times
            players = [member.name for member in members if member.role is Role.PLAYER]
            whole = replace(terms, periods=terms.periods * simulation.round_count)
            data.check_fits(whole.start_utc_s, whole.end_utc_s, players)
            readings = data.readings(whole, players)
            for notice in readings.notices:
                messages.warn(notice.message)
            report["meters"] = [
                {
                    "participant": name,
                    "missing_periods": values_j.count(None),
                    "net_export_kwh": to_kwh(sum(filter(None, values_j))),
                }
                for name, values_j in readings.net_export_j.items()
            ]
            data.check_connections(readings.net_export_j, members, terms.period_s)
            for notice in (notice for later in files[1:] for notice in later.notices):
                messages.warn(notice.message)
            report |= _meter_files(files)
    return report | _series(scenario)


def _network(network: Network) -> _Report:
    """Its size, and its power flow with no bids, where a wrong unit shows at once."""
    diagram = network.single_line()
    report: _Report = {
        "buses": len(diagram.buses),
        "branches": len(diagram.branches),
        **({"phases": len(network.listed_places(()))} if network.circuit else {}),
        "rated_branches": sum(bool(each.limit_from_kva or each.limit_to_kva) for each in diagram.branches),
        "root": network.buses[network.root].name,
        "load_kw": float(sum(bus.load_kw for bus in network.buses)),
    }
    flow = power_flow(network)
    try:
        state = flow.solve(-flow.load_kva)
    except PowerFlowError:
        messages.warn(
            "the network cannot carry its fixed load at all; check the units of loads and impedances"
        )
        return report
    broken = violations(state)
    # Bids often relieve a line. They can seldom move a whole feeder's voltage.
    if outside := [each for each in broken if each.kind != "line-limit"]:
        messages.warn(
            f"with no bids, {max(outside, key=lambda each: each.excess)}; unless bids mend that the market "
            "cannot clear, so see to the network or set vm_min_pu and vm_max_pu in a scenario"
        )
    vm_pu = state.vm_pu[sorted(network.listed_places(()))]
    voltages = {"lowest_vm_pu": float(vm_pu.min()), "highest_vm_pu": float(vm_pu.max())}
    return {**report, "losses_kw": state.losses_kw, **voltages, "broken_limits": len(broken)}


def _orders(auction: Auction) -> list[_Report]:
    rows = []
    for role in Role:
        for side in Side:
            bids = (bid for bid in auction.book.bids if bid.role is role)
            if orders := [
                order for bid in bids for order in bid.orders if order.side is side and not order.reactive
            ]:
                rows.append(
                    {
                        "role": role.name.lower(),
                        "side": side.value,
                        "orders": len(orders),
                        "quantity_kwh": to_kwh(sum(order.quantity_j for order in orders)),
                        "lowest_price": to_price(min(order.price_nano for order in orders)),
                        "highest_price": to_price(max(order.price_nano for order in orders)),
                    }
                )
    return rows


def _meters(data: MeterData) -> list[_Report]:
    """With no round to line up with, each meter's whole record."""
    rows = []
    for name in data.participants:
        record = data.record(name)
        rows.append(
            {
                "participant": name,
                "start": show_time(record.start_utc_s, data.zone),
                "end": show_time(record.end_utc_s, data.zone),
                "readings": record.readings,
                "gaps": record.gaps,
                "estimates": record.estimates,
                "net_export_kwh": record.net_export_kwh,
            }
        )
    for notice in data.notices:
        messages.warn(notice.message)
    return rows


def _meter_files(files: Sequence[MeterData]) -> _Report:
    """Returns the format that was recognised in each file, and each meter's totals, peak and span."""
    rows = []
    for data in files:
        for participant, meter in ((name, each) for name, meters in data.meters.items() for each in meters):
            summary = data.summary([meter])
            rows.append(
                {
                    **({"file": Path(data.place).name} if len(files) > 1 else {}),
                    "meter": meter.name,
                    "participant": participant,
                    "start": show_time(summary.start_utc_s, data.zone),
                    "end": show_time(summary.end_utc_s, data.zone),
                    "import_kwh": summary.import_kwh,
                    "export_kwh": summary.export_kwh,
                    "peak_kw": summary.peak_kw,
                }
            )
    formats = [{"file": Path(data.place).name, "format": data.format_name} for data in files]
    return {"meter_files": formats, "meter_totals": rows}


def _series(scenario: Scenario) -> _Report:
    """Returns the format, unit and range of each series that the scenario has read."""
    report: _Report = {}
    for summary, kind in scenario.series_read.items():
        suffix = "price" if kind == "price" else "kw"
        report.setdefault(f"{kind}_series", []).append(
            {
                "file": Path(summary.place).name,
                "format": summary.format_name,
                "column": summary.heading,
                "unit": summary.unit,
                f"lowest_{suffix}": summary.lowest,
                f"highest_{suffix}": summary.highest,
            }
        )
    return report
