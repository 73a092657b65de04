"""A settlement period as the ledger holds it, and the transactions of its settlement runs."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from te_chain.chain import Log, Tx
from te_chain.core.money import lock_unit
from te_chain.core.settlement import Bill, Position, Reading, newer_reading
from te_chain.core.tariff import Prices, Span
from te_chain.ledger import tariffs
from te_chain.ledger.bill_tree import BillTree, bill_leaf
from te_chain.ledger.deployment import NOBODY
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.tariff_records import Membership, PublishedTariff
from te_chain.ledger.wire import decode_readings, encode_leg, encode_prices, encode_readings

# What the records of one transaction may take at worst. It leaves 2.7M gas of the cap for the rest.
_RUN_GAS = 14_000_000
_RUN_BYTES = 100_000


@dataclass(frozen=True)
class Run:
    """One connection's bill after a settlement run. It is the whole bill, not the change."""

    readings: tuple[Reading | None, ...]
    bill: Bill
    log: Log


@dataclass
class PeriodRecord:
    span: Span
    tariff: PublishedTariff | None
    supplier: str | None  # None if it has only flexibility rounds
    meter: str  # who can run it now, or the zero address if its supplier has yet to accept the meter agent
    meter_deadline: int
    final_at: int
    closed: bool  # whether settlement has begun
    prices: Prices
    prices_published: bool
    rounds: list[RoundRecord]  # in the order of their numbers, cancelled ones too
    members: dict[str, Membership]
    positions: dict[str, list[Position]]  # of the metered accounts, in the rounds that are paid so far
    legs: dict[str, bytes]  # the same, as the contract takes them
    runs: dict[str, list[Run]]

    @property
    def lone(self) -> bool:
        """Whether its one round takes its own readings, so that it has no runs."""
        return self.tariff is None and len(self.rounds) == 1

    @property
    def accounts(self) -> list[str]:
        """The connections that it bills, once its rounds are paid."""
        return list(dict.fromkeys([*self.members, *self.positions]))

    @property
    def held(self) -> list[str]:
        """The accounts whose trades wait for their first run."""
        return [account for account in self.positions if account not in self.runs]

    def unpaid_rounds(self, now: int) -> list[RoundRecord]:
        """Returns the rounds that must be paid or lapse before any run."""
        return [
            record
            for record in self.rounds
            if record.phase is Phase.CLEARED
            or (record.phase is Phase.OPEN and now < record.opening.result_deadline)
        ]

    def readings(self, account: str) -> list[Reading | None]:
        """Returns an account's last readings, with None for each that is missing."""
        runs = self.runs.get(account)
        return list(runs[-1].readings) if runs else [None] * self.span.intervals

    def needed_intervals(self, account: str) -> list[int]:
        """Returns the intervals whose readings an account's bill uses."""
        if account in self.members:
            return list(range(self.span.intervals))
        times = [(held.terms.start_utc_s, held.terms.end_utc_s) for held in self.positions.get(account, ())]
        return sorted({index for start, end in times for index in self.span.touched(start, end)})

    def is_final(self, account: str, now: int) -> bool:
        """Tells whether an account's bill can no longer be corrected."""
        if now >= self.final_at:
            return True
        if self.tariff or account not in self.runs:
            return False
        readings = self.readings(account)
        needed = (readings[index] for index in self.needed_intervals(account))
        return all(reading and not reading.estimated for reading in needed)

    def is_in_tree(self, account: str) -> bool:
        """Tells whether correcting a bill needs a proof, as a member's first on actual readings does."""
        runs = self.runs.get(account, [])
        is_first = len(runs) == 1 and account in self.members
        return is_first and all(reading and not reading.estimated for reading in runs[0].readings)

    def gains_units(self) -> dict[str, int]:
        """Returns each address's gain from the last bills, paid or owed, without the trades."""
        sponsors = {record.number: record.sponsor for record in self.rounds}
        gains: dict[str, int] = {}

        def move(payer: str | None, payee: str | None, units: int) -> None:
            if units and payer and payee:
                gains[payer] = gains.get(payer, 0) - units
                gains[payee] = gains.get(payee, 0) + units

        for account, runs in self.runs.items():
            bill, held = runs[-1].bill, self.positions.get(account, ())
            move(self.supplier, account, bill.total_units - sum(bill.non_delivery_units))
            if self.tariff:
                move(self.tariff.dso, self.supplier, bill.network_fee_units)
                move(self.tariff.tax_account, self.supplier, bill.tax_units)
            requests = sorted(
                position.round_number for position in held if position.terms.rule.is_flexibility
            )
            for number, units in zip(requests, bill.non_delivery_units, strict=True):
                move(sponsors[number], account, units)
        return gains


