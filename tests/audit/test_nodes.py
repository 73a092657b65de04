"""An honest market behind nodes that forget or refuse. Nothing that they do may become a finding."""

import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from te_chain.audit import audit_ledger, export_ledger
from te_chain.chain import Chain
from te_chain.cli import main
from te_chain.ledger.ledger import Ledger
from tests.audit.history import eventful
from tests.chain.processes import run_anvil
from tests.chain.proxy import Refuse, run_proxy
from tests.web.support import rebuilt


@pytest.fixture(scope="module")
def honest():
    with run_anvil() as server:
        yield server.url, eventful(Chain.connect(server.url)).ledger


@pytest.fixture
def proxy(honest):
    with run_proxy(honest[0]) as running:
        yield running


@pytest.fixture
def through(honest, proxy):
    return lambda **changes: Ledger(Chain.connect(proxy.url), replace(honest[1].deployment, **changes))


@pytest.fixture
def command(honest, proxy, tmp_path):
    honest[1].deployment.save(path := tmp_path / "deployment.json")
    return lambda *more: CliRunner().invoke(
        main, ["audit", "--rpc", proxy.url, "--deployment", str(path), *more]
    )


def forget_hashes(proxy):
    """geth indexes only its newest 2,350,000 blocks by transaction hash."""
    proxy.rules |= dict.fromkeys(("eth_getTransactionByHash", "eth_getTransactionReceipt"), lambda _: None)


def hide_logs(proxy, is_hidden):
    def shown(logs):
        return [log for log in logs if not is_hidden(log)]

    proxy.rules["eth_getLogs"] = lambda query: shown(proxy.node("eth_getLogs", query))
    proxy.rules["eth_getBlockReceipts"] = lambda block: [
        receipt | {"logs": shown(receipt["logs"])} for receipt in proxy.node("eth_getBlockReceipts", block)
    ]


def assert_unfinished(report):
    assert (report.ok, report.findings) == (False, ())
    assert "keeps the blocks, receipts and logs from block" in report.unfinished[-1]
    assert str(report).startswith("The audit could not finish") and "FAILED" not in str(report)


def test_a_pruned_transaction_index_changes_nothing(honest, proxy, through, tmp_path):
    forget_hashes(proxy)
    assert audit_ledger(through()) == audit_ledger(honest[1]) and audit_ledger(honest[1]).ok
    assert rebuilt(through()) == rebuilt(honest[1])
    assert export_ledger(through(), tmp_path) > 20


def test_a_pruned_index_does_not_hide_a_false_deployment_file(honest, proxy, through):
    forget_hashes(proxy)
    transactions = honest[1].deployment.transactions | {"Exchange": "0x" + "1" * 64}
    assert [found.rule for found in audit_ledger(through(transactions=transactions)).findings] == ["creation"]


def test_expired_blocks(honest, proxy, through):
    def block(tag, full):
        is_old = tag.startswith("0x") and int(tag, 16) <= honest[1].deployment.block
        return None if is_old else proxy.node("eth_getBlockByNumber", tag, full)

    forget_hashes(proxy)
    proxy.rules["eth_getBlockByNumber"] = block
    assert_unfinished(audit_ledger(through()))


@pytest.mark.parametrize("says_so", [False, True])
def test_pruned_receipts(honest, proxy, through, says_so):
    """`reth --full` drops old receipts, and with them the logs."""
    kept_from = honest[1].round(2).opened_block
    hide_logs(proxy, lambda log: int(log["blockNumber"], 16) < kept_from)
    logs, receipts = (proxy.rules[method] for method in ("eth_getLogs", "eth_getBlockReceipts"))

    def refusing(query):
        if says_so and int(query["fromBlock"], 16) < kept_from:
            raise Refuse("pruned history unavailable")
        return logs(query)

    proxy.rules["eth_getLogs"] = refusing
    proxy.rules["eth_getBlockReceipts"] = lambda at: receipts(at) if int(at, 16) >= kept_from else None
    proxy.rules["eth_getTransactionReceipt"] = lambda _: None
    assert_unfinished(audit_ledger(through()))


def test_no_kind_of_event_that_is_left_out_becomes_a_finding(honest, proxy, through):
    firsts = {event.name: event.log for event in list(honest[1].events())[::-1]}
    unfinished = set()
    for name, gone in firsts.items():
        place = (hex(gone.block_number), hex(gone.log_index))
        hide_logs(proxy, lambda log, place=place: (log["blockNumber"], log["logIndex"]) == place)
        report = audit_ledger(through())
        assert report.findings == (), name
        unfinished |= {name} if report.unfinished else set()
    assert {"Deposited", "BidPlaced", "Registered", "ReadingsPosted", "RoundEnded"} <= unfinished


def test_a_brief_rate_limit_is_waited_out(proxy, through):
    def limited(tx_hash):
        proxy.statuses += [429] * 4
        return proxy.node("eth_getTransactionByHash", tx_hash)

    proxy.once("eth_getTransactionByHash", limited)
    assert audit_ledger(through()).ok and not proxy.statuses


def test_the_command_says_that_it_could_not_finish(proxy, command):
    def refused(_):
        proxy.statuses += [403] * 99
        return

    proxy.once("eth_getTransactionByHash", refused)
    ended = command("--json")
    assert (ended.exit_code, json.loads(ended.stdout)["findings"]) == (1, [])
    assert "The audit could not finish, and has no finding" in ended.stderr

    proxy.statuses.clear()
    hide_logs(proxy, lambda log: True)
    ended = command()
    assert ended.exit_code == 1 and "Use a node that" in ended.stdout and "FAILED" not in ended.stdout
