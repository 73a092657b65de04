"""How names and times are shown. It imports nothing slow."""

from datetime import UTC, datetime


def printable(text: str) -> str:
    """Names come from the ledger, and must not be able to steer a terminal or forge a line."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def iso_time(utc_s: int) -> str:
    return datetime.fromtimestamp(utc_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
