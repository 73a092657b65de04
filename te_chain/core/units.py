"""Whole-number units: energy in joules, prices in billionths of the currency for one kWh."""

from decimal import Decimal

J_PER_KWH = 3_600_000
NANO = 10**9
BPS = 10_000

# Energy times price gives a value in this fraction of the currency, with no rounding.
VALUE_SCALE = J_PER_KWH * NANO

# Orders hold 48 bits of each.
MAX_ENERGY_J = 2**47 - 1
MAX_PRICE_NANO = 2**47 - 1

# A reading this many times its connection's capacity is taken to be in the wrong unit.
MAX_OVER_CAPACITY = 100


def to_j(energy_kwh: float | Decimal) -> int:
    """The nearest joule."""
    return round(energy_kwh * J_PER_KWH)


def to_kwh(energy_j: int) -> float:
    return energy_j / J_PER_KWH


def to_nano(price_per_kwh: float | Decimal) -> int:
    """The nearest whole price."""
    return round(price_per_kwh * NANO)


def to_price(price_nano: int) -> float:
    return price_nano / NANO


def format_units(units: int, decimals: int) -> str:
    """Token units as an exact decimal number of tokens."""
    whole, fraction = divmod(abs(units), 10**decimals)
    digits = f"{fraction:0{decimals}d}".rstrip("0")
    return f"{'-' if units < 0 else ''}{whole}{'.' if digits else ''}{digits}"
