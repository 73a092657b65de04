"""The JSON-RPC methods. Each public method of `Methods` is served under its own name."""

import secrets
from dataclasses import dataclass
from importlib.metadata import version
from itertools import islice
from typing import Any

from te_chain.chain.machine import BASE_FEE_WEI, BLOCK_GAS, NOBODY, Rejected, Request
from te_chain.chain.node.miner import Miner
from te_chain.chain.store import BlockRow, TxRow
from te_chain.chain.values import from_hex, keccak, to_hex
from te_chain.chain.views import Json, block_json, log_json, receipt_json, transaction_json

MAX_LOGS = 20_000
_MAX_FILTERS = 256
_NEWEST = ("latest", "pending", "safe", "finalized", None)


@dataclass
class _Filter:
    query: Json | None  # None follows blocks
    next_block: int


def _bytes(text: str, length: int) -> bytes:
    if len(value := from_hex(text)) != length:
        raise ValueError(f"expected {length} bytes, got {len(value)}")
    return value


def _number(value: int | str, bits: int = 63) -> int:
    number = value if isinstance(value, int) else int(value, 0 if value[:2] != "0x" else 16)
    if not 0 <= number < 2**bits:
        raise ValueError("a number is out of range")
    return number


def _any_of(value: Any, length: int) -> list[bytes]:
    texts = [value] if isinstance(value, str) else value or []
    if len(texts) > 1000:
        raise ValueError("a filter may list at most 1000 choices")
    return [] if None in texts else [_bytes(text, length) for text in texts]


def _request(call: Json) -> Request:
    return Request(
        sender=_bytes(call["from"], 20) if call.get("from") else NOBODY,
        to=_bytes(call["to"], 20) if call.get("to") else b"",
        data=from_hex(call.get("input") or call.get("data") or "0x"),
        gas=min(BLOCK_GAS, _number(call.get("gas") or 0, 256) or BLOCK_GAS),
        value=_number(call.get("value") or 0, 256),
        access_list=[
            (_bytes(entry["address"], 20), [int.from_bytes(_bytes(key, 32)) for key in entry["storageKeys"]])
            for entry in call.get("accessList") or ()
        ],
    )


