"""Distributed pricing: a coordinator searches for the price, and sees only each agent's reply to one.

The search runs before the gate closes. Each agent then bids its last reply, so the result follows from the
published bids by the uniform rule and nobody has to trust the coordinator's arithmetic.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from te_chain.core.orders import Json, Order, Side
from te_chain.core.units import to_kwh, to_price
from te_chain.markets.flexibility.selection import select

MAX_TRACE_ROWS = 60
_OVERSHOOT = 1e-7  # of the request: close enough to stop


class Reply(NamedTuple):
    """The reduction that an agent would make at a price, and the least that it can make if it acts."""

    quantity_j: int
    least_j: int = 0


@dataclass(frozen=True)
class Agreement:
    price_nano: int
    orders: dict[str, list[Order]]  # what each agent bids
    convergence: list[Json]
    below_nano: int | None = None  # the price just below, where supply jumps


def offer_orders(name: str, reply: Reply, price_nano: int) -> list[Order]:
    """An indivisible order for the minimum, then one for the rest."""
    least_j = min(reply.least_j, reply.quantity_j)
    blocks = ((least_j, True), (reply.quantity_j - least_j, False))
    return [
        Order(name, 0, Side.SELL, quantity_j, price_nano, indivisible=indivisible)
        for quantity_j, indivisible in blocks
        if quantity_j > 0
    ]


def agreed_orders(
    name: str, reply: Callable[[int], Reply], price_nano: int, below_nano: int | None
) -> list[Order]:
    """Returns what an agent bids. What it offered just below a jump in supply is bid there, to go first."""
    last, earlier = reply(price_nano), Reply(0) if below_nano is None else reply(below_nano)
    if below_nano is None or earlier.quantity_j == 0:
        return offer_orders(name, last, price_nano)
    more = Reply(last.quantity_j - earlier.quantity_j)
    return offer_orders(name, earlier, below_nano) + offer_orders(name, more, price_nano)


def negotiate(
    agents: Mapping[str, Callable[[int], Reply]], request_j: int, floor_nano: int, reward_nano: int
) -> Agreement:
    """Finds the lowest price whose replies meet the request, or the reward if there is none."""
    coordinator = _Coordinator(agents, request_j)
    if coordinator.excess_j(reward_nano) < 0:
        return coordinator.agree(reward_nano)
    if coordinator.excess_j(floor_nano) >= 0:
        return coordinator.agree(floor_nano)
    # The price always lies between one that brought too little and one that brought enough, so there is no
    # step size. Interpolation is exact where supply is straight, and halving bounds the worst case.
    low, high = floor_nano, reward_nano
    band_j = max(len(agents), round(request_j * _OVERSHOOT))
    latest, halved_at, stalled = (low, high), high - low, 0
    while high - low > 1:
        before, after = (coordinator.excess_j(price) - band_j // 2 for price in latest)
        guess = latest[1] - after * (latest[1] - latest[0]) // (after - before) if after != before else low
        price_nano = guess if low < guess < high and stalled < 2 else (low + high) // 2
        excess_j = coordinator.excess_j(price_nano)
        if 0 <= excess_j <= band_j and coordinator.is_smooth(low, price_nano):
            return coordinator.agree(price_nano)
        low, high = (price_nano, high) if excess_j < 0 else (low, price_nano)
        latest = (latest[1], price_nano)
        halved_at, stalled = (
            (high - low, 0) if 2 * (high - low) <= halved_at + 1 else (halved_at, stalled + 1)
        )
    return coordinator.agree(high, low)


class _Coordinator:
    def __init__(self, agents: Mapping[str, Callable[[int], Reply]], request_j: int) -> None:
        self._agents = agents
        self._request_j = request_j
        self._replies: dict[int, dict[str, Reply]] = {}
        self._offered_j: dict[int, int] = {}

    def excess_j(self, price_nano: int) -> int:
        """What can be bought at a price, less the request. Each price is announced once."""
        if price_nano not in self._replies:
            self._replies[price_nano] = {name: reply(price_nano) for name, reply in self._agents.items()}
            self._offered_j[price_nano] = self._usable_j(price_nano)
        return self._offered_j[price_nano] - self._request_j

    def is_smooth(self, low_nano: int, price_nano: int) -> bool:
        """Whether a slightly lower price brings too little. On a flat stretch of supply it would not."""
        lower_nano = max(low_nano, price_nano - max(1, abs(price_nano) // 100_000))
        return self.excess_j(lower_nano) < 0

    def agree(self, price_nano: int, below_nano: int | None = None) -> Agreement:
        """Returns the agreement, from replies that have been heard already."""

        def heard(name: str, price_nano: int) -> Reply:
            return self._replies[price_nano][name]

        orders = {
            name: agreed_orders(name, partial(heard, name), price_nano, below_nano) for name in self._agents
        }
        return Agreement(price_nano, orders, self._trace(price_nano), below_nano)

    def _usable_j(self, price_nano: int) -> int:
        replies = self._replies[price_nano]
        total_j = sum(reply.quantity_j for reply in replies.values())
        if sum(reply.least_j for reply in replies.values() if reply.quantity_j) <= self._request_j:
            return total_j
        # The minimums cannot all be taken, so a large total may still leave the request short.
        orders = [order for name, reply in replies.items() for order in offer_orders(name, reply, price_nano)]
        bought_j = sum(select(orders, self._request_j).quantities_j)
        return total_j if bought_j == self._request_j else bought_j

    def _trace(self, agreed_nano: int) -> list[Json]:
        prices = list(self._offered_j)
        if prices[-1] != agreed_nano:
            prices.append(agreed_nano)
        rows: list[Json] = [
            {
                "iteration": number,
                "price": to_price(price),
                "offered_kwh": round(to_kwh(self._offered_j[price]), 3),
            }
            for number, price in enumerate(prices, 1)
        ]
        return rows[: -1 : len(rows) // MAX_TRACE_ROWS + 1][: MAX_TRACE_ROWS - 1] + rows[-1:]
