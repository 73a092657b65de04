"""Brownie and te-chain share one deployment. Runs once `tools/brownie --version` has installed Brownie."""

import os
import shutil
import socket
import subprocess
from collections import Counter
from decimal import Decimal

import pytest

import te_chain
from te_chain.chain import Chain, Key, save_key
from te_chain.ledger.deployment import Deployment
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.settling import net_payouts_units
from tests.chain.probe import deploy, funded
from tests.chain.processes import ROOT

pytestmark = pytest.mark.skipif(
    not (ROOT / ".tools/brownie/pins.txt").exists(), reason="install Brownie with: tools/brownie --version"
)
PASSWORD = "correct horse"
SELLER, BUYER = "bus4-sell", "bus7-buy"


@pytest.fixture(scope="module", autouse=True)
def installed():
    """Any change of pins is installed while pip still has the user's own home."""
    subprocess.run([ROOT / "tools/brownie", "--version"], check=True, capture_output=True)


class Brownie:
    def __init__(self, folder, root=ROOT, **environment):
        self.folder, self.root, self.keys = folder, root, {}
        own = {name: value for name, value in os.environ.items() if not name.startswith("TE_CHAIN")}
        self.environment = own | {"HOME": str(folder), "TE_CHAIN_PASSWORD_FILE": "password", **environment}
        (folder / "password").write_text(PASSWORD + "\n")

    def key(self, name):
        if name not in self.keys:
            self.keys[name] = Key.generate()
            save_key(
                self.keys[name], self.folder / f"{name}.json", self.folder / "password", scrypt_cost=2**4
            )
            Chain.connect(self.environment["TE_CHAIN_RPC"]).fund([self.keys[name].address])
        return self.keys[name]

    def __call__(self, who, script, *words, status=0, **environment):
        if who:
            self.key(who)
            environment["TE_CHAIN_KEY"] = f"{who}.json"
        command = [self.root / "tools/brownie", "run", script, "main", *map(str, words)]
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment | environment, capture_output=True, text=True
        )
        output = done.stdout + done.stderr
        assert done.returncode == status, output
        assert PASSWORD not in output and 'File "' not in output, output
        return output


@pytest.mark.parametrize("server", ["anvil", "node"])
def test_brownie_deploys_and_bids_and_te_chain_settles_and_audits(server, request, tmp_path):
    url = request.getfixturevalue(server)
    brownie = Brownie(tmp_path, TE_CHAIN_RPC=url)
    key = brownie.key
    posts = [f"{post}={key(post).address}" for post in ("meter", "dso", "provider")]
    oracles = [key(f"oracle{number}") for number in range(3)]
    brownie("operator", "deploy", "oracles=oracle0.json,oracle1.json,oracle2.json", *posts, "decimals=18")

    # With only two of its players, the example's feeder cannot carry its full load.
    scenario = shutil.copytree(ROOT / "examples/ieee33-dlmp", tmp_path / "feeder") / "scenario.yaml"
    scenario.write_text(scenario.read_text() + "load_scale: 0.5\n")
    market = te_chain.Market(Chain.connect(url), tmp_path / "deployment.json")
    for name in (SELLER, BUYER, "grid", "retailer"):
        market.register(key("operator"), name, key(name).address, scenario=scenario)
    market.deposit(key("dso"), 10**6, mint=True, pledge=True)
    number = market.open(key("operator"), scenario)
    for name in (BUYER, "grid", "retailer"):
        market.deposit(key(name), 10**7, mint=True)
    for name in ("grid", "retailer"):
        market.bid(key(name), number, te_chain.Orders.from_scenario(scenario))
    if server == "anvil":
        assert "the contract refused: bus4-sell" in brownie(SELLER, "bid", number, "sell:12@2", status=1)
    brownie(SELLER, "deposit", "50000.5", "mint=yes")
    brownie(SELLER, "bid", number, "sell:12@2", "sell:24@4.2:1", "sell:24@8")
    brownie(BUYER, "bid", number, "buy:40.5@10")
    orders = [own for own in market.auction(number).book.orders if own.participant in (SELLER, BUYER)]
    assert [(own.bus, own.side.value, own.quantity_j, own.price_nano, own.period) for own in orders] == [
        (3, "sell", 43_200_000, 2_000_000_000, 0),
        (3, "sell", 86_400_000, 4_200_000_000, 0),
        (3, "sell", 86_400_000, 8_000_000_000, 0),
        (6, "buy", 145_800_000, 10_000_000_000, 0),
    ]

    market.wait(number, "book_closes")
    for oracle in oracles[:2]:
        service = market.oracle(oracle)
        while service.step():
            pass
    market.wait(number, "delivery_ends")
    market.meter(key("meter"), number, {SELLER: [30.0], BUYER: [-40.5]})

    lines = [line.split() for line in brownie(None, "settlement", number).splitlines()]
    shown = Counter()
    for words in (words for words in lines if words and words[-1].startswith("0x")):
        shown[words[0]] += Decimal(words[3])
    ledger = Ledger(market.chain, Deployment.load(tmp_path / "deployment.json"))
    gains = net_payouts_units(ledger, ledger.round(number))
    assert dict(shown) == {
        ledger.directory().name(own): Decimal(f"{units}e-18") for own, units in gains.items()
    }
    assert ledger.balances(key(SELLER).address).total_units == (Decimal("50000.5") + shown[SELLER]) * 10**18
    assert shown[BUYER] < 0 and shown["dso"] > 0

    report = market.audit()
    assert report.ok and [verdict.phase for verdict in report.verdicts] == ["settled"], str(report)


def test_mistakes_are_explained_and_send_nothing(anvil, tmp_path):
    brownie = Brownie(tmp_path, TE_CHAIN_RPC=anvil)
    assert "TE_CHAIN_KEY" in brownie(None, "deploy", status=2)
    assert "password is wrong" in brownie("operator", "deploy", status=2, TE_CHAIN_PASSWORD="another")
    assert "quorum of 2 cannot be met" in brownie("operator", "deploy", "quorum=2", status=2)
    assert "oracles=" in brownie("operator", "deploy", "oracle=operator.json", status=2)
    chain = Chain.connect(anvil)
    assert "no ERC-20" in brownie("operator", "deploy", f"token={deploy(chain, *funded(chain))}", status=2)
    (tmp_path / "deployment.json").write_text("{}")
    assert "already exists" in brownie("operator", "deploy", status=2)
    assert chain.nonce(brownie.key("operator").address) == 0


def test_it_starts_its_own_anvil_in_a_checkout_with_a_dot_in_its_path(tmp_path):
    root = tmp_path / "te-chain-1.0"
    for name in ("scripts", "tools"):
        shutil.copytree(ROOT / name, root / name)
    for name in (".tools", "node_modules", "te_chain", "brownie-config.yaml"):
        (root / name).symlink_to(ROOT / name)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    output = Brownie(tmp_path, root, TE_CHAIN_BROWNIE_PORT=str(port))(None, "deploy")
    assert f"--port {port}" in output and "The exchange is at 0x" in output
    assert not (tmp_path / "deployment.json").exists()
