"""A table's rows, whose cells come back typed. An error names the file, the row and the cause."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property

from te_chain.core.errors import InputError
from te_chain.core.units import MAX_ENERGY_J, MAX_PRICE_NANO, to_j, to_kwh, to_nano, to_price
from te_chain.grid.network import Network
from te_chain.inputs import headers, numbers
from te_chain.inputs.buses import find_bus
from te_chain.inputs.columns import Column
from te_chain.inputs.limits import MAX_NAME_BYTES
from te_chain.inputs.messages import quoted, warn
from te_chain.inputs.money import same_currency
from te_chain.inputs.sheets import Cell

RESERVED_NAMES = ("dso", "provider", "retailer")
# These columns can look like numbers, and say nothing about the decimal mark.
LABELS = (
    "participant",
    "name",
    "bus",
    "time",
    "start",
    "end",
    "date",
    "period",
    "end_date",
    "timezone",
    "direction",
    "area",
)

_MOST_KWH, _MOST_PRICE = to_kwh(MAX_ENERGY_J), to_price(MAX_PRICE_NANO)
_JOINERS = dict.fromkeys((0x200C, 0x200D))  # part of Persian and Indic spelling
_FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)


@dataclass(eq=False)
class Table:
    """The rows under a header, and the columns that a reader asked for."""

    place: str
    columns: dict[str, Column]
    delimiter: str | None
    title: list[str] = field(default_factory=list)  # the lines above the header, and the comments
    unused: list[Column] = field(default_factory=list)
    decimal_mark: str | None = None  # for numbers that do not show theirs
    rows: list["Row"] = field(default_factory=list)
    unit_cells: dict[str, "Row"] = field(default_factory=dict)  # each unit that a cell gives, and where first
    currency_cells: dict[str, "Row"] = field(default_factory=dict)  # those in a column headed as currency
    _names: dict[str, tuple[str, int]] = field(default_factory=dict)
    _buses: dict[str, int] = field(default_factory=dict)
    _numbers: dict[tuple[str, Cell], Decimal] = field(default_factory=dict)
    _currency: str | None = None

    def __iter__(self) -> Iterator["Row"]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def check_currency(self, currency: str | None) -> None:
        """Refuses prices whose heading, title or row names another currency than the market's."""
        expected = self._currency = headers.currency_code(currency or "")
        for column in self.columns.values():
            if not same_currency(column.unit.currency, expected):
                raise InputError(
                    f"{self.place}: the column {column.heading!r} is in {column.unit.currency}, "
                    f"and the market is in {currency}"
                )
        for text, row in self.unit_cells.items():
            unit = headers.unit(headers.words(text), "price")
            if expected and unit is None and text in self.currency_cells:
                raise row.error(f"its currency is {quoted(text)}, and the market is in {currency}")
            if unit and not same_currency(unit.currency, expected):
                raise row.error(f"it is in {unit.currency}, and the market is in {currency}")

    def currencies(self) -> list[str]:
        """Returns the currencies in its headings, its cells of units and the prices that have been read."""
        units = [column.unit for column in self.columns.values()]
        units += filter(None, (headers.unit(headers.words(text), "price") for text in self.unit_cells))
        return list(dict.fromkeys(filter(None, [*(unit.currency for unit in units), self._currency])))

    def check_unit_cells(self, units: Mapping[str, headers.Unit]) -> None:
        """Refuses a row that states a unit other than those in which its columns are read."""
        measures = {name: measure for name in units if (measure := headers.stem(name)[1])}
        for text, row in self.unit_cells.items():
            words = headers.words(text)
            fits = {
                name: said.factor == units[name].factor
                for name, measure in measures.items()
                if (said := headers.unit(words, measure))
                and (measure != "price" or said.per_energy or said.in_hundredths > units[name].in_hundredths)
            }
            # Power for energy, or unknown money for each MWh, fits no column at all.
            of_price = "per" in words and "price" in measures.values()
            other_kind = headers.unit(words, "w") or headers.unit(words[-1:] if of_price else words, "wh")
            if measures and not any(fits.values()) and (fits or other_kind):
                heading = self.columns[next(iter(fits or measures))].heading
                raise row.error(
                    f"its unit is {quoted(text)}, and {heading!r} is read in another; "
                    "give the unit in the heading, for all rows"
                )

    @cached_property
    def decimal_marks(self) -> dict[str, set[str]]:
        """The marks that each column's numbers show, for reading one like `1,250`."""
        return {
            name: numbers.marks_shown(cell for row in self.rows if isinstance(cell := row.cell(name), str))
            for name in self.columns
            if name not in LABELS
        }


