import json
import random
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing

import pytest
import requests
from click.testing import CliRunner
from web3 import HTTPProvider, Web3
from web3.exceptions import ContractCustomError, Web3RPCError

from te_chain.chain import Chain
from te_chain.chain.node.methods import Methods
from te_chain.chain.node.miner import Miner
from te_chain.chain.node.server import Application
from te_chain.chain.signing import Fees, sign
from te_chain.cli import main
from te_chain.core.errors import ChainError, InputError
from tests.chain.probe import PROBE, deploy, funded, note, read, refused
from tests.chain.processes import run_node


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("node")


@pytest.fixture(scope="module")
def url(data):
    with run_node(data) as server:
        yield server.url


def test_every_receipt_survives_kill_9_and_a_torn_record(tmp_path):
    rng, receipts, key, probe = random.Random(5), [], None, None
    for life in range(4):
        with run_node(tmp_path) as server:
            chain = Chain.connect(server.url, timeout_s=1)
            if life == 0:
                (key,) = funded(chain)
                probe = deploy(chain, key)
            assert chain.receipts([r.tx_hash for r in receipts]) == receipts
            assert read(chain, probe, "count()") == len(list(chain.logs(probe))) >= len(receipts)
            receipts.append(chain.send(key, note(probe, 1)))
            if life == 3:
                break
            threading.Timer(rng.uniform(0.1, 0.4), server.process.kill).start()
            with pytest.raises(ChainError, match="Cannot reach"):
                while True:
                    receipts += chain.send_all([(key, note(probe, 1, 100_000))] * 3)
        # A record that was being written when the power failed: a copy of the start of the last one.
        log = tmp_path / "chain.sqlite-wal"
        with log.open("ab") as file:
            file.write(log.read_bytes()[-4120:][: rng.randrange(1, 4120)])


def test_a_second_node_on_the_same_data_is_refused(url, data):
    command = [sys.executable, "-m", "te_chain", "node", "--port", "0", "--data", data]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "Another node or audit is already using" in done.stderr
    assert Chain.connect(url).chain_id == 1337


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        result = CliRunner().invoke(main, ["node", "--port", port, "--data", str(tmp_path)])
    assert result.exit_code == 2 and f"port {port}: Address already in use" in result.stderr


def test_the_chain_id_and_clock_last(tmp_path):
    miner = Miner(tmp_path, 77, allow_jumps=True)
    miner.jump(5000)
    miner.store.close()
    with pytest.raises(InputError, match="holds chain 77, not chain 78"):
        Miner(tmp_path, 78)
    miner = Miner(tmp_path)
    assert miner.machine.chain_id == 77 and miner.now() > time.time() + 4900
    miner.store.close()
    (tmp_path / "chain.sqlite").write_text("something else entirely" * 50)
    with pytest.raises(InputError, match="cannot be opened as a chain"):
        Miner(tmp_path)


def test_the_clock_is_real_unless_jumps_are_allowed(url):
    chain = Chain.connect(url)
    for call in (("evm_mine", chain.now() + 1000), ("evm_increaseTime", 1000)):
        with pytest.raises(ChainError, match="--allow-jumps"):
            chain.rpc(*call)
    target = chain.now() + 1
    chain.wait_until(target)
    assert not chain.can_jump and target <= chain.now() <= time.time()


def test_plain_web3_works(url):
    w3 = Web3(HTTPProvider(url))
    w3.middleware_onion.remove("validation")  # so that the node does the refusing
    account = w3.eth.account.create()
    Chain.connect(url).fund([account.address])

    def transact(function, **fields):
        fields = {"from": account.address, "nonce": w3.eth.get_transaction_count(account.address)} | fields
        raw = account.sign_transaction(function.build_transaction(fields)).raw_transaction
        return w3.eth.wait_for_transaction_receipt(w3.eth.send_raw_transaction(raw))

    created = transact(w3.eth.contract(abi=PROBE.abi, bytecode=PROBE.bytecode).constructor())
    assert w3.eth.get_balance(account.address) == 10**21 - created.gasUsed * created.effectiveGasPrice
    probe = w3.eth.contract(created.contractAddress, abi=PROBE.abi)
    events, blocks = probe.events.Noted.create_filter(from_block="latest"), w3.eth.filter("latest")
    mined = [transact(probe.functions.note(1)), transact(probe.functions.note(2), gasPrice=w3.eth.gas_price)]
    assert [event.args.value for event in events.get_new_entries()] == [1, 2]
    assert events.get_new_entries() == []
    assert blocks.get_new_entries() == [receipt.blockHash for receipt in mined]
    assert probe.functions.count().call(block_identifier=mined[0].blockHash) == 1
    assert w3.eth.get_storage_at(probe.address, 0)[-1] == 2
    assert w3.eth.get_block("latest", True).transactions == [w3.eth.get_transaction(mined[1].transactionHash)]
    assert len(w3.eth.fee_history(2, "latest", [50]).baseFeePerGas) == 3
    with pytest.raises(ContractCustomError) as error:
        probe.functions.note(13).call()
    assert error.value.data == "0x" + refused(13).hex()
    assert transact(probe.functions.note(13), gas=100_000).status == 0
    for fields, words in [
        ({"chainId": 1}, "invalid chain id"),
        ({"nonce": 0}, "nonce too low"),
        ({"gas": 21_000}, "intrinsic gas too low"),
        ({"gasPrice": 1}, "less than block base fee"),
        ({"gas": 30_000_001}, "exceeds block gas limit"),
    ]:
        with pytest.raises(Web3RPCError, match=words):
            transact(probe.functions.note(1), **fields)


