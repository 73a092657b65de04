"""A series of prices, aligned to a round's periods."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.core.units import MAX_PRICE_NANO, NANO, to_nano, to_price
from te_chain.inputs import headers
from te_chain.inputs.alignment import Alignment, TimedRow
from te_chain.inputs.entsoe import entsoe_sheet
from te_chain.inputs.formats import PriceFormat, Recognised, known_formats, recognise
from te_chain.inputs.messages import quoted, warn
from te_chain.inputs.money import same_currency
from te_chain.inputs.numbers import is_blank
from te_chain.inputs.price_units import combined, price_unit_in, price_unit_in_title
from te_chain.inputs.rows import Row, Table
from te_chain.inputs.series import (
    SeriesSummary,
    area_rows,
    choose_area,
    series_table,
    timed_rows,
)
from te_chain.inputs.settings import SeriesFile
from te_chain.inputs.sheets import read_content, sheets_in
from te_chain.inputs.times import Clock
from te_chain.inputs.xml_files import is_xml, parse_xml

_PRICE_NAMES = ("price", "real price", "spot price", "day ahead price", "wholesale price")
_ENERGIES = {Fraction(1000): "Wh", Fraction(1): "kWh", Fraction(1, 1000): "MWh", Fraction(1, 10**6): "GWh"}
# In euros, pounds or dollars, a higher mean for one kWh is more likely a price for one MWh, or in cents.
_HIGHEST_USUAL_MEAN_NANO = 2 * NANO


def read_prices(
    path: Path | str,
    clock: Clock,
    periods: int,
    *,
    column: str | None = None,
    unit: str | None = None,
    currency: str | None = None,
) -> tuple[int, ...]:
    """Returns each period's price in nano for one kWh. See `read_price_series`."""
    source = SeriesFile(file=str(path), column=column, unit=unit)
    prices, _ = read_price_series(Path(path), source, clock, periods, currency)
    return tuple(each for each in prices if each is not None)


def read_price_series(
    path: Path,
    source: SeriesFile,
    clock: Clock,
    periods: int,
    currency: str | None,
    needed: range | None = None,
) -> tuple[tuple[int | None, ...], SeriesSummary]:
    """Returns each period's price in nano for one kWh, and what was understood of the file.

    A period that spans several rows gets their average over time. Raises InputError if a period has no
    price, or if the prices are not in the market's `currency`. Only with `needed` can a price be None: in
    a period whose index is outside that range.
    """
    content, column, area = read_content(path), source.column, source.area
    if is_xml(content):
        described = PriceFormat(name="ENTSO-E XML", columns={"area": "area"})
        sheets, column, area = [entsoe_sheet(parse_xml(content, path), path)], None, area or column
    elif found := recognise(sheets := sheets_in(content, path), known_formats().prices):
        described, sheets = found.format, found.sheets
        column, area = _column_and_area(found, source)
    else:
        described = PriceFormat()
    name = "chosen_price" if column else "price"
    table = series_table(sheets, {name: (column,) if column else _PRICE_NAMES}, source, described)
    unit = _unit(table, name, source.unit, described, currency)
    factor = Fraction(unit.factor / table.columns[name].unit.factor)

    def price_nano(row: Row) -> Fraction:
        found = Fraction(row.decimal(name)) * factor * NANO
        if abs(found) > MAX_PRICE_NANO:
            raise row.error(
                f"the price {quoted(row.cell(name))} is beyond {to_price(MAX_PRICE_NANO):,.0f} for one kWh"
            )
        return found

    rows = area_rows(table, area, described)
    if described.name != "table":  # an export keeps an empty row for the hour that the clocks skip
        rows = [row for row in rows if not is_blank(row.cell(name))]
    timed = timed_rows(table, rows, clock, range(periods) if needed is None else needed, source, described)
    timed = _whole_hours(timed) if described.hours_in_first_row else timed
    means = Alignment(table.place, timed, clock, periods).means(price_nano, "price", needed)
    scale, add_nano = Fraction(str(source.scale)), to_nano(source.add)
    prices = tuple(None if mean is None else round(mean * scale) + add_nano for mean in means)
    known = [each for each in prices if each is not None] or [0]
    heading = table.columns[name].heading + (f", {area}" if area else "")
    lowest, highest = to_price(min(known)), to_price(max(known))
    if source.unit is None and not unit.per_energy:
        _warn_of_no_unit(table, name, [each - add_nano for each in prices if each is not None])
    in_file = table.currencies()
    only = in_file[0] if len(in_file) == 1 else None  # several may belong to other areas' rows
    stated = (unit.currency or only) if source.scale == 1 else None
    return prices, SeriesSummary(
        table.place, described.name, heading, _unit_name(unit, currency), lowest, highest, stated
    )


