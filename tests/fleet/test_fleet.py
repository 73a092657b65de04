"""Fleets on real worker processes."""

import json
import os
import shutil
import signal
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import cloudpickle
import psutil
import pytest
from click.testing import CliRunner

import te_chain
from te_chain.audit import audit_ledger
from te_chain.chain import Chain, Key, save_key
from te_chain.cli import main
from te_chain.fleet import Job, archive_job, clearing_job, cluster, connect, run_jobs
from te_chain.inputs.bundled import example_names, example_path
from te_chain.inputs.scenario import load_scenario
from te_chain.simulation.onchain import Run

PASSWORD = "correct horse"


@pytest.fixture(scope="module")
def client():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TE_CHAIN_PASSWORD", PASSWORD)
        with connect(workers=2) as own:
            yield own
        assert os.environ["TE_CHAIN_PASSWORD"] == PASSWORD


@pytest.fixture
def fleet(client, monkeypatch, tmp_path):
    """The command on the module's cluster, in a folder that its workers are not in."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("te_chain.cli.fleet.connect", lambda *_: nullcontext(client))
    return lambda *args: CliRunner().invoke(main, ["fleet", *map(str, args)], catch_exceptions=False)


def feeder(folder, keys=""):
    shutil.copytree(example_path("ieee33-dlmp").parent, folder)
    with (Path(folder) / "scenario.yaml").open("a") as file:
        file.write(keys)
    return folder


def test_clearing_equals_the_serial_one_and_outlives_a_bad_feeder(fleet):
    good = [feeder("north", "rounds: 2\nload_scale: [0.5, 0.9]\n"), "campus-flexibility", "ieee33-real-time"]
    bad = [feeder("misspelt", "round: 2\n"), feeder("overloaded", "load_scale: 3\n"), "absent.yaml"]
    done = fleet("clear", *bad, *good, "--json", "--out", "out")
    report = json.loads(done.stdout)
    assert done.exit_code == 1 and not report["ok"]
    assert [(own["source"], own["status"]) for own in report["feeders"]] == list(
        zip(bad + good, [2, 1, 2, 0, 0, 0], strict=True)
    )
    for own in report["feeders"][:3]:
        with pytest.raises(te_chain.TeChainError) as serial:
            te_chain.clear_scenario(own["source"])
        assert (own["error"], own["result"]) == (str(serial.value), None)
    for own in report["feeders"][3:]:
        assert own["result"] == json.loads(json.dumps(te_chain.clear_scenario(own["source"])))
    CliRunner().invoke(main, ["clear", "north", "--out", "serial"])
    written = [
        {own.name: own.read_bytes() for own in Path(name).iterdir()} for name in ("out/north", "serial")
    ]
    assert written[0] == written[1] and "prices.csv" in written[0]

    again = fleet("clear", "north", feeder("south"), "--out", "out")
    assert again.exit_code == 2 and "already exists" in again.stderr and Path("out/south/fills.csv").exists()
    assert "Rename all but one" in fleet("clear", "north", "north/scenario.yaml", "--out", "out").stderr


def test_audits_equal_the_serial_ones(fleet, anvil):
    ledger, _ = Run(load_scenario("campus-flexibility")).execute(Chain.connect(anvil), Path("run"))
    for name in ("cut", "other"):
        shutil.copytree("run", name)
    Path("cut/ledger.jsonl").write_text("".join(Path("run/ledger.jsonl").read_text().splitlines(True)[:-1]))
    stated = json.loads(Path("run/deployment.json").read_text())
    stated["contracts"]["Clearing"] = stated["contracts"]["Calendar"]
    Path("other/deployment.json").write_text(json.dumps(stated))

    live = ("--deployment", "run/deployment.json", "--deployment", "other/deployment.json", "--rpc", anvil)
    done = fleet("audit", "run", "cut", "other", *live, "--json")
    archive, cut, other, honest, forged = json.loads(done.stdout)["feeders"]
    assert done.exit_code == 1 and [own["status"] for own in (archive, honest, forged)] == [0, 0, 1]
    assert archive["result"] == honest["result"] == json.loads(json.dumps(audit_ledger(ledger).to_json()))
    assert cut["error"].startswith("cut/ledger.jsonl, line") and "cut off" in cut["error"]
    assert other["error"].startswith("other/deployment.json does not agree with other/ledger.jsonl")
    assert (
        "other/deployment.json: [code] Clearing is not the released code" in fleet("audit", *live[2:]).stdout
    )


def test_no_key_reaches_a_worker(client, fleet, tmp_path):
    key, folder = Key.generate(), Path(feeder("north"))
    Path("password").write_text(PASSWORD)
    save_key(key, folder / "key.json", Path("password"), scrypt_cost=2**4)
    secret = json.loads((folder / "key.json").read_text())["crypto"]["ciphertext"]
    assert secret.encode() not in cloudpickle.dumps(clearing_job("north").prepare())
    with pytest.raises(te_chain.TeChainError, match="the format is not"):
        archive_job("north/key.json").prepare()
    ((_, outcome),) = run_jobs(client, [Job("careless", lambda: partial(dict, key=key))])
    assert "cannot be pickled" in outcome.error
    environments = client.run(lambda: dict(os.environ)).values()
    assert len(environments) == 2 and PASSWORD not in str(environments)


def test_a_local_cluster_listens_on_loopback_with_a_certificate(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [own for process in processes for own in process.net_connections() if own.status == "LISTEN"]
    assert {own.laddr.ip for own in sockets} == {"127.0.0.1"}
    assert all(address.startswith("tls://") for address in (client.scheduler.address, *client.nthreads()))


@pytest.mark.parametrize("name", example_names())
def test_every_market_can_travel(name):
    work = clearing_job(name).prepare()
    assert cloudpickle.loads(cloudpickle.dumps(work)).args[1].members == work.args[1].members


def test_a_worker_of_another_release_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "version", lambda _: "0.0.1")
    ((_, outcome),) = run_jobs(client, [clearing_job("campus-flexibility")])
    assert "and the client 0.0.1" in outcome.error and outcome.document is None


def test_a_killed_worker_loses_nothing(client, tmp_path):
    marker = tmp_path / "killed"

    def dies_once(work):
        if not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return work()

    jobs = [clearing_job("campus-flexibility")] * 5
    jobs.insert(2, Job("struck", lambda: partial(dies_once, jobs[0].prepare())))
    before, outcomes = client.run(os.getpid).values(), dict(run_jobs(client, jobs))
    assert int(marker.read_text()) in before
    serial = json.loads(json.dumps(te_chain.clear_scenario("campus-flexibility")))
    assert [outcomes[place].document for place in range(6)] == [serial] * 6


def test_a_feeder_that_kills_every_worker_fails_alone(client):
    # Each death would otherwise be tried three more times.
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    jobs = [Job("fatal", lambda: partial(os._exit, 1)), *[Job("sound", lambda: partial(dict, ok=True))] * 5]
    outcomes = dict(run_jobs(client, jobs))
    assert "killed each worker" in outcomes[0].error
    assert [outcomes[place].document for place in range(1, 6)] == [{"ok": True}] * 5


def test_a_scheduler_by_its_address_that_is_idle_then_works_then_is_lost(tmp_path):
    from distributed import LocalCluster

    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, host="127.0.0.1", local_directory=str(tmp_path), **options) as other:
        with connect(other.scheduler_address) as client:
            ((_, outcome),) = run_jobs(client, [clearing_job("campus-flexibility")], patience_s=0.2)
        assert "no worker" in outcome.error
        other.scale(1)
        args = ["fleet", "clear", "campus-flexibility", "--scheduler", other.scheduler_address]
        done = CliRunner().invoke(main, args)
        assert done.exit_code == 0 and "campus-flexibility  ok" in done.stdout

        with connect(other.scheduler_address) as client:
            jobs = [Job("sound", lambda: partial(dict, ok=True))] * 6
            outcomes = run_jobs(client, jobs, patience_s=5)
            finished = dict([next(outcomes)])
            other.close()
            rest = dict(outcomes)
    assert [own.document for own in finished.values()] == [{"ok": True}]
    assert sorted(finished | rest) == list(range(6)) and "the cluster was lost" in rest[5].error


def test_without_dask_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(cluster, "find_spec", lambda name: None)
    done = CliRunner().invoke(main, ["fleet", "clear", "ieee33-dlmp"])
    assert done.exit_code == 2 and "pip install 'te-chain[dask]'" in done.stderr
