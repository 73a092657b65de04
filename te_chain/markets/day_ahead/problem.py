"""An auction as the arrays that the solvers and the verifier share. Prices are per kWh, and power is kW."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from pydantic import ValidationError

from te_chain.core.errors import InputError
from te_chain.core.orders import Order, Role, Side
from te_chain.core.results import Fill
from te_chain.core.units import to_price
from te_chain.grid.constraints import NetworkLimits
from te_chain.grid.linear import Complexes, Flags, Floats, Indices, total
from te_chain.grid.powerflow import PowerFlow
from te_chain.markets.auction import Auction
from te_chain.markets.day_ahead.details import Details, Search
from te_chain.markets.day_ahead.storage import Unit
from te_chain.markets.physics import background_kva
from te_chain.markets.published import first_problem, read_parameters
from te_chain.markets.quantise import share

# Each kWh through storage costs this share of the typical price, so that a tie goes to standing still.
WEAR = 1e-4
_LEAST_TYPICAL_PRICE = 1e-3


@dataclass(frozen=True, eq=False)
class Schedule:
    fills_kw: Floats  # of each block
    reactive_kvar: Floats  # what generators and storage inject, by period and site


class Problem:
    """A block is one storage order, or all other orders of one period, bus, side and price.

    A site is a bus with a block. The retailer's orders are in no block, since they are filled whole.
    """

    def __init__(self, auction: Auction) -> None:
        if auction.network is None:
            raise InputError("the day-ahead market needs a network")
        self.search = read_parameters(Search, auction.parameters.get("search", {}))
        self.auction, self.network, self.flow = auction, auction.network, PowerFlow(auction.network)
        self.limits = NetworkLimits(self.flow)
        self.orders = auction.book.orders
        self.periods, self.hours = auction.terms.periods, auction.terms.period_s / 3600
        self.j_per_kw = 1000 * auction.terms.period_s
        self.ignored: dict[str, str] = {}  # why a participant's details are ignored
        self.details = self._read_details()
        self.fixed, self.members = self._group()

        heads = [self.orders[members[0]] for members in self.members]
        self.period: Indices = np.array([order.period for order in heads], np.intp)
        self.bus: Indices = np.array([order.bus for order in heads], np.intp)
        self.sign: Indices = np.array([order.side.sign for order in heads], np.intp)
        self.price: Floats = np.array([to_price(order.price_nano) for order in heads], float)
        self.is_storage = np.array([order.storage for order in heads], bool)
        self.max_j = [sum(self.orders[index].quantity_j for index in members) for members in self.members]
        self.max_kw: Floats = np.array(self.max_j, float) / self.j_per_kw

        self.sites: Indices = np.unique(np.append(self.bus, self.network.root))
        self.shape = (self.periods, len(self.sites))
        self.place: Indices = self.period * len(self.sites) + np.searchsorted(self.sites, self.bus)
        # For each kW of a block: the kvar that it draws, and the kvar that it can inject or absorb.
        self.demand, self.range = (self._reactive_shares(side) for side in (Side.BUY, Side.SELL))
        self.units = self._units(heads)
        self.stacks = self._stacks()

        self.fixed_kva = self._fixed_kva()
        # With no supply and no fixed load, the feeder is dark: nothing flows and nothing is lost.
        self.is_live: Flags = np.asarray(self.fixed_kva.real.any(axis=1))
        self.is_live[self.period[self.sign > 0]] = True
        self.inverter_kvar = self._inverter_kvar()
        self.has_ties = bool(self.demand.any() or self.range.any())
        is_grid = np.array([auction.book.roles[order.participant] is Role.GRID for order in heads], bool)
        quoted = self.price[is_grid if is_grid.any() else [not order.taker for order in heads]]
        self.typical_price = max(_LEAST_TYPICAL_PRICE, float(np.abs(quoted).sum()) / max(1, len(quoted)))
        self.typical_kw = self._typical_kw(is_grid)
        self.cost: Floats = self.sign * self.price + WEAR * self.typical_price * self.is_storage

    def idle(self) -> Schedule:
        return Schedule(np.zeros(len(self.members)), np.zeros(self.shape))

    def relaxed(self) -> "Problem":
        """Returns the same day with no least powers and no minimum runs."""
        free, relaxed = dict.fromkeys(("min_kw", "min_charge_hours", "min_discharge_hours"), 0), copy(self)
        relaxed.units = [replace(unit, spec=unit.spec.model_copy(update=free)) for unit in self.units]
        return relaxed

    def at_sites(self, by_block: Floats) -> Floats:
        return total(self.place, by_block, self.shape[0] * self.shape[1]).reshape(self.shape)

    def traded_kva(self, schedule: Schedule) -> Complexes:
        """The blocks' net injection, by period and site."""
        reactive_kvar = schedule.reactive_kvar - self.at_sites(self.demand * schedule.fills_kw)
        return self.at_sites(self.sign * schedule.fills_kw) + 1j * reactive_kvar

    def injections_kva(self, schedule: Schedule) -> Complexes:
        """The whole net injection, by period and bus."""
        injections = self.fixed_kva.copy()
        injections[:, self.sites] += self.traded_kva(schedule)
        return injections

    def range_kvar(self, fills_kw: Floats) -> Floats:
        """The most that generators and storage can inject or absorb, by period and site."""
        return self.at_sites(self.range * fills_kw) + self.at_sites(self.inverter_kvar)

    def gain(self, before: Schedule, after: Schedule) -> float:
        """The rise in welfare, less wear."""
        return float(self.cost @ (before.fills_kw - after.fills_kw)) * self.hours

    def turnover(self, schedule: Schedule) -> float:
        """What gaps are shares of: the energy sold, at the typical price."""
        sold_kw = schedule.fills_kw[self.sign > 0].sum() + self.fixed_kva.real.clip(0).sum()
        return max(1.0, float(sold_kw) * self.hours) * self.typical_price

    def target_gap(self, schedule: Schedule) -> float:
        """The gap at which the search stops, in the market's currency."""
        return max(self.search.target_gap, 1e-9) * self.turnover(schedule)

    def allowed_gap(self, schedule: Schedule) -> float:
        """The widest gap that the round accepts, in the market's currency."""
        return max(self.search.max_gap, self.search.target_gap) * self.turnover(schedule)

    def unit_kvar(self, unit: Unit, schedule: Schedule) -> Floats:
        """What a unit injects in each period. A bus's suppliers share its kvar by their ranges."""
        used = schedule.reactive_kvar / self.range_kvar(schedule.fills_kw).clip(1e-9)
        kvar = self.inverter_kvar[unit.blocks] * used.ravel()[self.place[unit.blocks]]
        return total(unit.period, kvar, self.periods)

    def blocks_j(self, fills: Sequence[Fill]) -> list[int]:
        """Each block's energy, from the fills of all orders."""
        return [sum(fills[index].quantity_j for index in members) for members in self.members]

    def order_fills_j(self, blocks_j: Sequence[int]) -> list[int]:
        fills_j = [0] * len(self.orders)
        for index in self.fixed:
            fills_j[index] = self.orders[index].quantity_j
        for members, block_j in zip(self.members, blocks_j, strict=True):
            shares_j = share(block_j, [self.orders[index] for index in members])
            for index, share_j in zip(members, shares_j, strict=True):
                fills_j[index] = share_j
        return fills_j

    def _read_details(self) -> dict[str, Details]:
        details = {}
        for bid in self.auction.book.bids:
            try:
                stated = Details.model_validate(bid.details, strict=True)
            except ValidationError as error:
                stated, self.ignored[bid.participant] = Details(), first_problem(error)
            if stated.storage is None and any(order.storage for order in bid.orders):
                self.ignored.setdefault(bid.participant, "it has storage orders but describes no storage")
            details[bid.participant] = stated
        return details

    def _group(self) -> tuple[list[int], list[list[int]]]:
        fixed = []
        blocks: dict[object, list[int]] = {}
        for index, order in enumerate(self.orders):
            if not (0 <= order.bus < len(self.network.buses) and 0 <= order.period < self.periods):
                raise InputError(f"an order of {order.participant} is outside the round's buses or periods")
            if self.auction.book.roles[order.participant] is Role.RETAILER:
                fixed.append(index)
            elif not order.storage:
                blocks.setdefault((order.period, order.bus, order.side, order.price_nano), []).append(index)
            elif self.details[order.participant].storage:
                blocks[index] = [index]
        return fixed, list(blocks.values())

    def _reactive_shares(self, side: Side) -> Floats:
        def kvar_s(order: Order) -> float:
            if order.side is not side or order.storage or self.flow.admittance.holds_voltage[order.bus]:
                return 0.0
            stated = self.details[order.participant]
            return order.quantity_j * (stated.reactive_demand if side is Side.BUY else stated.reactive_range)

        sums = [sum(kvar_s(self.orders[index]) for index in members) for members in self.members]
        return np.array([kvar / max(1, size) for kvar, size in zip(sums, self.max_j, strict=True)], float)

    def _units(self, heads: Sequence[Order]) -> list[Unit]:
        owned: dict[str, list[int]] = {}
        for block in np.flatnonzero(self.is_storage).tolist():
            owned.setdefault(heads[block].participant, []).append(block)
        return [
            Unit(name, spec, self.periods, self.hours, np.array(blocks), *self._columns(blocks))
            for name, blocks in owned.items()
            if (spec := self.details[name].storage)
        ]

    def _inverter_kvar(self) -> Floats:
        """Each unit's reactive range, on the first of its blocks in each period."""
        kvar = np.zeros(len(self.members))
        for unit in self.units:
            kvar[unit.blocks[np.unique(unit.period, return_index=True)[1]]] = unit.spec.max_kvar
        return np.where(self.is_live[self.period] & ~self.flow.admittance.holds_voltage[self.bus], kvar, 0.0)

    def _columns(self, blocks: list[int]) -> tuple[Indices, Indices, Floats]:
        return self.period[blocks], self.sign[blocks], self.max_kw[blocks]

    def _stacks(self) -> list[Indices]:
        """The blocks of each period and bus, storage apart, in the order that a rising price reaches them."""
        ranked = np.lexsort((self.sign, self.price, self.place))
        ranked = ranked[~self.is_storage[ranked]]
        return [
            stack for stack in np.split(ranked, np.flatnonzero(np.diff(self.place[ranked])) + 1) if len(stack)
        ]

    def _fixed_kva(self) -> Complexes:
        rows = np.array(
            [background_kva(self.auction, self.flow, t, retailer=True) for t in range(self.periods)]
        )
        for order in (self.orders[index] for index in self.fixed):
            rows[order.period, order.bus] += order.side.sign * order.quantity_j / self.j_per_kw
        return rows

    def _typical_kw(self, is_grid: Flags) -> float:
        """The scale of the flows. One huge order must not set it, or the rest would drown in rounding."""
        fixed_kw = np.abs(self.fixed_kva).sum(axis=1)
        local_kw = self.max_kw[~is_grid]
        usual_kw = np.minimum(local_kw, 100 * np.median(local_kw)) if len(local_kw) else local_kw
        return max(1.0, float((fixed_kw + total(self.period[~is_grid], usual_kw, self.periods)).max()))
