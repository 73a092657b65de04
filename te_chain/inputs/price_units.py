"""The unit of a price, from wherever a file states it: a heading of free text, a title or a cell."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

from te_chain.inputs import headers
from te_chain.inputs.headers import Unit
from te_chain.inputs.money import CURRENCIES, HUNDREDTHS, same_currency

_PER = ("per", "pro", "par")
_PRICE_WORD = re.compile(
    r".*(price|preis|prijs|pris|prix|precio|prezzo|cena|hinta|cost|rate|tarif+|lb?mp|spot)s?"
)
_OTHER_MEASURES = ("w", "kw", "mw", "gw", "j", "mj", "gj", "therm", "mmbtu", "m3", "mvarh", "kvarh", "twh")


def price_unit_in(heading: str) -> Unit | None:
    """Returns the unit anywhere in a heading such as `Zone C [EUR/MWh] final`, or None if it has none.

    Raises ValueError with the words of a unit that is stated and not understood.
    """
    brackets = re.findall(r"[(\[]([^)\]]*)", heading)
    for text in (*brackets, heading):
        if found := _per_energy(text, strict=True):
            return found if found.names_money else combined([found, _money_in(heading, brackets)])
    return _money_in(heading, brackets)


def price_unit_in_title(lines: Sequence[str]) -> Unit | None:
    """Returns the unit that a title declares for prices. Raises ValueError if it declares two."""
    units = []
    for line in lines:
        # A figure such as "cap 3000 EUR/MWh" quotes a price, and declares nothing. A year is no figure.
        if re.search(r"(?<![\d./-])(?!20[1-9]\d\b)\d+([.,]\d+)? ?[^\s\d/]{0,5} ?(/|per ) ?[kM]Wh", line):
            continue
        unit = _per_energy(line, strict=False)
        if unit and (unit.names_money or not set(_PER).isdisjoint(headers.words(line))):
            units.append(unit)
        for named in re.findall(
            r"(?i)(?:\b(?:in|en|currency|währung|valuta)\b:? +|[(\[])([^\s,.;)\]/]+)", line
        ):
            units += filter(None, [_money_in(named, [named] if len(named) > 2 else [])])
    return combined(units) if units else None


def combined(units: Iterable[Unit | None]) -> Unit:
    """Joins statements that each give the money, the energy or both. Raises ValueError if they disagree."""
    stated = [unit for unit in units if unit]
    hundredths = {unit.in_hundredths for unit in stated if unit.names_money}
    energies = {unit.factor * (100 if unit.in_hundredths else 1) for unit in stated if unit.per_energy}
    currencies = sorted((unit.currency for unit in stated if unit.currency), key=len, reverse=True)
    if (
        len(hundredths) > 1
        or len(energies) > 1
        or not all(same_currency(currencies[0], c) for c in currencies)
    ):
        raise ValueError("more than one unit")
    factor = next(iter(energies), Decimal(1)) / (100 if True in hundredths else 1)
    return Unit(factor, next(iter(currencies), None), True in hundredths, bool(energies))


def _per_energy(text: str, *, strict: bool) -> Unit | None:
    """Reads a unit that ends in an energy, such as `ct/kWh`."""
    words = headers.words(text)
    for at, word in enumerate(words[1:], 1):
        if strict and words[at - 1] in _PER and word in _OTHER_MEASURES:
            raise ValueError(f"per {word}")
    end = next((at + 1 for at, word in enumerate(words) if headers.unit([word], "wh")), None)
    if end is None:
        return None
    start = next(at for at in range(end) if headers.unit(words[at:end], "price"))
    found = headers.unit(words[start:end], "price")
    before = words[start - 1] if start else ""
    if found and strict and before:
        multiple = re.fullmatch(r"10*|0+1?|k|mio|thousands?", before) and not _ends_name(text, before)
        unknown_money = not found.names_money and words[start] in _PER and not _PRICE_WORD.fullmatch(before)
        if multiple or (unknown_money and not re.search(r"(?i)[(\[]/?(per )?[kmg]wh", text)):
            raise ValueError(before)
    return found


def _ends_name(text: str, word: str) -> bool:
    """Tests whether the word ends a name such as `Zone 1` or `Zone K`, and so is no multiplier."""
    return word in ("1", "k") and not re.search(rf"(?i)(^|[(\[.,]){word}|{word}(€|\$|£|eur|usd)", text)


def _money_in(heading: str, brackets: Sequence[str]) -> Unit | None:
    """Reads money that is named with no energy: in brackets, as a code or symbol, or as the last word."""
    for text in brackets:
        if (found := headers.unit(headers.words(text), "price")) and found.names_money:
            return found
    words = headers.words(heading)
    last = [word for word in words[-1:] if word in CURRENCIES or word in HUNDREDTHS]
    if last and (len(last[0]) > 2 or not last[0].isalpha() or _ends_small(heading)):
        return headers.unit(
            [word for word in words[-2:] if word in CURRENCIES or word in HUNDREDTHS], "price"
        )
    marked = re.findall(r"(?<![A-Za-z])[A-Z]{3}(?![A-Za-z])|[^\w\s]|Kč|zł", heading)
    return (
        headers.unit(named[:1], "price")
        if (named := [m.lower() for m in marked if m.lower() in CURRENCIES])
        else None
    )


def _ends_small(heading: str) -> bool:
    """Tests whether the last letter is small: `Zone C` and `Price FR` name places, and `price_ct` money."""
    return heading.rstrip(" .")[-1:].islower()
