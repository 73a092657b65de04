"""Reads a meter file of any known format: a table, NEM12 or Green Button XML."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, tzinfo
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.core.terms import Terms
from te_chain.inputs import headers
from te_chain.inputs.channels import Channels, clipped
from te_chain.inputs.columns import UNNAMED, Wanted
from te_chain.inputs.formats import MeterFormat, known_formats, recognise, time_context
from te_chain.inputs.green_button import read_green_button
from te_chain.inputs.interval_columns import one_row_an_interval
from te_chain.inputs.meter_meanings import SIGNS, VALUE_NAMES, holds_directions
from te_chain.inputs.meter_tables import MeterTable, holds_qualities
from te_chain.inputs.nem12 import find_nem12, read_nem12
from te_chain.inputs.readings import MeterData, MeteredInterval, MeteredSpan, Notice, Readings
from te_chain.inputs.registers import RunningTotalError
from te_chain.inputs.settings import MeterLayout
from te_chain.inputs.sheets import Sheet, read_content, sheets_in
from te_chain.inputs.tables import table_from
from te_chain.inputs.times import Clock, parse_time
from te_chain.inputs.xml_files import is_xml, parse_xml

__all__ = ["MeterData", "MeteredInterval", "MeteredSpan", "Notice", "Readings", "load_meters", "read_meters"]

_SPELLINGS: dict[str, tuple[str, ...]] = {
    "participant": ("participant", "meter", "meter id", "nmi", "participant name"),
    "period": ("period",),
    "time": ("time", "timestamp", "datetime", UNNAMED),
    "start": ("start", "start time", "interval start", "from"),
    "end": ("end", "end time", "interval end", "to"),
    "date": ("date",),
    "quality": ("quality", "quality flag", "quality method", "status"),
    **{
        f"{name}_kwh": (name, f"{name} energy", f"{name}ed", f"{name}ed energy", f"energy {name}ed")
        for name in SIGNS
    },
    **{f"{name}_kw": (name,) for name in SIGNS},
    **{
        f"{name}_register_kwh": (f"{name} register", f"cumulative {name}", f"{name} cumulative")
        for name in SIGNS
    },
    **dict.fromkeys(("value", "direction", "unit", "timezone", "end_date"), ()),
}
_ADVICE = "; say what they mean under meter_columns in a scenario"


def read_meters(
    path: Path | str,
    terms: Terms,
    *,
    participants: Iterable[str] | None = None,
    zone: tzinfo = UTC,
    names: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Readings:
    """Returns each participant's net export in each period of one round. For many, use `load_meters`."""
    wanted = None if participants is None else list(participants)
    clock = Clock(terms.start_utc_s, terms.period_s, zone)
    data = load_meters(path, clock, names=names, columns=columns, until_utc_s=terms.end_utc_s)
    data.check_fits(terms.start_utc_s, terms.end_utc_s, wanted)
    return data.readings(terms, wanted)


