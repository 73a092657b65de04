"""How readers tell users what they noticed."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputWarning(UserWarning):
    """A file was read, on an assumption that its owner should know of."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def suggestion(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """Returns the end of a message that offers the nearest choice, or nothing if none is near."""
    by_fold = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold()[:100], by_fold, n=1, cutoff=cutoff)
    return f"; did you mean {by_fold[near[0]]!r}?" if near else ""


def some(items: Iterable[object], most: int = 5) -> str:
    """Lists the items for a message, cut short if there are many."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
