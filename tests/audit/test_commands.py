"""`audit` and `export`, as a user runs them."""

import json
import shutil
from dataclasses import replace

import pytest
from click.testing import CliRunner

from te_chain.audit import audit_ledger, open_archive
from te_chain.chain import Chain, Tx, export
from te_chain.cli import main
from te_chain.core.results import Fill
from te_chain.ledger.deployment import deploy
from te_chain.ledger.ledger import Ledger
from te_chain.markets import market
from tests.audit.history import eventful
from tests.audit.rounds import local, play, stage_for
from tests.audit.test_deployment import COMMITTEE, OPERATOR, constructor
from tests.chain.processes import run_anvil
from tests.ledger.harness import buy, sell

PAIR = local(sell("a", 5, 2), buy("b", 5, 3))


def command(*words, **env):
    env = {"TE_CHAIN_RPC": None, "TE_CHAIN_DEPLOYMENT": None} | env
    return CliRunner().invoke(main, list(map(str, words)), env=env, catch_exceptions=False)


def recorded(folder, planned=PAIR, result=None):
    chain = Chain.embedded()
    chain.record(folder / "ledger.jsonl")
    stage = stage_for(planned, chain)
    stage.ledger.deployment.save(folder / "deployment.json")
    play(stage, planned, result)
    return stage.ledger


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, recorded(folder)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run")


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with run_anvil() as server:
        stage, path = eventful(Chain.connect(server.url)), tmp_path_factory.mktemp("live") / "deployment.json"
        stage.ledger.deployment.save(path)
        yield stage, ("--rpc", server.url, "--deployment", path)


def test_a_folder_passes(original):
    folder, ledger = original
    done = command("audit", folder, "--json", TE_CHAIN_RPC="unused")
    document = json.loads(done.stdout)
    assert (done.exit_code, document["ok"], document["rounds"], document["findings"]) == (0, True, 1, [])
    assert document == audit_ledger(ledger).to_json()
    assert "Replaying" in done.stderr


def test_an_audit_of_an_archive_resumes_as_the_history_grows(tmp_path):
    chain = Chain.embedded()
    chain.record(tmp_path / "ledger.jsonl")
    stage, resumed = stage_for(PAIR, chain), ("audit", tmp_path, "--state", tmp_path / "state", "--json")
    play(stage, PAIR)
    shorter = (tmp_path / "ledger.jsonl").read_bytes()
    assert json.loads(command(*resumed).stdout)["rounds"] == 1
    play(stage, replace(PAIR, terms=replace(PAIR.terms, start_utc_s=PAIR.terms.start_utc_s + 86_400)))
    again = json.loads(command(*resumed).stdout)
    assert again["rounds"] == 2 and again["notes"][0].startswith("Resumed after block")
    assert again | {"notes": []} == audit_ledger(stage.ledger).to_json()
    (tmp_path / "ledger.jsonl").write_bytes(shorter)
    done = command(*resumed)
    assert done.exit_code == 2 and "shortened or rewritten" in done.stderr


def test_the_archive_alone_is_enough(original, tmp_path):
    bare = shutil.copy(original[0] / "ledger.jsonl", tmp_path / "copy.jsonl")
    assert open_archive(bare).deployment == original[1].deployment


def test_a_finding_exits_1_and_names_stay_plain_text(tmp_path):
    planned = local(sell("a\x1b[2J\nAudit passed.", 5, 2), buy("b", 5, 3))
    recorded(tmp_path, planned, replace(market(planned.market).clear(planned), fills=(Fill(0, 0),) * 2))
    done = command("audit", tmp_path, "--rounds")
    assert done.exit_code == 1 and done.stdout.startswith("Audit FAILED")
    assert "account a?[2J?Audit passed." in done.stdout and "1  settled  double-auction" in done.stdout


def change(lines):
    entry = json.loads(lines[8])
    raw = entry["raw"][:-1] + ("0" if entry["raw"][-1] != "0" else "1")
    return [*lines[:8], json.dumps(entry | {"raw": raw}) + "\n", *lines[9:]]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (change, "line 9: the line was changed"),
        (lambda lines: lines[:8] + lines[9:], "line 9: this was written as line 10"),
        (lambda lines: lines[:-1], "cut off after this line"),
        (lambda lines: [*lines[:-1], lines[-1][:100]], "cut off in this line"),
        (lambda _: [], "the archive is empty"),
    ],
)
def test_a_damaged_archive_fails_clearly(folder, damage, message):
    path = folder / "ledger.jsonl"
    path.write_text("".join(damage(path.read_text().splitlines(keepends=True))))
    done = command("audit", folder, "--json")
    document = json.loads(done.stdout)
    assert (done.exit_code, document["ok"], document["findings"][0]["rule"]) == (1, False, "archive")
    assert message in done.stderr and message in document["findings"][0]["message"]


