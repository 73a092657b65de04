"""What each value in a meter table measures: its direction, its unit, and whether it is a running total.

A heading, a row's label, a unit cell and the title may each say part of it. They must agree.
"""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from te_chain.core.errors import InputError
from te_chain.inputs import headers, statements
from te_chain.inputs.columns import IGNORE, Column
from te_chain.inputs.formats import MeterFormat
from te_chain.inputs.messages import quoted, warn
from te_chain.inputs.rows import Row, Table
from te_chain.inputs.statements import EnergyUnit, direction_in, energy_unit_in

SIGNS = {"net_export": 1, "net_import": -1, "export": 1, "import": -1}
# Energy in the interval, mean power, and a running total.
VALUE_NAMES = (*(name + form for name in SIGNS for form in ("_kwh", "_kw", "_register_kwh")), "value")

_DIRECTIONS = {1: "export", -1: "import"}
_MEANING = re.compile(rf"({'|'.join(SIGNS)})(_register)?(?:_([kmg]?wh?))?")
_OVERRULE = "; if the file is wrong, set overrule_headings under meter_layout"


class Quantity(NamedTuple):
    """What one series of values measures."""

    direction: str  # a key of SIGNS
    is_register: bool
    is_power: bool
    factor: Decimal  # from the cell, as its row reads it, to kWh or kW

    @property
    def name(self) -> str:
        return self.direction + ("_register_kwh" if self.is_register else "_kw" if self.is_power else "_kwh")

    @property
    def signed(self) -> bool:
        return self.direction.startswith("net")


def looked_up(meanings: Mapping[str, str], text: str) -> str | None:
    """Returns the meaning of the text itself, or else of the first pattern that fits it."""
    return meanings.get(text) or next(
        (new for old, new in meanings.items() if headers.matches(old, text)), None
    )


def holds_directions(heading: str, cells: Sequence[str]) -> bool:
    """Detects a column that says of each row whether it is import or export."""
    if headers.words(heading) in (["direction"], ["flow", "direction"], ["richtung"], ["richting"], ["sens"]):
        return True
    return 2 * sum(direction_in(cell, loosely=True) is not None for cell in cells) >= len(cells)


