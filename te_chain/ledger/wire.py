"""The contracts' packed encodings of bids, positions, prices, readings and payouts."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from te_chain.chain import checksummed
from te_chain.core.errors import InputError
from te_chain.core.orders import MAX_DETAILS_BYTES, MAX_ORDERS_IN_BID, Bid, Json, Order, Role, Side
from te_chain.core.settlement import Delivery, Reading
from te_chain.core.tariff import Prices
from te_chain.core.terms import Terms
from te_chain.ledger.documents import UnreadableError, compact_json, parse_json

BASELINE_BYTES = 7
POSITION_BYTES = 59
DELIVERY_BYTES = 16
NO_TIER = 255
_MAX_READING_BYTES = 8
_ACTUAL, _ESTIMATED = 1, 2
_FLAGS = {"taker": 2, "storage": 4, "reactive": 8, "indivisible": 16, "withdrawn": 32}


class Reader:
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
    reader = Reader(payload)
    orders = []
    for _ in range(reader.unsigned(2)):
        flags, period, bus = reader.unsigned(1), reader.unsigned(1), reader.unsigned(2)
        side = Side.SELL if flags & 1 else Side.BUY
        marks = {name: True for name, bit in _FLAGS.items() if flags & bit}
        orders.append(Order(participant, bus, side, reader.unsigned(6), reader.signed(6), period, **marks))
    details: Json = {}
    if reader:
        with suppress(UnreadableError):
            details = parse_json(payload[reader.offset :])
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
    deliveries: tuple[Delivery, ...] = ()  # version 1 has only the schedule
    packed: bytes = field(default=b"", repr=False)


def decode_positions(data: bytes, terms: Terms) -> list[Position]:
    reader = Reader(data)
    positions = []
    while reader:
        start = reader.offset
        account, lock_micro, earn_nano = reader.address(), reader.unsigned(6), reader.unsigned(6)
        flags, cash_units, earning_units = reader.unsigned(1), reader.signed(12), reader.unsigned(12)
        deliveries, scheduled_j = [], [0] * terms.periods
        for _ in range(reader.unsigned(2)):
            period, sells = divmod(reader.unsigned(2), 2)
            deliveries.append(delivery := Delivery(period, bool(sells), reader.unsigned(7), reader.signed(7)))
            scheduled_j[period] += delivery.quantity_j if sells != terms.downward else -delivery.quantity_j
        baseline_j = reader.signed(BASELINE_BYTES) if terms.rule.is_flexibility else 0
        money = (lock_micro, earn_nano, bool(flags & 2), cash_units, earning_units)
        energy = (tuple(scheduled_j) if flags & 1 else None, baseline_j, tuple(sorted(deliveries)))
        positions.append(Position(account, *money, *energy, data[start : reader.offset]))
    return positions


def encode_leg(round_number: int, terms: Terms, due_units: int, position: Position) -> bytes:
    """Packs a held position with what a settlement run needs of its round."""
    direction, penalty_nano = 0, 0
    if terms.rule.is_flexibility:
        direction, penalty_nano = -1 if terms.downward else 1, terms.shortfall_price_nano
    times = round_number.to_bytes(3) + terms.start_utc_s.to_bytes(4) + terms.period_s.to_bytes(3)
    money = due_units.to_bytes(12) + signed_bytes(direction, 1) + signed_bytes(penalty_nano, 6)
    return times + bytes([terms.periods]) + money + len(position.packed).to_bytes(2) + position.packed


def encode_prices(prices: Prices) -> bytes:
    pairs = zip(prices.import_nano, prices.export_nano, strict=True)
    try:
        return b"".join(signed_bytes(price_nano, 6) for pair in pairs for price_nano in pair)
    except OverflowError:
        raise InputError("a tariff's price is outside the range that the contracts hold") from None


def decode_prices(data: bytes) -> Prices:
    reader = Reader(data)
    prices_nano = tuple(reader.signed(6) for _ in range(len(data) // 6))
    return Prices(prices_nano[0::2], prices_nano[1::2])


def encode_readings(readings: Iterable[Reading | None]) -> bytes:
    """Packs readings, each in as many bytes as the largest needs."""
    words = [
        4 * reading.net_export_j + (_ESTIMATED if reading.estimated else _ACTUAL) if reading else 0
        for reading in readings
    ]
    largest = max(words, key=abs, default=0)
    width = largest.bit_length() // 8 + 1
    if width > _MAX_READING_BYTES:
        raise InputError(f"a meter reading of {largest // 4} J is outside the range that the contracts hold")
    return b"".join(signed_bytes(word, width) for word in words)


def decode_readings(data: bytes, count: int) -> list[Reading | None]:
    """Unpacks `count` readings. With no data, all are missing."""
    reader = Reader(data)
    words = (reader.signed(len(data) // count) for _ in range(count))
    return [Reading(word >> 2, bool(word & _ESTIMATED)) if word % 4 else None for word in words]


@dataclass(frozen=True, slots=True)
class Payout:
    """The end of one bid: its collateral is consumed, and its account credited. Amounts are token units."""

    account: str
    lock_micro: int
    credit_units: int  # with the imbalance. If negative, the rest comes out of the account's balance
    debt_units: int  # only in version 1, which never touches the balance
    tier: int | None  # an index of `TIERS`
    readings_missing: bool
    # Version 1 has none of these.
    imbalance_units: int = 0
    readings_estimated: bool = False
    held: bool = False  # whether it waits for the account's first settlement run

    @property
    def due_units(self) -> int:
        """The credit before the imbalance."""
        return self.credit_units - self.imbalance_units


def decode_payouts(data: bytes) -> list[Payout]:
    reader = Reader(data)
    payouts = []
    while reader:
        account, due_units, lock_micro = reader.address(), reader.unsigned(12), reader.unsigned(6)
        tier, flags, imbalance_units = reader.unsigned(1), reader.unsigned(1), reader.signed(12)
        payouts.append(
            Payout(
                account,
                lock_micro,
                credit_units=due_units + imbalance_units,
                debt_units=0,
                tier=None if tier == NO_TIER else tier,
                readings_missing=bool(flags & 1),
                imbalance_units=imbalance_units,
                readings_estimated=bool(flags & 4),
                held=bool(flags & 2),
            )
        )
    return payouts
