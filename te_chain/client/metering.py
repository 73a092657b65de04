"""Posting meter readings, and finishing rounds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from te_chain.chain import Key, Receipt
from te_chain.core.errors import InputError
from te_chain.core.terms import Terms
from te_chain.core.units import MAX_OVER_CAPACITY, to_kwh
from te_chain.inputs.messages import some, warn
from te_chain.ledger import settling
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.refusals import SENTENCES, RefusedError, utc_text

if TYPE_CHECKING:
    from te_chain.inputs.times import Clock

Readings = Mapping[str, Sequence[int | None]]


def clock_of(terms: Terms, timezone: str) -> "Clock":
    from te_chain.inputs.times import Clock, zone_named

    try:
        return Clock(terms.start_utc_s, terms.period_s, zone_named(timezone))
    except ValueError as error:
        raise InputError(f"the time zone is wrong: {error}") from None


def metered_names(ledger: Ledger, record: RoundRecord) -> list[str]:
    return list(map(ledger.directory().name, settling.scheduled_readings_j(record)))


def awaits_readings(record: RoundRecord, now: int) -> bool:
    return (
        record.phase is Phase.CLEARED
        and record.opening.terms.end_utc_s <= now < record.opening.meter_deadline
    )


def check_metering(ledger: Ledger, key: Key, record: RoundRecord) -> None:
    """Raises the revert that posting this round's readings would meet."""
    opening = record.opening
    values = {
        "account": ledger.directory().name(key.address),
        "round": record.number,
        "phase": record.phase.name.lower(),
        "from": utc_text(opening.terms.end_utc_s),
        "until": utc_text(opening.meter_deadline),
    }
    for error, holds in (
        ("NotMeter", key.address == ledger.committee(record).meter),
        ("NotCleared", record.phase is Phase.CLEARED),
        ("NotMeteringTime", awaits_readings(record, ledger.chain.now())),
    ):
        if not holds:
            raise RefusedError(SENTENCES[error].format_map(values), error)


def read_readings(
    ledger: Ledger,
    records: Sequence[RoundRecord],
    path: Path | str,
    timezone: str = "UTC",
    names: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> dict[int, Readings]:
    """The file's readings for each of the rounds that it covers. It must cover one."""
    from te_chain.inputs.meters import load_meters

    clocks = [clock_of(record.opening.terms, timezone) for record in records]
    first = load_meters(path, clocks[0], names=names, columns=columns)
    other = next((clock for clock in clocks if clock.start_utc_s != clocks[0].start_utc_s), None)
    if other and load_meters(path, other, names=names, columns=columns).start_utc_s != first.start_utc_s:
        waiting = some(record.number for record in records)
        raise InputError(f"{path} counts periods, and rounds {waiting} all await readings; name the round")
    found: dict[int, Readings] = {}
    mismatches = []
    for record, clock in zip(records, clocks, strict=True):
        terms, metered = record.opening.terms, metered_names(ledger, record)
        same = clock.period_s == clocks[0].period_s
        data = first if same else load_meters(path, clock, names=names, columns=columns)
        try:
            data.check_fits(terms.start_utc_s, terms.end_utc_s, metered or None)
        except InputError as error:
            mismatches.append(f"round {record.number}: {error}")
            continue
        readings = data.readings(terms, metered)
        for notice in readings.notices:
            warn(notice.message)
        found[record.number] = readings.net_export_j
    if not found:
        raise InputError(mismatches[0])
    for mismatch in mismatches:
        warn(mismatch)
    return found


def check_readings(ledger: Ledger, record: RoundRecord, readings_j: Readings) -> None:
    """Refuses readings that do not fit the round, or are so large that their unit must be wrong."""
    terms, directory = record.opening.terms, ledger.directory()
    scheduled_j = {
        directory.name(account): due for account, due in settling.scheduled_readings_j(record).items()
    }
    if strangers := readings_j.keys() - scheduled_j.keys():
        raise InputError(f"round {record.number} does not meter {some(sorted(strangers))}")
    if wrong := [name for name, row in readings_j.items() if len(row) != terms.periods]:
        raise InputError(
            f"the round has {terms.periods} periods, and {some(wrong)} another number of readings"
        )
    for member in (
        entry.member for entry in directory.registrations.values() if entry.member.name in readings_j
    ):
        capacity_j = max(member.import_w, member.export_w) * terms.period_s
        pairs = zip(readings_j[member.name], scheduled_j[member.name], strict=True)
        for period, (read_j, due_j) in enumerate(pairs, start=1):
            if read_j is not None and abs(read_j) > MAX_OVER_CAPACITY * max(capacity_j, abs(due_j)):
                raise InputError(
                    f"{member.name}'s net export of {to_kwh(read_j):,.10g} kWh in period {period} of round "
                    f"{record.number} is over {MAX_OVER_CAPACITY} times the {to_kwh(capacity_j):,.10g} kWh "
                    "that its connection allows, so nothing was posted. Check the unit. If the reading is "
                    "right, ask the operator to register the true capacity"
                )


def post_readings(
    ledger: Ledger, key: Key, record: RoundRecord, readings_j: Readings, settle: bool = True
) -> list[Receipt]:
    """Posts each player's net export in each period, by name. With `settle`, pays out what is complete."""
    check_readings(ledger, record, readings_j)
    addresses = ledger.directory().addresses
    by_address = {addresses.get(name, name): row for name, row in readings_j.items()}
    receipts: list[Receipt] = []
    while True:
        try:
            for tx in settling.readings_txs(ledger, record, by_address, settle):
                receipts.append(ledger.send(key, tx))
            return receipts
        except RefusedError:
            # An oracle may have settled a chunk that needed nothing more.
            before, record = record, ledger.round(record.number)
            if len(record.settled) == len(before.settled):
                raise


def finish(ledger: Ledger, key: Key, record: RoundRecord) -> list[Receipt]:
    """Does all that anyone can do now to end the round, alongside others who do the same."""
    receipts: list[Receipt] = []
    while True:
        try:
            for tx in settling.finishing_txs(ledger, record, ledger.chain.now()):
                receipts.append(ledger.send(key, tx))
            return receipts
        except RefusedError:
            before, record = record, ledger.round(record.number)
            if record.last_block == before.last_block:
                raise
