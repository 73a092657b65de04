"""Posting the readings of a round that is alone in its period, and finishing any round."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from te_chain.chain import Key, Receipt
from te_chain.client.readings import DayReadings
from te_chain.core.errors import InputError
from te_chain.core.settlement import Reading
from te_chain.core.tariff import Span
from te_chain.core.terms import Terms
from te_chain.core.units import MAX_OVER_CAPACITY, to_kwh
from te_chain.inputs.messages import some
from te_chain.ledger import settling
from te_chain.ledger.directory import Directory
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.refusals import SENTENCES, RefusedError, utc_text

if TYPE_CHECKING:
    from te_chain.inputs.times import Clock


def span_of(terms: Terms) -> Span:
    """Returns a round's periods as metering intervals."""
    return Span(terms.start_utc_s, terms.period_s, terms.periods)


def clock_of(start_utc_s: int, period_s: int, timezone: str) -> "Clock":
    from te_chain.inputs.times import Clock, zone_named

    try:
        return Clock(start_utc_s, period_s, zone_named(timezone))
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


def check_readings(ledger: Ledger, record: RoundRecord, readings: DayReadings) -> None:
    """Refuses readings that do not fit the round, or are so large that their unit must be wrong."""
    terms, directory = record.opening.terms, ledger.directory()
    accounts = {directory.name(account): account for account in settling.scheduled_readings_j(record)}
    if strangers := readings.keys() - accounts.keys():
        raise InputError(f"round {record.number} does not meter {some(sorted(strangers))}")
    if wrong := [name for name, row in readings.items() if len(row) != terms.periods]:
        raise InputError(
            f"the round has {terms.periods} periods, and {some(wrong)} another number of readings"
        )
    for account, scheduled_j in settling.scheduled_readings_j(record).items():
        row = readings.get(directory.name(account), ())
        check_capacity(
            directory, account, row, terms.period_s, f"round {record.number}", max(map(abs, scheduled_j))
        )


def check_capacity(
    directory: Directory,
    account: str,
    readings: Sequence[Reading | None],
    interval_s: int,
    label: str,
    scheduled_j: int = 0,
) -> None:
    """Refuses a reading far above both a connection's capacity and its schedule, as one in Wh would be."""
    if (registration := directory.registrations.get(account)) is None:
        return
    member = registration.member
    capacity_j = max(member.import_w, member.export_w) * interval_s
    for period, reading in enumerate(readings, start=1):
        if reading and abs(reading.net_export_j) > MAX_OVER_CAPACITY * max(capacity_j, scheduled_j):
            raise InputError(
                f"{member.name}'s net export of {to_kwh(reading.net_export_j):,.10g} kWh in period {period} "
                f"of {label} is over {MAX_OVER_CAPACITY} times the {to_kwh(capacity_j):,.10g} kWh that its "
                "connection allows, so nothing was posted. Check the unit. If the reading is right, ask the "
                "operator to register the true capacity"
            )


def accepted_capacity_w(ledger: Ledger, account: str) -> tuple[int, int]:
    """Returns the import and export capacity that an account had at its last bid."""
    member = ledger.exchange.call("member", account)
    return member["acceptedImportW"], member["acceptedExportW"]


def post_readings(
    ledger: Ledger, key: Key, record: RoundRecord, readings: DayReadings, settle: bool = True
) -> list[Receipt]:
    """Posts each player's net export in each period, by name. With `settle`, pays out what is complete."""
    check_readings(ledger, record, readings)
    addresses = ledger.directory().addresses
    by_address = {addresses.get(name, name): row for name, row in readings.items()}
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
