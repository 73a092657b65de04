import random

import pytest
from eth_tester.exceptions import TransactionFailed
from web3 import EthereumTesterProvider, Web3

from te_chain.chain import Chain, Reverted, Tx, replay
from te_chain.core.errors import ChainError
from tests.chain.probe import PROBE, deploy, funded, note, read


def test_it_is_deterministic():
    heads = set()
    for _ in range(2):
        chain = Chain.embedded()
        chain.send(chain.faucet, note(deploy(chain, chain.faucet), 1))
        heads.add(chain.head())
    assert len(heads) == 1


def test_logs_span_pages():
    chain = Chain.embedded()
    probe = deploy(chain, chain.faucet)
    chain.send_all((chain.faucet, note(probe, 100 + i)) for i in range(1001))
    assert [int.from_bytes(log.topics[2]) for log in chain.logs(probe)] == list(range(100, 1101))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_web3_drives_it_through_eth_tester(tmp_path):
    chain = Chain.embedded(chain_id=131277322940537)  # web3's provider reports no other
    chain.record(tmp_path / "ledger.jsonl")
    w3 = Web3(EthereumTesterProvider(chain.tester))
    w3.eth.default_account = chain.faucet.address
    deployed = w3.eth.contract(abi=PROBE.abi, bytecode=PROBE.bytecode).constructor().transact()
    probe = w3.eth.contract(w3.eth.get_transaction_receipt(deployed).contractAddress, abi=PROBE.abi)
    watch = probe.events.Noted.create_filter(from_block="latest")
    first = w3.eth.get_transaction_receipt(probe.functions.note(1).transact())
    chain.send(chain.faucet, note(probe.address, 2))
    account = w3.eth.account.create()
    chain.fund([account.address])
    legacy = {"from": account.address, "nonce": 0, "chainId": chain.chain_id, "gasPrice": 10**9}
    signed = account.sign_transaction(probe.functions.note(3).build_transaction(legacy))
    sent = w3.eth.get_transaction(w3.eth.send_raw_transaction(signed.raw_transaction))
    assert (
        w3.eth.get_block(sent.blockNumber, full_transactions=True).transactions[0]["from"] == account.address
    )
    assert [event.args.value for event in probe.events.Noted.get_logs(from_block=0)] == [1, 2, 3]
    assert [event.args.value for event in watch.get_new_entries()] == [1, 2, 3]
    assert sent.blockNumber == first.blockNumber + 3  # one for each transaction, and one for the gas money
    assert probe.functions.count().call(block_identifier=first.blockNumber) == 1
    with pytest.raises(TransactionFailed):
        probe.functions.note(13).call()
    assert read(replay(tmp_path / "ledger.jsonl"), probe.address, "count()") == 3


def test_eth_tester_cannot_turn_back_a_chain_that_writes_an_archive(tmp_path):
    chain = Chain.embedded()
    chain.record(tmp_path / "ledger.jsonl")
    probe = deploy(chain, chain.faucet)
    with pytest.raises(ChainError, match="cannot be turned back"):
        chain.tester.reset_to_genesis()
    assert chain.code(probe)


def _push(*values):
    return b"".join(b"\x73" + value.to_bytes(20) for value in values)


def _random_code(rng, callees):
    """Storage, transient storage, calls that may revert, and contracts that destroy themselves."""
    code = b""
    for _ in range(10):
        slot, value, stranger = rng.randrange(3), rng.randrange(3), 1000 + rng.randrange(4)
        target = int(rng.choice(callees), 16) if callees else stranger
        doomed = int.from_bytes(bytes.fromhex("6001600155") + b"\x61" + stranger.to_bytes(2) + b"\xff")
        code += rng.choice(
            [
                _push(value, slot) + b"\x55",  # SSTORE
                _push(slot) + b"\x54\x15" + _push(slot) + b"\x55",  # flip a slot
                _push(slot) + b"\x54\x5f\x52" + _push(32, 0) + b"\xa0",  # log a slot
                _push(value, slot) + b"\x5d",  # TSTORE
                _push(slot) + b"\x5c" + _push(slot) + b"\x55",  # store a transient slot
                _push(0, 0, 0, 0, value, target, 150_000) + b"\xf1\x50",  # CALL
                _push(0, 0, 0, 0, target, 150_000) + b"\xf4\x50",  # DELEGATECALL
                _push(0, 0, 0, 0, value, stranger, 0) + b"\xf1\x50",  # pay an account that may not exist
                _push(stranger) + b"\x3f\x5f\x52" + _push(32, 0) + b"\xa0",  # log EXTCODEHASH
                _push(doomed) + b"\x5f\x52" + _push(value, 9, 23, value) + b"\xf5\x50",  # CREATE2
            ]
        )
    code += rng.choice([b"\x00", b"\x00", b"\x5f\x5f\xfd"])
    return b"\x61" + len(code).to_bytes(2) + bytes.fromhex("80600a5f395ff3") + code


def test_random_programs_use_the_same_gas_and_emit_the_same_logs_as_on_anvil(anvil, tmp_path):
    chain, rng = Chain.connect(anvil), random.Random(7)
    (key,) = funded(chain)
    chain.record(tmp_path / "ledger.jsonl")
    contracts, failures = [], 0
    for _ in range(15):
        contracts.append(chain.send(key, Tx(None, _random_code(rng, contracts), value=20)).contract_address)
    for _ in range(6):
        try:
            chain.send_all((key, Tx(to, rng.randbytes(rng.choice([0, 4000])), 900_000)) for to in contracts)
        except Reverted:
            failures += 1
    # The replay fails on any difference in outcome, gas or logs.
    copy = replay(tmp_path / "ledger.jsonl")
    assert failures and len(list(copy.logs([]))) == len(list(chain.logs([]))) > 50
    assert list(map(copy.balance, contracts)) == list(map(chain.balance, contracts))
