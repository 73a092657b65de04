"""The one reader of users' tables.

A column's name says its unit. Asked for `max_kwh`, the reader also takes `Max (MWh)` and converts it.
So do `_kw`, `_kvar`, `_kvarh` and `_kva`, and `price`, `_price` and `_per_kwh`, which take `EUR/MWh`.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.inputs import headers, table_checks
from te_chain.inputs.columns import TIME_COLUMNS, TITLE_ROWS, Header, Wanted, find_header
from te_chain.inputs.limits import MAX_READINGS, MAX_ROWS
from te_chain.inputs.messages import quoted, some, warn
from te_chain.inputs.rows import RESERVED_NAMES, Row, Table
from te_chain.inputs.sheets import Sheet, read_sheets
from te_chain.inputs.table_checks import COMMA_HINT, Detector

__all__ = ["RESERVED_NAMES", "Row", "Table", "read_table", "table_from"]


def read_table(
    path: Path | str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, Sequence[str]] | None = None,
    one_of: Sequence[str] = (),
    ignore_others: bool = False,
    max_rows: int = MAX_ROWS,
) -> Table:
    """Reads a CSV, TSV or xlsx file. A column that nobody asked for draws a warning, unless `ignore_others`.

    `aliases` gives columns' other names without their units. At least one of the optional columns in
    `one_of` must be there.
    """
    names = {name: (headers.stem(name)[0], *(aliases or {}).get(name, ())) for name in (*required, *optional)}
    wanted = Wanted(names, required, one_of, ignore_others=ignore_others)
    table = table_from(read_sheets(Path(path)), wanted, max_rows=max_rows)
    table_checks.apply_title_to_prices(table)
    table.check_unit_cells({name: column.unit for name, column in table.columns.items()})
    return table


def table_from(
    sheets: Sequence[Sheet],
    wanted: Wanted,
    *,
    detectors: Mapping[str, Detector] | None = None,
    max_rows: int = MAX_ROWS,
) -> Table:
    """Reads the table in one of the sheets, and leaves its units for the caller to check.

    `detectors` find further columns by their content, whatever their headings.
    """
    header = find_header(sheets, wanted)
    sheet = header.sheet
    table = Table(sheet.place, header.columns, sheet.delimiter, [sheet.name, *header.title], header.others)
    too_long = InputError(f"{table.place}: it has more than the limit of {max_rows:,} rows")
    row_count = sheet.filled_rows() - header.line
    if row_count > max_rows:
        raise too_long
    if row_count * sum(name.rpartition(":")[2] in wanted.repeatable for name in table.columns) > MAX_READINGS:
        raise InputError(f"{table.place}: it has more than the limit of {MAX_READINGS:,} readings")
    table.rows.extend(islice(_body(table, header), max_rows + 1))
    if len(table) > max_rows:
        raise too_long
    table_checks.check_shifted(table, header, wanted.required)
    table_checks.check_total(table)
    timed = not table.columns.keys().isdisjoint(TIME_COLUMNS)
    detectors = {**({"timezone": table_checks.holds_zones} if timed else {}), **(detectors or {})}
    table_checks.read_spare_columns(table, detectors, keep_unit="unit" in wanted.names)
    if table.unused and not wanted.ignore_others:
        unused = some(quoted(column.heading) for column in table.unused)
        warn(f"{table.place}, row {header.line}: these columns are not used: {unused}")
    return table


def _body(table: Table, header: Header) -> Iterator[Row]:
    used = {column.index for column in table.columns.values()}
    width = max(used | {index for index, cell in enumerate(header.cells) if cell != ""}) + 1
    for line, cells in header.sheet.lines():
        filled = len(cells) - cells.count("")
        if line <= header.line or not filled or cells == header.cells:
            continue
        row = Row(table, line, cells)
        if str(cells[0]).startswith("#") and cells[0] != "#N/A":
            if filled == 1:
                table.title += [str(cells[0])[:200]] * (len(table.title) < 2 * TITLE_ROWS)
                continue
            raise row.error(
                "it starts with '#' and has several cells; delete the row, or the '#' if it counts"
            )
        if table.delimiter and any(cell != "" for cell in cells[width:]):
            hint = COMMA_HINT if table.delimiter == "," else ""
            raise row.error(f"it has more cells than the header's {width}{hint}")
        yield row
