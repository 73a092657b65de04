"""A household's whole journey on a phone, against `te-chain serve` and a real node.

Set TE_CHAIN_SCREENSHOTS to a folder to keep a picture of each screen.
"""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import pytest
from playwright.sync_api import expect

from te_chain.chain import Chain
from te_chain.chain.base import GENESIS_TIME
from te_chain.chain.keys import save_key
from te_chain.ledger.contract import creation
from te_chain.ledger.deployment import deploy
from tests.audit.street import day
from tests.chain.processes import ROOT, _serving, run_anvil
from tests.web.household.market import RELAYER, open_round, street_with_tariff
from tests.web.household.wallet import Wallet

TOKEN = 10**6
expect.set_options(timeout=60_000)


@pytest.fixture
def node():
    with run_anvil("--timestamp", GENESIS_TIME) as server:
        yield server.url


@contextmanager
def serving(street, node, folder, *options, relayer=True):
    street.ledger.deployment.save(folder / "deployment.json")
    command = ("serve", "--port", 0, "--rpc", node, "--deployment", folder / "deployment.json", *options)
    if relayer:
        (folder / "password").write_text("a test's password\n")
        save_key(RELAYER, folder / "relayer.json", folder / "password", scrypt_cost=2)
        command += ("--relayer-key", folder / "relayer.json", "--password-file", folder / "password")
    with _serving(sys.executable, "-m", "te_chain", *command) as server:
        yield server.url


class Phone:
    def __init__(self, page):
        self.page, self.main, self.sheet = page, page.locator("main"), page.locator("dialog")

    def tap(self, name):
        self.page.get_by_role("button", name=name).click()

    def type(self, label, text):
        self.page.get_by_label(label).fill(text)

    def go(self, name):
        self.page.get_by_role("link", name=name, exact=True).click()
        expect(self.page.locator("nav [aria-current]")).to_have_text(name)

    def shows(self, *texts, picture=None):
        where = self.sheet if self.sheet.is_visible() else self.main
        for text in texts:
            expect(where).to_contain_text(text)
        assert self.page.evaluate("document.documentElement.scrollWidth") <= self.page.viewport_size["width"]
        if picture and (folder := os.environ.get("TE_CHAIN_SCREENSHOTS")):
            self.page.screenshot(path=Path(folder) / f"{picture}.png", full_page=where is self.main)

    def eventually_shows(self, text):
        """Loads the page again until the explorer's index has caught up."""
        for _ in range(60):
            self.page.reload()
            self.page.locator("nav").wait_for()
            expect(self.page.locator("[aria-busy=true]")).to_have_count(0)
            if text in self.main.inner_text():
                return
            assert "Try again" not in self.main.inner_text()
            self.page.wait_for_timeout(1000)
        pytest.fail(f"The page never showed {text!r}: {self.main.inner_text()}")

    def review(self, button, *texts, picture=None):
        self.tap(button)
        self.sheet.wait_for()
        self.shows(*texts, picture=picture)

    def confirm(self, button="Sign"):
        title = self.sheet.locator("h2").inner_text()
        self.sheet.get_by_role("button", name=button).click()
        expect(self.page.get_by_role("status")).to_have_text(f"Done: {title}")

    def deposit(self, amount, *texts, button="Sign", picture=None):
        self.type("Amount to deposit", amount)
        self.review("Review deposit", *texts, picture=picture)
        self.confirm(button)