def load_meters(
    path: Path | str,
    clock: Clock,
    *,
    names: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    layout: MeterLayout | None = None,
    until_utc_s: int | None = None,
) -> MeterData:
    """Reads a whole file. A `period` column counts from the clock's start, across rounds.

    `names` says whose each meter is, `columns` what the file's own headings mean, and `layout` what else
    its content does not show. A date such as 03/04 is settled if only one reading of it falls between the
    clock's start and `until_utc_s`, which is a week later by default. Raises InputError.
    """
    path, names, layout = Path(path), dict(names or {}), layout or MeterLayout()
    for old, replacement in layout.replaced.items():
        owner = names.get(old) or names.get(replacement.by) or old
        names = {old: owner, replacement.by: owner} | names
    content = read_content(path)
    left_out_s: list[int] = []
    if is_xml(content):
        format_name, place = "Green Button XML", str(path)
        channels, notices = read_green_button(parse_xml(content, path), path)
        meters = {meter for meter, _ in channels}
        if len(meters) == 1 and meters.isdisjoint(names):  # a usage point's number means little to its owner
            channels = {(path.stem, flow): intervals for (_, flow), intervals in channels.items()}
    elif sheet := find_nem12(sheets := sheets_in(content, path)):
        format_name, place = "NEM12", sheet.place
        channels, notices = read_nem12(sheet)
    else:
        round_s = range(clock.start_utc_s, until_utc_s or clock.start_utc_s + 7 * 86_400)
        reader, channels = _read_table(sheets, path, clock, round_s, names, columns or {}, layout)
        format_name, place, notices = reader.layout.name, reader.table.place, reader.notices
        left_out_s = reader.doubtful_s
    owner_of_file = None if format_name == "table" else names.get(path.stem, path.stem)
    channels = _replaced(channels, layout, clock, place)
    return MeterData(
        place,
        channels,
        clock.zone,
        names,
        notices,
        format_name=format_name,
        file_owner=owner_of_file,
        left_out_s=left_out_s,
        vouched=layout.values == "intervals",
    )


def _read_table(
    sheets: Sequence[Sheet],
    path: Path,
    clock: Clock,
    round_s: range,
    names: Mapping[str, str],
    columns: Mapping[str, str],
    layout: MeterLayout,
) -> tuple[MeterTable, Channels]:
    def read_as(described: MeterFormat, sheets: Sequence[Sheet]) -> tuple[MeterTable, Channels]:
        told = {
            key: getattr(layout, key) for key in layout.model_fields_set if getattr(layout, key) is not None
        }
        for key in ("rows", "qualities"):  # the scenario's patterns are tried first
            told[key] = getattr(layout, key) | getattr(described, key) | getattr(layout, key)
        renames = [
            columns,
            described.columns,
            {"value": "value"} if layout.interval_columns == "value" else {},
        ]
        wanted = Wanted(_SPELLINGS, (), VALUE_NAMES, renames, VALUE_NAMES, advice=_ADVICE)

        def directs(heading: str, cells: Sequence[str]) -> bool:
            told_of = any(headers.matches(pattern, cell) for pattern in layout.rows for cell in cells[:20])
            return told_of or holds_directions(heading, cells)

        table = table_from(sheets, wanted, detectors={"direction": directs, "quality": holds_qualities})
        table.decimal_mark = described.decimal_mark
        reader = MeterTable(table, described.model_copy(update=told), clock, names, path.stem)
        return reader, reader.channels(time_context(clock.zone, described, layout, round_s))

    if layout.interval_columns:
        return read_as(MeterFormat(), [one_row_an_interval(sheets, layout.interval_columns)])
    found = recognise(sheets, known_formats().meters)
    if found and not found.format.only_if_rising:
        return read_as(found.format, found.sheets)
    try:
        return read_as(MeterFormat(), sheets)
    except RunningTotalError:
        if found is None or columns:
            raise
    reader, channels = read_as(found.format, found.sheets)
    message = f"its values only rise, so they are read as {found.format.name}'s running totals"
    reader.notices.append(Notice("assumption", None, f"{reader.table.place}: {message}"))
    return reader, channels


def _replaced(channels: Channels, layout: MeterLayout, clock: Clock, place: str) -> Channels:
    """Cuts each replaced meter off, and starts its successor, at the time of the exchange."""
    for old, replacement in layout.replaced.items():
        try:
            at_s = parse_time(replacement.at, clock.zone)
        except ValueError as error:
            raise InputError(f"{place}: the time at which {old!r} was replaced is wrong: {error}") from None
        bounds = {old: (0, at_s), replacement.by: (at_s, 2**40)}
        cut = {
            key: clipped(each, *bounds[key[0]]) if key[0] in bounds else each
            for key, each in channels.items()
        }
        read = {meter for (meter, _), intervals in cut.items() if intervals}
        channels = {key: each for key, each in cut.items() if key[0] in read or key[0] not in bounds}
    return channels
