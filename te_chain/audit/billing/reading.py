"""Makes a bill from an account's statement, by filing each amount under its item and its day of delivery."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime, tzinfo
from fractions import Fraction
from math import floor

from te_chain.audit.arithmetic import exact_units
from te_chain.audit.billing.bill import Bill, Day
from te_chain.audit.entries import PAYOUTS, Entry
from te_chain.audit.payouts import Line
from te_chain.audit.statements import statement_of
from te_chain.client.text import printable
from te_chain.core.errors import ChainError, InputError
from te_chain.core.orders import Side
from te_chain.core.terms import Terms
from te_chain.ledger.ledger import Ledger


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
    statement = statement_of(ledger, account, progress=progress)
    calendar = _Calendar(zone or UTC, ledger.decimals)
    for entry in statement.entries:
        calendar.add(entry)
    days = [
        calendar.days[day] for day in sorted(calendar.days) if (first_day or day) <= day <= (last_day or day)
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
        zone=calendar.zone,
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


class _Calendar:
    """An account's days, as its statement's entries are added."""

    def __init__(self, zone: tzinfo, decimals: int) -> None:
        self.zone, self._decimals = zone, decimals
        self.days: dict[date, Day] = {}
        self.unexplained: set[date] = set()

    def date_of(self, utc_s: int) -> date:
        return datetime.fromtimestamp(utc_s, self.zone).date()

    def day(self, utc_s: int) -> Day:
        return self.days.setdefault(self.date_of(utc_s), Day(self.date_of(utc_s)))

    def add(self, entry: Entry) -> None:
        if entry.movement.kind not in PAYOUTS:
            return
        day, line, terms = self.day(entry.delivery_utc_s), entry.line, entry.terms
        if entry.amounts_units["unexplained"] or not (line and terms):
            self.unexplained.add(day.date)
        elif entry.movement.kind != "trading":
            day.costs_units["operating"] -= line.net_units - line.debt_units
        elif terms.rule.is_flexibility:
            day.costs_units["flexibility"] -= line.net_units - line.debt_units
            day.energies_j["flexibility"] += line.sold_j
        else:
            self._add_trades(entry, line, terms)
            self._add_round_meter(entry, line, terms)

    def _add_trades(self, entry: Entry, line: Line, terms: Terms) -> None:
        values = Counter[tuple[date, str]]()
        for filled in entry.orders:
            order, fill = filled.order, filled.fill
            if fill.quantity_j and not order.reactive:
                day = self.day(terms.start_utc_s + order.period * terms.period_s)
                item = "sold_locally" if order.side is Side.SELL else "bought_locally"
                day.energies_j[item] += fill.quantity_j
                values[day.date, item] += order.side.sign * fill.quantity_j * fill.price_nano
        parts = ("energy", "loss", "congestion", "voltage", "network_charge")
        self._file(sum(line.amounts_units[part] for part in parts), values)
        for item in ("reactive", "uplift", "earn_split"):
            self.day(terms.start_utc_s).costs_units[item] -= line.amounts_units[item]

    def _add_round_meter(self, entry: Entry, line: Line, terms: Terms) -> None:
        values = Counter[tuple[date, str]]()
        for period, (due_j, read_j) in enumerate(zip(entry.expected_j, line.readings_j, strict=True)):
            day = self.day(terms.start_utc_s + period * terms.period_s)
            if read_j is None:
                day.lower_status("estimated")
                continue
            day.imported_j += max(-read_j, 0)
            day.exported_j += max(read_j, 0)
            if gap_j := read_j - due_j:
                item = "sold_at_tariff" if gap_j > 0 else "bought_at_tariff"
                day.energies_j[item] += abs(gap_j)
                values[day.date, item] += gap_j * (
                    terms.surplus_price_nano if gap_j > 0 else terms.shortfall_price_nano
                )
        self._file(line.imbalance_units, values)

    def _file(self, received_units: int, values: Counter[tuple[date, str]]) -> None:
        """Files an amount that the ledger rounded once, by the exact values of its parts.

        Each part is rounded down, and the largest takes what is left, so that they sum to the amount.
        """
        exact: dict[tuple[date, str], Fraction] = {
            key: exact_units(v, self._decimals) for key, v in values.items()
        }
        parts = {key: floor(units) for key, units in exact.items()}
        if parts:
            parts[max(exact, key=lambda key: abs(exact[key]))] += received_units - sum(parts.values())
        for (day, item), units in parts.items():
            self.days[day].costs_units[item] -= units
