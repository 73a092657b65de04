"""A chain behind a JSON-RPC address."""

import time as clock
from collections.abc import Iterable, Iterator, Sequence
from threading import Lock
from typing import Any

from te_chain.chain.base import FUNDED_WEI, Chain
from te_chain.chain.keys import Key
from te_chain.chain.paging import LogReader
from te_chain.chain.rpc import Rpc, RpcError, address_from_json
from te_chain.chain.sending import NodeKind, Sender, call_json
from te_chain.chain.signing import raw_from_json
from te_chain.chain.values import (
    Block,
    Log,
    Receipt,
    Topics,
    Transaction,
    Tx,
    address_bytes,
    checksummed,
    from_hex,
    hash_bytes,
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
        self.rpc = Rpc(url)
        self.name = self.rpc.name
        try:
            self.chain_id = int(self.rpc("eth_chainId"), 16)
        except (TypeError, ValueError):
            raise ChainError(f"{self.name} does not answer as an EVM node does.") from None
        if chain_id not in (None, self.chain_id):
            raise ChainError(
                f"The node at {self.name} is on chain {self.chain_id}, not chain {chain_id}. "
                "Check the RPC address."
            )
        client = str(self.rpc.attempt([("web3_clientVersion", [])])[0]).partition("/")[0]
        self._kind: NodeKind = (
            "te-chain" if client == "te-chain" else "anvil" if client == "anvil" else "other"
        )
        self.can_fund = self._kind != "other"
        self.can_jump = self.rpc("techain_allowsJumps") if self._kind == "te-chain" else self.can_fund
        # te-chain's node never replaces a block, and makes no empty ones to wait for.
        self.confirmations = 0 if self._kind == "te-chain" else confirmations
        self._sender = Sender(self.rpc, self._kind, self.chain_id, self.confirmations, timeout_s)
        self._sending = Lock()
        self._snapshots: dict[object, str] = {}

    def head(self) -> Block:
        latest = _block(self.rpc.block("latest"))
        return self.block(max(0, latest.number - self.confirmations)) if self.confirmations else latest

    def block(self, number: int) -> Block:
        return _block(self.rpc.block(number))

    def now(self) -> int:
        if self._kind == "other":
            return max(int(self.rpc.block("latest")["timestamp"], 16) + 1, int(clock.time()))
        return int(self.rpc.block("pending")["timestamp"], 16)

    def wait_until(self, time: int) -> None:
        if self.can_jump and self.now() < time:
            self.rpc("evm_mine", time)
        while (left_s := time - self.now()) > 0:
            clock.sleep(min(left_s - 0.9, 5))
        # Other nodes estimate gas at their newest block's time, so that has to catch up too.
        while self._kind == "other" and self.head().time < time and clock.time() < time + _IDLE_S:
            clock.sleep(0.5)

    def _state(self) -> str:
        return hex(self.head().number) if self.confirmations else "latest"

    def call(self, to: str, data: bytes, sender: str | None = None, block: int | None = None) -> bytes:
        address_bytes(to)
        params: list[Any] = [call_json(Tx(to, data), sender), self._state() if block is None else hex(block)]
        if self._kind == "anvil" and params[1] == "latest":
            params += [{}, {"time": hex(self.now())}]  # Its newest block may be hours old.
        try:
            return from_hex(self.rpc("eth_call", *params))
        except RpcError as error:
            raise error.refusal() or error from None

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
                f"The node at {self.name} gives no gas money. Send some from a funded account instead."
            )
        if self._kind == "te-chain":
            self.rpc("techain_fund", *wanted)
            return
        balances = self.rpc.all([("eth_getBalance", [address, "latest"]) for address in wanted])
        poor = [a for a, balance in zip(wanted, balances, strict=True) if int(balance, 16) < FUNDED_WEI]
        self.rpc.all([("anvil_setBalance", [address, hex(FUNDED_WEI)]) for address in poor])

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
        last = self.head().number if to_block is None else to_block
        return LogReader(self.rpc).read(wanted, topic_choices(topics), from_block, last)

    def _mined(self, method: str, tx_hashes: Sequence[str]) -> list[dict[str, Any]]:
        found = self.rpc.all([(method, [to_hex(hash_bytes(tx_hash))]) for tx_hash in tx_hashes])
        for tx_hash, fields in zip(tx_hashes, found, strict=True):
            if not fields or not fields.get("blockNumber"):
                raise ChainError(f"The chain has no transaction {tx_hash}.")
            if fields.get("hash", fields.get("transactionHash")).lower() != tx_hash.lower():
                raise ChainError(f"The node at {self.name} gave another transaction for {tx_hash}.")
        return found

    def transactions(self, tx_hashes: Sequence[str]) -> list[Transaction]:
        return [
            Transaction(
                hash=fields["hash"].lower(),
                sender=checksummed(from_hex(fields["from"])),
                to=address_from_json(fields.get("to")),
                input=from_hex(fields["input"]),
                nonce=int(fields["nonce"], 16),
                block_number=int(fields["blockNumber"], 16),
                raw=raw_from_json(fields),
            )
            for fields in self._mined("eth_getTransactionByHash", tx_hashes)
        ]

    def receipts(self, tx_hashes: Sequence[str]) -> list[Receipt]:
        return self.rpc.receipts_from_json(self._mined("eth_getTransactionReceipt", tx_hashes))

    def _snapshot(self) -> object:
        snapshot = object()
        self._snapshots[snapshot] = self.rpc("evm_snapshot")
        return snapshot

    def _revert(self, snapshot: object) -> None:
        name = self._snapshots.get(snapshot)
        if name is None or self.rpc.attempt([("evm_revert", [name])])[0] is not True:
            raise ChainError("That snapshot is not in this chain's past.")
        self._snapshots[snapshot] = self.rpc("evm_snapshot")  # A node's snapshot works only once.


def _block(fields: dict[str, Any]) -> Block:
    return Block(int(fields["number"], 16), fields["hash"].lower(), int(fields["timestamp"], 16))
