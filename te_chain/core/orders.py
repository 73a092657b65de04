"""What participants submit."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from functools import cached_property
from typing import Any, TypeAlias

from te_chain.core.units import MAX_ENERGY_J

Json: TypeAlias = Mapping[str, Any]

# The contracts' limits on one bid, which keep every chunk of a result within a block.
MAX_ORDERS_IN_BID = 1024
MAX_DETAILS_BYTES = 2048
MAX_REVISIONS = 255
# The quantity of an order for `inf`, until `within_capacity` sizes it.
UNLIMITED = -1


class Side(StrEnum):
    BUY = "buy"
    SELL = "sell"

    @property
    def sign(self) -> int:
        """The direction of the injection into the network."""
        return 1 if self is Side.SELL else -1


class Role(IntEnum):
    """What a registered account may do. The values are the contracts'."""

    PLAYER = 1  # bids at its own bus, and is metered
    GRID = 2  # the wholesale grid; bids at its own bus, and is not metered
    RETAILER = 3  # buys the network's fixed load at every bus, and is not metered
    REQUESTER = 4  # pays for flexibility, and does not bid


@dataclass(frozen=True, slots=True)
class Member:
    """A participant's connection to the network."""

    name: str
    role: Role
    bus: int
    import_w: int
    export_w: int


@dataclass(frozen=True, slots=True)
class Order:
    """One block of energy. `bus` indexes the network's buses, and `period` counts from zero."""

    participant: str
    bus: int
    side: Side
    quantity_j: int
    price_nano: int
    period: int = 0
    taker: bool = False  # priced at the cap (buy) or the floor (sell), and outside the earn split
    storage: bool = False  # day-ahead: the limit binds over the whole day, not this period
    reactive: bool = False  # real-time: the quantity is in var-seconds
    indivisible: bool = False  # flexibility: filled whole, or the rest of the bid is not filled either
    withdrawn: bool = False  # double auction: what has not traded yet has left the book


def within_capacity(orders: Sequence[Order], capacities_j: Mapping[Side, int]) -> list[Order]:
    """Sizes the UNLIMITED orders of one connection to what its other orders leave, best price first."""
    used_j: Counter[tuple[int, Side]] = Counter()
    for order in orders:
        used_j[order.period, order.side] += max(order.quantity_j, 0)
    sized = list(orders)
    for place, order in sorted(enumerate(orders), key=lambda pair: pair[1].side.sign * pair[1].price_nano):
        if order.quantity_j == UNLIMITED:
            left_j = min(max(capacities_j[order.side] - used_j[order.period, order.side], 0), MAX_ENERGY_J)
            sized[place] = replace(order, quantity_j=left_j)
            used_j[order.period, order.side] += left_j
    return sized


@dataclass(frozen=True)
class Bid:
    """All of one participant's orders in a round. `details` is published with them for the market to read."""

    participant: str
    orders: tuple[Order, ...]
    role: Role = Role.PLAYER
    details: Json = field(default_factory=dict)


@dataclass(frozen=True)
class Book:
    """Every bid of a round in order of arrival. A participant's later bid replaces its earlier one."""

    history: tuple[Bid, ...]

    @classmethod
    def of(cls, orders: Iterable[Order], roles: Mapping[str, Role], details: Mapping[str, Json]) -> "Book":
        """One bid for each participant, in order of first appearance. Those not in `roles` are players."""
        grouped: dict[str, list[Order]] = {}
        for order in orders:
            grouped.setdefault(order.participant, []).append(order)
        return cls(
            tuple(
                Bid(name, tuple(group), roles.get(name, Role.PLAYER), details.get(name, {}))
                for name, group in grouped.items()
            )
        )

    @cached_property
    def bids(self) -> tuple[Bid, ...]:
        """The bids that stand. One with no orders is a cancellation."""
        last = {bid.participant: index for index, bid in enumerate(self.history)}
        return tuple(
            bid for index, bid in enumerate(self.history) if last[bid.participant] == index and bid.orders
        )

    @cached_property
    def orders(self) -> tuple[Order, ...]:
        """The standing orders, bid by bid. A result has one fill for each, in this order."""
        return tuple(order for bid in self.bids for order in bid.orders)

    @cached_property
    def roles(self) -> Mapping[str, Role]:
        return {bid.participant: bid.role for bid in self.bids}