def test_a_transaction_that_arrives_early_waits_for_its_turn(url):
    chain = Chain.connect(url)
    owner, key = funded(chain, 2)
    probe = deploy(chain, owner)
    for nonce in (2, 1, 0):
        assert read(chain, probe, "count()") == 0
        raw = sign(key, note(probe, nonce), chain_id=1337, nonce=nonce, gas=200_000, fees=Fees(10**9, 0))
        chain.rpc("eth_sendRawTransaction", "0x" + raw.hex())
    assert [log.topics[2][-1] for log in chain.logs(probe)] == [0, 1, 2]


def test_malformed_requests_get_standard_errors(url):
    def post(body, **headers):
        return requests.post(url, body, headers={"Content-Type": "application/json"} | headers)

    for body, code in [
        ("{", -32700),
        ("[]", -32600),
        ("[" * 200_000, -32700),
        ('{"id": 1, "method": "_row"}', -32601),
        ('{"id": 1, "method": "eth_getBalance", "params": ["0x12"]}', -32602),
    ]:
        assert post(body).json()["error"]["code"] == code
    answers = post('[{"id": 7, "method": "eth_chainId"}, {"method": "eth_chainId"}, 5]').json()
    assert [(answer["id"], answer.get("result")) for answer in answers] == [(7, "0x539"), (None, None)]
    assert post("{}", Host="other.test").status_code == 403
    assert post("{}", **{"Content-Type": "text/plain"}).status_code == 415


def test_no_parameters_crash_a_method(tmp_path):
    rng, miner = random.Random(2), Miner(tmp_path, allow_jumps=True)
    (key,) = funded(Chain.embedded())
    raw = sign(key, note(key.address, 1), chain_id=1337, nonce=0, gas=99_999, fees=Fees(10**9, 0))
    atoms = [
        None,
        True,
        -1,
        1.5,
        2**70,
        "",
        "0x",
        "0x0",
        "0x02",
        "0xc0",
        "0x02c0",
        "latest",
        key.address,
        "0x" + "f" * 64,
    ]
    names = [
        "to",
        "from",
        "data",
        "gas",
        "value",
        "topics",
        "address",
        "fromBlock",
        "blockHash",
        "accessList",
    ]

    def value():
        at = rng.randrange(len(raw))
        damaged = "0x" + (raw[:at] + rng.randbytes(1) + raw[at + 1 :]).hex()
        fields = {name: rng.choice([*atoms, rng.sample(atoms, 2)]) for name in rng.sample(names, 2)}
        return rng.choice([rng.choice(atoms), rng.choice(atoms), [rng.choice(atoms)], fields, damaged])

    with closing(miner.store):
        application = Application(miner, local_only=True)
        for method in [*vars(Methods), *["eth_sendRawTransaction", "eth_call", "eth_getLogs"] * 20]:
            for _ in range(40):
                call = {
                    "id": 1,
                    "method": method,
                    "params": [value() for _ in range(rng.choice([0, 1, 1, 2, 3]))],
                }
                answer = application.answer(json.dumps(call).encode())
                assert answer["id"] == 1 and ("result" in answer) != ("error" in answer), call


def test_only_allowed_origins_get_cors_headers(url, tmp_path):
    def allowed(address, origin):
        headers = {"Origin": origin, "Access-Control-Request-Method": "POST"}
        preflight = requests.options(address, headers=headers, timeout=30)
        call = {"jsonrpc": "2.0", "id": 1, "method": "eth_chainId"}
        answers = (preflight, requests.post(address, json=call, headers=headers, timeout=30))
        assert preflight.ok == ("Content-Type" in preflight.headers.get("Access-Control-Allow-Headers", ""))
        return {answer.headers.get("Access-Control-Allow-Origin") for answer in answers}

    page = "http://localhost:5173"
    with run_node(tmp_path, "--allow-origin", "HTTP://localhost:5173/") as server:
        assert allowed(server.url, page) == {page}
        assert allowed(server.url, "http://localhost:5174") == allowed(url, page) == {None}
    result = CliRunner().invoke(main, ["node", "--data", str(tmp_path), "--allow-origin", "localhost"])
    assert result.exit_code == 2 and "An origin looks like" in result.stderr
