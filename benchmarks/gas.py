"""Gas for each order, from bid to payout with metering, for 100 players on the 33-bus feeder.

All of the round's gas is counted, the grid's and the retailer's bids too, and divided by the players' orders
alone. Every order trades, every player's meter differs from its schedule, and two of three oracles sign.
`python -m benchmarks.gas --snapshot` rewrites the snapshot that the tests compare with.
"""

import json
import random
import sys
from dataclasses import replace
from pathlib import Path

from te_chain.chain import Chain
from te_chain.cli.output import print_table
from te_chain.client.published import read_auction
from te_chain.core.orders import Book, Order, Role, Side
from te_chain.core.terms import Rule
from te_chain.core.units import to_j, to_nano
from te_chain.inputs.bundled import network_path
from te_chain.inputs.networks import read_network
from te_chain.inputs.scenario import Settings
from te_chain.markets import nodal
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_bid
from te_chain.scenarios.common import members_for, terms_for
from tests.ledger.harness import TrustingRunner

SNAPSHOT = Path(__file__).with_name("gas-snapshot.json")
PEER_GAS = 80_000  # Grid Singularity's EVM exchange, with no locked funds and no metering
# Blocks in each period, periods, whether relayed, and the most gas allowed for an order.
CASES = {
    "one block, own transaction": (1, 1, False, 68_700),
    "three blocks, own transaction": (3, 1, False, 25_000),
    "three blocks, relayed": (3, 1, True, 16_000),
    "day-ahead, three blocks in 24 hours": (3, 24, False, 8_000),
}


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
    rule, market = (Rule.DAY_AHEAD, "day-ahead") if periods > 1 else (Rule.NODAL, "dlmp")
    terms = terms_for(Settings(market=market, earn_split=True), rule, orders, network=network)
    auction = Auction(market=market, terms=terms, network=network)
    bids = Book.of(orders, {"grid": Role.GRID}, {}).history
    return replace(auction, book=Book((*bids, fixed_load_bid(auction, "retailer"))))


def off_schedule(scheduled_j):
    return {name: [energy_j - 36_000 for energy_j in own] for name, own in scheduled_j.items()}


def measure(blocks, periods, relayed):
    """The round's gas by purpose, and its largest transaction."""
    planned, chain = crowd(100, blocks, periods), Chain.embedded()
    runner = TrustingRunner(chain, members_for(planned), 6)
    runner.register(planned.bus_names)
    number = runner.open(planned, spare=2)
    for name in ("dso", "provider"):  # They have balances already too.
        key = runner.service_keys[name]
        chain.send(key, runner.ledger.token.tx("mintAndApprove", runner.ledger.exchange.address, 1))
        chain.send(key, runner.ledger.exchange.tx("deposit", key.address, 1))
    runner.bid(number, planned, relayed)
    record = runner.close(number)
    auction = read_auction(runner.ledger, record)
    # With no storage, each hour of a day-ahead round is a nodal auction, which is far quicker to clear.
    runner.post(record, auction, nodal.clear(replace(auction, terms=replace(auction.terms, rule=Rule.NODAL))))
    runner.settle(number, off_schedule)
    receipts = chain.receipts(list({event.log.tx_hash for event in runner.ledger.events()}))
    gas = {purpose: used for purpose, used in runner.gas.items() if purpose != "setup"}
    return gas, max(receipt.gas_used for receipt in receipts)


def row(case):
    blocks, periods, relayed, target = CASES[case]
    gas, largest = measure(blocks, periods, relayed)
    each = {purpose: round(used / (100 * blocks * periods)) for purpose, used in gas.items()}
    total = sum(each.values())
    figures = {"total": total, "target": target, "of_peer": total / PEER_GAS, "largest_transaction": largest}
    return {"case": case, **each, **figures}


def run():
    return [row(case) for case in CASES]


if __name__ == "__main__":
    measured = run()
    print_table("Gas for each order", measured)
    if "--snapshot" in sys.argv:
        SNAPSHOT.write_text(json.dumps({own["case"]: own["total"] for own in measured}, indent=2) + "\n")
