"""Every account's balances, rebuilt from the events alone.

The amounts of payouts and bills are taken as the contracts state them. `rounds.py` and `runs.py` check those.
"""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from te_chain.audit.accounts import BaseBooks, Movement, Run
from te_chain.audit.debts import Debts
from te_chain.audit.periods import BILL_LINES, Periods
from te_chain.ledger.contract import Event
from te_chain.ledger.wire import decode_payouts

_DEBTS_REPAID_BY_DEPOSIT = 64
_DEBT_EVENTS = ("Repaid", "Forgiven", "DebtIncurred", "DebtNetted")


class Held(NamedTuple):
    """A player's payout from one round, which waits for its first settlement run."""

    round: int
    lock_units: int
    gain_units: int
    requester: str | None  # of a flexibility round


class Books(BaseBooks):
    version = 2

    def __init__(self, periods: Periods, decimals: int) -> None:
        super().__init__(decimals)
        self.debts = Debts(self.accounts)
        self.held_units = 0  # the gains of all held payouts
        # By period and account: its payouts, and its last bill. A period is dropped once it is final.
        self.held: dict[int, dict[str, list[Held]]] = {}
        self.bills: dict[int, dict[str, tuple[int, ...]]] = {}
        self.bill_counts: Counter[int] = Counter()
        self._periods = periods
        # The transaction at hand: its events that are still to come, and what has moved so far.
        self._events: deque[Event] = deque()
        self._movements: list[Movement] = []
        self._counterparties: dict[tuple[str, int | None, int | None, int], int] = {}
        self._fees_units: Counter[str] = Counter()

    @property
    def owed_units(self) -> int:
        return super().owed_units + self.held_units

    def apply(self, events: Sequence[Event]) -> list[Movement]:
        self._events, self._movements, self._counterparties = deque(events), [], {}
        self._fees_units.clear()
        while self._events:
            self._take(self._next_event())
        return self._movements

    def to_json(self) -> dict[str, Any]:
        periods: dict[str, Mapping[int, Any]] = {
            "held": self.held,
            "bills": self.bills,
            "bill_counts": self.bill_counts,
        }
        return {
            **super().to_json(),
            **{
                name: {str(start): value for start, value in by_start.items()}
                for name, by_start in periods.items()
            },
            "held_units": self.held_units,
            "debts": self.debts.to_json(),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        super().restore(stored)
        self.debts.restore(stored["debts"])
        self.held_units = stored["held_units"]
        self.bill_counts = Counter({int(start): count for start, count in stored["bill_counts"].items()})
        for start, accounts in stored["held"].items():
            self.held[int(start)] = {
                address: [Held(*row) for row in rows] for address, rows in accounts.items()
            }
        for start, accounts in stored["bills"].items():
            self.bills[int(start)] = {address: tuple(bill) for address, bill in accounts.items()}

    def _next_event(self) -> Event:
        """A bid's event comes last, after the repayments that its freed collateral made. So it goes first."""
        events = self._events
        if events[0].name == "Repaid":
            cause = next((event for event in events if event.name != "Repaid"), events[0])
            if (
                cause.name in ("BidPlaced", "BidCancelled")
                and cause.args["account"] == events[0].args["debtor"]
            ):
                events.remove(cause)
                return cause
        return events.popleft()

    def _take(self, event: Event) -> None:
        args = event.args
        if event.name in _DEBT_EVENTS:
            self._movements += self.debts.take_requested(event)
        elif event.name == "ChunkSettled":
            self._pay_chunk(args)
        elif event.name == "Billed":
            self._pay_bill(event)
        elif event.name == "Released":
            self._release(args["round"], args["entries"])
        else:
            sponsor = (
                self.rounds[args["round"]].sponsor if event.name in ("RoundEnded", "CommitmentEnded") else ""
            )
            self._movements += self._apply_common(event)
            if event.name == "Deposited":
                self._repay(args["account"], _DEBTS_REPAID_BY_DEPOSIT)
            elif sponsor:
                self._repay(sponsor if args.get("forfeited", True) else args["account"])

    def _repay(self, debtor: str, most_debts: int = 1) -> None:
        self._movements += self.debts.repay(debtor, most_debts, self._events)

    def _release(self, number: int, count: int) -> None:
        stakes = self.rounds[number]
        kept = len(stakes.locks) - count
        if kept < 0:
            raise LookupError(number)
        standing = set(stakes.seats.values())
        for place, (address, units) in enumerate(stakes.locks[kept:], kept):
            self._lock(address, -units)
            if place in standing:
                self._repay(address)
        del stakes.locks[kept:]
        self._forget_if_empty(number)

    def _pay_chunk(self, args: dict[str, Any]) -> None:
        number, stakes = args["round"], self.rounds[args["round"]]
        period = self._periods.of_round(number)
        counterparty = stakes.sponsor if stakes.flexibility else period.supplier
        chunk = Movement("", "", 0, round=number, chunk=args["index"])
        for place, payout in enumerate(decode_payouts(args["payouts"])):
            address, lock_units = payout.account, payout.lock_micro * self._step
            gain_units = payout.due_units - lock_units
            stakes.pot_units -= gain_units
            if payout.held:
                held = Held(number, lock_units, gain_units, stakes.sponsor if stakes.flexibility else None)
                self.held.setdefault(period.span.start_utc_s, {}).setdefault(address, []).append(held)
                self.held_units += gain_units
                continue
            self._lock(address, -lock_units)
            self.accounts[address].free += gain_units
            self._movements.append(
                replace(chunk, account=address, kind="trading", units=gain_units, place=place)
            )
            self._settle(len(self._movements) - 1, counterparty, {"imbalance": payout.imbalance_units})
            self._repay(address)
        if share_units := args["toProvider"]:
            stakes.pot_units -= share_units
            self._movements.append(
                self._add(stakes.provider, "provider", share_units, round=number, chunk=chunk.chunk)
            )
            self._repay(stakes.provider)

    def _pay_bill(self, event: Event) -> None:
        start, address, log = event.args["period"], event.args["account"], event.log
        period, bill = self._periods.at(start), tuple(event.args["bill"])
        if start not in self.bills:
            self._drop_final_periods(period.span.end_utc_s)
        held = sorted(self.held.get(start, {}).get(address, ()))
        earlier = self.bills.setdefault(start, {}).get(address, ())
        requesters = [payout.requester for payout in held if payout.requester]
        if len(bill) != len(BILL_LINES) + len(requesters):
            raise LookupError(address)
        for payout in () if earlier else held:
            self._movements.append(Movement(address, "trading", payout.gain_units, round=payout.round))
        self.bills[start][address] = bill
        self.bill_counts[start] += 1

        rounds = tuple(payout.round for payout in held)
        run = Run(
            start,
            address,
            event.args["readings"],
            bill,
            earlier,
            rounds,
            log.block_number,
            log.log_index,
            log.tx_hash,
        )
        at = len(self._movements)
        self._movements.append(
            Movement(address, "correction" if earlier else "metering", 0, period_utc_s=start, run=run)
        )
        changes = [units - was for units, was in zip(bill, earlier or [0] * len(bill), strict=True)]
        amounts = dict(zip(BILL_LINES, changes, strict=False))
        requests = list(zip(requesters, changes[len(BILL_LINES) :], strict=True))
        if not earlier:
            self._release_held(at, held, requests)
        self._settle(at, period.supplier, amounts)
        self._repay(address)
        for requester, change in requests if earlier else ():
            self._settle(at, requester, {"imbalance": change})
        self._fees_units.update({line: -amounts[line] for line in period.fee_accounts})

        # At the end of a run the supplier passes the fees on, whether or not its members could pay.
        if not self._events or (self._events[0].name, self._events[0].args.get("period")) != (
            "Billed",
            start,
        ):
            for line, receiver in period.fee_accounts.items():
                if units := self._fees_units.pop(line):
                    at = self._counterparty(receiver, self._movements[at])
                    self._settle(at, period.supplier, {line: units})

    def _release_held(self, at: int, held: Sequence[Held], requests: Sequence[tuple[str, int]]) -> None:
        """Pays out what waited for a first run. Each non-delivery charge comes straight out of it."""
        address = self._movements[at].account
        for requester, units in ((requester, units) for requester, units in requests if units):
            self._change(at, units, amounts_units={"imbalance": units})
            other = self._counterparty(requester, self._movements[at])
            self._change(other, -units, amounts_units={"imbalance": -units})
            self.accounts[requester].free -= units
            self._repay(requester)
        gain_units = sum(payout.gain_units for payout in held)
        self._lock(address, -sum(payout.lock_units for payout in held))
        self.held_units -= gain_units
        self.accounts[address].free += gain_units + sum(units for _, units in requests)

    def _settle(self, at: int, counterparty: str, amounts_units: Mapping[str, int]) -> None:
        """Has the account of the movement `at` gain these amounts from a counterparty, or pay it them."""
        if not any(amounts_units.values()):
            return
        address, gain_units = self._movements[at].account, sum(amounts_units.values())
        other = self._counterparty(counterparty, self._movements[at])
        self._change(at, amounts_units=amounts_units)
        self._change(other, amounts_units={line: -units for line, units in amounts_units.items()})
        payer, payee = (other, at) if gain_units > 0 else (at, other)
        payer_address, payee_address = (self._movements[side].account for side in (payer, payee))
        units = abs(gain_units)
        if address == counterparty:
            netted, paid, owed = 0, units, 0
        else:
            netted, paid, owed = self.debts.charge(payer_address, payee_address, units, self._events)
        self._change(payer, -paid, owed, units - paid)
        self._change(payee, paid, -netted, paid - units)
        if paid and address != counterparty:
            self._repay(payee_address)

    def _counterparty(self, address: str, cause: Movement) -> int:
        """Returns the place of the one movement that sums an account's side of a chunk or a run."""
        key = (address, cause.period_utc_s, cause.round, cause.chunk)
        if key not in self._counterparties:
            self._counterparties[key] = len(self._movements)
            self._movements.append(
                Movement(
                    address,
                    "counterparty",
                    0,
                    round=cause.round,
                    chunk=cause.chunk,
                    period_utc_s=cause.period_utc_s,
                )
            )
        return self._counterparties[key]

    def _change(
        self,
        at: int,
        units: int = 0,
        debt_units: int = 0,
        deferred_units: int = 0,
        amounts_units: Mapping[str, int] | None = None,
    ) -> None:
        was = self._movements[at]
        amounts = Counter(was.amounts_units)
        amounts.update(amounts_units or {})
        self._movements[at] = replace(
            was,
            units=was.units + units,
            debt_units=was.debt_units + debt_units,
            deferred_units=was.deferred_units + deferred_units,
            amounts_units=amounts,
        )

    def _drop_final_periods(self, utc_s: int) -> None:
        """Forgets the periods that no run can change after `utc_s`, so that the books stay small."""
        for start, bills in list(self.bills.items()):
            if (
                self._periods.at(start).final_utc_s <= utc_s
                and self.held.get(start, {}).keys() <= bills.keys()
            ):
                del self.bills[start]
                self.held.pop(start, None)
                self.bill_counts.pop(start, None)
