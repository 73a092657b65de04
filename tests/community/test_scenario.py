"""Describing a community, and the command that compares it."""

import csv
import json
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks._village import EXAMPLE, write_village
from te_chain import InputError, clear_scenario, compare_scenario
from te_chain.cli import main
from te_chain.inputs.networks.pandapower_files import simbench_net
from te_chain.inputs.scenario import load_scenario
from te_chain.scenarios.community import read_community
from tests.community.streets import cleared, home, random_columns, readings_kwh, series, write_street
from tests.web.browser import PHONE, Viewer, chromium

HOMES = [home("<b>roof</b>", 2, 1, [0, 4, 0]), home("=flat", 4, 2)]


def invoke(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def test_a_table_of_homes_is_the_same_as_a_list_of_agents(tmp_path):
    columns = random_columns(np.random.default_rng(0), 24)
    (tmp_path / "homes.csv").write_text(
        "name,bus,load,solar,solar_scale,battery_kwh,bids\n"
        "a,2,load0_kw,solar0_kw,2,6,\nb,3.0,load1_kw,,,,\nc,4,load2_kw,,,,no\n"
    )
    agents = [
        home("a", 2, "load0", series("solar0") | {"scale": 2}, battery={"capacity_kwh": 6, "charge_kw": 3}),
        home("b", 3, "load1"),
        home("c", 4, "load2", bids=False),
    ]
    listed = compare_scenario(write_street(tmp_path, agents, columns), ["dlmp"])
    path = write_street(tmp_path, None, columns, homes="homes.csv", profiles="series.csv")
    assert compare_scenario(path, ["dlmp"]) == listed


def test_a_car_in_the_table_charges_when_it_comes_home(tmp_path):
    (tmp_path / "homes.csv").write_text("name,bus,car_kwh,charger_kw,trip_kwh\na,2,50,6,9.5\n")
    simulation, _ = cleared(write_street(tmp_path, None, homes="homes.csv"))
    assert readings_kwh(simulation, "a") == pytest.approx([0] * 18 + [-6, -4, 0, 0, 0, 0], abs=1e-5)


def test_periods_and_metering_intervals_may_differ(tmp_path):
    for minutes, interval, kwh in ((120, 60, [-1] * 24), (30, 60, [-1] * 24), (60, 15, [-0.25] * 96)):
        tariffs = {"import_price": 0.3, "export_price": 0.1, "interval_minutes": interval}
        path = write_street(tmp_path, [home("a", 2, 1)], period_minutes=minutes, tariffs=tariffs)
        assert readings_kwh(cleared(path)[0], "a") == kwh


def test_a_run_may_start_in_the_middle_of_a_day(tmp_path):
    simulation, rounds = cleared(write_street(tmp_path, [home("a", 2, 1)], start="2025-06-02 18:00"))
    assert [auction.terms.periods for auction, _ in rounds] == [6, 18]
    assert readings_kwh(simulation, "a") == [0] * 18 + [-1] * 24 + [0] * 6


@pytest.mark.parametrize(
    ("agents", "keys", "message"),
    [
        ([home("a", 2, [1] * 48)], {"days": 2}, "48 values, one for each period of the run"),
        ([home("a", 2, [1] * 168)], {"days": 7}, "168 values do not divide a day.*file"),
        (
            HOMES,
            {"days": 2, "tariffs": {"import_price": [1] * 48, "export_price": 0}},
            "import_price 48 values",
        ),
        ([home("a", 2, "load")], {"days": 2}, r"series.csv.*2025-06-03"),
        ([home("a", 2, series("load") | {"scale": -1})], {}, "critical_kw of a would be -1 .*scale: -1"),
        ([home("a", 2, {"fil": "series.csv"})], {}, "did you mean 'file'"),
        ([home("a", 2, [1, 5], import_kw=4)], {}, "more than its import_kw, 4, at 2025-06-02 12:00"),
        ([home("a", 9, 1)], {}, "put a at bus 9"),
        ([home("a", 2, 1), home("A", 2, 1)], {}, "'A': it is taken"),
        ([home("tax", 2, 1)], {}, "'tax': it is taken"),
        ([home("Supplier", 2, 1)], {}, "'Supplier': it is taken"),
        ([], {}, "agents is missing"),
        (HOMES, {"tariffs": None}, "tariffs is missing"),
        (HOMES, {"market": "real-time"}, "not one of a community's markets"),
        (HOMES, {"market": ["day-ahead", "dlpm"]}, "did you mean 'dlmp'"),
        (HOMES, {"rounds": 3}, "together with days"),
        (HOMES, {"period_minutes": 100}, "midnight after 2025-06-02 inside a period"),
        (HOMES, {"meters": "series.csv"}, "meters cannot be used in a community"),
        (HOMES, {"price_cap": 0.2}, "between price_floor and price_cap"),
        (HOMES, {"profiles": "simbench"}, "needs a network such as simbench:"),
    ],
)
def test_a_wrong_community_names_the_cause(tmp_path, agents, keys, message):
    with pytest.raises(InputError, match=message):
        clear_scenario(write_street(tmp_path, agents, {"load": [1] * 24}, **keys))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,bus,load\na,7,load_kw", "row 2: .*bus"),
        ("name,bus\na,2", "row 2: give the agent a load"),
        ("name,bus,load,solar_scale\na,2,load_kw,5", "row 2: solar_scale is given, and solar is empty"),
        ("name,bus,car_kwh,trip_kwh\na,2,10,9", "row 2: vehicle: trip_kwh is more than"),
        ("name,bus,load\na,2,load_kw\na,2,load_kw", "row 3: the name 'a' is taken"),
        ("name,bus,battery_kwh\na,2,5\nb,2,5\nTotal,2,10", "row 4: it holds the totals"),
        ("name,bus,load\na,2,1", "series.csv.*no column '1' .*not a value"),
        ("name,bus,solar\na,2,3.5", "series.csv.*3.5"),
        ("name,bus,load\na,2,lod_kw", "series.csv.*lod_kw"),
    ],
)
def test_a_wrong_table_of_homes_names_the_row(tmp_path, table, message):
    (tmp_path / "homes.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        clear_scenario(
            write_street(tmp_path, None, {"load": [1] * 24}, homes="homes.csv", profiles="series.csv")
        )