class Methods:
    def __init__(self, miner: Miner) -> None:
        self._miner, self._machine, self._store = miner, miner.machine, miner.store
        self._filters: dict[str, _Filter] = {}

    def _find_block(self, tag: Any) -> BlockRow | None:
        if isinstance(tag, dict):
            tag = tag.get("blockHash") or tag["blockNumber"]
        if tag in _NEWEST:
            return self._store.block()
        if isinstance(tag, str) and len(tag) == 66:
            return self._store.block_by_hash(_bytes(tag, 32))
        number = 0 if tag == "earliest" else _number(tag)
        block = self._store.block(number)
        return block if block.number == number else None

    def _height(self, tag: Any) -> int:
        if (block := self._find_block(tag)) is None:
            raise Rejected("header not found")
        return block.number

    def _past(self, tag: Any) -> int | None:
        """None for the newest state, on which calls see the present time and not an idle chain's last."""
        return None if tag in _NEWEST else self._height(tag)

    def _row(self, tx_hash: str) -> TxRow | None:
        return self._store.transaction(_bytes(tx_hash, 32))

    def web3_clientVersion(self) -> str:
        return f"te-chain/v{version('te-chain')}"

    def web3_sha3(self, data: str) -> str:
        return to_hex(keccak(from_hex(data)))

    def net_version(self) -> str:
        return str(self._machine.chain_id)

    def net_listening(self) -> bool:
        return True

    def net_peerCount(self) -> str:
        return "0x0"

    def eth_chainId(self) -> str:
        return hex(self._machine.chain_id)

    def eth_syncing(self) -> bool:
        return False

    def eth_accounts(self) -> list[str]:
        return []

    def eth_blockNumber(self) -> str:
        return hex(self._store.block().number)

    def eth_gasPrice(self) -> str:
        return hex(BASE_FEE_WEI)

    def eth_maxPriorityFeePerGas(self) -> str:
        return "0x0"

    def eth_feeHistory(self, count: Any, newest: Any, percentiles: Any = None) -> Json:
        last = self._height(newest)
        blocks = range(max(0, last + 1 - min(_number(count), 1024)), last + 1)
        return {
            "oldestBlock": hex(blocks.start),
            "baseFeePerGas": [hex(BASE_FEE_WEI)] * (len(blocks) + 1),
            "gasUsedRatio": [self._store.block(number).gas_used / BLOCK_GAS for number in blocks],
            "reward": [["0x0"] * len((percentiles or [])[:100])] * len(blocks),
        }

    def eth_getBalance(self, address: str, tag: Any = None) -> str:
        return hex(self._machine.accounts(self._height(tag)).get_balance(_bytes(address, 20)))

    def eth_getTransactionCount(self, address: str, tag: Any = None) -> str:
        return hex(self._machine.accounts(self._height(tag)).get_nonce(_bytes(address, 20)))

    def eth_getCode(self, address: str, tag: Any = None) -> str:
        return to_hex(self._machine.accounts(self._height(tag)).get_code(_bytes(address, 20)))

    def eth_getStorageAt(self, address: str, slot: Any, tag: Any = None) -> str:
        accounts = self._machine.accounts(self._height(tag))
        return to_hex(accounts.get_storage(_bytes(address, 20), _number(slot, 256)).to_bytes(32))

    def eth_call(self, call: Json, tag: Any = None, overrides: Any = None) -> str:
        if overrides:
            raise ValueError("state overrides are not supported")
        return to_hex(self._machine.simulate(_request(call), self._miner.now(), self._past(tag)).output)

    def eth_estimateGas(self, call: Json, tag: Any = None) -> str:
        return hex(self._machine.estimate(_request(call), self._miner.now(), self._past(tag)))

    def eth_sendRawTransaction(self, raw: str) -> str:
        return to_hex(self._miner.submit(from_hex(raw)))

    def eth_sendTransaction(self, call: Json) -> str:
        raise Rejected(
            "unknown account: this node holds no keys, so sign first and use eth_sendRawTransaction"
        )

    def eth_getBlockByNumber(self, tag: Any, full: bool = False) -> Json | None:
        block = self._find_block(tag)
        if block and tag == "pending":
            block = BlockRow(block.number + 1, bytes(32), block.hash, self._miner.now(), 0)
        return block and block_json(self._store, block, full=full)

    eth_getBlockByHash = eth_getBlockByNumber

    def eth_getBlockTransactionCountByNumber(self, tag: Any) -> str | None:
        block = self.eth_getBlockByNumber(tag)
        return hex(len(block["transactions"])) if block else None

    eth_getBlockTransactionCountByHash = eth_getBlockTransactionCountByNumber

    def eth_getTransactionByBlockNumberAndIndex(self, tag: Any, index: Any) -> Json | None:
        block = self.eth_getBlockByNumber(tag, True)
        return next(iter(block["transactions"][_number(index) :]), None) if block else None

    eth_getTransactionByBlockHashAndIndex = eth_getTransactionByBlockNumberAndIndex

    def eth_getBlockReceipts(self, tag: Any) -> list[Json] | None:
        block = self._find_block(tag)
        return block and [receipt_json(self._store, row) for row in self._store.transactions_in(block.number)]

    def eth_getTransactionByHash(self, tx_hash: str) -> Json | None:
        row = self._row(tx_hash)
        return row and transaction_json(self._store, row)

    def eth_getRawTransactionByHash(self, tx_hash: str) -> str | None:
        row = self._row(tx_hash)
        return row and to_hex(row.raw)

    def eth_getTransactionReceipt(self, tx_hash: str) -> Json | None:
        row = self._row(tx_hash)
        return row and receipt_json(self._store, row)

    def _range(self, query: Json) -> tuple[int, int]:
        tags = (query.get("blockHash") or query.get(end) for end in ("fromBlock", "toBlock"))
        first, last = (b.number if (b := self._find_block(tag)) else _number(tag or 0) for tag in tags)
        return first, last

    def _logs(self, query: Json, first: int, last: int) -> list[Json]:
        topics = [_any_of(choices, 32) for choices in query.get("topics") or ()]
        found = self._store.logs(_any_of(query.get("address"), 20), topics, first, last)
        logs = list(islice(found, MAX_LOGS + 1 if first < last else None))
        if len(logs) > MAX_LOGS and first < last:
            raise Rejected(f"query returned more than {MAX_LOGS} results: ask for fewer blocks")
        return [log_json(log, position=0) for log in logs]  # A block here holds one transaction.

    def eth_getLogs(self, query: Json) -> list[Json]:
        return self._logs(query, *self._range(query))

    def eth_newFilter(self, query: Json | None) -> str:
        if query is not None:
            self._logs(query, self._range(query)[0], -1)  # A bad filter is refused now, not when polled.
        if len(self._filters) == _MAX_FILTERS:
            del self._filters[next(iter(self._filters))]
        name = hex(secrets.randbits(120) + 2**127)
        self._filters[name] = _Filter(query, self._store.block().number + 1)
        return name

    def eth_newBlockFilter(self) -> str:
        return self.eth_newFilter(None)

    def _filter(self, name: str) -> _Filter:
        if name not in self._filters:
            raise Rejected("filter not found")
        self._filters[name] = self._filters.pop(name)  # The one unused for longest is dropped first.
        return self._filters[name]

    def eth_getFilterChanges(self, name: str) -> list[Any]:
        watch, head = self._filter(name), self._store.block().number
        changes: list[Any]
        if watch.query is None:
            changes = [to_hex(self._store.block(number).hash) for number in range(watch.next_block, head + 1)]
        else:
            first, last = self._range(watch.query)
            first = 0 if watch.query.get("fromBlock") in _NEWEST else first
            changes = self._logs(watch.query, max(first, watch.next_block), last)
        watch.next_block = head + 1
        return changes

    def eth_getFilterLogs(self, name: str) -> list[Json]:
        query = self._filter(name).query
        return [] if query is None else self.eth_getLogs(query)

    def eth_uninstallFilter(self, name: str) -> bool:
        return self._filters.pop(name, None) is not None

    def evm_mine(self, time: Any = None) -> str:
        if time is not None:
            self._miner.jump(max(0, _number(time) - self._miner.now()))
        self._miner.draft().seal()
        return "0x0"

    def evm_increaseTime(self, seconds: Any) -> int:
        self._miner.jump(_number(seconds))
        return self._store.setting("clock_offset_s") or 0

    def techain_allowsJumps(self) -> bool:
        return self._miner.allow_jumps

    def techain_fund(self, *addresses: str) -> bool:
        draft = self._miner.draft()
        for address in addresses:
            draft.top_up(_bytes(address, 20))
        draft.seal()
        return True
