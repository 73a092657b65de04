"""The limits of providers and clients, staged by a proxy in front of anvil."""

import sqlite3
import time

import pytest

from te_chain.chain import (
    Chain,
    MissingHistory,
    Reverted,
    Tx,
    Unconfirmed,
    Unreachable,
    export,
    replay,
    rpc,
)
from te_chain.chain.signing import json_from_raw
from te_chain.core.errors import ChainError
from tests.chain.probe import NOTED, PROBE, encode, note, read, refused, word
from tests.chain.proxy import Hang, Refuse

SEND = "eth_sendRawTransaction"


def _raising(*error):
    def rule(*_):
        raise Refuse(*error)

    return rule


def test_retry_after_is_obeyed(net):
    chain, net.limited_until = Chain.connect(net.url), time.time() + 2.5
    assert chain.head() == net.direct.head()


@pytest.mark.parametrize(
    "error", [("limit exceeded", -32005), ("project ID request rate exceeded", -32005), ("slow down", 429)]
)
def test_a_rate_limit_inside_a_batch_is_waited_out(net, error):
    receipts = [net.direct.send(net.key, note(net.probe, value)) for value in range(3)]
    net.once("eth_getTransactionReceipt", _raising(*error))
    assert Chain.connect(net.url).receipts([r.tx_hash for r in receipts]) == receipts


def test_a_rate_limit_that_stays_is_not_missing_history(net, monkeypatch):
    monkeypatch.setattr(rpc, "PATIENCE_S", 0.6)
    net.rules["eth_getLogs"] = _raising("daily request count exceeded, request rate limited", -32005)
    with pytest.raises(Unreachable, match="keeps limiting"):
        list(Chain.connect(net.url).logs(net.probe))


def test_a_revert_inside_http_400_keeps_its_data(net):
    net.error_status = 400
    chain = Chain.connect(net.url)
    for action in (
        lambda: chain.send(net.key, note(net.probe, 13)),
        lambda: chain.call(net.probe, note(0, 13).data),
    ):
        with pytest.raises(Reverted) as error:
            action()
        assert error.value.data == refused(13)


@pytest.mark.parametrize("fault", ["internal error", "outage"])
def test_a_broadcast_of_unknown_fate_is_named(net, fault):
    def hang(*_):
        raise Hang

    def mined_then_fails(raw):
        net.node("eth_sendRawTransactionSync", raw)
        net.rules["eth_getTransactionReceipt"] = hang
        if fault != "outage":
            raise Refuse(fault, -32603)

    net.once(SEND, mined_then_fails)
    with pytest.raises(Unconfirmed, match="te-chain transaction 0x") as error:
        Chain.connect(net.url, timeout_s=1).send(net.key, note(net.probe, 1))
    assert net.direct.fate(error.value.tx_hash) == "succeeded" and read(net.direct, net.probe, "count()") == 1


def test_a_lost_answer_with_blocks_that_lag_the_nonce_count_does_not_send_twice(net):
    before = hex(net.direct.head().number)

    def mined_but_unanswered(raw):
        net.node("eth_sendRawTransactionSync", raw)
        net.once("eth_getTransactionReceipt", lambda _: None)
        net.rules["eth_blockNumber"] = lambda: before
        net.once(
            "eth_getTransactionCount",
            lambda account, _: net.node("eth_getTransactionCount", account, "latest"),
        )
        raise Hang

    net.once(SEND, mined_but_unanswered)
    Chain.connect(net.url).send(net.key, note(net.probe, 1))
    assert read(net.direct, net.probe, "count()") == 1


