"""The lines of a statement: each movement of money, with the orders and readings that explain it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from te_chain.audit.books import Movement
from te_chain.audit.payouts import AMOUNTS, Line, recompute
from te_chain.audit.rounds import MALFORMED
from te_chain.client.published import read_notice
from te_chain.core.orders import Order
from te_chain.core.results import Fill, NodalPrice
from te_chain.core.terms import Terms
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.results import read_result

PAYOUTS = ("trading", "provider", "sponsor")
# Every entry's net is the sum of these. `unexplained` is zero unless an audit would have a finding.
COLUMNS = (*AMOUNTS, "transfer", "unexplained")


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
    round: int | None = None
    chunk: int = 0
    terms: Terms | None = None
    market: str | None = None
    currency: str = ""
    line: Line | None = None
    orders: tuple[Filled, ...] = ()
    expected_j: tuple[int, ...] = ()  # what the meter would have read on schedule

    @property
    def delivery_utc_s(self) -> int:
        """When the energy that it pays for began to be delivered, or its own time if it pays for none."""
        return self.terms.start_utc_s if self.terms else self.time_utc_s

    @property
    def amounts_units(self) -> dict[str, int]:
        amounts = dict.fromkeys(COLUMNS, 0)
        if self.movement.kind == "repayment":
            amounts["debt"] = self.movement.units
        elif self.movement.kind not in PAYOUTS:
            amounts["transfer"] = self.movement.units
        elif self.line:
            amounts |= self.line.amounts_units
        amounts["unexplained"] = self.movement.units - sum(amounts.values())
        return amounts


def explained(ledger: Ledger, record: RoundRecord, entries: Sequence[Entry]) -> list[Entry]:
    """A round's payouts with the auditor's figures. What cannot be read is left unexplained."""
    entries = [replace(entry, terms=record.opening.terms) for entry in entries]
    try:
        notice = read_notice(ledger, record.document)
    except MALFORMED:
        pass
    else:
        entries = [replace(entry, market=notice.market, currency=notice.currency) for entry in entries]
    try:
        return list(_itemised(ledger, record, entries))
    except MALFORMED:
        return entries


def _itemised(ledger: Ledger, record: RoundRecord, entries: Sequence[Entry]) -> Iterator[Entry]:
    if record.accepted is None:
        raise LookupError("the round has no result")
    book, terms = record.book(ledger.directory().name), record.opening.terms
    result = read_result(ledger, record, book, record.accepted)
    own, places = recompute(ledger, record, book, result), record.order_places()
    has_parts = terms.rule.uses_price_table and not terms.rule.is_flexibility
    for entry in entries:
        kind, place = entry.movement.kind, entry.movement.place
        if kind != "trading":
            yield replace(entry, line=own.sponsor if kind == "sponsor" else own.provider[entry.chunk])
            continue
        index = sum(map(len, own.chunks[: entry.chunk])) + place
        claim, orders = own.claims[index], []
        for at in places[index]:
            order = book.orders[at]
            parts = result.prices[order.period * record.opening.bus_count + order.bus] if has_parts else None
            orders.append(Filled(order, result.fills[at], parts))
        expected_j = tuple(claim.baseline_j + due_j for due_j in claim.scheduled_j) if claim.metered else ()
        yield replace(entry, line=own.chunks[entry.chunk][place], orders=tuple(orders), expected_j=expected_j)
