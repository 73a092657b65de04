"""Balances and collateral, rebuilt from events. This part is the same in every version of the contracts."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from te_chain.audit.arithmetic import collateral_step
from te_chain.ledger.contract import Event
from te_chain.ledger.opening import Opening
from te_chain.ledger.records import Entry, Phase


@dataclass
class Account:
    """In token units. The first four are what the exchange's `balances` gives."""

    free: int = 0
    locked: int = 0
    pledged: int = 0
    debt: int = 0
    bonded: int = 0  # a sponsor's bonds in rounds that have not ended
    registrations: int = 0

    @property
    def balance(self) -> int:
        return self.free + self.locked + self.pledged + self.bonded


@dataclass
class Stakes:
    """The money that one round holds."""

    sponsor: str
    provider: str
    bond_units: int
    reveal_bond_units: int
    pot_units: int  # the round's escrow
    ended: bool = False
    locks: list[tuple[str, int]] = field(default_factory=list)  # for each entry; nothing once it is replaced
    seats: dict[str, int] = field(default_factory=dict)  # where each standing bid is in `locks`
    sealed: dict[str, bool] = field(default_factory=dict)
    flexibility: bool = False


@dataclass(frozen=True, slots=True)
class Run:
    """One connection's part of a settlement run, as the contract billed it."""

    period_utc_s: int
    account: str
    readings: bytes
    lines_units: tuple[int, ...]  # its whole bill for the period
    earlier_units: tuple[int, ...]  # the bill that this one replaces; empty in a first run
    rounds: tuple[int, ...]  # those of the period that it had a bid in
    block: int
    log_index: int
    transaction: str


@dataclass(frozen=True, slots=True)
class Movement:
    """A change in what an account owns or owes. Locking and pledging are none.

    Attributes:
        kind: deposit, withdrawal, trading, provider, sponsor, metering, correction, counterparty, repayment,
            forgiveness or forfeit.
        units: The change in its balance.
        debt_units: The change in its debt.
        deferred_units: How much more it has than if the charge had been paid in full, or less if negative.
        chunk: With `round` and `place`, the payout that it is. A held one has no place.
        amounts_units: What the contract charged or credited for the meter, by the lines of a bill.
    """

    account: str
    kind: str
    units: int
    debt_units: int = 0
    deferred_units: int = 0
    round: int | None = None
    chunk: int = 0
    place: int | None = None
    period_utc_s: int | None = None
    run: Run | None = None
    amounts_units: Mapping[str, int] = field(default_factory=dict)


class InconsistentError(LookupError):
    """An event cannot follow those before it."""

    def __init__(self, message: str, rule: str = "events", number: int | None = None) -> None:
        super().__init__(message)
        self.rule, self.round = rule, number


