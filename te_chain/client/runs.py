"""Settlement runs: billing connections for a tariff's day, or for any period that several rounds share."""

from collections.abc import Mapping, Sequence

from te_chain.chain import Key, Receipt
from te_chain.client import metering
from te_chain.client.readings import DayReadings
from te_chain.core.errors import ChainError, InputError
from te_chain.core.settlement import Reading
from te_chain.ledger import periods
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.periods import PeriodRecord
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.refusals import RefusedError, utc_text
from te_chain.ledger.settling import is_lone

# By address, a reading or None for each interval.
RunReadings = Mapping[str, Sequence[Reading | None]]


def pay_rounds(ledger: Ledger, key: Key, period: PeriodRecord) -> tuple[PeriodRecord, list[Receipt]]:
    """Pays or cancels a period's rounds as far as they are due. Returns the period as it then stands."""
    unfinished = [record for record in period.rounds if not record.finished]
    receipts = [receipt for record in unfinished for receipt in metering.finish(ledger, key, record)]
    return periods.read_period(ledger, period.span.start_utc_s) if unfinished else period, receipts


def why_not_yet(period: PeriodRecord, now: int) -> str | None:
    """Returns what a period's first run is waiting for, if anything."""
    if now < period.span.end_utc_s:
        return f"it ends only at {utc_text(period.span.end_utc_s)}"
    unpaid = period.unpaid_rounds(now)
    return f"round {unpaid[0].number} cannot be paid yet" if unpaid else None


def post_run(ledger: Ledger, key: Key, period: PeriodRecord, readings: RunReadings) -> list[Receipt]:
    """Bills these connections, or corrects their bills.

    Those whose readings have not changed cost nothing.
    """
    receipts: list[Receipt] = []
    while True:
        try:
            for tx in periods.run_txs(ledger, period, readings):
                receipts.append(ledger.send(key, tx))
            return receipts
        except RefusedError:
            # After the meter deadline, an oracle may have run some of them meanwhile.
            before, period = period, periods.read_period(ledger, period.span.start_utc_s)
            if period.runs == before.runs:
                raise


def post_round(ledger: Ledger, key: Key, record: RoundRecord, readings: DayReadings) -> list[Receipt]:
    """Posts readings by name for each of a round's periods, be it alone or in a shared period."""
    if record.period_start is None or is_lone(ledger, record):
        metering.check_metering(ledger, key, record)
        return metering.post_readings(ledger, key, record, readings)
    metering.check_readings(ledger, record, readings)
    period, receipts = pay_rounds(ledger, key, periods.read_period(ledger, record.period_start))
    span, terms, addresses = period.span, record.opening.terms, ledger.directory().addresses
    if reason := why_not_yet(period, ledger.chain.now()):
        raise ChainError(f"the settlement period of round {record.number} takes no readings yet: {reason}")
    before, offset_s = divmod(terms.start_utc_s - span.start_utc_s, span.interval_s)
    if offset_s or terms.period_s != span.interval_s:
        raise InputError(
            f"round {record.number} is metered in the intervals of its settlement period, of "
            f"{span.interval_s} s each. Post a file with times"
        )
    after = span.intervals - before - terms.periods
    padded = {addresses[name]: [*[None] * before, *row, *[None] * after] for name, row in readings.items()}
    return receipts + post_run(ledger, key, period, padded)


def close(ledger: Ledger, key: Key, start_utc_s: int) -> list[Receipt]:
    """After a period's meter deadline, pays out the trades of those whose readings never came. Anyone may."""
    if not periods.held_count(ledger, start_utc_s):
        return []
    txs = periods.closing_txs(ledger, periods.read_period(ledger, start_utc_s), ledger.chain.now())
    return [ledger.send(key, tx) for tx in txs]


def capacity_w(ledger: Ledger, period: PeriodRecord, account: str) -> tuple[int, int]:
    """Returns the import and export capacity that an account's readings are held to."""
    if membership := period.members.get(account):
        return membership.import_w, membership.export_w
    return metering.accepted_capacity_w(ledger, account)
