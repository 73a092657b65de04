"""Settlement runs and corrections, recomputed from each account's rounds and readings."""

from collections import OrderedDict
from collections.abc import Iterator
from datetime import UTC, datetime

from te_chain.audit.accounts import Run
from te_chain.audit.findings import TOKEN_UNITS, Finding
from te_chain.audit.imbalance import Holding, Metered, decode_readings, settle_connection
from te_chain.audit.lines import Recomputed
from te_chain.audit.payouts import MALFORMED, recompute_round
from te_chain.audit.periods import BILL_LINES, Periods
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord

_PERIODS_KEPT = 6


class Runs:
    """Recomputes runs. It keeps the rounds of the periods last used, and reads any other again."""

    def __init__(self, ledger: Ledger, periods: Periods) -> None:
        self._ledger, self._periods = ledger, periods
        # By period and number. None stands for a round whose result cannot be read.
        self._rounds: OrderedDict[int, dict[int, RoundRecord | Recomputed | None]] = OrderedDict()

    def remember(self, record: RoundRecord, recomputed: Recomputed | None = None) -> None:
        """Keeps a round that has been paid, if it holds anything for a run."""
        if any(payout.held for chunk in record.settled for payout in chunk.payouts):
            self._rounds_beside(record.number)[record.number] = recomputed or record

    def round(self, number: int) -> Recomputed | None:
        """Returns the auditor's figures for a paid round, or None if its result cannot be read."""
        rounds = self._rounds_beside(number)
        known = rounds[number] if number in rounds else self._ledger.round(number)
        if isinstance(known, RoundRecord):
            try:
                known = recompute_round(self._ledger, known, self._periods)
            except MALFORMED:
                known = None
        rounds[number] = known
        return known

    def recompute(self, run: Run) -> Metered | None:
        """Returns the bill that the rules give, or None if a result that it rests on cannot be read."""
        holdings = []
        for number in run.rounds:
            if (paid := self.round(number)) is None:
                return None
            holdings.append(Holding(number, paid.record.opening.terms, paid.claims[paid.places[run.account]]))
        periods, period = self._periods, self._periods.at(run.period_utc_s)
        # Only a run with no readings can come after the final date.
        is_final = not run.readings and self._ledger.chain.block_time(run.block) >= period.final_utc_s
        connection = periods.connection(period, run.account, (run.block, run.log_index), is_final)
        readings = decode_readings(run.readings, period.span.intervals)
        prices = periods.prices(period) if run.readings else period.default_prices
        return settle_connection(
            period.span, prices, period.fees, connection, holdings, readings, self._ledger.decimals
        )

    def findings(self, run: Run) -> Iterator[Finding]:
        """Yields each line of the bill that differs from the auditor's."""
        metered = self.recompute(run)
        if metered and metered.lines_units == run.lines_units:
            return
        name = self._ledger.directory().name(run.account)
        start = datetime.fromtimestamp(run.period_utc_s, UTC)
        kind = "correction" if run.earlier_units else "run"
        where = f"in the {kind} of the period from {start:%Y-%m-%d %H:%M} UTC"
        if metered is None:
            message = f"the bill {where} cannot be checked, as a result that it rests on cannot be read"
            yield Finding("bill", message, None, run.transaction, name)
            return
        titles = [line.replace("_", " ") for line in BILL_LINES]
        titles += [f"non-delivery charge of round {reduction.round}" for reduction in metered.reductions]
        for title, stated_units, due_units in zip(titles, run.lines_units, metered.lines_units, strict=True):
            if stated_units != due_units:
                figures = f"{stated_units:,} units on the ledger, and {due_units:,} when recomputed"
                message = f"the {title} {where} is {figures}"
                yield Finding(
                    "bill", message, None, run.transaction, name, stated_units - due_units, TOKEN_UNITS
                )

    def _rounds_beside(self, number: int) -> dict[int, RoundRecord | Recomputed | None]:
        start = self._periods.of_round(number).span.start_utc_s
        rounds = self._rounds.setdefault(start, {})
        self._rounds.move_to_end(start)
        if len(self._rounds) > _PERIODS_KEPT:
            self._rounds.popitem(last=False)
        return rounds
