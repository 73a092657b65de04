"""Keeps up with the rounds that are not finished. All of it is a cache of the ledger."""

from collections import Counter
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from te_chain.chain import Block, Cursor, Tx
from te_chain.chain.values import Reorganised
from te_chain.ledger.contract import Event
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening
from te_chain.ledger.records import Phase, RoundRecord


@dataclass(frozen=True)
class Schedule:
    """A round that repeats. Slot 0 is the first."""

    id: bytes
    first: Opening
    every_s: int
    document: bytes
    block: int

    def slot(self, now: int) -> int:
        """Returns the slot whose gate is the next to close."""
        return max(0, (now - self.first.gate_closes) // self.every_s + 1)

    def gate(self, slot: int) -> int:
        return self.first.gate_closes + slot * self.every_s

    def is_due(self, ledger: Ledger, slot: int) -> bool:
        return bool(0 < ledger.calendar.call("scheduleCursor", self.id) <= slot + 1)

    def tx(self, ledger: Ledger, slot: int) -> Tx:
        return ledger.calendar.tx("openScheduled", self.first.to_struct(), self.every_s, self.document, slot)


class Follower:
    """Tracks the unfinished rounds and the schedules. It reads a round again only if that has changed."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._cursor = Cursor(ledger.chain, ledger.deployment.block)
        self.head: Block | None = None
        self.openings: dict[int, Opening] = {}  # of the unfinished rounds
        self.newest = 0
        self.schedules: dict[bytes, Schedule] = {}
        self._records: dict[int, RoundRecord] = {}

    def refresh(self) -> bool:
        """Reads the new blocks. Returns whether it started afresh, as at first or after a reorganisation."""
        while True:
            with suppress(Reorganised):
                if afresh := self._cursor.rewind():
                    self._start()
                for event in self._cursor.read(self.ledger.events):
                    self._note(event)
                self.head = self._cursor.head
                return afresh

    def record(self, number: int) -> RoundRecord:
        record = self._records.get(number) or self.ledger.round(number)
        if record.finished:
            self.openings.pop(number, None)
        elif number in self.openings:
            self._records[number] = record
        return record

    def forget(self, number: int) -> None:
        """Has the round read again."""
        self._records.pop(number, None)

    def keep(self, numbers: Container[int]) -> None:
        """Stops following every other round."""
        self.openings = {number: opening for number, opening in self.openings.items() if number in numbers}
        self._records = {number: record for number, record in self._records.items() if number in numbers}

    def taking_bids(self, now: int) -> list[int]:
        return [number for number, opening in self.openings.items() if now < opening.gate_closes]

    def _start(self) -> None:
        """Finds the unfinished rounds from a few small events, with no book read."""
        calendar, exchange = self.ledger.calendar, self.ledger.exchange
        self.head, self.openings, self.schedules, self._records = None, {}, {}, {}
        self.newest = 0
        topics = [
            *map(calendar.topic, ("RoundOpened", "Scheduled", "Unscheduled")),
            *map(exchange.topic, ("RoundEnded", "Committed", "CommitmentEnded")),
        ]
        ended: dict[int, int] = {}
        sealed: set[tuple[int, str]] = set()
        for event in self._cursor.read(partial(self.ledger.events, topics=[topics])):
            self._note(event)
            if event.name == "RoundEnded":
                ended[event.args["round"]] = event.args["phase"]
            elif event.name == "Committed":
                sealed.add((event.args["round"], event.args["account"]))
            elif event.name == "CommitmentEnded":
                sealed.discard((event.args["round"], event.args["account"]))
        # If a call below fails, the next refresh must start afresh too.
        position, self._cursor.position = self._cursor.position, None
        bonds = Counter(number for number, _ in sealed)
        for number, phase in ended.items():
            held = phase == Phase.CANCELLED and exchange.call("getRound", number)["book"]["entries"]
            if not held and not bonds[number]:
                self.openings.pop(number, None)
        self._cursor.position = position

    def _note(self, event: Event) -> None:
        args = event.args
        if event.name == "RoundOpened":
            self.newest = args["round"]
            self.openings[args["round"]] = Opening.from_struct(args["terms"])
        elif event.name == "Scheduled":
            first = Opening.from_struct(args["first"])
            self.schedules[args["schedule"]] = Schedule(
                args["schedule"], first, args["everyS"], args["document"], event.log.block_number
            )
        elif event.name == "Unscheduled":
            self.schedules.pop(args["schedule"], None)
        elif (
            record := self._records.get(args.get("round", 0))
        ) and record.last_block < event.log.block_number:
            self.forget(record.number)


def follow(ledger: Ledger) -> Follower:
    follower = Follower(ledger)
    follower.refresh()
    return follower
