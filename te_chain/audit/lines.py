"""What the auditor works out for a round: a line for each account that it pays."""

from dataclasses import dataclass, field
from functools import cached_property

from te_chain.audit.arithmetic import Claim
from te_chain.audit.imbalance import Metered
from te_chain.core.orders import Book
from te_chain.core.results import Result
from te_chain.ledger.records import RoundRecord

# The parts of a payout, which sum to its net. Each is a field of `Line`, with `_units` added.
AMOUNTS = (
    *("energy", "loss", "congestion", "voltage", "reactive"),
    *("network_charge", "uplift", "earn_split", "imbalance", "debt"),
)


@dataclass(frozen=True, slots=True)
class Line:
    """What one account got from a round. Money is in token units, and positive if received.

    The sponsor and the supplier are the other side of every line, so each amount sums to zero over a round.
    """

    account: str  # the address
    name: str
    role: str  # player, grid, retailer, dso, requester, supplier or provider
    transaction: str  # the one that paid it
    sold_j: int = 0
    bought_j: int = 0
    imbalance_j: int = 0  # metered net export less the schedule
    energy_units: int = 0  # the price's energy part, or all of a price that has no parts
    loss_units: int = 0
    congestion_units: int = 0
    voltage_units: int = 0
    reactive_units: int = 0
    network_charge_units: int = 0
    uplift_units: int = 0
    earn_split_units: int = 0
    imbalance_units: int = 0
    debt_units: int = 0  # the part of an imbalance charge that is not paid yet; version 1 only
    earn_nano: int | None = None
    earning_units: int = 0  # before the split
    tier: str | None = None
    readings_j: tuple[int | None, ...] = ()  # metered net export in each period
    unpaid_units: int = 0  # a surplus that the sponsor's bond could not cover; version 1 only
    held: bool = False  # whether it is paid with the account's first settlement run, and not with the round
    metered: Metered | None = field(default=None, compare=False)  # where the round itself settled the meter

    @property
    def readings_missing(self) -> bool:
        return None in self.readings_j

    @property
    def amounts_units(self) -> dict[str, int]:
        return {name: getattr(self, f"{name}_units") for name in AMOUNTS}

    @property
    def net_units(self) -> int:
        return sum(self.amounts_units.values())


@dataclass(frozen=True)
class Recomputed:
    """A round with the auditor's figures."""

    record: RoundRecord
    book: Book
    result: Result
    claims: list[Claim]  # one for each standing entry
    chunks: list[list[Line]]  # for each chunk that is settled, one for each of its entries
    provider: list[Line]  # for each of those chunks
    counterparty: list[Line]  # for each of those chunks, if the sponsor's line does not hold the imbalances
    sponsor: Line | None  # once the last is settled

    @cached_property
    def bidders(self) -> list[Line]:
        return [line for chunk in self.chunks for line in chunk]

    @cached_property
    def places(self) -> dict[str, int]:
        """Each player's place in `claims` and `bidders`."""
        return {line.account: at for at, line in enumerate(self.bidders) if line.role == "player"}

    @cached_property
    def order_places(self) -> list[range]:
        return self.record.order_places()
