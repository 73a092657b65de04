"""A table's columns of times and spans, to UTC seconds. What could mean two moments is refused."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from te_chain.core.errors import InputError
from te_chain.inputs.messages import quoted, warn
from te_chain.inputs.rows import Row
from te_chain.inputs.statements import DateOrder, date_order_in, zones_in_title
from te_chain.inputs.times import moments_of, pick, repeated_message, spellings_of
from te_chain.inputs.zones import StatedZone, zone_stated

_Text: TypeAlias = str | datetime
_Series: TypeAlias = Sequence[Hashable] | None

_DAY_S = 86_400
_DASH = r"[-\u2013\u2014]"
_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?: ?[apAP][mM])?"
_CLOCK_SPAN = re.compile(rf"(.*) ({_CLOCK})( ?{_DASH} ?| (?:to|bis) )({_CLOCK})")
_HOUR_SPAN = re.compile(rf"(.*\d{{4}}.*) (\d\d?) ?{_DASH} ?(\d\d?)")
_FULL_SPAN = re.compile(rf"(.*\d:\d\d.*?)(?: (?:{_DASH}|to|bis) |/(?=\d{{4}}-))(.*\d{{4}}.*\d:\d\d.*)")


@dataclass(frozen=True)
class TimeContext:
    """What is known about a table's times before they are read."""

    zone: tzinfo  # of times that state none
    zone_from: Literal["scenario", "format", "key"] = "scenario"
    date_order: DateOrder | None = None  # a date that shows the other order is refused
    usual_order: DateOrder | None = (
        None  # the format's, which gives way, as a spreadsheet may have changed it
    )
    round_s: range | None = None  # settles the order of day and month, if only one reading falls in it
    needed_s: range | None = None  # outside it, an hour that the clocks skip or repeat is not refused
    unplaced: set[Row] | None = None  # if given, it takes the rows of a repeated hour that have one pass


class Spans(NamedTuple):
    """Each row's start and end in UTC seconds. A table may give only one of the two."""

    starts: list[int] | None
    ends: list[int] | None


def read_times(rows: Sequence[Row], column: str, context: TimeContext, series: _Series = None) -> list[int]:
    """Returns a column of moments, joined to the `date` column if the table has one.

    An hour that the clocks repeat is settled by the order of the rows within each of `series`.
    """
    cells = [_joined(row, column) for row in rows]
    if _split_spans(rows, cells, context.zone):
        raise _span_error(rows[0], cells[0])
    (shown,) = _clock_times(rows, {column: cells}, context)
    return _to_utc(rows, shown, _zones(rows, [column], shown, context), context, series)


def read_spans(
    rows: Sequence[Row], start: str | None, end: str | None, context: TimeContext, series: _Series = None
) -> Spans:
    """Returns the rows' intervals from the named columns. One cell may hold both ends."""
    cells = {name: [_joined(row, name) for row in rows] for name in (start, end) if name}
    first = next(iter(cells))
    if both := _split_spans(rows, cells[first], context.zone):
        start, end, cells = first, "span end", {first: both[0], "span end": both[1]}
    shown = _clock_times(rows, cells, context)
    zones = _zones(rows, list(cells), shown[0], context)
    if start is None:
        ends = _close_days(rows, shown[0], series)
        return Spans(None, _whole_ends(_to_utc(rows, ends, zones, context, series, ending=True)))
    starts = _to_utc(rows, shown[0], zones, context, series)
    if end is None:
        return Spans(starts, None)
    zones = _zones(rows, list(cells)[::-1], shown[1], context)
    known: dict[tuple[datetime, tzinfo, int], int] = {}
    ends_s, every_start = [], set(starts)
    for row, moment, zone, start_s in zip(rows, shown[1], zones, starts, strict=True):
        if (key := (moment, zone, start_s)) not in known:
            dated_by_start = bool(both) or (row.has("date") and not row.has("end_date"))
            try:
                end_s = _end_after(start_s, moment, zone, dated_by_start, context.needed_s)
            except ValueError as error:
                raise row.error(str(error)) from None
            # 10:00 to 10:59 names the last minute inside the hour.
            inclusive = (end_s + 60 - start_s) % 300 == 0 and end_s > start_s and end_s not in every_start
            known[key] = end_s + 60 * inclusive
        ends_s.append(known[key])
    return Spans(starts, ends_s)


