"""Equipment that buys and sells within its state of charge."""

from math import ceil, floor

from te_chain.agents.clock import Period, Window
from te_chain.agents.config import BatteryConfig, Limits, VehicleConfig
from te_chain.agents.device import Deadline, Device, Flow, demand_by_deadline
from te_chain.agents.needs import Need, Priority
from te_chain.core.orders import Side
from te_chain.core.units import J_PER_KWH, to_nano
from te_chain.inputs.timeline import DAY_S


class StorageDevice(Device):
    """A battery, or a vehicle, which is plugged in for part of each day and uses charge while away."""

    def __init__(self, config: BatteryConfig | VehicleConfig, limits: Limits | None) -> None:
        self.config, self.limits = config, limits
        self.trips = config if isinstance(config, VehicleConfig) else None
        self.name = "vehicle" if self.trips else "battery"
        self.import_kw = config.charge_kw
        usual_kw = 0.0 if self.trips else config.charge_kw
        self.export_kw = usual_kw if config.discharge_kw is None else config.discharge_kw
        capacity_j = config.capacity_kwh * J_PER_KWH
        self.min_j, self.max_j = config.min_soc * capacity_j, config.max_soc * capacity_j
        self.stored_j = config.initial_soc * capacity_j
        self.due_j = self.trips.departure_soc * capacity_j if self.trips else self.stored_j
        self.cost_nano = float(to_nano(config.initial_cost))  # of each kWh stored
        self._deadline_utc_s: int | None = None

    def needs(self, period: Period) -> list[Need]:
        window = self._window(period)
        if window is None:
            return []
        config, stored_j = self.config, self._stored_j(window)
        most_j = period.energy_j(config.charge_kw)
        room_j = min(most_j, floor((self.max_j - stored_j) / config.charge_efficiency))
        needs = demand_by_deadline(
            period, self.limits, window, self._missing_j(stored_j), most_j, Priority.SUPER_FLEXIBLE
        )
        # A vehicle keeps its departure charge. A battery keeps what it could not buy back in time.
        keep_j = self.due_j
        if not self.trips:
            needs = [need for need in needs if need.priority is Priority.CRITICAL]
            keep_j -= most_j * config.charge_efficiency * window.after
        asks_nano = [ceil(self.cost_nano / config.discharge_efficiency) + to_nano(config.wear_cost)]
        if config.sell_above:
            asks_nano.append(to_nano(period.mean(config.sell_above)))
        if config.buy_below:
            bid_nano = to_nano(period.mean(config.buy_below))
            extra_j = room_j - sum(need.quantity_j for need in needs)
            needs.append(Need(Side.BUY, extra_j, bid_nano, Priority.SUPER_FLEXIBLE))
            asks_nano.append(bid_nano + 1)
        spare_j = floor((stored_j - max(keep_j, self.min_j)) * config.discharge_efficiency)
        return [*needs, Need(Side.SELL, min(spare_j, period.energy_j(self.export_kw)), max(asks_nano))]

    def advance(self, period: Period, flow: Flow) -> Deadline | None:
        window = self._window(period)
        if window is None:
            return None
        before_j, gain_j = self._stored_j(window), flow.drawn_j * self.config.charge_efficiency
        if gain_j:
            # The charge below the minimum is never sold, so it does not dilute the cost.
            usable_j = max(before_j - self.min_j, 0.0)
            self.cost_nano = (self.cost_nano * usable_j + flow.cost) / (usable_j + gain_j)
        self.stored_j = before_j + gain_j - flow.supplied_j / self.config.discharge_efficiency
        self._deadline_utc_s = window.end_utc_s
        return None if window.after else Deadline(self.name, window.end_utc_s, self._missing_j(self.stored_j))

    def _window(self, period: Period) -> Window | None:
        return period.window(self.trips.from_hour, self.trips.by_hour) if self.trips else period.window(0, 24)

    def _stored_j(self, window: Window) -> float:
        """Returns the charge at the period's start, after any trips since the last period."""
        if self.trips is None or self._deadline_utc_s is None:
            return self.stored_j
        days = round((window.end_utc_s - self._deadline_utc_s) / DAY_S)
        return max(self.stored_j - days * self.trips.trip_kwh * J_PER_KWH, self.min_j)

    def _missing_j(self, stored_j: float) -> int:
        """Returns the energy to draw to reach the charge that is due, rounded down to whole joules."""
        return max(floor((self.due_j - stored_j) / self.config.charge_efficiency), 0)
