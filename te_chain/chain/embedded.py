"""The chain that runs inside this process, on eth-tester."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from threading import RLock
from typing import cast

from eth_tester import EthereumTester
from eth_tester.exceptions import SnapshotNotFound, TransactionFailed

from te_chain.chain.base import Chain
from te_chain.chain.keys import Key
from te_chain.chain.machine import FAUCET, FEES, NOBODY, Machine, Rejected, receipt_of
from te_chain.chain.signing import json_from_raw, least_gas, sign
from te_chain.chain.store import Store, TxRow
from te_chain.chain.tester import Backend
from te_chain.chain.values import (
    TX_GAS_CAP,
    Block,
    Log,
    MissingHistory,
    Receipt,
    Reverted,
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
from te_chain.core.errors import ChainError


def _plain(address: str) -> str:
    """Validates an address, and returns it in lower case so that eth-tester skips its slow checksum."""
    return to_hex(address_bytes(address))


@contextmanager
def _reverts(index: int = 0) -> Iterator[None]:
    try:
        yield
    except TransactionFailed as error:
        revert = cast(Reverted, error.__cause__)  # Our backend always gives one.
        raise Reverted(revert.data, revert.reason, index=index) from None


class EmbeddedChain(Chain):
    """An EVM in this process.

    `tester` sends, calls and keeps the clock, and web3's `EthereumTesterProvider` can share it. History is
    read from the store's indexes, since eth-tester would walk through every block.
    """

    can_jump = can_fund = True
    faucet = FAUCET

    def __init__(self, chain_id: int, time: int, store: Store | None = None) -> None:
        self.chain_id = chain_id
        self._store = store or Store()
        self._mining = RLock()
        self.machine = Machine(self._store, chain_id, time)
        self.tester = EthereumTester(Backend(self.machine, self._record, self._refuse_while_recording))

    def head(self) -> Block:
        row = self._store.block()
        return Block(row.number, to_hex(row.hash), row.time)

    def block(self, number: int) -> Block:
        if not 0 <= number <= self.head().number:
            raise MissingHistory(f"The chain has no block {number}.")
        row = self._store.block(number)
        return Block(number, to_hex(row.hash), row.time)

    def now(self) -> int:
        return self._store.block().time

    def wait_until(self, time: int) -> None:
        with self._mining:
            if time > self.now():
                self.tester.time_travel(time)

    def call(self, to: str, data: bytes, sender: str | None = None, block: int | None = None) -> bytes:
        call = {"from": _plain(sender or to_hex(NOBODY)), "to": _plain(to), "data": to_hex(data)}
        with _reverts():
            return from_hex(self.tester.call(call, "pending" if block is None else self.block(block).number))

    def code(self, address: str) -> bytes:
        return from_hex(self.tester.get_code(_plain(address)))

    def balance(self, address: str) -> int:
        return self.machine.accounts().get_balance(address_bytes(address))

    def nonce(self, address: str) -> int:
        return self.machine.accounts().get_nonce(address_bytes(address))

    def gas_price_wei(self) -> int:
        return FEES.most

    def fund(self, addresses: Iterable[str]) -> None:
        with self._mining:
            draft = self.machine.draft(0)
            for address in addresses:
                draft.top_up(address_bytes(address))
            draft.seal()

    def send_all(self, sends: Iterable[tuple[Key, Tx]]) -> list[Receipt]:
        with self._mining:
            return [self._send(key, tx, index) for index, (key, tx) in enumerate(list(sends))]

    def _send(self, key: Key, tx: Tx, index: int) -> Receipt:
        # Unused gas is free, so there is no estimate, which would run the transaction twice.
        affordable = (self.balance(key.address) - tx.value) // FEES.most
        gas = max(least_gas(tx), min(TX_GAS_CAP, affordable))
        raw = sign(key, tx, chain_id=self.chain_id, nonce=self.nonce(key.address), gas=gas, fees=FEES)
        try:
            with _reverts(index):
                return self.receipt(self.tester.send_raw_transaction(to_hex(raw)))
        except Rejected as error:
            raise ChainError(f"The chain rejected a transaction from {key.address}: {error}.") from None

    def logs(
        self,
        addresses: str | Sequence[str],
        topics: Topics = (),
        from_block: int = 0,
        to_block: int | None = None,
    ) -> Iterator[Log]:
        wanted = [address_bytes(a) for a in ([addresses] if isinstance(addresses, str) else addresses)]
        last = self.head() if to_block is None else self.block(to_block)
        return self._store.logs(wanted, topic_choices(topics), from_block, last.number)

    def _row(self, tx_hash: str) -> TxRow:
        row = self._store.transaction(hash_bytes(tx_hash))
        if row is None:
            raise MissingHistory(f"The chain has no transaction {tx_hash}.")
        return row

    def transactions(
        self, tx_hashes: Sequence[str], blocks: Sequence[int] | None = None
    ) -> list[Transaction]:
        found = []
        for row in map(self._row, tx_hashes):
            fields = json_from_raw(row.raw)
            to = checksummed(from_hex(fields["to"])) if fields["to"] else None
            content = (to, from_hex(fields["input"]), int(fields["nonce"], 16))
            found.append(Transaction(to_hex(row.hash), checksummed(row.sender), *content, row.block, row.raw))
        return found

    def block_transactions(self, number: int) -> list[Transaction]:
        rows = self._store.transactions_in(self.block(number).number)
        return self.transactions([to_hex(row.hash) for row in rows])

    def receipts(self, tx_hashes: Sequence[str], blocks: Sequence[int] | None = None) -> list[Receipt]:
        rows = map(self._row, tx_hashes)
        return [receipt_of(row, self._store.block(row.block).time, self._store.logs_of(row)) for row in rows]

    def _snapshot(self) -> object:
        return self.tester.take_snapshot()

    def _revert(self, snapshot: object) -> None:
        try:
            with self._mining:
                self.tester.revert_to_snapshot(snapshot)
        except SnapshotNotFound:
            raise ChainError("That snapshot is not in this chain's past.") from None
