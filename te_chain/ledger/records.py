"""A round as its events tell it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Protocol

from te_chain.chain import Log, keccak
from te_chain.core.orders import Bid, Book, Order, Role
from te_chain.core.proofs import Proof
from te_chain.core.settlement import Reading
from te_chain.core.terms import Terms
from te_chain.ledger import wire
from te_chain.ledger.compiled import VERSION
from te_chain.ledger.contract import Event
from te_chain.ledger.deployment import NOBODY
from te_chain.ledger.opening import Opening
from te_chain.ledger.v1 import wire as v1_wire
from te_chain.ledger.wire import Payout, Position, decode_payload, order_count


class Encodings(Protocol):
    """The packed records in which the versions of the contracts differ."""

    def decode_positions(self, data: bytes, terms: Terms) -> list[Position]: ...
    def encode_readings(self, readings: Iterable[Reading | None]) -> bytes: ...
    def decode_readings(self, data: bytes, count: int) -> list[Reading | None]: ...
    def decode_payouts(self, data: bytes) -> list[Payout]: ...


ENCODINGS: dict[int, Encodings] = {1: v1_wire, 2: wire}


class Phase(IntEnum):
    OPEN = 1
    CLEARED = 2
    SETTLED = 3
    CANCELLED = 4


@dataclass(slots=True)
class Entry:
    """A bid in the book. With no payload it is a cancellation, which the book's hash leaves out."""

    account: str
    part: int
    tx_hash: str
    word: int = 0
    payload: bytes = b""
    replaced: bool = False

    @property
    def lock_micro(self) -> int:
        return (self.word >> 48) % 2**48

    @property
    def role(self) -> Role:
        return Role((self.word >> 24) % 256)

    def link(self, previous: bytes) -> bytes:
        """The book's hash once this entry has joined it."""
        return keccak(previous.ljust(32, b"\0") + self.word.to_bytes(32) + keccak(self.payload))[:26]


@dataclass(frozen=True)
class CheckedChunk:
    fills: bytes
    positions: bytes
    tally: bytes  # what to post with the next chunk
    tx_hash: str


@dataclass
class Proposal:
    """A result that an oracle has begun to post."""

    result_hash: bytes
    oracle: str
    header: dict[str, Any]
    evidence: bytes
    chunks: list[CheckedChunk] = field(default_factory=list)
    approvals: dict[str, str] = field(default_factory=dict)  # each oracle's transaction
    proof: Proof = Proof.NONE  # the most that the verifier has proven of it

    @property
    def checked(self) -> bool:
        """Whether the contract has passed all of it."""
        return len(self.chunks) == len(self.header["chunkHashes"])


@dataclass(frozen=True)
class Readings:
    data: bytes
    tx_hash: str


@dataclass(frozen=True)
class SettledChunk:
    payouts: list[Payout]
    to_provider_units: int
    log: Log

    @property
    def tx_hash(self) -> str:
        return self.log.tx_hash


