"""The lines of a statement: each movement of money, with the orders and readings that explain it."""

from dataclasses import dataclass, replace

from te_chain.audit.accounts import Movement
from te_chain.audit.imbalance import Metered
from te_chain.audit.lines import AMOUNTS, Line, Recomputed
from te_chain.audit.periods import BILL_LINES
from te_chain.core.orders import Order
from te_chain.core.results import Fill, NodalPrice
from te_chain.core.terms import Terms

PAYOUTS = ("trading", "provider", "sponsor")
RUNS = ("metering", "correction")
FEES = BILL_LINES[1:]
# Every entry's net is the sum of these. `unexplained` is zero unless an audit would have a finding.
COLUMNS = (*AMOUNTS, *FEES, "transfer", "unexplained")


@dataclass(frozen=True, slots=True)
class Filled:
    order: Order
    fill: Fill
    parts: NodalPrice | None  # where the order was paid its bus's price


@dataclass(frozen=True)
class Entry:
    time_utc_s: int
    transaction: str
    movement: Movement
    balance_units: int  # after it
    terms: Terms | None = None
    market: str | None = None
    currency: str = ""
    line: Line | None = None
    orders: tuple[Filled, ...] = ()
    expected_j: tuple[int, ...] = ()  # what the meter would have read on schedule, in a round that read it
    metered: Metered | None = None  # the auditor's bill, if the entry is a settlement run or a correction

    @property
    def round(self) -> int | None:
        return self.movement.round

    @property
    def delivery_utc_s(self) -> int:
        """When the energy that it pays for began to be delivered, or its own time if it pays for none."""
        return self.terms.start_utc_s if self.terms else self.movement.period_utc_s or self.time_utc_s

    @property
    def amounts_units(self) -> dict[str, int]:
        movement, amounts = self.movement, dict.fromkeys(COLUMNS, 0)
        if self.line:
            amounts |= self.line.amounts_units
        elif self.metered and movement.run:
            amounts |= bill_change(self.metered.lines_units, movement.run.earlier_units)
        elif movement.kind == "counterparty":
            amounts |= movement.amounts_units
        elif movement.kind in ("deposit", "withdrawal", "forfeit"):
            amounts["transfer"] = movement.units
        amounts["debt"] += movement.deferred_units
        amounts["unexplained"] = movement.units - sum(amounts.values())
        return amounts


def bill_change(lines_units: tuple[int, ...], earlier_units: tuple[int, ...] = ()) -> dict[str, int]:
    """Returns a bill less the one before, by name. Non-delivery charges count as imbalance."""
    changes = [
        units - was for units, was in zip(lines_units, earlier_units or [0] * len(lines_units), strict=True)
    ]
    named = dict(zip(BILL_LINES, changes, strict=False))
    named["imbalance"] += sum(changes[len(BILL_LINES) :])
    return named


def itemised(entry: Entry, paid: Recomputed) -> Entry:
    """Returns a round's payout with the auditor's figures, its orders and its readings."""
    movement, opening = entry.movement, paid.record.opening
    if movement.kind == "counterparty":
        return replace(entry, line=paid.counterparty[movement.chunk])
    if movement.kind != "trading":
        return replace(
            entry, line=paid.sponsor if movement.kind == "sponsor" else paid.provider[movement.chunk]
        )
    before = sum(map(len, paid.chunks[: movement.chunk]))
    index = paid.places[movement.account] if movement.place is None else before + movement.place
    has_parts = opening.terms.rule.uses_price_table and not opening.terms.rule.is_flexibility
    orders = []
    for at in paid.order_places[index]:
        order = paid.book.orders[at]
        parts = paid.result.prices[order.period * opening.bus_count + order.bus] if has_parts else None
        orders.append(Filled(order, paid.result.fills[at], parts))
    line = paid.bidders[index]
    expected_j = paid.claims[index].expected_j if line.readings_j else ()
    return replace(entry, line=line, orders=tuple(orders), expected_j=expected_j)
