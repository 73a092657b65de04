from dataclasses import replace
from functools import cache

import pytest

from benchmarks.agents import random_values
from te_chain.agents import load_agent
from te_chain.agents.agent import AgentOutcome
from te_chain.agents.efficiency import gains
from te_chain.agents.needs import Need
from te_chain.core.errors import InputError, MarketError, TeChainError
from te_chain.core.orders import Bid, Book, Role, Side
from te_chain.inputs.scenario import load_scenario
from te_chain.markets import market
from te_chain.markets.double_auction import clear
from te_chain.scenarios.double_auction import simulation
from te_chain.simulation.offchain import clear_scenario
from tests.agents.days import agent_of, opened, play
from tests.double_auction.books import auction_of, buy

NODAL = {"auction": "nodal"}
SOLAR = {"name": "solar", "bus": 3, "generators": [{"available_kw": 5}]}


def example(**keys):
    scenario = load_scenario("ieee33-agents")
    return simulation(replace(scenario, document={**scenario.document, **keys}))


@cache
def played(**keys):
    day, rounds = example(**keys), []
    for plan in day.plans():
        rounds.append((plan.auction, day.clear(plan.auction)))
        day.observe(*rounds[-1])
    return day, rounds


@pytest.mark.parametrize("keys", [{}, NODAL])
def test_the_example_day_verifies_and_meets_every_deadline(keys):
    day, rounds = played(**keys)
    members = {member.name: member for member in day.members}
    assert len(rounds) == day.round_count == 24
    assert sum(len(auction.book.history) for auction, _ in rounds) < 1000
    for auction, result in rounds:
        assert market(auction.market).verify(auction, result).faults == ()
        for bid in auction.book.bids:
            member = members[bid.participant]
            for side, power_w in ((Side.BUY, member.import_w), (Side.SELL, member.export_w)):
                assert sum(order.quantity_j for order in bid.orders if order.side is side) <= power_w * 3600
    assert [row["met"] for row in day.report()["deadlines"]] == [True] * 5
    assert all(row["bought_kwh"] + row["sold_kwh"] > 0 for row in day.report()["agents"])


def test_the_example_cuts_trades_back_and_beats_the_tariffs():
    day, rounds = played()
    assert any(result.evidence["voltage_limited"] for _, result in rounds)
    assert all(row["gain"] > 0 and row["unserved_kwh"] == 0 for row in day.report()["agents"])


def test_free_energy_is_not_shaded_out_of_the_nodal_auction():
    sold_kwh = [[row["sold_kwh"] for row in played(**keys)[0].report()["agents"][:2]] for keys in ({}, NODAL)]
    assert sold_kwh == [pytest.approx([7455, 7860])] * 2


def test_the_report_is_the_sum_of_the_trades():
    day, rounds = played()
    trades = [row for _, result in rounds for row in result.report["trades"] if row["seller"] == "solar-farm"]
    solar = day.report()["agents"][0]
    assert solar["market"] == pytest.approx(sum(row["quantity_kwh"] * row["price"] for row in trades))
    assert solar["grid_tariffs"] == pytest.approx(0.06 * sum(row["quantity_kwh"] for row in trades))


def test_a_seed_repeats_the_rounds_and_another_does_not():
    assert played(rounds=3)[1] == played()[1][:3]
    assert played(rounds=3, seed=2)[1] != played()[1][:3]


@pytest.mark.parametrize("name", ["battery", "van-depot", "office-cooling", "farm-microgrid"])
def test_an_agent_rebuilt_from_past_rounds_bids_as_the_original_did(name):
    _, rounds = played()
    agent = load_agent("ieee33-agents", name)
    for auction, result in rounds[:18]:
        agent.observe(auction, result)
    auction = rounds[18][0]
    places = [place for place, bid in enumerate(auction.book.history) if bid.participant == name]
    assert places
    for place in places:
        before = replace(auction, book=Book(auction.book.history[:place]))
        assert auction.book.history[place] in [agent.next_bid(before, turn / 6) for turn in range(1, 7)]


