"""A meter's channels of timed readings, and which readings cover a given time."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, Self, TypeAlias


class Interval(NamedTuple):
    """One reading of one channel."""

    start_utc_s: int
    end_utc_s: int
    net_export_kwh: Decimal
    line: int
    estimated: bool = False
    divisible: bool = True  # false across a register's gap, where nobody knows when the energy flowed

    @property
    def power_kw(self) -> float:
        """The mean power, without its sign."""
        return abs(float(self.net_export_kwh)) * 3600 / (self.end_utc_s - self.start_utc_s)

    def share_kwh(self, start_utc_s: int, end_utc_s: int) -> Decimal:
        """Returns the part of the energy that falls in the given time, shared out evenly."""
        inside_s = min(end_utc_s, self.end_utc_s) - max(start_utc_s, self.start_utc_s)
        return self.net_export_kwh * inside_s / (self.end_utc_s - self.start_utc_s)


Channels: TypeAlias = dict[tuple[str, str], list[Interval]]  # by meter and channel name


@dataclass(frozen=True)
class Meter:
    """One meter's channels, each in time order. Its net export is their sum."""

    name: str
    channels: Sequence[Sequence[Interval]]
    start_utc_s: int
    end_utc_s: int

    @classmethod
    def of(cls, name: str, channels: Sequence[Sequence[Interval]]) -> Self:
        start = min((channel[0].start_utc_s for channel in channels if channel), default=0)
        end = max((channel[-1].end_utc_s for channel in channels if channel), default=0)
        return cls(name, channels, start, end)

    def can_replace(self, old: "Meter") -> bool:
        """Tests whether it starts after the old one ends. An export meter cannot replace an import meter."""
        if not 0 < old.end_utc_s <= self.start_utc_s:
            return False
        return {frozenset({True}), frozenset({False})} != {self._directions(), old._directions()}

    def _directions(self) -> frozenset[bool]:
        energies = (each.net_export_kwh for channel in self.channels for each in channel)
        return frozenset(energy_kwh > 0 for energy_kwh in energies if energy_kwh)


def clipped(intervals: Sequence[Interval], start: int, end: int) -> list[Interval]:
    """Returns the readings between two times. One that crosses either is cut, if it can be divided."""
    kept = []
    for each in intervals:
        first, last = max(start, each.start_utc_s), min(end, each.end_utc_s)
        if first < last and (each.divisible or (first, last) == each[:2]):
            kept.append(
                each._replace(start_utc_s=first, end_utc_s=last, net_export_kwh=each.share_kwh(first, last))
            )
    return kept


def successions(meters: Sequence[Meter]) -> list[list[Meter]]:
    """Groups a participant's meters so that each replaces the one before it. The groups add up."""
    groups: list[list[Meter]] = []
    for meter in sorted(meters, key=lambda meter: meter.start_utc_s):
        if ended := [group for group in groups if meter.can_replace(group[-1])]:
            max(ended, key=lambda group: group[-1].end_utc_s).append(meter)
        else:
            groups.append([meter])
    return groups


def covering(groups: Sequence[Sequence[Meter]], start: int, end: int) -> list[Interval]:
    """Returns the readings of every group of meters for the time, or none if any channel has a hole."""
    parts: list[Interval] = []
    for group in groups:
        reached = start
        for meter in group:
            if meter.end_utc_s <= reached or reached == end:
                continue
            until = min(end, meter.end_utc_s)
            covers = [_channel_covering(channel, reached, until) for channel in meter.channels]
            if not all(covers):
                return []
            parts += (each for cover in covers for each in cover)
            reached = until
        if reached < end:
            return []
    return parts


def _channel_covering(channel: Sequence[Interval], start: int, end: int) -> list[Interval]:
    at, reached, cover = bisect_right(channel, start, key=lambda each: each.end_utc_s), start, []
    while reached < end:
        if at == len(channel) or (each := channel[at]).start_utc_s > reached:
            return []
        if not each.divisible and (each.start_utc_s < start or each.end_utc_s > end):
            return []
        cover.append(each)
        at, reached = at + 1, each.end_utc_s
    return cover
