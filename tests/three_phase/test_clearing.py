import csv
import warnings
from dataclasses import replace

import numpy as np
import pytest

from te_chain.core.errors import MarketError
from te_chain.core.results import Optimality
from te_chain.core.units import to_kwh
from te_chain.inputs.networks import read_network
from te_chain.markets import nodal
from tests.nodal.auctions import DATA as NODAL_DATA
from tests.nodal.auctions import REFERENCES, auction_of, grid, order, random_auction, reference
from tests.nodal.rules import assert_contract_rules, fills_kwh, prices, welfare
from tests.three_phase.feeders import DATA, FEEDERS, IEEE13, Replay, read


def cleared(auction):
    result = nodal.clear(auction)
    assert_contract_rules(auction, result)
    verdict = nodal.verify(auction, result)
    assert (verdict.faults, verdict.optimality) == ((), Optimality.LOCAL)
    return result


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    return {name: read(text, tmp_path_factory.mktemp(name)) for name, text in FEEDERS.items()}


def test_with_no_limit_binding_prices_are_the_references_loss_factors(networks):
    network = networks["ieee13"]
    by_place = prices(cleared(auction_of(network, grid(sell=1, buy=0.5))))
    for row in csv.DictReader((DATA / "ieee13-loss-factors.csv").read_text().splitlines()):
        place = network.bus_index[f"{row['bus']}.{'abc'.index(row['phase']) + 1}"]
        assert by_place[place] == pytest.approx(float(row["factor"]), abs=2e-6)


def busy(network, seed):
    """Orders at every kind of place, for several times what the feeder can carry."""
    random, load_kw = np.random.default_rng(seed), max(sum(bus.load_kw for bus in network.buses), 150)
    orders = grid()
    for number, place in enumerate(random.integers(1, len(network.buses), 30).tolist()):
        side = "sell" if random.random() < (0.2, 0.8)[seed % 2] else "buy"
        price = random.uniform(0, 5) if side == "sell" else random.uniform(4, 12)
        if not network.buses[place].name.endswith(".0"):
            orders.append(order(f"p{number}", place, side, load_kw * random.uniform(0.02, 0.3), price))
    return orders


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", FEEDERS)
def test_opendss_finds_every_dispatch_within_its_limits_and_at_one(name, seed, networks):
    network = networks[name]
    auction = auction_of(network, busy(network, seed))
    result = cleared(auction)
    replay = Replay.of(FEEDERS[name], auction, result)
    margins = [1 - loading for loading in replay.loadings().values()]
    for bus, place in zip(network.buses, network.circuit.places, strict=True):
        if place.has_limits:
            margins += [replay.vm_pu(bus.name) - bus.vm_min_pu, bus.vm_max_pu - replay.vm_pu(bus.name)]
    assert min(margins) > -1e-5
    assert to_kwh(result.losses_j[0]) == pytest.approx(replay.losses_kw, rel=1e-4)
    assert result.report["congested_lines"] or result.report["voltage_limits"]
    if result.report["voltage_limits"]:
        assert min(margins) < 1e-5


@pytest.mark.parametrize(("name", "seed"), [("ieee13", 0), ("ieee13", 1), ("street", 1), ("delta", 0)])
def test_a_price_is_what_one_more_kwh_there_costs_in_welfare(name, seed, networks):
    network = networks[name]
    orders, step_kwh = busy(network, seed), 1e-5 * sum(abs(bus.load_kw) for bus in network.buses)
    by_place = prices(cleared(auction_of(network, orders)))

    def welfare_with(place, extra_kw):
        buses = list(network.buses)
        buses[place] = replace(buses[place], load_kw=buses[place].load_kw + extra_kw)
        auction = auction_of(replace(network, buses=tuple(buses)), orders)
        return welfare(auction, nodal.clear(auction))

    for place in (np.argmax(by_place), np.argmin(by_place), len(network.single_line().buses) - 1):
        cost = (welfare_with(place, -step_kwh) - welfare_with(place, step_kwh)) / (2 * step_kwh)
        assert by_place[place] == pytest.approx(cost, rel=5e-3, abs=0.02)
    assert max(by_place) - min(by_place) > 0.4