def held_count(ledger: Ledger, start_utc_s: int) -> int:
    """Returns how many accounts of a period still wait for their first run, with no event read."""
    return int(ledger.metering.call("progress", start_utc_s)["held"])


def read_period(ledger: Ledger, start_utc_s: int) -> PeriodRecord:
    """Returns the settlement period that starts at a time. A round's is `RoundRecord.period_start`."""
    ledger.require_version_2("A settlement period")
    state, directory = ledger.periods.call("getPeriod", start_utc_s), ledger.directory()
    span = Span(start_utc_s, state["intervalS"], state["intervals"])
    tariff = directory.tariffs[state["tariff"] - 1] if state["tariff"] else None
    published = tariffs.published_prices(ledger, tariff, start_utc_s) if tariff else None
    # The runs are read first. Once there is one, the rounds no longer change.
    runs = read_runs(ledger, span)
    numbers, number = [], state["lastRound"]
    while number:
        numbers.append(number)
        number = ledger.periods.call("placeOf", number)["previous"]
    rounds = [ledger.round(number) for number in sorted(numbers)]
    positions, legs = _held_positions(rounds, lock_unit(ledger.decimals))
    return PeriodRecord(
        span=span,
        tariff=tariff,
        supplier=None if state["supplier"] == NOBODY else state["supplier"],
        meter=ledger.periods.call("meterOf", start_utc_s),
        meter_deadline=state["meterDeadline"],
        final_at=state["finalAt"],
        closed=state["closed"],
        prices=published or Prices.flat(state["importPrice"], state["exportPrice"], span.intervals),
        prices_published=published is not None,
        rounds=rounds,
        members=tariffs.members(ledger, tariff.number, start_utc_s) if tariff else {},
        positions=positions,
        legs=legs,
        runs=runs,
    )


def merged_readings(
    period: PeriodRecord, account: str, readings: Sequence[Reading | None]
) -> list[Reading | None]:
    """Lays new readings over an account's last ones. An estimate never replaces an actual reading."""
    return [newer_reading(*pair) for pair in zip(period.readings(account), readings, strict=True)]


def run_txs(
    ledger: Ledger, period: PeriodRecord, readings: Mapping[str, Sequence[Reading | None]]
) -> list[Tx]:
    """Returns the meter agent's run for readings by address. Only meters that have changed are sent."""
    changed = {}
    for account, new in readings.items():
        merged = merged_readings(period, account, new)
        if account not in period.runs or merged != period.readings(account):
            changed[account] = encode_readings(merged) if any(merged) else b""
    return list(_batches(ledger, period, changed))


def closing_txs(ledger: Ledger, period: PeriodRecord, now: int) -> list[Tx]:
    """Returns what anyone can send after the meter deadline, to pay what is still held with no readings."""
    if now < period.meter_deadline or period.unpaid_rounds(now):
        return []
    return list(_batches(ledger, period, dict.fromkeys(period.held, b"")))


def _batches(ledger: Ledger, period: PeriodRecord, readings: Mapping[str, bytes]) -> Iterator[Tx]:
    prices = encode_prices(period.prices) if period.prices_published else b""
    proofs = _proofs(ledger, period, [account for account in readings if period.is_in_tree(account)])
    batch: list[dict[str, Any]] = []
    # The first run closes the period, which looks at each of its rounds.
    gas, size = 0 if period.closed else 15_000 * len(period.rounds), 0
    for account, data in readings.items():
        legs, runs, proof = period.legs.get(account, b""), period.runs.get(account), proofs.get(account, [])
        record_gas = _most_gas(period, account)
        record_size = 500 + len(data + legs) + 32 * len(proof)
        if batch and (gas + record_gas > _RUN_GAS or size + record_size > _RUN_BYTES):
            yield ledger.metering.tx("run", period.span.start_utc_s, prices, batch)
            batch, gas, size = [], 0, 0
        last = list(runs[-1].bill.lines) if runs else []
        batch.append({"account": account, "readings": data, "legs": legs, "lastBill": last, "proof": proof})
        gas, size = gas + record_gas, size + record_size
    if batch:
        yield ledger.metering.tx("run", period.span.start_utc_s, prices, batch)


