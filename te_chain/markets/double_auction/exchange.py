"""The order book, which matches each bid as it arrives by price and then time."""

from bisect import insort
from collections.abc import Iterator
from dataclasses import dataclass, replace

from te_chain.core.errors import MarketError
from te_chain.core.orders import Bid, Order, Role, Side
from te_chain.grid.powerflow import PowerFlow
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.capacity import SpareCapacity


@dataclass(eq=False, slots=True)
class Entry:
    """An order as last quoted, and what it has traded."""

    order: Order
    role: Role
    time: int = 0
    filled_j: int = 0
    value: int = 0  # joules times price, summed over its trades

    @property
    def open_j(self) -> int:
        return 0 if self.order.withdrawn else self.order.quantity_j - self.filled_j


@dataclass(frozen=True, slots=True)
class Match:
    sell: Entry
    buy: Entry
    quantity_j: int
    price_nano: int


class Exchange:
    """One round's matching so far. It starts from the auction's book, and takes further bids."""

    def __init__(self, auction: Auction) -> None:
        self.auction = auction
        self.history: list[Bid] = []
        self.entries: dict[str, list[Entry]] = {}
        periods = range(auction.terms.periods)
        self.matches: list[list[Match]] = [[] for _ in periods]
        flow = PowerFlow(auction.network) if auction.network else None
        self.capacities = [SpareCapacity(auction, period, flow) for period in periods] if flow else []
        self._queues: list[dict[Side, list[Entry]]] = [{side: [] for side in Side} for _ in periods]
        self._clock = 0
        for bid in auction.book.history:
            self.submit(bid)

    def queue(self, side: Side, period: int = 0) -> list[Entry]:
        """The resting orders, best first."""
        return self._queues[period][side]

    def submit(self, bid: Bid) -> None:
        """Matches a bid's new and re-quoted orders in turn. Unchanged orders keep their place."""
        entries = self.entries.setdefault(bid.participant, [])
        _check_revision(bid, entries)
        self.history.append(bid)
        for place, order in enumerate(bid.orders):
            queue = self.queue(order.side, order.period)
            if place == len(entries):
                entries.append(Entry(order, bid.role))
            elif order.price_nano == entries[place].order.price_nano and not order.withdrawn:
                entries[place].order = order
                continue
            elif entries[place].open_j:
                queue.remove(entries[place])
            entry = entries[place]
            self._clock += 1
            entry.order, entry.time = order, self._clock
            self._match(entry)
            if entry.open_j:
                insort(queue, entry, key=_priority)

    def close(self) -> None:
        """Tries once more what the network held back, since later trades may have made room."""
        for queues in self._queues:
            for entry in queues[Side.BUY]:
                self._match(entry)
            queues[Side.BUY] = [entry for entry in queues[Side.BUY] if entry.open_j]

    def _match(self, entry: Entry) -> None:
        period = entry.order.period
        queue = self.queue(Side.SELL if entry.order.side is Side.BUY else Side.BUY, period)
        spent = []
        for other in _crossing(entry, queue):
            if not entry.open_j:
                break
            sell, buy = (entry, other) if entry.order.side is Side.SELL else (other, entry)
            quantity_j = min(sell.open_j, buy.open_j)
            if self.capacities:
                quantity_j = self.capacities[period].take(sell.order.bus, buy.order.bus, quantity_j)
            if not quantity_j:
                continue
            match = Match(sell, buy, quantity_j, self._price_nano(sell, buy))
            self.matches[period].append(match)
            for party in (sell, buy):
                party.filled_j += quantity_j
                party.value += quantity_j * match.price_nano
            if not other.open_j:
                spent.append(other)
        for other in spent:
            queue.remove(other)

    def _price_nano(self, sell: Entry, buy: Entry) -> int:
        """The earlier order's price. A taker names none, so two takers repeat the last trade's."""
        for entry in sorted((sell, buy), key=lambda entry: entry.time):
            if not entry.order.taker:
                return entry.order.price_nano
        earlier = self.matches[sell.order.period]
        return earlier[-1].price_nano if earlier else (sell.order.price_nano + buy.order.price_nano) // 2


def _priority(entry: Entry) -> tuple[int, int]:
    return entry.order.side.sign * entry.order.price_nano, entry.time


def _crossing(entry: Entry, queue: list[Entry]) -> Iterator[Entry]:
    """Others' orders that accept this one's price. A trade with oneself would only paint a price."""
    order = entry.order
    for other in queue:
        if order.side.sign * (other.order.price_nano - order.price_nano) < 0:
            return
        if other.order.participant != order.participant:
            yield other


def _check_revision(bid: Bid, entries: list[Entry]) -> None:
    """The contracts refuse such a bid too, so a ledger never holds one."""
    if len(bid.orders) < len(entries):
        raise MarketError(f"{bid.participant}'s later bid drops an order; mark it withdrawn instead")
    for place, (entry, new) in enumerate(zip(entries, bid.orders, strict=False), start=1):
        old = entry.order
        if new is old:
            continue
        if replace(new, price_nano=old.price_nano, withdrawn=old.withdrawn) != old:
            change = "changes the side, bus, period, kind or quantity of"
        elif old.side.sign * (new.price_nano - old.price_nano) > 0:
            change = "worsens the price of"
        elif old.withdrawn and not new.withdrawn:
            change = "restores withdrawn"
        else:
            continue
        raise MarketError(f"{bid.participant}'s later bid {change} order {place}, which is not allowed")
