"""A meter file as the readings of one settlement period, and how later readings correct earlier ones."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from te_chain.core.settlement import Reading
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
    return [
        old if new is None or (old and new.estimated and not old.estimated) else new
        for old, new in zip(earlier, later, strict=True)
    ]
