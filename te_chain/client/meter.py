"""The meter agent: one file of readings, for whichever days and rounds it covers."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from te_chain.chain import Key
from te_chain.client import metering, runs
from te_chain.client.following import Follower, follow
from te_chain.client.meter_report import MeterReport
from te_chain.client.readings import DayReadings, corrected, day_readings
from te_chain.client.tariffs import day_on, local_date, period_label, published_tariffs
from te_chain.client.text import iso_time
from te_chain.core.errors import ChainError, InputError
from te_chain.core.settlement import Reading
from te_chain.core.tariff import DAY_S, Span
from te_chain.inputs.messages import some, warn
from te_chain.ledger import periods
from te_chain.ledger.deployment import NOBODY
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.periods import PeriodRecord
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.refusals import SENTENCES, RefusedError, utc_text
from te_chain.ledger.settling import is_lone
from te_chain.ledger.tariffs import tariff_at

if TYPE_CHECKING:
    from te_chain.inputs.readings import MeterData
    from te_chain.inputs.settings import MeterLayout

# At the meter deadline anyone can close a day without its readings, so they stop waiting this much before.
_BEFORE_DEADLINE_S = 3600
_SUPERSEDED = "these readings were posted before, and corrected since. `meter --restore` goes back to them"
# Gives the file as read for intervals of that many seconds, which a row with one time may need to be told.
_Loader = Callable[[int], "MeterData"]


@dataclass(frozen=True)
class MeterFile:
    """A file of readings, and what its content does not say."""

    path: str | Path
    timezone: str | None = None  # by default the tariff's, or else UTC
    names: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    layout: "MeterLayout | None" = None


def post_file(
    ledger: Ledger,
    key: Key,
    file: MeterFile,
    *,
    number: int | None = None,
    day: date | None = None,
    settle: bool = True,
    everyone: bool = False,
    await_prices: bool = False,
    restore: bool = False,
) -> MeterReport:
    """Settles or corrects every period that a file covers, or only that of round `number` or of one `day`.

    Without `settle`, the readings of a round that is alone are only posted. With `everyone`, a shared
    period's first run also takes the connections of which the file has no reading. With `await_prices`,
    a day that has no prices of its own yet waits for them, until just before its meter deadline.
    Readings that a later run has corrected are taken again only with `restore`.
    """
    from te_chain.inputs.meters import load_meters

    follower, now = follow(ledger), ledger.chain.now()
    records, spans, origins = _targets(ledger, follower, number, day, now)
    for record in records:
        metering.check_metering(ledger, key, record)
    timezone = file.timezone or next((each.timezone for each in published_tariffs(ledger)[-1:]), "UTC")

    @cache
    def load(step_s: int, start_utc_s: int = origins[0].start_utc_s) -> "MeterData":
        clock, until = metering.clock_of(start_utc_s, step_s, timezone), max(now, start_utc_s + 7 * DAY_S)
        return load_meters(
            file.path, clock, names=file.names, columns=file.columns, layout=file.layout, until_utc_s=until
        )

    first = origins[0]
    other = next((span for span in origins if span.start_utc_s != first.start_utc_s), None)
    if other and load(first.interval_s, other.start_utc_s).start_utc_s != load(first.interval_s).start_utc_s:
        if spans:
            raise InputError(
                f"{file.path} counts periods and gives no times, so name its --day or its --round"
            )
        waiting = some(record.number for record in records)
        raise InputError(
            f"{file.path} counts periods, and rounds {waiting} all await readings; name the round"
        )
    poster = _Poster(ledger, key, load, load(first.interval_s), settle, everyone, await_prices, restore)
    return (
        poster.post(follower, records, spans)
        if number is None and day is None
        else poster.post_named(records, spans)
    )


def post_data(
    ledger: Ledger, key: Key, data: "MeterData", *, everyone: bool = False, only: Container[int] | None = None
) -> MeterReport:
    """Does the same with a file that has been read, or `only` for the periods that start at these times."""
    follower = follow(ledger)
    records, spans, _ = _targets(ledger, follower, None, None, ledger.chain.now())
    for record in records:
        metering.check_metering(ledger, key, record)
    poster = _Poster(ledger, key, lambda _: data, data, True, everyone)
    if only is None:
        return poster.post(follower, records, spans)
    return poster.post_named([], [span for span in spans if span.start_utc_s in only])


def _targets(
    ledger: Ledger, follower: Follower, number: int | None, day: date | None, now: int
) -> tuple[list[RoundRecord], list[Span], list[Span]]:
    """Returns the lone rounds and shared periods that may take readings, and what a file may count from."""
    if day:
        spans = [day_on(ledger, day)]
        return [], spans, spans
    if number is not None:
        record = ledger.round(number)
        origins = [metering.span_of(record.opening.terms)]
        period = None if is_lone(ledger, record) else follower.period_of(number)
        return ([], [period.span], origins) if period else ([record], [], origins)

    delivered = [n for n, opening in follower.openings.items() if opening.terms.end_utc_s <= now]
    records = [
        each
        for each in map(follower.record, delivered)
        if metering.awaits_readings(each, now) and is_lone(ledger, each)
    ]
    spans = [
        period.span
        for period in follower.periods.values()
        if not period.tariff and period.shared and now < period.final_at
    ]
    origins = [
        *(metering.span_of(record.opening.terms) for record in records),
        *(s for s in spans if s.end_utc_s <= now),
    ]
    for published in published_tariffs(ledger):
        tariff = published.tariff
        # A tariff for the past has its deadlines counted from its publication.
        since = 0 if now < published.published_at + tariff.final_s else now - tariff.final_s
        days = list(tariff.days(since, now + 1))
        spans, origins = spans + days, origins + days
    if not origins:
        raise ChainError("no round awaits readings now. See `te-chain status`.")
    return records, spans, origins


def _count_taken(new: Sequence[Reading | None], merged: Sequence[Reading | None]) -> int:
    """Counts the new readings, less the estimates that an actual reading has kept out."""
    return sum(reading == kept for reading, kept in zip(new, merged, strict=True) if reading)


def _was_posted_before(period: PeriodRecord, account: str, row: Sequence[Reading | None]) -> bool:
    """Tests whether a run before an account's last had every one of these readings."""
    return any(
        all(new in (None, old) for new, old in zip(row, run.readings, strict=True))
        for run in period.runs.get(account, [])[:-1]
    )