def _joined(row: Row, column: str) -> _Text:
    cell = row.cell(column)
    date_column = "end_date" if column == "end" and row.has("end_date") else "date"
    if column != "date" and row.has(date_column) and not isinstance(cell, datetime):
        day, text = row.cell(date_column), row.text(column)
        if re.match(r"\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}", text):  # it has its own date
            return text
        return f"{day.date() if isinstance(day, datetime) else day} {text}"
    if isinstance(cell, datetime):
        return (cell + timedelta(milliseconds=500)).replace(microsecond=0)  # a spreadsheet's 00:59:59.999
    return row.text(column)


def _span_error(row: Row, cell: _Text) -> InputError:
    return row.error(
        f"{quoted(cell)} looks like a span of time; give its start alone, "
        "or write an offset from UTC like 2025-03-31T04:00-05:00"
    )


def _split_spans(
    rows: Sequence[Row], cells: Sequence[_Text], zone: tzinfo
) -> tuple[list[_Text], list[_Text]] | None:
    """Returns the starts and ends of a column of spans, or None if it holds moments."""
    pairs: dict[_Text, tuple[str, str]] = {}
    tight: dict[_Text, tuple[str, str]] = {}
    for cell in set(cells):
        if not isinstance(cell, str) or len(cell) > 100:
            continue
        if found := _CLOCK_SPAN.fullmatch(cell):
            pairs[cell] = f"{found[1]} {found[2]}", f"{found[1]} {found[4]}"
            if found[3] in ("-", " -"):
                tight[cell] = found[2].zfill(5), found[4].zfill(5)
        elif found := _FULL_SPAN.fullmatch(cell):
            pairs[cell] = found[1], found[2]
        elif ":" not in cell and (found := _HOUR_SPAN.fullmatch(cell)):
            pairs[cell] = f"{found[1]} {found[2]}:00", f"{found[1]} {found[3]}:00"
    if len(tight) == len(pairs) and _are_offsets(rows, cells, tight, zone):
        return None
    for row, cell in zip(rows, cells, strict=True):
        if cell not in pairs:
            raise row.error(f"{quoted(cell)} is not a span of time, as other rows are")
    return [pairs[cell][0] for cell in cells], [pairs[cell][1] for cell in cells]


def _are_offsets(
    rows: Sequence[Row], cells: Sequence[_Text], tight: Mapping[_Text, tuple[str, str]], zone: tzinfo
) -> bool:
    """Tells `10:00-11:00` as a time at UTC-11 from an hour. An offset recurs, and spans follow on."""
    starts: dict[str, set[str]] = {}
    for start, end in tight.values():
        starts.setdefault(end, set()).add(start)
    local = {datetime(2025, month, 1, tzinfo=zone).isoformat()[-6:] for month in (1, 7)}
    for row, cell in zip(rows, cells, strict=True) if tight else ():
        if cell not in tight:
            continue
        start, end = tight[cell]
        recurs = len(starts[end]) > 1 and not row.has("date")
        if (end > start or end == "00:00") and not recurs and f"-{end}" not in local:
            if all(len(each) == 1 for each in starts.values()) and (len(starts) > 1 or row.has("date")):
                return False
            raise _span_error(row, cell)
    return True


def _clock_times(
    rows: Sequence[Row], columns: Mapping[str, Sequence[_Text]], context: TimeContext
) -> list[list[datetime]]:
    """Parses each column. One order of day and month holds for all of them."""
    if not rows:
        return [[] for _ in columns]
    table = rows[0].table
    headings = [table.columns[name].heading for name in (*columns, "date") if name in table.columns]
    told = date_order_in(" ".join([*headings, *table.title])) or context.date_order
    spellings: dict[_Text, Mapping[str, datetime]] = {}
    shown: dict[str, Row] = {}
    try:
        for cells in columns.values():
            for row, cell in zip(rows, cells, strict=True):
                if cell in spellings:
                    continue
                spellings[cell] = spellings_of(
                    cell, short_years=bool(told or context.usual_order), month_first=told == "month"
                )
                if len(spellings[cell]) == 1 and "any" not in spellings[cell]:
                    shown.setdefault(next(iter(spellings[cell])), row)
                if len(shown) > 1:
                    day, month = shown["day"].line, shown["month"].line
                    raise ValueError(f"row {day} puts the day first, and row {month} the month")
                if told and shown and told not in shown:
                    raise ValueError(f"{quoted(cell)} does not put the {told} first, as this file should")
        order = next(iter(shown), told or context.usual_order) or _order_by_round(
            list(spellings.values()), context, table.place
        )
        parsed: list[list[datetime]] = []
        for cells in columns.values():
            parsed.append([])
            for row, cell in zip(rows, cells, strict=True):  # noqa: B007, since an error names the row
                parsed[-1].append(pick(spellings[cell], order, cell))
    except ValueError as error:
        raise row.error(str(error)) from None
    return parsed


