"""A small nodal market whose payouts can be worked out by hand, and ways to act in it."""

import json
import os
from decimal import Decimal
from unittest.mock import patch

import pytest
from click.testing import CliRunner

from te_chain import Chain, Key, Market, Orders
from te_chain.chain import save_key
from te_chain.cli import main
from te_chain.ledger.deployment import Committee, deploy

PASSWORD = "not a secret"
ORACLES = ("oracle1", "oracle2", "oracle3")
MEMBERS = ("grid", "retailer", "farm", "mill", "shop")
NAMES = ("operator", "meter", "dso", "provider", "relayer", *ORACLES, *MEMBERS)
KEYS = {name: Key.from_seed(b"roles " + name.encode()) for name in NAMES}

# Synthetic. The lines have no resistance and no limit, so every bus has the grid's price.
NETWORK = """function mpc = street
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [
10 3 0    0 0 0 1 1 0 11 1 1.1 0.9;
20 1 0.1  0 0 0 1 1 0 11 1 1.1 0.9;
30 1 0    0 0 0 1 1 0 11 1 1.1 0.9;
];
mpc.gen = [10 0 0 9 -9 1 1 1 9 -9];
mpc.branch = [
10 20 0 0.001 0 0 0 0 0 0 1 -360 360;
20 30 0 0.001 0 0 0 0 0 0 1 -360 360;
];
"""
BIDS = """participant,bus,side,quantity_kwh,price
grid,10,sell,inf,5
grid,10,buy,inf,3
farm,30,sell,40,2
mill,20,buy,30,8
shop,30,buy,10,4
"""
SCENARIO = """market: dlmp
network: street.m
bids: bids.csv
earn_split: false
price_floor: 0
price_cap: 20
shortfall_price: 9
surplus_price: 1
"""
# At a price of 5: the farm sells 40, the mill buys 30, the fixed load is 100, and the grid sells the rest.
PAYOUTS = {"farm": 200, "mill": -150, "shop": 0, "retailer": -500, "grid": 450, "dso": 0, "provider": 0}
DEPOSIT = 10_000
version_1 = pytest.mark.parametrize("version", [1])
both_versions = pytest.mark.parametrize("version", [1, 2])


def write_files(folder):
    for name, text in (("street.m", NETWORK), ("bids.csv", BIDS), ("scenario.yaml", SCENARIO)):
        (folder / name).write_text(text)
    return folder / "scenario.yaml"


def write_keystores(folder, keys=KEYS):
    with patch.dict(os.environ, TE_CHAIN_PASSWORD=PASSWORD):
        for name, key in keys.items():
            save_key(key, folder / f"{name}.json", scrypt_cost=2**4)


def deployed(chain=None, version=2, **posts):
    chain = chain or Chain.embedded()
    chain.fund([key.address for key in KEYS.values()])
    posts |= {post: KEYS[post].address for post in ("meter", "dso", "provider")}
    if version == 1:
        committee = Committee(tuple(KEYS[name].address for name in ORACLES), 2, **posts)
        return Market(chain, deploy(chain, KEYS["operator"], committee, version=1)[0])
    return Market.deploy(chain, KEYS["operator"], oracles=[KEYS[name].address for name in ORACLES], **posts)


def ready(scenario, chain=None, version=2, **posts):
    """With everyone registered and in funds."""
    market = deployed(chain, version, **posts)
    for name in MEMBERS:
        market.register(KEYS["operator"], name, KEYS[name].address, scenario=scenario)
        market.deposit(KEYS[name], DEPOSIT, mint=True)
    if version > 1:
        market.supply(KEYS["dso"], 100_000)
    market.deposit(KEYS["dso"], 10 * DEPOSIT, mint=True, pledge=True)
    return market


def bid_all(market, number, scenario, names=MEMBERS):
    for name in names:
        orders = (
            Orders.fixed_load() if name == "retailer" else Orders.from_file(scenario.with_name("bids.csv"))
        )
        market.bid(KEYS[name], number, orders)


def closed_round(market, scenario, **options):
    number = market.open(KEYS["operator"], scenario, **options)
    bid_all(market, number, scenario)
    market.wait(number, "book_closes")
    return number


def take_turns(*services):
    while any([service.step() for service in services]):  # noqa: C419 - each must have its step
        pass


def near(amounts, expected, tolerance="0.0001"):
    """The solver may leave a joule or a billionth of a price."""
    assert amounts.keys() == expected.keys()
    return all(abs(Decimal(amounts[name]) - expected[name]) <= Decimal(tolerance) for name in expected)


class Shell:
    """Runs the real commands in this process, each as one role."""

    def __init__(self, folder, url):
        self.folder = folder
        self.env = {
            "TE_CHAIN_RPC": url,
            "TE_CHAIN_DEPLOYMENT": str(folder / "deployment.json"),
            "TE_CHAIN_PASSWORD": PASSWORD,
        }

    def text(self, role, command, status=0):
        env = self.env | {"TE_CHAIN_KEY": role and str(self.folder / f"{role}.json")}
        result = CliRunner().invoke(main, command.split(), env=env, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def __call__(self, role, command, status=0):
        return json.loads(self.text(role, f"{command} --json", status).stdout)

    def refused(self, role, command, status=1):
        result = self.text(role, command, status)
        assert not result.stdout
        return " ".join(result.stderr.split())
