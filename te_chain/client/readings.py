"""A meter file as the readings of one settlement period, and how later readings correct earlier ones."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from te_chain.core.settlement import Reading, newer_reading
from te_chain.core.tariff import Span

if TYPE_CHECKING:
    from te_chain.inputs.readings import MeterData

# By name, a reading or None for each interval.
DayReadings = Mapping[str, Sequence[Reading | None]]


def day_readings(data: "MeterData", span: Span, names: Iterable[str]) -> DayReadings:
    """Returns what a file holds for each of the names, in each interval of a settlement period."""
    metered = data.intervals(span.start_utc_s, span.end_utc_s, span.interval_s, names)
    return {
        name: [
            None if each.net_export_j is None else Reading(each.net_export_j, each.estimated) for each in row
        ]
        for name, row in metered.intervals.items()
    }


def corrected(earlier: Sequence[Reading | None], later: Sequence[Reading | None]) -> list[Reading | None]:
    """Lays later readings over earlier ones. A gap erases nothing, and an estimate replaces no actual one."""
    return [newer_reading(old, new) for old, new in zip(earlier, later, strict=True)]


def actual(readings_j: Mapping[str, Sequence[int | None]]) -> DayReadings:
    """Returns net exports in joules as actual readings."""
    return {name: [None if j is None else Reading(j) for j in row] for name, row in readings_j.items()}
