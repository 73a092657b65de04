"""What an agent's equipment wants from one period, and what that is worth to its owner."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from te_chain.core.orders import Side


class Priority(IntEnum):
    """How hard demand is to go without."""

    SUPER_FLEXIBLE = 0
    FLEXIBLE = 1
    CRITICAL = 2


@dataclass(frozen=True, slots=True)
class Need:
    """A block to buy or sell. Its limit is private: the ledger shows only the prices quoted for it."""

    side: Side
    quantity_j: int
    limit_nano: int
    priority: Priority = Priority.FLEXIBLE
    urgency: float = 0.0  # how much of the time before a deadline is used up, from 0 to 1
    period: int = 0  # within its round

    def bounded(self, price_nano: int) -> int:
        """Returns the price, or the limit if the price is past it."""
        return (min if self.side is Side.BUY else max)(price_nano, self.limit_nano)

    @property
    def merit(self) -> tuple[int, int]:
        """A sort key that puts the highest bid, or the lowest offer, first."""
        return self.side.sign * self.limit_nano, -self.priority


def share_out(needs: Iterable[Need], side: Side, energy_j: int) -> list[int]:
    """Returns each need's part of the energy traded on one side, served in merit order."""
    needs = list(needs)
    parts_j = [0] * len(needs)
    for index in sorted(range(len(needs)), key=lambda index: needs[index].merit):
        if needs[index].side is side:
            parts_j[index] = min(needs[index].quantity_j, energy_j)
            energy_j -= parts_j[index]
    return parts_j
