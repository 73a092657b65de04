"""Keeps up with the rounds that are not finished. All of it is a cache of the ledger."""

from collections import Counter
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from te_chain.chain import Block, Cursor, Tx
from te_chain.chain.values import Reorganised
from te_chain.core.tariff import Span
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


@dataclass(frozen=True)
class PeriodOutline:
    """A settlement period that has a round."""

    span: Span
    tariff: int  # its number, or zero
    meter_deadline: int
    final_at: int
    rounds: frozenset[int]

    @property
    def shared(self) -> bool:
        """Whether it may be settled by runs. `PeriodRecord.lone` knows if all but one round have gone."""
        return bool(self.tariff) or len(self.rounds) > 1


class Follower:
    """Tracks unfinished rounds, schedules and settlement periods. It rereads only a changed round."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._cursor = Cursor(ledger.chain, ledger.deployment.block)
        self.head: Block | None = None
        self.openings: dict[int, Opening] = {}  # of the unfinished rounds
        self.newest = 0
        self.schedules: dict[bytes, Schedule] = {}
        self.deliveries: dict[int, tuple[int, int]] = {}  # the start and end of every round's
        self.periods: dict[int, PeriodOutline] = {}  # by their start
        self._period_starts: dict[int, int] = {}  # by round
        self._dismissed: set[int] = set()
        self._horizon = 0  # no period ends later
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

    def period_of(self, number: int) -> PeriodOutline | None:
        """Returns a round's settlement period. Version 1 has none."""
        return self.periods.get(self._period_starts.get(number, -1))

    def forget(self, number: int) -> None:
        """Has the round read again."""
        self._records.pop(number, None)

    def keep(self, numbers: Container[int]) -> None:
        """Stops following every other round."""
        self.openings = {number: opening for number, opening in self.openings.items() if number in numbers}
        self._records = {number: record for number, record in self._records.items() if number in numbers}

    def taking_bids(self, now: int) -> list[int]:
        before_gate = (number for number, opening in self.openings.items() if now < opening.gate_closes)
        return [number for number in before_gate if number not in self._dismissed]

    def _start(self) -> None:
        """Finds the unfinished rounds from a few small events, with no book read."""
        calendar, exchange = self.ledger.calendar, self.ledger.exchange
        self.head, self.openings, self.schedules, self._records = None, {}, {}, {}
        self.newest, self.deliveries, self.periods, self._period_starts = 0, {}, {}, {}
        self._dismissed = set()
        topics = [
            *map(calendar.topic, ("RoundOpened", "Scheduled", "Unscheduled")),
            *map(self.ledger.bidding.topic, ("Committed", "CommitmentEnded")),
            exchange.topic("RoundEnded"),
        ]
        if self.ledger.version > 1:
            topics += map(self.ledger.periods.topic, ("RoundPlaced", "PeriodShortened"))
            topics.append(calendar.topic("RoundDismissed"))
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
            held = phase == Phase.CANCELLED and self.ledger.round_state(number)["book"]["entries"]
            if not held and not bonds[number]:
                self.openings.pop(number, None)
        self._cursor.position = position

    def _note(self, event: Event) -> None:
        args = event.args
        if event.name == "RoundOpened":
            self.newest = args["round"]
            opening = self.openings[self.newest] = Opening.from_struct(args["terms"], self.ledger.version)
            self.deliveries[self.newest] = (opening.terms.start_utc_s, opening.terms.end_utc_s)
        elif event.name == "RoundPlaced":
            self._place(args["round"], args["period"], args["state"])
        elif event.name == "RoundDismissed":
            self._dismiss(args["round"])
        elif event.name == "PeriodShortened":
            period = self.periods[args["period"]]
            self.periods[args["period"]] = replace(
                period, span=replace(period.span, intervals=args["intervals"])
            )
        elif event.name == "Scheduled":
            first = Opening.from_struct(args["first"], self.ledger.version)
            self.schedules[args["schedule"]] = Schedule(
                args["schedule"], first, args["everyS"], args["document"], event.log.block_number
            )
        elif event.name == "Unscheduled":
            self.schedules.pop(args["schedule"], None)
        elif (
            record := self._records.get(args.get("round", 0))
        ) and record.last_block < event.log.block_number:
            self.forget(record.number)

    def _place(self, number: int, start_utc_s: int, state: Mapping[str, Any]) -> None:
        span = Span(start_utc_s, state["intervalS"], state["intervals"])
        # Periods never overlap. With no tariff, a new one replaces any that it reaches into.
        if not state["tariff"] and start_utc_s < self._horizon:
            for old in list(self.periods.values()):
                if (
                    old.span != span
                    and old.span.start_utc_s < span.end_utc_s
                    and start_utc_s < old.span.end_utc_s
                ):
                    del self.periods[old.span.start_utc_s]
        rounds = self.periods[start_utc_s].rounds if start_utc_s in self.periods else frozenset()
        times = (state["meterDeadline"], state["finalAt"])
        self.periods[start_utc_s] = PeriodOutline(span, state["tariff"], *times, rounds | {number})
        self._period_starts[number], self._horizon = start_utc_s, max(self._horizon, span.end_utc_s)
        self.forget(number)

    def _dismiss(self, number: int) -> None:
        self._dismissed.add(number)
        if period := self.period_of(number):
            if rounds := period.rounds - {number}:
                self.periods[period.span.start_utc_s] = replace(period, rounds=rounds)
            else:
                del self.periods[period.span.start_utc_s]
        self._period_starts.pop(number, None)
        self.forget(number)


def follow(ledger: Ledger) -> Follower:
    follower = Follower(ledger)
    follower.refresh()
    return follower
