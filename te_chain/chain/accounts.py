"""The accounts that py-evm runs on, kept as flat keys. Its own Merkle tries cost more than execution does."""

from collections.abc import Callable

from eth.db.journal import get_next_checkpoint

from te_chain.chain.values import keccak

_BALANCE, _NONCE, _CODE, _STORAGE = b"b", b"n", b"c", b"s"


class Accounts:
    """The part of py-evm's AccountDatabaseAPI that execution uses. It never writes to the store.

    A value is looked up in this transaction's changes, then in this block's, then through `read`.
    """

    state_root = bytes(32)

    def __init__(self, read: Callable[[bytes], bytes], _state_root: bytes = b"") -> None:
        self._read = read
        self._stored: dict[bytes, bytes] = {}
        self.block_changes: dict[bytes, bytes] = {}
        self._changes: dict[bytes, bytes] = {}
        self._warm: set[object] = set()
        self._undo: list[tuple[bytes, bytes | None]] = []
        self._warmed: list[object] = []
        self._marks: dict[int, tuple[int, int]] = {}

    def _original(self, key: bytes) -> bytes:
        if key in self.block_changes:
            return self.block_changes[key]
        if key not in self._stored:
            self._stored[key] = self._read(key)
        return self._stored[key]

    def _get(self, key: bytes) -> bytes:
        value = self._changes.get(key)
        return self._original(key) if value is None else value

    def _set(self, key: bytes, value: bytes) -> None:
        self._undo.append((key, self._changes.get(key)))
        self._changes[key] = value

    def _set_number(self, key: bytes, number: int) -> None:
        self._set(key, number.to_bytes(32).lstrip(b"\0"))

    def get_storage(self, address: bytes, slot: int, from_journal: bool = True) -> int:
        key = _STORAGE + address + slot.to_bytes(32)
        return int.from_bytes(self._get(key) if from_journal else self._original(key))

    def set_storage(self, address: bytes, slot: int, value: int) -> None:
        self._set_number(_STORAGE + address + slot.to_bytes(32), value)

    def delete_storage(self, address: bytes) -> None:
        # Since EIP-6780 only a contract made in this transaction can be destroyed.
        for key in [key for key in self._changes if key.startswith(_STORAGE + address)]:
            self._set(key, b"")

    def get_balance(self, address: bytes) -> int:
        return int.from_bytes(self._get(_BALANCE + address))

    def set_balance(self, address: bytes, balance: int) -> None:
        self._set_number(_BALANCE + address, balance)

    def get_nonce(self, address: bytes) -> int:
        return int.from_bytes(self._get(_NONCE + address))

    def set_nonce(self, address: bytes, nonce: int) -> None:
        self._set_number(_NONCE + address, nonce)

    def increment_nonce(self, address: bytes) -> None:
        self.set_nonce(address, self.get_nonce(address) + 1)

    def get_code(self, address: bytes) -> bytes:
        return self._get(_CODE + address)

    def set_code(self, address: bytes, code: bytes) -> None:
        self._set(_CODE + address, code)

    def get_code_hash(self, address: bytes) -> bytes:
        return keccak(self.get_code(address))

    def delete_code(self, address: bytes) -> None:
        self.set_code(address, b"")

    def delete_account(self, address: bytes) -> None:
        self.delete_storage(address)
        for part in (_BALANCE, _NONCE, _CODE):
            self._set(part + address, b"")

    def account_has_code_or_nonce(self, address: bytes) -> bool:
        return bool(self.get_code(address) or self.get_nonce(address))

    def account_exists(self, address: bytes) -> bool:
        return self.account_has_code_or_nonce(address) or self.get_balance(address) > 0

    def account_is_empty(self, address: bytes) -> bool:
        return not self.account_exists(address)

    def touch_account(self, address: bytes) -> None:
        """Nothing to do: since EIP-161 an empty account is the same as none."""

    def is_address_warm(self, address: bytes) -> bool:
        return address in self._warm

    def is_storage_warm(self, address: bytes, slot: int) -> bool:
        return (address, slot) in self._warm

    def mark_address_warm(self, item: object) -> None:
        if item not in self._warm:
            self._warm.add(item)
            self._warmed.append(item)

    def mark_storage_warm(self, address: bytes, slot: int) -> None:
        self.mark_address_warm((address, slot))

    def record(self) -> int:
        # py-evm marks transient storage with the same number, so it comes from py-evm's counter.
        checkpoint = get_next_checkpoint()
        self._marks[checkpoint] = (len(self._undo), len(self._warmed))
        return checkpoint

    def commit(self, checkpoint: int) -> None:
        del self._marks[checkpoint]

    def discard(self, checkpoint: int) -> None:
        changes, warmed = self._marks.pop(checkpoint)
        while len(self._undo) > changes:
            key, value = self._undo.pop()
            if value is None:
                del self._changes[key]
            else:
                self._changes[key] = value
        while len(self._warmed) > warmed:
            self._warm.remove(self._warmed.pop())

    def lock_changes(self) -> None:
        """Ends a transaction and keeps what it did."""
        self.block_changes |= {k: v for k, v in self._changes.items() if v != self._original(k)}
        self.drop_changes()

    def drop_changes(self) -> None:
        """Ends a transaction as if it had never run."""
        for part in (self._changes, self._warm, self._undo, self._warmed, self._marks):
            part.clear()
