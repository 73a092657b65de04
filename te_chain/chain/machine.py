"""Mines blocks on py-evm under Prague rules. The embedded chain, replays and the node all run on this."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import rlp
from eth.exceptions import OutOfGas, Revert, UnrecognizedTransactionType
from eth.vm.execution_context import ExecutionContext
from eth.vm.forks.prague.state import PragueState
from eth.vm.forks.prague.transactions import PragueTransactionBuilder
from eth_keys.exceptions import BadSignature
from eth_utils.exceptions import ValidationError
from rlp.exceptions import RLPException

from te_chain.chain.accounts import Accounts
from te_chain.chain.base import FUNDED_WEI
from te_chain.chain.keys import Key
from te_chain.chain.recursion import restore_recursion_limit
from te_chain.chain.signing import Fees, floor_gas, intrinsic_gas
from te_chain.chain.store import BlockRow, Store, TxRow
from te_chain.chain.values import Log, Receipt, Reverted, address_bytes, checksummed, keccak, to_hex
from te_chain.core.errors import ChainError

restore_recursion_limit()

BLOCK_GAS = 30_000_000
BASE_FEE_WEI = 10**9
FEES = Fees(BASE_FEE_WEI, 0)
NOBODY = bytes(20)
# Rich on every local chain, and known to all.
FAUCET = Key.from_seed(b"faucet")


class Rejected(ChainError):
    """A transaction that no block can hold. The words are geth's, because clients match on them."""


@dataclass(slots=True)
class Request:
    """A transaction as py-evm's executor reads it, with its sender already known."""

    sender: bytes
    to: bytes
    data: bytes
    gas: int
    value: int = 0
    nonce: int = 0
    max_fee_per_gas: int = 0
    max_priority_fee_per_gas: int = 0
    access_list: Any = ()
    authorization_list: Any = ()
    blob_versioned_hashes: Any = ()
    max_fee_per_blob_gas: int = 0
    type_id: int | None = 2
    raw: bytes = b""
    s: int = 1  # py-evm checks that this half of the signature is low

    @property
    def intrinsic_gas(self) -> int:
        listed = sum(2400 + 1900 * len(slots) for _, slots in self.access_list)
        listed += 25_000 * len(self.authorization_list)
        return intrinsic_gas(self.data, creates=not self.to) + listed

    @property
    def least_gas(self) -> int:
        return max(self.intrinsic_gas, floor_gas(self.data))

    def validate(self) -> None:
        if self.gas < self.least_gas:
            raise Rejected(f"intrinsic gas too low: have {self.gas}, want {self.least_gas}")
        if self.max_priority_fee_per_gas > self.max_fee_per_gas:
            raise Rejected("max priority fee per gas higher than max fee per gas")
        if not self.to and len(self.data) > 49_152:
            raise Rejected("max initcode size exceeded")

    def __repr__(self) -> str:
        # py-evm formats every transaction for a log line that nobody reads.
        return "Request"


def decode(raw: bytes, chain_id: int) -> Request:
    """Checks signed bytes and recovers their sender."""
    try:
        tx: Any = PragueTransactionBuilder.decode(raw)
        tx = getattr(tx, "_inner", tx)
        sender = tx.get_sender()
    except (RLPException, ValidationError, UnrecognizedTransactionType, BadSignature, ValueError, TypeError):
        raise Rejected("invalid transaction: it is not well encoded and signed") from None
    if tx.chain_id not in (None, chain_id):
        raise Rejected(f"invalid chain id: signed for {tx.chain_id}, and this chain is {chain_id}")
    kind = raw[0] if raw[0] < 0x80 else None
    if max(tx.value, tx.max_fee_per_gas) >= 2**256 or max(tx.gas, tx.nonce) >= 2**63:
        raise Rejected("invalid transaction: a number is out of range")
    if kind in (3, 4) and not (tx.to and (tx.authorization_list if kind == 4 else tx.blob_versioned_hashes)):
        raise Rejected("invalid transaction: it lacks what its type requires")
    return Request(
        *(sender, tx.to, tx.data, tx.gas, tx.value, tx.nonce),
        *(tx.max_fee_per_gas, tx.max_priority_fee_per_gas, tx.access_list),
        authorization_list=tx.authorization_list if kind == 4 else (),
        blob_versioned_hashes=tx.blob_versioned_hashes if kind == 3 else (),
        max_fee_per_blob_gas=tx.max_fee_per_blob_gas if kind == 3 else 0,
        type_id=kind,
        raw=raw,
        s=tx.s,
    )


