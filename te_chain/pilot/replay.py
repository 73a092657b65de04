"""Plays a scenario's days through a pilot's services, on a clock that jumps from one event to the next."""

import csv
import io
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from te_chain.audit import audit_ledger, export_ledger
from te_chain.client.text import iso_time
from te_chain.core.errors import InputError
from te_chain.core.tariff import DAY_S
from te_chain.core.units import to_kwh
from te_chain.inputs.scenario import Scenario
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase
from te_chain.ledger.results import read_result
from te_chain.pilot.folder import write_atomically
from te_chain.pilot.inbox import Inbox
from te_chain.pilot.pilot import Pilot, community_of
from te_chain.pilot.schedule import lead_s, slots, step_s
from te_chain.scenarios.community import Community
from te_chain.scenarios.simulation import Plan
from te_chain.simulation.summary import Summary
from te_chain.simulation.tables import Table

_MORNING_S = 6 * 3600
# Each day, one home in this many has estimated readings at first. They are off by this factor.
_ESTIMATED_ONE_IN, _ESTIMATE_FACTOR = 10, 1.25
_GAS_BY_EVENT = {
    **dict.fromkeys(("BidPlaced", "BidCancelled"), "bids"),
    **dict.fromkeys(("ResultProposed", "ChunkChecked", "ResultApproved", "ResultAccepted"), "clearing"),
    **dict.fromkeys(("ChunkSettled", "RoundEnded", "Released", "Billed"), "settlement"),
}


def replayed_community(scenario: Scenario, days: int) -> Community:
    """Reads the first days of a pilot's scenario."""
    if "rounds" in scenario.document:
        raise scenario.error("rounds", "cannot be replayed; give the scenario days")
    community = community_of(replace(scenario, document={**scenario.document, "days": days}))
    if community.tariff.settings.final_days < 2:
        raise InputError("a replay corrects readings after a day, so tariffs needs final_days of 2 or more")
    return community


def genesis_utc_s(community: Community) -> int:
    """Returns the time at which a replay's own chain starts."""
    return max(community.timeline.start_utc_s - lead_s(community) - 3600, 1)


class Replay:
    """Stands in for the clock and the meters. All else is done by the pilot's services.

    Each morning brings a meter file with yesterday's readings. Some are estimates, which the next morning's
    file corrects, and one home's readings for the first day come a day late.
    """

    def __init__(self, pilot: Pilot, community: Community) -> None:
        self._pilot, self._community, self._days = pilot, community, community.tariff.days
        self._inbox = Inbox(pilot.folder.path / "meters")
        ends = [day.end_utc_s for day in self._days]
        self._mornings = [end + _MORNING_S for end in (*ends, ends[-1] + DAY_S)]

    def play(self, progress: Callable[[int, int], None] | None = None) -> None:
        """Plays what is left. The chain's clock says how far an earlier run came."""
        pilot, chain, step = self._pilot, self._pilot.ledger.chain, step_s(self._community)
        gates = [slot.gate_utc_s for slot in slots(pilot.homes.rounds)]
        moments = sorted({*gates, *(gate - step for gate in gates), *self._mornings})
        pilot.catch_up()
        for done, moment in enumerate(moments, start=1):
            if moment >= chain.now():
                chain.wait_until(moment)
                pilot.catch_up()
                if moment in self._mornings:
                    self._deliver(self._mornings.index(moment))
                    pilot.catch_up()
            if progress:
                progress(done, len(moments))

    def document(self) -> dict[str, Any]:
        """Returns what `te-chain run` prints, read back from the ledger, and writes the archive."""
        pilot, ledger, settings = self._pilot, self._pilot.ledger, self._community.settings
        summary = Summary(self._community.markets[0], settings.currency, ledger.round_count())
        for record in map(ledger.round, range(1, ledger.round_count() + 1)):
            auction = pilot.agents.auction(record)
            if record.accepted and record.phase is not Phase.CANCELLED:
                summary.add(
                    Plan(auction), auction, read_result(ledger, record, auction.book, record.accepted)
                )
            else:
                summary.add_cancelled(auction)
        addresses = {row.name: row.address for row in pilot.members.values()}
        addresses |= {
            name: ledger.directory().addresses[name] for name in ("dso", "provider", "supplier", "tax")
        }
        gains_units, unit = _gains_units(ledger, list(addresses.values())), 10**ledger.decimals
        payouts = {name: gains_units[address] for name, address in addresses.items()}
        accounts = ({"account": n, "address": addresses[n], "received": u / unit} for n, u in payouts.items())
        export_ledger(ledger, pilot.folder.path, overwrite=True)
        return summary.document(pilot.homes.rounds.report()) | {
            "bills": {config.name: -payouts[config.name] / unit for config in self._community.agents},
            "accounts": Table(accounts),
            "token_decimals": ledger.decimals,
            "payouts": payouts,
            "gas": _gas(ledger),
            "audit": audit_ledger(ledger).to_json(),
        }

    def _deliver(self, morning: int) -> None:
        name = f"readings-{iso_time(self._mornings[morning])[:10]}.csv"
        if any(path.name == name for path in self._inbox.accepted()):
            return
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["participant", "start", "end", "net_export_kwh", "quality"])
        writer.writerows(self._rows(morning))
        write_atomically(self._inbox.folder / name, text.getvalue())

    def _rows(self, morning: int) -> Iterator[list[str]]:
        for index in range(max(morning - 1, 0), min(morning + 1, len(self._days))):
            day, is_first_file = self._days[index], index == morning
            by_name = self._pilot.homes.rounds.readings_j(day)
            for place, (name, readings_j) in enumerate(by_name.items()):
                is_late = index == 0 and place == len(by_name) - 1 > 0
                is_estimated = not is_late and (place + index) % min(_ESTIMATED_ONE_IN, len(by_name)) == 0
                if is_late if is_first_file else not (is_late or is_estimated):
                    continue
                factor, quality = (
                    (_ESTIMATE_FACTOR, "estimated") if is_estimated and is_first_file else (1, "actual")
                )
                for interval, reading_j in enumerate(readings_j):
                    start = day.start_utc_s + interval * day.interval_s
                    kwh = f"{to_kwh(round(factor * reading_j)):.9f}"  # enough digits for every joule
                    yield [name, iso_time(start), iso_time(start + day.interval_s), kwh, quality]


def _gains_units(ledger: Ledger, addresses: list[str]) -> Counter[str]:
    """Returns what the escrow holds for each address, less its deposits."""
    gains_units = Counter({address: ledger.balances(address).total_units for address in addresses})
    for event in ledger.events(topics=[ledger.exchange.topic("Deposited")]):
        gains_units[event.args["account"]] -= event.args["amount"]
    return gains_units


def _gas(ledger: Ledger) -> dict[str, int]:
    """Returns the gas of the deployment and of every transaction that left an event, by purpose."""
    purposes = dict.fromkeys(ledger.deployment.transactions.values(), "setup")
    for event in ledger.events():
        if purposes.get(event.log.tx_hash, "setup") == "setup":
            purposes[event.log.tx_hash] = _GAS_BY_EVENT.get(event.name, "setup")
    gas = dict.fromkeys(("setup", "bids", "clearing", "settlement"), 0)
    for receipt in ledger.chain.receipts(list(purposes)):
        gas[purposes[receipt.tx_hash]] += receipt.gas_used
    return gas
