"""`clear`, `run` and `demo` as users' scripts see them."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from te_chain import Chain
from te_chain.audit import open_archive
from te_chain.cli import main
from te_chain.client.from_scenario import read_scenario_round
from te_chain.core.orders import Bid, Book
from te_chain.simulation.runner import Runner
from tests.simulation.examples import checked_run

DATA = Path(__file__).parents[1] / "data"
HEADER = "participant,bus,side,quantity_kwh,price\ngrid,1,sell,inf,5\ngrid,1,buy,inf,3\n"


def te_chain(*args, status=0):
    outcome = CliRunner().invoke(main, list(map(str, args)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return json.loads(outcome.stdout) if "--json" in args and not status else outcome


def files(case):
    return "--network", DATA / case / "network.m", "--bids", DATA / case / "bids.csv"


def own_bids(folder, rows):
    (folder / "bids.csv").write_text(HEADER + rows, encoding="utf-8")
    return "--network", "ieee33", "--bids", folder / "bids.csv"


def test_an_empty_bid_of_one_who_is_no_member_is_left_out():
    script = read_scenario_round("campus-flexibility")
    auction = replace(script.auction, book=Book((Bid("stranger", ()), *script.auction.book.history)))
    stage = Runner(Chain.embedded(), script.simulation.members, 6)
    stage.register(auction.bus_names)
    stage.bid(stage.open(auction), auction)
    assert len(stage.close(1).standing) == len(auction.book.bids)


def test_the_demo_leads_with_its_outcome_and_fits_one_screen(tmp_path):
    lines = te_chain("demo", "--out", tmp_path).stdout.splitlines()
    assert len(lines) <= 30
    assert lines[2].startswith("Audit passed: all 12 payouts")
    assert "Line 2-3 was at its limit of 3,060 kVA." in lines
    # It offered 96 kWh at 2, and keeps all of its bus's price.
    assert ["bus13-sell", "13", "96.000", "6.0341", "MVP", "579.2708"] in [line.split() for line in lines]
    for table, rows in (("prices", 33), ("fills", 22), ("earn_split", 9), ("accounts", 12)):
        assert len((tmp_path / f"{table}.csv").read_text().splitlines()) == rows + 1
    assert "already exists" in te_chain("demo", "--out", tmp_path, status=2).stderr


@pytest.mark.parametrize("case", ["feeder33-congested", "feeder33-solar-surplus", "feeder69-low-voltage"])
def test_a_run_gives_matpowers_answer_and_the_chains_balances(tmp_path, case):
    expected = json.loads((DATA / case / "expected.json").read_text())
    document = te_chain("run", *files(case), "--out", tmp_path, "--json")
    assert document["welfare"] == pytest.approx(expected["welfare"], abs=0.01)
    assert [fill["quantity_kwh"] for fill in document["fills"]] == pytest.approx(
        expected["fills_kwh"], abs=0.05
    )
    assert {row["bus"]: row["price"] for row in document["prices"]} == pytest.approx(
        expected["prices"], abs=1e-3
    )
    assert sum(document["payouts"].values()) == 0
    assert set(document["gas"]) == {"setup", "bids", "clearing", "settlement"}
    cleared = te_chain("clear", *files(case), "--json")
    assert all(document[key] == value for key, value in cleared.items())

    ledger = open_archive(tmp_path)
    deposits = [event.args for event in ledger.events() if event.name == "Deposited"]
    for row in document["accounts"]:
        deposited = sum(own["amount"] for own in deposits if own["account"] == row["address"])
        assert ledger.balances(row["address"]).total_units - deposited == document["payouts"][row["account"]]


# tests/client/test_markets.py does the same for the day-ahead and real-time examples.
@pytest.mark.parametrize("example", ["campus-flexibility", "ieee33-agents", "ieee37-p2p"])
def test_every_example_settles_and_passes_the_audit(tmp_path, example):
    checked_run(example, tmp_path)


def test_a_run_on_anvil_pays_the_same_and_its_archive_replays(tmp_path, anvil):
    local = te_chain("run", "ieee33-dlmp", "--out", tmp_path / "local", "--json")
    remote = te_chain("run", "ieee33-dlmp", "--out", tmp_path / "remote", "--rpc", anvil, "--relay", "--json")
    assert remote["payouts"] == local["payouts"]
    assert te_chain("audit", tmp_path / "remote", "--json")["ok"]


def test_meters_move_money_and_a_missing_reading_is_marked(tmp_path):
    bids = own_bids(tmp_path, "roof,18,sell,10,1\nshop,20,buy,10,9\n")
    (tmp_path / "meters.csv").write_text("participant,period,net_export_kwh\nroof,1,8\n")
    scheduled = te_chain("run", *bids, "--out", tmp_path / "a", "--json")["payouts"]
    metered = te_chain("run", *bids, "--meters", tmp_path / "meters.csv", "--out", tmp_path / "b", "--json")
    # The shortfall price is twice the highest bid.
    assert metered["payouts"] == {
        **scheduled,
        "roof": scheduled["roof"] - 36 * 10**6,
        "dso": scheduled["dso"] + 36 * 10**6,
    }
    assert [(row["participant"], row["readings"]) for row in metered["imbalances"]] == [
        ("roof", "complete"),
        ("shop", "missing"),
    ]


def test_an_estimated_reading_is_marked(tmp_path):
    bids, meters = own_bids(tmp_path, "roof,18,sell,10,1\n"), tmp_path / "meters.csv"
    meters.write_text("participant,period,net_export_kwh,quality\nroof,1,8,estimated\n")
    (row,) = te_chain("run", *bids, "--meters", meters, "--out", tmp_path / "out", "--json")["imbalances"]
    assert (row["shortfall_kwh"], row["readings"]) == (2, "estimated")


def test_an_imbalance_is_listed_even_where_it_moves_no_money(tmp_path):
    bids = own_bids(tmp_path, "roof,18,sell,3,1\nshop,20,buy,10,9\nmill,21,buy,5,9\n")
    meters = tmp_path / "meters.csv"
    meters.write_text("participant,period,net_export_kwh\nroof,1,3.5\nshop,1,-11\nmill,1,-5\n")
    rows = te_chain("run", *bids, "--meters", meters, "--out", tmp_path / "out", "--json")["imbalances"]
    assert [(r["participant"], r["shortfall_kwh"], r["surplus_kwh"], r["imbalance"]) for r in rows] == [
        ("roof", 0, 0.5, 0),
        ("shop", 1, 0, -18),
    ]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("big,1,buy,100000,3000", "'big' would lock 300000000 tokens"),
        ("big,1,buy,2500000,6", "'grid' needs a connection"),
    ],
)
def test_a_bid_too_large_for_the_contracts_is_named(tmp_path, row, words):
    bids = own_bids(tmp_path, row + "\n")
    assert words in te_chain("run", *bids, "--out", tmp_path / "out", status=2).stderr


def test_fills_follow_the_rows_even_those_with_no_quantity(tmp_path):
    bids = own_bids(tmp_path, "a,3,buy,5,9\nb,4,sell,0,1\nc,5,sell,2,1\na,3,buy,7,1\n")
    fills = te_chain("run", *bids, "--out", tmp_path / "out", "--json")["fills"][2:]
    assert [(fill["participant"], fill["quantity_kwh"]) for fill in fills] == [
        ("a", 5),
        ("b", 0),
        ("c", 2),
        ("a", 0),
    ]


def test_a_name_is_not_a_formula_in_the_tables(tmp_path):
    te_chain("clear", *own_bids(tmp_path, "=1+1,3,buy,5,9\nZoë,4,buy,5,9\n"), "--out", tmp_path / "out")
    with (tmp_path / "out" / "fills.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["participant"] for row in csv.DictReader(file)][2:] == ["'=1+1", "Zoë"]


def test_a_market_with_no_result_exits_1_and_leaves_nothing(tmp_path):
    (tmp_path / "bids.csv").write_text("participant,bus,side,quantity_kwh,price\na,3,buy,5,9\n")
    outcome = te_chain(
        "run", "--network", "ieee33", "--bids", tmp_path / "bids.csv", "--out", tmp_path / "out", status=1
    )
    assert "kW" in outcome.stderr
    assert not list((tmp_path / "out").iterdir())


def test_bad_input_exits_2_and_names_the_row(tmp_path):
    outcome = te_chain(
        "run", *own_bids(tmp_path, "a,99,buy,5,9\n"), "--out", tmp_path / "out", "--json", status=2
    )
    assert "bids.csv" in outcome.stderr and "4" in outcome.stderr and not outcome.stdout
    assert not (tmp_path / "out").exists()
