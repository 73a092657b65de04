"""A requester that forecasts a site's demand, and asks for the reduction that would keep it under a limit."""

from dataclasses import dataclass, field
from statistics import fmean

_DAY_S = 86_400
_DAYS_REMEMBERED = 7


@dataclass
class PeakMonitor:
    limit_kw: float
    period_s: int
    margin_kw: float = 0.0  # added to each forecast, against its error
    _history_kw: list[float] = field(default_factory=list, init=False)

    def record(self, demand_kw: float) -> None:
        """Takes a period's demand with any reduction added back, so that a shaved peak is not forgotten."""
        self._history_kw.append(demand_kw)

    def forecast_kw(self) -> float | None:
        """Returns the last reading plus the mean change at this time on earlier days, or the last change."""
        history, day = self._history_kw, max(1, round(_DAY_S / self.period_s))
        if not history:
            return None
        earlier = range(len(history) - day, 0, -day)[:_DAYS_REMEMBERED] or range(1, len(history))[-1:]
        changes_kw = [history[index] - history[index - 1] for index in earlier]
        return history[-1] + (fmean(changes_kw) if changes_kw else 0.0)

    def request_j(self, forecast_kw: float) -> int:
        """Returns the reduction to ask for in a period with this forecast, or zero."""
        return max(0, round((forecast_kw + self.margin_kw - self.limit_kw) * 1000 * self.period_s))
