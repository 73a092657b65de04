"""An eth-tester backend on our own state. Its stock one spends most of its time on Merkle tries."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from eth_tester.backends.base import BaseChainBackend
from eth_tester.exceptions import (
    BlockNotFound,
    SnapshotNotFound,
    TransactionFailed,
    TransactionNotFound,
    ValidationError,
)

from te_chain.chain import views
from te_chain.chain.keys import Key
from te_chain.chain.machine import (
    BLOCK_GAS,
    FAUCET,
    FEES,
    Machine,
    Request,
    decode,
)
from te_chain.chain.signing import sign
from te_chain.chain.store import BlockRow, TxRow
from te_chain.chain.values import (
    TX_GAS_CAP,
    Receipt,
    Reverted,
    Tx,
    address_bytes,
    checksummed,
    from_hex,
    keccak,
)

Fields = dict[str, Any]
_RENAMED = {"miner": "coinbase", "input": "data"}
_PENDING_LOG = {"type": "pending", "block_hash": None, "block_number": None, "transaction_index": None}
_BYTES = re.compile(r".*(hash|root|address|data)|from|to|coinbase|sha3_uncles|topics|transactions")


@cache
def _name(key: str) -> str:
    return _RENAMED.get(key) or re.sub("([A-Z])", r"_\1", key).lower()


def _convert(value: Any, name: str = "") -> Any:
    """From JSON-RPC's spelling to eth-tester's."""
    if isinstance(value, dict):
        return {_name(key): _convert(item, _name(key)) for key, item in value.items()}
    if name == "access_list":
        return [(from_hex(e["address"]), [int(key, 16) for key in e["storageKeys"]]) for e in value]
    if isinstance(value, list):
        return [_convert(item, name) for item in value]
    if isinstance(value, str):
        return from_hex(value) if _BYTES.fullmatch(name) else int(value, 16)
    return b"" if name == "to" else value


def _transaction(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if fields["type"] or name != "chain_id"}


@contextmanager
def _reverts() -> Iterator[None]:
    try:
        yield
    except Reverted as error:
        raise TransactionFailed(error.data) from error


class Backend(BaseChainBackend):  # type: ignore[misc]
    """Each transaction runs once and gets a block of its own. One that reverts is not mined."""

    def __init__(
        self,
        machine: Machine,
        on_mined: Callable[[list[tuple[bytes, Receipt]]], None],
        before_revert: Callable[[], None],
    ) -> None:
        self._machine, self._store, self._on_mined = machine, machine.store, on_mined
        self._before_revert = before_revert
        self._keys = {address_bytes(FAUCET.address): FAUCET}
        # eth-tester sends, then mines. Between the two, the newest block counts as pending.
        self._is_pending = False

    def take_snapshot(self) -> BlockRow:
        return self._store.block()

    def revert_to_snapshot(self, snapshot: BlockRow) -> None:
        self._before_revert()
        if not self._store.block_by_hash(snapshot.hash):
            raise SnapshotNotFound("That snapshot is not in this chain's past.")
        self._store.drop_after(snapshot.number)
        self._is_pending = False

    def reset_to_genesis(self) -> None:
        self.revert_to_snapshot(self._store.block(0))

    def time_travel(self, to_timestamp: int) -> None:
        self._machine.draft(to_timestamp).seal()

    def mine_blocks(self, num_blocks: int = 1, coinbase: bytes = b"") -> list[bytes]:
        hashes = []
        for _ in range(num_blocks):
            if not self._is_pending:
                self._machine.draft(0).seal()
            self._is_pending = False
            hashes.append(self._store.block().hash)
        return hashes

    def get_accounts(self) -> list[bytes]:
        return list(self._keys)

    def add_account(self, private_key: bytes) -> None:
        key = Key(private_key)
        self._keys[address_bytes(key.address)] = key

    def _header(self, tag: int | str | None) -> BlockRow:
        head = self._store.block()
        if isinstance(tag, int):
            if tag > head.number:
                raise BlockNotFound(f"No block found for block number: {tag}")
            return self._store.block(tag)._replace(number=tag)
        return self._store.block(0) if tag == "earliest" else head

    def _block(self, header: BlockRow, full: bool) -> Fields:
        block: Fields = _convert(views.block_json(self._store, header, full=full))
        if full:
            block["transactions"] = list(map(_transaction, block["transactions"]))
        return block | {"nonce": bytes(8), "extra_data": bytes(32)}

    def get_block_by_number(self, block_number: int | str, full_transaction: bool = True) -> Fields:
        header = self._header(block_number)
        if block_number == "pending":
            header = BlockRow(header.number + 1, bytes(32), header.hash, header.time, 0)
        return self._block(header, full_transaction)

    def get_block_by_hash(self, block_hash: bytes, full_transaction: bool = True) -> Fields:
        if (header := self._store.block_by_hash(block_hash)) is None:
            raise BlockNotFound(f"No block found for block hash: {block_hash.hex()}")
        return self._block(header, full_transaction)

    def _row(self, tx_hash: bytes) -> TxRow:
        if (row := self._store.transaction(tx_hash)) is None:
            raise TransactionNotFound(f"No transaction found for transaction hash: {tx_hash.hex()}")
        return row

    def get_transaction_by_hash(self, transaction_hash: bytes) -> Fields:
        return _transaction(_convert(views.transaction_json(self._store, self._row(transaction_hash))))

    def get_transaction_receipt(self, transaction_hash: bytes) -> Fields:
        row = self._row(transaction_hash)
        receipt: Fields = _convert(views.receipt_json(self._store, row))
        is_pending = self._is_pending and row.block == self._store.block().number
        for log in receipt["logs"]:
            del log["removed"]
            log |= _PENDING_LOG if is_pending else {"type": "mined"}
        del receipt["logs_bloom"]
        receipt.pop("revert_reason", None)
        return receipt | {"state_root": b"\x01" if receipt["status"] else b""}

    def get_nonce(self, account: bytes, block_number: int | str | None = None) -> int:
        return self._machine.accounts(self._header(block_number).number).get_nonce(account)

    def get_balance(self, account: bytes, block_number: int | str | None = None) -> int:
        return self._machine.accounts(self._header(block_number).number).get_balance(account)

    def get_code(self, account: bytes, block_number: int | str | None = None) -> bytes:
        return self._machine.accounts(self._header(block_number).number).get_code(account)

    def get_storage(self, account: bytes, slot: int, block_number: int | str | None = None) -> int:
        return self._machine.accounts(self._header(block_number).number).get_storage(account, slot)

    def send_transaction(self, transaction: Fields) -> bytes:
        call = self._request(transaction)
        if call.sender not in self._keys:
            raise ValidationError(f"There is no key for {checksummed(call.sender)}.")
        tx = Tx(checksummed(call.to) if call.to else None, call.data, value=call.value)
        nonce, gas = transaction.get("nonce", self.get_nonce(call.sender)), transaction.get("gas", TX_GAS_CAP)
        key, chain_id = self._keys[call.sender], self._machine.chain_id
        return self.send_raw_transaction(sign(key, tx, chain_id=chain_id, nonce=nonce, gas=gas, fees=FEES))

    def send_raw_transaction(self, raw_transaction: bytes) -> bytes:
        draft, request = self._machine.draft(0), decode(raw_transaction, self._machine.chain_id)
        outcome = draft.run(request)
        if outcome.failure:
            raise TransactionFailed(outcome.output) from outcome.revert()
        draft.keep(request, outcome)
        self._on_mined(draft.seal())
        self._is_pending = True
        return keccak(raw_transaction)

    def send_signed_transaction(self, transaction: Fields) -> bytes:
        raise ValidationError("Send a signed transaction as its raw bytes.")

    def _request(self, call: Fields) -> Request:
        gas, value = call.get("gas", BLOCK_GAS), call.get("value", 0)
        return Request(call["from"], call.get("to", b""), call.get("data", b""), gas, value)

    def estimate_gas(self, transaction: Fields, block_number: int | str = "latest") -> int:
        with _reverts():
            return self._machine.estimate(self._request(transaction), 0, self._header(block_number).number)

    def call(self, transaction: Fields, block_number: int | str = "latest") -> bytes:
        block = None if block_number == "pending" else self._header(block_number).number
        with _reverts():
            return self._machine.simulate(self._request(transaction), 0, block).output
