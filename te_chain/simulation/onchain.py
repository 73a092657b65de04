"""Runs a scenario's rounds on a chain, from deployment to payouts."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain as joined
from pathlib import Path
from typing import Any

from te_chain.chain import Chain, Key
from te_chain.client.metering import span_of
from te_chain.client.published import read_auction
from te_chain.client.readings import corrected, day_readings
from te_chain.client.tariffs import period_label
from te_chain.core.errors import MarketError
from te_chain.core.money import Earning, lock_unit, split_earning
from te_chain.core.orders import Json, Role
from te_chain.core.settlement import Reading
from te_chain.core.tariff import Span
from te_chain.core.terms import NO_SPLIT
from te_chain.core.units import to_kwh
from te_chain.inputs.messages import warn
from te_chain.inputs.scenario import Scenario
from te_chain.ledger.accounts import debts_units
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.periods import PeriodRecord
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.settling import scheduled_readings_j
from te_chain.markets.auction import Auction
from te_chain.scenarios import load_settings, load_simulation
from te_chain.scenarios.connections import covering_meters
from te_chain.scenarios.simulation import Plan
from te_chain.simulation.days import Days
from te_chain.simulation.offchain import Progress, earning_row
from te_chain.simulation.runner import Runner
from te_chain.simulation.summary import Summary
from te_chain.simulation.tables import Table

_LEAD_S = 1800
# Over several rounds, a deposit of this many times the need saves a new one in most of them.
_SPARE = 10


class Run:
    """One run of a scenario. It checks every input first, so that bad input leaves nothing behind."""

    def __init__(self, scenario: Scenario, meters: str | Path | None = None) -> None:
        if meters:
            scenario = replace(
                scenario, document={**scenario.document, "meters": str(Path(meters).absolute())}
            )
        self._market, self._settings = scenario.market, load_settings(scenario)
        self._simulation = simulation = load_simulation(scenario)
        self._members = simulation.members
        self.rounds_settled = 0
        self._plans = simulation.plans()
        self._first = next(self._plans, None)
        self.start_utc_s = (
            self._first.auction.terms.start_utc_s if self._first else self._settings.start_utc_s
        )
        self._meters = [] if simulation.tariff else scenario.meter_files(self._settings)
        if self._first:
            self._bus_names = self._first.auction.bus_names
        else:
            self._bus_names = tuple(bus.name for bus in scenario.network(self._settings).buses)
        if self._meters and self._first:
            terms = self._first.auction.terms
            span = Span(terms.start_utc_s, terms.period_s, terms.periods * simulation.round_count)
            players = [member.name for member in self._members if member.role is Role.PLAYER]
            for data in self._meters:
                data.check_fits(span.start_utc_s, span.end_utc_s, players)
            self._members = covering_meters(self._members, self._meters, [span])

    def embedded_chain(self) -> Chain:
        """Returns a new chain whose clock starts just before the first delivery."""
        return Chain.embedded(time=max(self.start_utc_s - _LEAD_S, 1))

    def execute(
        self,
        chain: Chain,
        out: Path | None = None,
        *,
        funder: Key | None = None,
        relayed: bool = False,
        progress: Progress | None = None,
    ) -> tuple[Ledger, dict[str, Any]]:
        """Runs every round. Returns the ledger, and the JSON document with its long lists as `Table`s.

        The archive and the deployment file go into `out` as the run goes on, so one that fails leaves them.
        """
        simulation, settings = self._simulation, self._settings
        summary = Summary(self._market, settings.currency, simulation.round_count)
        if out:
            chain.record(out / "ledger.jsonl", overwrite=True)
        runner = Runner(chain, self._members, settings.token_decimals, funder)
        if out:
            runner.ledger.deployment.save(out / "deployment.json", overwrite=True)
        runner.register(self._bus_names)
        if simulation.tariff:
            runner.start_tariff(simulation.tariff, settings.currency)
            self._run_days(
                runner,
                Days(simulation, simulation.tariff, settings.token_decimals),
                summary,
                relayed,
                progress,
            )
        else:
            self._run_rounds(runner, summary, relayed, progress)
        keys, gains_units = runner.accounts, runner.payouts_units
        payouts = {name: gains_units[key.address] for name, key in keys.items()}
        accounts = Table(
            {"account": name, "address": keys[name].address, "received": units / 10**settings.token_decimals}
            for name, units in payouts.items()
        )
        debts: Counter[str] = Counter()
        for (debtor, _), units in debts_units(runner.ledger).items():
            debts[debtor] += units
        players = (member.name for member in self._members if member.role is Role.PLAYER)
        scale = 10**settings.token_decimals
        gas = dict(runner.gas)
        gas["setup"] += gas.pop("opening")
        gas["clearing"] += gas.pop("proof")
        totals = {
            "bills": {name: (debts[keys[name].address] - payouts[name]) / scale for name in players},
            "accounts": accounts,
            "token_decimals": settings.token_decimals,
            "payouts": payouts,
            "gas": gas,
        }
        return runner.ledger, summary.document(simulation.report()) | totals

    def _run_rounds(self, runner: Runner, summary: Summary, relayed: bool, progress: Progress | None) -> None:
        """Runs rounds with no tariff.

        One is settled after the next has cleared, if their times require it.
        """
        simulation = self._simulation
        delivering: list[tuple[int, Plan]] = []

        def settle() -> None:
            while delivering:
                number, plan = delivering.pop()
                record = runner.settle(number, partial(self._readings, plan))
                summary.add_tables(_settlement(runner.ledger, record), number)
                self.rounds_settled = number
                if progress:
                    progress(number, simulation.round_count)

        for plan in joined([self._first] if self._first else [], self._plans):
            if delivering and not runner.overlaps(delivering[0][1].auction.terms, plan.auction.terms):
                settle()
            record, auction = self._collect_bids(runner, plan, relayed)
            try:
                result = runner.post(record, auction, simulation.clear(auction), plan.refusing)
            finally:
                settle()
            simulation.observe(auction, result)
            summary.add(plan, auction, result)
            delivering.append((record.number, plan))
        settle()

    def _run_days(
        self, runner: Runner, days: Days, summary: Summary, relayed: bool, progress: Progress | None
    ) -> None:
        """Runs rounds under a tariff. Each day is settled before the first round that opens after its end."""
        simulation = self._simulation

        def settle(until_utc_s: int | None) -> None:
            for day in days.ended(until_utc_s):
                period = runner.settle_day(day.span, days.runs(day))
                for record in (record for record in period.rounds if record.phase is Phase.SETTLED):
                    summary.add_tables(_settlement(runner.ledger, record), record.number)
                    self.rounds_settled = record.number
                summary.tables["daily_settlement"].extend(_bill_rows(runner.ledger, period))

        for plan in joined([self._first] if self._first else [], self._plans):
            terms = plan.auction.terms
            days.day_of(terms)
            settle(min(terms.start_utc_s, runner.opens_at(terms)))
            record, auction = self._collect_bids(runner, plan, relayed)
            try:
                result = simulation.clear(auction)
            except MarketError as error:
                days.cancelled(auction, error)
                summary.add_cancelled(auction)
                runner.lapse(record)
                continue
            result = runner.post(record, auction, result, plan.refusing)
            simulation.observe(auction, result)
            summary.add(plan, auction, result)
            days.add(record.number, plan, auction, result)
            if progress:
                progress(record.number, simulation.round_count)
        settle(None)

    def _collect_bids(self, runner: Runner, plan: Plan, relayed: bool) -> tuple[RoundRecord, Auction]:
        """Opens a round, sends its bids, and returns it as the ledger holds it once the book has closed."""
        spare = _SPARE if self._simulation.round_count > 1 else 1
        number = runner.open(plan.auction, self._settings.currency, spare)
        runner.bid(number, plan.auction, relayed)
        record = runner.close(number)
        return record, read_auction(runner.ledger, record)

    def _readings(
        self, plan: Plan, scheduled_j: Mapping[str, Sequence[int]]
    ) -> Mapping[str, Sequence[Reading | int | None]]:
        """Returns a round's readings.

        It is settled once, so all meter files are laid over each other first.
        """
        if not self._meters:
            return {name: plan.readings_j.get(name, due_j) for name, due_j in scheduled_j.items()}
        terms = plan.auction.terms
        for notice in self._meters[0].readings(terms, scheduled_j).notices:
            warn(notice.message)
        readings, *later = (day_readings(data, span_of(terms), scheduled_j) for data in self._meters)
        for corrections in later:
            readings = {name: corrected(row, corrections[name]) for name, row in readings.items()}
        return readings


def _bill_rows(ledger: Ledger, period: PeriodRecord) -> Iterator[Json]:
    """Yields what each connection received for a day besides its trades, as the contracts worked it out."""
    day, name = period_label(ledger, period.span.start_utc_s), ledger.directory().name
    for account, runs in period.runs.items():
        bill = runs[-1].bill
        amounts_units = {
            "imbalance": bill.imbalance_units,
            "standing_charge": bill.standing_charge_units,
            "network_fee": bill.network_fee_units,
            "tax": bill.tax_units,
            "non_delivery": sum(bill.non_delivery_units),
            "corrected_by": bill.total_units - runs[0].bill.total_units,
        }
        net_export_kwh = to_kwh(sum(reading.net_export_j for reading in runs[-1].readings if reading))
        amounts = {line: units / 10**ledger.decimals for line, units in amounts_units.items()}
        yield {"day": day, "participant": name(account), "net_export_kwh": net_export_kwh, **amounts}


def _settlement(ledger: Ledger, record: RoundRecord) -> Json:
    """A settled round's figures, as the contracts worked them out."""
    terms, name, decimals = record.opening.terms, ledger.directory().name, ledger.decimals
    earnings: list[Earning] = []
    imbalances = []
    readings_j, scheduled_j = record.readings_j(), scheduled_readings_j(record)
    for positions, chunk in zip(record.positions(), record.settled, strict=True):
        for position, payout in zip(positions, chunk.payouts, strict=True):
            due_units = position.lock_micro * lock_unit(decimals) + position.cash_units
            if payout.tier is not None:
                earning = split_earning(
                    name(payout.account), position.earn_nano, position.earning_units, payout.tier, terms.earn
                )
                due_units -= earning.earning_units - earning.kept_units
                earnings.append(earning)
            periods = zip(
                readings_j.get(payout.account, ()), scheduled_j.get(payout.account, ()), strict=True
            )
            gaps_j = [metered - due for metered, due in periods if metered is not None]
            if not payout.held and (any(gaps_j) or payout.readings_missing):
                quality = "estimated" if payout.readings_estimated else "complete"
                imbalances.append(
                    {
                        "participant": name(payout.account),
                        "shortfall_kwh": to_kwh(sum(-gap for gap in gaps_j if gap < 0)),
                        "surplus_kwh": to_kwh(sum(gap for gap in gaps_j if gap > 0)),
                        "imbalance": (payout.credit_units - due_units) / 10**decimals,
                        "debt": ledger.balances(payout.account).debt_units / 10**decimals,
                        "readings": "missing" if payout.readings_missing else quality,
                    }
                )
    split = terms.earn.keep_bps != NO_SPLIT.keep_bps
    return {
        "earn_split": [earning_row(each, decimals) for each in earnings if split],
        "imbalances": imbalances,
    }
