"""Meter files: tables of interval or cumulative readings, and NEM12. A column's name gives its sign."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, tzinfo
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median_low

from te_chain.core.errors import InputError
from te_chain.core.terms import Terms
from te_chain.inputs.channels import Interval
from te_chain.inputs.columns import UNNAMED
from te_chain.inputs.headers import words
from te_chain.inputs.messages import quoted, some
from te_chain.inputs.nem12 import find_nem12, read_nem12
from te_chain.inputs.readings import MeterData, MeteredInterval, MeteredSpan, Notice, Readings
from te_chain.inputs.tables import Row, Table, read_table
from te_chain.inputs.times import Clock, read_times

__all__ = ["MeterData", "MeteredInterval", "MeteredSpan", "Notice", "Readings", "load_meters", "read_meters"]

_SIGNS = {"net_export": 1, "net_import": -1, "export": 1, "import": -1}
_FORMS = ("_kwh", "_kw", "_register_kwh")  # energy in the interval, mean power, and a running total
_VALUES = {name + form: (sign, form) for name, sign in _SIGNS.items() for form in _FORMS}
_ALIASES = {
    "participant": ("meter", "meter id", "nmi", "participant name"),
    "time": ("timestamp", "datetime", UNNAMED),
    "start": ("start time", "interval start", "from"),
    "end": ("end time", "interval end", "to"),
    "quality": ("quality flag", "quality method", "status"),
    **{
        f"{name}_kwh": (f"{name} energy", f"{name}ed", f"{name}ed energy", f"energy {name}ed")
        for name in _SIGNS
    },
    **{f"{name}_register_kwh": (f"cumulative {name}", f"{name} cumulative") for name in _SIGNS},
}
_QUALITIES = {
    **dict.fromkeys(("", "a", "actual", "measured", "ok", "valid"), "actual"),
    **dict.fromkeys(("e", "s", "f", "estimate", "estimated", "substitute", "substituted"), "estimated"),
    **dict.fromkeys(("n", "null", "missing", "invalid"), "missing"),
}
_ADVICE = "; say what they mean under meter_columns in a scenario"
_NO_VALUE = ("", "-", "n/a", "#n/a", "na", "nan", "null")


def read_meters(
    path: Path | str,
    terms: Terms,
    *,
    participants: Iterable[str] | None = None,
    zone: tzinfo = UTC,
    names: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Readings:
    """Each participant's net export in each period of one round. For many rounds, use `load_meters`."""
    wanted = None if participants is None else list(participants)
    data = load_meters(path, Clock(terms.start_utc_s, terms.period_s, zone), names=names, columns=columns)
    data.check_fits(terms.start_utc_s, terms.end_utc_s, wanted)
    return data.readings(terms, wanted)