@dataclass
class RoundRecord:
    number: int
    opening: Opening
    committee_id: int
    sponsor: str
    document: bytes
    opened_tx: str
    opened_block: int
    last_block: int
    version: int = VERSION
    phase: Phase = Phase.OPEN
    period_start: int | None = None  # of its settlement period; version 1 has none
    supplier: str | None = None  # the other side of its period's imbalances, as of when it joined
    under_tariff: bool = False
    submissions: list[Entry] = field(default_factory=list)
    commitments: dict[str, str] = field(
        default_factory=dict
    )  # sealed and not yet revealed, with their transactions
    proposals: dict[bytes, Proposal] = field(default_factory=dict)
    accepted: Proposal | None = None  # it stays if it is voided
    payable_at: int = 0  # until then the arbiter may void the result
    by_quorum: bool = True  # or else by proof alone
    void_reason: str | None = None
    dismissed: bool = False  # by the operator, which only a flexibility round can be
    readings: dict[int, Readings] = field(default_factory=dict)  # the last posted for each chunk
    settled: list[SettledChunk] = field(default_factory=list)
    released: int = 0  # entries freed after a cancellation, from the end of the book
    to_sponsor_units: int = 0  # all that the sponsor got back, its bond included
    ended_tx: str | None = None
    _standing: dict[tuple[str, int], Entry] = field(default_factory=dict, repr=False)

    @classmethod
    def opened(cls, event: Event, version: int = VERSION) -> "RoundRecord":
        args, log = event.args, event.log
        opening = Opening.from_struct(args["terms"], version)
        place = (log.tx_hash, log.block_number, log.block_number)
        return cls(
            args["round"], opening, args["committee"], args["sponsor"], args["document"], *place, version
        )

    def apply(self, event: Event) -> None:
        """Takes the round's next event."""
        args, tx_hash = event.args, event.log.tx_hash
        self.last_block = event.log.block_number
        match event.name:
            case "BidPlaced":
                self._submit(
                    Entry(
                        args["account"], (args["entry"] >> 32) % 256, tx_hash, args["entry"], args["payload"]
                    )
                )
            case "BidCancelled":
                self._submit(Entry(args["account"], args["part"], tx_hash))
            case "Committed":
                self.commitments[args["account"]] = tx_hash
            case "CommitmentEnded":
                del self.commitments[args["account"]]
            case "ResultProposed":
                result_hash = args["resultHash"]
                self.proposals[result_hash] = Proposal(
                    result_hash, args["oracle"], args["header"], args["evidence"]
                )
            case "ChunkChecked":
                chunk = CheckedChunk(args["fills"], args["positions"], next_tally(event), tx_hash)
                self.proposals[args["resultHash"]].chunks.append(chunk)
            case "ResultProven":
                proposal = self.proposals[args["resultHash"]]
                proposal.proof = max(proposal.proof, Proof(args["proof"]))
            case "ResultApproved":
                self.proposals[args["resultHash"]].approvals[args["oracle"]] = tx_hash
            case "ResultAccepted":
                self.accepted, self.phase = self.proposals[args["resultHash"]], Phase.CLEARED
                self.payable_at, self.by_quorum = args.get("payableAt", 0), args.get("byQuorum", True)
            case "ResultVoided":
                self.void_reason = args["reason"]
            case "RoundDismissed":
                self.dismissed = True
            case "RoundPlaced":
                supplier = args["state"]["supplier"]
                self.period_start, self.under_tariff = args["period"], bool(args["state"]["tariff"])
                self.supplier = None if supplier == NOBODY else supplier
            case "ReadingsPosted":
                self.readings[args["index"]] = Readings(args["readings"], tx_hash)
            case "ChunkSettled":
                self.settled.append(
                    SettledChunk(
                        self.encodings.decode_payouts(args["payouts"]), args["toProvider"], event.log
                    )
                )
            case "Released":
                self.released += args["entries"]
            case "RoundEnded":
                self.phase, self.ended_tx = Phase(args["phase"]), tx_hash
                self.to_sponsor_units = args["toPledge"] + args["toSponsor"]

    @property
    def encodings(self) -> Encodings:
        return ENCODINGS[self.version]

    @property
    def entries(self) -> list[Entry]:
        """What the book's hash covers, replaced bids too."""
        return [entry for entry in self.submissions if entry.payload]

    @property
    def standing(self) -> list[Entry]:
        return [entry for entry in self.submissions if entry.payload and not entry.replaced]

    @property
    def finished(self) -> bool:
        """Whether all collateral and every bond has been paid out or freed."""
        freed = self.phase is Phase.CANCELLED and self.released == len(self.entries)
        return (self.phase is Phase.SETTLED or freed) and not self.commitments

    def book_hash(self, entries: list[Entry]) -> bytes:
        """The running hash after the given first entries."""
        running = keccak(self.number.to_bytes(32))[:26]
        for entry in entries:
            running = entry.link(running)
        return running

    def book(self, name: Callable[[str], str]) -> Book:
        """The book as markets see it, in which a retailer's parts are one bid."""
        parts: dict[str, dict[int, tuple[Order, ...]]] = {}
        roles: dict[str, Role] = {}
        history = []
        for entry in self.submissions:
            participant, by_part = name(entry.account), parts.setdefault(entry.account, {})
            by_part[entry.part], details = decode_payload(entry.payload, participant)
            if entry.payload:
                roles[entry.account] = entry.role
            orders = tuple(order for part in sorted(by_part) for order in by_part[part])
            history.append(Bid(participant, orders, roles.get(entry.account, Role.PLAYER), details))
        return Book(tuple(history))

    def order_places(self) -> list[range]:
        """For each standing entry, the places of its orders in `book().orders`."""
        last = {entry.account: index for index, entry in enumerate(self.submissions)}
        standing = self.standing
        places, start = {}, 0
        for entry in sorted(standing, key=lambda entry: (last[entry.account], entry.part)):
            places[entry.account, entry.part] = range(start, start + order_count(entry.payload))
            start += order_count(entry.payload)
        return [places[entry.account, entry.part] for entry in standing]

    def positions(self) -> list[list[Position]]:
        """The accepted result's positions by chunk: one for each standing entry, in order."""
        chunks = self.accepted.chunks if self.accepted else []
        return [self.encodings.decode_positions(chunk.positions, self.opening.terms) for chunk in chunks]

    def meter_readings(self) -> dict[str, list[Reading | None]]:
        """Returns each metered account's last readings, if the round takes its own. None is a missing one."""
        periods = self.opening.terms.periods
        found: dict[str, list[Reading | None]] = {}
        for index, positions in enumerate(self.positions()):
            metered = [position.account for position in positions if position.scheduled_j is not None]
            data = self.readings[index].data if index in self.readings else b""
            values = self.encodings.decode_readings(data, len(metered) * periods)
            for place, account in enumerate(metered):
                found[account] = values[place * periods : (place + 1) * periods]
        return found

    def readings_j(self) -> dict[str, list[int | None]]:
        """Returns the net export of each of `meter_readings`."""
        return {
            account: [reading.net_export_j if reading else None for reading in readings]
            for account, readings in self.meter_readings().items()
        }

    def _submit(self, entry: Entry) -> None:
        earlier = self._standing.get((entry.account, entry.part))
        if earlier:
            earlier.replaced = True
        self._standing[entry.account, entry.part] = entry
        self.submissions.append(entry)


def next_tally(chunk_checked: Event) -> bytes:
    """Returns what to post with the next chunk. Version 1 calls it the carry."""
    return bytes(chunk_checked.args.get("tally", chunk_checked.args.get("carry", b"")))
