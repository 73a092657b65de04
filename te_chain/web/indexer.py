"""Brings the index up to the chain's head, and back from blocks that the chain has dropped."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict

from te_chain.audit import AuditReport
from te_chain.audit.accounts import Account, Movement
from te_chain.audit.code import is_test_token
from te_chain.audit.history import Batch, History
from te_chain.chain import Cursor, MissingHistory, Position
from te_chain.core.errors import InputError
from te_chain.ledger.contract import Event
from te_chain.ledger.deployment import Committee
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.tariffs import PublishedTariff
from te_chain.web.documents import RoundDocuments
from te_chain.web.layout import drawn
from te_chain.web.runs import run_item
from te_chain.web.store import OF_BLOCK, OF_ROUND, Item, Store, compact, units_json

FORMAT = "te-chain-explorer/1"
_BATCH = 200  # transactions looked up at a time
_POSTS = ("supplier", "provider", "dso")  # An account with several is shown by the last.


class Indexer:
    """Memory holds the balances and the rounds that have not ended, as of the newest checkpoint."""

    def __init__(self, ledger: Ledger, store: Store, *, save_every_s: float = 5) -> None:
        self._ledger, self._store, self._every_s = ledger, store, save_every_s
        deployment = ledger.deployment
        self._deployment = {
            "format": FORMAT,
            "chain_id": deployment.chain_id,
            "contracts": deployment.contracts,
            "created": deployment.transactions["Exchange"].lower(),
            "token": deployment.token,
            "test_token": is_test_token(ledger),
            "token_decimals": ledger.decimals,
        }
        if (stored := store.get("deployment")) not in (None, self._deployment):
            raise InputError(
                f"The index is of another deployment, {stored['contracts']['Exchange']} on chain "
                f"{stored['chain_id']}. Name another file, or add --rebuild."
            )
        store.put("deployment", self._deployment)
        self._cursor = Cursor(ledger.chain, deployment.block)
        self._forget()

    def _forget(self) -> None:
        self._history = History(self._ledger)
        self._rounds: set[int] = set()  # these three have changed since the last checkpoint
        self._accounts: set[str] = set()
        self._transactions: dict[str, tuple[int, int, Item]] = {}  # with rounds and committees so far
        self._block_time = (-1, 0)

    def sync(self, progress: Callable[[int, int], None] | None = None) -> bool:
        """Reads the new blocks, and returns whether anything but the head changed.

        After an error the index is as it was at a checkpoint.
        """
        store, cursor = self._store, self._cursor
        saved = [
            Position(*row)
            for row in store.db.execute("SELECT block, hash FROM checkpoints ORDER BY block DESC")
        ]
        try:
            changed = cursor.rewind(saved)
            if not changed and cursor.position == (cursor.head.number, cursor.head.hash):
                return False
            with store.atomic():
                if changed:
                    self._restore(
                        cursor.next_block - 1, lost_blocks=bool(saved) and cursor.position != saved[0]
                    )
                total = self._ledger.round_count() if progress else 0
                books = self._history.books
                for batch in cursor.read(self._history.read, self._commit, self._every_s):
                    changed, opened = True, books.opened
                    self._take(batch)
                    if progress and books.opened > opened:
                        progress(books.opened, max(total, books.opened))
                self._checkpoint(Position(cursor.head.number, cursor.head.hash), keep=changed)
        except BaseException:
            cursor.position = None  # Memory is now ahead of the index, so the next call restores it.
            raise
        return changed

    def _commit(self, position: Position) -> None:
        self._checkpoint(position)
        self._store.db.execute("COMMIT")
        self._store.db.execute("BEGIN")

    def holds(self, report: AuditReport) -> bool:
        """Returns whether the last transaction that an audit read is in the index, in the same block."""
        last = self._store.items("transactions", {"transaction": report.last_transaction})
        return report.last_transaction is None or any(item["block"] == report.last_block for item in last)

    def record_audit(self, report: AuditReport) -> None:
        store, summary = self._store, report.to_json()
        money = {
            name: None if summary[name] is None else str(summary[name])
            for name in summary
            if "_units" in name
        }
        with store.atomic():
            self._drop_audit()
            store.add("verdicts", summary.pop("verdicts"))
            addresses = self._ledger.directory().addresses
            for finding in report.findings:
                amount = None if finding.amount is None else str(finding.amount)
                account = addresses.get(finding.account or "", finding.account)
                store.add("findings", [asdict(finding) | {"amount": amount, "account": account}])
            counts = {
                "findings": len(report.findings),
                "payouts": sum(verdict.payouts for verdict in report.verdicts),
                "on_chain_proofs": Counter(v.on_chain_proof for v in report.verdicts if v.on_chain_proof),
                "optimality": Counter(v.optimality for v in report.verdicts if v.optimality and v.ok),
            }
            store.put("audit", summary | money | counts)

    def _drop_audit(self) -> None:
        self._store.put("audit", None)
        for table in ("verdicts", "findings"):
            self._store.db.execute(f"DELETE FROM {table}")

    def _restore(self, block: int, lost_blocks: bool) -> None:
        """Returns the index and memory to the checkpoint at `block`, or to the start if there is none."""
        run = self._store.db.execute
        self._forget()
        if lost_blocks:
            self._drop_audit()
        run("DELETE FROM checkpoints WHERE block > ?", (block,))
        for (state,) in run("SELECT state FROM checkpoints WHERE block = ?", (block,)).fetchall():
            books, pending = json.loads(state)
            self._history.books.restore(books)
            for number, first in pending:
                self._history.follow_again(number, first, block)
        for table in OF_ROUND:
            run(f"DELETE FROM {table} WHERE round > ?", (self._history.books.opened,))
        for table in OF_BLOCK:
            run(f"DELETE FROM {table} WHERE block > ?", (block,))
        run("DELETE FROM accounts")
        run("DELETE FROM names")
        self._rounds, self._accounts = set(self._history.records), set(self._history.books.accounts)

    def _take(self, batch: Batch) -> None:
        log, books = batch.log, self._history.books
        for event in batch.events:
            if event.name == "Released" and event.args["round"] in books.rounds:
                self._accounts.update(address for address, _ in books.rounds[event.args["round"]].locks)
        appointed = len(books.providers)
        try:
            movements, ended = self._history.apply(batch)
        except LookupError:
            raise MissingHistory(
                f"The node left out events before transaction {log.tx_hash}. Use a node that keeps all logs."
            ) from None
        if self._block_time[0] != log.block_number:
            self._block_time = (log.block_number, self._ledger.chain.block_time(log.block_number))
        place = {"transaction": log.tx_hash, "block": log.block_number, "time_utc_s": self._block_time[1]}
        numbers = [event.args["round"] for event in batch.events if "round" in event.args]
        if len(self._transactions) >= _BATCH:
            self._write_transactions()
        item = {
            **place,
            "round": numbers[0] if numbers else None,
            "events": Counter(e.name for e in batch.events),
        }
        self._transactions[log.tx_hash] = (books.opened or 1, max(appointed, 1), item)
        self._write_movements(movements, place)
        for event in batch.events:
            self._note_names(event)
        self._accounts.update(record.sponsor for record in ended)
        self._rounds.update(numbers)
        for record in ended:
            self._write_round(record)

    def _note_names(self, event: Event) -> None:
        """Marks the accounts that an event names as changed, and gives a page to each that holds a post."""
        args, posts = event.args, []
        if event.name == "Appointed":
            posts = [args["committee"][post] for post in _POSTS if post in args["committee"]]
        elif event.name == "TariffPublished":
            posts = [args["tariff"]["supplier"]]
            self._store.put("tariff_currency", PublishedTariff.from_event(args).currency)
        for address in posts:
            self._history.books.accounts.setdefault(address, Account())
        self._accounts.update(posts, filter(None, (args.get("account"), args.get("sponsor"))))

    def _write_movements(self, movements: list[Movement], place: Item) -> None:
        books, later, items = self._history.books, Counter[str](), []
        # The books are already past all of them, and an account may have several.
        for movement in reversed(movements):
            balance_units = books.accounts[movement.account].balance - later[movement.account]
            later[movement.account] += movement.units
            money = {
                "amount_units": str(movement.units),
                "balance_units": str(balance_units),
                "deferred_units": str(movement.deferred_units),
                "debt_change_units": str(movement.debt_units),
                "amounts_units": units_json(movement.amounts_units),
            }
            cause = {"round": movement.round, "period_utc_s": movement.period_utc_s}
            items.append({"account": movement.account, "kind": movement.kind, **money, **place, **cause})
        self._store.add("movements", reversed(items), books.opened or 1)
        runs = [
            run_item(self._history, movement, movement.run) | place for movement in movements if movement.run
        ]
        self._store.add("runs", runs, books.opened or 1)
        self._accounts.update(movement.account for movement in movements)

    def _write_transactions(self) -> None:
        chain, hashes = self._ledger.chain, list(self._transactions)
        known = self._ledger.directory().committees
        blocks = [item["block"] for _, _, item in self._transactions.values()]
        for sent, receipt in zip(
            chain.transactions(hashes, blocks), chain.receipts(hashes, blocks), strict=True
        ):
            part, appointed, item = self._transactions.pop(sent.hash)
            committees = known[:appointed]
            facts = {"account": sent.sender, "to": sent.to, "gas_used": receipt.gas_used}
            item["office"] = _office(sent.sender, committees)
            self._store.add("transactions", [item | facts], part)

    def _write_round(self, record: RoundRecord) -> None:
        store, documents = self._store, RoundDocuments(self._ledger, record, self._history)
        lists = (
            [documents.summary()],
            [documents.detail()],
            documents.periods(),
            documents.orders(),
            documents.trades(),
            documents.payouts(),
        )
        for table, items in zip(OF_ROUND, lists, strict=True):
            store.db.execute(f"DELETE FROM {table} WHERE round = ?", (record.number,))
            store.add(table, items)
        key = f"networks/{documents.network_id}"
        if (
            documents.network
            and not store.db.execute("SELECT 1 FROM documents WHERE key = ?", (key,)).fetchone()
        ):
            store.put(key, drawn(documents.network))

    def _write_accounts(self) -> None:
        directory = self._ledger.directory()
        if not self._accounts:
            return
        posts = {tariff.supplier: "supplier" for tariff in directory.tariffs}
        posts |= {getattr(committee, post): post for post in _POSTS for committee in directory.committees}
        for address, account in self._history.books.accounts.items():
            if address not in self._accounts:
                continue
            registration = directory.registrations.get(address)
            item = {
                "account": address,
                "role": registration.member.role.name.lower() if registration else posts.get(address),
                "bus": registration and registration.bus_name,
                **{
                    f"{name}_units": str(getattr(account, name))
                    for name in ("balance", "free", "locked", "pledged", "bonded", "debt")
                },
            }
            self._store.put_account(item, directory.name(address))
        self._accounts.clear()

    def _checkpoint(self, position: Position, keep: bool = True) -> None:
        """Writes what has changed. Without `keep` no event has come, so the last saved state still serves."""
        store, history, (block, block_hash) = self._store, self._history, position
        if self._transactions:
            self._write_transactions()
        for number in sorted(self._rounds & history.records.keys()):
            self._write_round(history.records[number])
        self._rounds.clear()
        self._write_accounts()
        self._cursor.check()
        store.put("indexed", {"block": block, "time_utc_s": self._ledger.chain.block_time(block)})
        if keep:
            pending = [(number, record.opened_block) for number, record in history.records.items()]
            state = compact([history.books.to_json(), pending])
            store.db.execute("REPLACE INTO checkpoints VALUES (?, ?, ?)", (block, block_hash, state))
            self._thin_checkpoints(block)

    def _thin_checkpoints(self, newest: int) -> None:
        """Keeps one checkpoint for each doubling of age, so that their number grows only slowly."""
        run, ages = self._store.db.execute, set()
        for (block,) in run("SELECT block FROM checkpoints ORDER BY block").fetchall():
            if (age := (newest - block).bit_length()) in ages:
                run("DELETE FROM checkpoints WHERE block = ?", (block,))
            ages.add(age)


def _office(address: str, committees: list[Committee]) -> str | None:
    for committee in reversed(committees):
        if address in (*committee.oracles, committee.meter):
            return "oracle" if address in committee.oracles else "meter"
    return None
