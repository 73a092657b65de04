"""The gas of proving a nodal result, for each bus and period, in a whole deployment.

Each round is cleared twice by the live oracles, with the proof and without it. The difference is all that the
proof costs: its transactions, their calldata, and what it adds to posting the result and to signing it.
"""

from dataclasses import replace

from benchmarks.clearing import case, market, meshed
from te_chain.chain import Chain
from te_chain.cli.output import print_table
from te_chain.client.published import read_auction
from te_chain.core.orders import Book, Role
from te_chain.markets import nodal
from te_chain.markets.fixed_load import fixed_load_bid
from te_chain.scenarios.common import members_for
from te_chain.simulation.runner import Runner
from tests.nodal.auctions import reference

TARGET = 6_000


def run() -> list[dict]:
    congested, case141 = reference("feeder33-congested").auction, case("case141")
    auctions = {
        "33 buses, congested": congested,
        "33 buses, congested, 24 periods": repeated(congested, 24),
        "33 buses, meshed, 24 periods": repeated(market(meshed(case("case33bw")), 8), 24),
        "141 buses": market(case141, 14),
        "141 buses, 4 periods": repeated(market(case141, 14), 4),
        "141 rated and charged lines, 4 periods": repeated(market(cables(case141), 14), 4),
        "1,197 buses": market(case("case1197"), 120),
    }
    return [{"case": name, **measure(auction)} for name, auction in auctions.items()]


def repeated(auction, periods):
    """The same bids in each of several periods, under a load that falls by a quarter."""
    scales = [1 - period / periods / 4 for period in range(periods)]
    longer = replace(
        auction, terms=replace(auction.terms, periods=periods), parameters={"load_scale": scales}
    )
    bids = [
        replace(bid, orders=tuple(replace(order, period=p) for p in range(periods) for order in bid.orders))
        for bid in auction.book.bids
        if bid.role is not Role.RETAILER
    ]
    return replace(longer, book=Book((*bids, fixed_load_bid(longer, "retailer"))))


def cables(network):
    """Every branch with a current limit and charging, as pandapower's lines have."""
    rated = {"limit_from_kva": 2e4, "limit_to_kva": 2e4, "limit_is_current": True}
    branches = tuple(replace(line, b_from_pu=1e-5, b_to_pu=1e-5, **rated) for line in network.branches)
    return replace(network, branches=branches)


def measure(auction):
    (with_proof, proof), (without, _) = (_clearing_gas(auction, wanted) for wanted in (True, False))
    prices = len(auction.bus_names) * auction.terms.periods
    return {
        "orders": len(auction.book.orders),
        "proof": proof.name.lower(),
        "gas": with_proof - without,
        "gas_per_price": round((with_proof - without) / prices),
        "target": TARGET,
    }


def _clearing_gas(planned, wanted):
    terms = replace(planned.terms, start_utc_s=1_800_000_000, wants_proof=wanted)
    planned = replace(planned, terms=terms)
    runner = Runner(Chain.embedded(), members_for(planned), 6)
    runner.register(planned.bus_names)
    number = runner.open(planned)
    runner.bid(number, planned, relayed=True)
    record = runner.close(number)
    auction = read_auction(runner.ledger, record)
    runner.post(record, auction, nodal.clear(auction))
    (proposal,) = runner.ledger.round(number).proposals.values()
    return runner.gas["clearing"] + runner.gas["proof"], proposal.proof


if __name__ == "__main__":
    print_table("Gas of the proof of nodal prices", run())
