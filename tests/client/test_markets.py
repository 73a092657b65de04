"""Markets other than the nodal auction, from separate keys through the oracle service to an audit."""

from pathlib import Path

import pytest

from te_chain import Key, Orders
from te_chain.agents import load_agent
from te_chain.client.automatic import AgentBidder, StandingBidder
from te_chain.client.from_scenario import read_scenario_round, register_applicants
from te_chain.client.members import Application
from te_chain.core.orders import Role
from tests.client.cast import KEYS, ORACLES, SCENARIO, deployed, take_turns
from tests.simulation.examples import checked_run


def settle(market, services):
    """With no readings, which counts as delivery on schedule."""
    for moment in ("book_closes", "meter_deadline"):
        market.wait(1, moment)
        take_turns(*services)
    assert not [event for own in services for event in own.counts if "fail" in event or event == "rejected"]
    assert market.round(1)["stage"] == "settled" and market.audit().ok
    return market.round(1)["payouts"]


@pytest.mark.parametrize("example", ["ieee13-day-ahead", "ieee33-real-time"])
def test_the_services_pay_what_one_process_pays(example, tmp_path):
    market, script = deployed(), read_scenario_round(example)
    market.deposit(KEYS["dso"], 10**9, mint=True, pledge=True)
    market.open(KEYS["operator"], example)
    orders = Orders.from_scenario(example)
    keys = {own.name: Key.from_seed(own.name.encode()) for own in script.simulation.members}
    market.chain.fund([key.address for key in keys.values()])
    applications = [Application(name, key.address) for name, key in keys.items()]
    register_applicants(market._ledger, KEYS["operator"], applications, scenario=example)
    for bid in script.auction.book.bids:
        market.deposit(keys[bid.participant], 10**8, mint=True)
        market.bid(keys[bid.participant], 1, Orders.fixed_load() if bid.role is Role.RETAILER else orders)
    payouts = settle(market, [market.oracle(KEYS[name]) for name in ORACLES[:2]])
    expected = checked_run(example, tmp_path)["payouts"]
    assert {name: paid * 10**6 for name, paid in payouts.items() if paid} == {
        name: units for name, units in expected.items() if units
    }


def test_a_live_agent_pays_for_what_it_bought(market, scenario):
    scenario.write_text(SCENARIO.replace("dlmp", "double-auction"))
    Path("mill.yaml").write_text(
        "name: mill\nbus: 20\nstrategy: truthful\n"
        "limits: {super_flexible: 1, flexible: 8}\nload: {flexible_kw: 12}\n"
    )
    market.open(KEYS["operator"], scenario)
    services = [
        StandingBidder(market._ledger, KEYS["farm"], Orders.sell(40, 2)),
        AgentBidder(market._ledger, KEYS["mill"], lambda: load_agent("mill.yaml")),
        *(market.oracle(KEYS[name]) for name in ORACLES[:2]),
    ]
    market.chain.wait_until(market.chain.now() + 1000)
    take_turns(*services)
    payouts = settle(market, services)
    assert [row["filled_kwh"] for row in market.round(1)["orders"]] == [12, 12]
    assert 12 * 2 <= payouts["farm"] == -payouts["mill"] <= 12 * 8
