"""`te-chain up --replay`, against `te-chain run`."""

import csv
import json
import time
from contextlib import closing
from subprocess import PIPE
from threading import Event

import pytest

from te_chain import Chain, clear_scenario, run_scenario
from te_chain.audit import open_archive
from te_chain.inputs.scenario import load_scenario
from te_chain.ledger.periods import read_period
from te_chain.pilot.folder import DataFolder
from te_chain.pilot.pilot import Pilot
from te_chain.pilot.replay import Replay, genesis_utc_s, replayed_community
from tests.pilot.streets import up, write_pilot
from tests.pilot.test_negotiation import served


def test_a_replay_that_is_killed_twice_bills_every_kwh_as_a_run_does(tmp_path):
    path, data = write_pilot(tmp_path / "street"), tmp_path / "data"
    arguments = (path, "--data", data, "--replay", 2)
    # Once while the members are being enrolled, and once when the first readings arrive.
    for sign in ("members.csv", "meters/**/readings-*.csv"):
        with up(*arguments) as process:
            while not any(data.glob(sign)):
                assert process.poll() is None
                time.sleep(0.02)
            process.kill()
    with up(*arguments, stdout=PIPE) as process:
        document = json.load(process.stdout)
    assert process.returncode == 0 and document["audit"]["ok"] and document["audit"]["rounds"] == 2

    expected = run_scenario(path)
    document["payouts"]["dso"] += document["payouts"].pop("supplier")  # In a run, the DSO has both posts.
    assert document["bills"] == expected["bills"] and document["payouts"] == expected["payouts"]
    assert document["fills"] == expected["fills"] and any(row["quantity_kwh"] for row in document["fills"])

    ledger = open_archive(data)
    with (data / "members.csv").open() as file:
        addresses = {row["name"]: row["address"] for row in csv.DictReader(file)}
    tariff = ledger.directory().tariffs[0].tariff
    first, second = (read_period(ledger, day.start_utc_s) for day in tariff.days(0, 2**32))
    for period in (first, second):
        assert len(period.runs) == 4
        assert all(each and not each.estimated for home in period.runs for each in period.readings(home))
    estimate, correction = first.runs[addresses["house0"]]
    assert estimate.readings[0].estimated and estimate.bill != correction.bill
    (late,) = first.runs[addresses["house3"]]
    assert ledger.chain.block_time(late.log.block_number) > second.span.end_utc_s
    assert b"house".hex() not in (data / "ledger.jsonl").read_text()


@pytest.mark.parametrize(
    "keys",
    [
        {"market": "double-auction", "turns": 2},
        {"market": ["p2p", "dlmp"], "period_minutes": 720},
    ],
    ids=["continuous", "stacked"],
)
def test_other_markets_bill_as_a_simulation_does(tmp_path, keys):
    path, stop = write_pilot(tmp_path / "street", days=1, **keys), Event()
    community = replayed_community(scenario := load_scenario(path), 1)
    chain = Chain.embedded(time=genesis_utc_s(community))
    with closing(DataFolder(tmp_path / "data", 1)) as folder:
        pilot = Pilot(folder, scenario, community, lambda: chain)
        with served(pilot.coordinator and pilot.coordinator.switchboard) as url:
            if pilot.coordinator:
                pilot.negotiate_at(url, stop, 0.02)
            try:
                (replay := Replay(pilot, community)).play()
            finally:
                stop.set()
        document = replay.document()
    assert document["audit"]["ok"] and "cancelled_rounds" not in document
    assert any(row["quantity_kwh"] for row in document["fills"] if row["period"] in (3, 13))
    assert document["bills"] == clear_scenario(path)["bills"]
