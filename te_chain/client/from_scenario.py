"""What a role takes from a scenario file. These imports are slow, so callers load this module late."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from te_chain.chain import Key, Receipt
from te_chain.client import members, supply
from te_chain.client.funds import Amount, parse_units
from te_chain.client.opening import Draft, Timetable, check_overlap, opening_for
from te_chain.client.published import ample_bond_units
from te_chain.core.errors import InputError
from te_chain.core.money import LOCK_DECIMALS
from te_chain.core.orders import Side
from te_chain.core.terms import Terms
from te_chain.core.units import MAX_PRICE_NANO, to_kwh, to_price
from te_chain.inputs.messages import some, warn
from te_chain.inputs.networks import locate_network, read_network
from te_chain.inputs.scenario import load_scenario
from te_chain.inputs.settings import Settings
from te_chain.ledger.directory import Registration
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import utc_text
from te_chain.ledger.tariffs import PublishedTariff, tariff_at
from te_chain.ledger.v1 import advice
from te_chain.markets.auction import Auction
from te_chain.scenarios import load_settings, load_simulation
from te_chain.scenarios.common import ample_cap_nano, tariff_cap_nano
from te_chain.scenarios.simulation import Simulation


@dataclass(frozen=True)
class ScenarioRound:
    """One round of a scenario, with the scenario's settings and participants."""

    settings: Settings
    simulation: Simulation
    auction: Auction  # one round, with the scenario's bids in its book


def read_scenario_round(source: str | Path, number: int = 1) -> ScenarioRound:
    """Builds one of a scenario's rounds, without clearing those before it."""
    scenario = load_scenario(source)
    simulation = load_simulation(scenario)
    if not 1 <= number <= simulation.round_count:
        raise InputError(f"{source} has {simulation.round_count} rounds, so there is no round {number}")
    return ScenarioRound(load_settings(scenario), simulation, simulation.auction(number - 1))


def register_applicants(
    ledger: Ledger,
    key: Key,
    applications: Sequence[members.Application],
    network: str | Path | None = None,
    scenario: str | Path | None = None,
) -> list[Receipt]:
    """Registers applicants at buses of the named network or scenario, or else of the last published one."""
    if network and scenario:
        raise InputError("name a network or a scenario, not both")
    published = members.latest_network(ledger)
    named, defaults = read_network(locate_network(str(network))) if network else None, []
    if scenario:
        planned = read_scenario_round(scenario)
        named = planned.auction.network
        defaults = [
            Registration(member, named.buses[member.bus].name if named else "")
            for member in planned.simulation.members
        ]
    receipts = members.register(ledger, key, applications, named or published, defaults)
    if published and (moved := members.misplaced(ledger, [bus.name for bus in published.buses])):
        warn(
            f"the network that was last published does not have the bus, in the same place, of {some(moved)}"
        )
    return receipts


