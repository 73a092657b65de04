"""Gas as live services spend it, for 100 players on the 33-bus feeder.

Everything is counted from the round's opening to the last payout: the grid's and the retailer's bids, each
oracle's own approval, and under a tariff the day's prices and its settlement run. The total is divided by the
players' orders, or by the homes. Every order trades, and every meter differs from its schedule. The proof of
the prices is shown apart: its own transactions, and whatever more it costs to open a round that names the
verifier, and to post and approve the same result there. `python -m benchmarks.gas --snapshot` rewrites the
snapshot that the tests use. Any other words choose the cases whose names have them.
"""

import json
import random
import sys
from dataclasses import replace
from pathlib import Path

from te_chain.chain import Chain
from te_chain.cli.output import print_table
from te_chain.client import funds
from te_chain.client.published import read_auction, round_document
from te_chain.client.readings import actual
from te_chain.core.orders import Book, Order, Role, Side
from te_chain.core.terms import Rule
from te_chain.core.units import to_j, to_nano
from te_chain.inputs.bundled import network_path
from te_chain.inputs.networks import read_network
from te_chain.inputs.scenario import Settings
from te_chain.inputs.settings import Tariffs
from te_chain.markets import market
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_bid
from te_chain.scenarios.common import members_for, terms_for
from te_chain.scenarios.tariffs import TariffDay, TariffPlan
from te_chain.simulation.runner import Runner

SNAPSHOT = Path(__file__).with_name("gas-snapshot.json")
PLAYERS = 100
# Blocks in each period, periods, whether relayed, and an order's gas in the first release.
CASES = {
    "one block, own transaction": (1, 1, False, 59_722),
    "three blocks, own transaction": (3, 1, False, 21_714),
    "three blocks, relayed": (3, 1, True, 15_332),
    "day-ahead, three blocks in 24 hours": (3, 24, False, 4_407),
}
ALLOWED_RISE = 1.15
# A home's orders, and the most gas for its day. Both homes are metered half-hourly.
DAYS = {"a home's day of 24 relayed orders": (24, 190_000), "a home's day on the tariff alone": (0, 50_000)}
_COUNTED = ("opening", "bids", "clearing", "settlement")


def crowd(players, blocks, periods=1):
    """An auction of synthetic bids on the 33-bus feeder, all of which are in the money."""
    network, chance = read_network(network_path("ieee33")), random.Random(1)
    orders = []
    for player in range(players):
        side = Side.SELL if player % 2 else Side.BUY
        for period in range(periods):
            for _ in range(blocks):
                quantity_j = to_j(round(chance.uniform(100, 300) / players, 3))
                price_nano = to_nano(round(chance.uniform(1, 4) + 6 * (side is Side.BUY), 2))
                orders.append(Order(f"player{player}", 1 + player % 32, side, quantity_j, price_nano, period))
    for period in range(periods):
        orders += [Order("grid", 0, side, to_j(10_000), to_nano(4 + side.sign), period) for side in Side]
    rule, name = (Rule.DAY_AHEAD, "day-ahead") if periods > 1 else (Rule.NODAL, "dlmp")
    terms = terms_for(Settings(market=name, earn_split=True), rule, orders, network=network)
    auction = Auction(market=name, terms=terms, network=network)
    bids = Book.of(orders, {"grid": Role.GRID}, {}).history
    return replace(auction, book=Book((*bids, fixed_load_bid(auction, "retailer"))))


def off_schedule(scheduled_j):
    return {name: [energy_j - 36_000 for energy_j in own] for name, own in scheduled_j.items()}


