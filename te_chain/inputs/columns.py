"""Finds a table's header among titles, sheets and delimiters, and refuses one that could be misread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from te_chain.core.errors import InputError
from te_chain.inputs import headers
from te_chain.inputs.limits import MAX_COLUMNS
from te_chain.inputs.messages import quoted, some, suggestion
from te_chain.inputs.sheets import Cell, Sheet
from te_chain.inputs.statements import without_date_pattern
from te_chain.inputs.zones import StatedZone, zone_stated

UNNAMED = "(unnamed)"  # as an alias, the first column if it has no heading
IGNORE = "ignore"  # as a heading's meaning, it leaves the column out with no warning
TITLE_ROWS = 50
TIME_COLUMNS = ("time", "start", "end", "date")


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    unit: headers.Unit = field(default_factory=headers.Unit)
    renamed: str | None = None  # what the heading was said to mean

    @property
    def zone(self) -> StatedZone | None:
        return zone_stated(self.heading) or zone_stated(self.renamed or "")


@dataclass(frozen=True)
class Wanted:
    """The columns that a reader asks for."""

    names: Mapping[str, Sequence[str]]  # each one's spellings without a unit; with none, only by renaming
    required: Sequence[str] = ()
    one_of: Sequence[str] = ()
    renames: Sequence[Mapping[str, str]] = ()  # what headings or patterns mean; earlier mappings come first
    repeatable: Sequence[str] = ()  # further columns of such a name are kept as `2:name`, `3:name` and so on
    ignore_others: bool = False
    advice: str = ""  # for a file that has none of `one_of`

    def renamed(self, heading: str) -> str | None:
        """Returns what the heading is said to mean. A lone * covers only headings with no other meaning."""
        for renames in self.renames:
            heading_words = headers.words(heading)
            exact = (
                new for old, new in renames.items() if old != "*" and headers.words(old) == heading_words
            )
            patterns = (
                new
                for old, new in renames.items()
                if old != "*" and "*" in old and headers.matches(old, heading)
            )
            if new := renames.get(heading) or next(exact, None) or next(patterns, None):
                return new
        rest = next((renames["*"] for renames in self.renames if "*" in renames), None)
        return rest if rest and not (self.match(heading) or self.time_named(heading)) else None

    def match(self, heading: str) -> tuple[str, headers.Unit] | None:
        """Returns the column that the heading names, and the unit that it declares."""
        heading_words = headers.words(heading)
        matches = [
            (len(rest), name, unit)
            for name, spellings in self.names.items()
            if (rest := headers.remainder(heading_words, spellings)) is not None
            and (unit := headers.unit(rest, headers.stem(name)[1]))
        ]
        if matches:
            return min(matches, key=lambda match: match[0])[1:]
        if "utc" in heading_words and (name := self.time_named(heading)):
            return name, headers.Unit()
        return None

    def time_named(self, heading: str) -> str | None:
        """Returns the column of times that the heading names, apart from its zone and date pattern."""
        zone = zone_stated(heading)
        rest = [
            word
            for word in headers.words(without_date_pattern(zone.rest if zone else heading))
            if word != "in"
        ]
        for words in (rest, rest[:-1]) if zone and rest[-1:] == ["time"] else (rest,):
            for name in TIME_COLUMNS:
                if headers.remainder(words, self.names.get(name, ())) == []:
                    return name
        return None


@dataclass
class Header:
    """One row, tried as the header."""

    sheet: Sheet
    line: int
    cells: list[Cell]
    title: list[str] = field(default_factory=list)  # the lines above it, with " | " between cells
    columns: dict[str, Column] = field(default_factory=dict)
    clashes: list[str] = field(default_factory=list)
    others: list[Column] = field(default_factory=list)
    complete: bool = False

    @property
    def named(self) -> int:
        return sum(column.heading != UNNAMED for column in self.columns.values())

    @property
    def score(self) -> tuple[bool, int, int]:
        return self.complete, self.named, min(len(self.cells) - self.cells.count(""), 2)


def find_header(sheets: Sequence[Sheet], wanted: Wanted) -> Header:
    """Returns the row that best names the wanted columns. Refuses one that lacks or nearly names one."""
    found = []
    for sheet in sheets:
        found.append(_best(sheet, wanted))
        if sheet.delimiter and found[-1].complete and len(found[-1].columns) > 1:
            break
    header = max(found, key=lambda each: each.score)
    _check(header, wanted)
    rivals = [each.sheet.place for each in found if each.sheet.delimiter is None and each.complete]
    if len(rivals) > 1:
        raise InputError(f"{' and '.join(rivals)} each hold such a table; keep or show only one")
    return header


def _best(sheet: Sheet, wanted: Wanted) -> Header:
    best = Header(sheet, 1, [])
    title: list[str] = []
    try:
        for line, cells in islice(sheet.lines(), TITLE_ROWS):
            best = max(
                best, _tried(Header(sheet, line, cells, [*title]), wanted), key=lambda each: each.score
            )
            title.append(" | ".join(str(cell)[:200] for cell in cells[:30] if cell != ""))
            if best.complete and len(best.columns) > 1:
                break
    except InputError:
        # Quotes can look unclosed under the wrong delimiter. Under the right one, the body tells of it.
        if sheet.delimiter is None or not best.cells:
            raise
    return best


def _tried(header: Header, wanted: Wanted) -> Header:
    """Fills in the columns that the row's cells name."""
    for index, cell in enumerate(header.cells[:MAX_COLUMNS]):
        heading = str(cell)[:200] or (UNNAMED if index == 0 else "")
        renamed = wanted.renamed(heading) if heading else None
        if not heading or renamed == IGNORE:
            continue
        by_name = (renamed, headers.Unit()) if renamed and wanted.names.get(renamed) == () else None
        timed = renamed and (time := wanted.time_named(renamed)) and (time, headers.Unit())
        if match := by_name or wanted.match(renamed or heading) or timed:
            _add(header, wanted, match[0], Column(index, heading, match[1], renamed))
        elif cell != "":
            header.others.append(Column(index, heading, renamed=renamed))
    # A column such as `Time (local)` serves only where no plainer one gives the time.
    plain = {name for name, column in header.columns.items() if column.heading != UNNAMED}
    untimed = plain.isdisjoint(("period", "time", "start", "end"))
    for column in list(header.others):
        name = wanted.time_named(column.heading)
        if name and name not in plain and (untimed or name == "date"):
            header.others.remove(column)
            _add(header, wanted, name, column)
    whens = [name for name in (*TIME_COLUMNS, "period") if name in header.columns]
    if len(whens) > 1 and "time" in whens and header.columns["time"].heading == UNNAMED:
        del header.columns["time"]  # it only numbers the rows
    has_one = not wanted.one_of or not header.columns.keys().isdisjoint(wanted.one_of)
    header.complete = header.named > 0 and has_one and set(wanted.required) <= header.columns.keys()
    if set(wanted.repeatable) & header.columns.keys() and any("*" in each for each in wanted.renames):
        header.complete &= bool(whens)  # a lone * fits the cells of a title too
    return header