class _Poster:
    """Checks all that a file holds before it sends anything."""

    def __init__(
        self,
        ledger: Ledger,
        key: Key,
        load: _Loader,
        data: "MeterData",
        settle: bool,
        everyone: bool,
        await_prices: bool = False,
        restore: bool = True,
    ) -> None:
        self._restore = restore
        self._ledger, self._key, self._load, self._data = ledger, key, load, data
        self._settle, self._everyone, self._await_prices = settle, everyone, await_prices
        self._report, self._now = MeterReport(ledger), ledger.chain.now()

    def post(self, follower: Follower, records: Sequence[RoundRecord], spans: Sequence[Span]) -> MeterReport:
        """Posts for the rounds and periods that the file covers, and reports on the others."""
        covered = [span for span in spans if self._covers(span.start_utc_s, span.end_utc_s)]
        self._note_missed(follower, records, covered)
        if not self._everyone:
            # A file of corrections skips the days that were right.
            covered = [span for span in covered if self._has_readings(span)] or covered
        self.post_named(records, covered)
        for span in (span for span in spans if span not in covered and span.end_utc_s <= self._now):
            progress = self._ledger.metering.call("progress", span.start_utc_s)
            if progress["held"] or not progress["bills"]:
                self._note_unread(span, progress["held"])
        return self._report

    def post_named(self, records: Sequence[RoundRecord], spans: Sequence[Span]) -> MeterReport:
        """Posts for these rounds and periods. Raises InputError if the file is of no use for any."""
        ledger, key, report = self._ledger, self._key, self._report
        by_round = [(record, found) for record in records if (found := self._for_round(record)) is not None]
        by_period = [pair for span in spans if (pair := self._for_period(span))]
        if not by_round and not by_period and not report.waiting:
            reasons = [f"{row['period']}: {row['reason']}" for row in report.unused if not row["meter"]]
            by_meter = {f"{row['meter']!r}: {row['reason']}": None for row in report.unused if row["meter"]}
            times = f"from {utc_text(self._data.start_utc_s)} to {utc_text(self._data.end_utc_s)}"
            raise InputError(
                "; ".join([*reasons[-1 if by_meter else -5 :], *list(by_meter)[:5]])
                or f"{self._data.place} runs {times}, and no readings are taken for then"
            )
        for record, readings in by_round:
            report.receipts += metering.post_readings(ledger, key, record, readings, self._settle)
            report.add_round(record, ledger.round(record.number))
        for period, by_address in by_period:
            report.receipts += runs.post_run(ledger, key, period, by_address)
            report.add_period(period, periods.read_period(ledger, period.span.start_utc_s))
        return report

    def _for_round(self, record: RoundRecord) -> DayReadings | None:
        terms, names = record.opening.terms, metering.metered_names(self._ledger, record)
        data, label = self._load(terms.period_s), f"round {record.number}"
        try:
            data.check_fits(terms.start_utc_s, terms.end_utc_s, names or None)
        except InputError as error:
            self._report.not_used(label, None, str(error))
            return None
        for notice in data.readings(terms, names).notices:
            warn(notice.message)
        for meter in (name for name in data.participants if name not in names):
            self._report.not_used(label, meter, self._why_unknown(meter, "it has no bid in the round"))
        readings = day_readings(data, metering.span_of(terms), names)
        metering.check_readings(self._ledger, record, readings)
        posted, addresses = record.meter_readings(), self._ledger.directory().addresses
        for name, row in readings.items():
            earlier = posted.get(addresses.get(name, name))
            self._report.readings += _count_taken(row, corrected(earlier, row) if earlier else row)
        return readings

    def _for_period(self, span: Span) -> tuple[PeriodRecord, runs.RunReadings] | None:
        ledger, report = self._ledger, self._report
        period = periods.read_period(ledger, span.start_utc_s)
        label = period_label(ledger, span.start_utc_s)
        if period.lone:
            return None
        if period.meter == NOBODY and period.supplier:
            raise RefusedError(
                f"the supplier of {label}, {period.supplier}, has yet to accept the new meter agent with "
                "`te-chain supply`.",
                "NotMeter",
            )
        if self._key.address != period.meter:
            account = ledger.directory().name(self._key.address)
            if period.tariff:
                raise RefusedError(
                    f"{account} is not the meter agent of {label}. Use the key of {period.meter}.", "NotMeter"
                )
            raise RefusedError(SENTENCES["NotMeter"].format(account=account), "NotMeter")
        if not self._settle:
            raise InputError(
                f"--no-settle is for a round that is alone. {label} is billed at once, and can be corrected"
            )
        if self._now >= period.final_at or not self._covers(span.start_utc_s, span.end_utc_s):
            final = f"its bills have been final since {utc_text(period.final_at)}"
            report.not_used(
                label, None, final if self._now >= period.final_at else "the file has no reading of it"
            )
            return None
        if self._now >= span.end_utc_s:
            period, receipts = runs.pay_rounds(ledger, self._key, period)
            report.receipts += receipts
        if reason := runs.why_not_yet(period, self._now):
            report.not_used(label, None, f"{reason}. Post the file again then")
            report.waiting.append(span.start_utc_s)
            return None
        if not (chosen := self._chosen(period, label)):
            report.not_used(label, None, f"none of the meters of {self._data.place} can be billed for it")
            return None
        tariff = period.tariff and period.tariff.tariff
        if (
            tariff
            and not period.prices_published
            and not period.closed
            and any(low < high for low, high in (tariff.import_bounds_nano, tariff.export_bounds_nano))
        ):
            if self._await_prices and self._now < period.meter_deadline - _BEFORE_DEADLINE_S:
                report.not_used(label, None, "it waits for its prices")
                report.waiting.append(span.start_utc_s)
                return None
            warn(
                f"no prices were published for {label}, so it is billed at the tariff's default prices, "
                "for good"
            )
        return period, chosen

    def _chosen(self, period: PeriodRecord, label: str) -> runs.RunReadings:
        """Returns the file's readings that a run of the period can take, by address."""
        ledger, report, span = self._ledger, self._report, period.span
        data, directory = self._load(span.interval_s), ledger.directory()
        accounts = {directory.name(account): account for account in period.accounts}
        for notice in data.intervals(span.start_utc_s, span.end_utc_s, span.interval_s, accounts).notices:
            if notice.kind not in ("gap", "estimate", "unknown"):  # The report has these.
                warn(notice.message)
        for meter, row in day_readings(
            data, span, (name for name in data.participants if name not in accounts)
        ).items():
            if any(row):
                why = "it was not a member, and had no bid" if period.tariff else "it had no bid"
                report.not_used(label, meter, self._why_unknown(meter, why))
        chosen = {}
        for name, row in day_readings(data, span, accounts).items():
            account, needed = accounts[name], set(period.needed_intervals(accounts[name]))
            if period.tariff and any(reading for index, reading in enumerate(row) if index not in needed):
                report.not_used(label, name, "it was not a member, so only the times of its bids are billed")
            row = [reading if index in needed else None for index, reading in enumerate(row)]
            if not any(row) and not self._everyone:
                continue
            metering.check_capacity(directory, account, row, span.interval_s, label)
            merged = periods.merged_readings(period, account, row)
            changes_bill = merged != period.readings(account)
            if changes_bill and not self._restore and _was_posted_before(period, account, row):
                report.not_used(label, name, _SUPERSEDED)
                continue
            if any(
                new and new.net_export_j != kept.net_export_j
                for new, kept in zip(row, merged, strict=True)
                if kept
            ):
                report.not_used(label, name, "an estimate does not replace an actual reading")
            if changes_bill and period.is_final(account, self._now):
                report.not_used(
                    label, name, "it was billed on actual readings, and with no tariff that is final"
                )
                continue
            report.readings += _count_taken(row, merged)
            chosen[account] = row
        return chosen

    def _note_missed(self, follower: Follower, records: Sequence[RoundRecord], spans: Sequence[Span]) -> None:
        """Reports the days and rounds that the file covers, and that take no readings now."""
        data, report, awaiting = self._data, self._report, {record.number for record in records}
        starts = {span.start_utc_s for span in spans}
        for published in published_tariffs(self._ledger):
            days = [
                day
                for day in published.tariff.days(data.start_utc_s, data.end_utc_s)
                if day.start_utc_s not in starts
            ]
            for group, reason in (
                ([day for day in days if day.start_utc_s <= self._now], "the final date has passed"),
                ([day for day in days if day.start_utc_s > self._now], "that is still to come"),
            ):
                if group:
                    dates = dict.fromkeys(
                        str(local_date(published, day.start_utc_s)) for day in (group[0], group[-1])
                    )
                    report.not_used(" to ".join(dates), None, reason)
        for number, (start_utc_s, end_utc_s) in follower.deliveries.items():
            period = follower.period_of(number)
            if (
                number in awaiting
                or not self._covers(start_utc_s, end_utc_s)
                or (period and (period.tariff or period.span.start_utc_s in starts))
            ):
                continue
            phase = Phase(self._ledger.exchange.call("getRound", number)["phase"])
            if phase is Phase.CANCELLED:
                reason = "it was cancelled, and with no tariff its energy is not billed"
            elif phase is Phase.OPEN or self._now < end_utc_s:
                reason = "it has not been cleared and delivered yet"
            else:
                reason = "it takes no more readings, and its payouts are final"
            report.not_used(f"round {number}", None, reason)

    def _note_unread(self, span: Span, held: int) -> None:
        """Reports an earlier period that still waits for its first readings."""
        directory, start_utc_s = self._ledger.directory(), span.start_utc_s
        published = tariff_at(self._ledger, start_utc_s)
        accepted = directory.memberships.get(published.number, {}).values() if published else ()
        if held or any(membership.covers(start_utc_s) for membership in accepted):
            label = period_label(self._ledger, start_utc_s)
            final_at = self._ledger.periods.call("getPeriod", start_utc_s)["finalAt"]
            gaps = {"missing": span.intervals, "estimated": 0, "until": iso_time(final_at)}
            self._report.lacking.append({"period": label, "participant": None, **gaps})

    def _why_unknown(self, meter: str, otherwise: str) -> str:
        is_known = meter in self._ledger.directory().addresses
        return otherwise if is_known else "no account has this name; say whose it is with --name"

    def _has_readings(self, span: Span) -> bool:
        data = self._load(span.interval_s)
        # The first meter nearly always settles it, which saves lining up the others twice.
        groups = (data.participants[:1], data.participants[1:])
        return any(any(row) for names in groups for row in day_readings(data, span, names).values())

    def _covers(self, start_utc_s: int, end_utc_s: int) -> bool:
        return start_utc_s < self._data.end_utc_s and self._data.start_utc_s < end_utc_s
