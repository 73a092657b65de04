"""Values over time: a run's periods, and profiles that repeat daily or come from a file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta, tzinfo
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from te_chain.grid.linear import Floats, Indices
from te_chain.inputs.settings import SeriesFile

DAY_S = 86_400

Number = Annotated[float, Field(ge=-1e5, le=1e5)]
Amount = Annotated[float, Field(ge=0, le=1e6)]


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """One value for each period from a start. NaN marks a period with no value."""

    start_utc_s: int
    period_s: int
    values: Floats

    def at(self, utc_s: int) -> float:
        """Returns the value of the period that holds this time."""
        return float(self.values[(utc_s - self.start_utc_s) // self.period_s])

    def __iter__(self) -> Iterator[float]:
        """Yields the values that are known."""
        return map(float, self.values[~np.isnan(self.values)])


@dataclass(frozen=True)
class Timeline:
    """The periods of a run. Period 0 starts at `start_utc_s`, and earlier periods have negative numbers."""

    start_utc_s: int
    period_s: int
    periods: int
    zone: tzinfo
    # Every home asks for the same conversions of local time, so they are kept.
    _day_before: dict[int, int] = field(default_factory=dict, init=False, repr=False, compare=False)
    _days_before: dict[int, Indices] = field(default_factory=dict, init=False, repr=False, compare=False)
    _clocks_s: dict[int, list[int]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def end_utc_s(self) -> int:
        return self.utc_s(self.periods)

    def utc_s(self, period: int) -> int:
        """Returns the time at which a period starts."""
        return self.start_utc_s + period * self.period_s

    def period_at(self, utc_s: int) -> int:
        """Returns the period that holds a time."""
        return (utc_s - self.start_utc_s) // self.period_s

    def local(self, period: int) -> datetime:
        """Returns the time on the local clock at which a period starts."""
        return datetime.fromtimestamp(self.utc_s(period), self.zone)

    @cached_property
    def days(self) -> tuple[range, ...]:
        """The periods of each local day. The first and the last may be part of a day."""
        edges, day = [0], self.local(0).date()
        while edges[-1] < self.periods:
            day += timedelta(days=1)
            midnight_s = round(datetime.combine(day, time(), self.zone).timestamp())
            edges.append(min(-((self.start_utc_s - midnight_s) // self.period_s), self.periods))
        return tuple(range(first, end) for first, end in pairwise(edges))

    def day_before(self, period: int) -> int:
        """Returns the period that started at the same time on the local clock one day earlier."""
        if (known := self._day_before.get(period)) is None:
            earlier_s = round((self.local(period) - timedelta(days=1)).timestamp())
            known = self._day_before[period] = min(self.period_at(earlier_s), period - 1)
        return known

    def days_before(self, first: int) -> Indices:
        """Returns `day_before` for each period from `first` to the last."""
        if first not in self._days_before:
            self._days_before[first] = np.array([*map(self.day_before, range(first, self.periods))], np.intp)
        return self._days_before[first]

    def minute_of_day(self, period: int) -> int:
        """Returns the minutes after midnight on the local clock at which a period starts."""
        clock = self.local(period)
        return clock.hour * 60 + clock.minute

    def repeat_daily(self, profile: Sequence[float], first: int = 0) -> Floats:
        """Returns a daily profile's mean over each period, from period `first` to the last."""
        if len(profile) == 1:
            return np.full(self.periods - first, float(profile[0]))
        if first not in self._clocks_s:
            self._clocks_s[first] = [60 * self.minute_of_day(each) for each in range(first, self.periods)]
        starts_s, places = np.unique(self._clocks_s[first], return_inverse=True)
        moments_s = (starts_s[:, None] + np.arange(0, self.period_s, 60)) % DAY_S
        means: Floats = np.array(profile, float)[moments_s * len(profile) // DAY_S].mean(axis=1)
        return means[places]


def energy_between(by_period_j: Sequence[int], period_s: int, edges_s: Sequence[int]) -> list[int]:
    """Returns the energy between each two times, which count from the start of the first period.

    Energy flows evenly within a period, and none flows outside the periods. No joule is lost to rounding.
    """
    whole, part_s = np.divmod(np.clip(edges_s, 0, len(by_period_j) * period_s), period_s)
    first = int(whole[0])
    energy_j = np.array([*by_period_j[first : int(whole[-1]) + 1], 0], np.int64)
    registers_j = (np.cumsum(energy_j) - energy_j)[whole - first] + energy_j[
        whole - first
    ] * part_s // period_s
    between_j: list[int] = np.diff(registers_j).tolist()
    return between_j


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _divides_the_day(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values or DAY_S // 60 % len(values):
        raise ValueError(
            f"{len(values)} values do not divide a day into whole minutes; give 1, 24, 48 or 96. "
            "A list is one day that repeats, so give a longer series as {file: ..., column: ...}"
        )
    return values


def _kind(value: Any) -> str:
    return "from a file" if isinstance(value, dict | SeriesFile) else "daily"


# One value for the whole day, or a list that divides the local day evenly from midnight.
DailyProfile = Annotated[
    tuple[Number, ...],
    BeforeValidator(_as_list, json_schema_input_type=Number | list[Number]),
    AfterValidator(_divides_the_day),
]
DailyAmounts = Annotated[
    tuple[Amount, ...],
    BeforeValidator(_as_list, json_schema_input_type=Amount | list[Amount]),
    AfterValidator(_divides_the_day),
]
_FromFile = Annotated[SeriesFile, Tag("from a file")]
Profile = Annotated[Annotated[DailyProfile, Tag("daily")] | _FromFile, Discriminator(_kind)]
AmountProfile = Annotated[Annotated[DailyAmounts, Tag("daily")] | _FromFile, Discriminator(_kind)]
