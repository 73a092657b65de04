"""Australian NEM12 interval files. Channels E are import and B export, and times are always UTC+10."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta, timezone
from decimal import Decimal
from itertools import islice

from te_chain.core.errors import InputError
from te_chain.inputs import headers
from te_chain.inputs.channels import Channels, Interval
from te_chain.inputs.limits import MAX_READINGS
from te_chain.inputs.messages import quoted, some
from te_chain.inputs.readings import Notice
from te_chain.inputs.sheets import Sheet

MARKET_TIME = timezone(timedelta(hours=10))

_SIGNS = {"B": 1, "E": -1}
_QUALITY = re.compile(r"[AEFNSV](\d\d)?")
_Record = tuple[int, list[str]]


def find_nem12(sheets: Sequence[Sheet]) -> Sheet | None:
    """Returns the sheet that holds NEM12 records, if one does."""
    for sheet in sheets:
        for _, cells in islice(_records(sheet), 10):
            if cells[0] == "100" and "".join(cells[1:2]).upper() == "NEM13":
                raise InputError(f"{sheet.place}: NEM13 holds no interval readings; ask for a NEM12 file")
            if (cells[0] == "100" and "".join(cells[1:2]).upper() == "NEM12") or _is_details(cells):
                return sheet
    return None


def read_nem12(sheet: Sheet) -> tuple[Channels, list[Notice]]:
    """Returns the import and export channels of each NMI."""
    notices = _survey(sheet)
    channels: Channels = {}
    unused: dict[str, None] = {}
    for block in _days(sheet):
        line, (_, nmi, _, _, suffix, _, _, measure, *_) = block[0]
        unit = headers.unit([measure.lower()], "wh")
        if suffix[:1].upper() not in _SIGNS:
            if unit:  # reactive channels are left out unremarked
                unused[f"{nmi} {suffix}"] = None
            continue
        if unit is None:
            raise InputError(
                f"{sheet.place}, row {line}: channel {suffix} is in {quoted(measure)}, not in kWh"
            )
        day = list(_intervals(block, _SIGNS[suffix[0].upper()] * unit.factor, sheet.place))
        channels.setdefault((nmi, suffix.upper()), []).extend(day)
    message = f"{sheet.place}: these channels are neither E nor B, and are left out: {some(unused)}"
    return channels, notices + [Notice("assumption", None, message)] * bool(unused)


def _is_details(cells: Sequence[str]) -> bool:
    """Tests for a 200 record, whose ninth cell is the interval length and whose eighth is a unit."""
    return cells[0] == "200" and len(cells) > 8 and not cells[7][:1].isdigit()


def _interval_minutes(details: Sequence[str]) -> int | None:
    found = re.fullmatch(r"0*(1|5|10|15|30|60)(\.0*)?", details[8]) if len(details) > 8 else None
    return int(found[1]) if found else None


def _survey(sheet: Sheet) -> list[Notice]:
    """Refuses a file that is too large or is cut short, before any reading is parsed."""
    count, per_day, kinds, last = 0, 0, set(), ""
    for _, row in sheet.lines():
        last = str(row[0]) if row and row[0] != "" else last
        kinds.add(last)
        if last == "200" and len(row) > 8:
            minutes = _interval_minutes([str(cell) for cell in row[:9]])
            per_day = 1440 // minutes if minutes and str(row[4])[:1].upper() in _SIGNS else 0
        elif last == "300" and row and row[0] != "" and (count := count + per_day) > MAX_READINGS:
            raise InputError(f"{sheet.place}: it has more than the limit of {MAX_READINGS:,} readings")
    message = f"{sheet.place}: it does not end with a 900 record, so it may have been cut short"
    # Customer portals leave out both the first record and the last.
    if last != "900" and "100" in kinds:
        raise InputError(message)
    return [] if last == "900" else [Notice("assumption", None, message)]


def _records(sheet: Sheet) -> Iterator[_Record]:
    for line, cells in sheet.lines():
        if any(cell != "" for cell in cells):
            texts = [str(cell) for cell in cells]
            # A decimal comma is left by a spreadsheet that also changed the delimiter.
            yield line, texts if sheet.delimiter == "," else [text.replace(",", ".") for text in texts]


def _days(sheet: Sheet) -> Iterator[list[_Record]]:
    """Yields each 300 record, between its 200 record and its 400 records."""
    details: _Record | None = None
    block: list[_Record] = []
    for line, cells in _records(sheet):
        if block and cells[0] != "400":
            yield block
            block = []
        if cells[0] == "200" and (minutes := _interval_minutes(cells)):
            details = line, [*cells[:8], str(minutes), ""]
        elif cells[0] == "300" and details:
            block = [details, (line, cells)]
        elif cells[0] == "400" and block:
            block.append((line, [*cells, "", ""]))
        elif cells[0] not in ("100", "500", "900") and (details or cells[0][:1].isdigit()):  # else a title
            raise InputError(
                f"{sheet.place}, row {line}: this {quoted(cells[0])} record is malformed or out of place"
            )
    if block:
        yield block


def _intervals(block: list[_Record], factor: Decimal, place: str) -> Iterator[Interval]:
    from nemreader.nem_reader import parse_nem12_rows

    (_, details), (line, cells), *events = block
    cells = [cell.upper() if _QUALITY.fullmatch(cell.upper()) else cell for cell in cells]
    where, expected = f"{place}, row {line}", 1440 // int(details[8])
    # nemreader would skip a row of the wrong length, or read it askew.
    given = next((at for at, cell in enumerate(cells[2:]) if _QUALITY.fullmatch(cell)), None)
    if given != expected:
        found = "no quality flag" if given is None else f"{given} readings"
        raise InputError(
            f"{where}: it has {found}, and a day of {details[8]}-minute intervals has {expected}"
        )
    cells[1] = re.sub(r"^(\d{4})[-/](\d\d)[-/](\d\d)$", r"\1\2\3", cells[1])
    if len(cells[1]) != len("YYYYMMDD"):  # nemreader would start the day at a time given here
        raise InputError(f"{where}: its date is {quoted(cells[1])}, and must be written like 20250331")
    try:
        rows = [details, [*cells[: expected + 3], "", "", "", ""], *(event for _, event in events), ["900"]]
        readings = parse_nem12_rows(rows).readings[details[1]][details[4]]
    except ValueError as error:
        raise InputError(f"{where}: its date, or a 400 record after it, is not valid") from error
    for text, reading in zip(cells[2:], readings, strict=False):
        flag, value = reading.quality_method[:1], reading.read_value
        if flag not in ("A", "E", "F", "N", "S"):
            raise InputError(f"{where}: no 400 record gives the quality at {reading.t_start:%H:%M}")
        if flag == "N" or not text:
            continue
        if value is None or not 0 <= value < math.inf:
            raise InputError(f"{where}: the reading {quoted(text)} is not a number of zero or more")
        if not 1970 < reading.t_start.year < 2200:
            raise InputError(f"{where}: the date {cells[1]} is out of range")
        start, end = (
            int(each.replace(tzinfo=MARKET_TIME).timestamp()) for each in (reading.t_start, reading.t_end)
        )
        yield Interval(start, end, Decimal(repr(value)) * factor, line, estimated=flag != "A")