def test_an_account_with_one_pending_transaction_gets_a_whole_batch_in(net):
    def one_at_a_time(raw):
        nonce = int(json_from_raw(bytes.fromhex(raw[2:]))["nonce"], 16)
        if nonce > int(net.node("eth_getTransactionCount", net.key.address, "latest"), 16):
            raise Refuse("in-flight transaction limit reached for delegated accounts")
        return net.node(SEND, raw)

    net.node("evm_setAutomine", False)
    net.rules[SEND] = one_at_a_time
    net.rules["eth_getTransactionReceipt"] = lambda h: (
        net.node("evm_mine") and net.node("eth_getTransactionReceipt", h)
    )
    Chain.connect(net.url, timeout_s=20).send_all((net.key, note(net.probe, 20 + i, 1)) for i in range(6))
    assert [int.from_bytes(log.topics[2]) for log in net.direct.logs(net.probe)] == list(range(20, 26))


def test_an_idle_chain_is_asked_at_the_present_time(net):
    def latest_by_default(call, block="latest", *overrides):
        if overrides:
            raise Refuse("too many arguments, want at most 3", -32602)
        return net.node("eth_estimateGas", call, block)

    net.rules["eth_estimateGas"] = latest_by_default
    chain, due = Chain.connect(net.url), net.direct.head().time + 1
    time.sleep(max(0, due + 1.1 - time.time()))
    assert read(chain, net.probe, "after_(uint256)", due) >= due
    assert chain.send(net.key, Tx(net.probe, encode("after_(uint256)", due))).succeeded


def test_limits_follow_the_nodes_estimate_up_to_its_own_caps(net):
    def limit_for(estimate):
        net.rules["eth_estimateGas"] = lambda *_: hex(estimate)
        receipt = Chain.connect(net.url).send(net.key, note(net.probe, 1, 102_000))
        return int(net.node("eth_getTransactionByHash", receipt.tx_hash)["gas"], 16)

    net.node("evm_setBlockGasLimit", hex(40_000_000))
    net.node("evm_mine")
    assert 133_683 < limit_for(133_683) < 250_000
    assert limit_for(16_000_000) == 2**24  # EIP-7825
    assert limit_for(34_800_000) == 40_000_000  # EIP-8037
    with pytest.raises(Reverted, match="blocks hold 40,000,000"):
        limit_for(41_000_000)


def test_hints_that_are_far_too_low_spill_into_more_blocks_in_order(net):
    sends = [(net.keys[i % 3], Tx(None, PROBE.bytecode, 1)) for i in range(12)]
    net.node("evm_setBlockGasLimit", hex(1_000_000))
    net.node("evm_mine")
    assert len({receipt.block_number for receipt in net.direct.send_all(sends)}) > 2


def test_a_node_without_a_transaction_index_is_read_by_block(net, tmp_path):
    key = net.keys[2]
    receipts = [net.direct.send(key, Tx(None, PROBE.bytecode))]
    receipts += net.direct.send_all([(k, note(receipts[0].contract_address, 1, 1)) for k in net.keys])
    blocks = {receipt.tx_hash: receipt.block_number for receipt in receipts}
    net.rules["eth_getTransactionByHash"] = lambda _: None
    net.rules["eth_getTransactionReceipt"] = _raising("transaction indexing is in progress")
    chain, asked = Chain.connect(net.url), (list(blocks), list(blocks.values()))
    for lookup in (chain.transaction, chain.receipt):
        with pytest.raises(MissingHistory):
            lookup(receipts[0].tx_hash)
    assert chain.receipts(*asked) == receipts
    assert chain.transactions(*asked) == net.direct.transactions(list(blocks))
    assert export(chain, blocks, tmp_path / "a.jsonl") == 4
    assert read(replay(tmp_path / "a.jsonl"), receipts[0].contract_address, "count()") == 3


def test_pruned_receipts_and_states_are_missing_history(net):
    net.direct.send(net.key, note(net.probe, 1))
    net.rules |= {"eth_getBlockReceipts": lambda _: [], "eth_getTransactionReceipt": lambda _: None}
    chain = Chain.connect(net.url)
    with pytest.raises(MissingHistory, match="lacks the receipts of block 2"):
        list(chain.logs(net.probe))
    for words in ("missing trie node 5a1e (path )", "World state unavailable", "pruned history unavailable"):
        net.rules["eth_call"] = _raising(words)
        with pytest.raises(MissingHistory):
            read(chain, net.probe, "count()", block=1)