class BaseBooks(ABC):
    """Every account's balances, and the money in each round."""

    version: int  # of the contracts whose events it reads

    def __init__(self, decimals: int) -> None:
        self.accounts: defaultdict[str, Account] = defaultdict(Account)
        self.rounds: dict[int, Stakes] = {}  # only those that still hold something
        self.providers: list[str] = []  # of each committee
        self.opened = 0
        self._step = collateral_step(decimals)

    @abstractmethod
    def apply(self, events: Sequence[Event]) -> list[Movement]:
        """Takes the events of one transaction. Raises LookupError if they cannot follow those before."""

    @property
    def owed_units(self) -> int:
        in_accounts = sum(
            account.free + account.locked + account.pledged for account in self.accounts.values()
        )
        return in_accounts + sum(stakes.pot_units for stakes in self.rounds.values())

    def to_json(self) -> dict[str, Any]:
        return {
            "accounts": {address: list(vars(account).values()) for address, account in self.accounts.items()},
            "rounds": {str(number): vars(stakes) for number, stakes in self.rounds.items()},
            "providers": self.providers,
            "opened": self.opened,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.accounts.update({address: Account(*figures) for address, figures in stored["accounts"].items()})
        self.rounds = {int(number): Stakes(**stakes) for number, stakes in stored["rounds"].items()}
        self.providers, self.opened = stored["providers"], stored["opened"]

    def _apply_common(self, event: Event) -> list[Movement]:
        args, accounts = event.args, self.accounts
        match event.name:
            case "Appointed":
                self.providers.append(args["committee"]["provider"])
            case "Registered":
                accounts[args["account"]].registrations += 1
            case "Deposited":
                return [self._add(args["account"], "deposit", args["amount"])]
            case "Withdrawn":
                return [self._add(args["account"], "withdrawal", -args["amount"])]
            case "Pledged":
                account = accounts[args["account"]]
                account.free, account.pledged = account.free + account.pledged - args["total"], args["total"]
            case "RoundOpened":
                self._open(args)
            case "BidPlaced" | "BidCancelled" | "Committed":
                self._bid(event, self.rounds[args["round"]])
            case "Released":
                for _ in range(args["entries"]):
                    address, units = self.rounds[args["round"]].locks.pop()
                    self._lock(address, -units)
                self._forget_if_empty(args["round"])
            case "CommitmentEnded":
                return self._end_commitment(args, self.rounds[args["round"]])
            case "RoundEnded":
                return self._end(args, self.rounds[args["round"]])
        return []

    def _add(self, address: str, kind: str, units: int, **details: Any) -> Movement:
        self.accounts[address].free += units
        return Movement(address, kind, units, **details)

    def _lock(self, address: str, units: int) -> None:
        self.accounts[address].free -= units
        self.accounts[address].locked += units

    def _open(self, args: dict[str, Any]) -> None:
        opening, sponsor = Opening.from_struct(args["terms"], self.version), self.accounts[args["sponsor"]]
        bond, reveal_bond = opening.sponsor_bond_units, opening.reveal_bond_micro * self._step
        provider, flexibility = self.providers[args["committee"]], opening.terms.rule.is_flexibility
        self.rounds[args["round"]] = Stakes(
            args["sponsor"], provider, bond, reveal_bond, bond, flexibility=flexibility
        )
        self.opened += 1
        sponsor.bonded += bond
        if flexibility:
            sponsor.free -= bond
        else:
            sponsor.pledged -= bond

    def _bid(self, event: Event, stakes: Stakes) -> None:
        args, address = event.args, event.args["account"]
        if event.name == "Committed":
            self._lock(address, 0 if address in stakes.sealed else stakes.reveal_bond_units)
            stakes.sealed[address] = True
            return
        seat = f"{address} {args['part'] if 'part' in args else (args['entry'] >> 32) % 256}"
        if (place := stakes.seats.pop(seat, None)) is not None:
            self._lock(address, -stakes.locks[place][1])
            stakes.locks[place] = (address, 0)
        if event.name == "BidPlaced":
            units = Entry(address, 0, "", args["entry"]).lock_micro * self._step
            stakes.seats[seat] = len(stakes.locks)
            stakes.locks.append((address, units))
            self._lock(address, units)

    def _end_commitment(self, args: dict[str, Any], stakes: Stakes) -> list[Movement]:
        address, units, number = args["account"], stakes.reveal_bond_units, args["round"]
        del stakes.sealed[address]
        self._lock(address, -units)
        self._forget_if_empty(number)
        sides = ((address, -units), (stakes.sponsor, units)) if args["forfeited"] else ()
        return [self._add(side, "forfeit", change, round=number) for side, change in sides]

    def _end(self, args: dict[str, Any], stakes: Stakes) -> list[Movement]:
        sponsor, settled = self.accounts[stakes.sponsor], args["phase"] == Phase.SETTLED
        sponsor.pledged += args["toPledge"]
        sponsor.free += args["toSponsor"]
        sponsor.bonded -= stakes.bond_units
        stakes.pot_units, stakes.ended = 0, True
        if settled:
            stakes.locks, stakes.seats = [], {}
        self._forget_if_empty(args["round"])
        net_units = args["toPledge"] + args["toSponsor"] - stakes.bond_units
        return [Movement(stakes.sponsor, "sponsor", net_units, round=args["round"])] if settled else []

    def _forget_if_empty(self, number: int) -> None:
        stakes = self.rounds[number]
        if stakes.ended and not stakes.locks and not stakes.sealed:
            del self.rounds[number]