def decode_deposit(raw: bytes) -> Request:
    """Reads an OP-stack deposit transaction. Nothing signs it, so its sender is only a claim."""
    try:
        _, sender, to, _, value, gas, _, data = fields = rlp.decode(raw[1:])
        if all(isinstance(f, bytes) for f in fields) and len(sender) == 20 and len(to) in (0, 20):
            return Request(sender, to, data, int.from_bytes(gas), int.from_bytes(value), raw=raw)
    except (RLPException, ValueError, RecursionError):
        pass
    raise Rejected("invalid transaction: it is not a well encoded deposit")


class _State(PragueState):
    account_db_class = Accounts  # type: ignore[assignment]

    def set_system_contracts(self) -> None:
        """Installs no system contracts, as there is no beacon chain to feed them."""


@dataclass(frozen=True, slots=True)
class Execution:
    output: bytes
    gas_used: int
    gas_before_refund: int
    failure: str  # empty on success
    created: bytes | None
    logs: Any

    def revert(self) -> Reverted:
        return Reverted(self.output, self.failure)


class Draft:
    """A block in the making, on top of `parent`. Nothing is stored until `seal`."""

    def __init__(self, machine: "Machine", parent: BlockRow, number: int, time: int, base_fee: int) -> None:
        self._store, self._parent, self.number, self.time = machine.store, parent, number, time
        self._base_fee, self._most_gas = base_fee, machine.most_gas
        context: Any = (NOBODY, time, number, 0, parent.hash, BLOCK_GAS, self._ancestors(), machine.chain_id)
        read: Any = lambda key: machine.store.read(key, parent.number)  # noqa: E731
        self._state: Any = _State(read, ExecutionContext(*context, base_fee, 0), parent.hash)  # type: ignore[call-arg,arg-type]
        self.accounts = cast(Accounts, self._state._account_db)
        self._kept: list[tuple[Request, Execution]] = []

    def _ancestors(self) -> Iterator[bytes]:
        for number in range(self.number - 1, -1, -1):
            yield self._store.block(number).hash

    def run(self, request: Request) -> Execution:
        """Executes a transaction. Follow it with `keep`, or with `accounts.drop_changes`."""
        nonce = self.accounts.get_nonce(request.sender)
        if request.nonce != nonce:
            side = "low" if request.nonce < nonce else "high"
            raise Rejected(f"nonce too {side}: next nonce {nonce}, tx nonce {request.nonce}")
        if request.gas > self._most_gas:
            raise Rejected("exceeds block gas limit")
        if request.max_fee_per_gas < self._base_fee:
            raise Rejected(f"max fee per gas less than block base fee of {self._base_fee}")
        if self.accounts.get_balance(request.sender) < request.gas * request.max_fee_per_gas + request.value:
            raise Rejected(f"insufficient funds for gas * price + value: {checksummed(request.sender)}")
        try:
            done = self._state.apply_transaction(request)
        except ValidationError as error:
            self.accounts.drop_changes()
            raise Rejected(f"invalid transaction: {error}") from None
        spent = request.gas - done.get_gas_remaining()
        gas_used = spent - min(done.get_gas_refund(), spent // 5) + done.data_floor_gas
        if done.is_error:
            names = {Revert: "execution reverted", OutOfGas: "out of gas"}
            failure = names.get(type(done.error), type(done.error).__name__)
            return Execution(bytes(done.output), gas_used, spent, failure, None, ())
        created = None if request.to else done.msg.storage_address
        return Execution(bytes(done.output), gas_used, spent, "", created, done.get_log_entries())

    def keep(self, request: Request, outcome: Execution) -> None:
        self.accounts.lock_changes()
        self._kept.append((request, outcome))

    def top_up(self, address: bytes, wei: int = FUNDED_WEI) -> None:
        self.accounts.set_balance(address, max(wei, self.accounts.get_balance(address)))
        self.accounts.lock_changes()

    def seal(self) -> list[tuple[bytes, Receipt]]:
        """Stores the block, and returns each transaction's signed bytes and receipt."""
        hashes = [keccak(request.raw) for request, _ in self._kept]
        content = b"".join(hashes or (key + value for key, value in self.accounts.block_changes.items()))
        digest = keccak(self._parent.hash + self.number.to_bytes(8) + self.time.to_bytes(8) + content)
        rows, mined, total = [], [], 0
        logs: list[tuple[int, Log]] = []
        for at, ((request, outcome), tx_hash) in enumerate(zip(self._kept, hashes, strict=True)):
            total += outcome.gas_used
            price = min(request.max_fee_per_gas, self._base_fee + request.max_priority_fee_per_gas)
            ending = (not outcome.failure, outcome.created, outcome.output if outcome.failure else b"")
            gas = (outcome.gas_used, total, hex(price))
            rows.append(TxRow(self.number, at, tx_hash, request.sender, *gas, *ending, request.raw))
            place = (self.number, to_hex(digest), to_hex(tx_hash))
            emitted = tuple(
                Log(checksummed(address), tuple(t.to_bytes(32) for t in topics), bytes(data), *place, index)
                for index, (address, topics, data) in enumerate(outcome.logs, start=len(logs))
            )
            logs += ((at, log) for log in emitted)
            mined.append((request.raw, receipt_of(rows[-1], self.time, emitted)))
        block = BlockRow(self.number, digest, self._parent.hash, self.time, total)
        self._store.add_block(block, rows, logs, self.accounts.block_changes)
        return mined


def receipt_of(row: TxRow, time: int, logs: tuple[Log, ...]) -> Receipt:
    created = checksummed(row.created) if row.created else None
    return Receipt(
        to_hex(row.hash), row.block, time, row.position, row.gas_used, created, logs, bool(row.succeeded)
    )


class Machine:
    most_gas = BLOCK_GAS

    def __init__(self, store: Store, chain_id: int, genesis_time: int) -> None:
        self.store, self.chain_id = store, chain_id
        with store.atomic():
            if store.setting("chain_id") is None:
                store.set_setting("chain_id", chain_id)
                genesis = Draft(self, BlockRow(-1, bytes(32), b"", 0, 0), 0, genesis_time, 0)
                genesis.top_up(address_bytes(FAUCET.address), 10**9 * FUNDED_WEI)
                genesis.seal()

    def draft(self, time: int, *, number: int | None = None, base_fee: int = BASE_FEE_WEI) -> Draft:
        head = self.store.block()
        return Draft(self, head, number or head.number + 1, max(time, head.time), base_fee)

    def accounts(self, block: int | None = None) -> Accounts:
        number = self.store.block().number if block is None else block
        return Accounts(lambda key: self.store.read(key, number))

    def simulate(self, request: Request, time: int, block: int | None = None) -> Execution:
        """Runs a call for free, in `block` once it is complete, or else in a next block at `time`."""
        if block is None:
            draft = self.draft(time, base_fee=0)
        else:
            past = self.store.block(block)
            draft = Draft(self, past, block, past.time, 0)
        request.nonce = draft.accounts.get_nonce(request.sender)
        outcome = draft.run(request)
        if outcome.failure:
            raise outcome.revert()
        return outcome

    def estimate(self, request: Request, time: int, block: int | None = None) -> int:
        """Returns a gas limit that is enough. Calls hold back a 64th, so what is spent may not be."""
        most = request.gas
        spent = max(self.simulate(request, time, block).gas_before_refund, request.least_gas)
        margin = 0 if spent == 21_000 else spent // 32 + 2300
        while spent + margin < most:
            request.gas = spent + margin
            try:
                self.simulate(request, time, block)
            except Reverted:
                margin = 4 * margin + 2300
            else:
                return request.gas
        return most
