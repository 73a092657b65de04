"""Turns an agent's needs into orders, at the prices that its strategy chooses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real

from te_chain.agents.needs import Need, Priority
from te_chain.agents.strategy import Strategy, View
from te_chain.agents.watching import view_of
from te_chain.core.errors import MarketError, TeChainError
from te_chain.core.orders import MAX_REVISIONS, Bid, Order, Side
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.exchange import Exchange

# From this share of the bidding time, critical demand bids at least the tariff. It then gets the network's
# capacity before the other orders take it at the last call.
CRITICAL_CALL = 0.75
_LAST_CALL_BIDS = 10  # of the revisions that a round allows, these are kept for the last call


@dataclass(frozen=True)
class Quoter:
    """Prices one account's needs. Every quote stays within the need's limit and the market's bounds."""

    name: str
    strategy: Strategy
    seed: str
    has_last_call: bool = True

    def view(self, auction: Auction, exchange: Exchange | None, progress: float, period: int = 0) -> View:
        """Returns what the strategy sees of one period."""
        view = view_of(auction, exchange, progress, self.seed, period)
        return view if self.has_last_call else replace(view, has_last_call=False)

    def sent_bids(self, auction: Auction) -> list[Bid]:
        """Returns the account's bids in the round so far."""
        return [bid for bid in auction.book.history if bid.participant == self.name]

    def sealed_orders(self, auction: Auction, bus: int, needs: Sequence[Need]) -> list[Order]:
        """Returns the orders for a sealed round of one period, or none if the account has already bid."""
        if self.sent_bids(auction):
            return []
        view, orders = self.view(auction, None, 1), []
        for need in needs:
            if (price_nano := self._quote(need, view)) is not None:
                taker = need.priority is Priority.CRITICAL and price_nano == auction.terms.price_cap_nano
                orders.append(Order(self.name, bus, need.side, need.quantity_j, price_nano, taker=taker))
        return orders

    def continuous_orders(
        self, auction: Auction, bus: int, needs: Sequence[Need], progress: float, exchange: Exchange
    ) -> list[Order]:
        """Returns an order for each need, with open ones requoted, or none if no price improves."""
        entries = exchange.entries.get(self.name, [])
        placed = [(entry.order.period, entry.order.side, entry.order.quantity_j) for entry in entries]
        if placed and placed != [(need.period, need.side, need.quantity_j) for need in needs]:
            raise MarketError(f"{self.name} has a bid in this round that is not this agent's")
        if len(self.sent_bids(auction)) >= MAX_REVISIONS - (_LAST_CALL_BIDS if progress < 1 else 0):
            return []
        period_view = cache(lambda period: self.view(auction, exchange, progress, period))
        # A need with no quote yet holds its place in the bid at the least generous price there is.
        idle_nano = {Side.BUY: auction.terms.price_floor_nano, Side.SELL: auction.terms.price_cap_nano}
        orders, changed = [], False
        for place, need in enumerate(needs):
            entry = entries[place] if entries else None
            order = (
                entry.order
                if entry
                else Order(self.name, bus, need.side, need.quantity_j, idle_nano[need.side], need.period)
            )
            if open_j := entry.open_j if entry else need.quantity_j:
                view = period_view(need.period)
                view = replace(view, standing_nano=order.price_nano) if entry else view
                price_nano = self._quote(replace(need, quantity_j=open_j), view)
                if price_nano is not None and (
                    not entry or need.side.sign * (order.price_nano - price_nano) > 0
                ):
                    order, changed = replace(order, price_nano=price_nano), True
            orders.append(order)
        return orders if changed else []

    def _quote(self, need: Need, view: View) -> int | None:
        try:
            price = self.strategy.quote(need, view)
            if price is not None and not isinstance(price, Real):
                raise TypeError(f"{price!r} is not a price")
            price_nano = None if price is None else int(round(price))  # noqa: RUF046 - numpy's own integers
        except Exception as error:
            raise TeChainError(f"the strategy of agent {self.name} failed: {error!r}") from error
        if need.priority is Priority.CRITICAL and view.progress >= CRITICAL_CALL:
            closing_nano = view.closing_price_nano(need)
            price_nano = closing_nano if price_nano is None else max(price_nano, closing_nano)
        if price_nano is None:
            return None
        return min(max(need.bounded(price_nano), view.terms.price_floor_nano), view.terms.price_cap_nano)
