"""Version 1's packed positions, readings and payouts."""

from collections.abc import Iterable

from te_chain.core.errors import InputError
from te_chain.core.settlement import Reading
from te_chain.core.terms import Terms
from te_chain.ledger.wire import NO_TIER, Payout, Position, Reader, signed_bytes

_ENERGY_BYTES = 7
_NO_READING = -(2**55)


def decode_positions(data: bytes, terms: Terms) -> list[Position]:
    reader = Reader(data)
    positions = []
    while reader:
        account, lock_micro, earn_nano = reader.address(), reader.unsigned(6), reader.unsigned(6)
        flags, cash_units, earning_units = reader.unsigned(1), reader.signed(12), reader.unsigned(12)
        scheduled_j = tuple(reader.signed(_ENERGY_BYTES) for _ in range(terms.periods)) if flags & 1 else None
        baseline_j = reader.signed(_ENERGY_BYTES) if terms.rule.is_flexibility else 0
        figures = (earn_nano, bool(flags & 2), cash_units, earning_units, scheduled_j, baseline_j)
        positions.append(Position(account, lock_micro, *figures))
    return positions


def encode_readings(readings: Iterable[Reading | None]) -> bytes:
    """Packs readings. Version 1 does not record that one is an estimate."""
    encoded = []
    for reading in readings:
        if reading and abs(reading.net_export_j) >= -_NO_READING:
            raise InputError(
                f"a meter reading of {reading.net_export_j} J is outside the range that the contracts hold"
            )
        encoded.append(signed_bytes(reading.net_export_j if reading else _NO_READING, _ENERGY_BYTES))
    return b"".join(encoded)


def decode_readings(data: bytes, count: int) -> list[Reading | None]:
    reader = Reader(data)
    values = (reader.signed(_ENERGY_BYTES) if data else _NO_READING for _ in range(count))
    return [None if value == _NO_READING else Reading(value) for value in values]


def decode_payouts(data: bytes) -> list[Payout]:
    reader = Reader(data)
    payouts = []
    while reader:
        account, credit_units = reader.address(), reader.unsigned(12)
        missing, tier = bool(reader.unsigned(1)), reader.unsigned(1)
        lock_micro, debt_units = reader.unsigned(6), reader.unsigned(12)
        payouts.append(
            Payout(account, lock_micro, credit_units, debt_units, None if tier == NO_TIER else tier, missing)
        )
    return payouts
