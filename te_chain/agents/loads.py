"""Equipment that only consumes."""

from math import ceil, exp

from te_chain.agents.clock import Period, Window, peak
from te_chain.agents.config import ApplianceConfig, CoolingConfig, Limits, LoadConfig
from te_chain.agents.device import Deadline, Device, Flow, demand, demand_by_deadline
from te_chain.agents.needs import Need, Priority
from te_chain.core.units import J_PER_KWH, to_j, to_kwh


class Load(Device):
    """Demand in three groups, each of which is dropped if it is not served in its period."""

    name = "load"
    has_state = False

    def __init__(self, config: LoadConfig, limits: Limits | None) -> None:
        self.limits = limits
        self.profiles_kw = {
            Priority.CRITICAL: config.critical_kw,
            Priority.FLEXIBLE: config.flexible_kw,
            Priority.SUPER_FLEXIBLE: config.super_flexible_kw,
        }
        self.import_kw = sum(map(peak, self.profiles_kw.values()))

    def needs(self, period: Period) -> list[Need]:
        return [
            demand(period, self.limits, priority, period.energy_j(period.mean(profile_kw)))
            for priority, profile_kw in self.profiles_kw.items()
        ]


class Appliance(Device):
    """A daily job that can pause, and must be done by a deadline."""

    def __init__(self, config: ApplianceConfig, limits: Limits | None) -> None:
        self.config, self.limits = config, limits
        self.name, self.import_kw = config.name, config.power_kw
        self._done = (0, 0)  # the latest job's deadline, and the joules that it has had

    def needs(self, period: Period) -> list[Need]:
        window = period.window(self.config.from_hour, self.config.by_hour)
        if window is None:
            return []
        priority = Priority.FLEXIBLE if self.config.priority == "flexible" else Priority.SUPER_FLEXIBLE
        most_j = ceil(self.config.power_kw * 1000 * period.terms.period_s)
        return demand_by_deadline(period, self.limits, window, self._left_j(window), most_j, priority)

    def advance(self, period: Period, flow: Flow) -> Deadline | None:
        window = period.window(self.config.from_hour, self.config.by_hour)
        if window is None:
            return None
        self._done = (window.end_utc_s, self._done_j(window) + flow.drawn_j)
        return None if window.after else Deadline(self.config.name, window.end_utc_s, self._left_j(window))

    def _done_j(self, window: Window) -> int:
        return self._done[1] if self._done[0] == window.end_utc_s else 0

    def _left_j(self, window: Window) -> int:
        return to_j(self.config.power_kw * self.config.hours) - self._done_j(window)


class Cooling(Device):
    """Holding the highest temperature is critical, the set point flexible, and cooling further optional."""

    name = "cooling"

    def __init__(self, config: CoolingConfig, limits: Limits | None) -> None:
        self.config, self.limits = config, limits
        self.import_kw = config.power_kw
        self.indoor_c = config.set_c
        self._until_utc_s: int | None = None

    def needs(self, period: Period) -> list[Need]:
        config, uncooled_c = self.config, self._uncooled_c(period)
        warmth = (uncooled_c - config.min_c) / max(config.max_c - config.min_c, 1e-9)
        targets_c = (config.min_c, config.set_c, config.max_c)
        needs, asked_j = [], 0
        for priority in reversed(Priority):
            wanted_j = ceil(max(uncooled_c - targets_c[priority], 0) * config.kwh_per_c * J_PER_KWH)
            total_j = min(wanted_j, period.energy_j(config.power_kw))
            needs.append(demand(period, self.limits, priority, total_j - asked_j, min(max(warmth, 0), 1)))
            asked_j = total_j
        return needs

    def advance(self, period: Period, flow: Flow) -> None:
        self.indoor_c = self._uncooled_c(period) - to_kwh(flow.drawn_j) / self.config.kwh_per_c
        self._until_utc_s = period.terms.end_utc_s

    def _uncooled_c(self, period: Period) -> float:
        since_utc_s = period.terms.start_utc_s if self._until_utc_s is None else self._until_utc_s
        hours = (period.terms.end_utc_s - since_utc_s) / 3600
        outdoor_c = period.mean(self.config.outdoor_c)
        return outdoor_c + (self.indoor_c - outdoor_c) * exp(-hours / self.config.drift_hours)
