"""Lines up rows that each hold for a time with equal periods, and averages their values."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeVar

from te_chain.core.errors import InputError
from te_chain.inputs.rows import Row
from te_chain.inputs.times import Clock, show_time

_Number = TypeVar("_Number", float, Fraction)


class TimedRow(NamedTuple):
    start_utc_s: int
    end_utc_s: int
    row: Row


class Alignment:
    """Which rows make up each period, and for how long. It serves every column of the table."""

    def __init__(self, place: str, timed: Sequence[TimedRow], clock: Clock, periods: int) -> None:
        """`timed` is in time order."""
        self._place, self._timed, self._clock = place, timed, clock
        first_s, last_s = clock.start_utc_s, clock.start_utc_s + periods * clock.period_s
        self._kept: list[TimedRow] = []
        self._rivals: dict[Row, list[TimedRow]] = {}  # other rows for the same time, which must agree
        for each in timed:
            if first_s <= each.start_utc_s < last_s and each.end_utc_s <= each.start_utc_s:
                raise each.row.error("the interval does not end after it starts")
            if each.end_utc_s <= first_s or last_s <= each.start_utc_s:
                continue
            if self._kept and self._kept[-1].end_utc_s > each.start_utc_s:
                self._rivals.setdefault(self._kept[-1].row, []).append(each)
            if not self._kept or self._kept[-1].end_utc_s < each.end_utc_s:
                self._kept.append(each)
        self._shares = [self._shares_from(start) for start in range(first_s, last_s, clock.period_s)]

    def means(
        self, value: Callable[[Row], _Number], noun: str, needed: range | None = None
    ) -> list[_Number | None]:
        """Returns each period's mean over time. Refuses a period with a hole, or with two values at once.

        With `needed`, only the periods of those indices are refused, and others may be None.
        """
        means: list[_Number | None] = []
        for index in range(len(self._shares)):
            try:
                means.append(self._mean(index, value, noun))
            except InputError:
                if needed is None or index in needed:
                    raise
                means.append(None)
        return means

    def _shares_from(self, start: int) -> list[tuple[Row, int]]:
        """Returns the rows of one period with their seconds in it, as far as the first hole."""
        moment, end, shares = start, start + self._clock.period_s, []
        at = bisect_right(self._kept, moment, key=lambda each: each.end_utc_s)
        while moment < end and at < len(self._kept) and self._kept[at].start_utc_s <= moment:
            until = min(end, self._kept[at].end_utc_s)
            shares.append((self._kept[at].row, until - moment))
            at, moment = at + 1, until
        return shares

    def _mean(self, index: int, value: Callable[[Row], _Number], noun: str) -> _Number:
        clock, shares = self._clock, self._shares[index]
        if len(shares) == 1 and shares[0][1] == clock.period_s and shares[0][0] not in self._rivals:
            return value(shares[0][0])
        for row, _ in shares:
            for rival in (each for each in self._rivals.get(row, ()) if value(each.row) != value(row)):
                when = show_time(rival.start_utc_s, clock.zone)
                raise rival.row.error(f"row {row.line} gives another {noun} for {when}")
        if (covered_s := sum(seconds for _, seconds in shares)) < clock.period_s:
            hole = show_time(clock.start_utc_s + index * clock.period_s + covered_s, clock.zone)
            message = f"{self._place}: there is no {noun} for period {index + 1}, at {hole}"
            if self._timed:
                first, last = (
                    show_time(each, clock.zone) for each in (self._timed[0][0], self._timed[-1][1])
                )
                message += f"; it runs from {first} to {last}"
            raise InputError(message)
        total = value(shares[0][0]) * shares[0][1]
        for row, seconds in shares[1:]:
            total += value(row) * seconds
        return total / clock.period_s
