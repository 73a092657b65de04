"""The contracts' packed encodings of bids, positions, readings and payouts."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from te_chain.chain import checksummed
from te_chain.core.errors import InputError
from te_chain.core.orders import MAX_DETAILS_BYTES, MAX_ORDERS_IN_BID, Bid, Json, Order, Role, Side
from te_chain.core.terms import Terms
from te_chain.ledger.documents import UnreadableError, compact_json, parse_json

READING_BYTES = 7
POSITION_BYTES = 57
_NO_READING = -(2**55)
_FLAGS = {"taker": 2, "storage": 4, "reactive": 8, "indivisible": 16, "withdrawn": 32}


class Cursor:
    """Reads big-endian fields from left to right."""

    def __init__(self, data: bytes) -> None:
        self.data, self.offset = data, 0

    def take(self, size: int) -> bytes:
        self.offset += size
        return self.data[self.offset - size : self.offset]

    def unsigned(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def signed(self, size: int) -> int:
        return int.from_bytes(self.take(size), signed=True)

    def address(self) -> str:
        return checksummed(self.take(20))

    def __bool__(self) -> bool:
        return self.offset < len(self.data)


def signed_bytes(value: int, size: int) -> bytes:
    return value.to_bytes(size, signed=True)


def encode_payloads(bid: Bid) -> list[bytes]:
    """One payload, or for a retailer one for each part of its load."""
    details = compact_json(bid.details) if bid.details else b""
    if len(details) > MAX_DETAILS_BYTES:
        raise InputError(
            f"{bid.participant}'s bid has {len(details)} bytes of details; the most is {MAX_DETAILS_BYTES}"
        )
    if len(bid.orders) > MAX_ORDERS_IN_BID and bid.role is not Role.RETAILER:
        raise InputError(
            f"{bid.participant}'s bid has {len(bid.orders)} orders; the most is {MAX_ORDERS_IN_BID}"
        )
    parts = (
        bid.orders[start : start + MAX_ORDERS_IN_BID]
        for start in range(0, len(bid.orders), MAX_ORDERS_IN_BID)
    )
    return [len(part).to_bytes(2) + b"".join(map(_encode_order, part)) + details for part in parts]


def _encode_order(order: Order) -> bytes:
    flags = (order.side is Side.SELL) + sum(bit for name, bit in _FLAGS.items() if getattr(order, name))
    try:
        head = bytes((flags, order.period)) + order.bus.to_bytes(2)
        return head + order.quantity_j.to_bytes(6) + signed_bytes(order.price_nano, 6)
    except (OverflowError, ValueError):
        raise InputError(
            f"an order of {order.participant} is outside the range that the contracts hold"
        ) from None


def order_count(payload: bytes) -> int:
    return int.from_bytes(payload[:2])


def decode_payload(payload: bytes, participant: str) -> tuple[tuple[Order, ...], Json]:
    """Details that cannot be read count as none, so that one bid cannot stall a round."""
    cursor = Cursor(payload)
    orders = []
    for _ in range(cursor.unsigned(2)):
        flags, period, bus = cursor.unsigned(1), cursor.unsigned(1), cursor.unsigned(2)
        side = Side.SELL if flags & 1 else Side.BUY
        marks = {name: True for name, bit in _FLAGS.items() if flags & bit}
        orders.append(Order(participant, bus, side, cursor.unsigned(6), cursor.signed(6), period, **marks))
    details: Json = {}
    if cursor:
        with suppress(UnreadableError):
            details = parse_json(payload[cursor.offset :])
    return tuple(orders), details


@dataclass(frozen=True, slots=True)
class Position:
    """What the clearing contract made of one bid. Amounts are token units, before any split or imbalance."""

    account: str
    lock_micro: int
    earn_nano: int
    in_split: bool
    cash_units: int
    earning_units: int
    scheduled_j: tuple[int, ...] | None  # net export in each period; None if the account is not metered
    baseline_j: int


def decode_positions(data: bytes, terms: Terms) -> list[Position]:
    cursor = Cursor(data)
    positions = []
    while cursor:
        account, lock_micro, earn, flags = (
            cursor.address(),
            cursor.unsigned(6),
            cursor.unsigned(6),
            cursor.unsigned(1),
        )
        cash, earning = cursor.signed(12), cursor.unsigned(12)
        scheduled = tuple(cursor.signed(READING_BYTES) for _ in range(terms.periods)) if flags & 1 else None
        baseline = cursor.signed(READING_BYTES) if terms.rule.is_flexibility else 0
        positions.append(
            Position(account, lock_micro, earn, bool(flags & 2), cash, earning, scheduled, baseline)
        )
    return positions


def encode_readings(readings_j: Iterable[int | None]) -> bytes:
    encoded = []
    for reading_j in readings_j:
        if reading_j is not None and abs(reading_j) >= -_NO_READING:
            raise InputError(f"a meter reading of {reading_j} J is outside the range that the contracts hold")
        encoded.append(signed_bytes(_NO_READING if reading_j is None else reading_j, READING_BYTES))
    return b"".join(encoded)


def decode_readings(data: bytes) -> list[int | None]:
    cursor = Cursor(data)
    values = (cursor.signed(READING_BYTES) for _ in range(len(data) // READING_BYTES))
    return [None if value == _NO_READING else value for value in values]


@dataclass(frozen=True, slots=True)
class Payout:
    """The end of one bid: its collateral is consumed, and its account is credited."""

    account: str
    lock_micro: int
    credit_units: int
    debt_units: int
    tier: int | None  # an index of `TIERS`
    readings_missing: bool


def decode_payouts(data: bytes) -> list[Payout]:
    cursor = Cursor(data)
    payouts = []
    while cursor:
        account, credit, missing, tier = (
            cursor.address(),
            cursor.unsigned(12),
            cursor.unsigned(1),
            cursor.unsigned(1),
        )
        lock_micro, debt = cursor.unsigned(6), cursor.unsigned(12)
        payouts.append(
            Payout(account, lock_micro, credit, debt, None if tier == 255 else tier, bool(missing))
        )
    return payouts
