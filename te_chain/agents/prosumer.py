"""An agent with load, renewables and storage. Its costs stay here: others hear only its replies to prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from te_chain.agents.prosumer_curve import JUMP_WIDTH, Curve


@dataclass(frozen=True)
class Outlook:
    """One period as a prosumer sees it. Load P is worth `value * P - slope * P^2 / 2`, up to its peak."""

    value: float
    slope: float
    load_min_kw: float
    load_max_kw: float
    renewable_kw: float
    buy_price: float  # its forecast of what it would pay the aggregator
    sell_price: float  # and of what it would get

    def utility(self, load_kw: float) -> float:
        """Returns what this load is worth for an hour."""
        useful_kw = min(load_kw, max(self.value, 0) / self.slope)
        return self.value * useful_kw - self.slope * useful_kw**2 / 2


@dataclass(frozen=True)
class Storage:
    min_kwh: float
    max_kwh: float
    power_kw: float
    efficiency: float  # each way
    wear_cost: float  # for each kWh in or out


@dataclass(frozen=True)
class Schedule:
    """How a prosumer meets its net export in one period."""

    export_kw: float
    load_kw: float
    renewable_kw: float
    discharge_kw: float  # negative when it charges
    unserved_kw: float  # load that it wanted even at the price cap, and went without
    stored_kwh: float  # at the end


@dataclass(kw_only=True)
class Prosumer:
    """Call `plan` for each period, answer `reply` as often as asked, then `deliver`."""

    name: str
    bus: int
    connection_kw: float
    outlooks: Sequence[Outlook]  # after the last, they repeat
    renewable_cost: float
    storage: Storage | None
    stored_kwh: float
    period_h: float
    lookahead: int  # periods planned beyond the one that is traded
    price_floor: float
    price_cap: float

    def __post_init__(self) -> None:
        self._gains: dict[int, Curve] = {}

    def outlook(self, period: int) -> Outlook:
        return self.outlooks[period % len(self.outlooks)]

    def plan(self, period: int) -> None:
        """Works out its best net export at every price."""
        self._now = self.outlook(period)
        self._parts = (self._less_load(self._now), self._renewables(self._now), self._discharge(period))
        self._wanted = self._parts[0] + self._parts[1] + self._parts[2]
        # Above the cap it sheds load and buys nothing, and below the floor it sells nothing.
        wanted, floor, cap = (
            self._wanted.clipped(-self.connection_kw, self.connection_kw),
            self.price_floor,
            self.price_cap,
        )
        inside = (floor < wanted.prices) & (wanted.prices < cap)
        lowest, highest = wanted.at(floor), wanted.at(cap)
        self._supply = Curve(
            np.concatenate([[floor - JUMP_WIDTH, floor], wanted.prices[inside], [cap, cap + JUMP_WIDTH]]),
            np.concatenate([[min(lowest, 0), lowest], wanted.values[inside], [highest, max(highest, 0)]]),
        )

    def reply(self, price: float, request_kw: float, rate: float) -> float:
        """Returns the net export x that it wants at the price `price - rate * (x - request_kw)`."""
        supply = self._supply
        return float(
            np.interp(price + rate * request_kw, supply.prices + rate * supply.values, supply.values)
        )

    def export_at(self, price: float) -> float:
        return self._supply.at(price)

    def deliver(self, export_kw: float) -> Schedule:
        """Meets a net export, between zero and one that it offered, in the cheapest way."""
        wanted = self._wanted
        unserved_kw = max(export_kw - wanted.at(self.price_cap), 0.0)
        # Blending the schedules at two knots keeps the balance exact even on a jump.
        place = float(np.interp(export_kw - unserved_kw, wanted.values, np.arange(len(wanted.values))))
        near, share = wanted.prices[int(place) : int(place) + 2], place % 1
        blend = np.array([1 - share, share])[: len(near)]
        less_load_kw, renewable_kw, discharge_kw = (
            float(np.interp(near, part.prices, part.values) @ blend) for part in self._parts
        )
        if self.storage:
            factor = 1 / self.storage.efficiency if discharge_kw > 0 else self.storage.efficiency
            self.stored_kwh -= discharge_kw * factor * self.period_h
        load_kw = -less_load_kw - unserved_kw
        return Schedule(export_kw, load_kw, renewable_kw, discharge_kw, unserved_kw, self.stored_kwh)

    def welfare(self, schedule: Schedule) -> float:
        """Returns the period's utility less its costs, before any payment. Lost load costs the price cap."""
        wear = self.storage.wear_cost * abs(schedule.discharge_kw) if self.storage else 0.0
        costs = wear + self.renewable_cost * schedule.renewable_kw + self.price_cap * schedule.unserved_kw
        return (self._now.utility(schedule.load_kw + schedule.unserved_kw) - costs) * self.period_h

    @staticmethod
    def _less_load(outlook: Outlook) -> Curve:
        """Returns minus the load at each price. It exceeds the utility's peak only at a negative price."""
        low_kw, high_kw = outlook.load_min_kw, outlook.load_max_kw
        peak_kw = min(max(outlook.value / outlook.slope, low_kw), high_kw)
        first, last = (max(outlook.value - outlook.slope * kw, 0.0) for kw in (peak_kw, low_kw))
        prices = np.array([-JUMP_WIDTH, 0.0, first, last + JUMP_WIDTH])
        return Curve(prices, -np.array([high_kw, peak_kw, peak_kw, low_kw], dtype=float))

    def _renewables(self, outlook: Outlook) -> Curve:
        return Curve.jump(self.renewable_cost, 0, outlook.renewable_kw)

    def _discharge(self, period: int) -> Curve:
        """Returns the net discharge at each present price, given what stored energy is worth later.

        Going back from the horizon, where it is worth nothing, `emptier` is minus the energy that it would
        hold if a stored kWh cost a given price. A period earlier, it would hold that less the period's gain.
        """
        storage = self.storage
        if storage is None:
            return Curve.jump(0, 0, 0)
        emptier = Curve.jump(-JUMP_WIDTH, -storage.max_kwh, -storage.min_kwh)
        self._gains.pop(period, None)
        for later in range(period + self.lookahead, period, -1):
            if later not in self._gains:
                self._gains[later] = self._gain_kwh(self.outlook(later), storage)
            emptier = (emptier + self._gains[later]).clipped(-storage.max_kwh, -storage.min_kwh)
        spare_kw = emptier.scaled(1 / self.period_h, self.stored_kwh / self.period_h)
        efficiency, wear = storage.efficiency, storage.wear_cost
        charging = spare_kw.scaled(1 / efficiency).clipped(-storage.power_kw, 0).repriced(efficiency, -wear)
        return charging + spare_kw.scaled(efficiency).clipped(0, storage.power_kw).repriced(
            1 / efficiency, wear
        )

    def _gain_kwh(self, outlook: Outlook, storage: Storage) -> Curve:
        """Returns the energy that it would store in a later period, for each worth of a stored kWh."""
        spare_kw = (
            self._less_load(outlook)
            + self._renewables(outlook)
            + Curve.jump(outlook.sell_price, -self.connection_kw, 0)
            + Curve.jump(outlook.buy_price, 0, self.connection_kw)
        )
        efficiency, wear = storage.efficiency, storage.wear_cost
        charge_kw = spare_kw.clipped(0, storage.power_kw).repriced(1 / efficiency, wear / efficiency)
        discharge_kw = spare_kw.clipped(-storage.power_kw, 0).repriced(efficiency, -wear * efficiency)
        return charge_kw.scaled(efficiency * self.period_h) + discharge_kw.scaled(self.period_h / efficiency)
