"""One deployment on one chain: reading it, and sending to it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from te_chain.chain import Chain, Cursor, Key, MissingHistory, Receipt, Reverted, Tx, keccak
from te_chain.chain.values import Topics
from te_chain.core.errors import ChainError, InputError
from te_chain.core.units import format_units
from te_chain.ledger.contract import Contract, Event, items
from te_chain.ledger.deployment import Committee, Deployment
from te_chain.ledger.directory import EVENTS, Directory
from te_chain.ledger.documents import UnreadableError, decode_document
from te_chain.ledger.opening import Opening
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.refusals import RefusedError, explain


@dataclass(frozen=True)
class Balances:
    free_units: int
    locked_units: int
    pledged_units: int
    debt_units: int

    @property
    def total_units(self) -> int:
        """All that the escrow holds for the account, apart from a sponsor's bonds in open rounds."""
        return self.free_units + self.locked_units + self.pledged_units


class Ledger:
    def __init__(self, chain: Chain, deployment: Deployment) -> None:
        if chain.chain_id != deployment.chain_id:
            raise ChainError(
                f"the deployment is on chain {deployment.chain_id}, and the node on chain {chain.chain_id}"
            )
        # The exchange is made last. While it is too new it looks missing, and would fail an audit.
        if chain.is_unconfirmed(deployment.contracts["Exchange"]):
            raise ChainError(
                "the deployment does not have enough confirmations yet. Wait for blocks, or ask for fewer."
            )
        self.chain, self.deployment, self.version = chain, deployment, deployment.version
        named = {
            name: Contract(chain, name, address, self.version)
            for name, address in deployment.contracts.items()
        }
        self.exchange, self.calendar = named["Exchange"], named["Calendar"]
        self.clearing, self.settlement = named["Clearing"], named["Settlement"]
        # In version 1 the exchange does the work of the first three, and the others do not exist.
        self.registry, self.accounts, self.bidding, self.periods, self.metering, self.verifier = (
            named.get(name, self.exchange)
            for name in ("Registry", "Accounts", "Bidding", "Periods", "Metering", "NodalVerifier")
        )
        # Any token has the test token's interface, but for minting and perhaps permits.
        self.token = Contract(chain, "TestToken", deployment.token, self.version)
        self._contracts = {contract.address: contract for contract in named.values()}
        self._directory, self._directory_cursor = Directory(), Cursor(chain)
        self._directory_held = False
        events = (items(name, "event", self.version) for name in named)
        self._directory_topics = [known[name].digest for known in events for name in EVENTS if name in known]

    def require_version_2(self, feature: str) -> None:
        """Refuses a feature that version 1 of the contracts lacks. `feature` begins the sentence."""
        if self.version == 1:
            raise InputError(
                f"{feature} needs version 2 of the contracts, and this deployment is version 1. "
                "docs/upgrading.md says how to move a market."
            )

    @cached_property
    def decimals(self) -> int:
        return len(str(self.exchange.call("UNITS_PER_TOKEN"))) - 1

    @cached_property
    def _stores_heights(self) -> bool:
        """Whether the block numbers in version 1's state are this chain's. Arbitrum gives its parent's."""
        return self.chain.rules() != "Arbitrum"

    def checked(self) -> "Ledger":
        """Refuses a deployment file that does not describe this chain. Only an audit checks the code."""
        if self.exchange.call("TOKEN") != self.deployment.token:
            cause = "names another token than the market's"
        elif not self.directory().committees:
            self.chain.forget_logs()
            cause = "starts after the contracts were made, or the node has dropped old logs"
        else:
            return self
        raise ChainError(f"the deployment file {cause}. Ask the operator for the file that `deploy` wrote.")

    def send(self, key: Key, tx: Tx) -> Receipt:
        """Tries the transaction first, so that a refusal costs no gas."""
        return self.send_all([(key, replace(tx, gas=None))])[0]

    def send_all(self, sends: Iterable[tuple[Key, Tx]]) -> list[Receipt]:
        try:
            return self.chain.send_all(sends)
        except Reverted as reverted:
            raise self._explained(reverted) from None

    def rehearse(self, sender: str, tx: Tx) -> None:
        """Raises the refusal that sending would meet, and sends nothing."""
        try:
            self.chain.call(str(tx.to), tx.data, sender)
        except Reverted as reverted:
            raise self._explained(reverted) from None

    def _explained(self, reverted: Reverted) -> RefusedError:
        return explain(
            reverted, self.directory().name, lambda units: format_units(units, self.decimals), self.version
        )

    def events(
        self, from_block: int = 0, to_block: int | None = None, topics: Topics = ()
    ) -> Iterator[Event]:
        """Yields the contracts' events in chain order."""
        first = max(from_block, self.deployment.block)
        for log in self.chain.logs(list(self._contracts), topics, first, to_block):
            event = self._contracts[log.address].event(log)
            if event:
                yield event

    def directory(self) -> Directory:
        """Returns names, members, committees and tariffs as they are now. Only new blocks are read."""
        if self._directory_held:
            return self._directory
        if self._directory_cursor.rewind():
            self._directory = Directory()
        for event in self._directory_cursor.read(partial(self.events, topics=[self._directory_topics])):
            try:
                self._directory.apply(event)
            except LookupError:
                raise self.left_out(f"an event that {event.name} follows") from None
        return self._directory

    @contextmanager
    def holding_directory(self) -> Iterator[None]:
        """Keeps `directory` as it is now, so that a report which sends nothing asks the node only once."""
        self.directory()
        was_held, self._directory_held = self._directory_held, True
        try:
            yield
        finally:
            self._directory_held = was_held

    def left_out(self, what: str) -> MissingHistory:
        """Returns the error for events that the node omitted, and drops the local index that lacks them."""
        self.chain.forget_logs()
        return MissingHistory(f"the node left out {what}. Use a node that keeps all logs.")

    def first_block_at(self, time: int) -> int:
        """Returns the first block of the deployment whose time is at least this."""
        return self.chain.first_block_at(time, self.deployment.block)

    def committee(self, record: RoundRecord) -> Committee:
        return Committee.from_struct(self.registry.call("committee", record.committee_id))

    def balances(self, address: str, block: int | None = None) -> Balances:
        return Balances(*self.exchange.call("balances", address, block=block).values())

    def round_count(self) -> int:
        return int(self.exchange.call("roundCount"))

    def opening(self, number: int) -> Opening:
        """A round's terms and times, with no event read."""
        return Opening.from_struct(self.calendar.call("getTerms", number), self.version)

    def round_state(self, number: int, block: int | None = None) -> dict[str, Any]:
        """Returns the exchange's `Round`, with its `BookState` as "book". Its phase is 0 if there is none."""
        state: dict[str, Any] = self.exchange.call("getRound", number, block=block)
        if "book" not in state:
            state["book"] = self.exchange.call("bookState", number, block=block)
        return state

    def round(self, number: int) -> RoundRecord:
        """The round as it stands. Its events are checked against the contract's state."""
        head = self.chain.head().number
        state = self.round_state(number, head) if 0 < number < 2**24 else None
        if not state or not state["phase"]:
            count = self.round_count()
            newest = f"the newest is {count}" if count else "none has been opened"
            raise InputError(f"there is no round {number}; {newest}")
        record = None
        try:
            first = self._first_block(state["openedAt" if self.version > 1 else "openedBlock"])
            for event in self.events(first, head, [None, number.to_bytes(32)]):
                if event.name == "RoundOpened":
                    record = RoundRecord.opened(event, self.version)
                elif record and event.args.get("round") == number:
                    record.apply(event)
                    if event.name in ("RoundEnded", "Released", "CommitmentEnded") and record.finished:
                        break
        except KeyError:
            record = None
        if record is None or record.phase != state["phase"] or not _same_book(record, state["book"]):
            raise self.left_out(f"some events of round {number}")
        return record

    def published(self, digest: bytes) -> bytes:
        """Returns the published document that has this hash."""
        stamp = self._published_stamp(digest)
        if not stamp:
            raise UnreadableError(f"its piece 0x{digest.hex()} was never published")
        first, after = self._first_block(stamp), self._first_block(stamp + 1)
        last = after - 1 if after > first else None
        for event in self.events(first, last, [self.calendar.topic("Published"), digest]):
            return bytes(event.args["document"])
        raise self.left_out(f"the document 0x{digest.hex()}")

    def _published_stamp(self, digest: bytes) -> int:
        """Returns when a document was published, or in version 1 in which block; 0 if it was not."""
        return int(self.calendar.call("publishedAt" if self.version > 1 else "publishedBlock", digest))

    def _first_block(self, stamp: int) -> int:
        """Returns where to look for an event from. Its stamp is a time, or in version 1 a block."""
        if self.version > 1:
            return self.first_block_at(stamp)
        return stamp if self._stores_heights else 0

    def document(self, stored: bytes) -> dict[str, Any]:
        return decode_document(stored, self.published)

    def publish(self, key: Key, pieces: Sequence[bytes]) -> list[Receipt]:
        """Sends those that are not on the ledger yet."""
        missing = (piece for piece in pieces if not self._published_stamp(keccak(piece)))
        return [self.send(key, self.calendar.tx("publish", piece)) for piece in missing]


def _same_book(record: RoundRecord, book: dict[str, Any]) -> bool:
    entries = record.entries
    replaced = sum(entry.replaced for entry in entries)
    held = entries[: len(entries) - record.released]
    return (record.book_hash(held), replaced) == (book["hash"], book["replaced"])
