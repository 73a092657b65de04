"""What all equipment has in common, and how a deadline raises the priority of demand."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from te_chain.agents.clock import Period, Window
from te_chain.agents.config import Limits
from te_chain.agents.needs import Need, Priority
from te_chain.core.orders import Side
from te_chain.core.units import to_nano


@dataclass(frozen=True, slots=True)
class Flow:
    """What one device drew and supplied in a period."""

    drawn_j: int = 0
    supplied_j: int = 0
    cost: int = 0  # joules times price, of what it drew


@dataclass(frozen=True, slots=True)
class Deadline:
    """A deadline that has come, and the energy that was still missing then."""

    device: str
    utc_s: int
    missing_j: int


class Device(ABC):
    """One piece of equipment behind a meter."""

    name: str
    has_state = True  # whether what it does in one period changes what it wants in the next
    import_kw = 0.0
    export_kw = 0.0

    @abstractmethod
    def needs(self, period: Period) -> list[Need]:
        """Returns blocks that the device can accept in any combination. It does not change the device."""

    def advance(self, period: Period, flow: Flow) -> Deadline | None:
        """Moves the device's state to the end of the period, and returns a deadline that falls there."""
        return None


def demand(
    period: Period, limits: Limits | None, priority: Priority, quantity_j: int, urgency: float = 0.0
) -> Need:
    """Returns a block of demand, priced at the limit of its priority group."""
    price = (limits.super_flexible, limits.flexible, limits.critical)[priority] if limits else None
    limit_nano = period.terms.price_cap_nano if price is None else to_nano(price)
    return Need(Side.BUY, quantity_j, limit_nano, priority, urgency)


def demand_by_deadline(
    period: Period, limits: Limits | None, window: Window, left_j: int, most_j: int, priority: Priority
) -> list[Need]:
    """Returns the blocks for a job with a deadline.

    Energy that the later periods could not make up is critical. The rest has `priority` until half of the
    job's slack is used, and is flexible after that.
    """
    if not most_j:
        return []
    now_j = min(left_j, most_j)
    critical_j = min(max(left_j - most_j * window.after, 0), now_j)
    # t / (t_D - t_op + 1), in periods from the window's start: 1 when the job can wait no longer.
    latest_start = window.before + 1 + window.after - -(-left_j // most_j) + 1
    urgency = (window.before + 1) / max(latest_start, window.before + 1)
    if urgency > 0.5:
        priority = Priority.FLEXIBLE
    return [
        demand(period, limits, Priority.CRITICAL, critical_j, 1.0),
        demand(period, limits, priority, now_j - critical_j, urgency),
    ]
