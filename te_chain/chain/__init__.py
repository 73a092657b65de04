"""EVM chains, keys and archives. Nothing here knows what te-chain's contracts do."""

from te_chain.chain.archive import ArchiveError, read_archive
from te_chain.chain.base import Chain
from te_chain.chain.keys import Key, keystore_address, load_key, recover, save_key
from te_chain.chain.replaying import export, replay
from te_chain.chain.values import (
    MAX_TX_GAS,
    Block,
    Log,
    Receipt,
    Reorganised,
    Reverted,
    Transaction,
    Tx,
    address_bytes,
    checksummed,
    keccak,
)

__all__ = [
    "MAX_TX_GAS",
    "ArchiveError",
    "Block",
    "Chain",
    "Key",
    "Log",
    "Receipt",
    "Reorganised",
    "Reverted",
    "Transaction",
    "Tx",
    "address_bytes",
    "checksummed",
    "export",
    "keccak",
    "keystore_address",
    "load_key",
    "read_archive",
    "recover",
    "replay",
    "save_key",
]
