"""A chain behind a JSON-RPC address."""

import time as clock
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

from te_chain.chain.base import FUNDED_WEI, Chain
from te_chain.chain.gas import quote
from te_chain.chain.index import LogIndex
from te_chain.chain.journal import Journal
from te_chain.chain.keys import Key
from te_chain.chain.paging import LogReader
from te_chain.chain.rpc import RpcError, address_from_json, call_json
from te_chain.chain.sending import Sender
from te_chain.chain.session import Session, rules_of
from te_chain.chain.signing import raw_from_json
from te_chain.chain.values import (
    Block,
    Fate,
    Log,
    MissingHistory,
    Receipt,
    Rules,
    Topics,
    Transaction,
    Tx,
    address_bytes,
    checksummed,
    from_hex,
    hash_bytes,
    keccak,
    to_hex,
    topic_choices,
)
from te_chain.core.errors import ChainError, InputError

# How long after a time to wait for a block that shows it, on a chain that may make no empty blocks.
_IDLE_S = 30


class RemoteChain(Chain):
    def __init__(self, url: str, chain_id: int | None, confirmations: int, timeout_s: float) -> None:
        if confirmations < 0:
            raise InputError(f"Confirmations cannot be negative, but {confirmations} were asked for.")
        self._session = session = Session(url, confirmations, timeout_s)
        self.rpc, self.name, self.chain_id = session.rpc, session.rpc.name, session.chain_id
        if chain_id not in (None, self.chain_id):
            raise ChainError(
                f"The node at {self.name} is on chain {self.chain_id}, not chain {chain_id}. "
                "Check the RPC address."
            )
        self._kind, self.confirmations = session.kind, session.confirmations
        self.can_fund = self._kind != "other"
        self.can_jump = self.rpc("techain_allowsJumps") if self._kind == "te-chain" else self.can_fund
        self._sender = Sender(session)
        self._sending = Lock()
        self._snapshots: dict[object, str] = {}
        self._index: LogIndex | None = None

    def use_journal(self, journal: Journal) -> None:
        """From now on, notes each transaction in `journal` before it is broadcast."""
        self._sender.journal = journal

    def use_index(self, folder: Path, addresses: Sequence[str], first_block: int) -> None:
        """From now on, keeps the logs of these contracts in a file in `folder`, and reads them from there."""
        wanted = sorted(checksummed(address_bytes(address)) for address in addresses)
        # Each node has a file of its own, so that logs which one node left out are not missing on another.
        subject = repr((self.name, self.confirmations, wanted, first_block))
        path = folder / f"{self.chain_id}-{keccak(subject.encode())[:8].hex()}.sqlite"
        self._index = LogIndex(
            self, path, wanted, first_block, partial(LogReader(self.rpc).read_to_keep, wanted)
        )

    def forget_logs(self) -> None:
        if self._index:
            self._index.clear()

    def rules(self, block: int | None = None) -> Rules:
        return rules_of(self.rpc.block("latest" if block is None else block))

    def gas_price_wei(self) -> int:
        return quote(self._session).fees.most

    def head(self) -> Block:
        latest = _block(self.rpc.block("latest"))
        return self.block(max(0, latest.number - self.confirmations)) if self.confirmations else latest

    def block(self, number: int) -> Block:
        return _block(self.rpc.block(number))

    def now(self) -> int:
        return self._session.now()

    def wait_until(self, time: int) -> None:
        if self.can_jump and self.now() < time:
            self.rpc("evm_mine", time)
        while (left_s := time - self.now()) > 0:
            clock.sleep(min(left_s - 0.9, 5))
        if self._kind != "other" or (head := self.head()).time >= time:
            return
        # Calls see the newest block's time, so wait for one that is late enough. A chain that mines on
        # demand makes none, and is given up on sooner if it can estimate gas at the present time.
        idle_s = _IDLE_S
        if self._session.present("eth_estimateGas"):
            idle_s = min(idle_s, 2 + 2 * (head.time - self.block_time(max(0, head.number - 1))))
        while self.head().time < time and clock.time() < time + idle_s:
            clock.sleep(0.5)

    def _state(self) -> str:
        return hex(self.head().number) if self.confirmations else "latest"

    def call(self, to: str, data: bytes, sender: str | None = None, block: int | None = None) -> bytes:
        address_bytes(to)
        call, state = call_json(Tx(to, data), sender), self._state() if block is None else hex(block)
        # The newest block of a chain that mines on demand may be hours old.
        is_idle = state == "latest" and self._kind in ("anvil", "hardhat")
        when = self._session.present("eth_call") if is_idle else None
        (answer,) = self.rpc.attempt([("eth_call", [call, *(when or [state])])])
        may_be_early = state == "latest" and self._kind == "other"
        is_revert = isinstance(answer, RpcError) and answer.revert()
        if is_revert and may_be_early and (when := self._session.present("eth_call")):
            (answer,) = self.rpc.attempt([("eth_call", [call, *when])])
        if isinstance(answer, RpcError):
            raise answer.revert() or answer
        return from_hex(answer)

    def code(self, address: str) -> bytes:
        return from_hex(self.rpc("eth_getCode", to_hex(address_bytes(address)), self._state()))

    def is_unconfirmed(self, address: str) -> bool:
        if not self.confirmations or self.code(address):
            return False
        return bool(from_hex(self.rpc("eth_getCode", to_hex(address_bytes(address)), "latest")))

    def balance(self, address: str) -> int:
        return int(self.rpc("eth_getBalance", to_hex(address_bytes(address)), "latest"), 16)

    def nonce(self, address: str) -> int:
        return int(self.rpc("eth_getTransactionCount", to_hex(address_bytes(address)), "pending"), 16)

    def fund(self, addresses: Iterable[str]) -> None:
        wanted = [to_hex(address_bytes(address)) for address in addresses]
        if not self.can_fund:
            raise ChainError(
                f"The node at {self.name} cannot fund accounts. Send them coin from one that has some."
            )
        if self._kind == "te-chain":
            self.rpc("techain_fund", *wanted)
            return
        balances = self.rpc.all([("eth_getBalance", [address, "latest"]) for address in wanted])
        poor = [a for a, balance in zip(wanted, balances, strict=True) if int(balance, 16) < FUNDED_WEI]
        self.rpc.all([(f"{self._kind}_setBalance", [address, hex(FUNDED_WEI)]) for address in poor])

    def send_all(self, sends: Iterable[tuple[Key, Tx]]) -> list[Receipt]:
        listed = list(sends)
        with self._sending:
            return self._sender.send_all(listed, self._record)

    def logs(
        self,
        addresses: str | Sequence[str],
        topics: Topics = (),
        from_block: int = 0,
        to_block: int | None = None,
    ) -> Iterator[Log]:
        listed = [addresses] if isinstance(addresses, str) else addresses
        wanted = [checksummed(address_bytes(address)) for address in listed]
        choices = topic_choices(topics)
        if self._index and (kept := self._index.logs(wanted, choices, from_block, to_block)) is not None:
            return kept
        last = self.head().number if to_block is None else to_block
        return LogReader(self.rpc).read(wanted, choices, from_block, last)

    def _mined(
        self,
        method: str,
        tx_hashes: Sequence[str],
        blocks: Sequence[int] | None,
        read_block: Callable[[int], list[dict[str, Any]]],
    ) -> list[dict[str, Any]]:
        """Looks up transactions or receipts by hash, and by block where the node's index has lost them."""
        hashes = [to_hex(hash_bytes(tx_hash)) for tx_hash in tx_hashes]
        found = self.rpc.attempt([(method, [tx_hash]) for tx_hash in hashes])
        in_block = lru_cache(1)(lambda number: {_hash_of(fields): fields for fields in read_block(number)})
        for at, tx_hash in enumerate(hashes):
            if blocks and not _is_mined(found[at]):
                found[at] = in_block(blocks[at]).get(tx_hash)
            if isinstance(found[at], RpcError):
                raise found[at]
            if not _is_mined(found[at]):
                where = f" in block {blocks[at]}" if blocks else ", or no longer finds it by its hash"
                raise MissingHistory(f"The node at {self.name} has no transaction {tx_hash}{where}.")
            if _hash_of(found[at]) != tx_hash:
                raise ChainError(f"The node at {self.name} gave another transaction for {tx_hash}.")
        return found

    def _block_body(self, number: int) -> list[dict[str, Any]]:
        return list(self.rpc.block(number, full=True)["transactions"])

    def block_transactions(self, number: int) -> list[Transaction]:
        return list(map(_transaction, self._block_body(number)))

    def transactions(
        self, tx_hashes: Sequence[str], blocks: Sequence[int] | None = None
    ) -> list[Transaction]:
        found = self._mined("eth_getTransactionByHash", tx_hashes, blocks, self._block_body)
        return list(map(_transaction, found))

    def receipts(self, tx_hashes: Sequence[str], blocks: Sequence[int] | None = None) -> list[Receipt]:
        found = self._mined("eth_getTransactionReceipt", tx_hashes, blocks, self.rpc.block_receipts)
        return self.rpc.receipts_from_json(found)

    def fate(self, tx_hash: str) -> Fate:
        # In this order, one that is mined in between is not missed.
        asked = to_hex(hash_bytes(tx_hash))
        is_known = self.rpc("eth_getTransactionByHash", asked)
        receipt = self.rpc("eth_getTransactionReceipt", asked)
        if not _is_mined(receipt):
            return "pending" if is_known else "unknown"
        if int(receipt["blockNumber"], 16) > self.head().number:
            return "pending"
        return "succeeded" if int(receipt["status"], 16) else "reverted"

    def _snapshot(self) -> object:
        snapshot = object()
        self._snapshots[snapshot] = self.rpc("evm_snapshot")
        return snapshot

    def _revert(self, snapshot: object) -> None:
        name = self._snapshots.get(snapshot)
        if name is None or self.rpc.attempt([("evm_revert", [name])])[0] is not True:
            raise ChainError("That snapshot is not in this chain's past.")
        self._snapshots[snapshot] = self.rpc("evm_snapshot")  # A node's snapshot works only once.


def _is_mined(answer: object) -> bool:
    return isinstance(answer, dict) and bool(answer.get("blockNumber"))


def _hash_of(fields: dict[str, Any]) -> str:
    return str(fields.get("hash") or fields["transactionHash"]).lower()


def _transaction(fields: dict[str, Any]) -> Transaction:
    return Transaction(
        hash=_hash_of(fields),
        sender=checksummed(from_hex(fields["from"])),
        to=address_from_json(fields.get("to")),
        input=from_hex(fields["input"]),
        nonce=int(fields.get("nonce") or "0x0", 16),
        block_number=int(fields["blockNumber"], 16),
        raw=raw_from_json(fields),
    )


def _block(fields: dict[str, Any]) -> Block:
    return Block(int(fields["number"], 16), fields["hash"].lower(), int(fields["timestamp"], 16))