def load_meters(
    path: Path | str,
    clock: Clock,
    *,
    names: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> MeterData:
    """A whole file. A `period` column counts from the clock's start, across rounds.

    `names` says whose each meter or NMI is, and `columns` what the file's own headings mean.
    """
    path = Path(path)
    if sheet := find_nem12(path):
        channels, notices = read_nem12(sheet)
        return MeterData(sheet.place, channels, clock.zone, names or {}, notices)
    optional = ("participant", "period", "time", "start", "end", "date", "quality", *_VALUES)
    table = read_table(
        path, (), optional, aliases=_ALIASES, renames=columns, one_of=tuple(_VALUES), advice=_ADVICE
    )
    reader = _TableReader(table, clock, path.stem)
    channels = reader.channels()
    return MeterData(table.place, channels, clock.zone, names or {}, reader.notices)


class _TableReader:
    def __init__(self, table: Table, clock: Clock, only_meter: str) -> None:
        self.table, self.clock = table, clock
        self.step_s = clock.period_s
        self.notices: list[Notice] = []
        self.meters = [row.participant() if "participant" in table.columns else only_meter for row in table]
        self.values = [name for name in _VALUES if name in table.columns]
        signs = [_VALUES[name][0] for name in self.values]
        if len(signs) > 1 and (
            sorted(signs) != [-1, 1] or any(name.startswith("net") for name in self.values)
        ):
            raise InputError(
                f"{table.place}: {some(self.values)} would count the same energy twice; keep fewer"
            )
        self.times: dict[str, list[int]] = {}
        for name in (name for name in ("start", "time", "end") if name in table.columns):
            starts = next(iter(self.times.values()), None) if name == "end" else None
            self.times[name] = read_times(table.rows, name, clock.zone, self.meters, starts=starts)
        if not self.times and {"period", "date"} <= table.columns.keys():
            raise InputError(
                f"{table.place}: a period counts from the scenario's start, so give a date a time"
            )
        if not self.times and "period" in table.columns:
            ends = [
                clock.start_utc_s + row.integer("period", minimum=1, maximum=10**6) * clock.period_s
                for row in table
            ]
            self.times = {"start": [end - clock.period_s for end in ends], "end": ends}
        elif not self.times and "date" in table.columns:
            self.times = {"time": read_times(table.rows, "date", clock.zone, self.meters)}
        if not self.times:
            raise InputError(f"{table.place}: the header needs a start, end, time or period column")

    def channels(self) -> dict[tuple[str, str], list[Interval]]:
        rows: dict[str, list[int]] = {}
        for index, meter in enumerate(self.meters):
            rows.setdefault(meter, []).append(index)
        # A meter with one row shows no step of its own.
        stamps = next(iter(self.times.values()))
        steps_s = (step for own in rows.values() for step in _steps(stamps[index] for index in own))
        self.step_s = min(steps_s, default=self.clock.period_s)
        channels = {}
        for meter, own in rows.items():
            for name in self.values:
                # A consumer may leave the whole export column empty.
                if len(self.values) > 1 and not any(self.table.rows[index].has(name) for index in own):
                    message = f"{self.table.place}: {meter!r} has no {name} at all, so it is taken as zero"
                    self.notices.append(Notice("assumption", meter, message))
                    continue
                read = self._from_register if _VALUES[name][1] == "_register_kwh" else self._from_intervals
                channels[meter, name] = list(read(meter, name, own))
                if _VALUES[name][1] == "_kwh" and _runs_up(channels[meter, name]):
                    message = (
                        f"{self.table.place}: {name} of {meter!r} only ever creeps up; if it is a running "
                        f"total, head it {name.removesuffix('_kwh')}_register_kwh"
                    )
                    self.notices.append(Notice("assumption", meter, message))
        return channels

    def _value(self, row: Row, name: str) -> tuple[Decimal, bool] | None:
        """The cell as net export, and whether it is an estimate."""
        flag = "".join(words(row.text("quality", ""))).rstrip("0123456789") if row.has("quality") else ""
        if flag not in _QUALITIES or (not flag and row.has("quality")):
            raise row.error(f"quality is {quoted(row.cell('quality'))}, not actual, estimated or missing")
        if _QUALITIES[flag] == "missing" or str(row.cell(name)).casefold() in _NO_VALUE:
            return None
        value = row.decimal(name)
        if value < 0 and not name.startswith("net"):
            raise row.error(f"{name} is negative; a signed column is headed net_export or net_import")
        return value * _VALUES[name][0], _QUALITIES[flag] == "estimated"

    def _from_intervals(self, meter: str, name: str, own: Sequence[int]) -> Iterator[Interval]:
        starts, ends = self.times.get("start") or self.times.get("time"), self.times.get("end")
        stamps = starts or self.times["end"]
        step_s = min(_steps(stamps[index] for index in own), default=self.step_s)
        if not (starts and ends) and (step_s != self.step_s or "time" in self.times):
            edge = "start" if starts else "end"
            whose = f" of {meter!r}" * (step_s != self.step_s)
            message = f"each time{whose} is taken as the {edge} of {step_s / 60:g} minutes"
            self.notices.append(Notice("assumption", None, f"{self.table.place}: {message}"))
        for index in own:
            row = self.table.rows[index]
            start = starts[index] if starts else stamps[index] - step_s
            end = ends[index] if ends else start + step_s
            if end <= start:
                raise row.error("the interval does not end after it starts")
            if found := self._value(row, name):
                energy_kwh = found[0] * (end - start) / 3600 if name.endswith("_kw") else found[0]
                yield Interval(start, end, energy_kwh, row.line, found[1])

    def _from_register(self, meter: str, name: str, own: Sequence[int]) -> Iterator[Interval]:
        if "time" not in self.times and (len(self.times) > 1 or "period" in self.table.columns):
            raise InputError(
                f"{self.table.place}: {name} needs a time column, for the moment of each reading"
            )
        stamps = self.times.get("time") or next(iter(self.times.values()))
        points: dict[int, tuple[Decimal, bool, Row]] = {}
        for index in own:
            row = self.table.rows[index]
            if found := self._value(row, name):
                total, _, first = points.setdefault(stamps[index], (*found, row))
                if total != found[0]:
                    raise row.error(f"row {first.line} gives {meter!r} another reading for the same time")
                if first is not row:
                    self.notices.append(
                        Notice("duplicate", meter, f"{row.place}: it repeats row {first.line}")
                    )
        usual_s = median_low(_steps(stamps[index] for index in own) or [0])
        moments = sorted(points)
        unknown = set() if name.startswith("net") else _unknown([abs(points[each][0]) for each in moments])
        for at, (start, end) in enumerate(pairwise(moments)):
            (before, guessed, _), (after, estimated, row) = points[start], points[end]
            if at in unknown:
                cause = "falls, as after a reset" if abs(after) < abs(before) else "is beside a false reading"
                message = f"{row.place}: {name} of {meter!r} {cause}, so that interval is unknown"
                self.notices.append(Notice("gap", meter, message))
            else:
                yield Interval(
                    start, end, after - before, row.line, guessed or estimated, end - start < 1.5 * usual_s
                )


def _unknown(totals: Sequence[Decimal]) -> set[int]:
    """The steps of a register that say nothing: each fall, and the other side of a dropout or a spike."""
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


def _runs_up(intervals: Sequence[Interval]) -> bool:
    """Whether these look like a register's readings: they never fall, and rise little beside their size."""
    sizes = [abs(each.net_export_kwh) for each in sorted(intervals)]
    return len(sizes) >= 8 and sizes == sorted(sizes) and len(set(sizes)) > 4 and sizes[-1] < 2 * sizes[0]


def _steps(stamps: Iterable[int]) -> list[int]:
    return [later - earlier for earlier, later in pairwise(sorted(set(stamps)))]
