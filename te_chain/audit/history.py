"""One pass over a deployment's events, which holds only the rounds that have not ended."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from te_chain.audit.accounts import BaseBooks, InconsistentError, Movement
from te_chain.audit.books import Books
from te_chain.audit.periods import Periods
from te_chain.audit.runs import Runs
from te_chain.audit.v1 import books as v1
from te_chain.chain import Log
from te_chain.ledger.contract import Event
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord


class Batch(NamedTuple):
    """One transaction's events. Some money moves with no event of its own, so they are taken together."""

    events: list[Event]

    @property
    def log(self) -> Log:
        return self.events[0].log


def batches(events: Iterable[Event]) -> Iterator[Batch]:
    return (Batch(list(group)) for _, group in groupby(events, lambda event: event.log.tx_hash))


class History:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.periods = Periods(ledger)
        self.runs = Runs(ledger, self.periods)
        self.books: BaseBooks = (
            v1.Books(ledger.decimals) if ledger.version == 1 else Books(self.periods, ledger.decimals)
        )
        self.records: dict[int, RoundRecord] = {}

    def read(self, first_block: int, last_block: int) -> Iterator[Batch]:
        return batches(self._ledger.events(first_block, last_block))

    def apply(self, batch: Batch) -> tuple[list[Movement], list[RoundRecord]]:
        """Returns the money that a transaction moved, and the rounds that it ended.

        Raises InconsistentError if its events cannot follow those before.
        """
        try:
            movements = self.books.apply(batch.events)
            return movements, [ended for event in batch.events if (ended := self.follow(event))]
        except InconsistentError:
            raise
        except LookupError:
            first = batch.events[0]
            raise InconsistentError(
                f"{first.name} cannot follow the events before it, so events are missing",
                number=first.args.get("round"),
            ) from None

    def follow(self, event: Event) -> RoundRecord | None:
        """Adds an event to its round but not to the books, and returns the round if the event ends it."""
        number = event.args.get("round")
        if event.name == "RoundOpened":
            self.records[event.args["round"]] = RoundRecord.opened(event, self._ledger.version)
        elif number in self.records:
            self.records[number].apply(event)
            if event.name == "RoundEnded":
                self.runs.remember(self.records[number])
                return self.records.pop(number)
        return None

    def follow_again(self, number: int, first_block: int, last_block: int) -> RoundRecord | None:
        """Reads one round's events again after a restore, and returns the round if it has ended."""
        for event in self._ledger.events(first_block, last_block, [None, number.to_bytes(32)]):
            if event.args.get("round") == number and (ended := self.follow(event)):
                return ended
        return None
