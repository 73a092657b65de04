"""The transactions that end a round: readings, payouts, or the release of its collateral."""

from collections.abc import Mapping, Sequence

from te_chain.chain import Tx, keccak
from te_chain.core.money import lock_unit
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.wire import encode_readings

_RELEASE_ENTRIES = 500


def readings_txs(
    ledger: Ledger, record: RoundRecord, readings_j: Mapping[str, Sequence[int | None]], settle: bool = False
) -> list[Tx]:
    """Posts readings by address for the chunks not yet settled. Where there is none, an earlier one stays.

    With `settle`, chunks whose readings are complete are paid out by the same transaction.
    """
    merged = record.readings_j()
    for account in merged.keys() & readings_j.keys():
        pairs = zip(merged[account], readings_j[account], strict=True)
        merged[account] = [old if new is None else new for old, new in pairs]
    chunks = record.accepted.chunks if record.accepted else []
    txs = []
    for index, positions in list(enumerate(record.positions()))[len(record.settled) :]:
        values = [value for own in positions if own.scheduled_j is not None for value in merged[own.account]]
        data = encode_readings(values)
        settle = settle and None not in values
        changed = index not in record.readings or record.readings[index].data != data
        if settle:
            txs.append(ledger.settlement.tx("settle", record.number, index, chunks[index].positions, data))
        elif changed and any(value is not None for value in values):
            txs.append(ledger.settlement.tx("postReadings", record.number, index, data))
    return txs


def scheduled_readings_j(record: RoundRecord) -> dict[str, list[int]]:
    """What each meter would show if its owner kept to the result."""
    return {
        position.account: [position.baseline_j + energy_j for energy_j in position.scheduled_j]
        for positions in record.positions()
        for position in positions
        if position.scheduled_j is not None
    }


def finishing_txs(ledger: Ledger, record: RoundRecord, now: int) -> list[Tx]:
    """All that anyone can do at `now` to end the round and free its money, in order."""
    exchange, opening, number = ledger.exchange, record.opening, record.number
    txs = []
    if now >= opening.book_closes:
        txs += [exchange.tx("forfeit", number, account) for account in record.commitments]
    lapsed = record.phase is Phase.OPEN and now >= opening.result_deadline
    if lapsed:
        txs.append(exchange.tx("cancelRound", number))
    if lapsed or record.phase is Phase.CANCELLED:
        txs += _release_txs(ledger, record)
    if record.phase is Phase.CLEARED:
        txs += _settle_txs(ledger, record, now >= opening.meter_deadline)
    return txs


def net_payouts_units(ledger: Ledger, record: RoundRecord) -> dict[str, int]:
    """Each address's gain from a settled round, as the events give it. The gains sum to zero."""
    provider, unit = ledger.committee(record).provider, lock_unit(ledger.decimals)
    gains = [
        *(
            (own.account, own.credit_units - own.lock_micro * unit)
            for chunk in record.settled
            for own in chunk.payouts
        ),
        (record.sponsor, record.to_sponsor_units - record.opening.sponsor_bond_units),
        (provider, sum(chunk.to_provider_units for chunk in record.settled)),
    ]
    totals: dict[str, int] = {}
    for account, units in gains:
        totals[account] = totals.get(account, 0) + units
    return totals


def _settle_txs(ledger: Ledger, record: RoundRecord, past_deadline: bool) -> list[Tx]:
    readings_j = record.readings_j()
    chunks = record.accepted.chunks if record.accepted else []
    txs = []
    for index, (chunk, positions) in enumerate(zip(chunks, record.positions(), strict=True)):
        if index < len(record.settled):
            continue
        if not past_deadline and any(None in readings_j.get(position.account, ()) for position in positions):
            break
        readings = record.readings[index].data if index in record.readings else b""
        txs.append(ledger.settlement.tx("settle", record.number, index, chunk.positions, readings))
    return txs


def _release_txs(ledger: Ledger, record: RoundRecord) -> list[Tx]:
    entries = record.entries
    held = entries[: len(entries) - record.released]
    previous = record.book_hash([])
    txs = []
    for start in range(0, len(held), _RELEASE_ENTRIES):
        run = held[start : start + _RELEASE_ENTRIES]
        words = [[entry.word, int.from_bytes(keccak(entry.payload))] for entry in run]
        txs.append(ledger.exchange.tx("release", record.number, previous, words))
        for entry in run:
            previous = entry.link(previous)
    return txs[::-1]
