"""Version 1's four contracts, and how they are bound to each other."""

from collections.abc import Mapping
from typing import Any

CONTRACTS = ("Calendar", "Clearing", "Settlement", "Exchange")


def constructor_arguments(
    addresses: Mapping[str, str], token: str, committee: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """Returns what each contract is made with, in the order of deployment."""
    calendar, clearing, settlement, exchange = (addresses[name] for name in CONTRACTS)
    return {
        "Calendar": [exchange],
        "Clearing": [exchange, calendar],
        "Settlement": [exchange, calendar, clearing],
        "Exchange": [token, committee, [calendar, clearing, settlement]],
    }
