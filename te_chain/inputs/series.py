"""A file of timed values, such as prices or power, and the time for which each row holds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from te_chain.core.errors import InputError
from te_chain.inputs import headers
from te_chain.inputs.alignment import TimedRow
from te_chain.inputs.columns import UNNAMED, Wanted
from te_chain.inputs.formats import PriceFormat, time_context
from te_chain.inputs.messages import quoted, some, suggestion
from te_chain.inputs.numbers import readings
from te_chain.inputs.periods import check_periods
from te_chain.inputs.rows import Row, Table
from te_chain.inputs.settings import SeriesFile
from te_chain.inputs.sheets import Sheet
from te_chain.inputs.statements import edge_in
from te_chain.inputs.steps import interval_lengths, steps_between
from te_chain.inputs.tables import table_from
from te_chain.inputs.time_columns import read_spans
from te_chain.inputs.times import Clock

_DAY_S = 86_400
_SPELLINGS: dict[str, tuple[str, ...]] = {
    "period": ("period",),
    "time": (
        "time",
        "start",
        "start time",
        "timestamp",
        "datetime",
        "delivery start",
        "interval start",
        "mtu",
        UNNAMED,
    ),
    "end": ("end", "end time", "delivery end", "interval end"),
    "date": ("date",),
    **dict.fromkeys(("area", "auction"), ()),
}


@dataclass(frozen=True)
class SeriesSummary:
    """What was understood of a series, over the periods that were asked for."""

    place: str
    format_name: str
    heading: str
    unit: str  # as the file or the scenario gives it
    lowest: float  # in kW, or for one kWh
    highest: float
    currency: str | None = None  # that the file or its `unit` states, unless a `scale` may convert it


def series_table(
    sheets: Sequence[Sheet], values: Mapping[str, Sequence[str]], source: SeriesFile, described: PriceFormat
) -> Table:
    """Reads a table of times and of the columns of values, which are given with their spellings."""
    told = {"time": source.time_column, "end": source.end_column, "area": source.area_column}
    renames = {heading: meaning for meaning, heading in told.items() if heading}
    if source.time_column and not source.end_column and edge_in(source.time_column) == "end":
        renames[source.time_column] = "end"
    # What the scenario names takes the place of a column that has the usual heading.
    names = {key: () if key in renames.values() else usual for key, usual in _SPELLINGS.items()}
    wanted = Wanted(
        {**names, **values}, list(values), renames=[renames, described.columns], ignore_others=True
    )
    table = table_from(sheets, wanted)
    table.decimal_mark = described.decimal_mark
    for heading, meaning in renames.items():
        if meaning not in table.columns:
            hint = suggestion(heading, [column.heading for column in table.unused])
            raise InputError(f"{table.place}: there is no column {quoted(heading)}{hint}")
    if table.columns.keys().isdisjoint(("period", "time", "end", "date")):
        # A row of values passes for the header if it holds a number that was given as a heading.
        for heading in (table.columns[name].heading for name in values):
            if readings(heading):
                raise InputError(
                    f"{table.place}: there is no column {quoted(heading)} beside a column of times. "
                    "Give the heading of one of this file's columns, and not a value"
                )
    return table


def area_rows(table: Table, area: str | None, described: PriceFormat) -> list[Row]:
    """Returns the rows of one area's main auction."""
    rows = table.rows
    if "auction" in table.columns:
        auctions = {row.text("auction", "") for row in rows}
        main = {
            each
            for each in auctions
            if not each or any(headers.matches(p, each) for p in described.main_auctions)
        }
        rows = [row for row in rows if row.text("auction", "") in main] if len(auctions) > 1 else rows
    if area and "area" not in table.columns:
        holding = (
            c for c in table.unused if any(row.cells[c.index : c.index + 1] == [area] for row in rows[:5000])
        )
        if (column := next(holding, None)) is None:
            raise InputError(f"{table.place}: no column names the area {quoted(area)}")
        table.columns["area"] = column
    areas = list(dict.fromkeys(row.text("area", "") for row in rows))
    if area is None and len(areas) <= 1:
        return rows
    chosen = choose_area(areas, area, table.place)
    return [row for row in rows if row.text("area", "") == chosen]


def choose_area(names: Sequence[str], area: str | None, place: str) -> str:
    """Returns the one name that is the area, or else that starts or ends with it."""
    for pattern in (f"{area}", f"{area} *", f"* {area}") if area else ():
        if len(fitting := [name for name in names if headers.matches(pattern, name)]) == 1:
            return fitting[0]
    cause = f"no one area {quoted(area)}" if area else "several areas"
    raise InputError(f"{place}: it has {cause}; choose one as area: {some(map(quoted, names), 20)}")


def timed_rows(
    table: Table,
    rows: Sequence[Row],
    clock: Clock,
    needed: range,
    source: SeriesFile,
    described: PriceFormat,
) -> list[TimedRow]:
    """Returns the rows in time order, with the time for which each holds. `needed` indexes periods."""
    columns, step_s = table.columns, clock.period_s
    round_s = range(clock.start_utc_s + needed.start * step_s, clock.start_utc_s + needed.stop * step_s)
    # Published years often have 24 rows in every day. That matters only near a day when the clocks change.
    needed_s = range(round_s.start - _DAY_S, round_s.stop + _DAY_S)
    context = replace(time_context(clock.zone, described, source, round_s), needed_s=needed_s)
    if "period" in columns:
        check_periods(table, replace(clock, zone=context.zone))
        numbered = [
            (clock.start_utc_s + (row.integer("period", minimum=1) - 1) * step_s, row) for row in rows
        ]
        return sorted(
            (TimedRow(start, start + step_s, row) for start, row in numbered), key=lambda each: each[:2]
        )
    end = "end" if "end" in columns else None
    start = "time" if "time" in columns else "date" if "date" in columns and not end else None
    if not (start or end):
        raise InputError(
            f"{table.place}: the header needs a time or a period column; name one as time_column"
        )
    if start == "date":
        for column in (
            each for each in table.unused if {"hour", "hours", "he"} & {*headers.words(each.heading)}
        ):
            raise InputError(
                f"{table.place}: {column.heading!r} could count from 0 or 1; give each row a time"
            )
    starts, ends = read_spans(rows, start, end, context)
    if starts is None or ends is None:
        stamps = starts or ends or []
        steps = Counter(steps_between(stamps))
        step_s = min(steps, key=lambda step: (-steps[step], step), default=step_s)
        ending = starts is None or step_s < described.ends_below_minutes * 60
        lengths = interval_lengths(stamps, step_s, ends=ending, varies=True).of_stamp
        starts = [stamp - lengths[stamp] * ending for stamp in stamps]
        ends = [stamp + lengths[stamp] * (not ending) for stamp in stamps]
    return sorted(map(TimedRow, starts, ends, rows), key=lambda each: each[:2])
