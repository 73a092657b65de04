"""What anyone can do to end rounds and periods, so that no money depends on a role being there."""

from dataclasses import dataclass, field

from te_chain.chain import Key, Receipt
from te_chain.client import metering, runs
from te_chain.client.following import follow
from te_chain.client.tariffs import period_label
from te_chain.client.text import iso_time
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.periods import held_count


@dataclass
class Finished:
    """What `finish_due` did. Periods are given by their names."""

    numbers: list[int]  # the rounds that it looked at
    closed: list[str] = field(default_factory=list)
    held: dict[str, str] = field(default_factory=dict)  # periods that await readings, with their deadlines
    receipts: list[Receipt] = field(default_factory=list)


def finish_due(ledger: Ledger, key: Key, number: int | None = None) -> Finished:
    """Pays out or releases what is due of every round and period, or of one round and its period."""
    follower = follow(ledger)
    done = Finished(list(follower.openings) if number is None else [number])
    for due in done.numbers:
        done.receipts += metering.finish(ledger, key, ledger.round(due))
    now = ledger.chain.now()
    for period in follower.periods.values() if number is None else filter(None, [follower.period_of(number)]):
        start_utc_s = period.span.start_utc_s
        if not period.shared or not held_count(ledger, start_utc_s):
            continue
        if now < period.meter_deadline:
            done.held[period_label(ledger, start_utc_s)] = iso_time(period.meter_deadline)
        elif receipts := runs.close(ledger, key, start_utc_s):
            done.receipts += receipts
            done.closed.append(period_label(ledger, start_utc_s))
    return done
