"""What `te-chain meter` did with a file: what it settled, corrected, could not use and still lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from te_chain.chain import Receipt
from te_chain.client import metering, runs
from te_chain.client.funds import tokens
from te_chain.client.status import debt_rows, round_summary
from te_chain.client.tariffs import period_label
from te_chain.client.text import iso_time
from te_chain.core.settlement import Reading, billable_j, traded_intervals
from te_chain.core.units import to_kwh
from te_chain.ledger import settling
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.periods import PeriodRecord
from te_chain.ledger.records import Phase, RoundRecord

Row = dict[str, Any]


@dataclass
class MeterReport:
    """Rows for people and scripts. A `period` is a local date, a start time, or a round that is alone."""

    ledger: Ledger
    readings: int = 0  # how many of the file's were used
    rounds: list[Row] = field(default_factory=list)
    periods: list[Row] = field(default_factory=list)
    settled: list[Row] = field(default_factory=list)
    corrected: list[Row] = field(default_factory=list)
    cut_off: list[Row] = field(default_factory=list)
    unused: list[Row] = field(default_factory=list)
    lacking: list[Row] = field(default_factory=list)
    waiting: list[int] = field(default_factory=list)  # the starts of periods that can take the file later
    receipts: list[Receipt] = field(default_factory=list)

    def document(self) -> dict[str, Any]:
        """Returns the rows by kind, with everyone who is now in debt. Amounts are tokens received."""
        kinds = ("readings", "rounds", "periods", "settled", "corrected", "cut_off", "unused", "lacking")
        return {**{kind: getattr(self, kind) for kind in kinds}, "debts": debt_rows(self.ledger)}

    def not_used(self, period: str | None, meter: str | None, reason: str) -> None:
        self.unused.append({"period": period, "meter": meter, "reason": reason})

    def add_round(self, before: RoundRecord, after: RoundRecord) -> None:
        """Takes a round that is alone in its period, as it was before and after its readings were posted."""
        ledger, label = self.ledger, f"round {after.number}"
        self.rounds.append(round_summary(ledger, after))
        paid = {payout.account for chunk in after.settled[len(before.settled) :] for payout in chunk.payouts}
        gains = settling.net_payouts_units(ledger, after) if paid else {}
        earlier, scheduled_j = before.meter_readings(), settling.scheduled_readings_j(after)
        for account, readings in after.meter_readings().items():
            subject = {"period": label, "participant": ledger.directory().name(account)}
            if account in paid:
                self.settled.append(
                    subject | _totals(readings) | {"received": tokens(ledger, gains[account])}
                )
            elif any(earlier[account]) and earlier[account] != readings:
                self.corrected.append(subject | _totals(readings) | {"received": None})
            if after.phase is not Phase.SETTLED:
                self._note_gaps(subject, readings, after.opening.meter_deadline)
            if (
                ledger.version > 1
                and not after.opening.terms.rule.is_flexibility
                and _departs(readings, scheduled_j[account])
            ):
                capacity_w = metering.accepted_capacity_w(ledger, account)
                self._note_cut(
                    subject, readings, scheduled_j[account], capacity_w, after.opening.terms.period_s
                )

    def add_period(self, before: PeriodRecord, after: PeriodRecord) -> None:
        """Takes a shared period, as it was before and after a run."""
        ledger, label, now = (
            self.ledger,
            period_label(self.ledger, after.span.start_utc_s),
            self.ledger.chain.now(),
        )
        name, counts = ledger.directory().name, (len(self.settled), len(self.corrected), len(self.lacking))
        for account in after.accounts:
            subject = {"period": label, "participant": name(account)}
            readings, needed = after.readings(account), after.needed_intervals(account)
            used = [readings[index] for index in needed]
            if not after.is_final(account, now):
                self._note_gaps(subject, used, after.final_at)
            old, new = before.runs.get(account, []), after.runs.get(account, [])
            if len(old) == len(new):
                continue
            held = after.positions.get(account, [])
            earlier_units = (
                old[-1].bill.total_units if old else -sum(position.gain_units for position in held)
            )
            received = tokens(ledger, new[-1].bill.total_units - earlier_units)
            (self.corrected if old else self.settled).append(subject | _totals(used) | {"received": received})
            intervals = traded_intervals(after.span, held)
            positions_j = [intervals[index].position_j for index in needed]
            if _departs(used, positions_j) and (
                account in after.members or any(i.signed_up for i in intervals)
            ):
                capacity_w = runs.capacity_w(ledger, after, account)
                self._note_cut(subject, used, positions_j, capacity_w, after.span.interval_s)
        self.periods.append(
            {
                "period": label,
                "connections": len(after.accounts),
                "settled": len(self.settled) - counts[0],
                "corrected": len(self.corrected) - counts[1],
                "lacking": len(self.lacking) - counts[2],
                "prices": "published" if after.prices_published else "default",
                "final_at": iso_time(after.final_at),
            }
        )

    def _note_gaps(self, subject: Row, readings: Sequence[Reading | None], until_utc_s: int) -> None:
        missing, estimated = readings.count(None), sum(each.estimated for each in readings if each)
        if missing or estimated:
            self.lacking.append(
                subject | {"missing": missing, "estimated": estimated, "until": iso_time(until_utc_s)}
            )

    def _note_cut(
        self,
        subject: Row,
        readings: Sequence[Reading | None],
        positions_j: Sequence[int],
        capacity_w: tuple[int, int],
        interval_s: int,
    ) -> None:
        cut_j = sum(
            abs(reading.net_export_j - billable_j(reading.net_export_j, position_j, *capacity_w, interval_s))
            for reading, position_j in zip(readings, positions_j, strict=True)
            if reading
        )
        if cut_j:
            capacity = {"import_kw": capacity_w[0] / 1000, "export_kw": capacity_w[1] / 1000}
            self.cut_off.append(subject | {"unbilled_kwh": to_kwh(cut_j), **capacity})


def _totals(readings: Sequence[Reading | None]) -> Row:
    present = [reading for reading in readings if reading]
    quality = "estimated" if any(reading.estimated for reading in present) else "actual"
    if len(present) < len(readings):
        quality = "partial" if present else "missing"
    return {"net_export_kwh": to_kwh(sum(reading.net_export_j for reading in present)), "readings": quality}


def _departs(readings: Sequence[Reading | None], positions_j: Sequence[int]) -> bool:
    """Tests whether any reading lies outside the range from nothing to its position, as a cut one must."""
    pairs = zip(readings, positions_j, strict=True)
    return any(
        reading and not min(0, due_j) <= reading.net_export_j <= max(0, due_j) for reading, due_j in pairs
    )
