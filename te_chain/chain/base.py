"""The one interface to a chain, whether it runs in this process or behind an RPC address."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from te_chain.chain.archive import ArchiveWriter
from te_chain.chain.keys import Key
from te_chain.chain.values import Block, Log, Receipt, Topics, Transaction, Tx
from te_chain.core.errors import ChainError

if TYPE_CHECKING:
    from te_chain.chain.embedded import EmbeddedChain
    from te_chain.chain.remote import RemoteChain

LOCAL_CHAIN_ID = 1337
GENESIS_TIME = 1_735_689_600  # 2025-01-01 00:00 UTC
GAS_MONEY_WEI = 1000 * 10**18


class Chain(ABC):
    chain_id: int
    # Whether `wait_until` moves the clock instead of sleeping, and whether `fund` works.
    can_jump: bool
    can_fund: bool
    _archive: ArchiveWriter | None = None

    @staticmethod
    def embedded(*, chain_id: int = LOCAL_CHAIN_ID, time: int = GENESIS_TIME) -> "EmbeddedChain":
        """A new chain in this process. Its clock stands at `time` until `wait_until` moves it."""
        from te_chain.chain.embedded import EmbeddedChain

        return EmbeddedChain(chain_id, time)

    @staticmethod
    def connect(
        url: str, chain_id: int | None = None, confirmations: int = 0, *, timeout_s: float = 300
    ) -> "RemoteChain":
        """Any EVM node. A block counts once `confirmations` more are on top of it.

        `timeout_s` is how long to wait for a transaction to be mined, and for each confirmation.
        """
        from te_chain.chain.remote import RemoteChain

        return RemoteChain(url, chain_id, confirmations, timeout_s)

    @abstractmethod
    def head(self) -> Block:
        """The newest confirmed block."""

    @abstractmethod
    def block(self, number: int) -> Block: ...

    def block_time(self, number: int) -> int:
        return self.block(number).time

    @abstractmethod
    def now(self) -> int:
        """The time that the next block would have."""

    @abstractmethod
    def wait_until(self, time: int) -> None:
        """Returns once the chain's clock has reached `time`: by a jump where allowed, else by sleeping."""

    @abstractmethod
    def call(self, to: str, data: bytes, sender: str | None = None, block: int | None = None) -> bytes:
        """Runs a call without mining it, on the state after `block`, or else on the confirmed state."""

    @abstractmethod
    def code(self, address: str) -> bytes: ...

    def is_unconfirmed(self, address: str) -> bool:
        """Whether a contract is there, but too new for `code` and `call` to see."""
        return False

    @abstractmethod
    def balance(self, address: str) -> int:
        """Gas money, in wei."""

    @abstractmethod
    def nonce(self, address: str) -> int:
        """The nonce of the account's next transaction."""

    @abstractmethod
    def fund(self, addresses: Iterable[str]) -> None:
        """Tops up gas money on a local chain. It is no transaction, so no archive shows it."""

    def send(self, key: Key, tx: Tx) -> Receipt:
        """Returns once the transaction is confirmed. A refusal raises Reverted."""
        return self.send_all([(key, tx)])[0]

    @abstractmethod
    def send_all(self, sends: Iterable[tuple[Key, Tx]]) -> list[Receipt]:
        """Mines transactions in the given order. Those that state their gas travel in batches.

        The first refusal raises Reverted with its index. All before it are mined; on a node, so is the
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
        """Logs in chain order, a page in memory at a time. Both ends count; the default end is `head()`."""

    @abstractmethod
    def transactions(self, tx_hashes: Sequence[str]) -> list[Transaction]: ...

    @abstractmethod
    def receipts(self, tx_hashes: Sequence[str]) -> list[Receipt]: ...

    def transaction(self, tx_hash: str) -> Transaction:
        return self.transactions([tx_hash])[0]

    def receipt(self, tx_hash: str) -> Receipt:
        return self.receipts([tx_hash])[0]

    def snapshot(self) -> object:
        """A point that `revert` can return to, any number of times. For tests."""
        self._refuse_while_recording()
        return self._snapshot()

    def revert(self, snapshot: object) -> None:
        self._refuse_while_recording()
        self._revert(snapshot)

    @abstractmethod
    def _snapshot(self) -> object: ...

    @abstractmethod
    def _revert(self, snapshot: object) -> None: ...

    def record(self, path: Path | str, *, overwrite: bool = False) -> None:
        """From now on, adds each transaction that this object sends to a new archive, as it is mined."""
        self._archive = ArchiveWriter(Path(path), self.chain_id, overwrite=overwrite)

    def _record(self, mined: Iterable[tuple[bytes, Receipt]]) -> None:
        if self._archive:
            self._archive.append(mined)

    def _refuse_while_recording(self) -> None:
        if self._archive:
            raise ChainError("A chain that is writing an archive cannot be turned back.")
