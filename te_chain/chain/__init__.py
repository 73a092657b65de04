"""EVM chains, keys and archives. Nothing here knows what te-chain's contracts do."""

from te_chain.chain.archive import ArchiveError, read_archive
from te_chain.chain.base import Chain
from te_chain.chain.cursor import Cursor, Position, is_canonical
from te_chain.chain.keys import Key, keystore_address, load_key, recover, save_key
from te_chain.chain.opening import connect as _connect
from te_chain.chain.opening import embedded as _embedded
from te_chain.chain.replaying import export, replay
from te_chain.chain.values import (
    MAX_TX_GAS,
    Block,
    Log,
    MissingHistory,
    Receipt,
    Reorganised,
    Reverted,
    Transaction,
    Tx,
    Unconfirmed,
    Unreachable,
    address_bytes,
    checksummed,
    keccak,
)

Chain.embedded = staticmethod(_embedded)
Chain.connect = staticmethod(_connect)

__all__ = [
    "MAX_TX_GAS",
    "ArchiveError",
    "Block",
    "Chain",
    "Cursor",
    "Key",
    "Log",
    "MissingHistory",
    "Position",
    "Receipt",
    "Reorganised",
    "Reverted",
    "Transaction",
    "Tx",
    "Unconfirmed",
    "Unreachable",
    "address_bytes",
    "checksummed",
    "export",
    "is_canonical",
    "keccak",
    "keystore_address",
    "load_key",
    "read_archive",
    "recover",
    "replay",
    "save_key",
]