def test_the_village_is_what_its_generator_makes(tmp_path):
    write_village(tmp_path, 30, datetime(2025, 5, 3), 9)
    assert all((EXAMPLE / path.name).read_text() == path.read_text() for path in tmp_path.iterdir())
    community = read_community(load_scenario("village"))
    assert (len(community.agents), community.timeline.periods) == (30, 168)


def test_a_simbench_grid_brings_its_homes_and_profiles(tmp_path):
    pytest.importorskip("simbench")
    keys = {"network": "simbench:1-LV-rural1--0-sw", "profiles": "simbench", "start": "2016-07-01 00:00"}
    document = compare_scenario(write_street(tmp_path, None, timezone=None, **keys), ["dlmp"])
    net = simbench_net("1-LV-rural1--0-sw")
    day = net.profiles["load"]["time"].str.startswith("01.07.2016")
    loads_kwh, solar_kwh = (
        sum(
            250 * row.p_mw * net.profiles[table][row.profile + suffix][day].sum() for row in rows.itertuples()
        )
        for rows, table, suffix in ((net.load, "load", "_pload"), (net.sgen, "renewables", ""))
    )
    homes = [row for row in document["homes"] if row["design"] == "no-market"]
    assert sum(row["import_kwh"] - row["export_kwh"] for row in homes) == pytest.approx(loads_kwh - solar_kwh)
    assert len(homes) == 13 and document["designs"][1]["share_of_perfect_sharing"] > 0.75


def test_compare_writes_its_tables_and_a_report_that_draws(tmp_path):
    path, out = write_street(tmp_path, HOMES, last_mva=0.001), tmp_path / "out"
    result = invoke("compare", path, "--designs", "dlmp, day-ahead+p2p", "--out", out, "--json")
    designs = json.loads(result.stdout)["designs"]
    assert [each["design"] for each in designs] == ["no-market", "dlmp", "day-ahead+p2p"]
    assert {path.stem for path in out.iterdir()} == {"designs", "homes", "limits", "periods", "report"}
    rows = list(csv.DictReader((out / "homes.csv").open()))
    assert (rows[1]["home"], float(rows[1]["bill"])) == ("'=flat", 14.4)
    assert invoke("compare", path, "--out", out).exit_code == 2
    with chromium() as browser:
        viewer = Viewer(browser, (out / "report.html").as_uri(), PHONE)
        assert len(viewer.charts()) == 5 and not viewer.overflows()
        assert viewer.traces("Saving of all homes")[0]["y"][:2] == [each["saving"] for each in designs[1:]]
        assert "<b>roof</b>" in viewer.card("Bills").inner_text()
        assert "line-limit" in viewer.card("Limits that the metered flows break").inner_text()
        assert viewer.errors == [] and len(viewer.requests) == 1


def test_compare_refuses_what_it_cannot_compare():
    for arguments, message in (
        (["ieee33-dlmp"], "only a community"),
        (["village", "--designs", "p2"], "'p2p'"),
    ):
        result = invoke("compare", *arguments)
        assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("command", [["compare"], ["fleet", "compare"]], ids=" ".join)
def test_dask_gives_the_same_document(tmp_path, command):
    path = write_street(tmp_path, HOMES)
    arguments = [
        sys.executable,
        "-m",
        "te_chain",
        *command,
        path,
        "--designs",
        "dlmp",
        "--workers",
        "1",
        "--json",
    ]
    document = json.loads(subprocess.run(arguments, capture_output=True, check=True).stdout)
    document = document["feeders"][0]["result"] if "fleet" in command else document
    assert document == compare_scenario(path, ["dlmp"])
