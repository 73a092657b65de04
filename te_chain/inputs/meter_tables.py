"""Turns a table of meter readings into channels of timed intervals."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import combinations, pairwise
from statistics import median_low
from typing import NamedTuple

from te_chain.core.errors import InputError
from te_chain.inputs.channels import Channels, Interval
from te_chain.inputs.formats import MeterFormat
from te_chain.inputs.headers import words
from te_chain.inputs.messages import quoted, some
from te_chain.inputs.meter_meanings import SIGNS, Meanings, Quantity, looked_up
from te_chain.inputs.numbers import is_blank
from te_chain.inputs.periods import check_title_date
from te_chain.inputs.readings import Notice
from te_chain.inputs.registers import RegisterReading, RunningTotalError, looks_cumulative, register_intervals
from te_chain.inputs.rows import Row, Table
from te_chain.inputs.statements import direction_in
from te_chain.inputs.steps import interval_lengths, steps_between
from te_chain.inputs.time_columns import Spans, TimeContext, read_spans, read_times
from te_chain.inputs.times import Clock

_QUALITY_WORDS = {
    "actual": "a actual measured ok valid validated real gemessen gemeten målt mesuré réel",
    "estimated": "e s f estimate estimated substitute substituted interpolated ersatzwert geschätzt geschat "
    "estimé estimado estimeret",
    "missing": "n null missing invalid",
}
_QUALITIES = {word: quality for quality, text in _QUALITY_WORDS.items() for word in text.split()}
_TARIFF = re.compile(
    r"\b([tlf] ?[1-4]|tarif+\w*|rate|day|night|(off)?peak|shoulder|high|low|[hn]t|h[pc]|dag|nacht|tag|dal"
    r"|piek|normaal|jour|nuit|heures|[12] 8 \d)\b"
)


class _Series(NamedTuple):
    """The values that one meter has in one column, under one label."""

    meter: str
    column: str
    label: str
    quantity: Quantity


def holds_qualities(heading: str, cells: Sequence[str]) -> bool:
    """Detects a column that marks some rows as estimated, in whole words."""
    qualities = [_QUALITIES.get(cell.casefold()) if len(cell) > 1 else None for cell in cells]
    return all(qualities) and "estimated" in qualities


class MeterTable:
    """Reads one table. `notices` gathers what was assumed or left out."""

    def __init__(
        self, table: Table, layout: MeterFormat, clock: Clock, names: Mapping[str, str], file_name: str
    ) -> None:
        self.table, self.layout, self.clock, self.names = table, layout, clock, names
        self.notices: list[Notice] = []
        self.doubtful_s: list[int] = []  # the stamps of rows whose length is in doubt
        self._meanings = Meanings(table, layout)
        self._qualities: dict[str, str] = {}
        self._rows: list[Row] = []
        self._row_series: list[tuple[str, str]] = []
        self._series: dict[_Series, list[int]] = {}  # the indices of each one's rows
        self._gather(self._only_meter(file_name))
        self._check_counted_once()

    def channels(self, context: TimeContext) -> Channels:
        """Returns every meter's intervals."""
        # Some utilities export only one pass of the hour that the clocks repeat, and do not say which.
        unplaced: set[Row] = set()
        context = context if self.layout.name == "table" else replace(context, unplaced=unplaced)
        spans = self._spans(context)
        if unplaced:
            lines = some(sorted(row.line for row in unplaced))
            self._note(f"these rows could be in either pass of a repeated hour, and are left out: {lines}")
            for rows in self._series.values():
                rows[:] = [at for at in rows if self._rows[at] not in unplaced]
        stamps = spans.starts or spans.ends or []
        # A meter with one row shows no step of its own.
        steps_s = (
            step for rows in self._series.values() for step in steps_between(stamps[at] for at in rows)
        )
        file_step_s = min(steps_s, default=self.clock.period_s) if None in spans else 0
        moments = stamps
        if "time" in self.table.columns and "start" in self.table.columns and self._has_registers():
            moments = read_times(self._rows, "time", context, self._row_series)
        filled = {
            series
            for series, rows in self._series.items()
            if any(self._rows[at].has(series.column) for at in rows)
        }
        read_meters = {(series.meter, series.label) for series in filled}
        found: dict[str, list[tuple[_Series, list[Interval]]]] = {}
        for series, rows in self._series.items():
            if series not in filled and (series.meter, series.label) in read_meters:
                # A consumer may leave the whole export column empty.
                self._note(
                    f"{series.meter!r} has no {series.quantity.name} at all, so it is taken as zero",
                    series.meter,
                )
                continue
            if series.quantity.is_register:
                intervals = list(self._from_register(series, rows, moments))
            else:
                intervals = list(self._from_intervals(series, rows, spans, file_step_s))
                self._check_not_running_total(series, intervals)
            found.setdefault(series.meter, []).append((series, intervals))
        return {
            (meter, str(number)): intervals
            for meter, every in found.items()
            for number, intervals in enumerate(_joined_by_turns(every))
        }

    def _note(self, message: str, meter: str | None = None) -> None:
        self.notices.append(Notice("assumption", meter, f"{self.table.place}: {message}"))

    def _has_registers(self) -> bool:
        return any(series.quantity.is_register for series in self._series)

    def _only_meter(self, file_name: str) -> str:
        """Names the meter of rows that name none: by a known meter in the title, or else after the file."""
        titled = {cell for line in self.table.title for cell in line.split(" | ") if cell in self.names}
        return titled.pop() if len(titled) == 1 and file_name not in self.names else file_name

    def _member_columns(self, only_meter: str) -> bool:
        """Decides whether columns of one meaning are each a meter, or are tariffs that add up."""
        columns = self._meanings.columns
        headings = [self.table.columns[key].heading for key in columns]
        if "participant" in self.table.columns:
            return False
        if not {*self.names, *self.names.values()}.isdisjoint(headings):
            return True
        if not any(":" in key for key in columns):
            return False
        like_tariffs = all(
            _TARIFF.search(" ".join(words(each))) or direction_in(each, loosely=True) for each in headings
        )
        if only_meter in headings or not (like_tariffs or only_meter in self.names):
            return True
        if self.layout.name == "table":
            self._note(f"{some(map(quoted, headings))} are added up as one meter's tariffs")
        return False

    def _gather(self, only_meter: str) -> None:
        """Sorts the rows into series, and leaves out those that hold no active electric energy."""
        table, meanings = self.table, self._meanings
        by_column = self._member_columns(only_meter)
        named = "participant" in table.columns
        sensors_named = self.layout.sensors and any(row.text("participant") in self.names for row in table)
        # Sensors that nobody names are all taken as the file's one connection.
        if self.layout.sensors and not sensors_named and "value" in table.columns:
            named = False
        left_out: dict[str, None] = {}
        # Rows with the same meter, label and unit feed the same series.
        feeds: dict[tuple[str, str, str], list[list[int]]] = {}
        for row in table:
            meter, label = row.text("participant") if named else only_meter, meanings.label(row)
            if (kind := (meter, label, row.text("unit", ""))) not in feeds:
                feeds[kind] = []
                for key in meanings.columns if label in self.names or not sensors_named else ():
                    if quantity := meanings.quantity(key, row):
                        owner = (
                            row.participant() if named else table.columns[key].heading if by_column else meter
                        )
                        feeds[kind].append(self._series.setdefault(_Series(owner, key, label, quantity), []))
            if not feeds[kind]:
                left_out[label or kind[2]] = None
                continue
            for indices in feeds[kind]:
                indices.append(len(self._rows))
            self._rows.append(row)
            self._row_series.append((meter, label))
        if left_out:
            self._note(f"the rows of {some(map(quoted, left_out))} are left out")
        if not self._rows:
            raise InputError(f"{table.place}: it holds no readings of energy")

    def _check_counted_once(self) -> None:
        by_meter: dict[str, list[_Series]] = {}
        for series in self._series:
            by_meter.setdefault(series.meter, []).append(series)
        for every in by_meter.values():
            for one, two in combinations(every[:50], 2):
                first, second = one.quantity, two.quantity
                overlap = first.signed or second.signed or first.direction == second.direction
                if (
                    overlap
                    and first.name != second.name
                    and (one.column != two.column or first.is_register != second.is_register)
                ):
                    names = some([first.name, second.name])
                    raise InputError(
                        f"{self.table.place}: {names} would count the same energy twice; keep fewer"
                    )
                tariffs = all(_TARIFF.search(" ".join(words(each.label))) for each in (one, two))
                if overlap and first.is_register and one.label != two.label and not tariffs:
                    raise InputError(
                        f"{self.table.place}: {quoted(one.label)} and {quoted(two.label)} may count the same "
                        "energy twice; ignore one under rows in meter_layout, or name both under meter_names"
                    )

    def _spans(self, context: TimeContext) -> Spans:
        columns, place = self.table.columns, self.table.place
        start = next((name for name in ("start", "time") if name in columns), None)
        end = "end" if "end" in columns else None
        if not (start or end) and {"period", "date"} <= columns.keys():
            raise InputError(f"{place}: a period counts from the scenario's start, so give a date a time")
        if self._has_registers() and "time" not in columns and ((start and end) or "period" in columns):
            raise InputError(f"{place}: a register needs a time column, for the moment of each reading")
        if start or end:
            return read_spans(self._rows, start, end, context, self._row_series)
        if "period" in columns:
            check_title_date(self.table, self.clock)
            numbers = [row.integer("period", minimum=1, maximum=10**6) for row in self._rows]
            ends = [self.clock.start_utc_s + number * self.clock.period_s for number in numbers]
            return Spans([end - self.clock.period_s for end in ends], ends)
        if "date" in columns:
            return read_spans(self._rows, "date", None, context, self._row_series)
        raise InputError(
            f"{place}: the header needs a start, end, time or period column; name it under meter_columns"
        )

    def _quality(self, row: Row) -> str:
        text = row.text("quality", "")
        if text not in self._qualities:
            quality = looked_up(self.layout.qualities, text) if text else "actual"
            quality = quality or _QUALITIES.get("".join(words(text)).rstrip("0123456789"))
            if quality is None:
                raise row.error(
                    f"quality is {quoted(text)}, not actual, estimated or missing; "
                    "say which under qualities in meter_layout"
                )
            self._qualities[text] = quality
        return self._qualities[text]

    def _value(self, row: Row, series: _Series) -> tuple[Decimal, bool] | None:
        """Returns the cell as net export, and whether it is an estimate."""
        quality = self._quality(row) if "quality" in self.table.columns else "actual"
        quantity = series.quantity
        if quality == "missing" or is_blank(row.cell(series.column)):
            return (Decimal(0), False) if quality == "zero" else None
        value = row.decimal(series.column) * quantity.factor
        if value < 0 and not quantity.signed:
            raise row.error(
                f"{quantity.name} is negative; a signed column is headed net_export or net_import"
            )
        return value * SIGNS[quantity.direction], quality == "estimated"

    def _from_intervals(
        self, series: _Series, rows: Sequence[int], spans: Spans, file_step_s: int
    ) -> Iterator[Interval]:
        starts, ends = spans
        stamps = starts or ends or []
        lengths = (
            {}
            if starts and ends
            else self._lengths(series.meter, {stamps[at]: at for at in rows}, file_step_s, ends=not starts)
        )
        for at in rows:
            row = self._rows[at]
            if not (starts and ends) and stamps[at] not in lengths:
                continue
            start = starts[at] if starts else stamps[at] - lengths[stamps[at]]
            end = ends[at] if ends else start + lengths[start]
            if end <= start:
                raise row.error("the interval does not end after it starts")
            if found := self._value(row, series):
                energy_kwh = found[0] * (end - start) / 3600 if series.quantity.is_power else found[0]
                yield Interval(start, end, energy_kwh, row.line, found[1])

    def _lengths(
        self, meter: str, rows: Mapping[int, int], file_step_s: int, *, ends: bool
    ) -> dict[int, int]:
        """Returns the length of the interval at each stamp, leaving out those whose length is in doubt."""
        told, edge = self.layout.step_minutes, "end" if ends else "start"
        if isinstance(told, int):
            return dict.fromkeys(rows, told * 60)
        steps_s = steps_between(rows)
        step_s = min(steps_s, default=file_step_s)
        lengths, doubtful = interval_lengths(rows, step_s, ends=ends, varies=told == "varies")
        counts = Counter(lengths.values())
        opens_long = bool(steps_s) and step_s < steps_s[-1 if ends else 0] <= 3600
        self.doubtful_s += doubtful
        if doubtful:
            lines = some(sorted(self._rows[rows[stamp]].line for stamp in doubtful))
            message = (
                f"{self.table.place}: these rows of {meter!r} are left out, since either the step changes "
                f"or rows are missing between them: {lines}; give step_minutes under meter_layout"
            )
            self.notices.append(Notice("gap", meter, message))
        if len(counts) > 1:
            minutes = " and ".join(f"{each / 60:g}" for each in list(counts)[:4])
            self._note(
                f"the step of {meter!r} changes, so each time is taken as the {edge} of {minutes} minutes"
            )
        elif step_s != file_step_s or "time" in self.table.columns or opens_long:
            whose = f" of {meter!r}" * (step_s != file_step_s)
            self._note(f"each time{whose} is taken as the {edge} of {step_s / 60:g} minutes")
        return {stamp: length_s for stamp, length_s in lengths.items() if stamp not in doubtful}

    def _check_not_running_total(self, series: _Series, intervals: Sequence[Interval]) -> None:
        if self.layout.values == "intervals" or series.quantity.is_power:
            return
        verdict = looks_cumulative(intervals)
        message = (
            f"{self.table.columns[series.column].heading!r} of {series.meter!r} only ever rises; if it is a "
            f"running total, head it {series.quantity.direction}_register_kwh; under meter_layout, values "
            "can say registers or intervals"
        )
        if verdict == "yes":
            raise RunningTotalError(f"{self.table.place}: {message}")
        if verdict == "maybe":
            self._note(message, series.meter)

    def _from_register(
        self, series: _Series, rows: Sequence[int], stamps: Sequence[int]
    ) -> Iterator[Interval]:
        meter, name, on_change = series.meter, series.quantity.name, self.layout.sensors
        readings: dict[int, RegisterReading] = {}
        for at in rows:
            row = self._rows[at]
            if not (found := self._value(row, series)):
                continue
            reading = RegisterReading(found[0], row.line, found[1])
            first = readings.setdefault(stamps[at], reading)
            if on_change:  # two changes can fall in one second
                readings[stamps[at]] = reading
            elif first.net_export_kwh != reading.net_export_kwh:
                raise row.error(f"row {first.line} gives {meter!r} another reading for the same time")
            elif first is not reading:
                self.notices.append(Notice("duplicate", meter, f"{row.place}: it repeats row {first.line}"))
        last = max((stamps[at] for at in rows), default=0)
        if on_change and last in readings and max(stamps) > last + 60:
            readings[max(stamps)] = readings[last]
            self._note(
                f"{quoted(series.label)} is taken not to change after row {readings[last].line}", meter
            )
        usual_s = median_low(steps_between(stamps[at] for at in rows) or [0])
        falls = 0
        for step in register_intervals(readings, usual_s, signed=series.quantity.signed, on_change=on_change):
            if isinstance(step, Interval):
                yield step
                continue
            falls += step.falls
            cause = "falls, as after a reset" if step.falls else "is beside a false reading"
            message = f"row {step.line}: {name} of {meter!r} {cause}, so that interval is unknown"
            self.notices.append(Notice("gap", meter, f"{self.table.place}, {message}"))
        if falls >= 3 and falls * 5 > len(readings):
            heading = quoted(series.label or self.table.columns[series.column].heading)
            raise InputError(
                f"{self.table.place}: {heading} falls {falls:,} times, so it is no running total"
            )


