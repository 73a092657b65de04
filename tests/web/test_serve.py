import socket
import sys

import requests
from click.testing import CliRunner

from te_chain.audit import export_ledger
from te_chain.chain import Chain
from te_chain.cli import main
from te_chain.markets import market
from tests.audit.rounds import local, stage_for
from tests.chain.processes import _serving
from tests.ledger.harness import buy, closed, sell


def serving(*arguments):
    return _serving(sys.executable, "-m", "te_chain", "serve", "--port", 0, *arguments)


def test_an_archive_is_served_as_its_report_shows_it(view, history, tmp_path):
    export_ledger(history.ledger, tmp_path / "run")
    offline = view(history.ledger)
    with serving(tmp_path / "run", "--allow-origin", "http://localhost:5173") as server:
        for origin, allowed in (("http://localhost:5173", True), ("http://localhost:5174", False)):
            headers = requests.get(f"{server.url}/api/v1/status", headers={"Origin": origin}).headers
            assert headers.get("Access-Control-Allow-Origin") == (origin if allowed else None)
        served = view(server.url)
        served.page.locator("#verdict", has_text="Audit passed").wait_for()
        for path in (
            "rounds/1/money",
            "rounds/1/orders",
            "accounts",
            f"accounts/{history.keys['a'].address}/1",
        ):
            assert served.go(path) == offline.go(path)
        assert all(url.startswith(server.url) for url in served.requests)
        served.page.close()
        server.process.terminate()
        assert server.process.wait(60) == 0


def test_a_live_page_follows_the_chain_through_a_reorganisation(view, anvil, tmp_path):
    planned = local(sell("a", 10, 5), buy("b", 10, 9))
    stage = stage_for(planned, Chain.connect(anvil))
    stage.ledger.deployment.save(tmp_path / "deployment.json")
    record, auction = closed(stage, planned)
    fork = stage.ledger.chain.snapshot()
    index = tmp_path / "index.sqlite"
    with serving("--rpc", anvil, "--deployment", tmp_path / "deployment.json", "--index", index) as server:
        viewer = view(f"{server.url}/#/rounds/1")
        badge = viewer.page.locator("main .badge")
        badge.get_by_text("Open").wait_for()
        stage.post(record, auction, market(auction.market).clear(auction))
        stage.settle(1, lambda due: due)
        badge.get_by_text("Settled").wait_for()
        assert requests.get(f"{server.url}/api/v1/payouts", timeout=60).json()["total"] == 4
        stage.ledger.chain.revert(fork)
        badge.get_by_text("Open").wait_for()
        badge.get_by_text("No result to audit").wait_for()
        assert requests.get(f"{server.url}/api/v1/payouts", timeout=60).json()["total"] == 0
        # Until the first pass has ended, the round is not there.
        viewer.errors[:] = [error for error in viewer.errors if "404" not in error]
        viewer.page.close()


def test_bad_arguments_are_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, words in (
            (["--port", "0"], "Name a run's folder"),
            (["--port", "0", str(tmp_path)], "has no ledger.jsonl"),
            (["--port", str(taken.getsockname()[1]), str(tmp_path)], "Cannot listen"),
        ):
            result = CliRunner().invoke(main, ["serve", *arguments])
            assert result.exit_code == 2 and words in result.output