def _order_by_round(
    spellings: Sequence[Mapping[str, datetime]], context: TimeContext, place: str
) -> str | None:
    """Returns the only order that puts a row in the round without scattering the rows over the year."""
    open_dates = [each for each in spellings if len(each) > 1]
    if context.round_s is None or all(each["day"] == each["month"] for each in open_dates):
        return None
    near_s = range(context.round_s.start - _DAY_S, context.round_s.stop + _DAY_S)
    readings = {
        order: [int(each[order].replace(tzinfo=context.zone).timestamp()) for each in open_dates]
        for order in ("day", "month")
    }
    extents_s = {order: max(moments) - min(moments) for order, moments in readings.items()}
    fitting = [
        order
        for order, moments in readings.items()
        if extents_s[order] <= min(extents_s.values()) + 3600 and any(each in near_s for each in moments)
    ]
    if len(fitting) != 1:
        return None
    warn(f"{place}: its dates are read with the {fitting[0]} first, since only that fits the round")
    return fitting[0]


def _zones(
    rows: Sequence[Row], columns: Sequence[str], shown: Sequence[datetime], context: TimeContext
) -> list[tzinfo]:
    """Returns each row's zone: from its own cell, else the headings, the title or the context."""
    if not rows:
        return []
    table = rows[0].table
    days = {datetime.combine(each.date(), time()) for each in shown if each.tzinfo is None}

    def resolve(stated: StatedZone | None, source: str, *, fixed: bool = False) -> tzinfo:
        try:
            if stated is None:
                raise ValueError("it names none that is known")
            zone, decided = stated.resolve(context.zone, days, fixed=fixed)
        except ValueError as error:
            raise InputError(
                f"{table.place}: the time zone of {source} is not clear: {error}; "
                "name one like Europe/Berlin or +01:00, there or as the file's timezone"
            ) from None
        if decided and context.zone_from == "scenario":
            warn(f"{table.place}: {stated.name.upper()} in {source} is taken to mean the clocks of {zone}")
        return zone

    default = context.zone
    headed = [table.columns[name] for name in (*columns, "date") if name in table.columns]
    if not days:
        return [default] * len(rows)
    if column := next((column for column in headed if column.zone), None):
        default = resolve(column.zone, quoted(column.heading))
    elif context.zone_from != "key" and (titled := zones_in_title(table.title)):
        if len(titled) > 1:
            raise InputError(f"{table.place}: its title names several time zones; give the file's timezone")
        default = resolve(titled[0], "its title")
        if any(default.utcoffset(day) != context.zone.utcoffset(day) for day in days):
            warn(f"{table.place}: its times are read in {default}, as its title says")
    texts = {row.text("timezone", "") for row in rows} - {""} if "timezone" in table.columns else set()
    if not texts:
        return [default] * len(rows)
    source = f"in the column {quoted(table.columns['timezone'].heading)}"
    zones = {
        text: resolve(_cell_zone(text), f"{quoted(text)} {source}", fixed=len(texts) > 1) for text in texts
    }
    return [zones.get(row.text("timezone", ""), default) for row in rows]


def _cell_zone(text: str) -> StatedZone | None:
    if re.fullmatch(r"[+-]?\d{3}", text):  # -300 could be three hours or 300 minutes
        return None
    return zone_stated("UTC" if text == "Z" else f"+{text}" if text[0].isdigit() else text)


