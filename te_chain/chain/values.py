"""What a chain takes and gives. Addresses are checksummed text, hashes are 0x text, all else is bytes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from eth_hash.auto import keccak as keccak

from te_chain.core.errors import ChainError, InputError

MAX_TX_GAS = 12_000_000  # what work is split to fit. A transaction's limit comes from the chain
TX_GAS_CAP = 2**24  # the most that a transaction may ask for under EIP-7825 (Osaka)

# "Prague" stands for every fork that meters te-chain's contracts as Prague does, such as Osaka.
Rules = Literal["Prague", "Amsterdam", "Arbitrum"]
Fate = Literal["succeeded", "reverted", "pending", "unknown"]

# For each position: the one topic wanted, any of several, or None for all.
Topics = Sequence[bytes | Sequence[bytes] | None]


@dataclass(frozen=True, slots=True)
class Tx:
    """A transaction to send. With no `to` it deploys `data`.

    `gas` is only a rough hint, which lets the transaction travel in a batch. Its limit comes from the chain.
    """

    to: str | None
    data: bytes = b""
    gas: int | None = None
    value: int = 0


@dataclass(frozen=True, slots=True)
class Block:
    number: int
    hash: str
    time: int


@dataclass(frozen=True, slots=True)
class Log:
    address: str
    topics: tuple[bytes, ...]
    data: bytes
    block_number: int
    block_hash: str
    tx_hash: str
    log_index: int


@dataclass(frozen=True, slots=True)
class Receipt:
    tx_hash: str
    block_number: int
    block_time: int
    tx_index: int
    gas_used: int
    contract_address: str | None
    logs: tuple[Log, ...]
    succeeded: bool

    @property
    def place(self) -> tuple[int, int]:
        """Sorts receipts into the chain's order."""
        return self.block_number, self.tx_index


@dataclass(frozen=True, slots=True)
class Transaction:
    """A mined transaction. `raw` is its signed bytes, or empty if its type is one chain's own."""

    hash: str
    sender: str
    to: str | None
    input: bytes
    nonce: int
    block_number: int
    raw: bytes


class Reverted(ChainError):
    """A contract reverted. `data` is its revert data, and `index` the place in `send_all`'s list."""

    def __init__(self, data: bytes, reason: str = "", tx_hash: str | None = None, index: int = 0) -> None:
        super().__init__(data, reason, tx_hash, index)
        self.data, self.reason, self.tx_hash, self.index = data, reason, tx_hash, index

    def __str__(self) -> str:
        subject = f"transaction {self.tx_hash}" if self.tx_hash else "the transaction"
        cause = to_hex(self.data[:260]) if self.data else self.reason or "no reason given"
        return f"The contract refused {subject}: {cause}."


class Reorganised(ChainError):
    """Blocks were replaced while they were being read. What was read from them is void."""

    def __str__(self) -> str:
        return "The chain reorganised while it was being read. Try again, or use more confirmations."


class Unreachable(ChainError):
    """The node is down, or went on limiting the rate of requests. Asking later may work."""


class MissingHistory(ChainError):
    """The node does not have a block, transaction, receipt, log or past state. Another node may."""


class Unconfirmed(ChainError):
    """A transaction was broadcast, and its result could not be read. It must not be sent again blindly."""

    def __init__(self, tx_hash: str, state: str) -> None:
        super().__init__(tx_hash, state)
        self.tx_hash, self.state = tx_hash, state

    def __str__(self) -> str:
        check = f"`te-chain transaction {self.tx_hash}`"
        return f"Transaction {self.tx_hash} {self.state} Check it with {check} before you send it again."


def to_hex(data: bytes) -> str:
    return "0x" + data.hex()


def from_hex(text: str) -> bytes:
    if text[:2] != "0x":
        raise ValueError("hex must start with 0x")
    return bytes.fromhex(text[2:])


@lru_cache(maxsize=1 << 15)
def checksummed(address: bytes) -> str:
    """Returns the EIP-55 spelling of 20 bytes."""
    text = address.hex()
    digest = keccak(text.encode()).hex()
    return "0x" + "".join(c.upper() if d >= "8" else c for c, d in zip(text, digest, strict=False))


def address_bytes(address: str) -> bytes:
    if not re.fullmatch(r"0x[0-9a-fA-F]{40}", address):
        # The text is left out, as it may be a private key pasted by mistake.
        raise InputError(f"An address is 0x and 40 hex digits, but this has {len(address)} characters.")
    raw, digits = from_hex(address), address[2:]
    if digits not in (digits.lower(), digits.upper()) and address != checksummed(raw):
        raise InputError(f"{address} fails its checksum, so it probably has a typing mistake.")
    return raw


def hash_bytes(tx_hash: str) -> bytes:
    if not re.fullmatch(r"0x[0-9a-fA-F]{64}", tx_hash):
        raise InputError("A transaction hash is 0x and 64 hex digits.")
    return from_hex(tx_hash)


def topic_choices(topics: Topics) -> list[list[bytes]]:
    """Returns the topics allowed at each position, with an empty list for any."""
    return [[wanted] if isinstance(wanted, bytes) else list(wanted or ()) for wanted in topics]


def matches(topics: Sequence[bytes], choices: Sequence[Sequence[bytes]]) -> bool:
    return len(topics) >= len(choices) and all(
        not allowed or topic in allowed for topic, allowed in zip(topics, choices, strict=False)
    )
