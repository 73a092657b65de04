"""Recognises the exports that formats.toml describes, by their headings."""

import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from functools import cache
from importlib.resources import files
from itertools import islice
from typing import Generic, Literal, TypeVar

from pydantic import Field

from te_chain.core.errors import InputError
from te_chain.inputs.columns import TITLE_ROWS
from te_chain.inputs.headers import matches
from te_chain.inputs.limits import MAX_COLUMNS
from te_chain.inputs.settings import DateOrderKey, MeterLayout, Section, SeriesFile
from te_chain.inputs.sheets import Sheet
from te_chain.inputs.statements import DateOrder
from te_chain.inputs.time_columns import TimeContext
from te_chain.inputs.zones import zone_named

_ORDERS: dict[str | None, DateOrder] = {"day-first": "day", "month-first": "month"}


class Format(Section):
    """What every description holds."""

    name: str = "table"
    headings: tuple[str, ...] = ()  # each of these patterns fits a heading
    title: str | None = None  # this pattern fits a line above the headings
    no_other_headings: bool = False  # every heading is in `headings` or `columns`
    columns: dict[str, str] = Field(default={})  # what each heading means, as in meter_columns
    decimal_mark: Literal[".", ","] | None = None
    timezone: str | None = None
    date_order: DateOrderKey | None = None
    unit: str | None = None  # where the file states none

    def fits(self, cells: Sequence[str], title: Sequence[str]) -> bool:
        known = (*self.headings, *self.columns)
        return (
            all(any(matches(pattern, cell) for cell in cells) for pattern in self.headings)
            and (self.title is None or any(matches(self.title, line) for line in title))
            and (not self.no_other_headings or all(any(matches(p, cell) for p in known) for cell in cells))
        )


class MeterFormat(Format, MeterLayout):
    """A meter file. It takes the keys of a scenario's `meter_layout` too."""

    titles: dict[str, str] = Field(default={})  # the direction that a title gives
    direction: str | None = None  # assumed, with a warning, where nothing gives one
    only_if_rising: bool = False  # it fits only a file whose values are running totals
    sensors: bool = False  # each meter is one sensor, whose name gives its direction, logged on change


class PriceFormat(Format):
    """A price file."""

    prices: str = "price"  # the pattern of the prices' heading, or of one heading for each area
    area: str | None = None  # assumed, with a warning, where the file has several
    main_auctions: tuple[str, ...] = ()  # the cells of the `auction` column whose rows are read
    hours_in_first_row: bool = False  # among shorter rows, an hour's price fills only its first row
    ends_below_minutes: int = 0  # times end their intervals if the step is shorter than this


class Formats(Section):
    meters: tuple[MeterFormat, ...]
    prices: tuple[PriceFormat, ...]


_Format = TypeVar("_Format", bound=Format)


@dataclass(frozen=True)
class Recognised(Generic[_Format]):
    format: _Format
    sheets: list[Sheet]  # those that are in the format
    headings: list[str]


@cache
def known_formats() -> Formats:
    text = files("te_chain.inputs").joinpath("formats.toml").read_text(encoding="utf-8")
    return Formats.model_validate(tomllib.loads(text))


def time_context(
    zone: tzinfo, described: Format, told: MeterLayout | SeriesFile, round_s: range
) -> TimeContext:
    """Joins what the scenario and the format say about a file's times. The scenario's keys come first."""
    name = told.timezone or described.timezone
    return TimeContext(
        zone_named(name) if name else zone,
        "key" if told.timezone else "format" if described.timezone else "scenario",
        _ORDERS.get(told.date_order),
        _ORDERS.get(described.date_order),
        round_s,
    )


def recognise(sheets: Sequence[Sheet], formats: Sequence[_Format]) -> Recognised[_Format] | None:
    """Returns the first of the formats that a row near the top of a sheet is the header of."""
    found = [each for sheet in sheets if (each := _recognise_sheet(sheet, formats))]
    if not found:
        return None
    alike = [each.sheets[0] for each in found if each.format is found[0].format]
    return Recognised(found[0].format, alike, found[0].headings)


def _recognise_sheet(sheet: Sheet, formats: Sequence[_Format]) -> Recognised[_Format] | None:
    title: list[str] = []
    with suppress(InputError):  # under the wrong delimiter, quotes can look unclosed
        for _, row in islice(sheet.lines(), TITLE_ROWS):
            cells = [str(cell)[:200] for cell in row[:MAX_COLUMNS] if cell != ""]
            headings = [cell for cell in cells if not cell[0].isdigit()]
            for each in formats if len(headings) > 1 else ():
                if each.fits(headings, title):
                    return Recognised(each, [sheet], cells)
            title.append(" ".join(cells))
    return None
