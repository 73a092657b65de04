"""A round's parameters, and its orders as they move with the energy that they have traded."""

from collections import defaultdict
from copy import deepcopy
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from te_chain.core.errors import MarketError
from te_chain.core.orders import Bid, Order, Side
from te_chain.core.results import Fill
from te_chain.core.units import J_PER_KWH, MAX_ENERGY_J
from te_chain.grid.linear import Floats
from te_chain.markets.auction import Auction
from te_chain.markets.published import read_parameters
from te_chain.markets.quantise import share

MAX_CYCLES = 3600
MAX_STEP_W = 10**9

_Whole = Annotated[int, Field(ge=0, le=MAX_ENERGY_J)]
Product = Literal["sell", "buy", "sell_reactive", "buy_reactive"]


class Parameters(BaseModel):
    """What the operator publishes when the round opens."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    cycle_s: int = Field(1, ge=1)
    step_w: int = Field(1000, ge=1, le=MAX_STEP_W)
    step_var: int = Field(1000, ge=1, le=MAX_STEP_W)
    angle_limit_deg: float = Field(30.0, gt=0, le=180)
    load_scale: list[float] | None = Field(None, max_length=1)
    # The power at which the window before this one left each participant. The rest start from zero.
    start_w: dict[str, dict[Product, _Whole]] = {}

    @classmethod
    def of(cls, auction: Auction) -> "Parameters":
        parameters = read_parameters(cls, auction.parameters)
        cycles, rest_s = divmod(auction.terms.period_s, parameters.cycle_s)
        if auction.terms.periods != 1 or rest_s or not 1 <= cycles <= MAX_CYCLES:
            raise MarketError(f"a real-time round must be one period of 1 to {MAX_CYCLES} whole cycles")
        return parameters


class _Details(BaseModel):
    """Each list has an entry for each of the bid's orders. For a reactive order, W reads as var."""

    model_config = ConfigDict(strict=True, extra="forbid")

    slope_nano: list[_Whole | None] | None = None  # how far the price moves for each kWh traded
    step_w: list[_Whole | None] | None = None  # the most that power rises in a cycle
    max_w: list[_Whole | None] | None = None
    # An order stands from one cycle until another, in which it no longer does. Cycles count from zero.
    from_cycle: list[_Whole | None] | None = None
    until_cycle: list[_Whole | None] | None = None


