"""Charges, debts and repayments, worked out again and compared with the contract's events."""

from collections import defaultdict, deque
from typing import Any, NamedTuple

from te_chain.audit.accounts import Account, InconsistentError, Movement
from te_chain.audit.arithmetic import MOST_DEBT_UNITS
from te_chain.ledger.contract import Event

RULE = "repayment"


class Charged(NamedTuple):
    """How a charge was met, in token units. The three parts sum to it."""

    netted: int  # set off against what the payee owed the payer
    paid: int
    owed: int


class Debts:
    """Who owes whom. Each method takes the events that the rules call for off the front of `events`."""

    def __init__(self, accounts: defaultdict[str, Account]) -> None:
        self._accounts = accounts
        self.owed: dict[str, dict[str, int]] = {}  # by debtor and then creditor, oldest first
        # A debt that is netted or forgiven to nothing keeps its turn until some call skips it, and that call
        # may leave no event. For these debtors the audit checks each repayment's amount, but not its turn.
        self._out_of_turn: set[str] = set()

    def charge(self, payer: str, payee: str, units: int, events: deque[Event]) -> Charged:
        """Moves a charge: set off first, then from the free balance and the pledge, and the rest as debt."""
        if netted := min(units, self.owed.get(payee, {}).get(payer, 0)):
            self._expect(events, "DebtNetted", payee, payer, netted)
            self._reduce(payee, payer, netted, by_repayment=False)
        paid = self._move(payer, payee, min(units - netted, self._means(payer)))
        owed = min(units - netted - paid, MOST_DEBT_UNITS - self._accounts[payer].debt)
        if netted + paid < units:
            self._expect(events, "DebtIncurred", payer, payee, owed)
            debts = self.owed.setdefault(payer, {})
            debts[payee] = debts.get(payee, 0) + owed
            self._accounts[payer].debt += owed
        return Charged(netted, paid, owed)

    def repay(self, debtor: str, most_debts: int, events: deque[Event]) -> list[Movement]:
        """Repays the oldest debts from the balance, as the contract must after a credit."""
        movements: list[Movement] = []
        while len(movements) < 2 * most_debts and self.owed.get(debtor) and self._means(debtor) > 0:
            debts, following = self.owed[debtor], events[0].args if events else {}
            is_free = debtor in self._out_of_turn
            creditor = following.get("creditor", "") if is_free else next(iter(debts))
            units = min(debts.get(creditor, 0), self._means(debtor))
            if is_free and not _is_next(events, "Repaid", debtor, creditor, units):
                break
            self._expect(events, "Repaid", debtor, creditor, units)
            movements += self._repaid(debtor, creditor, units)
        return movements

    def take_requested(self, event: Event) -> list[Movement]:
        """Takes a repayment or a forgiveness that someone asked for, and checks that it was possible."""
        debtor, creditor, units = (event.args[name] for name in ("debtor", "creditor", "amount"))
        debts = self.owed.get(debtor, {})
        if event.name == "Forgiven" and units <= debts.get(creditor, 0):
            if not units:
                return []
            self._reduce(debtor, creditor, units, by_repayment=False)
            return [
                Movement(debtor, "forgiveness", 0, debt_units=-units),
                Movement(creditor, "forgiveness", 0),
            ]
        is_possible = 0 < units <= min(debts.get(creditor, 0), self._means(debtor))
        if (
            event.name == "Repaid"
            and is_possible
            and (debtor in self._out_of_turn or creditor == next(iter(debts)))
        ):
            return self._repaid(debtor, creditor, units)
        raise InconsistentError(
            f"the rules do not call for {_described(event.name, debtor, creditor, units)}", RULE
        )

    def to_json(self) -> dict[str, Any]:
        return {"owed": self.owed, "out_of_turn": sorted(self._out_of_turn)}

    def restore(self, stored: dict[str, Any]) -> None:
        self.owed, self._out_of_turn = stored["owed"], set(stored["out_of_turn"])

    def _means(self, address: str) -> int:
        return self._accounts[address].free + self._accounts[address].pledged

    def _move(self, payer: str, payee: str, units: int) -> int:
        account = self._accounts[payer]
        from_pledge = max(units - account.free, 0)
        account.free, account.pledged = account.free - units + from_pledge, account.pledged - from_pledge
        self._accounts[payee].free += units
        return units

    def _repaid(self, debtor: str, creditor: str, units: int) -> list[Movement]:
        self._reduce(debtor, creditor, self._move(debtor, creditor, units), by_repayment=True)
        return [
            Movement(debtor, "repayment", -units, debt_units=-units, deferred_units=-units),
            Movement(creditor, "repayment", units, deferred_units=units),
        ]

    def _reduce(self, debtor: str, creditor: str, units: int, by_repayment: bool) -> None:
        debts = self.owed[debtor]
        debts[creditor] -= units
        self._accounts[debtor].debt -= units
        if not debts[creditor]:
            del debts[creditor]
            if not by_repayment:
                self._out_of_turn.add(debtor)
        if not debts:
            del self.owed[debtor]

    def _expect(self, events: deque[Event], name: str, debtor: str, creditor: str, units: int) -> None:
        if not _is_next(events, name, debtor, creditor, units):
            raise InconsistentError(f"the ledger lacks {_described(name, debtor, creditor, units)}", RULE)
        events.popleft()


def _is_next(events: deque[Event], name: str, debtor: str, creditor: str, units: int) -> bool:
    wanted = {"debtor": debtor, "creditor": creditor, "amount": units}
    return bool(events) and (events[0].name, events[0].args) == (name, wanted)


def _described(name: str, debtor: str, creditor: str, units: int) -> str:
    return f"the event {name} for {units:,} units, with {debtor} as debtor and {creditor} as creditor"
