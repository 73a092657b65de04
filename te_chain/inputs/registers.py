"""Running totals: how to know one, and the energy between its readings."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from statistics import median
from typing import Literal, NamedTuple

from te_chain.core.errors import InputError
from te_chain.inputs.channels import Interval

_HOUSEHOLD_KW = 30
_SMALL_RISE_KWH = Decimal("0.1")


class RunningTotalError(InputError):
    """A column that is headed as the energy in each interval holds a running total."""


class RegisterReading(NamedTuple):
    net_export_kwh: Decimal
    line: int
    estimated: bool


class UnknownStep(NamedTuple):
    """A step between two readings that says nothing about the energy."""

    line: int
    falls: bool


def looks_cumulative(intervals: Sequence[Interval]) -> Literal["no", "maybe", "yes"]:
    """Judges whether readings that are said to be of intervals are those of a register."""
    ordered = sorted(intervals)
    sizes = [abs(each.net_export_kwh) for each in ordered]
    changes = [two - one for one, two in pairwise(sizes)]
    rises, falls = [each for each in changes if each > 0], sum(each < 0 for each in changes)
    if not rises or falls * 5 > len(rises):  # a register may drop out or be reset, but seldom
        return "no"
    creeps = (median(sizes) if falls else sizes[0]) >= 20 * median(rises)
    large = ordered[len(ordered) // 2].power_kw > _HOUSEHOLD_KW
    if falls:
        return (
            "yes"
            if creeps and large and median(sizes) >= 500 * median(rises)
            else "maybe"
            if creeps
            else "no"
        )
    if creeps and (len(rises) >= 7 or (large and (len(rises) > 1 or sizes[0] > 1000 * rises[0]))):
        return "yes"
    if len(rises) >= 24 and len(set(rises)) > 1:
        return "yes"
    return "maybe" if len(rises) >= 4 or (len(rises) >= 3 and large) else "no"


def register_intervals(
    readings: Mapping[int, RegisterReading], usual_s: int, *, signed: bool, on_change: bool
) -> Iterator[Interval | UnknownStep]:
    """Yields the energy between each two readings, which are keyed by their time.

    Energy is not shared out across a step much longer than `usual_s`. A register that is recorded
    `on_change` is silent while little flows, so there a small rise is shared out over any time.
    """
    moments = sorted(readings)
    unknown = set() if signed else _unknown_steps([abs(readings[each].net_export_kwh) for each in moments])
    edges = [*moments]
    for at in (0, -1) if len(moments) > 1 else ():
        # A logger's first and last stamps miss the period's edge by a moment.
        nearest = round(moments[at] / 300) * 300
        if abs(nearest - moments[at]) <= min(30, abs(moments[at] - moments[at + 1 if at == 0 else -2]) / 20):
            edges[at] = nearest
    for at, (start, end) in enumerate(pairwise(edges)):
        before, after = readings[moments[at]], readings[moments[at + 1]]
        energy_kwh = after.net_export_kwh - before.net_export_kwh
        if at in unknown:
            yield UnknownStep(after.line, abs(after.net_export_kwh) < abs(before.net_export_kwh))
            continue
        quiet = on_change and (end - start <= 900 or abs(energy_kwh) <= _SMALL_RISE_KWH)
        divisible = quiet or end - start < 1.5 * usual_s
        yield Interval(start, end, energy_kwh, after.line, before.estimated or after.estimated, divisible)


def _unknown_steps(totals: Sequence[Decimal]) -> set[int]:
    """Returns each step where the register falls, and the other side of a dropout or a spike."""
    unknown = set()
    for at in (at for at in range(len(totals) - 1) if totals[at + 1] < totals[at]):
        high, low, first, last = totals[at], totals[at + 1], at, at + 1
        while first > 0 and totals[first - 1] == high:
            first -= 1
        while last + 1 < len(totals) and totals[last + 1] == low:
            last += 1
        unknown.add(at)
        if last + 1 < len(totals) and totals[last + 1] >= high:
            unknown.update(range(at, last + 1))
        if first > 0 and totals[first - 1] <= low:
            unknown.update(range(first - 1, at))
    return unknown