def _to_utc(
    rows: Sequence[Row],
    shown: Sequence[datetime],
    zones: Sequence[tzinfo],
    context: TimeContext,
    series: _Series,
    *,
    ending: bool = False,
) -> list[int]:
    known: dict[tuple[datetime, tzinfo], list[int]] = {}
    moments = []
    for row, key in zip(rows, zip(shown, zones, strict=True), strict=True):
        if key not in known:
            try:
                found = moments_of(*key, context.needed_s, skipped_ok=ending)
                # An interval may end just as the clocks go forward, at the first time that they skip.
                known[key] = found or [moments_of(key[0] - timedelta(seconds=1), key[1])[0] + 1]
            except ValueError as error:
                raise row.error(str(error)) from None
        moments.append(known[key])
    repeated: dict[Hashable, list[int]] = {}
    for index, both in enumerate(moments):
        if len(both) > 1:
            repeated.setdefault((series[index] if series else None, both[0]), []).append(index)
    chosen = [both[0] for both in moments]
    falling = _newest_first(chosen, series) if repeated else None
    for indices in repeated.values():
        if len(indices) == 1 and context.unplaced is not None:
            context.unplaced.add(rows[indices[0]])
            continue
        if len(indices) != 2 or falling is None:
            first = indices[0]
            raise rows[first].error(repeated_message(f"{shown[first]:%Y-%m-%d %H:%M}", zones[first]))
        second = indices[0 if falling else 1]
        chosen[second] = moments[second][1]
    return chosen


def _newest_first(times: Sequence[int], series: _Series) -> bool | None:
    """Returns whether the rows run backwards in time, or None if they are in no order."""
    last: dict[Hashable, int] = {}
    steps = []
    for index, moment in enumerate(times):
        key = series[index] if series else None
        steps.append(moment - last.get(key, moment))
        last[key] = moment
    # Going back over the repeated hour is a step of less than one hour.
    forward, backward = min(steps) > -3600, max(steps) < 3600
    if forward and backward:
        return sum(steps) < 0 if any(steps) else None
    return backward if forward or backward else None


def _end_after(
    start_utc_s: int, moment: datetime, zone: tzinfo, dated_by_start: bool, needed_s: range | None
) -> int:
    """Returns the first moment after the start at which the clock shows this time."""
    if moment.second == 59 and start_utc_s % 60 == 0:  # the last second inside the interval
        moment += timedelta(seconds=1)
    # Just as the clocks change they show two times, and either can end an interval.
    shown = moments_of(moment - timedelta(seconds=1), zone, skipped_ok=True)
    ends = sorted(
        {*moments_of(moment, zone, needed_s, skipped_ok=bool(shown)), *(each + 1 for each in shown)}
    )
    if dated_by_start and ends[-1] <= start_utc_s and moment.time() == time():
        return _end_after(start_utc_s, moment + timedelta(days=1), zone, False, needed_s)
    if ends[-1] <= start_utc_s and not moments_of(moment + timedelta(days=1), zone, skipped_ok=True):
        # SMARD dates an end a day early when it is the first time that the clocks skip.
        return _end_after(start_utc_s, moment + timedelta(days=1), zone, False, needed_s)
    later = [end for end in ends if end > start_utc_s]
    # A longer interval that ends at 03:00 runs through both passes of a repeated hour.
    return ends[-1] if not later or (later[0] - start_utc_s > 3600 and len(shown) > 1) else later[0]


def _close_days(rows: Sequence[Row], ends: Sequence[datetime], series: _Series) -> Sequence[datetime]:
    """Moves an end of 00:00 beside a date to the end of that day, unless the rows' order shows otherwise."""
    midnights = {
        index
        for index, (row, end) in enumerate(zip(rows, ends, strict=True))
        if end.time() == time() and row.has("date") and re.match(r"0?0:|12:", row.text("end"))
    }
    if not midnights:
        return ends
    by_series: dict[Hashable, list[int]] = {}
    for index in range(len(rows)):
        by_series.setdefault(series[index] if series else None, []).append(index)
    opens_day = []
    for indices in by_series.values():
        others = [ends[index].replace(tzinfo=None) for index in indices if index not in midnights]
        for one, two in pairwise(indices[::-1] if others and others[0] > others[-1] else indices):
            if (one in midnights) != (two in midnights):
                opens_day.append((ends[one].date() == ends[two].date()) == (one in midnights))
    if opens_day and all(opens_day):
        warn(f"{rows[0].table.place}: an end of 00:00 comes first in its date, so it closes the day before")
        return ends
    return [end + timedelta(days=index in midnights) for index, end in enumerate(ends)]


def _whole_ends(ends: list[int]) -> list[int]:
    """Rounds up ends that all name the last second or minute inside their interval."""
    for short_s, whole_s in ((1, 60), (60, 300)):
        if all((end + short_s) % whole_s == 0 for end in ends):
            return [end + short_s for end in ends]
    return ends
