"""Amounts, times and refusals, as a householder reads them."""

import re
from datetime import UTC, datetime, tzinfo
from decimal import Decimal

from te_chain.client.tariffs import published_tariffs, zone_of
from te_chain.core.units import J_PER_KWH
from te_chain.ledger.ledger import Ledger


class Words:
    """Writes exact amounts in the newest tariff's currency, and times in its zone."""

    def __init__(self, ledger: Ledger, currency: str = "") -> None:
        """`currency` serves where no tariff names one."""
        tariffs = published_tariffs(ledger)
        self.currency = (tariffs and tariffs[-1].currency) or currency or "tokens"
        self.zone: tzinfo = zone_of(tariffs[-1]) if tariffs else UTC
        self._decimals = ledger.decimals

    def money(self, units: int) -> str:
        return f"{_exact(units, self._decimals)} {self.currency}"

    def price(self, price_nano: int) -> str:
        return f"{_exact(price_nano, 9)} {self.currency}"

    def day(self, utc_s: int) -> str:
        return "{0.day} {0:%B %Y}".format(datetime.fromtimestamp(utc_s, self.zone))

    def time(self, utc_s: int) -> str:
        return "{0:%H:%M} {0:%Z} on {0.day} {0:%B}".format(datetime.fromtimestamp(utc_s, self.zone))

    def interval(self, start_utc_s: int, length_s: int) -> str:
        start, end = (datetime.fromtimestamp(at, self.zone) for at in (start_utc_s, start_utc_s + length_s))
        return f"from {start:%H:%M} to {end:%H:%M %Z} on {start.day} {start:%B}"


def kwh(energy_j: int) -> str:
    return f"{Decimal(energy_j) / J_PER_KWH:.7f}".rstrip("0").rstrip(".") + " kWh"


def plain(error: Exception) -> str:
    """Returns an error's sentences, without the contract's error name or advice about commands."""
    text = re.sub(r"^the contract refused: | \[\w+\]$", "", str(error))
    text = " ".join(part for part in re.split(r"(?<=\.) ", text) if "`te-chain" not in part) or text
    return text[0].upper() + text[1:] + ("" if text.endswith(".") else ".")


def _exact(number: int, decimals: int) -> str:
    """Writes a fixed-point number with all its digits, and at least two decimals."""
    whole, fraction = divmod(abs(number), 10**decimals)
    digits = str(fraction).zfill(decimals).rstrip("0").ljust(2, "0")
    return f"{'-' * (number < 0)}{whole}.{digits}"
