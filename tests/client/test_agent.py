from pathlib import Path

from te_chain import Key, Orders
from te_chain.agents import load_agent
from te_chain.client.automatic import AgentBidder, StandingBidder
from te_chain.client.from_scenario import read_scenario_round
from tests.client.cast import KEYS, ORACLES, SCENARIO, take_turns

BATTERY = """name: store
bus: 20
strategy: truthful
battery: {capacity_kwh: 20, charge_kw: 10, initial_soc: 0.2, buy_below: 6, sell_above: 15}
"""


def continuous(scenario):
    scenario.write_text(SCENARIO.replace("dlmp", "double-auction"))
    return scenario


def bought_kwh(market, number):
    rows = market.round(number)["orders"]
    return sum(row["filled_kwh"] for row in rows if (row["participant"], row["side"]) == ("store", "buy"))


def test_a_restarted_agent_knows_its_charge_from_the_ledger(market, scenario):
    Path("store.yaml").write_text(BATTERY)
    key, ledger, chain = Key.from_seed(b"store"), market._ledger, market.chain
    chain.fund([key.address])
    market.register(
        KEYS["operator"], "store", key.address, bus=20, import_kw=10, export_kw=10, network="street.m"
    )
    market.deposit(key, 1000, mint=True)
    market.schedule(KEYS["operator"], continuous(scenario), 3600)
    start = chain.snapshot()

    def play(restart):
        grid = StandingBidder(ledger, KEYS["grid"], Orders.from_file("bids.csv"))
        services = [grid, *(market.oracle(KEYS[name]) for name in ORACLES[:2])]
        agent = None
        for _ in range(11):
            if restart or not agent:
                agent = AgentBidder(ledger, key, lambda: load_agent("store.yaml"))
            take_turns(*services, agent)
            assert not [event for own in (*services, agent) for event in own.counts if "fail" in event]
            chain.wait_until(chain.now() + 1350)
        return [bought_kwh(market, number) for number in (1, 2, 3)]

    steady = play(restart=False)
    chain.revert(start)
    assert play(restart=True) == steady
    # It charges at full power, then tops up what is left, and stops.
    assert steady[0] == 10 and 0 < steady[1] < 10 and steady[2] == 0


def test_the_command_runs_a_users_strategy(shell, market, scenario):
    Path("mill.yaml").write_text(
        "name: mill\nbus: 20\nlimits: {super_flexible: 1, flexible: 8}\nload: {flexible_kw: 12}\n"
    )
    Path("mine.py").write_text(
        "from te_chain.agents import Strategy\n"
        "class Fixed(Strategy):\n"
        "    def quote(self, need, view):\n"
        "        return 6_500_000_000\n"
    )
    assert "not 'shop'" in shell.refused("shop", "agent mill.yaml --once", 2)
    assert "no strategy 'clever'" in shell.refused("mill", "agent mill.yaml --strategy clever --once", 2)
    market.open(KEYS["operator"], scenario)
    market.chain.wait_until(market.chain.now() + 1000)
    for _ in range(2):
        shell("mill", "agent mill.yaml --strategy fixed=mine.py:Fixed --once")
    assert [(row["quantity_kwh"], row["limit"]) for row in market.round(1)["orders"]] == [(12, 6.5)]
    assert len(market.auction(1).book.history) == 1


def test_standing_orders_wait_for_funds_and_respect_a_cancellation(shell, market, scenario):
    market.open(KEYS["operator"], scenario)
    market.withdraw(KEYS["mill"])
    assert "Deposit more" in shell.text("mill", "agent --buy 30 --price 8 --once", status=1).stderr
    bidder = StandingBidder(market._ledger, KEYS["mill"], Orders.from_scenario(scenario))
    bidder.catch_up()
    market.deposit(KEYS["mill"], 240)
    market.chain.wait_until(market.chain.now() + 30)
    bidder.catch_up()
    assert bidder.counts == {"bid_failed": 1, "bid": 1}
    assert market.auction(1).book.bids[0] in read_scenario_round(scenario).auction.book.bids
    market.cancel(KEYS["mill"], 1)
    assert "bid" not in shell("mill", "agent --bids bids.csv --once")["events"]
