import json

import pytest
from click.testing import CliRunner

from te_chain.cli import main
from te_chain.inputs import bundled
from tests.inputs.support import write


def run(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def test_examples_lists_one_for_each_market():
    rows = json.loads(run("examples", "--json").stdout)["examples"]
    assert len({row["market"] for row in rows}) == 6
    assert all(row["description"] and row["name"] in run("examples").stdout for row in rows)


@pytest.mark.parametrize("name", bundled.example_names())
def test_a_copy_stands_alone_and_checks_like_the_example(tmp_path, monkeypatch, name):
    expected = json.loads(run("check", name, "--json").stdout)
    assert (expected["ok"], expected["warnings"]) == (True, [])
    assert run("init", name, tmp_path / "new").exit_code == 0
    monkeypatch.setattr(bundled, "networks", dict)
    assert json.loads(run("check", tmp_path / "new", "--json").stdout) == expected


def test_init_never_overwrites(tmp_path):
    mine = write(tmp_path, "mine", "scenario.yaml")
    done = run("init", "ieee33-dlmp", tmp_path)
    assert (done.exit_code, list(tmp_path.iterdir()), mine.read_text()) == (2, [mine], "mine")
    assert "scenario.yaml" in done.stderr


def test_check_a_network_alone():
    network = json.loads(run("check", "--network", "ieee33", "--json").stdout)["network"]
    assert (network["load_kw"], round(network["losses_kw"], 3)) == (3715, 202.677)


def test_check_tells_of_voltages_that_no_bids_leave_outside_their_limits(tmp_path):
    path = write(tmp_path, bundled.network_path("ieee33").read_text() + "mpc.bus(18, 13) = 0.95;\n", "a.m")
    (warning,) = json.loads(run("check", "--network", path, "--json").stdout)["warnings"]
    assert "bus 18 is at 0.913" in warning


def test_check_reports_on_meters(tmp_path):
    bids = write(
        tmp_path, "participant,bus,side,quantity_kwh,price\nann,3,buy,2,9\nbob,4,sell,2,1", "bids.csv"
    )
    meters = write(tmp_path, "participant,period,export_kwh\nbob,1,1.5\nanne,1,0")
    done = run("check", "--network", "ieee33", "--bids", bids, "--meters", meters, "--json")
    assert json.loads(done.stdout)["meters"] == [
        {"participant": "ann", "missing_periods": 1, "net_export_kwh": 0},
        {"participant": "bob", "missing_periods": 0, "net_export_kwh": 1.5},
    ]
    assert "did you mean 'ann'" in done.stderr
    assert "1.500" in run("check", "--meters", meters).stdout


def test_check_refuses_what_a_run_would(tmp_path):
    bids = write(tmp_path, "participant,bus,side,quantity_kwh,price\na,3,buy,2,9\na,4,sell,2,1")
    done = run("check", "--network", "ieee33", "--bids", bids, "--json")
    assert (done.exit_code, done.stdout) == (2, "")
    assert "row 3: 'a' bids at another bus in row 2" in done.stderr
    assert run("check").exit_code == run("check", "ieee33-dlpm").exit_code == 2


def test_check_reads_a_meter_file_over_a_clock_change_once_it_has_the_zone(tmp_path):
    rows = "".join(f"2026-10-25 0{hour}:00,{kwh}\n" for hour, kwh in ((0, 3), (1, 1), (1, 2), (2, 1)))
    meters = write(tmp_path, "start,import_kwh\n" + rows)
    assert "If the clocks went back" in run("check", "--meters", meters).stderr
    assert "7.000" in run("check", "--meters", meters, "--timezone", "Europe/London").stdout
    assert run("check", "--meters", meters, "--timezone", "Londres").exit_code == 2
    assert "key `timezone`" in run("check", "village", "--timezone", "UTC").stderr


def test_check_says_how_to_give_a_file_that_is_no_scenario(tmp_path):
    assert "Give it as --meters" in run("check", write(tmp_path, "start,import_kwh\n", "a.csv")).stderr