def draft_round(
    ledger: Ledger,
    scenario: str | Path,
    timetable: Timetable,
    bond: Amount | None = None,
    reveal_bond: Amount = 0,
    scenario_round: int = 1,
    network: str | Path | None = None,
) -> Draft:
    """Prepares a round on a scenario's market, network and terms, and checks it against the ledger."""
    planned = read_scenario_round(scenario, scenario_round)
    planned.simulation.require_real_meters()
    auction = planned.auction
    if network and auction.network:
        raise InputError(f"{scenario} names its own network")
    if network:
        auction = replace(auction, network=read_network(locate_network(str(network))))
    elif not auction.network and members.misplaced(ledger, auction.bus_names):
        # A market with no network of its own still needs the buses at which its bidders are registered.
        auction = replace(auction, network=members.latest_network(ledger))
    members.check_buses(ledger, auction.bus_names)

    if bond is not None and auction.terms.rule.is_flexibility:
        raise InputError("a requester's escrow is its request times its reward, so it takes no bond")
    bond_units = (
        ample_bond_units(auction, ledger.decimals) if bond is None else parse_units(bond, ledger.decimals)
    )
    if bond is None and not bond_units:
        warn("the scenario has no bids to size the DSO's bond by, so the round has none")
    reveal_bond_micro = parse_units(reveal_bond, min(ledger.decimals, LOCK_DECIMALS))
    if reveal_bond_micro and not timetable.reveal_s:
        raise InputError("a bond for revealing needs a round that takes sealed bids")
    now = ledger.chain.now()
    start_utc_s = opening_for(auction, timetable, now, bond_units).terms.start_utc_s
    published = tariff_at(ledger, start_utc_s)
    auction = replace(auction, terms=_with_default_cap(planned, published))
    opening = opening_for(auction, timetable, now, bond_units, reveal_bond_micro)
    if opening.gate_closes > opening.terms.start_utc_s:
        warn(
            f"the gate closes at {utc_text(opening.gate_closes)}, after delivery starts at "
            f"{utc_text(opening.terms.start_utc_s)}, so people can bid for energy that has flowed already. "
            "Are the start and the gate swapped?"
        )
    if not timetable.overlap:
        check_overlap(ledger, opening.terms)
    has_default_shortfall = ledger.version == 1 and planned.settings.shortfall_price is None
    if has_default_shortfall and (warning := advice.cheap_shortfall_warning(opening.terms)):
        warn(warning)
    if not published and not auction.terms.rule.is_flexibility:
        _warn_without_tariff(ledger, planned.settings, auction)
    if opening.terms.rule.is_flexibility:
        _warn_of_free_promises(opening.terms)
    return Draft(auction, opening, planned.settings.currency)


def _with_default_cap(planned: ScenarioRound, published: PublishedTariff | None) -> Terms:
    """Returns the terms with the default cap that suits the ledger's tariff, whatever the scenario's is."""
    terms, settings, scenario_tariff = planned.auction.terms, planned.settings, planned.simulation.tariff
    if settings.price_cap is not None or terms.rule.is_flexibility:
        return terms
    if published:
        # An order at a cap that is far above every bid has no limit of its own.
        limits = (order for order in planned.auction.book.orders if not order.taker)
        limits_nano = (o.price_nano for o in limits if scenario_tariff or o.price_nano < terms.price_cap_nano)
        cap_nano = tariff_cap_nano(published.tariff.import_bounds_nano[1], max(limits_nano, default=0))
    elif scenario_tariff:
        cap_nano = max(ample_cap_nano(scenario_tariff.highest_import_nano), abs(terms.price_floor_nano))
    else:
        return terms
    return replace(terms, price_cap_nano=min(max(cap_nano, terms.price_floor_nano), MAX_PRICE_NANO))


def _warn_without_tariff(ledger: Ledger, settings: Settings, auction: Auction) -> None:
    terms = auction.terms
    taken_j = sum(order.quantity_j for order in auction.book.orders if order.taker and order.side is Side.BUY)
    if settings.price_cap is None and taken_j:
        cap = to_price(terms.price_cap_nano)
        warn(
            f"the scenario sets no price_cap, so it is {cap:,.10g}. A seller that the network cannot do "
            "without can lift the price that far, and the price takers would then pay "
            f"{cap * to_kwh(taken_j):,.2f} for their {to_kwh(taken_j):,.10g} kWh. Set price_cap, or publish "
            "a tariff"
        )
    if ledger.version == 1:
        return
    if settings.tariffs:
        warn("no tariff is in force for this round, so only bidders are billed. See `te-chain tariff`")
    supply.warn_if_operator_stands_in(ledger, terms)


def _warn_of_free_promises(terms: Terms) -> None:
    if not terms.shortfall_price_nano:
        warn(
            "the scenario sets no penalty, so a broken promise costs nothing: anyone can win the request "
            "with a low offer and not deliver. Set penalty, a price for each kWh that is not delivered"
        )
    elif terms.bond_price_nano < terms.shortfall_price_nano:
        warn(
            f"bond_price locks only {to_price(terms.bond_price_nano):g} of the penalty of "
            f"{to_price(terms.shortfall_price_nano):g} a kWh, so an empty account can break a promise and "
            "not pay the rest. Leave bond_price out to lock all of it"
        )
