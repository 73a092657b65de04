"""How the explorer shows a double auction."""

from te_chain.core.results import Result, Trade
from te_chain.markets.auction import Auction
from te_chain.markets.display import Description, Wording
from te_chain.markets.double_auction.clearing import replay, result_of

WORDING = Wording(
    "Double auction",
    prices="Each trade has its own price.",
    unfilled="no more was matched at your limit, within the network's limits",
)


def describe(auction: Auction, result: Result) -> Description:
    """Matches the book again to list its trades, since a result publishes only the fills."""
    exchange = replay(auction)
    if result_of(exchange).fills != result.fills:
        return Description()
    entries = (entry for bid in auction.book.bids for entry in exchange.entries[bid.participant])
    places = {id(entry): place for place, entry in enumerate(entries)}
    return Description(
        trades=[
            Trade(places[id(match.sell)], places[id(match.buy)], match.quantity_j, match.price_nano, 0)
            for matches in exchange.matches
            for match in matches
        ]
    )
