"""Runs a scenario's rounds on a chain, from deployment to payouts."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain as joined
from pathlib import Path
from typing import Any

from te_chain.chain import Chain, Key
from te_chain.client.published import read_auction
from te_chain.core.money import Earning, lock_unit, split_earning
from te_chain.core.orders import Json, Role
from te_chain.core.terms import NO_SPLIT
from te_chain.core.units import to_kwh
from te_chain.inputs.messages import warn
from te_chain.inputs.scenario import Scenario
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.settling import scheduled_readings_j
from te_chain.scenarios import load_settings, load_simulation
from te_chain.scenarios.simulation import Plan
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
        self._market, self._settings = scenario.market, load_settings(scenario)
        self._simulation = load_simulation(scenario)
        self._members = self._simulation.members
        self.rounds_settled = 0
        self._plans = self._simulation.plans()
        self._first = next(self._plans, None)
        self._meters = scenario.meters(self._settings, meters)
        self.start_utc_s = (
            self._first.auction.terms.start_utc_s if self._first else self._settings.start_utc_s
        )
        if self._meters and self._first:
            terms = self._first.auction.terms
            end_utc_s = (
                terms.start_utc_s + (terms.end_utc_s - terms.start_utc_s) * self._simulation.round_count
            )
            players = [member.name for member in self._members if member.role is Role.PLAYER]
            self._meters.check_fits(terms.start_utc_s, end_utc_s, players)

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
        if self._first:
            runner.register(self._first.auction.bus_names)
        self._run_rounds(runner, summary, relayed, progress)
        keys, gains_units = runner.accounts, runner.payouts_units
        payouts = {name: gains_units[key.address] for name, key in keys.items()}
        accounts = Table(
            {"account": name, "address": keys[name].address, "received": units / 10**settings.token_decimals}
            for name, units in payouts.items()
        )
        totals = {
            "accounts": accounts,
            "token_decimals": settings.token_decimals,
            "payouts": payouts,
            "gas": runner.gas,
        }
        return runner.ledger, summary.document(simulation.report()) | totals

    def _run_rounds(self, runner: Runner, summary: Summary, relayed: bool, progress: Progress | None) -> None:
        """A round is settled after the next has cleared, where their times require it."""
        simulation = self._simulation
        delivering: list[tuple[int, Plan]] = []

        def settle() -> None:
            while delivering:
                number, plan = delivering.pop()
                record = runner.settle(number, partial(self._readings_j, plan))
                summary.add_tables(_settlement(runner.ledger, record), number)
                self.rounds_settled = number
                if progress:
                    progress(number, simulation.round_count)

        for plan in joined([self._first] if self._first else [], self._plans):
            if delivering and not runner.overlaps(delivering[0][1].auction.terms, plan.auction.terms):
                settle()
            number = runner.open(
                plan.auction, self._settings.currency, _SPARE if simulation.round_count > 1 else 1
            )
            runner.bid(number, plan.auction, relayed)
            record = runner.close(number)
            auction = read_auction(runner.ledger, record)
            try:
                result = runner.post(record, auction, simulation.clear(auction), plan.refusing)
            finally:
                settle()
            simulation.observe(auction, result)
            summary.add(plan, auction, result)
            delivering.append((number, plan))
        settle()

    def _readings_j(
        self, plan: Plan, scheduled_j: Mapping[str, Sequence[int]]
    ) -> Mapping[str, Sequence[int | None]]:
        if self._meters is None:
            return {name: plan.readings_j.get(name, due_j) for name, due_j in scheduled_j.items()}
        readings = self._meters.readings(plan.auction.terms, list(scheduled_j))
        for notice in readings.notices:
            warn(notice.message)
        return readings.net_export_j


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
            if any(gaps_j) or payout.readings_missing:
                imbalances.append(
                    {
                        "participant": name(payout.account),
                        "shortfall_kwh": to_kwh(sum(-gap for gap in gaps_j if gap < 0)),
                        "surplus_kwh": to_kwh(sum(gap for gap in gaps_j if gap > 0)),
                        "imbalance": (payout.credit_units - due_units) / 10**decimals,
                        "debt": payout.debt_units / 10**decimals,
                        "readings": "missing" if payout.readings_missing else "complete",
                    }
                )
    split = terms.earn.keep_bps != NO_SPLIT.keep_bps
    return {
        "earn_split": [earning_row(each, decimals) for each in earnings if split],
        "imbalances": imbalances,
    }