@dataclass(frozen=True, slots=True, eq=False)
class Row:
    """One row. An empty cell, or a column that the file lacks, gives the default or else an error."""

    table: Table = field(repr=False)
    line: int
    cells: Sequence[Cell]

    @property
    def place(self) -> str:
        return f"{self.table.place}, row {self.line}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def cell(self, column: str) -> Cell:
        found = self.table.columns.get(column)
        return self.cells[found.index] if found and found.index < len(self.cells) else ""

    def has(self, column: str) -> bool:
        return self.cell(column) != ""

    def text(self, column: str, default: str | None = None) -> str:
        if (cell := self.cell(column)) != "":
            return str(cell)
        if default is None:
            raise self.error(f"{column} is empty")
        return default

    def decimal(self, column: str, *, allow_inf: bool = False) -> Decimal:
        """Returns the exact value, in the unit of the column's name."""
        cell = self.cell(column)
        known = self.table._numbers
        if (column, cell) not in known:
            known[column, cell] = cell if isinstance(cell, Decimal) else self._parse(column)
        value = known[column, cell]
        if not (abs(value) < 10**18 or (allow_inf and value == Decimal("inf"))):
            raise self.error(f"{column} cannot be as large as {quoted(cell)}")
        return value * self.table.columns[column].unit.factor

    def number(
        self,
        column: str,
        default: float | None = None,
        *,
        minimum: float | None = None,
        maximum: float | None = None,
    ) -> float:
        if default is not None and not self.has(column):
            return default
        return float(self._bounded(column, minimum, maximum))

    def integer(
        self,
        column: str,
        default: int | None = None,
        *,
        minimum: int | None = None,
        maximum: int | None = None,
    ) -> int:
        value = self.number(column, default, minimum=minimum, maximum=maximum)
        if value != int(value):
            raise self.error(f"{column} must be a whole number, not {quoted(self.cell(column))}")
        return int(value)

    def energy_j(self, column: str) -> int:
        """Returns the joules in a column of kWh, which cannot be negative."""
        return to_j(self._bounded(column, 0, _MOST_KWH))

    def price_nano(self, column: str = "price") -> int:
        return to_nano(self._bounded(column, -_MOST_PRICE, _MOST_PRICE))

    def choice(self, column: str, choices: Sequence[str], default: str | None = None) -> str:
        """Returns one of the choices, whatever its letter case, spaces or hyphens."""
        text = self.text(column, default)
        if text in choices:
            return text
        for choice in choices:
            if headers.words(text.casefold()) == headers.words(choice.casefold()):
                return choice
        raise self.error(f"{column} is {quoted(text)}, and must be one of {', '.join(choices)}")

    def flag(self, column: str, default: bool = False) -> bool:
        return _FLAGS[self.choice(column, list(_FLAGS), str(default))]

    def participant(self, column: str = "participant") -> str:
        """Returns a name that can be registered."""
        name = self.text(column)
        if name.casefold() in RESERVED_NAMES:
            raise self.error(f"the name {name!r} is reserved for that role; choose another")
        if len(name.encode()) > MAX_NAME_BYTES or not name.translate(_JOINERS).isprintable():
            raise self.error(f"the name {quoted(name)} must be one line of at most {MAX_NAME_BYTES} bytes")
        first, line = self.table._names.setdefault(name.casefold(), (name, self.line))
        if first != name:
            raise self.error(f"{name!r} differs from {first!r} in row {line} only by letter case")
        return name

    def bus(self, network: Network, column: str = "bus") -> int:
        """Returns the index of the bus that the cell gives by number or name."""
        if (text := self.text(column)) in network.bus_index:
            return network.bus_index[text]
        if text not in self.table._buses:
            try:
                self.table._buses[text] = find_bus(network, text)
            except InputError as error:
                raise self.error(str(error)) from None
        return self.table._buses[text]

    def _bounded(self, column: str, minimum: float | None, maximum: float | None) -> Decimal:
        exact = self.decimal(column)
        value = float(exact)
        if minimum is not None and value < minimum:
            raise self.error(f"{column} is {value:g}, and must be at least {minimum:g}")
        if maximum is not None and value > maximum:
            raise self.error(f"{column} is {value:g}, and must be at most {maximum:g}")
        return exact

    def _without_symbol(self, column: str) -> str:
        text, symbol = numbers.without_symbol(self.text(column))
        if symbol is None or headers.stem(column)[1] != "price":
            return ""
        declared = self.table.columns[column].unit
        currency = headers.currency_code(symbol) or symbol
        if self.table._currency is None:
            self.table._currency = declared.currency or currency
        if not same_currency(currency, self.table._currency) or declared.in_hundredths:
            raise self.error(
                f"{column} is {quoted(self.cell(column))}, and the other prices are not in {symbol}"
            )
        return text

    def _parse(self, column: str) -> Decimal:
        text = self.text(column)
        values = numbers.readings(text) or numbers.readings(self._without_symbol(column))
        if not values:
            cause = "a formula with no saved value" if text.startswith("=") else "not a number"
            raise self.error(f"{column} is {quoted(text)}, which is {cause}")
        if len(set(values.values())) == 1:
            return values.popitem()[1]
        written, delimiter = "." if "." in text else ",", self.table.delimiter
        shown = set().union(*self.table.decimal_marks.values())
        if shown == {written} or self.table.decimal_marks.get(column) == {written}:
            return values[written]
        if not shown and self.table.decimal_mark == written:
            return values[written]
        if not shown and written == "." and delimiter != ";":
            return values[written]
        mark = shown.pop() if len(shown) == 1 and (written, delimiter) != (".", ",") else None
        if mark is None:
            low, high = sorted(values.values(), key=abs)
            raise self.error(
                f"{column} is {text!r}, which could be {low} or {high}; "
                "write it with no thousands separator, or with a fourth decimal"
            )
        warn(f"{self.place}: {text!r} is read as {values[mark]}, since the decimal mark here is {mark!r}")
        return values[mark]