@pytest.mark.parametrize(("field", "rules"), [("slotNumber", "Amsterdam"), ("l1BlockNumber", "Arbitrum")])
def test_archives_of_other_rules_are_refused_by_name(net, field, rules, tmp_path):
    net.rules["eth_getBlockByNumber"] = lambda *p: net.node("eth_getBlockByNumber", *p) | {field: "0x0"}
    chain = Chain.connect(net.url)
    chain.record(tmp_path / "recorded.jsonl")
    receipt = chain.send(net.key, Tx(None, PROBE.bytecode))
    with pytest.raises(ChainError, match=f"under the {rules} rules"):
        replay(tmp_path / "recorded.jsonl")
    with pytest.raises(ChainError, match=f"under the {rules} rules"):
        export(chain, [receipt.tx_hash], tmp_path / "exported.jsonl")


def _indexed(net, folder):
    chain = Chain.connect(net.url)
    chain.use_index(folder, [net.probe], 1)
    net.seen.clear()
    return chain


def test_the_index_asks_only_for_new_blocks(net, tmp_path):
    def ten_blocks(query):
        if int(query["toBlock"], 16) - int(query["fromBlock"], 16) >= 10:
            raise Refuse("Requested range exceeds maximum RPC range limit", -32005)
        return net.node("eth_getLogs", query)

    for value in range(3):
        net.direct.send(net.key, note(net.probe, value))
        net.node("anvil_mine", 200)
    net.rules["eth_getLogs"] = ten_blocks
    assert list(_indexed(net, tmp_path).logs(net.probe, (), 1)) == list(net.direct.logs(net.probe))
    assert len(net.seen) < 100  # 61 pages are the least
    net.direct.send(net.key, note(net.probe, 1))
    chain = _indexed(net, tmp_path)
    for query in (([NOTED, None, [word(1), word(2)]], 1), ((), 3, 300), ([word(1)], 1)):
        assert list(chain.logs(net.probe, *query)) == list(net.direct.logs(net.probe, *query))
    assert net.seen.count("eth_getLogs") == 1


@pytest.mark.parametrize(
    "harm",
    ["reorganised", "DELETE FROM logs WHERE block = 2", "UPDATE logs SET data = x'00'", "garbage", "omitted"],
)
def test_the_index_is_checked_and_rebuilt(net, tmp_path, harm):
    for value in range(2):
        net.direct.send(net.key, note(net.probe, value))
        if harm == "omitted":
            net.node("anvil_mine", 10)
            net.once("eth_getLogs", lambda _: [])
        chain = _indexed(net, tmp_path)
        list(chain.logs(net.probe, (), 1))
        chain._index._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    (path,) = tmp_path.glob("*.sqlite")
    if harm == "reorganised":
        net.node("anvil_reorg", 1, [])
        net.direct.send(net.key, note(net.probe, 5))
    elif harm == "omitted":
        chain.forget_logs()
    elif harm == "garbage":
        for file in list(tmp_path.iterdir()):
            file.unlink()
        path.write_bytes(b"x" * 5000)
    else:
        with sqlite3.connect(path) as db:
            db.execute(harm)
    for _ in range(3):
        assert list(_indexed(net, tmp_path).logs(net.probe, (), 1)) == list(net.direct.logs(net.probe))
    assert "eth_getLogs" not in net.seen


def test_logs_that_a_lagging_node_misses_still_reach_the_index(net, tmp_path):
    receipt = net.direct.send(net.key, note(net.probe, 1))
    net.node("anvil_mine", 2)
    net.rules["eth_getLogs"] = lambda _: []
    assert tuple(_indexed(net, tmp_path).logs(net.probe, (), 1)) == receipt.logs


def test_an_index_that_cannot_be_written_is_done_without(net, tmp_path):
    (tmp_path / "file").touch()
    receipt = net.direct.send(net.key, note(net.probe, 1))
    assert tuple(_indexed(net, tmp_path / "file").logs(net.probe, (), 1)) == receipt.logs
