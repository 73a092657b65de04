"""JSON on the ledger. The first byte says how it is stored."""

import json
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any

from te_chain.chain import keccak
from te_chain.core.errors import ChainError

_PLAIN, _COMPRESSED, _PIECES = b"\x00", b"\x01", b"\x02"
# Nodes commonly refuse transactions over 128 KiB, and a document shares one with other data.
_INLINE_BYTES = 16_000
_PIECE_BYTES = 96_000
_MAX_JSON_BYTES = 256 * 2**20


class UnreadableError(ChainError):
    """What was published is not what this version can read."""


def compact_json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()


def parse_json(text: bytes) -> dict[str, Any]:
    """An object with finite numbers only."""
    try:
        document = json.loads(text, parse_constant=_finite, parse_float=_finite)
    except (ValueError, RecursionError) as error:
        raise UnreadableError(f"it is not JSON ({error})") from None
    if not isinstance(document, dict):
        raise UnreadableError("it is not a JSON object")
    return document


def encode_document(document: Mapping[str, Any]) -> tuple[bytes, list[bytes]]:
    """A short reference, and the pieces that must be published for it to be read."""
    text = compact_json(document)
    stored = min(_PLAIN + text, _COMPRESSED + zlib.compress(text, 9), key=len)
    if len(stored) <= _INLINE_BYTES:
        return stored, []
    pieces = [stored[start : start + _PIECE_BYTES] for start in range(0, len(stored), _PIECE_BYTES)]
    return _PIECES + b"".join(map(keccak, pieces)), pieces


def decode_document(stored: bytes, published: Callable[[bytes], bytes]) -> dict[str, Any]:
    """`published` gives the piece that has a hash."""
    if (
        stored[:1] == _PIECES
        and len(stored) % 32 == 1
        and len(stored) // 32 * _PIECE_BYTES <= _MAX_JSON_BYTES
    ):
        stored = b"".join(published(stored[start : start + 32]) for start in range(1, len(stored), 32))
    if stored[:1] == _PLAIN:
        return parse_json(stored[1:])
    if stored[:1] != _COMPRESSED:
        raise UnreadableError("it is in an unknown encoding")
    try:
        return parse_json(zlib.decompressobj().decompress(stored[1:], _MAX_JSON_BYTES))
    except zlib.error as error:
        raise UnreadableError(f"it is damaged ({error})") from None


def _finite(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise ValueError(f"{text} is not a finite number")
    return number
