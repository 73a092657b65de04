"""Who is who, and what each account has agreed to, from the contracts' events."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from te_chain.core.orders import Member, Role
from te_chain.core.terms import Rule
from te_chain.ledger.contract import Event
from te_chain.ledger.deployment import NOBODY, Committee
from te_chain.ledger.tariff_records import Membership, PublishedTariff

RESERVED_NAMES = ("dso", "provider")
EVENTS = (
    *("Registered", "Appointed", "TariffPublished", "TariffEnded", "Joined", "Left", "StandingBidLeft"),
    *("BiddingKeyNamed", "Recovered", "SignaturesVoided"),
)


@dataclass(frozen=True)
class Registration:
    member: Member
    bus_name: str


class RoundShape(NamedTuple):
    """The kind of round that a standing bid is for."""

    rule: Rule
    periods: int
    period_s: int


@dataclass(frozen=True)
class StandingBid:
    payloads: tuple[bytes, ...]
    fixed_load: bool  # whether it bids each round's fixed load in their place
    most_lock_micro: int


class Directory:
    """An account keeps its first name for good, and no two accounts have the same one."""

    def __init__(self) -> None:
        self.registrations: dict[str, Registration] = {}  # the current members, by address
        self.committees: list[Committee] = []
        self.addresses: dict[str, str] = {}
        self.tariffs: list[PublishedTariff] = []
        self.memberships: dict[int, dict[str, Membership]] = {}  # by the tariff's number, and then by address
        self.standing_bids: dict[tuple[str, RoundShape], StandingBid] = {}
        self.bidding_keys: dict[str, str] = {}
        self.new_owners: dict[str, str] = {}  # of the accounts that a recovery address has taken over
        self.signature_epochs: dict[str, int] = {}  # of the accounts that have ever voided their signatures
        self._names: dict[str, str] = {}

    def name(self, address: str) -> str:
        return self._names.get(address, address)

    def signers(self, account: str) -> set[str]:
        """Returns the addresses that can sign an account's bids and trades."""
        return {self.new_owners.get(account, account), self.bidding_keys.get(account, NOBODY)} - {NOBODY}

    def apply(self, event: Event) -> None:
        """Takes the next event. Those that are not in `EVENTS` change nothing."""
        args = event.args
        match event.name:
            case "Appointed":
                committee = Committee.from_struct(args["committee"])
                self.committees.append(committee)
                self._christen(committee.dso, "dso")
                self._christen(committee.provider, "provider")
                self._christen(committee.supplier, "supplier")
            case "Registered" if not args["role"]:
                self.registrations.pop(args["account"], None)
            case "Registered":
                address, wanted = args["account"], args["name"]
                self._christen(address, wanted if wanted and wanted not in RESERVED_NAMES else address)
                connection = (args["bus"], args["importW"], args["exportW"])
                member = Member(self.name(address), Role(args["role"]), *connection)
                self.registrations[address] = Registration(member, args["busName"])
            case "TariffPublished":
                self.tariffs.append(tariff := PublishedTariff.from_event(args))
                self._christen(tariff.supplier, "supplier")
                self._christen(tariff.tax_account, "tax")
            case "TariffEnded":
                was = self.tariffs[index := args["number"] - 1]
                self.tariffs[index] = replace(was, tariff=replace(was.tariff, end_utc_s=args["end"]))
            case "Joined":
                joined = args["membership"]
                membership = Membership(joined["from"], joined["until"], joined["importW"], joined["exportW"])
                self.memberships.setdefault(args["tariff"], {})[args["account"]] = membership
            case "Left":
                members = self.memberships[args["tariff"]]
                members[args["account"]] = replace(members[args["account"]], until_utc_s=args["until"])
            case "StandingBidLeft":
                rule, periods, period_s = args["shape"].values()
                key = (args["account"], RoundShape(Rule(rule), periods, period_s))
                self.standing_bids[key] = StandingBid(
                    tuple(args["payloads"]), args["fixedLoad"], args["mostLockMicro"]
                )
                if not args["payloads"] and not args["fixedLoad"]:
                    del self.standing_bids[key]
            case "BiddingKeyNamed":
                self.bidding_keys[args["account"]] = args["key"]
                if args["key"] == NOBODY:
                    del self.bidding_keys[args["account"]]
            case "Recovered":
                self.new_owners[args["account"]] = args["owner"]
            case "SignaturesVoided":
                self.signature_epochs[args["account"]] = (
                    self.signature_epochs.get(args["account"], 0) + 1
                ) % 256

    def _christen(self, address: str, name: str) -> None:
        if address in self._names:
            return
        while name in self.addresses:
            name = f"{name} ({address[:10]})"
        self._names[address], self.addresses[name] = name, address
