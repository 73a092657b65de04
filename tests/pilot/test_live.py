"""A live pilot, long after its scenario's dates, over the night on which the clocks go back."""

import json
import re
import shutil
import signal
from contextlib import closing
from datetime import datetime
from functools import partial
from subprocess import PIPE

import pytest
import requests

from te_chain import Chain, Key, Market
from te_chain.chain import Tx
from te_chain.client.attention import attention, pilot_notes
from te_chain.client.funds import change_pledge, withdraw
from te_chain.core.errors import InputError
from te_chain.inputs.scenario import load_scenario
from te_chain.ledger import tariffs
from te_chain.ledger.contract import creation
from te_chain.ledger.periods import read_period
from te_chain.ledger.records import Phase
from te_chain.pilot import pilot as pilot_module
from te_chain.pilot.folder import DataFolder
from te_chain.pilot.inbox import Inbox
from te_chain.pilot.pilot import Pilot, community_of
from tests.client.cast import Shell
from tests.community.streets import BERLIN
from tests.pilot.streets import table, up, write_pilot

PRICES = "price (EUR/MWh)"
FORECAST = "load0_kw,load1_kw,load2_kw,load3_kw,solar0_kw,solar1_kw"


def utc_s(local):
    return int(datetime.fromisoformat(f"2026-10-{local}").replace(tzinfo=BERLIN).timestamp())


class Live:
    """Runs a pilot's folders on one embedded chain, with a clock that the test moves."""

    def __init__(self, scenario, chain, data):
        self.scenario, self.chain, self.data, self.pilots = scenario, chain, data, {}

    def start(self, data=None):
        data = data or self.data
        if data in self.pilots:
            self.pilots.pop(data).folder.close()
        scenario = load_scenario(self.scenario)
        self.pilots[data] = Pilot(DataFolder(data), scenario, community_of(scenario), lambda: self.chain)
        self.ledger = self.pilots[data].ledger
        return self.pilots[data]

    def at(self, *times):
        for local in times:
            self.chain.wait_until(utc_s(local))
            while any([pilot.step() for pilot in self.pilots.values()]):  # noqa: C419 - each must step
                pass
            assert not any("role_failed" in pilot.counts for pilot in self.pilots.values())

    def drop(self, name, text):
        (self.data / name).write_text(text)

    def reason(self, name):
        (path,) = self.data.glob(f"*/set-aside/*/{name}.reason.txt")
        return path.read_text()

    def address(self, name):
        return self.pilots[self.data].members[name].address

    def kinds(self, name=None):
        items = attention(self.ledger) + pilot_notes(self.data / "deployment.json", self.chain.now())
        return {each["kind"] for each in items if each["account"] == (name and self.address(name))}


