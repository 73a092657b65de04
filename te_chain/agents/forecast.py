"""What a home expects its load and its must-run generation to be, given only what it has already seen."""

from typing import Literal

import numpy as np

from te_chain.grid.linear import Floats, Indices
from te_chain.inputs.timeline import DAY_S, Timeline

Method = Literal["perfect", "yesterday"]

RECORD_DAYS = 7  # a forecast's reliability is measured over this many days


class Forecast:
    """Forecasts one home's net export before any device responds.

    `load_j` and `generation_j` hold the truth from period `-history` to the end of the timeline, with NaN
    where it is not known. Every method takes `now`, the first period that has not been delivered, and with
    the method `yesterday` reads nothing from that period on.
    """

    def __init__(self, timeline: Timeline, method: Method, load_j: Floats, generation_j: Floats) -> None:
        self._timeline, self._is_perfect = timeline, method == "perfect"
        self._history = len(load_j) - timeline.periods
        self._load_j, self._generation_j = load_j, generation_j
        self._net_j: Floats = generation_j - load_j

    def truth_j(self, period: int) -> int | None:
        """Returns the true net export in a period, or None if there is no record of it."""
        place = period + self._history
        net_j = self._net_j.item(place) if 0 <= place < len(self._net_j) else np.nan
        return None if net_j != net_j else int(net_j)

    def source(self, period: int, now: int) -> int | None:
        """Returns the period whose record stands in for this one, or None if there is none.

        That is the latest period at the same local time whose record is available.
        """
        known = self._timeline.periods if self._is_perfect else now
        while period >= known or self.truth_j(period) is None:
            period = self._timeline.day_before(period)
            if period < -self._history:
                return None
        return period

    def net_j(self, period: int, now: int, updated: bool = False) -> int | None:
        """Returns the expected net export. If `updated`, the next period allows for the one just ended."""
        if updated and period == now and not self._is_perfect:
            net_j = self._updated_j(np.array([period + self._history])).item()
            if net_j == net_j:
                return round(net_j)
        source = self.source(period, now)
        return None if source is None else self.truth_j(source)

    def reliability(self, now: int, updated: bool = False) -> tuple[float, float]:
        """Returns the shares of recently forecast imports, and of exports, that really happened."""
        end = now + self._history
        places = np.arange(max(end - RECORD_DAYS * DAY_S // self._timeline.period_s, 0), end)
        if self._is_perfect or not len(places):
            return 1.0, 1.0
        expected_j = self._updated_j(places) if updated else _at(self._net_j, self._day_before(places))
        truth_j = self._net_j[places]
        known = ~np.isnan(expected_j + truth_j)
        return _share(-expected_j[known], -truth_j[known]), _share(expected_j[known], truth_j[known])

    def _day_before(self, places: Indices) -> Indices:
        earlier = self._timeline.days_before(-self._history)
        return np.where(places >= 0, earlier[places.clip(0)] + self._history, -1)

    def _updated_j(self, places: Indices) -> Floats:
        """Load is midway between yesterday's and the last period's. Generation is yesterday's, scaled by how
        the last period compared with the day before."""
        yesterday, last = self._day_before(places), places - 1
        load_j = (_at(self._load_j, yesterday) + _at(self._load_j, last)) / 2
        usual_j, last_j = _at(self._generation_j, yesterday), _at(self._generation_j, last)
        # At dawn the last period's output is too small to say much, so the ratio is drawn towards one.
        prior_j = usual_j / 4 + 1
        ratio = (last_j + prior_j) / (_at(self._generation_j, self._day_before(last)) + prior_j)
        net_j: Floats = usual_j * ratio - load_j
        return net_j


def _at(values: Floats, places: Indices) -> Floats:
    return np.where(places >= 0, values[places.clip(0)], np.nan)


def _share(expected_j: Floats, truth_j: Floats) -> float:
    total_j = expected_j.clip(0).sum()
    return float(np.minimum(expected_j, truth_j).clip(0).sum() / total_j) if total_j else 1.0