class Meanings:
    """Works out the quantity in each value column of a table, row by row."""

    def __init__(self, table: Table, layout: MeterFormat) -> None:
        self.table, self.layout = table, layout
        self.columns = [key for key in table.columns if key.rpartition(":")[2] in VALUE_NAMES]
        self.label_column = "participant" if layout.sensors else "direction"
        if len(self.columns) > 1 and "value" not in table.columns:
            table.check_unit_cells({key: table.columns[key].unit for key in self.columns})
        if not layout.overrule_headings:
            self._check_edges()
            self._check_unused()

    def label(self, row: Row) -> str:
        return row.text(self.label_column, "")

    def quantity(self, key: str, row: Row) -> Quantity | None:
        """Returns what the row holds in the column, or None if it is not active electric energy."""
        column, label = self.table.columns[key], self.label(row)
        headed = _MEANING.fullmatch(key.rpartition(":")[2])
        told = looked_up(self.layout.rows, label) if label else None
        by_row = _MEANING.fullmatch(told or "")
        if told == IGNORE or (not told and _is_reactive(f"{label} {row.text('unit', '')}")):
            return None
        if told and not by_row:
            raise row.error(f"{quoted(label)} is said to mean {told!r}; write import, export or ignore")
        direction = by_row[1] if by_row else self._direction(column, headed[1] if headed else None, key, row)
        if headed and direction == "net_import" and headed[1] == "import":
            direction = "import"
        units = (
            {"its unit is": energy_unit_in(row.text("unit", ""))}
            if len(self.columns) == 1 or not headed
            else {}
        )
        if not self.layout.sensors or re.search(r"(?i)_[km]?wh$", label):
            units[f"{quoted(label)} says"] = energy_unit_in((by_row and by_row[3]) or label)
        unit = self._unit(column, key if headed else None, units, row)
        is_register = bool((headed and headed[2]) or (by_row and by_row[2]))
        is_register |= self.layout.values == "registers" and not (
            headed and (unit.measure == "w" or self.layout.sensors)
        )
        if is_register and unit.measure == "w":
            raise row.error(f"a running total must be in kWh or Wh, and this is in {unit.name}")
        if (
            not is_register
            and self.layout.values is None
            and statements.says_running_total(f"{column.heading} {label}")
        ):
            raise InputError(
                f"{self.table.place}: {quoted(label or column.heading)} says that it is a running total; "
                "set values to registers or intervals under meter_layout"
            )
        return Quantity(direction, is_register, unit.measure == "w", unit.factor / column.unit.factor)

    def _direction(self, column: Column, headed: str | None, key: str, row: Row) -> str:
        label, place = self.label(row), self.table.place
        if headed and self.layout.overrule_headings:
            return headed
        if label and self._rows_direct(headed, key):
            if sign := direction_in(label, loosely=not self.layout.sensors):
                if headed and sign != SIGNS[headed] and not self._label_prevails(column, headed, label):
                    raise row.error(
                        f"{quoted(label)} says {_DIRECTIONS[sign]}, and {column.heading!r} is read as "
                        f"{headed}; say what it means under rows in meter_layout"
                    )
                return _DIRECTIONS[sign]
            if not (self.layout.sensors and headed):
                raise row.error(
                    f"{quoted(label)} in {self.table.columns[self.label_column].heading!r} is neither import "
                    "nor export; say what it means under rows in meter_layout"
                )
        said, source = direction_in(column.heading), quoted(column.heading)
        if said is None and column.renamed and len(self.columns) == 1:
            said, source = self._direction_in_title(), "its title"
        if headed and said and said != SIGNS[headed] and column.renamed:
            raise InputError(
                f"{place}: {source} says {_DIRECTIONS[said]}, and it is read as {headed}{_OVERRULE}"
            )
        if headed or said:
            return headed or _DIRECTIONS[said or 1]
        if self.layout.direction:
            warn(
                f"{place}: {column.heading!r} is taken as {self.layout.direction}; "
                "for an export meter, say so under meter_columns"
            )
            return self.layout.direction
        raise row.error(
            f"nothing says whether {column.heading!r} is import or export; say so under meter_columns"
        )

    def _label_prevails(self, column: Column, headed: str, label: str) -> bool:
        """Tests whether a label may reverse its column: if it is plain, or other rows say the opposite."""
        if direction_in(column.heading) and not headed.startswith("net"):
            return False
        labels = {self.label(row) for row in self.table}
        return bool(direction_in(label)) or any(
            direction_in(each, loosely=True) == SIGNS[headed] for each in labels
        )

    def _rows_direct(self, headed: str | None, key: str) -> bool:
        """Tests whether labels give the direction. They do not if headings or signs already show both."""
        if headed is None:
            return True
        if len({SIGNS[found[1]] for each in self.columns if (found := _MEANING.search(each))}) > 1:
            return False
        return not headed.startswith("net") or not any(
            str(row.cell(key)).startswith("-") for row in self.table
        )

    def _direction_in_title(self) -> int | None:
        meanings = {
            meaning
            for pattern, meaning in self.layout.titles.items()
            for line in self.table.title
            if headers.matches(pattern, line)
        }
        if len(meanings) > 1 and "value" in self.columns:
            raise InputError(
                f"{self.table.place}: its title says import and export; choose under meter_columns"
            )
        return (
            SIGNS[meanings.pop()] if len(meanings) == 1 else statements.direction_in_title(self.table.title)
        )

    def _unit(
        self, column: Column, key: str | None, by_row: Mapping[str, EnergyUnit | None], row: Row
    ) -> EnergyUnit:
        """Returns the one unit that the column's name, its heading, the row and the title agree on."""
        declared = None
        if key:
            declared = EnergyUnit(
                headers.stem(key)[1] or "", column.unit.factor, column.renamed or column.heading
            )
            if self.layout.overrule_headings:
                return declared
        stated = {source: unit for source, unit in by_row.items() if unit}
        if unit := energy_unit_in(column.heading):
            stated[f"{quoted(column.heading)} says"] = unit
        titled = [] if stated else statements.energy_units_in_title(self.table.title)
        if titled and not (declared and any(declared.same_as(unit) for unit in titled)):
            stated |= {"its title says" + " also" * at: unit for at, unit in enumerate(titled[:2])}
        chosen = declared or next(iter(stated.values()), None) or self._assumed_unit(column)
        for source, unit in stated.items():
            if unit.measure == "other" or not unit.same_as(chosen):
                written = row.text("unit") if source == "its unit is" else unit.name
                cause = (
                    "is not electric energy"
                    if unit.measure == "other"
                    else f"the column is read as {chosen.name}"
                )
                raise row.error(f"{source} {quoted(written)}, and {cause}" + _OVERRULE * bool(declared))
        return chosen

    def _assumed_unit(self, column: Column) -> EnergyUnit:
        unit = energy_unit_in(self.layout.unit or "")
        if unit is None or unit.measure == "other":
            raise InputError(
                f"{self.table.place}: nothing gives {column.heading!r} a unit such as kWh or W; "
                "give one as unit under meter_layout"
            )
        if self.layout.name != "table":
            warn(
                f"{self.table.place}: it states no unit, so {column.heading!r} is read in {self.layout.unit}"
            )
        return unit

    def _check_edges(self) -> None:
        """Refuses a start that is headed as an end, or the reverse. A register is read at one moment."""
        if any("register" in key for key in self.columns) or self.layout.values == "registers":
            return
        for name, edge in (("start", "start"), ("time", "start"), ("end", "end")):
            column = self.table.columns.get(name)
            if column and column.renamed and (said := statements.edge_in(column.heading)) not in (None, edge):
                raise InputError(
                    f"{self.table.place}: {column.heading!r} says that it is the {said} of each interval, "
                    f"and it is read as the {edge}{_OVERRULE}"
                )

    def _check_unused(self) -> None:
        """Refuses to leave out a column of energy in a direction that no other column gives."""
        directions = [found[1] for key in self.columns if (found := _MEANING.search(key))]
        if any(each.startswith("net") for each in directions) or "direction" in self.table.columns:
            return
        for column in self.table.unused:
            sign, unit = direction_in(column.heading), energy_unit_in(column.heading)
            is_energy = (
                unit and unit.measure == "wh" and not {"per", "price"} & {*headers.words(column.heading)}
            )
            if sign and is_energy and directions and _DIRECTIONS[sign] not in directions:
                raise InputError(
                    f"{self.table.place}: {column.heading!r} looks like {_DIRECTIONS[sign]}, and is not "
                    "read; under meter_columns, say what it means or ignore it"
                )


def _is_reactive(text: str) -> bool:
    return bool(re.search(r"(?i)r[eé]a[ck]ti[vef]|blind|varh?\b", text))