def test_a_household_with_no_gas_joins_trades_falls_into_debt_and_leaves(browser, node, tmp_path):
    street = street_with_tariff(Chain.connect(node))
    ledger, wallet = street.ledger, Wallet("rose", node, knows_chain=False)
    number = open_round(street)
    with serving(street, node, tmp_path, "--wallet-rpc", node) as url:
        phone = Phone(wallet.open(browser, f"{url}/household"))
        phone.shows("are public", "Connect your wallet", picture="01-welcome")
        phone.tap("Connect your wallet")
        phone.shows("not registered", wallet.address, "Nothing has been billed", picture="02-stranger")

        street.register("rose", 11_000)
        phone.eventually_shows("first deposit 2.00 EUR")
        phone.tap("Make a deposit")
        phone.deposit("7,5", "7.50 EUR moves from your wallet", "costs you no gas", picture="03-deposit")
        assert ledger.balances(wallet.address).free_units == 7.5 * TOKEN
        assert wallet.added[0]["rpcUrls"] == [node]

        phone.go("Home")
        terms = ("from 2 January 2025", "0.30 EUR a kWh", "0.50 EUR a day", "11 kW", "2.00 EUR must stay")
        phone.review("Read the terms and join", "readings will be public", *terms, picture="04-join")
        expect(phone.sheet.get_by_role("button", name="Sign")).to_be_disabled()
        phone.page.get_by_label("I accept that they are public").check()
        phone.confirm()
        assert ledger.directory().memberships[1][wallet.address].covers(day(0))

        phone.go("Bid")
        phone.eventually_shows(f"Go to round {number}")
        phone.shows("12:00 to 14:00", picture="05-rounds")
        phone.tap(f"Go to round {number}")
        phone.page.get_by_label("For 60 min from").select_option(label="13:00 CET")
        phone.page.get_by_label("kWh", exact=True).fill("10")
        phone.type("Limit", "0.9")
        phone.tap("Review bid")
        phone.shows("would lock 9.00 EUR, and you have 5.50 EUR", picture="06-too-dear")
        phone.type("Limit", "0.2")
        order = "Buy up to 10 kWh from 13:00 to 14:00 CET on 2 January, for at most 0.20 EUR a kWh."
        phone.review("Review bid", order, "locks 2.00 EUR of your balance", picture="07-bid")
        phone.confirm()
        phone.shows("Your bid", order, picture="08-round")

        phone.go("Account")
        secret = wallet.account.key.to_0x_hex()
        phone.type("Address of the key", secret)
        phone.tap("Review bidding key")
        phone.shows("Never enter a private key")
        phone.type("Address of the key", street.at["tax"])
        wallet.declines = True
        phone.review("Review bidding key", street.at["tax"], "cannot withdraw", picture="09-key")
        phone.tap("Sign")
        phone.shows("You declined in your wallet.")
        assert not ledger.directory().bidding_keys
        wallet.declines = False
        phone.tap("Close")
        phone.review("Review bidding key")
        phone.confirm()
        phone.shows(f"{street.at['tax']} can bid for you", picture="10-account")
        assert ledger.directory().bidding_keys == {wallet.address: street.at["tax"]}

        # 2 January: 10 kWh traded at 0.20, 4 more at 0.30, 0.07 on all 14, and 0.50: 4.68, saving 1.00.
        # 3 January, estimated: 10 kWh at 0.37 and 0.50, less 5 exported at 0.08: 3.80. She had 7.50.
        street.clear(number)
        street.run(day(0), rose={13: -10, 19: -4}, pv={13: 10})
        street.run(day(1), estimated=True, rose={12: 5, 19: -10}, pv={})
        phone.go("Home")
        phone.eventually_shows("Day by day")
        totals = ("It cost you8.48 EUR", "Saved against the tariff1.00 EUR")
        phone.shows("You owe 0.98 EUR, so you are shut out", *totals, picture="11-home-in-debt")
        rows = [row.locator("td").all_inner_texts() for row in phone.main.locator("tr").all()[1:]]
        assert rows == [
            ["Fri 3 Jan\nestimated", "10.0", "5.0", "3.80", "0.00"],
            ["Thu 2 Jan", "14.0", "0.0", "4.68", "1.00"],
        ]
        expect(phone.page.locator(".tile", has_text="You owe").locator("b")).to_have_css(
            "color", "rgb(163, 25, 15)"
        )

        phone.page.goto(url)
        expect(phone.page.locator(".card", has_text="Needs attention")).to_contain_text("rose owes 0.98")
        phone.shows(picture="16-explorer")
        phone.page.get_by_role("link", name="My home").click()
        phone.tap("Make a deposit")
        phone.deposit("10", "Your debt of 0.98 EUR is paid from it first")
        phone.tap("All that is free")
        phone.shows("Balance9.02 EUR", picture="12-money")
        phone.review("Review withdrawal", "7.02 EUR moves from your balance", picture="13-withdraw")
        phone.confirm()
        assert ledger.token.call("balanceOf", wallet.address) == 7_020_000

        phone.go("Bills")
        phone.shows("January 2025", "Bought locally", "Total8.48", picture="14-bill")
        phone.page.get_by_role("link", name="The bill to print").click()
        expect(phone.page.locator("body")).to_contain_text("Standing charge")
        phone.page.go_back()
        phone.go("Account")
        phone.review("Leave the tariff", "Today is your last day")
        phone.confirm()
        phone.shows("Your last day under it is 4 January 2025")

        phone.page.route(
            "**/relay", lambda route: route.fulfill(status=429, json={"error": "No more today."})
        )
        phone.review("Remove this key")
        phone.tap("Sign")
        phone.shows("No more today.", "Your wallet sends a transaction")
        phone.tap("Not now")

        # What was reviewed for one account is never signed for another.
        phone.review("Remove this key")
        phone.page.evaluate("account => walletEmits('accountsChanged', [account])", street.at["pv"])
        expect(phone.sheet).to_be_hidden()
        expect(phone.page.locator("#who")).to_have_text("pv")

    kinds = [data["primaryType"] for data in wallet.signed]
    assert kinds == [
        "Permit",
        "Joining",
        "Bid",
        "BiddingKey",
        "Permit",
        "Withdrawal",
        "Leaving",
        "BiddingKey",
    ]
    assert (wallet.sent, street.chain.balance(wallet.address), phone.page.errors) == ([], 0, [])
    assert phone.page.posts and not any(secret[2:] in post for post in phone.page.posts)
    phone.page.close()


