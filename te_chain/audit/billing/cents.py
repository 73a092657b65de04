"""Rounds exact amounts to cents so that every printed total is the sum of its printed parts."""

from collections.abc import Mapping
from typing import TypeVar

Key = TypeVar("Key")


def to_cents(units: int, decimals: int) -> int:
    """Returns the nearest number of hundredths of a token, with halves rounded away from zero."""
    cents = (200 * abs(units) + 10**decimals) // (2 * 10**decimals)
    return int(cents if units >= 0 else -cents)


def share_out(total_cents: int, parts_units: Mapping[Key, int], decimals: int) -> dict[Key, int]:
    """Returns the parts in cents that sum to `total_cents`, which must be within a cent of their exact sum.

    Each part is rounded down, and the cents left over go to those with the largest remainders. So no part
    is a whole cent from its exact value, and one that is a whole number of cents stays as it is.
    """
    divided = {key: divmod(100 * units, 10**decimals) for key, units in parts_units.items()}
    cents = {key: whole for key, (whole, _) in divided.items()}
    for key in sorted(divided, key=lambda key: -divided[key][1])[: total_cents - sum(cents.values())]:
        cents[key] += 1
    return cents
