"""A local chain's blocks, transactions, receipts and logs as JSON-RPC spells them."""

from collections.abc import Iterable
from typing import Any

from eth_bloom.bloom import BloomFilter

from te_chain.chain.machine import BASE_FEE_WEI, BLOCK_GAS, NOBODY
from te_chain.chain.signing import json_from_raw
from te_chain.chain.store import BlockRow, Store, TxRow
from te_chain.chain.values import Log, from_hex, keccak, to_hex

Json = dict[str, Any]
_ZERO = to_hex(bytes(32))
_EMPTY_TRIE = to_hex(keccak(b"\x80"))


def _bloom(logs: Iterable[Log]) -> str:
    items = {item for log in logs for item in (from_hex(log.address), *log.topics)}
    return to_hex(int(BloomFilter.from_iterable(items)).to_bytes(256))


def block_json(store: Store, block: BlockRow, *, full: bool) -> Json:
    """A local chain keeps no Merkle tries, so the roots are zero."""
    rows = store.transactions_in(block.number)
    return {
        "number": hex(block.number),
        "hash": to_hex(block.hash),
        "parentHash": to_hex(block.parent),
        "timestamp": hex(block.time),
        "gasLimit": hex(BLOCK_GAS),
        "gasUsed": hex(block.gas_used),
        "baseFeePerGas": hex(BASE_FEE_WEI),
        "miner": to_hex(NOBODY),
        "mixHash": to_hex(block.parent),
        "nonce": to_hex(bytes(8)),
        "extraData": "0x",
        "logsBloom": _bloom(store.logs((), (), block.number, block.number)),
        "sha3Uncles": to_hex(keccak(b"\xc0")),
        "withdrawalsRoot": _EMPTY_TRIE,
        **dict.fromkeys(("stateRoot", "receiptsRoot", "parentBeaconBlockRoot", "requestsHash"), _ZERO),
        "transactionsRoot": _ZERO if rows else _EMPTY_TRIE,
        **dict.fromkeys(("difficulty", "totalDifficulty", "blobGasUsed", "excessBlobGas"), "0x0"),
        "size": hex(sum(len(row.raw) for row in rows)),
        "uncles": [],
        "withdrawals": [],
        "transactions": [transaction_json(store, row) if full else to_hex(row.hash) for row in rows],
    }


def _place(store: Store, row: TxRow) -> Json:
    return {
        "blockHash": to_hex(store.block(row.block).hash),
        "blockNumber": hex(row.block),
        "transactionIndex": hex(row.position),
        "from": to_hex(row.sender),
    }


def transaction_json(store: Store, row: TxRow) -> Json:
    return json_from_raw(row.raw) | _place(store, row) | {"hash": to_hex(row.hash), "gasPrice": row.price}


def receipt_json(store: Store, row: TxRow) -> Json:
    signed, logs = json_from_raw(row.raw), store.logs_of(row)
    receipt = _place(store, row) | {
        "transactionHash": to_hex(row.hash),
        "to": signed["to"],
        "type": signed["type"],
        "status": hex(row.succeeded),
        "gasUsed": hex(row.gas_used),
        "cumulativeGasUsed": hex(row.total_gas),
        "effectiveGasPrice": row.price,
        "contractAddress": to_hex(row.created) if row.created else None,
        "logs": [log_json(log, row.position) for log in logs],
        "logsBloom": _bloom(logs),
    }
    return receipt if row.succeeded else receipt | {"revertReason": to_hex(row.revert_data)}


def log_json(log: Log, position: int) -> Json:
    return {
        "address": log.address.lower(),
        "topics": list(map(to_hex, log.topics)),
        "data": to_hex(log.data),
        "blockNumber": hex(log.block_number),
        "blockHash": log.block_hash,
        "transactionHash": log.tx_hash,
        "transactionIndex": hex(position),
        "logIndex": hex(log.log_index),
        "removed": False,
    }