class Traders:
    """Arrays with an entry for each order. They hold whole numbers, on which all machines agree."""

    def __init__(self, auction: Auction, parameters: Parameters) -> None:
        self._orders = orders = auction.book.orders
        self._cycle_s = parameters.cycle_s
        self._floor_nano, self._cap_nano = auction.terms.price_floor_nano, auction.terms.price_cap_nano
        self.names = [order.participant for order in orders]
        self.bus = np.array([order.bus for order in orders], np.intp)
        self.is_reactive = np.array([order.reactive for order in orders], bool)
        self.sign = np.array([order.side.sign for order in orders], float)
        self.market_step_w: Floats = np.where(self.is_reactive, parameters.step_var, parameters.step_w) * 1.0
        self._limit_nano = np.array([order.price_nano for order in orders], float)
        self._quantity_j = np.array([order.quantity_j for order in orders], float)
        rows = np.array([row for bid in auction.book.bids for row in _details(bid)], float).reshape(-1, 5)
        self._slope_nano, step_w, self._max_w, self._from_cycle, self._until_cycle = rows.T
        self._start_w = parameters.start_w
        self._changes = {0, *self._from_cycle.tolist(), *self._until_cycle.tolist()}
        self._is_standing = np.zeros(len(orders), bool)
        cycles = auction.terms.period_s // parameters.cycle_s
        self.last_arrival = int(self._from_cycle[self._from_cycle < cycles].max(initial=0))
        self._step_w = np.minimum(step_w, self.market_step_w)
        self._traded_j = np.zeros(len(orders))
        self._surplus = np.zeros(len(orders))  # joules times the price beyond the order's limit
        alike = defaultdict(list)
        for index, order in enumerate(orders):
            alike[order.bus, order.side, order.reactive].append(index)
        self._alike = [group for group in alike.values() if len(group) > 1]

    def begin_cycle(self, cycle: int, power_w: Floats) -> Floats:
        """Returns each order's power as a cycle begins.

        A new order takes over the power of the orders that it replaces, so its owner need not ramp again.
        """
        if cycle not in self._changes:
            return power_w
        was_standing = self._is_standing
        self._is_standing = (self._from_cycle <= cycle) & (cycle < self._until_cycle)
        freed_w = self.by_participant(power_w * ~self._is_standing) if cycle else deepcopy(self._start_w)
        power_w = np.where(self._is_standing, power_w, 0.0)
        most_w = np.minimum(self._max_w, self._quantity_j // self._cycle_s)
        arrivals = np.flatnonzero(self._is_standing & ~was_standing).tolist()
        for index in sorted(arrivals, key=lambda index: self.sign[index] * self._limit_nano[index]):
            order = self._orders[index]
            if left_w := freed_w.get(order.participant, {}).get(_product(order)):
                power_w[index] = taken_w = min(left_w, int(most_w[index]))
                freed_w[order.participant][_product(order)] -= taken_w
        return power_w

    def by_participant(self, power_w: Floats) -> dict[str, dict[Product, int]]:
        """Sums the orders' power in the form of `Parameters.start_w`."""
        totals_w: dict[str, dict[Product, int]] = {}
        for index in np.flatnonzero(power_w).tolist():
            order = self._orders[index]
            products = totals_w.setdefault(order.participant, {})
            products[_product(order)] = products.get(_product(order), 0) + int(power_w[index])
        return totals_w

    def bids_nano(self) -> Floats:
        """A seller asks more, and a buyer offers less, for each kWh already traded."""
        moved_nano = np.ceil(self._slope_nano * self._traded_j / J_PER_KWH)
        bids_nano: Floats = self._limit_nano + self.sign * moved_nano
        return bids_nano

    def most_w(self, power_w: Floats, bids_nano: Floats) -> Floats:
        """What each order can do in the next cycle. One whose bid has passed the floor or the cap stops."""
        left_w = (self._quantity_j - self._traded_j) // self._cycle_s
        most_w = np.minimum(np.minimum(power_w + self._step_w, self._max_w), left_w)
        is_within = (self._floor_nano <= bids_nano) & (bids_nano <= self._cap_nano)
        return np.where(is_within & self._is_standing, most_w, 0.0)

    def share_ties(self, power_w: Floats, bids_nano: Floats, most_w: Floats) -> Floats:
        """Equal bids at one bus share pro rata, whichever of them the solver chose."""
        shared_w = power_w.copy()
        for group in self._alike:
            levels = defaultdict(list)
            for index in group:
                levels[bids_nano[index]].append(index)
            for tied in levels.values():
                if len(tied) > 1:
                    able = [replace(self._orders[index], quantity_j=int(most_w[index])) for index in tied]
                    shared_w[tied] = share(int(power_w[tied].sum()), able)
        return shared_w

    def trade(self, power_w: Floats, prices_nano: Floats, bids_nano: Floats) -> None:
        """Pays for the whole power held in a cycle, not only for its change."""
        # A dispatched order is in the money, so the first bound only removes the solver's noise.
        paid_nano = self.sign * np.maximum(self.sign * prices_nano, self.sign * bids_nano)
        paid_nano = paid_nano.clip(self._floor_nano, self._cap_nano)
        self._traded_j += power_w * self._cycle_s
        self._surplus += power_w * self._cycle_s * self.sign * (paid_nano - self._limit_nano)

    def fills(self) -> tuple[Fill, ...]:
        """Each order's energy at its average price, rounded down for a seller and up for a buyer."""
        average_nano = self._limit_nano + self.sign * (self._surplus // np.maximum(self._traded_j, 1))
        return tuple(
            Fill(int(energy_j), int(price_nano) if energy_j else 0)
            for energy_j, price_nano in zip(self._traded_j, average_nano, strict=True)
        )


def _product(order: Order) -> Product:
    if order.reactive:
        return "sell_reactive" if order.side is Side.SELL else "buy_reactive"
    return "sell" if order.side is Side.SELL else "buy"


def _details(bid: Bid) -> list[tuple[int, ...]]:
    """Returns each order's entries of `_Details`. A bid with invalid details can do nothing."""
    count = len(bid.orders)
    try:
        details = _Details.model_validate(bid.details)
        columns = (
            [default if value is None else value for value in ([None] * count if column is None else column)]
            for column, default in (
                (details.slope_nano, 0),
                (details.step_w, MAX_STEP_W),
                (details.max_w, MAX_ENERGY_J),
                (details.from_cycle, 0),
                (details.until_cycle, MAX_CYCLES),
            )
        )
        return [tuple(row) for _, *row in zip(bid.orders, *columns, strict=True)]
    except ValueError:
        return [(0, 0, 0, 0, 0)] * count
