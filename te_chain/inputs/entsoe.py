"""ENTSO-E's XML price documents (type A44), turned into a table."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from te_chain.core.errors import InputError
from te_chain.inputs.messages import quoted, some
from te_chain.inputs.sheets import Cell, Sheet
from te_chain.inputs.xml_files import child_text

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_DAY_AHEAD = ("", "A01")
_VARIABLE_BLOCKS = "A03"  # a curve in which a price holds until the next point that is given


class _Period(NamedTuple):
    step: timedelta
    area: str
    start: datetime
    end: datetime
    element: "Element"
    holds: bool


def entsoe_sheet(root: "Element", path: Path) -> Sheet:
    """Returns a row for each price of the main day-ahead auction."""
    if root.tag != "Publication_MarketDocument":
        reason = child_text(root, "Reason", "text")
        raise InputError(
            f"{path}: this XML is not an ENTSO-E price document"
            + f"; it says {quoted(reason)}" * bool(reason)
        )
    chosen = [
        series
        for series in root.findall("TimeSeries")
        if child_text(series, "contract_MarketAgreement.type") in _DAY_AHEAD
        and child_text(series, "classificationSequence_AttributeInstanceComponent.position") in ("", "1")
    ]
    units = {
        f"{child_text(s, 'currency_Unit.name')}/{child_text(s, 'price_Measure_Unit.name')}" for s in chosen
    }
    if len(units) != 1 or not re.fullmatch(r"\w+/\w+", next(iter(units))):
        raise InputError(
            f"{path}: it must hold day-ahead prices in one unit, and has {some(sorted(units)) or 'none'}"
        )
    rows: list[list[Cell]] = [["area", "time", "end", f"price ({units.pop()})"]]
    try:
        periods = [period for series in chosen for period in _periods(series)]
        # Before sequences were numbered, a second auction's quarter hours stood beside the main one's hours.
        longest: dict[tuple[str, datetime], timedelta] = {}
        for period in periods:
            longest[period.area, period.end] = max(
                period.step, longest.get((period.area, period.end), period.step)
            )
        rows += (row for each in periods if each.step == longest[each.area, each.end] for row in _rows(each))
    except (ValueError, ArithmeticError, TypeError) as error:
        raise InputError(f"{path}: a Period's times, resolution or points are not valid") from error
    return Sheet(str(path), ",", lambda: enumerate(rows))


def _periods(series: "Element") -> Iterator[_Period]:
    for element in series.findall("Period"):
        start, end = (
            datetime.fromisoformat(child_text(element, "timeInterval", tag)) for tag in ("start", "end")
        )
        resolution = re.fullmatch(r"PT([1-9]\d*)([MH])", child_text(element, "resolution"))
        if resolution is None:
            raise ValueError
        step = timedelta(minutes=int(resolution[1]) * (60 if resolution[2] == "H" else 1))
        holds = child_text(series, "curveType") == _VARIABLE_BLOCKS
        yield _Period(step, child_text(series, "in_Domain.mRID"), start, end, element, holds)


def _rows(period: _Period) -> Iterator[list[Cell]]:
    points = sorted(
        (
            period.start + (int(child_text(point, "position")) - 1) * period.step,
            Decimal(child_text(point, "price.amount")),
        )
        for point in period.element.findall("Point")
    )
    for at, (start, price) in enumerate(points):
        if not (period.start <= start < period.end and price.is_finite()):
            raise ValueError
        following = points[at + 1][0] if at + 1 < len(points) else period.end
        yield [period.area, start, following if period.holds else start + period.step, price]
