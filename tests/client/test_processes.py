"""A market run for real: every role is a process of its own, with its own key."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from urllib.request import ProxyHandler, build_opener

from te_chain import Chain, Market
from tests.client.cast import DEPOSIT, KEYS, MEMBERS, NAMES, ORACLES, PAYOUTS, Shell, near, write_keystores

PATIENCE_S = 300
# In the second round the farm delivers 30 of its 40 kWh, and pays the DSO 9 for each of the rest.
FARM_KWH = (40, 30, 40)


class Processes(ExitStack):
    def __init__(self, folder, env):
        super().__init__()
        self.folder, self.env, self.started = folder, {**os.environ, **env}, []

    def start(self, role, command):
        path = self.folder / f"{len(self.started)}-{role}.log"
        with path.open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "te_chain", *command.split(), "--key", f"{role}.json"],
                env=self.env,
                stdout=log,
                stderr=log,
            )
        process.log = path
        self.started.append(process)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def run(self, *commands):
        for process in [self.start(role, command) for role, command in commands]:
            assert process.wait(PATIENCE_S) == 0, process.log.read_text()

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (found := condition()):
            assert time.monotonic() < deadline, [own.log.read_text()[-1500:] for own in self.started]
            time.sleep(0.3)
        return found


def events(process, *names):
    """Every whole line of a service's log is JSON."""
    lines = map(json.loads, process.log.read_text().split("\n")[:-1])
    return [line for line in lines if line["event"] in names]


def test_three_rounds_with_a_short_seller_and_a_killed_oracle(node, scenario):
    folder = scenario.parent
    write_keystores(folder)
    shell = Shell(folder, node)
    shell(None, "key fund " + " ".join(f"{name}.json" for name in NAMES if name != "shop"))
    rows = "".join(f"{name},{KEYS[name].address}\n" for name in MEMBERS)
    (folder / "members.csv").write_text("participant,address\n" + rows)

    with Processes(folder, shell.env) as world:
        posts = " ".join(f"--oracle {name}.json" for name in ORACLES)
        world.run(("operator", f"deploy {posts} --meter meter.json --dso dso.json --provider provider.json"))
        oracles = [world.start(name, "oracle --poll 1 --turn 10s --metrics-port 0") for name in ORACLES]
        world.run(
            ("operator", "register --table members.csv --scenario scenario.yaml"),
            ("dso", f"deposit {DEPOSIT} --mint --pledge"),
            ("relayer", f"deposit {DEPOSIT} --mint --for {KEYS['shop'].address}"),
            *((name, f"deposit {DEPOSIT} --mint") for name in MEMBERS if name != "shop"),
        )
        standing = {"grid": "--bids bids.csv", "retailer": "--fixed-load", "mill": "--buy 30 --price 8"}
        bidders = [world.start(name, f"agent {orders} --poll 1") for name, orders in standing.items()]
        # Each step has hours, and the clock jumps when it is done, so a slow machine misses no deadline.
        world.run(("operator", "open scenario.yaml --every 6h --bidding 3h --clearing 3h --bond 1000"))
        market = Market(Chain.connect(node), folder / "deployment.json")
        ledger = market._ledger

        def reported(processes, event, number):
            return [own for own in processes if any(line["round"] == number for line in events(own, event))]

        for number, farm_kwh in enumerate(FARM_KWH, start=1):
            world.until(lambda n=number: ledger.round_count() == n)
            world.run(
                ("farm", "bid bids.csv"), *[("shop", "bid bids.csv --sign-to shop.bid")] * (number == 1)
            )
            if number == 1:
                world.run(("relayer", "relay shop.bid"))
            if number == len(FARM_KWH):
                world.run(("operator", "unschedule"))
            world.until(lambda n=number: reported(bidders, "bid", n) == bidders)
            market.wait(number, "book_closes")
            if number == 2:
                victim = world.until(lambda: reported(oracles, "cleared", 2))[0]
                victim.kill()
                oracles.remove(victim)
            world.until(lambda n=number: ledger.round(n).accepted)
            market.wait(number, "delivery_ends")
            (folder / "meters.csv").write_text(
                f"participant,period,net_export_kwh\nfarm,1,{farm_kwh}\nmill,1,-30\nshop,1,0\n"
            )
            world.run(("meter", "meter meters.csv" + " --no-settle" * (number == 3)))
        world.until(lambda: reported(oracles, "settled", 3))

        port = events(oracles[0], "started")[0]["metrics_port"]
        metrics = build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics").read().decode()
        assert 'te_chain_oracle_events_total{event="rejected"} 0.0' in metrics
        for service in (*oracles, *bidders):
            service.terminate()
        for service in (*oracles, *bidders):
            assert service.wait(PATIENCE_S) == 0 and events(service, "stopped")
        assert len(reported(oracles, "signed", 3)) == 2

        world.run(
            *((name, "withdraw --all") for name in MEMBERS if name != "shop"),
            ("dso", "withdraw --all --unpledge"),
            ("shop", "withdraw --all --sign-to shop.out"),
        )
        world.run(("relayer", "relay shop.out"))

    status = market.status()
    assert [row["stage"] for row in status["rounds"]] == ["settled"] * 3
    assert status["escrow_holds"] == status["escrow_owes"] == 0
    expected = {name: DEPOSIT * (name != "provider") + 3 * gain for name, gain in PAYOUTS.items()}
    expected["farm"] -= 90
    expected["dso"] += 90
    wallets = {row["account"]: row["wallet"] for row in status["accounts"]}
    assert near(wallets, expected) and sum(wallets.values()) == 6 * DEPOSIT
    assert market.audit().ok