def _whole_hours(timed: Sequence[TimedRow]) -> list[TimedRow]:
    """Stretches an hour's only row over that hour, where the hour before or after has only one too."""
    counts = Counter(each.start_utc_s // 3600 for each in timed)
    alone = {
        start
        for start, end, _ in timed
        if start % 3600 == 0 and counts[start // 3600] == 1 and end < start + 3600
    }
    return [
        TimedRow(start, start + 3600 if start in alone and alone & {start - 3600, start + 3600} else end, row)
        for start, end, row in timed
    ]


def _column_and_area(found: Recognised[PriceFormat], source: SeriesFile) -> tuple[str, str | None]:
    """Returns the heading of the prices in a known export, and the area to look for in its rows."""
    described, place = found.format, found.sheets[0].place
    headings = [
        each for each in found.headings if not any(headers.matches(old, each) for old in described.columns)
    ]
    area = source.area or source.column
    if source.column in found.headings:
        return str(source.column), source.area if "area" in described.columns.values() else None
    priced = [each for each in headings if headers.matches(described.prices, each)]
    if not priced:
        raise InputError(f"{place}: it looks like a file of {described.name}, and has no column of prices")
    if "area" in described.columns.values() and len(priced) == 1:
        names_column = source.column and headers.matches(f"{source.column}*", priced[0])
        area = source.area if names_column else area
        # An older download names its one area in a heading.
        return priced[0], None if area and any(
            headers.matches(f"* {area}", each) for each in headings
        ) else area
    if area is None and len(priced) == 1:
        return priced[0], None
    if area is None and described.area and any(each.startswith(described.area) for each in priced):
        warn(f"{place}: it has several areas, and {described.area} is read; choose another as area")
        area = described.area
    return choose_area(priced, area, place), None


def _unit(
    table: Table, name: str, told: str | None, described: PriceFormat, currency: str | None
) -> headers.Unit:
    """Returns the unit on which the heading, the title, the format and the scenario agree."""
    heading, place = table.columns[name].heading, table.place
    given = None if told is None else headers.unit(headers.words(told), "price")
    if told is not None and given is None:
        raise InputError(f"{place}: {told!r} is not a unit of price; write one like EUR/MWh or ct/kWh")
    try:
        declared = price_unit_in(heading.replace("Currency/", "per "))
    except ValueError as error:
        if given is None or str(error).startswith("per "):
            raise InputError(
                f"{place}: the unit of {heading!r} is not understood, at {quoted(error)}; "
                "if it is a price for energy, give its unit, as in `unit: ct/kWh`"
            ) from None
        declared = headers.unit(
            [word for word in headers.words(heading) if headers.unit([word], "wh")][:1], "price"
        )
    source = f"the heading {heading!r}"
    try:
        unit = combined([declared, given])
        if not (declared and declared.per_energy and declared.names_money):
            source = "its title"
            unit = combined([unit, price_unit_in_title(table.title)])
        source = f"the unit of {described.name}, {described.unit},"
        unit = combined([unit, headers.unit(headers.words(described.unit or ""), "price")])
    except ValueError:
        raise InputError(
            f"{place}: {source} disagrees with the unit {told or 'that is stated elsewhere'}"
        ) from None
    if not same_currency(unit.currency, headers.currency_code(currency or "")):
        raise InputError(
            f"{place}: the prices under {heading!r} are in {unit.currency}, and the market is in {currency}"
        )
    table.check_currency(currency)
    table.check_unit_cells({name: unit})
    return unit


def _warn_of_no_unit(table: Table, name: str, prices_nano: Sequence[int]) -> None:
    """Warns that prices are taken to be for one kWh, unless a plain `price` column has usual values."""
    heading = table.columns[name].heading
    assumed = f"{table.place}: {heading!r} declares no unit, so it is read as a price for one kWh"
    if sum(map(abs, prices_nano)) > _HIGHEST_USUAL_MEAN_NANO * len(prices_nano):
        warn(
            f"{assumed}, though it reaches {to_price(max(prices_nano, key=abs)):g}. "
            "Give its unit, as in `unit: EUR/MWh` or `unit: ct/kWh`"
        )
    elif headers.words(heading) != ["price"] or _speaks_of_mwh(table):
        warn(assumed)


def _speaks_of_mwh(table: Table) -> bool:
    return "mwh" in " ".join([*table.title, *(column.heading for column in table.unused)]).casefold()


def _unit_name(unit: headers.Unit, currency: str | None) -> str:
    money = unit.currency or currency or "currency"
    energy = _ENERGIES[Fraction(unit.factor) * (100 if unit.in_hundredths else 1)]
    return f"{'0.01 ' * unit.in_hundredths}{money}/{energy}"