def test_a_bid_that_crosses_the_grids_on_the_way_is_still_the_agents_own():
    agent = agent_of(
        load={"critical_kw": 5, "flexible_kw": 9}, generators=[{"available_kw": 2, "cost_b": 0.4}]
    )
    auction = opened(0)
    first = agent.next_bid(replace(auction, book=Book(())), 0.1)
    second = agent.next_bid(replace(auction, book=Book((*auction.book.history, first))), 1)
    assert [order.quantity_j for order in second.orders] == [order.quantity_j for order in first.orders]


def test_rounds_must_be_observed_once_and_in_order():
    agent = agent_of(battery={"capacity_kwh": 9, "charge_kw": 9, "buy_below": 0.4})
    assert agent.next_bid(opened(0), 0.5)
    with pytest.raises(MarketError, match="must first observe"):
        agent.next_bid(opened(1), 0.5)
    assert agent.observe(opened(0), None).bought_j == 0
    auction, result, _ = play([agent], opened(1))
    with pytest.raises(MarketError, match="already observed"):
        agent.observe(auction, result)
    with pytest.raises(InputError, match="one period"):
        agent.next_bid(auction_of(periods=2), 0.5)


def test_a_bid_made_by_hand_is_left_alone_and_its_fill_counts():
    agent = agent_of(battery={"capacity_kwh": 10, "charge_kw": 4, "buy_below": 0.4, "charge_efficiency": 1})
    auction = opened(0)
    auction = replace(
        auction, book=Book((*auction.book.history, Bid("home", (buy("home", 1, 1),), Role.PLAYER)))
    )
    with pytest.raises(MarketError, match="not this agent's"):
        agent.next_bid(auction, 0.5)
    agent.observe(auction, clear(auction))
    assert agent.devices[0].stored_j == 6 * 3_600_000


def test_efficiency_counts_only_the_gain_beyond_the_grid():
    buyer, seller = (Need(Side.BUY, 10, 100),), (Need(Side.SELL, 4, 1), Need(Side.SELL, 4, 25))
    outcomes = [AgentOutcome(buyer, 10, 0, 0, ()), AgentOutcome(seller, 0, 4, 0, ())]
    assert gains(outcomes, (5, 30), 6 * 30) == (4 * 25, 4 * 25 + 4 * 5)
    assert gains([AgentOutcome(buyer, 4, 0, 0, ()), outcomes[1]], None) == (4 * 99, 4 * 99 + 4 * 75)


def test_risk_based_agents_are_more_efficient_than_zero_intelligence():
    risk, zero = (
        sum(random_values(strategy, seed) for seed in range(3)) / 3
        for strategy in ("risk-based", "zero-intelligence")
    )
    assert risk > max(zero, 0.95)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"agents": [SOLAR, SOLAR]}, "'solar': it is taken"),
        ({"agents": [{**SOLAR, "name": "DSO"}]}, "reserved"),
        ({"agents": [{**SOLAR, "bus": 99}]}, "solar is at bus 99"),
        ({"agents": [{**SOLAR, "batery": {}}]}, "battery"),
        ({"agents": [{**SOLAR, "options": {"eta": 0}}]}, "eta and window"),
        ({"agents": [{**SOLAR, "options": {"window": 1.5}}]}, "refuses its options"),
        ({"agents": [{**SOLAR, "load": {"flexible_kw": 1}}]}, "needs `limits`"),
        ({"agents": [{**SOLAR, "load": {"critical_kw": [1] * 23}}]}, "23 values"),
        ({"agents": [{**SOLAR, "load": {"critical_kw": -1}}]}, "critical_kw"),
        ({"agents": [{"name": "idle", "bus": 3}]}, "give the agent"),
        ({"tariffs": None}, "tariffs is missing"),
        ({"tariffs": {"import_price": [0.3, 0.1], "export_price": 0.2}}, "at 12:00"),
        ({"price_cap": 0.2}, "between price_floor and price_cap"),
        ({"bids": "bids.csv"}, "together with agents"),
    ],
)
def test_a_wrong_scenario_names_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        example(**keys)