def _joined_by_turns(every: Sequence[tuple[_Series, list[Interval]]]) -> list[list[Interval]]:
    """Joins series that take turns, such as day and night tariffs. Series that run together stay apart."""
    labelled = len({series.column for series, _ in every}) == 1
    if len(every) > 1 and labelled and _take_turns(every, interleaved=True):
        return [[each for _, intervals in every for each in intervals]]
    channels = []
    for direction in SIGNS:
        group = [each for each in every if each[0].quantity.direction == direction]
        if len(group) > 1 and _take_turns(group, interleaved=False):
            channels.append([each for _, intervals in group for each in intervals])
        else:
            channels += (intervals for _, intervals in group)
    return channels


def _take_turns(group: Sequence[tuple[_Series, list[Interval]]], *, interleaved: bool) -> bool:
    """Tests that no two series cover the same time. If `interleaved`, one must also resume after another."""
    if any(series.quantity.is_register or not intervals for series, intervals in group):
        return False
    spans = sorted(
        (each[0], each[1], number) for number, (_, intervals) in enumerate(group) for each in intervals
    )
    turns = [(one, two) for one, two in pairwise(spans) if one[2] != two[2]]
    return all(one[1] <= two[0] for one, two in turns) and (not interleaved or len(turns) >= len(group))
