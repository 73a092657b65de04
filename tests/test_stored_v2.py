"""What version 2 wrote must keep opening. tools/freeze.py writes these files, and never after its release.

`v2.tar.xz` holds a synthetic archive for each market and for three phases, with the balances that it ends in,
and their scenarios. It also holds an audit's state, a pilot's folder after a day's replay, a node's data
with an open round, an archive of that, a signed bid and withdrawal, and the hashes of the contracts.
"""

import hashlib
import json
import tarfile
from dataclasses import astuple
from pathlib import Path
from subprocess import PIPE

import pytest

from te_chain import Chain, Key, Market
from te_chain.audit import audit_ledger, open_archive
from te_chain.inputs.scenario import load_scenario
from te_chain.ledger.compiled import FOLDERS
from te_chain.scenarios import load_simulation
from tests.chain.processes import run_node
from tests.pilot.streets import up

ARCHIVES = ("dlmp", "double-auction", "day-ahead", "real-time", "flexibility", "p2p", "three-phase")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(Path(__file__).parent / "data" / "stored" / "v2.tar.xz") as bundle:
        bundle.extractall(folder, filter="data")
    return folder / "v2"


def read(path):
    return json.loads(path.read_text())


def test_the_contracts_have_not_changed(stored):
    hashes = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in FOLDERS[2].glob("*.json")}
    assert hashes == read(stored / "artifacts.json")


@pytest.mark.parametrize("name", ARCHIVES)
def test_an_archive_still_passes_with_the_same_balances(stored, name):
    ledger = open_archive(stored / name)
    assert audit_ledger(ledger).ok
    addresses = ledger.directory().addresses
    balances = {account: list(astuple(ledger.balances(address))) for account, address in addresses.items()}
    assert balances == read(stored / "balances.json")[name]


def test_an_audit_still_resumes_from_its_state(stored):
    report = audit_ledger(open_archive(stored / "double-auction"), state=stored / "audit-state")
    assert report.ok and report.rounds == 1


def test_the_scenarios_still_load(stored):
    simulations = [load_simulation(load_scenario(path)) for path in stored.glob("scenarios/*/*.yaml")]
    assert len(simulations) == 7
    assert all(next(simulation.plans()).auction.book.orders for simulation in simulations)


def test_signed_messages_are_still_relayed(stored):
    ledger, relayer = open_archive(stored / "open-round"), Key.generate()
    ledger.chain.fund([relayer.address])
    market = Market(ledger.chain, stored / "deployment.json")
    assert market.relay(relayer, [read(stored / "farm.bid"), read(stored / "farm.withdrawal")]) == {}
    assert [order.quantity_j for order in market.auction(1).book.orders] == [36_000_000, 144_000_000]
    assert ledger.token.call("balanceOf", ledger.directory().addresses["farm"]) == 30_000_000


def test_a_stored_node_still_frees_its_collateral(stored):
    with run_node(stored / "node", "--allow-jumps") as node:
        chain, stranger = Chain.connect(node.url), Key.generate()
        chain.fund([stranger.address])
        market = Market(chain, stored / "deployment.json")
        market.wait(1, "result_deadline")
        market.settle(stranger, 1)
        assert market.account("farm")["free"] == 100
        assert market.audit().ok


def test_a_pilots_folder_still_opens(stored):
    with up(
        stored / "scenarios/pilot/street.yaml", "--data", stored / "pilot", "--replay", 1, stdout=PIPE
    ) as process:
        document = json.load(process.stdout)
    assert document["audit"]["ok"] and document["bills"] == read(stored / "pilot-bills.json")
