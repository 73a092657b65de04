"""Writes the stored files of the contracts' current version: `python -m tools.freeze`.

Run it last before that version is released, and never afterwards. tests/test_stored_v2.py reads the result.
"""

import hashlib
import json
import shutil
import subprocess
import sys
import tarfile
from dataclasses import astuple
from pathlib import Path
from tempfile import TemporaryDirectory

from te_chain import Chain, Key, Market, Orders, Timetable, run_scenario
from te_chain.audit import audit_ledger, open_archive
from te_chain.client.relaying import sign_action
from te_chain.ledger.accounts import Action
from te_chain.ledger.compiled import FOLDER, VERSION
from te_chain.ledger.deployment import Deployment
from te_chain.ledger.ledger import Ledger
from tests.chain.processes import run_node
from tests.pilot.streets import up, write_pilot
from tests.simulation import test_tariffs as tariffs
from tests.three_phase import test_commands as phases

ROOT = Path(__file__).parents[1]


def write_json(path, document):
    path.write_text(json.dumps(document, indent=1))


def scenarios(folder):
    """Writes a scenario for each market that has no small example, and returns all of them by name."""
    found = {"dlmp": "ieee33-dlmp", "flexibility": "campus-flexibility", "real-time": "ieee33-real-time"}
    files = {"street.m": tariffs.NETWORK, "bids.csv": tariffs.BIDS, "members.csv": tariffs.MEMBERS}
    files |= {"scenario.yaml": tariffs.SCENARIO, "first.csv": tariffs.FIRST, "second.csv": tariffs.SECOND}
    for name in ("double-auction", "three-phase"):
        (folder / name).mkdir(parents=True)
    for name, text in files.items():
        (folder / "double-auction" / name).write_text(text)
    found["double-auction"] = folder / "double-auction" / "scenario.yaml"
    found |= {market: write_pilot(folder / market, days=1, market=market) for market in ("day-ahead", "p2p")}
    bids = "car,h.2,buy,30,0.5\npump,a.3.1,buy,5,0.4\nbarn,b,sell,6,0.05\n"
    found["three-phase"] = phases.scenario(folder / "three-phase", phases.GRID + bids)
    for example in ("village", "village-three-phase"):
        shutil.copytree(ROOT / "examples" / example, folder / example)
    return found


def write_archives(out, scratch):
    balances = {}
    for name, scenario in scenarios(out / "scenarios").items():
        run_scenario(scenario, scratch / name)
        (out / name).mkdir()
        for file in ("deployment.json", "ledger.jsonl"):
            shutil.copy(scratch / name / file, out / name)
        ledger = open_archive(out / name)
        addresses = ledger.directory().addresses
        balances[name] = {
            account: astuple(ledger.balances(address)) for account, address in addresses.items()
        }
    write_json(out / "balances.json", balances)
    audit_ledger(open_archive(out / "double-auction"), state=out / "audit-state")


def write_pilot_folder(out):
    scenario = write_pilot(out / "scenarios" / "pilot")
    with up(scenario, "--data", out / "pilot", "--replay", 1, stdout=subprocess.PIPE) as process:
        write_json(out / "pilot-bills.json", json.load(process.stdout)["bills"])


def write_open_round(out):
    deployment = out / "deployment.json"
    with run_node(out / "node", "--allow-jumps") as node:
        chain, operator, farm = Chain.connect(node.url), Key.generate(), Key.generate()
        chain.fund([operator.address, farm.address])
        market = Market.deploy(chain, operator)
        market.save(deployment)
        market.register(operator, "farm", farm.address, bus=3, import_kw=50, export_kw=50, network="ieee33")
        market.deposit(farm, 100, mint=True)
        number = market.open(operator, "ieee33-agents", Timetable(start_utc_s=chain.now() + 86_400), bond=0)
        market.bid(farm, number, Orders.sell(10, 0.1))
        write_json(out / "farm.bid", market.sign_bid(farm, number, Orders.sell(40, 0.1)))
        withdrawal = Action("Withdrawal", farm.address, (farm.address, 30_000_000))
        ledger = Ledger(chain, Deployment.load(deployment))
        write_json(out / "farm.withdrawal", sign_action(ledger, farm, withdrawal, 2**40))
        export = ("export", "--rpc", node.url, "--deployment", deployment, "--out", out / "open-round")
        subprocess.run([sys.executable, "-m", "te_chain", *export], check=True)
        node.process.terminate()
        node.process.wait()


def without_owner(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        (out := Path(scratch) / f"v{VERSION}").mkdir()
        write_archives(out, Path(scratch))
        write_pilot_folder(out)
        write_open_round(out)
        hashes = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in FOLDER.glob("*.json")}
        write_json(out / "artifacts.json", hashes)
        with tarfile.open(ROOT / "tests" / "data" / "stored" / f"{out.name}.tar.xz", "w:xz") as bundle:
            bundle.add(out, out.name, filter=without_owner)
