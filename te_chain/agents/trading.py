"""Lets agents take turns at one round's book, as they would over its bidding time."""

from collections.abc import Sequence
from dataclasses import replace
from random import Random
from typing import Protocol

from te_chain.core.orders import Bid, Book
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.exchange import Exchange


class BiddingAgent(Protocol):
    """An agent of the double auction, or a home of a community."""

    def next_bid(self, auction: Auction, progress: float, exchange: Exchange | None = None) -> Bid | None:
        """Returns the bid to send, given the book so far, or None if there is nothing to change."""


def trade(
    auction: Auction, agents: Sequence[BiddingAgent], turns: int, random: Random, last_call: bool = True
) -> Auction:
    """Returns the auction with the agents' bids added. They come in a new random order in each turn."""
    exchange = Exchange(auction) if auction.terms.rule.traits.continuous else None
    # The last call comes twice: the second is for what the network held back in the first.
    times = [*(turn / turns for turn in range(1, turns + 1)), *[1.0] * last_call] if exchange else [1.0]
    for progress in times:
        for agent in random.sample(agents, len(agents)):
            if bid := agent.next_bid(auction, progress, exchange):
                auction = replace(auction, book=Book((*auction.book.history, bid)))
                if exchange:
                    exchange.submit(bid)
    return auction