def _most_gas(period: PeriodRecord, account: str) -> int:
    """Returns what an account's record can cost, with a new debt to the supplier and to each requester."""
    gas = 130_000 + 600 * period.span.intervals
    for position in period.positions.get(account, ()):
        reached = 1 + position.terms.period_s // period.span.interval_s
        if position.terms.rule.is_flexibility:
            gas += 120_000 + 2000 * reached
        else:
            gas += 6000 + (800 + 300 * reached) * len(position.deliveries)
    return gas


def _proofs(ledger: Ledger, period: PeriodRecord, accounts: Sequence[str]) -> dict[str, list[bytes]]:
    """Returns the Merkle proofs of first bills, by account. It has at least those of these accounts."""
    if not accounts:
        return {}
    start = period.span.start_utc_s
    bills = [(_place(run.log), account, run) for account, runs in period.runs.items() for run in runs]
    bills.sort(key=itemgetter(0))
    blocks = [period.runs[account][0].log.block_number for account in accounts]
    topics = [ledger.metering.topic("BillsCommitted"), start.to_bytes(32)]
    proofs: dict[str, list[bytes]] = {}
    for event in ledger.events(min(blocks), max(blocks), topics):
        end = bisect_left(bills, _place(event.log), key=itemgetter(0))
        call = [(account, run) for _, account, run in bills[max(0, end - event.args["count"]) : end]]
        leaves = [bill_leaf(start, account, period.legs.get(account, b""), run.bill) for account, run in call]
        if not leaves or (tree := BillTree(leaves)).root != event.args["root"]:
            raise ledger.left_out("some bills of a settlement period")
        for index, (account, _) in enumerate(call):
            if period.is_in_tree(account):
                proofs[account] = tree.proof(index)
    return proofs


def _place(log: Log) -> tuple[int, int]:
    return log.block_number, log.log_index


def read_runs(ledger: Ledger, span: Span) -> dict[str, list[Run]]:
    """Returns each account's runs in a period, oldest first, with no round read."""
    head = ledger.chain.head().number
    left = ledger.metering.call("progress", span.start_utc_s, block=head)["bills"]
    runs: dict[str, list[Run]] = {}
    if not left:
        return runs
    topics = [ledger.metering.topic("Billed"), span.start_utc_s.to_bytes(32)]
    for event in ledger.events(ledger.first_block_at(span.end_utc_s), head, topics):
        imbalance, standing_charge, network_fee, tax, *non_delivery = event.args["bill"]
        bill = Bill(imbalance, standing_charge, network_fee, tax, tuple(non_delivery))
        readings = tuple(decode_readings(event.args["readings"], span.intervals))
        runs.setdefault(event.args["account"], []).append(Run(readings, bill, event.log))
        if not (left := left - 1):
            return runs
    raise ledger.left_out("some bills of a settlement period")


def _held_positions(
    rounds: Sequence[RoundRecord], lock_units: int
) -> tuple[dict[str, list[Position]], dict[str, bytes]]:
    """Returns the held positions and their legs by account, in the order in which their chunks were paid."""
    chunks = [
        (chunk, record, checked)
        for record in rounds
        for chunk, checked in zip(record.settled, record.positions(), strict=False)
    ]
    positions: dict[str, list[Position]] = {}
    legs: dict[str, bytes] = {}
    for chunk, record, checked in sorted(chunks, key=lambda row: _place(row[0].log)):
        terms = record.opening.terms
        for payout, position in zip(chunk.payouts, checked, strict=True):
            if not payout.held:
                continue
            collateral_units = position.lock_micro * lock_units
            positions.setdefault(payout.account, []).append(
                Position(
                    record.number,
                    terms,
                    position.deliveries,
                    position.cash_units,
                    withheld_units=collateral_units + position.cash_units - payout.due_units,
                    collateral_units=collateral_units,
                    baseline_j=position.baseline_j,
                )
            )
            leg = encode_leg(record.number, terms, payout.due_units, position)
            legs[payout.account] = legs.get(payout.account, b"") + leg
    return positions, legs
