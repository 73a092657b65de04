"""Refuses tables whose rows would be misread, and finds what their spare columns and titles state."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from te_chain.core.errors import InputError
from te_chain.inputs import headers
from te_chain.inputs.columns import Column, Header
from te_chain.inputs.messages import warn
from te_chain.inputs.numbers import is_blank
from te_chain.inputs.price_units import combined, price_unit_in_title
from te_chain.inputs.rows import LABELS, Row, Table
from te_chain.inputs.zones import zone_stated

# Tells from a spare column's heading and distinct cells whether it has a certain meaning.
Detector: TypeAlias = Callable[[str, Sequence[str]], bool]

COMMA_HINT = "; a number with a comma needs quotation marks"

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")
_UNIT_HEADING = re.compile(
    r"(price |energy |measurement )?(units?|uom)( of measure(ment)?)?|currency( code)?|(maß|mass)?einheit"
    r"|eenheid|unit[éeà]|unidad|enhe[dt]|yksikkö|währung|valuta|devise"
)
_ZONE_HEADING = re.compile(
    r"time ?zone( name| id)?|tz|(utc|gmt|tz) offset|zeitzone|tijdzone|tidszon|fuseau.*"
)
_MOST_DISTINCT = 200  # a column with more different cells than this holds no labels


def is_unit_heading(heading: str) -> bool:
    return bool(_UNIT_HEADING.fullmatch(" ".join(headers.words(heading))))


def holds_zones(heading: str, cells: Sequence[str]) -> bool:
    """Detects a column of time zones. `WEST` or `EST` under another heading may well name a region."""
    if _ZONE_HEADING.fullmatch(" ".join(headers.words(heading))):
        return True
    zones = [
        zone_stated(cell) for cell in cells if not re.fullmatch(r"(?i)[+-]?\d+|west|wet|est|local", cell)
    ]
    return len(zones) == len(cells) and all(zone and not headers.words(zone.rest) for zone in zones)


def distinct_cells(table: Table, column: Column) -> dict[str, Row]:
    """Returns the first of a column's different cells, each with the row that first holds it."""
    found: dict[str, Row] = {}
    for row in table:
        if column.index < len(row.cells) and row.cells[column.index] != "":
            found.setdefault(str(row.cells[column.index])[:100], row)
            if len(found) > _MOST_DISTINCT:
                break
    return found


def read_spare_columns(table: Table, detectors: Mapping[str, Detector], *, keep_unit: bool) -> None:
    """Takes up each unused column that a detector knows, and notes the units that cells state.

    With `keep_unit`, a column of units becomes the table's `unit` column.
    """
    undeclared = any(
        column.renamed or (headers.stem(name)[1] == "price" and "wh" not in column.heading.casefold())
        for name, column in table.columns.items()
    )
    for column in list(table.unused):
        cells = distinct_cells(table, column)
        if not cells:
            continue
        if is_unit_heading(column.heading) or (undeclared and all(map(_is_unit, cells))):
            table.unit_cells |= cells
            if re.match(r"(?i)currency|währung|valuta|devise", column.heading):
                table.currency_cells |= {text: row for text, row in cells.items() if not is_blank(text)}
            if keep_unit and "unit" not in table.columns:
                table.columns["unit"] = column
                table.unused.remove(column)
            continue
        for name, detects in detectors.items():
            if name not in table.columns and detects(column.heading, list(cells)):
                table.columns[name] = column
                table.unused.remove(column)
                break


def _is_unit(text: str) -> bool:
    words = headers.words(text)
    if words and (headers.unit(words[-1:], "wh") or words[-1] in ("kw", "mw")):
        return len(words) == 1 or words[-2] == "per"
    return len(text) == 3 and text.isupper() and headers.currency_code(text) is not None


def apply_title_to_prices(table: Table) -> None:
    """Gives the title's unit to each column of prices whose heading leaves its unit open."""
    headings = [column.heading for column in table.columns.values()]
    for name, column in table.columns.items():
        if headers.stem(name)[1] != "price" or "wh" in column.heading.casefold():
            continue
        try:
            unit = combined([column.unit, price_unit_in_title(table.title)])
        except ValueError:
            raise InputError(
                f"{table.place}: its title and {column.heading!r} give more than one unit of price; "
                "put the whole unit in the heading"
            ) from None
        table.columns[name] = replace(column, unit=unit)
        if not unit.per_energy and "mwh" in " ".join([*table.title, *headings]).casefold():
            cause = "is read as a price for one kWh, though the file speaks of MWh"
            warn(f"{table.place}: {column.heading!r} {cause}")


def check_total(table: Table) -> None:
    """Refuses a spreadsheet's last row of sums, which would pass for one more participant."""
    label = "participant" if "participant" in table.columns else "name"
    if len(table) < 3 or str(table.rows[-1].cell(label)).casefold().rstrip(":") not in _TOTALS:
        return
    for name in (name for name in table.columns if name not in LABELS):
        try:
            *parts, total = (row.number(name, 0) for row in table)
        except InputError:  # not a column of numbers
            continue
        if total and math.isclose(sum(parts), total, rel_tol=1e-3):
            raise table.rows[-1].error("it holds the totals of the rows above; delete it")


def check_shifted(table: Table, header: Header, required: Sequence[str]) -> None:
    """Refuses a row whose cells a bare decimal comma has pushed into an empty last column."""
    size = len(header.cells)
    needed = {table.columns[name].index for name in required}
    if table.delimiter == "," and size - 1 not in needed and any(len(row.cells) == size for row in table):
        for row in table:
            if len(row.cells) > size and str(row.cells[size - 1]).isdigit():
                raise row.error(f"it has more cells than the header's {size}{COMMA_HINT}")