def test_an_archive_rewritten_with_less_in_it(original, tmp_path):
    ledger = original[1]
    logs = ledger.chain.logs([ledger.token.address, *ledger.deployment.contracts.values()])
    hashes = list(dict.fromkeys([*ledger.deployment.transactions.values(), *(log.tx_hash for log in logs)]))
    bid = ledger.round(1).entries[0].tx_hash
    for name, kept, message in (
        ("bid", [own for own in hashes if own != bid], "a transaction that it depends on is missing"),
        ("token", hashes[:1], "holds no deployment"),
    ):
        export(ledger.chain, kept, tmp_path / name)
        done = command("audit", tmp_path / name)
        assert done.exit_code == 1 and message in done.stderr
    # The start of a history is a history, and only its last transaction gives it away.
    export(ledger.chain, hashes[:-1], tmp_path / "start")
    assert f"transaction {hashes[-2]}" in command("audit", tmp_path / "start").stdout


def test_a_deployment_file_that_disagrees(folder, original):
    replace(original[1].deployment, token=OPERATOR.address).save(folder / "deployment.json", overwrite=True)
    done = command("audit", folder, "--json")
    assert (done.exit_code, json.loads(done.stdout)["ok"]) == (1, False)
    assert "does not agree" in done.stderr and "the token" in done.stderr


def test_bad_usage_exits_2(folder, tmp_path):
    for words, message in (
        ((), "Name a run's folder"),
        ((tmp_path / "none",), "no such folder"),
        ((tmp_path,), "has no ledger.jsonl"),
        ((folder, "--rpc", "unused"), "not both"),
        (("--rpc", "unused"), "--deployment FILE"),
        (("--deployment", folder / "deployment.json"), "--rpc URL"),
        ((folder, "--state", tmp_path / "none" / "state.json"), "there is no folder"),
    ):
        done = command("audit", *words)
        assert done.exit_code == 2 and message in done.stderr


def test_an_export_replays_to_the_same_audit(live, tmp_path):
    stage, source = live
    # Tokens that reach their depositor by a plain transfer, and a plain approval.
    ledger, (a, c) = stage.ledger, (stage.keys[name] for name in "ac")
    ledger.send(c, ledger.token.tx("transfer", a.address, 5))
    ledger.send(a, Tx(c.address, value=1))
    ledger.send(a, ledger.token.tx("approve", ledger.exchange.address, 5))
    ledger.send(a, ledger.exchange.tx("deposit", a.address, 5))
    assert command("export", *source, "--out", tmp_path).exit_code == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["deployment.json", "ledger.jsonl"]
    on_chain = command("audit", "--json", TE_CHAIN_RPC=source[1], TE_CHAIN_DEPLOYMENT=str(source[3]))
    assert on_chain.exit_code == 0 and json.loads(on_chain.stdout)["rounds"] == 6
    assert command("audit", tmp_path, "--json").stdout == on_chain.stdout
    again = command("export", *source, "--out", tmp_path)
    assert again.exit_code == 2 and "--overwrite" in again.stderr


def test_confirmations_leave_the_newest_blocks_out(live):
    newest, earlier = (
        json.loads(command("audit", *live[1], "--json", "--confirmations", n).stdout) for n in (0, 9)
    )
    assert earlier["ok"] and earlier["last_block"] < newest["last_block"]


def test_a_token_from_elsewhere(live, tmp_path):
    first = live[0].ledger
    chain, path, out = first.chain, tmp_path / "deployment.json", tmp_path / "out"
    chain.fund([OPERATOR.address])
    source = ("export", "--rpc", live[1][1], "--deployment", path, "--out", out, "--overwrite")

    # This one has been paid into another exchange, which the archive would not hold.
    deploy(chain, OPERATOR, COMMITTEE, first.token.address)[0].save(path)
    assert "--token-creation" in command(*source).stderr
    done = command(*source, "--token-creation", first.deployment.transactions["TestToken"])
    assert done.exit_code == 1 and "cannot be archived: transaction 0x" in done.stderr
    assert list(out.iterdir()) == []

    token = chain.send(OPERATOR, constructor(chain.code(first.token.address) + b"\0"))
    ledger = Ledger(chain, deploy(chain, OPERATOR, COMMITTEE, token.contract_address)[0])
    ledger.deployment.save(path, overwrite=True)
    assert (
        "did not create"
        in command(*source, "--token-creation", first.deployment.transactions["Exchange"]).stderr
    )
    assert command(*source, "--token-creation", token.tx_hash).exit_code == 0
    assert "not the test token" in command("audit", out).stdout


def test_a_deployment_that_is_not_confirmed_yet_gets_no_verdict(live):
    done = command("audit", *live[1], "--confirmations", 10_000)
    assert done.exit_code == 1 and not done.stdout and "enough confirmations yet" in done.stderr
    assert "Audit passed" in command("audit", *live[1], "--confirmations", 1).stdout
