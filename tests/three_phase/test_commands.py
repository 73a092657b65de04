"""`phases: 3` as a user meets it."""

import json
import shutil

import pytest
from click.testing import CliRunner

from te_chain.cli import main
from te_chain.inputs.bundled import example_path
from tests.three_phase.feeders import STREET, Replay
from tests.web.browser import Viewer, chromium

pytest.importorskip("opendssdirect")
HEADER = "participant,bus,side,quantity_kwh,price\n"
GRID = "grid,mv,sell,inf,0.2\ngrid,mv,buy,inf,0.1\n"


def te_chain(*args, status=0):
    outcome = CliRunner().invoke(main, list(map(str, args)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return json.loads(outcome.stdout) if "--json" in args else outcome


def scenario(folder, bids, market="dlmp"):
    (folder / "street.dss").write_text(STREET)
    (folder / "bids.csv").write_text(HEADER + bids)
    (folder / "scenario.yaml").write_text(
        f"market: {market}\nnetwork: street.dss\nphases: 3\nbids: bids.csv\n"
    )
    return folder / "scenario.yaml"


def test_a_round_settles_and_is_audited_from_the_published_network_alone(tmp_path):
    path = scenario(tmp_path, GRID + "car,h.2,buy,30,0.5\npump,a.3.1,buy,5,0.4\nbarn,b,sell,6,0.05\n")
    ran = te_chain("run", path, "--out", tmp_path / "out", "--json")
    assert ran["prices"] == te_chain("clear", path, "--json")["prices"]
    assert sum(ran["payouts"].values()) == 0
    by_place = {row["bus"]: row for row in ran["prices"]}
    phases = [f"{bus}.{phase}" for bus in ("mv", "lv", "a", "b") for phase in (1, 2, 3)]
    assert by_place.keys() == {*phases, "h.2", "mv", "a.1.3", "b", "b.3.0"}
    assert by_place["h.2"]["price"] == 0.5 > 2 * by_place["b.1"]["price"]
    (tmp_path / "street.dss").unlink()
    audit = te_chain("audit", tmp_path / "out", "--json")
    assert (audit["ok"], audit["findings"]) == (True, [])

    with chromium() as browser:
        viewer = Viewer(browser, (tmp_path / "out" / "report.html").as_uri())
        viewer.go("rounds/1")
        shown = {price for trace in viewer.traces("Prices by phase") for price in trace["y"] if price}
        assert sorted(shown) == pytest.approx(sorted({by_place[name]["price"] for name in (*phases, "h.2")}))
        assert [trace["name"] for trace in viewer.traces("Prices by phase")] == [f"Phase {n}" for n in "123"]
        assert not viewer.errors


def test_check_shows_the_worst_phase(tmp_path):
    network = te_chain("check", scenario(tmp_path, GRID), "--json")["network"]
    assert network["phases"] == 13
    assert network["lowest_vm_pu"] == pytest.approx(Replay(STREET).vm_pu("h.2"))


def test_a_phase_that_a_bus_lacks_is_an_error(tmp_path):
    outcome = te_chain("clear", scenario(tmp_path, GRID + "car,h.1,buy,3,0.5\n"), status=2)
    assert "row 4: the network has no bus 'h.1' in service; did you mean 'h.2'?" in outcome.output


def test_a_phase_survives_a_spreadsheet_and_needs_three_phases(tmp_path):
    (tmp_path / "bids.csv").write_text(
        HEADER.replace(",", ";") + "grid;1;sell;inf;0,2\ncar;3,2;buy;1,5;0,5\n"
    )
    (path := tmp_path / "scenario.yaml").write_text("market: dlmp\nnetwork: ieee33\nbids: bids.csv\n")
    assert "set `phases: 3`" in te_chain("clear", path, status=2).output
    path.write_text(path.read_text() + "phases: 3\n")
    assert te_chain("clear", path, "--json")["fills"][1]["bus"] == "3.2"


def test_an_order_upstream_of_the_source_draws_a_warning(tmp_path):
    assert "write mv.1.2.3" in te_chain("clear", scenario(tmp_path, GRID + "mill,mv,buy,9,0.5\n")).stderr


@pytest.mark.parametrize("market", ["day-ahead", "double-auction", "real-time"])
def test_the_other_markets_say_what_their_dispatch_breaks(market, tmp_path):
    bids = "grid,mv,sell,60,0.2\n" if market == "double-auction" else GRID
    outcome = te_chain("clear", path := scenario(tmp_path, bids + "car,b.3,buy,35,0.5\n", market))
    assert "breaks the limit of a single phase" in outcome.stderr
    cleared = te_chain("clear", path, "--json")
    bought_kwh = sum(row["quantity_kwh"] for row in cleared["fills"] if row["participant"] == "car")
    broken = {row["place"]: row for row in cleared["broken_phase_limits"] if row["kind"] == "low-voltage"}
    assert broken["b.3"]["broken_with_no_trade"] is False
    if market == "double-auction":
        assert broken["b.3"]["value"] == pytest.approx(Replay(STREET, {"b.3": -bought_kwh}).vm_pu("b.3"))


def test_a_negotiated_round_says_what_its_trades_break(tmp_path):
    (tmp_path / "street.dss").write_text(STREET)
    (path := tmp_path / "scenario.yaml").write_text(
        "market: p2p\nnetwork: street.dss\nphases: 3\nforecast: perfect\nrounds: 1\n"
        "tariffs: {import_price: 0.3, export_price: 0.1}\n"
        "agents: [{name: car, bus: b.3, load: {critical_kw: 35}},\n"
        "  {name: roof, bus: b.1, generators: [{available_kw: 35}]}]\n"
    )
    outcome = te_chain("clear", path, "--json")
    bought = {row["bus"]: 0 for row in outcome["fills"] if row["participant"] != "grid"}
    for row in (row for row in outcome["fills"] if row["bus"] in bought):
        bought[row["bus"]] += row["quantity_kwh"] * (1 if row["side"] == "buy" else -1)
    broken = {row["place"]: row for row in outcome["broken_phase_limits"] if row["kind"] == "low-voltage"}
    assert bought["b.3"] > 20 and broken["b.3"]["broken_with_no_trade"] is False
    replay = Replay(STREET, {place: -kwh for place, kwh in bought.items()})
    assert broken["b.3"]["value"] == pytest.approx(replay.vm_pu("b.3"), abs=1e-4)


def test_the_village_trades_by_phase(tmp_path):
    shutil.copytree(example_path("village-three-phase").parent, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "scenario.yaml"
    path.write_text(path.read_text().replace("days: 7", "days: 1"))
    cleared = te_chain("clear", path, "--json")
    noon = {row["bus"]: row["price"] for row in cleared["prices"] if row["period"] == 13}
    assert len(cleared["bills"]) == 30
    assert len({noon[f"9.{phase}"] for phase in (1, 2, 3)}) == 3