def ready(planned, version=2):
    """A market whose members are registered, with room for their meters to differ from their bids."""
    members = [
        replace(member, import_w=member.import_w + 1000, export_w=member.export_w + 1000)
        for member in members_for(planned)
    ]
    runner = Runner(Chain.embedded(time=planned.terms.start_utc_s - 1800), members, 6, version=version)
    runner.register(planned.bus_names)
    for name in ("dso", "provider"):  # They have balances already, as the players will.
        key, ledger = runner.service_keys[name], runner.ledger
        ledger.send_all([(key, funds.mint_tx(ledger, 1)), (key, funds.deposit_tx(ledger, key.address, 1))])
    return runner


def trade(runner, planned, relayed):
    """Takes a round as far as its accepted result. Returns its number."""
    # The network is published once for all rounds, so it is no part of one round's gas.
    runner.ledger.publish(runner.service_keys["operator"], round_document(planned, None)[1])
    number = runner.open(planned, spare=2)
    runner.bid(number, planned, relayed)
    record = runner.close(number)
    auction = read_auction(runner.ledger, record)
    runner.post(record, auction, market(auction.market).clear(auction))
    return number


def target(case):
    return int(CASES[case][-1] * ALLOWED_RISE) if case in CASES else DAYS[case][1]


def figures(case, runner, count):
    ledger = runner.ledger
    receipts = ledger.chain.receipts(list({event.log.tx_hash for event in ledger.events()}))
    each = {purpose: round(runner.gas[purpose] / count) for purpose in _COUNTED}
    return {
        "case": case,
        **each,
        "total": sum(each.values()),
        "target": target(case),
        "proof_apart": round(runner.gas.get("proof", 0) / count),
        "largest_transaction": max(receipt.gas_used for receipt in receipts),
    }


def order_row(case, version=2):
    blocks, periods, relayed, _ = CASES[case]
    planned = crowd(PLAYERS, blocks, periods)
    runner = ready(planned, version)
    runner.settle(trade(runner, planned, relayed), off_schedule)
    if runner.gas["proof"]:
        unproven = ready(planned)
        unproven.may_prove = False
        trade(unproven, planned, relayed)
        for purpose in ("opening", "clearing"):
            runner.gas["proof"] += runner.gas[purpose] - unproven.gas[purpose]
            runner.gas[purpose] = unproven.gas[purpose]
    return figures(case, runner, PLAYERS * blocks * periods)


def day_row(case):
    orders, _ = DAYS[case]
    planned, chance = crowd(PLAYERS, 1, 24), random.Random(2)
    import_nano = tuple(to_nano(5 + interval / 100) for interval in range(48))
    day = TariffDay(planned.terms.start_utc_s, 1800, import_nano, (to_nano(3),) * 48)
    runner = ready(planned)
    runner.start_tariff(TariffPlan(Tariffs(import_price=5, export_price=3), "UTC", 1800, (day,)))
    if orders:
        trade(runner, planned, relayed=True)
    # Each half hour is within a fifth of what the home bid for, or would have.
    readings_j = {
        bid.participant: [
            round(order.side.sign * order.quantity_j / 2 * chance.uniform(0.8, 1.2))
            for order in bid.orders
            for _ in range(2)
        ]
        for bid in planned.book.bids
        if bid.role is Role.PLAYER
    }
    runner.settle_day(day.span, [actual(readings_j)])
    return figures(case, runner, PLAYERS)


def row(case):
    return order_row(case) if case in CASES else day_row(case)


def run():
    return [row(case) for case in (*CASES, *DAYS)]


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--snapshot"]
    measured = [row(case) for case in (*CASES, *DAYS) if all(word in case for word in words)]
    print_table("Gas for each order, or for each home's day", measured)
    if released := [order_row(each["case"], version=1) for each in measured if each["case"] in CASES]:
        columns = ("case", *_COUNTED, "total")
        print_table(
            "Version 1, by the same method", [{key: each[key] for key in columns} for each in released]
        )
    if "--snapshot" in sys.argv:
        SNAPSHOT.write_text(
            json.dumps(
                json.loads(SNAPSHOT.read_text()) | {each["case"]: each["total"] for each in measured},
                indent=2,
            )
            + "\n"
        )
