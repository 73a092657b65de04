"""The transactions that end a round: readings, payouts, or the release of its collateral."""

from collections.abc import Mapping, Sequence

from te_chain.chain import Tx, keccak
from te_chain.core.money import lock_unit
from te_chain.core.settlement import Reading, newer_reading
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.wire import Position

_RELEASE_ENTRIES = 250


def is_lone(ledger: Ledger, record: RoundRecord) -> bool:
    """Tells whether a round takes its own readings: it has no tariff, and its period no other round."""
    if record.version == 1:
        return True
    if record.under_tariff or ledger.periods.call("placeOf", record.number)["previous"]:
        return False
    # A cancelled round's period may have been replaced since.
    return record.phase is Phase.CANCELLED or (
        ledger.periods.call("getPeriod", record.period_start)["lastRound"] == record.number
    )


def readings_txs(
    ledger: Ledger,
    record: RoundRecord,
    readings: Mapping[str, Sequence[Reading | int | None]],
    settle: bool = False,
) -> list[Tx]:
    """Posts a lone round's readings, by address, for the chunks that are not settled yet.

    A number is an actual net export in joules. Where there is no reading, an earlier one stays. With
    `settle`, the same transaction pays out each chunk whose readings are complete and actual.
    Version 1 does not know estimates, and pays on them.
    """
    merged = record.meter_readings()
    for account in merged.keys() & readings.keys():
        new = (Reading(value) if isinstance(value, int) else value for value in readings[account])
        merged[account] = [newer_reading(*pair) for pair in zip(merged[account], new, strict=True)]
    chunks = record.accepted.chunks if record.accepted else []
    settle = settle and ledger.chain.now() >= record.payable_at
    txs = []
    for index, positions in list(enumerate(record.positions()))[len(record.settled) :]:
        metered = (position.account for position in positions if position.scheduled_j is not None)
        values = [value for account in metered for value in merged[account]]
        data = record.encodings.encode_readings(values)
        settle = settle and _complete(record, positions, merged, on_estimates=record.version == 1)
        changed = index not in record.readings or record.readings[index].data != data
        if settle:
            txs.append(ledger.settlement.tx("settle", record.number, index, chunks[index].positions, data))
        elif changed and any(values):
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
    if now >= opening.book_closes or record.dismissed:
        txs += [ledger.bidding.tx("forfeit", number, account) for account in record.commitments]
    lapsed = record.phase is Phase.OPEN and now >= opening.result_deadline
    if lapsed:
        txs.append(exchange.tx("cancelRound", number))
    if lapsed or record.phase is Phase.CANCELLED:
        txs += _release_txs(ledger, record)
    if record.phase is Phase.CLEARED:
        txs += _settle_txs(ledger, record, now)
    return txs


def net_payouts_units(ledger: Ledger, record: RoundRecord) -> dict[str, int]:
    """Returns each address's gain from a settled round, paid or owed. The gains sum to zero.

    A lone round's include its imbalances. Any other round's are its trades alone.
    """
    provider, unit = ledger.committee(record).provider, lock_unit(ledger.decimals)
    payouts = [payout for chunk in record.settled for payout in chunk.payouts]
    counterparty = record.sponsor if record.opening.terms.rule.is_flexibility else record.supplier
    gains = [
        *((payout.account, payout.credit_units - payout.lock_micro * unit) for payout in payouts),
        (record.sponsor, record.to_sponsor_units - record.opening.sponsor_bond_units),
        (provider, sum(chunk.to_provider_units for chunk in record.settled)),
        (counterparty or record.sponsor, -sum(payout.imbalance_units for payout in payouts)),
    ]
    totals: dict[str, int] = {}
    for account, units in gains:
        totals[account] = totals.get(account, 0) + units
    return totals


def _complete(
    record: RoundRecord,
    positions: Sequence[Position],
    readings: Mapping[str, Sequence[Reading | None]],
    on_estimates: bool = False,
) -> bool:
    """Tells whether a chunk has the readings that it waits for. Flexibility that was not taken needs none."""
    only_taken = record.version > 1 and record.opening.terms.rule.is_flexibility
    return all(
        reading and (on_estimates or not reading.estimated)
        for position in positions
        if position.deliveries or not only_taken
        for reading in readings.get(position.account, ())
    )


def _settle_txs(ledger: Ledger, record: RoundRecord, now: int) -> list[Tx]:
    if record.version > 1 and now < max(record.payable_at, record.opening.terms.end_utc_s):
        return []
    waits = now < record.opening.meter_deadline and is_lone(ledger, record)
    readings = record.meter_readings() if waits else {}
    chunks = record.accepted.chunks if record.accepted else []
    txs = []
    for index, (chunk, positions) in enumerate(zip(chunks, record.positions(), strict=True)):
        if index < len(record.settled):
            continue
        if not _complete(record, positions, readings):
            break
        data = record.readings[index].data if index in record.readings else b""
        txs.append(ledger.settlement.tx("settle", record.number, index, chunk.positions, data))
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
