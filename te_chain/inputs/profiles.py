"""Series of power or plain numbers in a file, aligned to given periods."""

import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.inputs.alignment import Alignment, TimedRow
from te_chain.inputs.formats import PriceFormat
from te_chain.inputs.messages import quoted
from te_chain.inputs.rows import Row, Table
from te_chain.inputs.series import SeriesSummary, area_rows, series_table, timed_rows
from te_chain.inputs.settings import SeriesFile
from te_chain.inputs.sheets import read_sheets
from te_chain.inputs.statements import EnergyUnit, energy_unit_in, energy_units_in_title
from te_chain.inputs.times import Clock, show_time

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]*)?")
_UNIT_ENDINGS = ("", "w", "kw", "mw", "wh", "kwh", "mwh")


def read_profiles(
    path: Path,
    sources: Sequence[SeriesFile],
    clock: Clock,
    periods: int,
    *,
    needed: range | None = None,
    as_power: bool = True,
) -> list[tuple[tuple[float, ...], SeriesSummary]]:
    """Returns each source's mean in each period, and what was understood of it. The file is parsed once.

    Power is in kW, and a column of energy is divided by the length of its rows. Without `as_power`, numbers
    are taken as they stand. The first source's keys say how to read the times. With `needed`, periods of
    other indices may be NaN. Raises InputError if the file states no unit, does not cover the periods, or
    has rows that neither lie within a period nor hold whole periods.
    """
    plain, endings = PriceFormat(), _UNIT_ENDINGS if as_power else ("",)
    names = {column: f"{column} column" for column in (source.column or "power" for source in sources)}
    spellings = {name: [f"{column} {ending}" for ending in endings] for column, name in names.items()}
    table = series_table(read_sheets(path), spellings, sources[0], plain)
    rows = area_rows(table, sources[0].area, plain)
    timed = timed_rows(table, rows, clock, range(periods) if needed is None else needed, sources[0], plain)
    _check_steps(table, timed, clock, periods)
    alignment = Alignment(table.place, timed, clock, periods)
    hours = {row: (end - start) / 3600 for start, end, row in timed}

    def value(name: str, unit: EnergyUnit | None, row: Row) -> float:
        cell = row.cell(name)
        # A year of many homes has millions of cells, and between commas a point is always the decimal mark.
        quick = table.delimiter == "," and isinstance(cell, str) and _PLAIN_NUMBER.fullmatch(cell)
        number = float(str(cell)) if quick else row.number(name)
        return number / hours[row] if unit and unit.measure == "wh" else number

    profiles = []
    for source in sources:
        name = names[source.column or "power"]
        unit = _unit(table, name, source.unit) if as_power else None
        scale = source.scale * float(unit.factor if unit else 1)
        means = alignment.means(partial(value, name, unit), "value", needed)
        values = tuple(math.nan if mean is None else mean * scale + source.add for mean in means)
        known = [each for each in values if not math.isnan(each)] or [0]
        heading, unit_name = table.columns[name].heading, unit.name if unit else ""
        profiles.append(
            (values, SeriesSummary(table.place, plain.name, heading, unit_name, min(known), max(known)))
        )
    return profiles


def _check_steps(table: Table, timed: Sequence[TimedRow], clock: Clock, periods: int) -> None:
    if len(timed) == 1 and table.columns.keys().isdisjoint(("period", "end")):
        raise InputError(f"{table.place}: one row shows no step; give it an end")
    for start, end, row in timed:
        first, last = ((each - clock.start_utc_s) / clock.period_s for each in (start, end))
        within_one = last <= first // 1 + 1
        if first < periods and last > 0 and not (within_one or (first.is_integer() and last.is_integer())):
            raise row.error(
                f"its step of {(end - start) / 60:g} minutes from {show_time(start, clock.zone)} does not "
                f"fit the periods of {clock.period_s / 60:g} minutes"
            )


def _unit(table: Table, name: str, told: str | None) -> EnergyUnit:
    heading = table.columns[name].heading
    stated = [unit for text in (heading, *table.unit_cells) if (unit := energy_unit_in(text))]
    stated = stated or energy_units_in_title(table.title)
    if told is not None:
        given = energy_unit_in(told)
        if given is None:
            raise InputError(f"{table.place}: {told!r} is not a unit of power; write one like kW or W")
        stated.append(given)
    if not stated or stated[0].measure == "other":
        raise InputError(
            f"{table.place}: {quoted(heading)} declares no unit of power; give one, as in `unit: kW`"
        )
    if other := next((unit for unit in stated if not unit.same_as(stated[0])), None):
        raise InputError(
            f"{table.place}: {quoted(heading)} is said to be in both {stated[0].name} and {other.name}"
        )
    return stated[0]