def test_an_agent_file(tmp_path):
    path = tmp_path / "agent.yaml"
    path.write_text("name: roof\nbus: 7\ntimezone: +10:00\ngenerators: [{available_kw: [0, 4, 0]}]\n")
    assert load_agent(path).next_bid(opened(0), 1).orders[0].quantity_j == 4 * 3_600_000
    path.write_text("name: roof\nbus: 7\ngenerators:\n  - availble_kw: 4\n")
    with pytest.raises(InputError, match=r"line 4: .*available_kw"):
        load_agent(path)
    with pytest.raises(InputError, match=r"none named 'batery'.*battery"):
        load_agent("ieee33-agents", "batery")


PLUGIN = """
from pathlib import Path
from te_chain.agents import Strategy

Path(__file__).with_suffix(".ran").touch()

class Markup(Strategy):
    def __init__(self, markup):
        self.markup = markup

    def quote(self, need, view):
        return need.limit_nano + self.markup
"""


def test_only_the_user_can_plug_in_a_strategy(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(PLUGIN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("mine", "mine:Markup", "mine.py:Markup", "x=mine.py:Markup"):
        with pytest.raises(InputError, match="there is no strategy"):
            example(agents=[{**SOLAR, "strategy": name}])
    assert not (tmp_path / "mine.ran").exists()
    monkeypatch.setenv("TE_CHAIN_STRATEGIES", "markup=mine.py:Markup, lost=gone.py:X")
    plan = next(example(agents=[{**SOLAR, "strategy": "markup", "options": {"markup": 7}}]).plans())
    assert plan.auction.book.orders[-1].price_nano == 7
    with pytest.raises(InputError, match="cannot be loaded"):
        example(agents=[{**SOLAR, "strategy": "lost"}])
    with pytest.raises(TeChainError, match="strategy of agent solar failed"):
        next(example(agents=[{**SOLAR, "strategy": "markup", "options": {"markup": float("nan")}}]).plans())


def test_an_installed_package_can_offer_a_strategy(tmp_path, monkeypatch):
    (tmp_path / "their_strategy.py").write_text(PLUGIN)
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[te_chain.strategies]\ntheirs = their_strategy:Markup\n")
    monkeypatch.syspath_prepend(tmp_path)
    plan = next(example(agents=[{**SOLAR, "strategy": "theirs", "options": {"markup": 9}}]).plans())
    assert plan.auction.book.orders[-1].price_nano == 9


def test_efficiency_does_not_net_the_grids_imports_against_its_exports():
    """The buyer and the seller each trade with the grid alone, so none of the possible gain is won."""
    outcomes = [
        AgentOutcome((Need(Side.BUY, 10, 100),), 10, 0, 0, ()),
        AgentOutcome((Need(Side.SELL, 10, 0),), 0, 10, 0, ()),
    ]
    assert gains(outcomes, (5, 30), 10 * 30 - 10 * 5) == (0, 10 * 25)
    untraded = [replace(outcome, bought_j=0, sold_j=0) for outcome in outcomes]
    assert gains(untraded, (5, 30)) == (0, 10 * 25)


def test_with_no_last_call_the_tariff_takes_what_is_left():
    """No buyer is there, so only the last call would sell to the grid."""
    for last_call, sold_kwh in ((True, 10), (False, 0)):
        keys = {"agents": [SOLAR], "rounds": 2, "last_call": last_call}
        scenario = load_scenario("ieee33-agents")
        document = clear_scenario(replace(scenario, document={**scenario.document, **keys}))
        (row,) = document["agents"]
        assert (row["sold_kwh"], row["gain"]) == pytest.approx((sold_kwh, 0))
        assert document["bills"] == pytest.approx({"solar": -10 * 0.06})


def test_a_list_with_a_value_for_each_round_of_two_days_draws_a_warning():
    with pytest.warns(match="48 values, one for each round, but a list is one day"):
        example(rounds=48, agents=[{**SOLAR, "load": {"critical_kw": [1] * 48}}])
