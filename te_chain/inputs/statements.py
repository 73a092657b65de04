"""What a file's titles and headings state about energy units, direction, time and dates."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias

from te_chain.inputs import headers
from te_chain.inputs.zones import StatedZone, zone_stated

DateOrder: TypeAlias = Literal["day", "month"]  # which comes first

_PLAIN_DIRECTIONS = {
    -1: r"import\w*|\w*bezug|afname|offtake|soutir\w+|preliev\w+|prelevata|uttag|from grid|grid in|1 8 \d",
    1: r"export\w*|\w*einspeis\w+|inje[ck]t\w+|immiss\w+|immessa|teruglever\w+|inmatning|feed ?in|to grid"
    r"|grid out|2 8 \d",
}
# These are often used loosely, as when an export meter's column is headed Consumption.
_LOOSE_DIRECTIONS = {
    -1: r"consumption|consumed|consommation|consumo|\w*verbrauch|verbruik|usage|forbrug|forbruk|kulutus",
    1: r"production|produced|generation|erzeugung|produktion|productie|tuotanto",
}
_EDGES = {
    "start": r"start\w*|begin\w*|anfang|d[ée]but|inicio|inizio|von|van",
    "end": r"end|ends|ending|ende|eind\w*|fin|fine|until|bis|tot",
}
_TIME_WORD = re.compile(r"(?i)time|zeit|tijd|heure|hora|uhr|\btid|\btz\b|\bhours?\b")
_DATE_PATTERNS: dict[DateOrder, str] = {
    "day": r"(?i)\b(dd|tt|jj)[-/. ]mm[-/. ](yy|jj|aa)",
    "month": r"(?i)\bmm[-/. ](dd|tt|jj)[-/. ](yy|jj|aa)",
}


class EnergyUnit(NamedTuple):
    """A unit of energy or power, as a multiple of kWh or kW."""

    measure: str  # "wh", "w", or "other" for reactive energy, gas and the like
    factor: Decimal
    name: str

    def same_as(self, other: "EnergyUnit") -> bool:
        return self[:2] == other[:2]


def energy_unit_in(text: str) -> EnergyUnit | None:
    """Returns the last unit of energy or power that the text names."""
    for word in reversed(headers.words(text)):
        for measure in ("wh", "w"):
            if unit := headers.unit([word], measure):
                return EnergyUnit(measure, unit.factor, word)
        if word in ("watt", "watts"):
            return EnergyUnit("w", Decimal("0.001"), word)
        if re.fullmatch(r"[km]?va(r|rh|h)|[km]va|therms?|ccf|[mg]j", word) or (
            word == "m3" and "m3" in text.replace("³", "3")
        ):
            return EnergyUnit("other", Decimal(1), word)
    return None


def energy_units_in_title(lines: Sequence[str]) -> list[EnergyUnit]:
    """Returns the units that a title declares. A figure such as `6 kW` and a price's unit declare none."""
    figure = r"(?i)(?<![\d./-])(?!20[1-9]\d\b)\d+([.,]\d+)? ?[kmg]?wh?p?\b|(/|per ) ?[kmg]?wh?\b"
    parts = (part for line in lines for part in re.sub(figure, "", line).split(" | "))
    # A lone W within an address is a point of the compass.
    units = (energy_unit_in(re.sub(r"(?<!in )(?<!en )(?<!: )(?<=\S )W\b", "", part)) for part in parts)
    return list({unit[:2]: unit for unit in units if unit and unit.measure != "other"}.values())


def direction_in(text: str, *, loosely: bool = False) -> int | None:
    """Returns 1 if the text says export, -1 if it says import, and None if it says neither or both."""
    spaced = " ".join(headers.words(re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{3})", " ", text)))
    for patterns in (_PLAIN_DIRECTIONS, _LOOSE_DIRECTIONS)[: 1 + loosely]:
        if signs := [sign for sign, pattern in patterns.items() if re.search(rf"\b({pattern})\b", spaced)]:
            return signs[0] if len(signs) == 1 else None
    return {"a+": -1, "+a": -1, "a-": 1, "-a": 1}.get(text.casefold())


def direction_in_title(lines: Sequence[str]) -> int | None:
    """Like `direction_in`, though in a title `export` alone means the download of the file."""
    of_energy = (
        r"(?i)(energy|grid|solar|direction|channel|register|type|flow)\W+export|export\w*\W+(energy|to|kwh)"
    )
    text = " ".join(
        line if re.search(of_energy, line) else re.sub(r"(?i)export\w*", "", line) for line in lines
    )
    return direction_in(re.sub(r"(?i)important", "", text))


def edge_in(heading: str) -> str | None:
    """Returns "start" or "end" if the heading says which end of an interval its times are."""
    spaced = " ".join(headers.words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))
    edges = [edge for edge, pattern in _EDGES.items() if re.search(rf"\b({pattern})\b", spaced)]
    return edges[0] if len(edges) == 1 else None


def says_running_total(heading: str) -> bool:
    return bool(re.search(r"(?i)[ck]umul|z[äa]e?hlerstand|meterstand|running.total|lifetime", heading))


def date_order_in(text: str) -> DateOrder | None:
    """Returns the order that a pattern such as `dd/mm/yyyy` in the text gives."""
    return next((order for order, pattern in _DATE_PATTERNS.items() if re.search(pattern, text)), None)


def without_date_pattern(heading: str) -> str:
    return re.sub(r"(?i)\b(dd|mm|yyyy)[-/. ](dd|mm)[-/. ](dd|yy(yy)?)\b|\bhh:mm(:ss)?", " ", heading)


def zones_in_title(lines: Sequence[str]) -> list[StatedZone]:
    """Returns the zones that a title declares. The zone of a moment, as in `made 10:00 UTC`, is not one."""
    found = {}
    for line in lines:
        text = re.sub(r"\d:\d\d(:\d\d)? ?([AP]M )?\(?[A-Z]{3,4}\b([+-][\d:]+)?", "", line)
        zone = zone_stated(text)
        if zone is None or (zone.name in ("est", "ist", "west", "wet") and zone.name.upper() not in text):
            continue
        if (
            _TIME_WORD.search(text)
            or re.search(r"UTC|GMT|CES?T|MES?Z|AE[SD]T|/", zone.name.upper())
            or "UTC" in text
        ):
            found[zone.name] = zone
    return list(found.values())
