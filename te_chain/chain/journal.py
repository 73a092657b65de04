"""Remembers what a command has broadcast, so that running it again does not pay twice."""

import secrets
import sqlite3
from collections import deque
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from te_chain.chain.base import Chain
from te_chain.core.errors import ChainError


class Broadcast(NamedTuple):
    tx_hash: str
    sender: str
    nonce: int
    to: str | None


class AlreadySent(ChainError):
    """An earlier run did not finish, and its transaction has taken effect or still may."""


class Journal:
    """Holds the newest broadcasts that may have taken effect, in memory."""

    def __init__(self) -> None:
        self.sent: deque[Broadcast] = deque(maxlen=1000)

    def add(self, broadcast: Broadcast) -> None:
        """Notes a transaction just before it leaves. Raising here stops it."""
        if broadcast not in self.sent:
            self.sent.append(broadcast)

    def discard(self, tx_hashes: Collection[str]) -> None:
        """Forgets transactions that are known to have had no effect."""
        for broadcast in [broadcast for broadcast in self.sent if broadcast.tx_hash in tx_hashes]:
            self.sent.remove(broadcast)

    def close(self, *, finished: bool) -> None:
        """Ends the run. `finished` says that the user has been told its result."""


class DurableJournal(Journal):
    """Keeps each run's broadcasts in a file in `folder`, until the run has finished.

    A file that is left over stops the next run of the same sender, unless `again` is set. Calls to the
    `harmless` addresses, such as a token's approvals, are not kept. Each file is an SQLite database,
    whose lock tells a run that is still going from one that was killed.
    """

    def __init__(self, chain: Chain, folder: Path, harmless: Collection[str], *, again: bool) -> None:
        super().__init__()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._chain, self._harmless, self._again = chain, harmless, again
        self._earlier = {path: found for path in sorted(folder.glob("*.sent")) if (found := _read(path))}
        self._used: set[tuple[str, int]] = set()  # this run's senders and nonces
        self._path = folder / f"{secrets.token_hex(8)}.sent"
        self._db = sqlite3.connect(self._path, isolation_level=None)
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        self._db.execute("CREATE TABLE sent (tx_hash TEXT PRIMARY KEY, sender TEXT, nonce INT, target TEXT)")

    def add(self, broadcast: Broadcast) -> None:
        # Checked at each new nonce, as an earlier transaction that seemed lost may have taken the last one.
        if (broadcast.sender, broadcast.nonce) not in self._used and not self._again:
            for found in self._earlier.values():
                for earlier in found:
                    if earlier.sender == broadcast.sender:
                        self._refuse_if_alive(earlier)
        self._used.add((broadcast.sender, broadcast.nonce))
        if broadcast.to not in self._harmless:
            try:
                self._db.execute("REPLACE INTO sent VALUES (?, ?, ?, ?)", broadcast)
            except sqlite3.Error as error:
                raise ChainError(f"The transaction was not sent, as {self._path} failed: {error}.") from None
        super().add(broadcast)

    def discard(self, tx_hashes: Collection[str]) -> None:
        super().discard(tx_hashes)
        with suppress(sqlite3.Error):  # An entry that stays is checked against the chain by the next run.
            self._db.executemany("DELETE FROM sent WHERE tx_hash = ?", [(one,) for one in tx_hashes])

    def close(self, *, finished: bool) -> None:
        self._db.close()
        if finished or all(broadcast.to in self._harmless for broadcast in self.sent):
            self._path.unlink(missing_ok=True)
        for path, found in self._earlier.items():
            if finished and found[0].sender in {sender for sender, _ in self._used}:
                path.unlink(missing_ok=True)

    def _refuse_if_alive(self, earlier: Broadcast) -> None:
        fate = self._chain.fate(earlier.tx_hash)
        if fate == "succeeded":
            state = "was mined"
        elif fate == "pending":
            state = "is waiting to be mined"
        elif (
            fate == "unknown"
            and (earlier.sender, earlier.nonce) not in self._used
            and earlier.nonce < self._chain.nonce(earlier.sender)
        ):
            state = "may have been mined, as its nonce is used"
        else:
            return  # It reverted, or it was dropped and this run takes its nonce.
        raise AlreadySent(
            f"An earlier run of this command did not finish, but its transaction {earlier.tx_hash} {state}. "
            "It was not sent again. See `te-chain status`, and add --again if you do want a second one."
        )


def _read(path: Path) -> list[Broadcast]:
    try:
        with closing(sqlite3.connect(path, timeout=0)) as db:
            return [Broadcast(*row) for row in db.execute("SELECT * FROM sent ORDER BY rowid DESC")]
    except sqlite3.OperationalError:
        return []  # Its run is still going, or was killed before it could send.
    except sqlite3.DatabaseError:
        raise ChainError(
            f"{path} is damaged. It recorded an unfinished command: see `te-chain status`, then delete it."
        ) from None
