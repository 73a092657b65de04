"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from decimal import Decimal

_BLANKS = {"", "-", "n/a", "#n/a", "na", "n/e", "nan", "null", "unavailable", "unknown"}
_INFINITE = {"inf", "+inf", "infinity", "∞"}
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": " ", "'": " ", "\xa0": " ", "\u202f": " "}
)
_WIDE = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # full-width signs and digits
_SYMBOL = re.compile(r"(?<![0-9.,])([€£$¥₹]) ?| ?([€£$¥₹])(?![0-9.,])")


def without_symbol(text: str) -> tuple[str, str | None]:
    """Splits a price in a spreadsheet's currency format into its number and its symbol."""
    found = _SYMBOL.search(text)
    return (text[: found.start()] + text[found.end() :], found[1] or found[2]) if found else (text, None)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|[1-9]\d{{0,2}}(?: \d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?", re.ASCII)


_PLAIN = re.compile(r"-?([0-9]{1,30})\.([0-9]{1,30})")  # the commonest form, which has a shorter way
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(text: str) -> dict[str, Decimal]:
    """Returns the value of the text under each decimal mark that makes it a number. `1,250` has two."""
    if text.isascii() and text.isdigit() and len(text) <= 64:
        return dict.fromkeys(_PATTERNS, Decimal(text))
    if plain := _PLAIN.fullmatch(text):
        if len(plain[2]) != 3 or len(plain[1]) > 3 or plain[1][0] == "0":
            return {".": Decimal(text)}
        return {".": Decimal(text), ",": Decimal(text.replace(".", ""))}
    if text.casefold() in _INFINITE:
        return dict.fromkeys(_PATTERNS, Decimal("inf"))
    if len(text) > 64:
        return {}
    if not text.isascii():
        text = text.translate(_WIDE)
    text = text.translate(_SPELLINGS)
    if accounting := re.fullmatch(r"\(([^+-]+)\)|([^+-]+)-", text):
        text = f"-{accounting[1] or accounting[2]}"
    return {
        mark: Decimal(text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def marks_shown(texts: Iterable[str]) -> set[str]:
    """Returns the decimal marks that some of these numbers can only be read with."""
    marks: set[str] = set()
    for text in texts:
        # A plain number can only show the point, so once that is known it has no more to tell.
        if "," in text or ("." in text and ("." not in marks or not _PLAIN.fullmatch(text))):
            values = readings(without_symbol(text)[0])
            marks.update(values if len(values) == 1 else ())
    return marks


def is_blank(cell: object) -> bool:
    """Tests whether a cell is empty, or says that there is no value."""
    return isinstance(cell, str) and cell.casefold() in _BLANKS
