"""What a bill holds. Unlike a statement's, its amounts are costs: positive where the account pays."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, tzinfo
from typing import NamedTuple


class Item(NamedTuple):
    """One kind of line on a bill."""

    title: str
    about: str


ITEMS = {
    "bought_locally": Item("Bought locally", "From the local market, at the prices of your trades"),
    "bought_at_tariff": Item(
        "Bought at the tariff", "What you used beyond your trades, or sold and did not supply"
    ),
    "sold_locally": Item("Sold locally", "To the local market, at the prices of your trades"),
    "sold_at_tariff": Item(
        "Sold at the tariff", "What you supplied beyond your trades, or bought and did not use"
    ),
    "not_delivered": Item(
        "Traded but not delivered", "Takes back what a trade that you did not keep would have gained"
    ),
    "flexibility": Item("Flexibility", "The reward for changing your demand on request, less any penalty"),
    "reactive": Item("Reactive energy", "Traded to hold the voltage"),
    "uplift": Item("Storage top-up", "Paid so that your storage does no worse than you bid"),
    "earn_split": Item("Market's share", "The part of your trading gain that goes to the market's operators"),
    "standing_charge": Item("Standing charge", "For each day that you are connected"),
    "network_fee": Item("Network fee", "For each kWh that your meter took from the network"),
    "tax": Item("Tax", "As the tariff states it"),
    "operating": Item("Running the market", "Your balance as its DSO, supplier, provider or requester"),
}
# From the least to the most certain. A bill has the status of its least certain day.
STATUSES = ("pending", "estimated", "metered", "final")


@dataclass(frozen=True)
class Correction:
    """A later settlement run that changed what a day cost."""

    time_utc_s: int
    transaction: str
    metered_j: int  # the change in the metered net export
    cost_units: int  # the change in the cost


@dataclass
class Day:
    """One local day of delivery, on its newest readings.

    Attributes:
        costs_units: The cost of each of `ITEMS`, in token units, with all corrections included.
        energies_j: The energy of those items that have one.
        tariff_alone_units: What the same readings would have cost with no market. None without a tariff.
    """

    date: date
    status: str = "final"
    costs_units: Counter[str] = field(default_factory=Counter)
    energies_j: Counter[str] = field(default_factory=Counter)
    imported_j: int = 0  # as the meter read, summed over its intervals
    exported_j: int = 0
    tariff_alone_units: int | None = None
    corrections: list[Correction] = field(default_factory=list)

    @property
    def total_units(self) -> int:
        return sum(self.costs_units.values())

    def lower_status(self, status: str) -> None:
        """Makes the day no more certain than `status`."""
        self.status = min(self.status, status, key=STATUSES.index)


@dataclass(frozen=True)
class Bill:
    """One account's costs over a range of local delivery dates, both included.

    Attributes:
        days: The days on which the account traded or was metered.
        balance_units: All that the account owns in the escrow now.
        debt_units: What it owes now, beyond that balance.
    """

    name: str
    address: str
    chain_id: int
    exchange: str
    test_token: bool
    decimals: int
    currency: str
    zone: tzinfo
    first_day: date
    last_day: date
    as_of_utc_s: int
    days: tuple[Day, ...]
    balance_units: int
    debt_units: int

    @property
    def total_units(self) -> int:
        """The exact cost of all days, in token units: positive if the account pays."""
        return sum(day.total_units for day in self.days)

    @property
    def saving_units(self) -> int | None:
        """How much less the days under a tariff cost than at the tariff alone. None if there are none."""
        savings = [
            d.tariff_alone_units - d.total_units for d in self.days if d.tariff_alone_units is not None
        ]
        return sum(savings) if savings else None

    @property
    def status(self) -> str:
        """The status of the least certain day."""
        return min((day.status for day in self.days), key=STATUSES.index, default="final")
