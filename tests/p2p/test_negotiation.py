import json
from dataclasses import replace

import pytest

from te_chain.core.errors import MarketError
from te_chain.core.orders import Bid, Book, Order, Side
from te_chain.core.units import to_kwh, to_nano, to_price
from te_chain.markets import p2p
from te_chain.markets.p2p.negotiation import Procedure, negotiate
from tests.p2p import central, days
from tests.p2p.checks import assert_balanced, assert_postable, pandapower_flow

FLAT = [{"import_price": 0.3, "export_price": 0.1, "load": 1, "solar": 1}]


def welfare_gap(day, auction, result):
    stored_kwh = [agent.stored_kwh for agent in day.agents]
    best = central.welfare(day.agents, stored_kwh, 0, [auction])
    reached = central.welfare(day.agents, stored_kwh, 0, [auction], [result])
    day.observe(auction, result)
    for agent, before_kwh in zip(day.agents, stored_kwh, strict=True):
        assert_balanced(agent, 0, before_kwh, day.schedules[0][agent.name])
    return (best - reached) / abs(day.report()["welfare"])


@pytest.mark.parametrize("seed", range(50))
def test_a_seeded_hour_is_within_the_limits_and_near_the_central_optimum(tmp_path, seed):
    day = days.seeded(tmp_path, seed, rounds=1)
    auction, result = days.first_round(day)
    assert_postable(auction, result)
    assert -1e-4 < welfare_gap(day, auction, result) < 0.01
    if seed % 10 == 3:
        assert pandapower_flow(auction, result).res_line.kva.max() <= day.settings.line_limit_kva


def two_agents(folder, profiles=FLAT, solar_kw=60, **keys):
    """The buyer's demand is 50 kW at 0.2, and 1 kW less for each 0.004 more. Three lines part the two."""
    agents = [
        {
            "participant": "home",
            "bus": 2,
            "connection_kw": 100,
            "load_kw": 50,
            "load_price": 0.2,
            "elasticity": 1,
        },
        {"participant": "farm", "bus": 5, "connection_kw": 100, "solar_kw": solar_kw},
    ]
    return days.own_day(folder, agents, profiles, **{"network": "ieee33", "load_scale": 0, **keys})


def test_two_agents_meet_where_supply_and_demand_do(tmp_path):
    _, result = days.first_round(two_agents(tmp_path, fixed_charge=0.01, loss_price=0))
    (trade,) = result.trades
    assert to_kwh(trade.quantity_j) == pytest.approx(60, abs=0.01)
    assert to_price(trade.charge_nano) == 0.03
    assert to_price(trade.price_nano) == pytest.approx(0.16 - 0.03, abs=2e-4)


def test_one_line_may_have_its_own_fixed_charge(tmp_path):
    day = two_agents(tmp_path, fixed_charge=0.01, line_charges={"3-4": 0.025}, loss_price=0)
    assert [to_price(trade.charge_nano) for trade in days.first_round(day)[1].trades] == [0.045]


@pytest.mark.parametrize(("sells", "buys"), [(-0.05, -0.1), (0.2, 0.2), (0, 0), (3000, 1000)])
def test_odd_wholesale_prices_clear(tmp_path, sells, buys):
    day = two_agents(tmp_path, [{**FLAT[0], "import_price": sells, "export_price": buys}], period_minutes=15)
    auction, result = days.first_round(day)
    assert_postable(auction, result)
    assert abs(welfare_gap(day, auction, result)) < 1e-3


def test_an_island_trades_only_within_itself(tmp_path):
    day = days.example_hour(tmp_path, 12, islands=[734])
    auction, result = days.first_round(day)
    inside = {f"agent{bus}" for bus in (734, 710, 735, 736, 737, 738, 711, 740, 741)}
    sides = [(row["seller"] in inside, row["buyer"] in inside) for row in result.report["trades"]]
    assert set(sides) == {(True, True), (False, False)}
    assert_postable(auction, result)
    assert welfare_gap(day, auction, result) < 0.01


def test_an_island_that_is_short_sheds_load_at_the_cap_and_says_so(tmp_path):
    day = two_agents(tmp_path, solar_kw=10, islands=[2], price_cap=5, loss_price=0)
    auction, result = days.first_round(day)
    assert_postable(auction, result)
    assert to_price(result.trades[0].price_nano) == pytest.approx(5, abs=1e-3)
    day.observe(auction, result)
    assert day.report()["agents"][0]["unserved_kwh"] == pytest.approx(25 - 10, abs=0.01)


@pytest.mark.parametrize(("resource", "load_scale", "vm_pu"), [("load_kw", 1, 0.9), ("solar_kw", 0.1, 1.1)])
def test_a_voltage_limit_is_priced_like_a_line(tmp_path, resource, load_scale, vm_pu):
    agents = [
        {"participant": f"at{bus}", "bus": bus, "connection_kw": 2000, resource: 1500, "min_share": 0}
        for bus in (9, 14, 18, 25, 33)
    ]
    day = days.own_day(tmp_path, agents, FLAT, network="ieee33", load_scale=load_scale, loss_price=0.05)
    auction, result = days.first_round(day)
    assert_postable(auction, result)
    assert result.evidence["voltage_limited"]
    voltages = pandapower_flow(auction, result).res_bus.vm_pu
    assert voltages.between(0.9, 1.1).all()
    assert (voltages - vm_pu).abs().min() < 1e-3


