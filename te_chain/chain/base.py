"""The one interface to a chain, whether it runs in this process or behind an RPC address."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import ClassVar, Protocol

from te_chain.chain.archive import ArchiveWriter
from te_chain.chain.keys import Key
from te_chain.chain.values import Block, Fate, Log, MissingHistory, Receipt, Rules, Topics, Transaction, Tx
from te_chain.core.errors import ChainError

LOCAL_CHAIN_ID = 1337
GENESIS_TIME = 1_735_689_600  # 2025-01-01 00:00 UTC
FUNDED_WEI = 1000 * 10**18


class _Embedded(Protocol):
    def __call__(self, *, chain_id: int = ..., time: int = ...) -> "Chain": ...


class _Connect(Protocol):
    def __call__(
        self, url: str, chain_id: int | None = ..., confirmations: int = ..., *, timeout_s: float = ...
    ) -> "Chain": ...


class Chain(ABC):
    """An EVM chain. Open one with `Chain.embedded()` or `Chain.connect(url)`.

    Times are Unix seconds, balances are wei, and a method that cannot get its answer raises ChainError.
    """

    # The package binds these to the functions in `opening`, so that the interface imports no implementation.
    embedded: ClassVar[_Embedded]
    connect: ClassVar[_Connect]

    chain_id: int
    can_jump: bool  # whether `wait_until` moves the clock instead of sleeping
    can_fund: bool  # whether `fund` works
    _archive: ArchiveWriter | None = None

    @abstractmethod
    def head(self) -> Block:
        """Returns the newest confirmed block."""

    @abstractmethod
    def block(self, number: int) -> Block:
        """Returns the number, hash and time of a block."""

    def block_time(self, number: int) -> int:
        """Returns the time of a block."""
        return self.block(number).time

    def first_block_at(self, time: int, from_block: int = 0) -> int:
        """Returns the number of the first block, from `from_block` on, whose time is `time` or later.

        If no confirmed block is that late, the result is the head's number plus one.
        """
        high = self.head()
        if high.time < time or high.number < from_block:
            return high.number + 1
        low = self.block(from_block)
        if low.time >= time:
            return from_block
        slow_steps = 0
        while (span := high.number - low.number) > 1:
            # Interpolation takes a few steps where blocks are evenly spaced. Bisection bounds the rest.
            guess = -(-span * (time - low.time) // (high.time - low.time))
            step = span // 2 if slow_steps >= 2 else min(guess, span - 1)
            probe = self.block(low.number + step)
            low, high = (low, probe) if probe.time >= time else (probe, high)
            slow_steps = slow_steps + 1 if high.number - low.number > (span + 1) // 2 else 0
        return high.number

    @abstractmethod
    def now(self) -> int:
        """Returns the time that the next block would have."""

    @abstractmethod
    def wait_until(self, time: int) -> None:
        """Returns once the chain's clock has reached `time`: by a jump where allowed, else by sleeping."""

    @abstractmethod
    def call(self, to: str, data: bytes, sender: str | None = None, block: int | None = None) -> bytes:
        """Runs a call without mining it, on the state after `block`, or else on the confirmed state."""

    @abstractmethod
    def code(self, address: str) -> bytes:
        """Returns the code at an address in the confirmed state, which is empty if there is no contract."""

    def is_unconfirmed(self, address: str) -> bool:
        """Returns whether a contract is there, but too new for `code` and `call` to see."""
        return False

    @abstractmethod
    def balance(self, address: str) -> int:
        """Returns the native balance, which pays for gas, in wei."""

    @abstractmethod
    def gas_price_wei(self) -> int:
        """Returns the most that a transaction would now offer for a unit of gas, or 0 if it is free."""

    def rules(self, block: int | None = None) -> Rules:
        """Returns the name of the rules under which a block ran, by default the newest."""
        return "Prague"

    def forget_logs(self) -> None:  # noqa: B027
        """Drops any local copy of logs. Call it on finding that the node left some out."""

    @abstractmethod
    def nonce(self, address: str) -> int:
        """Returns the nonce of the account's next transaction."""

    @abstractmethod
    def fund(self, addresses: Iterable[str]) -> None:
        """Tops up native balances on a local chain. This is no transaction, so no archive shows it.

        Args:
            addresses: The accounts that need to pay for gas.

        Raises:
            ChainError: The node cannot fund accounts.
        """

    def send(self, key: Key, tx: Tx) -> Receipt:
        """Signs and sends a transaction, and returns once it is confirmed. A revert raises Reverted."""
        return self.send_all([(key, tx)])[0]

    @abstractmethod
    def send_all(self, sends: Iterable[tuple[Key, Tx]]) -> list[Receipt]:
        """Mines transactions in the given order. Those with a gas hint travel in batches.

        The first revert raises Reverted with its index. All before it are mined; on a node, so is the
        rest of its batch.
        """

    @abstractmethod
    def logs(
        self,
        addresses: str | Sequence[str],
        topics: Topics = (),
        from_block: int = 0,
        to_block: int | None = None,
    ) -> Iterator[Log]:
        """Yields logs in chain order. Both ends of the range count, and the default end is `head()`."""

    @abstractmethod
    def transactions(
        self, tx_hashes: Sequence[str], blocks: Sequence[int] | None = None
    ) -> list[Transaction]:
        """Returns mined transactions, or raises MissingHistory.

        Nodes forget where old transactions are. Given the number of each one's block, they are still found.
        """

    @abstractmethod
    def receipts(self, tx_hashes: Sequence[str], blocks: Sequence[int] | None = None) -> list[Receipt]:
        """Returns the receipts of mined transactions, found as `transactions` finds them."""

    @abstractmethod
    def block_transactions(self, number: int) -> list[Transaction]:
        """Returns all transactions of a block, in order."""

    def transaction(self, tx_hash: str, block: int | None = None) -> Transaction:
        """Returns one of `transactions`."""
        return self.transactions([tx_hash], None if block is None else [block])[0]

    def receipt(self, tx_hash: str, block: int | None = None) -> Receipt:
        """Returns one of `receipts`."""
        return self.receipts([tx_hash], None if block is None else [block])[0]

    def fate(self, tx_hash: str) -> Fate:
        """Looks up what became of a transaction.

        Args:
            tx_hash: The transaction's hash, as a ChainError gives it.

        Returns:
            "succeeded", "reverted", "pending" or "unknown". One with too few confirmations is still pending.
        """
        try:
            return "succeeded" if self.receipt(tx_hash).succeeded else "reverted"
        except MissingHistory:
            return "unknown"

    def snapshot(self) -> object:
        """Returns a point that `revert` can return to, any number of times. For tests."""
        self._refuse_while_recording()
        return self._snapshot()

    def revert(self, snapshot: object) -> None:
        """Returns a local chain to a `snapshot`."""
        self._refuse_while_recording()
        self._revert(snapshot)

    @abstractmethod
    def _snapshot(self) -> object: ...

    @abstractmethod
    def _revert(self, snapshot: object) -> None: ...

    def record(self, path: Path | str, *, overwrite: bool = False) -> None:
        """From now on, adds each transaction that this object sends to a new archive, as it is mined."""
        self._archive = ArchiveWriter(Path(path), self.chain_id, self.rules(), overwrite=overwrite)

    def _record(self, mined: Iterable[tuple[bytes, Receipt]]) -> None:
        if self._archive:
            self._archive.append(mined)

    def _refuse_while_recording(self) -> None:
        if self._archive:
            raise ChainError("A chain that is writing an archive cannot be turned back.")