def _add(header: Header, wanted: Wanted, name: str, column: Column) -> None:
    first = header.columns.get(name)
    if first and first.heading != UNNAMED:
        if (
            name in wanted.repeatable
            and (column.renamed or first.renamed)
            and column.heading != first.heading
        ):
            name = f"{column.index + 1}:{name}"
        else:
            header.clashes.append(f"{first.heading!r} and {column.heading!r} both give {name}")
    header.columns[name] = column


def _check(header: Header, wanted: Wanted) -> None:
    place = f"{header.sheet.place}, row {header.line}"
    if any(cell != "" for cell in header.cells[MAX_COLUMNS:]):
        raise InputError(f"{place}: it has more than the limit of {MAX_COLUMNS} columns")
    absent = [name for name, spellings in wanted.names.items() if spellings and name not in header.columns]
    # A column that is nearly one of ours is more likely a slip than something to pass over.
    for column in header.others if header.named else ():
        heading, heading_words = quoted(column.heading), headers.words(column.heading)
        if column.renamed:
            hint = suggestion(column.renamed, wanted.names)
            raise InputError(
                f"{place}: {heading} is said to mean {column.renamed!r}, which is no column{hint}"
            )
        for name in absent:
            rest = headers.remainder(heading_words, wanted.names[name])
            if headers.stem(name)[1] and rest is not None and (name in wanted.required or len(rest) < 2):
                raise InputError(f"{place}: the unit of {heading} is not clear; head it {name}")
        if hint := suggestion("_".join(heading_words), absent, cutoff=0.82):
            raise InputError(f"{place}: there is no column {heading}{hint}")
    if not header.complete:
        missing = ", ".join(name for name in wanted.required if name in absent)
        seen = some((quoted(cell) for cell in header.cells if cell != ""), 8) or "nothing"
        lacks = missing or f"one of {', '.join(name for name in wanted.one_of or absent if name in absent)}"
        advice = "" if missing else wanted.advice
        raise InputError(f"{place}: the header lacks {lacks}; it has {seen}{advice}")
    if header.clashes:
        raise InputError(f"{place}: {header.clashes[0]}")