def test_a_seller_is_paid_to_relieve_a_line_that_the_fixed_load_overloads(tmp_path):
    agents = [
        {"participant": "engine", "bus": 6, "connection_kw": 900, "solar_kw": 900, "renewable_price": 0.5}
    ]
    auction, result = days.first_round(
        days.own_day(tmp_path, agents, FLAT, network="ieee33", line_limit_kva=4300)
    )
    assert_postable(auction, result)
    (trade,) = result.trades
    assert to_price(trade.price_nano) == pytest.approx(0.5, abs=1e-3)
    assert to_price(trade.charge_nano) == pytest.approx(-0.4, abs=1e-3)
    assert 4257 <= pandapower_flow(auction, result).res_line.kva.max() <= 4300


def test_a_limit_that_nobody_can_relieve_is_named(tmp_path):
    with pytest.raises(
        MarketError, match=r"round 1: no trades can keep .* line 1-2 carries .* over its limit"
    ):
        days.first_round(two_agents(tmp_path, load_scale=1, line_limit_kva=4000))


def test_a_run_that_does_not_converge_says_so(tmp_path):
    with pytest.raises(MarketError, match="did not converge in 4 iterations"):
        days.first_round(days.example_hour(tmp_path, 12, negotiation={"max_iterations": 4}))


@pytest.mark.parametrize(("off", "rule"), [("band", "steady prices"), ("tolerance", "narrow band")])
def test_either_stopping_rule_ends_a_run(tmp_path, off, rule):
    auction, result = days.first_round(days.example_hour(tmp_path, 12, negotiation={off: 0}))
    assert result.report["stopped_by"] == rule
    assert_postable(auction, result)


def test_finalising_balances_every_agent_even_when_prices_stop_far_too_soon(tmp_path):
    day = days.example_hour(tmp_path, 9, negotiation={"band": 1, "window": 2})
    auction, result = days.first_round(day)
    assert result.evidence["convergence"][-1]["mismatch_kw"] > 0.1
    assert_postable(auction, result)
    assert welfare_gap(day, auction, result) > -1e-4


class Heard:
    """A trader with nothing but the interface, which remembers the prices that it is given."""

    __slots__ = ("prices", "reply")

    def __init__(self, agent):
        self.prices = []

        def reply(price, request_kw, rate):
            self.prices.append(price)
            return agent.reply(price, request_kw, rate)

        self.reply = reply


def test_the_coordinator_needs_only_replies_and_damps_its_prices(tmp_path):
    day = days.example_hour(tmp_path, 12)
    auction, result = days.first_round(day)
    heard = {agent.name: Heard(agent) for agent in day.agents}
    assert negotiate(auction, heard) == result
    heard = {agent.name: Heard(agent) for agent in day.agents}
    negotiate(auction, heard, Procedure(price_step=0.05))
    steps = [abs(b - a) for one in heard.values() for a, b in zip(one.prices, one.prices[1:], strict=False)]
    assert max(steps) == pytest.approx(0.05 * 0.3665, rel=0.05)


def test_learning_changes_the_way_but_not_the_end(tmp_path):
    plain, learning = (
        days.first_round(two_agents(tmp_path, negotiation={"learning": weight}))[1] for weight in (0, 0.4)
    )
    assert plain.evidence["convergence"] != learning.evidence["convergence"]
    assert plain.trades[0].price_nano == pytest.approx(learning.trades[0].price_nano, rel=2e-3)


def test_nothing_private_is_published(tmp_path):
    auction, result = days.first_round(two_agents(tmp_path))
    other = [
        {"participant": "home", "bus": 2, "connection_kw": 100, "solar_kw": 7, "renewable_price": 0.04},
        {"participant": "farm", "bus": 5, "connection_kw": 100, "storage_kwh": 9, "storage_kw": 3},
    ]
    assert (
        next(days.own_day(tmp_path, other, FLAT, network="ieee33", load_scale=0).plans()).auction == auction
    )
    assert not any(bid.details for bid in auction.book.bids)
    assert set(result.evidence) == {"format", "congested", "voltage_limited", "convergence", "seller_prices"}
    assert [set(seller) for seller in result.evidence["seller_prices"]] == [{"order", "prices"}]
    assert set(result.evidence["convergence"][0]) == {"iteration", "price", "mismatch_kw"}
    assert len(json.dumps(result.evidence)) < 1000


def test_odd_bids_do_not_stall_a_round(tmp_path):
    day = two_agents(tmp_path)
    auction = next(day.plans()).auction
    home, farm, aggregator = auction.book.bids
    stranger = Bid("stranger", (Order("stranger", 3, Side.BUY, 1, 0),), details={"x": None})
    stingy = replace(home, orders=(replace(home.orders[0], price_nano=to_nano(0.01)),))
    greedy = replace(farm, orders=(replace(farm.orders[1], price_nano=to_nano(0.12)),))
    traders = {agent.name: agent for agent in day.agents}
    for bids, count in (((stranger, home, farm), 1), ((stingy, greedy, aggregator), 0), ((), 0)):
        odd = replace(auction, book=Book(bids))
        result = negotiate(odd, traders)
        assert_postable(odd, result)
        assert len(result.trades) == count


def test_the_aggregator_takes_more_parties_than_one_account_can_sign_for(tmp_path):
    agents = [
        {"participant": f"h{n}", "bus": n % 32 + 2, "connection_kw": 9, "load_kw": 1} for n in range(300)
    ]
    auction, result = days.first_round(days.own_day(tmp_path, agents, FLAT, network="ieee33"))
    assert len(result.trades) == 300
    assert_postable(auction, result)


def test_the_ledger_alone_cannot_clear_a_round(tmp_path):
    with pytest.raises(MarketError, match="negotiate off-chain"):
        p2p.clear(next(two_agents(tmp_path).plans()).auction)
