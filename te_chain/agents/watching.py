"""What an agent reads from a round's public book."""

from random import Random

from te_chain.agents.strategy import View
from te_chain.core.orders import Book, Role, Side
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.exchange import Exchange


def tariffs_nano(book: Book, period: int = 0) -> tuple[int, int] | None:
    """Returns the grid's best bid and best ask for a period, or None if it lacks either."""
    orders = [
        order
        for bid in book.bids
        if bid.role is Role.GRID
        for order in bid.orders
        if order.period == period and not order.withdrawn
    ]
    bids = [order.price_nano for order in orders if order.side is Side.BUY]
    asks = [order.price_nano for order in orders if order.side is Side.SELL]
    return (min(max(bids), *asks), min(asks)) if bids and asks else None


def view_of(auction: Auction, exchange: Exchange | None, progress: float, seed: str, period: int = 0) -> View:
    """Returns one period's public state. Without an exchange it shows no quotes and no trades."""

    def best_nano(side: Side) -> int | None:
        queue = exchange.queue(side, period) if exchange else ()
        return queue[0].order.price_nano if queue else None

    start_utc_s = auction.terms.start_utc_s + period * auction.terms.period_s
    return View(
        terms=auction.terms,
        progress=min(max(progress, 0.0), 1.0),
        tariffs_nano=tariffs_nano(auction.book, period),
        best_bid_nano=best_nano(Side.BUY),
        best_ask_nano=best_nano(Side.SELL),
        trades_nano=tuple(match.price_nano for match in exchange.matches[period]) if exchange else (),
        random=Random(f"{seed}/{start_utc_s}/{len(auction.book.history)}"),
    )
