"""One behaviour on every kind of chain."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from eth_account import Account

from te_chain.chain import Chain, Key, Reverted, Tx, export, keccak, replay
from te_chain.core.errors import ChainError, InputError
from tests.chain.probe import NOTED, PROBE, deploy, encode, funded, note, read, refused, word
from tests.chain.processes import run_anvil, run_hardhat, run_node


@pytest.fixture(scope="module", params=["embedded", "anvil", "node", "hardhat"])
def connect(request, tmp_path_factory):
    if request.param == "embedded":
        yield Chain.embedded
        return
    node = partial(run_node, tmp_path_factory.mktemp("node"), "--allow-jumps")
    with {"anvil": run_anvil, "hardhat": run_hardhat, "node": node}[request.param]() as server:
        yield lambda: Chain.connect(server.url)


@pytest.fixture
def world(connect):
    chain = connect()
    keys = funded(chain, 5)
    return chain, keys, deploy(chain, keys[0])


def test_receipts_logs_and_transactions_agree(world):
    chain, keys, probe = world
    receipt = chain.send(keys[1], note(probe, 7))
    (log,) = receipt.logs
    assert log.topics == (NOTED, word(int(keys[1].address, 16)), word(7))
    assert (log.address, log.data, log.tx_hash) == (probe, word(receipt.block_time), receipt.tx_hash)
    assert list(chain.logs(probe)) == [log]
    assert chain.receipt(receipt.tx_hash) == receipt
    head = chain.head()
    assert (head.number, head.hash, head.time) == (log.block_number, log.block_hash, receipt.block_time)
    assert chain.block_time(head.number) == head.time
    tx = chain.transaction(receipt.tx_hash)
    assert (tx.sender, tx.to, tx.input) == (keys[1].address, probe, note(probe, 7).data)
    assert Account.recover_transaction(tx.raw) == keys[1].address
    assert "0x" + keccak(tx.raw).hex() == receipt.tx_hash
    assert PROBE.immutables(chain.code(probe)) == {"Probe.owner": word(int(keys[0].address, 16))}


def test_send_all_keeps_the_order_of_many_senders(world):
    chain, keys, probe = world
    pick = random.Random(1).choice
    sends = [
        (pick(keys), Tx(probe, encode("noteAt(uint256)", i), None if i == 40 else 300_000))
        for i in range(130)
    ]
    receipts = chain.send_all(sends)
    assert [r.place for r in receipts] == sorted({r.place for r in receipts})
    assert read(chain, probe, "count()") == 130
    assert chain.send_all([]) == []


@pytest.mark.parametrize("gas", [None, 200_000])
def test_a_revert_carries_its_data_and_place(world, gas):
    chain, keys, probe = world
    with pytest.raises(Reverted) as error:
        chain.send_all([(keys[0], note(probe, 1, gas)), (keys[1], note(probe, 13, gas))])
    assert (error.value.data, error.value.index) == (refused(13), 1)
    chain.send(keys[1], note(probe, 2))
    assert read(chain, probe, "count()") == 2
    with pytest.raises(Reverted) as error:
        read(chain, probe, "note(uint256)", 13)
    assert error.value.data == refused(13)


def test_gas_limits_come_from_the_chain_whatever_the_hint(world):
    chain, keys, probe = world
    sends = [(keys[i % 2], note(probe, 1, hint)) for i, hint in enumerate((1, 25_000, 10**9, 1))]
    assert all(receipt.succeeded for receipt in chain.send_all(sends))
    assert chain.send(keys[0], Tx(probe, encode("fill(uint256)", 600))).gas_used > 13_000_000
    with pytest.raises(Reverted, match="out of gas"):
        chain.send(keys[0], Tx(probe, encode("fill(uint256)", 3000)))


def test_a_key_without_a_balance_is_named(world):
    chain, _, probe = world
    key = Key.generate()
    with pytest.raises(ChainError, match="insufficient funds") as error:
        chain.send(key, note(probe, 1))
    assert key.address in str(error.value)


def test_logs_are_filtered_and_calls_see_the_past(world):
    chain, keys, probe = world
    other = deploy(chain, keys[0])
    first, second, _ = (chain.send(keys[i], note(probe, i)) for i in range(3))
    chain.send(keys[0], note(other, 1))

    def values(*query):
        return [int.from_bytes(log.topics[2]) for log in chain.logs(*query)]

    assert values([probe, other], [NOTED]) == [0, 1, 2, 1]
    assert values(probe.lower(), [None, None, [word(0), word(2)]]) == [0, 2]
    assert values(probe, (), second.block_number, second.block_number) == [1]
    assert values(probe, [word(5)]) == values(probe, (), chain.head().number + 1) == []
    assert read(chain, probe, "count()", block=first.block_number) == 1
    with pytest.raises(ChainError, match="no block"):
        values(probe, (), 0, 10**6)
    with pytest.raises(ChainError, match="no transaction"):
        chain.transaction("0x" + "11" * 32)
    with pytest.raises(InputError, match="40 hex digits"):
        chain.code("0x12")


def test_the_clock_jumps_and_never_goes_back(world):
    chain, keys, probe = world
    target = chain.now() + 86_400
    with pytest.raises(Reverted):
        read(chain, probe, "after_(uint256)", target)
    chain.wait_until(target)
    chain.wait_until(target - 500)
    assert target <= chain.now() <= chain.send(keys[0], note(probe, 1)).block_time < target + 60


def test_an_idle_chain_knows_the_time(world):
    chain, keys, probe = world
    time.sleep(1.1)
    now = chain.now()
    assert (now == chain.head().time) == hasattr(chain, "faucet")
    assert read(chain, probe, "after_(uint256)", now) >= now
    assert chain.send(keys[0], Tx(probe, encode("after_(uint256)", now))).block_time >= now


def test_threads_may_share_a_key(world):
    chain, keys, probe = world
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: chain.send(keys[0], note(probe, i)), range(8)))
    assert read(chain, probe, "count()") == 8


def test_recorded_and_exported_archives_replay(connect, tmp_path):
    chain = connect()
    keys = funded(chain, 4)
    chain.record(tmp_path / "ledger.jsonl")
    receipts = [chain.send(keys[0], Tx(None, PROBE.bytecode))]
    probe = receipts[0].contract_address
    for _ in range(2):
        chain.wait_until(chain.now() + 3600)
        receipts += chain.send_all([(key, note(probe, 1, 200_000)) for key in keys * 2])
    steps = []
    copy = replay(tmp_path / "ledger.jsonl", lambda *step: steps.append(step))
    assert steps == [(done, 17) for done in range(1, 18)]
    assert copy.chain_id == chain.chain_id
    for block in (receipts[8].block_number, None):
        assert read(copy, probe, "history()", block=block) == read(chain, probe, "history()", block=block)
    assert [(g.block_number, g.tx_hash, g.data) for g in copy.logs(probe)] == [
        (g.block_number, g.tx_hash, g.data) for g in chain.logs(probe)
    ]
    assert export(chain, [r.tx_hash for r in receipts[::-1] * 2], tmp_path / "export.jsonl") == 17
    assert (tmp_path / "export.jsonl").read_bytes() == (tmp_path / "ledger.jsonl").read_bytes()


@pytest.mark.parametrize("kind", ["embedded", "anvil"])
def test_a_snapshot_can_be_returned_to_twice(kind, request):
    chain = Chain.embedded() if kind == "embedded" else Chain.connect(request.getfixturevalue("anvil"))
    (key,) = funded(chain)
    probe = deploy(chain, key)
    snapshot, head = chain.snapshot(), chain.head()
    for value in range(2):
        chain.wait_until(head.time + 1000)
        chain.send(key, note(probe, value))
        later = chain.snapshot()
        chain.revert(snapshot)
        assert (chain.head(), read(chain, probe, "count()"), list(chain.logs(probe))) == (head, 0, [])
    with pytest.raises(ChainError, match="not in this chain's past"):
        chain.revert(later)
