"""Makes an account's bill from the ledger."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from te_chain.audit.billing.bill import Bill
from te_chain.audit.billing.days import Days
from te_chain.audit.periods import Periods
from te_chain.audit.statements import ALL_TIME, Statement, statement_of
from te_chain.client.text import printable
from te_chain.core.errors import ChainError, InputError
from te_chain.core.tariff import DAY_S
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.tariffs import PublishedTariff


def bill_of(
    ledger: Ledger,
    account: str,
    first_day: date | None = None,
    last_day: date | None = None,
    zone: tzinfo | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Bill:
    """Returns an account's bill, with every amount recomputed from the ledger.

    Args:
        ledger: The deployment.
        account: A registered name, or an address.
        first_day: The first local date of delivery. By default, the account's first.
        last_day: The last, which is included. By default, the account's last.
        zone: The time zone of the dates. By default the tariff's, or else UTC.
        progress: Called with the number of rounds read, and of all rounds.

    Raises:
        InputError: The account is unknown, or the bill would end before it starts.
        ChainError: The node lacks events, or the ledger paid something that the rules do not explain.
    """
    if first_day and last_day and last_day < first_day:
        raise InputError("The bill would end before it starts.")
    # The zone is not known yet, so a day is added on each side.
    window = range(
        _utc_s(first_day) - DAY_S if first_day else ALL_TIME.start,
        _utc_s(last_day) + 2 * DAY_S if last_day else ALL_TIME.stop,
    )
    statement = statement_of(ledger, account, progress=progress, explained=window)
    tariffs, periods = ledger.directory().tariffs, Periods(ledger)
    zone = zone or _tariff_zone(tariffs)
    calendar = Days(zone, ledger.decimals)
    for entry in (*statement.entries, *statement.held):
        calendar.add(entry)
    calendar.close(periods, statement.as_of_utc_s)
    _mark_pending(calendar, statement, tariffs, periods)
    days = [
        day for on, day in sorted(calendar.by_date.items()) if (first_day or on) <= on <= (last_day or on)
    ]
    if doubtful := calendar.unexplained & {day.date for day in days}:
        raise ChainError(
            f"The published results do not explain what was paid for {min(doubtful)}, so no bill can be "
            "made. Run te-chain audit, and see te-chain statement."
        )
    first_day = first_day or (days[0].date if days else last_day or calendar.date_of(statement.as_of_utc_s))
    return Bill(
        *(statement.name, statement.address, ledger.deployment.chain_id, ledger.exchange.address),
        test_token=statement.test_token,
        decimals=ledger.decimals,
        currency=statement.currency,
        zone=zone,
        first_day=first_day,
        last_day=last_day or (days[-1].date if days else first_day),
        as_of_utc_s=statement.as_of_utc_s,
        days=tuple(days),
        balance_units=statement.closing.account.balance,
        debt_units=statement.closing.account.debt,
    )


def parse_day(text: str | None, option: str) -> date | None:
    """Returns the date that a user wrote for `option`. Raises InputError if it is none."""
    if text is None:
        return None
    try:
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            raise ValueError("write a day as 2025-06-01")
        return date.fromisoformat(text)
    except ValueError as error:
        raise InputError(f"{option} {printable(text)}: {error}") from None


def _mark_pending(
    calendar: Days, statement: Statement, tariffs: list[PublishedTariff], periods: Periods
) -> None:
    """Marks each day that has trades held for a run, or that has ended under a tariff and has had none."""
    for entry in statement.held:
        calendar.at(entry.delivery_utc_s).lower_status("pending")
    now = statement.as_of_utc_s
    billed = {entry.movement.period_utc_s for entry in statement.entries if entry.movement.run}
    for published in tariffs:
        joined, tariff = periods.membership(published.number, statement.address), published.tariff
        for day in tariff.days(joined.from_utc_s, min(joined.until_utc_s, now)):
            is_due = joined.from_utc_s <= day.start_utc_s and day.end_utc_s <= now
            is_final = now >= max(day.end_utc_s, published.published_at) + tariff.final_s
            if is_due and not is_final and day.start_utc_s not in billed:
                calendar.at(day.start_utc_s).lower_status("pending")


def _tariff_zone(tariffs: list[PublishedTariff]) -> tzinfo:
    if not tariffs:
        return UTC
    try:
        return ZoneInfo(tariffs[-1].timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        name = printable(tariffs[-1].timezone)
        raise InputError(
            f"The tariff names the time zone {name!r}, which is unknown here. Name one."
        ) from None


def _utc_s(day: date) -> int:
    return int(datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp())
