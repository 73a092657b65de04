"""A local chain's blocks, logs and every past state, in SQLite, so that memory stays flat."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

from te_chain.chain.values import Log, checksummed, to_hex
from te_chain.core.errors import InputError

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE settings (name TEXT PRIMARY KEY, value INTEGER);
CREATE TABLE blocks (
    block INTEGER PRIMARY KEY, hash BLOB UNIQUE, parent BLOB, time INTEGER, gas_used INTEGER);
CREATE TABLE transactions (
    block INTEGER, position INTEGER, hash BLOB UNIQUE, sender BLOB, gas_used INTEGER, total_gas INTEGER,
    price TEXT, succeeded INTEGER, created BLOB, refusal BLOB, raw BLOB, PRIMARY KEY (block, position));
CREATE TABLE logs (
    block INTEGER, log_index INTEGER, position INTEGER, address BLOB,
    topic0 BLOB, topic1 BLOB, topic2 BLOB, topic3 BLOB, data BLOB, PRIMARY KEY (block, log_index));
CREATE INDEX logs_by_transaction ON logs (block, position, log_index);
CREATE TABLE state (key BLOB, block INTEGER, value BLOB, PRIMARY KEY (key, block)) WITHOUT ROWID;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_LOGS = """
SELECT address, topic0, topic1, topic2, topic3, data, block, blocks.hash, transactions.hash, log_index
FROM logs CROSS JOIN blocks USING (block) CROSS JOIN transactions USING (block, position)
"""
_PAGE = 500


class BlockRow(NamedTuple):
    number: int
    hash: bytes
    parent: bytes
    time: int
    gas_used: int


class TxRow(NamedTuple):
    block: int
    position: int
    hash: bytes
    sender: bytes
    gas_used: int
    total_gas: int
    price: str  # in hex, as it may pass 64 bits
    succeeded: bool
    created: bytes | None
    revert_data: bytes
    raw: bytes


class Store:
    """With a path, no other process can open the file. If `durable`, a commit is on disk when it returns."""

    def __init__(self, path: Path | None = None, *, durable: bool = True) -> None:
        self.path, self._lock = path, RLock()
        try:
            # An empty name gives a private database that spills to a temporary file.
            self._db = sqlite3.connect(path or "", timeout=0, isolation_level=None, check_same_thread=False)
            if path:
                sync = "FULL" if durable else "NORMAL"
                for pragma in ("locking_mode = EXCLUSIVE", "journal_mode = WAL", f"synchronous = {sync}"):
                    self._db.execute(f"PRAGMA {pragma}")
                self._db.execute("PRAGMA fullfsync = ON")
            self._db.execute("PRAGMA cache_size = -2000")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0 and not self._rows("SELECT 1 FROM sqlite_master"):
                self._db.executescript(_SCHEMA)
            elif version != FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, and this te-chain reads {FORMAT_VERSION}.")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"Another node or audit is already using {path}.") from None
            raise InputError(f"{path} cannot be opened as a chain: {error}.") from None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def atomic(self) -> Iterator[None]:
        """All or nothing, and one thread at a time. The outermost use commits."""
        with self._lock:
            self._db.execute("SAVEPOINT step")
            try:
                yield
                self._db.execute("RELEASE step")
            except BaseException:
                if self._db.in_transaction:  # SQLite has already undone it if the disk is full.
                    self._db.execute("ROLLBACK TO step")
                    self._db.execute("RELEASE step")
                raise

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._lock:
            return self._db.execute(query, values).fetchall()

    def setting(self, name: str) -> Any:
        return next((v for (v,) in self._rows("SELECT value FROM settings WHERE name = ?", name)), None)

    def set_setting(self, name: str, value: int | str) -> None:
        self._rows("REPLACE INTO settings VALUES (?, ?)", name, value)

    def read(self, key: bytes, block: int) -> bytes:
        query = "SELECT value FROM state WHERE key = ? AND block <= ? ORDER BY block DESC LIMIT 1"
        rows = self._rows(query, key, block)
        return bytes(rows[0][0]) if rows else b""

    def add_block(
        self,
        block: BlockRow,
        transactions: Sequence[TxRow],
        logs: Sequence[tuple[int, Log]],
        changes: Mapping[bytes, bytes],
    ) -> None:
        """`logs` pairs each log with the position of its transaction."""
        n = block.number
        log_rows = [
            (n, g.log_index, at, bytes.fromhex(g.address[2:]), *(*g.topics, *[None] * 4)[:4], g.data)
            for at, g in logs
        ]
        with self.atomic():
            self._db.execute("INSERT INTO blocks VALUES (?,?,?,?,?)", block)
            self._db.executemany("INSERT INTO transactions VALUES (?,?,?,?,?,?,?,?,?,?,?)", transactions)
            self._db.executemany("INSERT INTO logs VALUES (?,?,?,?,?,?,?,?,?)", log_rows)
            self._db.executemany("INSERT INTO state VALUES (?,?,?)", ((k, n, v) for k, v in changes.items()))

    def drop_after(self, block: int) -> None:
        with self.atomic():
            for table in ("blocks", "transactions", "logs", "state"):
                self._db.execute(f"DELETE FROM {table} WHERE block > ?", (block,))

    def block(self, at_most: int = 2**63 - 1) -> BlockRow:
        """The newest block up to a number. A replayed chain has only the blocks that its archive names."""
        query = "SELECT * FROM blocks WHERE block <= ? ORDER BY block DESC LIMIT 1"
        return BlockRow(*self._rows(query, at_most)[0])

    def block_by_hash(self, digest: bytes) -> BlockRow | None:
        return next(
            (BlockRow(*row) for row in self._rows("SELECT * FROM blocks WHERE hash = ?", digest)), None
        )

    def transaction(self, digest: bytes) -> TxRow | None:
        return next(
            (TxRow(*r) for r in self._rows("SELECT * FROM transactions WHERE hash = ?", digest)), None
        )

    def transactions_in(self, block: int) -> list[TxRow]:
        query = "SELECT * FROM transactions WHERE block = ? ORDER BY position"
        return [TxRow(*row) for row in self._rows(query, block)]

    def logs_of(self, tx: TxRow) -> tuple[Log, ...]:
        query = f"{_LOGS} WHERE block = ? AND position = ? ORDER BY log_index"
        return tuple(map(_log, self._rows(query, tx.block, tx.position)))

    def logs(
        self, addresses: Sequence[bytes], topics: Sequence[Sequence[bytes]], first: int, last: int
    ) -> Iterator[Log]:
        """An empty list allows any address, or any topic at its position."""
        if len(topics) > 4:
            return
        wanted = {"address": addresses} | {f"topic{i}": choices for i, choices in enumerate(topics)}
        tests = "".join(
            f" AND {column} " + (f"IN ({','.join('?' * len(choices))})" if choices else "IS NOT NULL")
            for column, choices in wanted.items()
        )
        query = (
            f"{_LOGS} WHERE (logs.block, log_index) > (?, ?) AND logs.block <= ?{tests} "
            f"ORDER BY logs.block, log_index LIMIT {_PAGE}"
        )
        values = [choice for choices in wanted.values() for choice in choices]
        after = (first, -1)
        while page := [_log(row) for row in self._rows(query, *after, last, *values)]:
            yield from page
            if len(page) < _PAGE:
                return
            after = (page[-1].block_number, page[-1].log_index)


def _log(row: Any) -> Log:
    address, *topics, data, block, block_hash, tx_hash, index = row
    present = tuple(topic for topic in topics if topic is not None)
    return Log(checksummed(address), present, data, block, to_hex(block_hash), to_hex(tx_hash), index)
