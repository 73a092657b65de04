"""Turns a CSV, TSV or xlsx file into numbered rows of cells, before any meaning is given to them."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from te_chain.core.errors import InputError
from te_chain.inputs.files import decode, read_bytes, scan_workbook, unzipped
from te_chain.inputs.limits import MAX_COLUMNS, MAX_ROWS

Cell: TypeAlias = str | Decimal | datetime
Lines: TypeAlias = Iterator[tuple[int, list[Cell]]]

_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_QUOTED_HEADER = re.compile(r'"[^"\n]*,""(?:[^"\n]|"")*"\n')
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")) | {0xA0: " "}


@dataclass(frozen=True)
class Sheet:
    """A worksheet, or one way to split a text file."""

    place: str
    delimiter: str | None
    lines: Callable[[], Lines]
    filled_rows: Callable[[], int] = int  # a quick count for the limits, or 0 if there is none
    name: str = ""  # a worksheet's own


def read_content(path: Path) -> bytes:
    """Returns a file's bytes, or those of the one file in a zip archive."""
    data = read_bytes(path)
    return unzipped(data, path) if data.startswith(_ZIP_MARKS) else data


def read_sheets(path: Path) -> list[Sheet]:
    return sheets_in(read_content(path), path)


def sheets_in(data: bytes, path: Path) -> list[Sheet]:
    """Returns the sheets to try. It goes by the content, since files are often saved under a wrong suffix."""
    if data.startswith(_ZIP_MARKS):
        return _worksheets(data, path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or encrypted Excel file; save it as .xlsx or CSV")
    text = decode(data, path, sure=True)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    delimiters = declared[1] if declared else ",;\t|"
    text = text[declared.end() - 1 :] if declared else text
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: the file has more than the limit of {MAX_ROWS:,} rows")
    if _QUOTED_HEADER.match(text):  # a spreadsheet has saved each whole row as one cell
        text = re.sub(r'(?m)^"(.*)"$', lambda row: row[1].replace('""', '"'), text)
    count = partial(_filled_rows, text)
    return [Sheet(str(path), each, partial(_text_lines, text, each, path), count) for each in delimiters]


def _filled_rows(text: str) -> int:
    return sum(1 for _ in re.finditer(r"(?m)^(?!#)[^\w\n]*\w", text))


def clean(text: str) -> str:
    """Strips a cell of padding and invisible characters, and of the `="..."` that keeps digits as text."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    return text[2:-1] if text[:2] == '="' and text[-1] == '"' and text.count('"') == 2 else text


def _text_lines(text: str, delimiter: str, path: Path) -> Lines:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num > number and _swallows_rows(cells, delimiter):
                raise InputError(f"{path}, row {number}: a quotation mark is not closed on this row")
            yield number, [clean(cell) for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: a cell is too long, or a quotation is not closed") from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    later_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= max(len(cells) - 1, 1) for line in later_lines)


def _worksheets(data: bytes, path: Path) -> list[Sheet]:
    from openpyxl import load_workbook

    row_counts = scan_workbook(data, path)
    if max(row_counts, default=0) > MAX_ROWS:
        raise InputError(f"{path}: it has more than the limit of {MAX_ROWS:,} rows")
    count = partial(int, row_counts[0] if len(row_counts) == 1 else 0)
    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                load_workbook(io.BytesIO(data), read_only=True, data_only=flag) for flag in (True, False)
            )
    except Exception as error:  # openpyxl lets its XML and zip parsers' own errors through
        raise InputError(f"{path}: the workbook is damaged or is not an .xlsx file") from error
    places = {sheet.title: f"{path}, sheet {sheet.title!r}" for sheet in values.worksheets}
    sheets = [
        Sheet(place, None, partial(_sheet_lines, values[title], formulas[title], place), count, title)
        for title, place in places.items()
        if values[title].sheet_state == "visible"
    ]
    if not sheets:
        raise InputError(f"{path}: the workbook has no visible sheet")
    return sheets


def _sheet_lines(values: Any, formulas: Any, place: str) -> Lines:
    # Some programs write the wrong extent, which would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    try:
        for number, (row, written) in enumerate(zip(values.rows, formulas.values, strict=True), 1):
            if number > MAX_ROWS or any(cell.value is not None for cell in row[MAX_COLUMNS:]):
                raise InputError(
                    f"{place}: it is past the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS} columns"
                )
            yield number, [_cell(*pair) for pair in zip(row[:MAX_COLUMNS], written, strict=False)]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{place}: the sheet is damaged") from error


def _cell(cell: Any, written: Any) -> Cell:
    value = cell.value
    if value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return "" if written is None or cell.data_type == "str" else str(written)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Decimal(f"{value:.15g}" if isinstance(value, float) else value)  # as Excel shows it
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):  # a time of day, which a sum can leave at 00:59:59.999 or take to 24:00
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return clean(str(value))
