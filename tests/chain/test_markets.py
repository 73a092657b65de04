"""Whole rounds and the commands, on other EVMs and behind providers that fail."""

import json
import os
import subprocess
import sys
import time

import pytest
import rlp
from click.testing import CliRunner

from te_chain import Chain, Market
from te_chain.audit import audit_ledger
from te_chain.chain import address_bytes, delivery, rpc
from te_chain.cli import main
from tests.chain.processes import run_anvil, run_hardhat, run_op_stack
from tests.chain.proxy import Refuse, run_proxy
from tests.client.cast import KEYS, Shell, deployed, write_files, write_keystores

SEND = "eth_sendRawTransaction"
FARM = KEYS["farm"]


def _invoke(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def _run(folder, *options):
    return json.loads(_invoke("run", write_files(folder.parent), "--out", folder, "--json", *options).stdout)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return _run(tmp_path_factory.mktemp("embedded") / "out")


@pytest.mark.parametrize("server", [run_hardhat, run_op_stack])
def test_a_round_pays_the_same_on_another_evm_and_its_archive_replays(server, expected, tmp_path):
    with server() as running:
        found = _run(tmp_path / "out", "--rpc", running.url)
    assert found["audit"]["ok"] and found["payouts"] == expected["payouts"]
    _invoke("audit", tmp_path / "out")


def test_a_free_gas_network_needs_no_balances(tmp_path, monkeypatch):
    options = ("--base-fee", 0, "--gas-price", 0, "--disable-min-priority-fee")
    with run_anvil(*options) as server, run_proxy(server.url) as proxy:
        proxy.rules |= dict.fromkeys(("eth_gasPrice", "eth_maxPriorityFeePerGas"), lambda: "0x0")
        # The proxy says that it is Besu. Only the waiting for the gate is skipped.
        chain = Chain.connect(proxy.url)
        direct = Chain.connect(server.url)
        monkeypatch.setattr(chain, "wait_until", direct.wait_until)
        monkeypatch.setattr(chain._session, "now", direct.now)
        monkeypatch.setattr(Chain, "connect", lambda *_: chain)
        assert _run(tmp_path / "out", "--rpc", proxy.url)["audit"]["ok"]
        assert not [method for method in proxy.seen if method.endswith("setBalance")]


def test_a_deposit_transaction_of_the_op_stack_is_exported_but_not_trusted(tmp_path):
    with run_op_stack() as server:
        chain = Chain.connect(server.url)
        market = deployed(chain)
        market.deposit(FARM, 100, mint=True)
        market.save(tmp_path / "deployment.json")
        token, exchange = market._ledger.token, market._ledger.exchange
        sender = b"\x02" * 20
        for tx in (token.tx("mintAndApprove", exchange.address, 5), exchange.tx("deposit", FARM.address, 5)):
            fields = [os.urandom(32), sender, address_bytes(tx.to), 7, 0, 500_000, 0, tx.data]
            tx_hash = chain.rpc(SEND, "0x7e" + rlp.encode(fields).hex())
            while chain.fate(tx_hash) != "succeeded":
                assert chain.fate(tx_hash) != "reverted"
        assert chain.transaction(tx_hash).sender == "0x" + sender.hex()
        live = ("--rpc", server.url, "--deployment", tmp_path / "deployment.json")
        _invoke("export", *live, "--out", tmp_path / "out")
    refused = CliRunner().invoke(main, ["audit", str(tmp_path / "out")])
    assert refused.exit_code and "Nothing signs it" in refused.output
    report = json.loads(_invoke("audit", tmp_path / "out", "--trust-deposits", "--json").stdout)
    assert report["ok"] and int(report["owed_units"]) == 100_000_005


@pytest.fixture(scope="module")
def _street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    with run_anvil() as server:
        market = deployed(Chain.connect(server.url))
        market.deposit(FARM, 100, mint=True)
        market.save(folder / "deployment.json")
        write_keystores(folder, {"farm": FARM})
        yield server.url, folder, market, market.chain.snapshot()


@pytest.fixture
def street(_street, tmp_path, monkeypatch):
    """A provider in front of a market in which the farm has 100 free."""
    url, folder, market, snapshot = _street
    market.chain.revert(snapshot)
    monkeypatch.setenv("TE_CHAIN_STATE", str(tmp_path))
    with run_proxy(url) as proxy:
        proxy.shell = Shell(folder, proxy.url)
        proxy.free = lambda: market._ledger.balances(FARM.address).free_units // 10**6
        yield proxy
        proxy.node("evm_setAutomine", True)


def _limit_after_sending(street, seconds):
    def rule(raw):
        street.limited_until = time.time() + seconds
        return street.node(SEND, raw)

    street.once(SEND, rule)


def test_a_withdrawal_outlasts_a_rate_limit_of_three_seconds(street):
    _limit_after_sending(street, 3)
    assert len(street.shell("farm", "withdraw 30")["transactions"]) == 1 and street.free() == 70
    street.shell("farm", "withdraw 30")  # The first was reported, so this one is meant.
    assert street.free() == 40


@pytest.mark.parametrize("state", ["was mined", "is waiting to be mined"])
def test_a_withdrawal_that_was_cut_short_is_not_paid_again(street, monkeypatch, state):
    monkeypatch.setattr(rpc, "PATIENCE_S", 0)
    monkeypatch.setattr(delivery, "_OUTAGE_S", 0.1)
    street.node("evm_setAutomine", state == "was mined")
    _limit_after_sending(street, 600)
    tx_hash = street.shell.refused("farm", "withdraw 30").split("`te-chain transaction ")[1][:66]
    street.limited_until = 0
    for _ in range(2):
        assert f"{tx_hash} {state}" in street.shell.refused("farm", "withdraw 30")
    street.node("evm_mine")
    street.node("evm_setAutomine", True)
    assert street.shell(None, f"transaction {tx_hash}")["state"] == "succeeded" and street.free() == 70
    street.shell("farm", "withdraw 30 --again")
    street.shell("farm", "withdraw 10")
    assert street.free() == 30


def test_a_killed_deposit_is_not_paid_again(street):
    def kill_at_the_deposit(raw):
        answer = street.node("eth_sendRawTransactionSync", raw)
        if street.free() > 100:
            process.kill()
        return answer["transactionHash"]

    street.rules[SEND] = kill_at_the_deposit
    env = os.environ | street.shell.env | {"TE_CHAIN_KEY": str(street.shell.folder / "farm.json")}
    process = subprocess.Popen([sys.executable, "-m", "te_chain", "deposit", "30", "--mint"], env=env)
    assert process.wait(120) == -9
    assert "was mined" in street.shell.refused("farm", "deposit 30 --mint") and street.free() == 130


def test_a_failure_after_the_receipt_names_the_transaction(street):
    def then_fail(raw):
        street.lacks("eth_call")
        return street.node(SEND, raw)

    street.once(SEND, then_fail)
    assert "Check it with `te-chain transaction 0x" in street.shell.refused("farm", "withdraw 30")
    del street.rules["eth_call"]
    assert "was mined" in street.shell.refused("farm", "withdraw 30") and street.free() == 70


@pytest.mark.parametrize("words", ["internal error", "insufficient funds for gas * price + value"])
def test_a_withdrawal_that_never_arrived_can_be_run_again(street, words):
    def refuse(_):
        raise Refuse(words)

    street.once(SEND, refuse)
    street.shell.refused("farm", "withdraw 30")
    street.shell("farm", "withdraw 30")
    assert street.free() == 70


def test_status_costs_requests_only_for_new_blocks(street, tmp_path):
    street.node("anvil_mine", 50)
    first = street.shell(None, "status")
    street.seen.clear()
    again = street.shell(None, "status")
    assert "eth_getLogs" not in street.seen and len(street.seen) < 40
    for path in (tmp_path / "index").iterdir():
        path.unlink()
    assert first["accounts"] == again["accounts"] == street.shell(None, "status")["accounts"]


def _shifted(value, by):
    """Moves every block number in a JSON-RPC value."""
    if isinstance(value, list):
        return [_shifted(item, by) for item in value]
    if not isinstance(value, dict):
        return value
    names = ("number", "blockNumber", "fromBlock", "toBlock")
    return {k: hex(int(v, 16) + by) if k in names and v else _shifted(v, by) for k, v in value.items()}


def test_rounds_are_read_where_contracts_see_the_parent_chains_block_numbers(anvil, tmp_path):
    """As on Arbitrum: the RPC's heights are far from what `block.number` gives."""
    offset = 5000
    _run(tmp_path / "out", "--rpc", anvil)
    stored = json.loads((tmp_path / "out/deployment.json").read_text())
    (tmp_path / "moved.json").write_text(json.dumps(stored | {"block": stored["block"] + offset}))

    def moved(method):
        def rule(*params):
            is_height = lambda p: isinstance(p, str) and p.startswith("0x") and len(p) < 12  # noqa: E731
            lowered = [hex(int(p, 16) - offset) if is_height(p) else _shifted(p, -offset) for p in params]
            answer = _shifted(proxy.node(method, *lowered), offset)
            return answer | {"l1BlockNumber": "0x1"} if method == "eth_getBlockByNumber" else answer

        return rule

    with run_proxy(anvil) as proxy:
        methods = ("getBlockByNumber", "getLogs", "getBlockReceipts", "getTransactionByHash")
        proxy.rules |= {f"eth_{m}": moved(f"eth_{m}") for m in (*methods, "getTransactionReceipt", "call")}
        ledger = Market(Chain.connect(proxy.url), tmp_path / "moved.json")._ledger
        assert ledger.round(1).finished and audit_ledger(ledger).ok


def test_abi_prints_what_a_deployment_answers_to(_street):
    from web3 import Web3

    url, _, market, _ = _street
    abis, contracts = json.loads(_invoke("abi").stdout), market._ledger.deployment.contracts
    assert abis.keys() >= contracts.keys()
    exchange = Web3(Web3.HTTPProvider(url)).eth.contract(contracts["Exchange"], abi=abis["Exchange"])
    assert exchange.functions.TOKEN().call() == market._ledger.deployment.token