@pytest.fixture(scope="module")
def _started(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    live = Live(write_pilot(folder / "street"), Chain.embedded(time=utc_s("24 22:15")), folder / "data")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("TE_CHAIN_PASSWORD", raising=False)
        live.start().folder.close()
    return live, live.chain.snapshot()


@pytest.fixture
def live(_started, tmp_path, monkeypatch):
    """A pilot that was set up late on 24 October. Its first round delivers in the day's last hour."""
    first, snapshot = _started
    first.chain.revert(snapshot)
    monkeypatch.setattr(pilot_module, "SETTLE_S", 0)
    scenario = shutil.copytree(first.scenario.parent, tmp_path / "street") / first.scenario.name
    live = Live(scenario, first.chain, shutil.copytree(first.data, tmp_path / "data"))
    live.start()
    yield live
    for pilot in live.pilots.values():
        pilot.folder.close()


def readings(day, hours, kwh, names=("house0", "house1", "house2", "house3")):
    rows = [f"{name},{row}" for name in names for row in table("", day, [kwh] * hours).splitlines()[1:]]
    return "\n".join(["participant,start,import_kwh", *rows])


def test_rounds_follow_the_files_and_the_local_clock(live):
    live.drop("prices/spot.csv", table(PRICES, "2026-10-25", range(100, 125)))
    live.drop("forecasts/sunday.csv", table(FORECAST, "2026-10-25", ["1,1,2.5,1,0,9"] * 25))
    live.at("24 22:30", "24 22:45", "24 22:50")
    live.start()
    live.at("24 23:45")

    ledger, record = live.ledger, live.ledger.round(2)
    terms, auction = record.opening.terms, live.pilots[live.data].agents.auction(record)
    assert (terms.start_utc_s, terms.periods, record.phase) == (utc_s("25 00:00"), 25, Phase.CLEARED)
    asked = [o.price_nano for o in auction.book.orders if (o.participant, o.side.value) == ("grid", "sell")]
    assert asked == [(300 + hour) * 10**6 for hour in range(25)]
    assert [o.quantity_j for o in auction.book.orders if o.participant == "house2"] == [9_000_000] * 25
    assert ledger.directory().name(live.address("house0")).startswith("member-")

    periods = json.loads((live.data / "set-points/house2.json").read_text())["periods"]
    assert [row["start"][11:] for row in periods[:5]] == [
        *("23:00:00+02:00", "00:00:00+02:00", "01:00:00+02:00", "02:00:00+02:00", "02:00:00+01:00")
    ]
    assert [row["position_kw"] for row in periods[1:]] == pytest.approx([-2.5] * 25, abs=1e-3)
    assert (
        "battery"
        in json.loads((live.data / "set-points/house0.json").read_text())["periods"][0]["devices_kw"]
    )

    # A file that comes before its day is over waits, and a later correction of it stands.
    live.drop("meters/early.csv", readings("2026-10-25", 20, 1))
    live.at("25 21:00")
    assert not read_period(ledger, utc_s("25 00:00")).runs
    live.start()
    live.drop("meters/later.csv", readings("2026-10-25", 25, 2, ["house2"]))
    live.at("26 06:00")
    day = read_period(ledger, utc_s("25 00:00"))
    assert [each.net_export_j for each in day.readings(live.address("house2"))] == [-7_200_000] * 25
    assert [each and each.net_export_j for each in day.readings(live.address("house1"))] == [
        -3_600_000
    ] * 20 + [None] * 5
    assert live.kinds() == {"no_prices", "no_forecast"}


def test_readings_wait_for_their_days_prices_until_just_before_the_deadline(live):
    live.drop("meters/sunday.csv", readings("2026-10-25", 25, 1))
    live.drop("meters/monday.csv", readings("2026-10-26", 24, 1))
    live.at("27 06:00")
    assert not read_period(live.ledger, utc_s("25 00:00")).runs
    live.drop("prices/late.csv", table(PRICES, "2026-10-25", [100] * 25))
    live.at("27 06:01", "27 06:10")
    (run,) = read_period(live.ledger, utc_s("25 00:00")).runs[live.address("house3")]
    assert run.bill.imbalance_units == -25 * 300_000
    assert not read_period(live.ledger, utc_s("26 00:00")).runs
    live.at("29 23:30")
    assert len(read_period(live.ledger, utc_s("26 00:00")).runs) == 4


def test_a_bad_file_is_set_aside_with_its_reason_and_none_of_it_is_posted(live):
    bad = {
        "prices/dear.csv": (table(PRICES, "2026-10-25", [100] * 48 + [900]), "dear.csv: at these prices"),
        "prices/hole.csv": (table(PRICES, "2026-10-25", [100] * 30 + ["?"] + [100] * 18), "row 32"),
        "prices/old.csv": (table(PRICES, "2025-10-25", [100] * 48), "no whole local day"),
        "forecasts/watts.csv": (table(FORECAST, "2026-10-26", ["900,1,1,1,0,0"] * 24), "Check the unit"),
        "forecasts/columns.csv": (table("load0_kw", "2026-10-25", [1] * 24), "load1_kw"),
        "meters/empty.csv": ("", "empty.csv"),
        "meters/strangers.csv": (readings("2026-10-24", 24, 1, ["nobody"]), "strangers.csv"),
        "meters/wh.csv": (
            readings("2026-10-24", 24, 1) + "\n" + readings("2026-10-25", 25, 2000).partition("\n")[2],
            "times",
        ),
    }
    for name, (text, _) in bad.items():
        live.drop(name, text)
    live.at("26 06:00")
    for name, (_, reason) in bad.items():
        assert reason in live.reason(name.partition("/")[2]), name
    published = tariffs.tariffs(live.ledger)[0]
    assert tariffs.published_prices(live.ledger, published, utc_s("25 00:00")) is None
    assert not read_period(live.ledger, utc_s("24 00:00")).runs
    assert "bad_file" in live.kinds() and "house" not in (live.data / "attention.json").read_text()

    live.drop("prices/first.csv", table(PRICES, "2026-10-27", [100] * 24))
    live.at("26 06:01")
    live.drop("prices/second.csv", table(PRICES, "2026-10-26", [100] * 24 + [101] * 24))
    live.at("26 06:02")
    assert "have been published for 2026-10-27" in live.reason("second.csv")
    assert tariffs.published_prices(live.ledger, published, utc_s("26 00:00")) is None


def test_status_says_what_needs_attention(live, monkeypatch):
    ledger, folder = live.ledger, live.pilots[live.data].folder
    assert attention(ledger) == []
    live.at("24 22:30")
    owner, dso = folder.owner_key("house3"), folder.role_key("dso")
    withdraw(ledger, owner, ledger.balances(owner.address).free_units - 5 * 10**6, owner.address)
    assert live.kinds("house3") == {"low_balance"}
    # The pilot is down while round 1 should clear, and one home's readings never come.
    live.chain.wait_until(utc_s("26 06:00"))
    assert "service_failing" in live.kinds()
    live.drop("prices/saturday.csv", table(PRICES, "2026-10-24", [100] * 24))
    live.drop("meters/some.csv", readings("2026-10-24", 24, 9, ["house0", "house1", "house3"]))
    live.at("26 06:00")
    change_pledge(ledger, dso, -ledger.balances(dso.address).pledged_units)
    monkeypatch.setattr(live.chain, "gas_price_wei", lambda: 10**18)
    monkeypatch.setattr(Chain, "connect", lambda *_, **__: live.chain)
    shell = Shell(live.data, "embedded")
    found = {(each["kind"], each["account"]) for each in shell(None, "status")["attention"]}
    assert found >= {
        ("debt", owner.address),
        ("late_readings", live.address("house2")),
        ("low_pledge", dso.address),
        ("low_gas", folder.role_key("meter").address),
        ("cancelled_round", None),
        ("no_prices", None),
        ("no_forecast", None),
    }
    assert ("late_readings", live.address("house0")) not in found
    assert "Round 1 was cancelled" in shell.text(None, "status").stdout


def test_roles_move_with_their_keys_and_a_wallet_is_enrolled_by_its_address(live, tmp_path):
    other, wallet = tmp_path / "other", Key.generate().address
    (other / "keys/agents").mkdir(parents=True)
    for name in ("pilot.json", "deployment.json", "members.csv", "keys/password"):
        shutil.copy(live.data / name, other / name)
    for name in ("oracle-2", "oracle-3", "agents/house2"):
        (live.data / f"keys/{name}.json").rename(other / f"keys/{name}.json")
    assert set(live.start(other).services) == {"forecasts", "agents", "oracle-2", "oracle-3"}

    barn = "agents:\n- {name: barn, bus: 2, load: {critical_kw: 1}}\n"
    live.scenario.write_text(live.scenario.read_text().replace("agents:\n", barn, 1))
    with (live.data / "members.csv").open("a") as file:
        file.write(f"barn,,{wallet}\n")
    assert "oracle-2" not in live.start().services
    live.at("24 22:30", "24 22:45")
    record, directory = live.ledger.round(1), live.ledger.directory()
    assert record.phase is Phase.CLEARED and live.address("house2") in {e.account for e in record.standing}
    # The wallet is registered, and nothing is accepted or bid in its name.
    assert directory.name(wallet).startswith("member-") and wallet not in directory.memberships[1]
    assert not (live.data / "keys/owners/barn.json").exists() and live.kinds("barn") == set()


def test_the_agent_command_runs_one_home_with_its_bidding_key(live, monkeypatch):
    key = (live.data / "keys/agents/house2.json").rename(live.data / "agent.json")
    live.start()
    live.at("24 22:30")
    monkeypatch.setattr(Chain, "connect", lambda *_, **__: live.chain)
    shell, home, output = Shell(live.data, "embedded"), live.address("house2"), key.with_name("points.json")
    command = f"agent {live.scenario} --for {home} --password-file {live.data}/keys/password --once"
    assert "has no participant 'member-" in shell.refused("agent", command, 2)
    command += f" --name house2 --set-points {output}"
    assert shell("agent", command)["events"]["bid"] == 1
    live.at("24 22:45")
    shell("agent", command)
    assert home in {entry.account for entry in live.ledger.round(1).standing}
    assert [row["start"] for row in json.loads(output.read_text())["periods"]] == [
        "2026-10-24T23:00:00+02:00"
    ]


def test_set_points_drop_the_trades_of_a_voided_round(live):
    def position_kw():
        return json.loads((live.data / "set-points/house2.json").read_text())["periods"][-1]["position_kw"]

    live.drop("forecasts/tonight.csv", table(FORECAST, "2026-10-24", ["1,1,2.5,1,0,9"] * 24))
    live.at("24 22:30", "24 22:45")
    assert position_kw() == pytest.approx(-2.5, abs=1e-3)
    arbiter = live.pilots[live.data].folder.role_key("arbiter")
    live.ledger.send(arbiter, live.ledger.clearing.tx("voidResult", 1, "a test"))
    live.at("24 22:46")
    assert position_kw() == 0


def test_with_a_real_token_and_real_gas_each_run_says_what_it_lacks(tmp_path, monkeypatch):
    monkeypatch.delenv("TE_CHAIN_PASSWORD", raising=False)
    chain, bank = Chain.embedded(time=utc_s("24 22:15")), Key.generate()
    chain.fund([bank.address])
    token = chain.send(bank, creation("TestToken", 6)).contract_address
    chain.can_fund = False
    scenario = load_scenario(write_pilot(tmp_path / "street"))
    with closing(DataFolder(tmp_path / "data", token=token)) as folder:
        start = partial(Pilot, folder, scenario, community_of(scenario), lambda: chain)
        with pytest.raises(InputError, match="need a password"):
            start()
        monkeypatch.setenv("TE_CHAIN_PASSWORD", "not a secret")
        monkeypatch.setattr("te_chain.pilot.folder.SCRYPT_COST", 2**4)
        with pytest.raises(InputError, match="needs gas") as lack:
            start()
        coin, operator = re.search(r"Send (\S+) .* (0x\w+),", str(lack.value)).groups()
        chain.send(bank, Tx(operator, value=round(float(coin) * 10**18)))
        with pytest.raises(InputError, match=r"supplier .* --pledge"):
            start()
        market = Market(chain, folder.deployment)
        market.deposit(folder.role_key("supplier"), 100, mint=True, pledge=True)
        with pytest.warns(UserWarning, match="cover"):
            pilot = start()
        home = pilot.members["house1"].address
        assert market.account(home)["free"] == 0 and not pilot.ledger.directory().memberships
        market.deposit(bank, 5, account=home, mint=True)
        with pytest.warns(UserWarning, match="cover"):
            assert list(start().ledger.directory().memberships[1]) == [home]


def test_a_folder_holds_one_pilot(live):
    with pytest.raises(InputError, match="already running"):
        DataFolder(live.data)
    live.pilots.pop(live.data).folder.close()
    with pytest.raises(InputError, match="holds a live pilot"):
        DataFolder(live.data, 7)
    with pytest.raises(InputError, match="not a community"):
        community_of(load_scenario("ieee33-dlmp"))


def test_a_file_that_is_still_being_written_is_left_alone(tmp_path):
    for name in ("a.csv", "b.csv.part", ".c.csv"):
        (tmp_path / name).write_text("time")
    assert Inbox(tmp_path, 3600).ready() == [] and Inbox(tmp_path, 0).ready() == [tmp_path / "a.csv"]


def test_up_serves_the_page_on_loopback_and_stops_on_a_signal(tmp_path):
    with up(
        write_pilot(tmp_path / "street"), "--data", tmp_path / "data", "--port", 0, stdout=PIPE, stderr=PIPE
    ) as process:
        try:
            urls = [process.stdout.readline().split()[-1] for _ in range(3)]
            assert all(url.startswith("http://127.0.0.1:") for url in urls)
            while json.loads(process.stderr.readline())["event"] != "started":
                pass
            assert requests.get(urls[2], timeout=60).ok
            assert "items" in requests.get(f"{urls[1]}/api/v1/attention", timeout=60).json()
            process.send_signal(signal.SIGTERM)
            assert process.wait(120) == 0
        finally:
            process.kill()
    with closing(DataFolder(tmp_path / "data")) as folder:
        assert folder.state.ports["page"] == int(urls[1].rpartition(":")[2])
