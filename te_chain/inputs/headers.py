"""Matches a table's headings to the columns that a reader wants, and reads the units that they declare."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from fnmatch import fnmatchcase
from functools import cache, lru_cache

from te_chain.inputs.money import CURRENCIES, HUNDREDTHS

_PREFIXES = {"": Decimal("0.001"), "k": Decimal(1), "m": Decimal(1000), "g": Decimal(10**6)}
_MEASURES = ("wh", "w", "varh", "var", "va")
_WATT_HOUR = re.compile(
    r"([kmg])(?:w[ ·⋅.-]h|whrs?|w-hrs?|(?:ilo|ega)watt[ -]?(?:hours?|stunden?|uur|heures?))(?![a-z])"
)


@dataclass(frozen=True)
class Unit:
    """What a cell is multiplied by to give the reader's unit."""

    factor: Decimal = Decimal(1)
    currency: str | None = None
    in_hundredths: bool = False
    per_energy: bool = False  # whether a price's unit says for how much energy

    @property
    def names_money(self) -> bool:
        return self.currency is not None or self.in_hundredths


def words(heading: str) -> list[str]:
    """Splits a heading into lower-case words and symbols, with one spelling for each unit of energy."""
    folded = unicodedata.normalize("NFKC", heading).casefold().replace("/", " per ")
    folded = _WATT_HOUR.sub(r"\1wh", re.sub(r"([км])вт[ ·⋅.*]?(?:год|ч)", _latin_unit, folded))
    folded = re.sub(r"(per)?([km]wh)\b", r" \1 \2", folded)  # as in PricePerMWh
    return re.findall(r"[^\W_]+|[£$¢¥฿\u20a0-\u20bf%]", folded)


def _latin_unit(cyrillic: re.Match[str]) -> str:
    return "kwh" if cyrillic[1] == "к" else "mwh"


def matches(pattern: str, text: str) -> bool:
    """Tests a text against a pattern in which * is any text. Case and punctuation do not count."""
    return fnmatchcase(_spaced(text), _glob(pattern))


@lru_cache(maxsize=4096)
def _spaced(text: str) -> str:
    return " ".join(words(text))


@cache
def _glob(pattern: str) -> str:
    # A star stays joined to its word, or apart from it, as it was written.
    return "*".join(
        " " * (at > 0 and piece.startswith(" "))
        + _spaced(piece)
        + " " * (piece.strip() != "" and piece.endswith(" "))
        for at, piece in enumerate(pattern.strip().split("*"))
    )


def currency_code(text: str) -> str | None:
    """Returns the currency that a code, name or symbol stands for."""
    return CURRENCIES.get("".join(words(text)))


def stem(column: str) -> tuple[str, str | None]:
    """Returns a column's name without its unit, and what that unit measures."""
    name, _, last = column.rpartition("_")
    if name.endswith("_per") and last == "kwh":
        return name.removesuffix("_per"), "price"
    if name and last.startswith("k") and last[1:] in _MEASURES:
        return name, last[1:]
    return column, "price" if last == "price" else None


def remainder(heading_words: list[str], names: Iterable[str]) -> list[str] | None:
    """Returns the words of a heading after the longest of the names that it starts with."""
    starts = {"".join(heading_words[:count]): count for count in range(1, len(heading_words) + 1)}
    counts = [starts[key] for name in names if (key := _joined(name)) in starts]
    return heading_words[max(counts) :] if counts else None


@cache
def _joined(name: str) -> str:
    return "".join(words(name))


def unit(rest: list[str], measure: str | None) -> Unit | None:
    """Returns the unit that the words declare, or None if they are not a unit of this measure."""
    rest = [word for word in rest if word != "in"]
    if measure is None:
        return None if rest else Unit()
    if measure != "price":
        prefix = rest[0].removesuffix(measure) if len(rest) == 1 and rest[0].endswith(measure) else None
        return Unit(_PREFIXES[prefix]) if prefix in _PREFIXES else None
    factor, currency = Decimal(1), None
    if energy := unit(rest[-1:], "wh"):
        factor /= energy.factor
        rest = rest[:-2] if rest[-2:-1] in (["per"], ["pro"], ["par"]) else rest[:-1]
    if in_hundredths := any(word in HUNDREDTHS for word in rest):
        factor /= 100
    for word in rest:
        if word not in CURRENCIES and word not in HUNDREDTHS:
            return None
        currency = currency or CURRENCIES.get(word) or HUNDREDTHS.get(word)
    return Unit(factor, currency, in_hundredths, energy is not None)