def test_with_no_permits_and_no_relayer_the_wallet_sends_transactions(browser, node, tmp_path, monkeypatch):
    chain = Chain.connect(node)
    chain.fund([RELAYER.address])
    token = chain.send(RELAYER, creation("TestToken", 18, version=1)).contract_address  # It has no permits.
    monkeypatch.setattr("tests.audit.street.deploy", partial(deploy, token=token))
    street, wallet = street_with_tariff(chain, decimals=18), Wallet("rose", node)
    street.register("rose")
    chain.fund([wallet.address])
    street.deposit("pv", 1)
    street.call("pv", "withdraw", wallet.address, street.units(1))
    with serving(street, node, tmp_path, relayer=False) as url:
        phone = Phone(wallet.open(browser, f"{url}/household#money", announced=True))
        phone.tap("Connect Pocket")
        phone.deposit("3.000000000000000001", "sends 4 transactions", button="Send", picture="15-own-gas")
        assert street.ledger.balances(wallet.address).free_units == 3 * 10**18 + 1
        phone.go("Home")
        phone.review("Read the terms and join", "sends a transaction")
        phone.page.get_by_label("I accept that they are public").check()
        phone.confirm("Send")
        phone.go("Money")
        phone.tap("All that is free")
        phone.review("Review withdrawal", "1.000000000000000001 EUR")
        phone.confirm("Send")
        assert street.ledger.token.call("balanceOf", wallet.address) == 10**18 + 1

        phone.page.goto(f"{url}/household?account={street.at['pv']}")
        phone.shows("Balance50.00 EUR", "You are only looking")
    assert (wallet.signed, phone.page.errors) == ([], [])
    phone.page.close()


@contextmanager
def example_page(folder):
    """Builds the viem example as the manual says, and serves it from an origin of its own."""
    source = ROOT / "examples/viem"
    build = (
        ROOT / "node_modules/.bin/esbuild",
        source / "main.js",
        "--bundle",
        f"--outfile={folder}/bundle.js",
    )
    subprocess.run(build, check=True, capture_output=True)
    shutil.copy(source / "index.html", folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_the_viem_example_deposits_bids_and_reads_a_payout(browser, node, tmp_path):
    street, wallet = street_with_tariff(Chain.connect(node)), Wallet("rose", node)
    street.register("rose")
    street.chain.fund([wallet.address])
    wallet.chain_id, number = street.chain.chain_id, open_round(street)
    with (
        example_page(tmp_path / "page") as origin,
        serving(street, node, tmp_path, "--allow-origin", origin, relayer=False) as url,
    ):
        page = wallet.open(browser, origin)

        def submit(button, **fields):
            form = page.locator("form", has=page.get_by_role("button", name=button))
            for name, text in fields.items():
                form.locator(f"[name={name}]").fill(text)
            form.get_by_role("button").click()
            expect(page.locator("output")).not_to_have_text("Working…")
            return page.locator("output").inner_text()

        assert "Connected as" in submit("Connect", explorer=url)
        assert submit("Bid", period="1") == "Failed: InsufficientFunds"
        assert submit("Deposit") == "Your free balance is 20."
        assert "for period 1 at bus index 0" in submit("Bid", kwh="2.5", price="0.2")
        street.clear(number)
        street.run(day(0), rose={13: -2.5}, pv={13: 2.5})
        paid = "bought 2.5 kWh, sold 0 kWh, net -0.5."
        assert any(paid in submit("Read the payout") or page.wait_for_timeout(1000) for _ in range(60))
    assert street.ledger.balances(wallet.address).free_units == 19_325_000  # after fee and tax of 0.07 a kWh
    assert page.errors == []
    page.close()
