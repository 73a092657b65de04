"""A cursor over a chain's events that survives reorganisations."""

import time
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple, Protocol, TypeVar

from te_chain.chain.base import Chain
from te_chain.chain.values import Block, Log, Reorganised


class Position(NamedTuple):
    """A block, by its number and hash. The hash also pins every block before it."""

    number: int
    hash: str


class _Logged(Protocol):
    @property
    def log(self) -> Log: ...


Event = TypeVar("Event", bound=_Logged)


def is_canonical(chain: Chain, position: Position, head: Block | None = None) -> bool:
    """Returns whether the block is still part of the confirmed chain, whose newest block is `head`."""
    head = head or chain.head()
    if position.number >= head.number:
        return position == (head.number, head.hash)
    return chain.block(position.number).hash == position.hash


class Cursor:
    """Hands a reader each event once, and tells it when the state that it built from them is void.

        if cursor.rewind():
            state = State()
        for event in cursor.read(ledger.events):
            state.apply(event)

    `position` is the last block whose events have all been handed out. It is None at the start, and
    after a `read` that stopped part of the way.
    """

    def __init__(self, chain: Chain, first_block: int = 0) -> None:
        self._chain, self._first_block = chain, first_block
        self.position: Position | None = None
        self._head: Block | None = None

    @property
    def head(self) -> Block:
        """The confirmed head as the last `rewind` saw it. `read` stops there."""
        if self._head is None:
            raise RuntimeError("Call rewind before read.")
        return self._head

    @property
    def next_block(self) -> int:
        """The number of the first block that has not been read."""
        return self.position.number + 1 if self.position else self._first_block

    def rewind(self, saved: Iterable[Position] = ()) -> bool:
        """Looks at the chain's head, and steps back if the position is no longer on the chain.

        Returns False if the reader's state still holds. Otherwise the cursor moves to the first of `saved`
        (the reader's checkpoints, newest first) that is on the chain, or else to the start, and the
        reader must restore its state as of `position`.
        """
        head = self._head = self._chain.head()
        if self.position and is_canonical(self._chain, self.position, head):
            return False
        self.position = next((found for found in saved if is_canonical(self._chain, found, head)), None)
        return True

    def read(
        self,
        events: Callable[[int, int], Iterable[Event]],
        save: Callable[[Position], None] | None = None,
        save_every_s: float = 5,
    ) -> Iterator[Event]:
        """Yields the new events up to `head`. `events(first, last)` gives those of a range of blocks.

        `save` is called between two blocks, at most once in `save_every_s`, with a position that is safe
        to keep as a checkpoint. Raises Reorganised if blocks were replaced meanwhile; `rewind` recovers.
        """
        end = Position(self.head.number, self.head.hash)
        if self.position == end:
            return
        saved_at = time.monotonic()
        found = events(self.next_block, end.number) if self.next_block <= end.number else ()
        complete = None
        for block, group in groupby(found, lambda e: Position(e.log.block_number, e.log.block_hash)):
            if save and complete and time.monotonic() - saved_at >= save_every_s:
                self.check()
                save(complete)
                saved_at = time.monotonic()
            self.position = None  # Until the head is checked again, the events may mix two histories.
            yield from group
            complete = block
        self.check()
        self.position = end

    def check(self) -> None:
        """Raises Reorganised unless `head`, and so every block that was read, is still on the chain."""
        if not is_canonical(self._chain, Position(self.head.number, self.head.hash)):
            raise Reorganised