@pytest.mark.parametrize("name", REFERENCES)
def test_a_balanced_feeder_gives_the_balanced_prices(name):
    """The ratings are taken as currents on both sides, as a phase is limited in current."""
    balanced = reference(name).auction
    with warnings.catch_warnings(action="ignore"):
        by_phase = read_network(NODAL_DATA / name / "network.m", 3)
    branches = tuple(replace(each, limit_is_current=True) for each in balanced.network.branches)
    balanced = replace(balanced, network=replace(balanced.network, branches=branches))
    places = [by_phase.bus_index[bus] for bus in balanced.bus_names]
    bidders = [each for each in balanced.book.orders if each.participant != "retailer"]
    auction = auction_of(by_phase, [replace(each, bus=places[each.bus]) for each in bidders])
    expected, result = nodal.clear(balanced), cleared(auction)
    assert fills_kwh(result)[: len(bidders)] == pytest.approx(fills_kwh(expected)[: len(bidders)], abs=0.02)
    for bus, price in zip(balanced.bus_names, prices(expected), strict=True):
        assert prices(result)[by_phase.bus_index[bus]] == pytest.approx(price, rel=1e-4)
        phases = [prices(result)[by_phase.bus_index[f"{bus}.{phase}"]] for phase in (1, 2, 3)]
        assert phases == pytest.approx([price] * 3, rel=1e-4, abs=2e-5)


def test_phases_that_fill_together_share_a_price_that_no_order_fixes(tmp_path):
    """A buyer who takes exactly what the line can carry leaves its shadow price open."""
    text = (DATA.parent / "networks" / "switch-rating.dss").read_text()
    network = read(text, tmp_path)
    bus = network.bus_index["b"]
    most_kwh = fills_kwh(cleared(auction_of(network, [order("a", bus, "buy", 4000, 9), *grid()])))[0]
    orders = [order("a", bus, "buy", most_kwh, 9), order("b", bus, "buy", 50, 7), *grid()]
    by_place = prices(cleared(auction_of(network, orders)))
    assert [by_place[network.bus_index[f"b.{phase}"]] for phase in (1, 2, 3)] == pytest.approx(
        [7] * 3, rel=1e-3
    )


@pytest.mark.parametrize("seed", range(12))
def test_awkward_books_clear_or_say_why_not(seed, networks):
    try:
        cleared(random_auction(seed, networks["street"]))
    except MarketError as error:
        assert "is infeasible: at best" in str(error)


def test_a_rated_switch_of_no_real_impedance_can_be_the_limit(networks):
    network = networks["ieee13"]
    auction = auction_of(network, [*grid(), order("ev", network.bus_index["692.1"], "buy", 500, 9)])
    result = cleared(auction)
    assert [row["line"] for row in result.report["congested_lines"]] == ["switch.1"]
    assert Replay.of(IEEE13, auction, result).loadings()["line.switch"] == pytest.approx(1, abs=1e-5)


def test_a_verifier_refuses_what_only_the_phases_show(networks):
    network = networks["ieee13"]
    orders = [*grid(), order("ev", network.bus_index["611.3"], "buy", 400, 9)]
    auction = auction_of(network, orders)
    unrated = replace(network, circuit=replace(network.circuit, conductors=()))
    faults = nodal.verify(auction, nodal.clear(replace(auction, network=unrated))).faults
    assert "line 684-611.3 carries" in next(fault.message for fault in faults if fault.rule == "line-limit")

    result = cleared(auction)
    table, (one, two) = list(result.prices), (network.bus_index[name] for name in ("680.1", "680.2"))
    table[one] = replace(table[two], bus=one)
    assert {fault.rule for fault in nodal.verify(auction, replace(result, prices=tuple(table))).faults} == {
        "price"
    }

    idle = {"period": 0, "bus": network.bus_index["675"], "price_nano": 10**9}
    evidence = {**result.evidence, "voltage_limited": [idle]}
    assert "invented-congestion" in {
        fault.rule for fault in nodal.verify(auction, replace(result, evidence=evidence)).faults
    }
