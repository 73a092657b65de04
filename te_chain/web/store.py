"""The SQLite index. It holds nothing that the chain does not, so it can always be made anew."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from te_chain.audit import AMOUNTS
from te_chain.audit.entries import FEES
from te_chain.core.errors import InputError

Item = dict[str, Any]

INDEX_FORMAT = 3
_APPLICATION_ID = int.from_bytes(b"TEix")

# Each list, and the filters that it takes.
LISTS = {
    "rounds": ("round",),
    "periods": ("round", "period"),
    "orders": ("round", "period", "account", "transaction", "search"),
    "trades": ("round", "period", "account"),
    "payouts": ("round", "account", "transaction", "search"),
    "runs": ("account", "start_utc_s", "transaction"),
    "movements": ("round", "account", "transaction"),
    "transactions": ("round", "account", "transaction"),
    "accounts": ("account", "search"),
    "findings": ("round", "transaction"),
}
_CONDITIONS = {
    "round": "i.round = :round",
    "period": "i.period = :period",
    "start_utc_s": "i.period = :start_utc_s",
    "account": "(i.account = :account OR i.other = :account)",
    "transaction": "i.tx = :transaction",
    "search": "instr(n.folded, :search)",
}
# The lists that are written anew whenever their round changes. The others only grow.
OF_ROUND = ("rounds", "details", "periods", "orders", "trades", "payouts")
OF_BLOCK = ("runs", "movements", "transactions")
_TABLES = (*LISTS, "details", "verdicts")
_SORTED_BY = dict.fromkeys(("accounts", "findings", *OF_BLOCK), "i.id")
_KEYS = {
    "periods": (),
    "orders": ("account", "other", "tx"),
    "trades": ("account", "other"),
    "payouts": ("account", "other", "tx"),
    "runs": ("account", "other", "tx", "part", "block", "period"),
    "movements": ("account", "other", "tx", "part", "block"),
    "transactions": ("account", "other", "tx", "part", "block"),
    "accounts": ("account", "other"),
}


def compact(document: Any) -> str:
    return json.dumps(document, separators=(",", ":"), allow_nan=False)


def units_json(amounts_units: Mapping[str, int]) -> dict[str, str]:
    """Returns the amounts that are not zero, as strings, since JavaScript would round a number."""
    return {name: str(units) for name, units in amounts_units.items() if units}


class Store:
    """One connection, for one thread. With no path the index is temporary."""

    def __init__(self, path: Path | None = None, *, read_only: bool = False) -> None:
        target = f"{path.resolve().as_uri()}{'?mode=ro' if read_only else ''}" if path else ""
        try:
            self.db = sqlite3.connect(target, uri=True, isolation_level=None, check_same_thread=False)
            if not read_only:
                self._prepare(path)
        except sqlite3.Error as error:
            raise InputError(f"{path} cannot be used as an index: {error}. Name another file.") from None

    def _prepare(self, path: Path | None) -> None:
        owner, version = (
            self.db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
        )
        if owner != _APPLICATION_ID and self._table_names():
            raise InputError(f"{path} is a database, but not an explorer's index. Name another file.")
        # Readers then see the last whole update while the next is written.
        self.db.execute("PRAGMA journal_mode = WAL")
        self.db.execute("PRAGMA synchronous = NORMAL")
        if (owner, version) != (_APPLICATION_ID, INDEX_FORMAT):
            with self.atomic():
                self.reset()

    def close(self) -> None:
        self.db.close()

    @contextmanager
    def atomic(self) -> Iterator[None]:
        self.db.execute("BEGIN")
        with self.db:
            yield

    def reset(self) -> None:
        run = self.db.execute
        for name in self._table_names():
            run(f'DROP TABLE "{name}"')
        run(f"PRAGMA application_id = {_APPLICATION_ID}")
        run(f"PRAGMA user_version = {INDEX_FORMAT}")
        run("CREATE TABLE documents (key TEXT PRIMARY KEY, body TEXT)")
        run("CREATE TABLE names (account TEXT PRIMARY KEY, name TEXT, folded TEXT) WITHOUT ROWID")
        run("CREATE TABLE checkpoints (block INTEGER PRIMARY KEY, hash TEXT, state TEXT)")
        for table in _TABLES:
            columns = "id INTEGER PRIMARY KEY, round, period, account, other, tx, block, part, body"
            run(f"CREATE TABLE {table} ({columns})")
            for key in ("round", *_KEYS.get(table, ())):
                run(f"CREATE INDEX {table}_{key} ON {table} ({key}) WHERE {key} IS NOT NULL")

    def _table_names(self) -> list[str]:
        return [name for (name,) in self.db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]

    def add(self, table: str, items: Iterable[Item], part: int | None = None) -> None:
        """Appends items. One that belongs to no round is filed under the round `part` in a report."""
        period_key = "start_utc_s" if table == "runs" else "period"
        rows = (
            (
                *(item.get("round"), item.get(period_key), item.get("account", item.get("seller"))),
                *(item.get("buyer"), item.get("transaction"), item.get("block"), item.get("round") or part),
                compact(item),
            )
            for item in items
        )
        self.db.executemany(f"INSERT INTO {table} VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def put_account(self, item: Item, name: str) -> None:
        address = item["account"]
        folded = f"{name}\n{address}".lower()
        self.db.execute("REPLACE INTO names VALUES (?, ?, ?)", (address, name, folded))
        change = "UPDATE accounts SET body = ? WHERE account = ?"
        if not self.db.execute(change, (compact(item), address)).rowcount:
            self.add("accounts", [item])

    def put(self, key: str, document: Any) -> None:
        self.db.execute("REPLACE INTO documents VALUES (?, ?)", (key, compact(document)))

    def get(self, key: str) -> Any:
        row = self.db.execute("SELECT body FROM documents WHERE key = ?", (key,)).fetchone()
        return row and json.loads(row[0])

    def count(self, table: str, filters: Mapping[str, Any]) -> int:
        source, values = _query(table, filters)
        return int(self.db.execute(f"SELECT count(*) {source}", values).fetchone()[0])

    def items(
        self,
        table: str,
        filters: Mapping[str, Any],
        skip: int = 0,
        limit: int = -1,
        newest_first: bool = False,
    ) -> Iterator[Item]:
        source, values = _query(table, filters)
        keys = _SORTED_BY.get(table, "i.round, i.id").split(", ")
        order = ", ".join(f"{key} DESC" if newest_first else key for key in keys)
        query = f"SELECT i.body, n.name {source} ORDER BY {order} LIMIT {limit:d} OFFSET {skip:d}"
        for body, name in self.db.execute(query, values):
            item = json.loads(body)
            # An account may be named long after its first transaction.
            if "account" in item:
                item["name"] = name or item["account"]
            if table == "rounds":
                item["audit"] = self._verdict(item)
            yield item

    def round(self, number: int) -> Item | None:
        found = [item for table in ("rounds", "details") for item in self.items(table, {"round": number})]
        return found[0] | found[1] if found else None

    def account(self, address: str) -> Item | None:
        """Returns an account with its totals. They are summed here, as they can outgrow SQLite's integers."""
        item = next(self.items("accounts", {"account": address}), None)
        if item is None:
            return None
        amounts, energies, rounds = dict.fromkeys((*AMOUNTS, *FEES), 0), {"sold_j": 0, "bought_j": 0}, set()
        for payout in self.items("payouts", {"account": address}):
            rounds.add(payout["round"])
            for name, units in payout["amounts_units"].items():
                amounts[name] += int(units)
            for name in energies:
                energies[name] += payout[name]
        for movement in self.items("movements", {"account": address}):
            for name, units in movement["amounts_units"].items() if movement["period_utc_s"] else ():
                amounts[name] += int(units)
        return item | {
            "rounds": len(rounds),
            **energies,
            "amounts_units": units_json(amounts),
            "net_units": str(sum(amounts.values())),
        }

    def status(self) -> Item:
        counts = {name: self.count(name, {}) for name in ("rounds", "accounts")}
        newest: Item = next(self.items("rounds", {}, limit=1, newest_first=True), {})
        last: Item = next(self.items("transactions", {}, limit=1, newest_first=True), {})
        return {
            **self.get("deployment"),
            "currency": newest.get("currency") or self.get("tariff_currency") or "",
            **counts,
            "last_transaction": last.get("transaction"),
            "indexed": self.get("indexed"),
            "audit": self.get("audit"),
        }

    def _verdict(self, summary: Item) -> Item | None:
        """Returns a round's verdict, or None until it has been audited in its present phase."""
        verdict = next(self.items("verdicts", {"round": summary["round"]}), None)
        return verdict if verdict and verdict["phase"] == summary["phase"] else None


def _query(table: str, filters: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    conditions = [{**_CONDITIONS, "part": "i.part = :part"}[name] for name in filters]
    source = f"FROM {table} i LEFT JOIN names n ON n.account = i.account"
    return f"{source} WHERE {' AND '.join(conditions) or 1}", dict(filters)
