"""A local copy of some contracts' logs, so that a command asks the node only for new blocks."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

from te_chain.chain.base import Chain
from te_chain.chain.cursor import Cursor, Position
from te_chain.chain.values import Log

_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS logs (
    block INTEGER, log_index INTEGER, block_hash TEXT, tx_hash TEXT, address TEXT, topics BLOB, data BLOB,
    PRIMARY KEY (block, log_index));
CREATE TABLE IF NOT EXISTS marks (block INTEGER PRIMARY KEY, hash TEXT, digest BLOB);
"""
_MARKS_KEPT = 64
Row = tuple[int, int, str, str, str, bytes, bytes]


class _Found(NamedTuple):
    log: Log


class _Overtaken(Exception):
    """Another process changed the index while this one was reading from the node."""


class LogIndex:
    """Holds every log of `addresses` from `first_block` to its newest mark. Processes may share the file.

    A mark is a block's hash, and a running hash of all logs up to that block. The running hash is checked
    when the file is opened, and the block's hash against the chain at every use. `fetch(first, last)` reads
    the node. The index is only a cache: when it cannot serve, `logs` returns None.
    """

    def __init__(
        self,
        chain: Chain,
        path: Path,
        addresses: Sequence[str],
        first_block: int,
        fetch: Callable[[int, int], Iterable[Log]],
    ) -> None:
        self._chain, self._path, self._fetch = chain, path, fetch
        self._addresses, self._first_block = set(addresses), first_block
        self._lock = Lock()
        self._db: sqlite3.Connection | None = None

    def logs(
        self, addresses: Sequence[str], topics: Sequence[Sequence[bytes]], first: int, last: int | None
    ) -> Iterator[Log] | None:
        """Returns the matching logs of a range of blocks, or None if the node must be asked instead."""
        if not addresses or not self._addresses.issuperset(addresses) or first < self._first_block:
            return None
        with self._lock:
            try:
                self._db = self._db or self._open()
                mark = self._catch_up(self._db)
                last = mark.number if last is None else last
                if last > mark.number:
                    return None
                return map(_log, _select(self._db, mark, addresses, topics, first, last))
            except (_Overtaken, sqlite3.OperationalError, OSError):
                return None
            except sqlite3.DatabaseError:
                self._db = None
                with suppress(OSError):
                    for suffix in ("", "-wal", "-shm"):
                        Path(f"{self._path}{suffix}").unlink(missing_ok=True)
                return None

    def clear(self) -> None:
        """Empties the index, so that all is read from the node again."""
        with self._lock, suppress(sqlite3.Error):
            if self._db:
                with _transaction(self._db, "IMMEDIATE"):
                    _drop_after(self._db, -1)

    def _open(self) -> sqlite3.Connection:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
        db.executescript(_SCHEMA)
        with _transaction(db):
            stated = _newest(db)[1]
            is_whole = stated == _digest(b"", db.execute("SELECT * FROM logs ORDER BY block, log_index"))
        if not is_whole:
            with _transaction(db, "IMMEDIATE"):
                _drop_after(db, -1)
        return db

    def _catch_up(self, db: sqlite3.Connection) -> Position:
        marks = [Position(*row) for row in db.execute("SELECT block, hash FROM marks ORDER BY block DESC")]
        cursor, newest = Cursor(self._chain, self._first_block), next(iter(marks), None)
        cursor.rewind(marks)
        kept, rows = cursor.position, list[Row]()

        def save(position: Position) -> None:
            nonlocal kept, newest
            with _transaction(db, "IMMEDIATE"):
                if _newest(db)[0] != newest:
                    raise _Overtaken
                _drop_after(db, kept.number if kept else -1)
                digest = _digest(_newest(db)[1], rows)
                db.executemany("INSERT INTO logs VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
                db.execute("REPLACE INTO marks VALUES (?, ?, ?)", (*position, digest))
                recent = "SELECT block FROM marks ORDER BY block DESC LIMIT ?"
                db.execute(f"DELETE FROM marks WHERE block NOT IN ({recent})", (_MARKS_KEPT,))
            kept = newest = position
            rows.clear()

        for (log,) in cursor.read(lambda first, last: map(_Found, self._fetch(first, last)), save):
            place = (log.block_number, log.log_index, log.block_hash, log.tx_hash)
            rows.append((*place, log.address, b"".join(log.topics), log.data))
        head = Position(cursor.head.number, cursor.head.hash)
        if head != kept:
            save(head)
        return head


@contextmanager
def _transaction(db: sqlite3.Connection, mode: str = "") -> Iterator[None]:
    db.execute(f"BEGIN {mode}")
    with db:
        yield


def _newest(db: sqlite3.Connection) -> tuple[Position | None, bytes]:
    row = db.execute("SELECT * FROM marks ORDER BY block DESC LIMIT 1").fetchone()
    return (Position(*row[:2]), row[2]) if row else (None, b"")


def _drop_after(db: sqlite3.Connection, block: int) -> None:
    for table in ("logs", "marks"):
        db.execute(f"DELETE FROM {table} WHERE block > ?", (block,))


def _digest(digest: bytes, rows: Iterable[Row]) -> bytes:
    for row in rows:
        digest = sha256(digest + repr(row).encode()).digest()
    return digest


def _select(
    db: sqlite3.Connection,
    mark: Position,
    addresses: Sequence[str],
    topics: Sequence[Sequence[bytes]],
    first: int,
    last: int,
) -> list[Row]:
    tests = ["block BETWEEN ? AND ?", "length(topics) >= ?"]
    values: list[Any] = [first, last, 32 * len(topics)]
    columns = {f"substr(topics, {32 * at + 1}, 32)": choices for at, choices in enumerate(topics) if choices}
    for column, choices in {"address": addresses, **columns}.items():
        tests.append(f"{column} IN ({', '.join('?' * len(choices))})")
        values += choices
    with _transaction(db):
        if not db.execute("SELECT 1 FROM marks WHERE block = ? AND hash = ?", mark).fetchone():
            raise _Overtaken
        query = f"SELECT * FROM logs WHERE {' AND '.join(tests)} ORDER BY block, log_index"
        return db.execute(query, values).fetchall()


def _log(row: Row) -> Log:
    block, log_index, block_hash, tx_hash, address, topics, data = row
    split = tuple(topics[start : start + 32] for start in range(0, len(topics), 32))
    return Log(address, split, data, block, block_hash, tx_hash, log_index)
