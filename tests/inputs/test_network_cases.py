"""Feeders that are easy to misread, each against the answer of its own engine."""

import warnings
from pathlib import Path

import pandapower as pp
import pytest

from te_chain.core.errors import InputError, MarketError
from te_chain.core.units import to_kwh
from te_chain.inputs.messages import InputWarning
from te_chain.inputs.networks import opendss_balanced, read_network
from te_chain.inputs.scenario import load_scenario
from te_chain.markets import nodal
from tests.inputs.support import SMALL_CIRCUIT, base_state, write
from tests.nodal.auctions import auction_of, grid, order
from tests.nodal.rules import prices
from tests.three_phase.feeders import Replay

pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.filterwarnings("ignore::te_chain.inputs.messages.InputWarning")
CASES = Path(__file__).parents[1] / "data" / "networks"
BOTH = pytest.mark.parametrize("phases", [1, 3])


def case(name):
    return (CASES / f"{name}.dss").read_text()


def read(folder, text, phases=1):
    return read_network(write(folder, text, "feeder.dss"), phases)


def most_bought_kwh(network, bus, kwh):
    orders = [order("ev", network.bus_index[bus], "buy", kwh, 0.5), *grid(1e5, 0.2, 0.1, network.root)]
    return to_kwh(nodal.clear(auction_of(network, orders)).fills[0].quantity_j)


@BOTH
@pytest.mark.parametrize(
    "name",
    [
        "regulator-two-phase-bypass",
        "regulators-in-a-row",
        "regulators-on-own-buses",
        "switch-with-length",
        "bracket-names",
        "four-wire-service",
        "allocate",
        "autotrans",
        "invcontrol",
    ],
)
def test_losses_are_those_of_opendss(name, phases, tmp_path):
    network = read(tmp_path, case(name), phases)
    result = nodal.clear(auction_of(network, grid(bus=network.root)))
    share = 1e-4 if phases == 3 else 0.04 if name in ("bracket-names", "four-wire-service") else 2e-3
    share = 3e-3 if name == "invcontrol" else share  # the engine's control stops anywhere within its band
    assert to_kwh(result.losses_j[0]) == pytest.approx(Replay(case(name)).losses_kw, rel=share)


def test_regulators_in_a_row_raise_each_phase_once(tmp_path):
    assert base_state(read(tmp_path, case("regulators-in-a-row"))).vm_pu.max() == pytest.approx(
        1.036, abs=2e-3
    )


def test_a_bypass_of_any_length_makes_no_false_loop(tmp_path):
    text = case("regulators-on-own-buses").splitlines()
    text = [line for line in text if "in3" not in line and "out3" not in line]
    text.insert(-3, "new line.bypass phases=1 bus1=a.3 bus2=b.3 linecode=oh1 length=1 units=m")
    losses_kw = Replay("\n".join(text)).losses_kw
    assert base_state(read(tmp_path, "\n".join(text))).losses_kw == pytest.approx(losses_kw, rel=2e-3)


def test_a_switch_keeps_its_length(tmp_path):
    network = read(tmp_path, case("switch-with-length"))
    result = nodal.clear(auction_of(network, grid(1e5, 0.2, 0.1)))
    assert prices(result)[network.bus_index["c"]] == pytest.approx(0.2062, abs=1e-4)


@BOTH
@pytest.mark.parametrize(
    ("name", "bus", "kwh", "phase"),
    [("source-impedance", "end", 400, "end.1"), ("four-wire-service", "h", 20, "h.1")],
)
def test_a_fill_stops_where_opendss_meets_the_voltage_limit(name, bus, kwh, phase, phases, tmp_path):
    bought_kwh = most_bought_kwh(read(tmp_path, case(name), phases), bus, kwh)
    vm_pu = Replay(case(name), {bus: -bought_kwh}).vm_pu(phase)
    assert vm_pu == pytest.approx(0.9, abs=1e-5 if phases == 3 else 1.5e-3)


@BOTH
def test_two_sources_at_one_voltage_share_the_load_as_in_opendss(phases, tmp_path):
    network = read(tmp_path, case("two-sources"), phases)
    expected = Replay(case("two-sources")).vm_pu("y.1")
    assert base_state(network).vm_pu[network.bus_index["y"]] == pytest.approx(expected, abs=1e-5)
    with pytest.raises(InputError, match="differ in voltage or angle"):
        read(tmp_path, case("two-sources").replace("pu=1.0 mvasc3=200", "pu=1.03 mvasc3=200"), phases)


@BOTH
@pytest.mark.parametrize(
    ("text", "bus", "line", "amps"),
    [
        (case("switch-rating"), "b", "sw", 100),
        (case("wire-rating-400").replace("length=3", "length=0.3"), "c", "l3", 400),
        (
            SMALL_CIRCUIT + "New Line.twin like=main bus1=source bus2=far length=0.1\nCalcV",
            "far",
            "twin",
            400,
        ),
        (SMALL_CIRCUIT + "New Reactor.x bus1=mid bus2=far r=0.1 x=1 normamps=50\nCalcV", "far", "x", 50),
    ],
    ids=["switch", "wire", "like", "reactor"],
)
def test_a_stated_rating_holds(text, bus, line, amps, phases, tmp_path):
    engine = Replay(text, {bus: -most_bought_kwh(read(tmp_path, text, phases), bus, 12_000)}).engine
    engine.Circuit.SetActiveElement(f"{'reactor' if line == 'x' else 'line'}.{line}")
    assert max(engine.CktElement.CurrentsMagAng()[::2]) == pytest.approx(
        amps, rel=1e-5 if phases == 3 else 5e-3
    )


@BOTH
def test_a_load_on_an_absent_phase_is_left_out(phases, tmp_path):
    text = case("load-on-absent-phase").replace("set volt", "new load.all bus1=b kv=12.47 kw=90\nset volt")
    with pytest.warns(InputWarning, match="360 kW of load is left out.*: b, all"):
        assert sum(bus.load_kw for bus in read(tmp_path, text, phases).buses) == pytest.approx(130)


@BOTH
def test_a_time_mode_draws_a_warning(phases, tmp_path):
    with pytest.warns(InputWarning, match="mode=daily and its load shapes are not used"):
        read(tmp_path, case("time-mode"), phases)


def test_the_gap_to_opendss_is_silent_if_small_told_if_modest_and_refused_if_large(tmp_path):
    def lopsided(load_kw):
        return SMALL_CIRCUIT + (
            "New Line.spur bus1=mid bus2=far r1=3 x1=2 r0=9 x0=9\n"
            "New Line.drop phases=1 bus1=far.1 bus2=home.1 r1=0.01 x1=0.01\n"
            f"New Load.one phases=1 bus1=home.1 kv=6.35 kw={load_kw} pf=1\nCalcV"
        )

    with warnings.catch_warnings(record=True, action="always") as caught:
        read(tmp_path, lopsided(10))
    assert not [each for each in caught if "where OpenDSS" in str(each.message)]
    with pytest.warns(InputWarning, match=r"has bus home at [\d.]+ pu where OpenDSS has .*phases: 3"):
        read(tmp_path, lopsided(200))
    with pytest.raises(InputError, match=r"too far off to clear on; set `phases: 3`"):
        read(tmp_path, lopsided(900))
    assert read(tmp_path, lopsided(900), 3).circuit


def test_a_misreading_is_refused_before_any_limit_is_widened_to_fit_it(tmp_path, monkeypatch):
    monkeypatch.setattr(opendss_balanced, "levelled", lambda paths, _: (path.branch for path in paths))
    with pytest.raises(InputError, match=r"kVA through r\d where OpenDSS has"):
        read(tmp_path, case("regulators-on-own-buses"))


def cable(**limits):
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_ext_grid(net, pp.create_bus(net, 0.4, "lv", **limits))
    pp.create_line_from_parameters(
        net, 0, pp.create_bus(net, 0.4, "end"), 0.8, 0.208, 0.08, 0, 0.27, name="cable"
    )
    return net


def loaded(net, folder, bus="end"):
    pp.to_json(net, folder / "net.json")
    bought_kwh = most_bought_kwh(read_network(folder / "net.json"), bus, 300)
    pp.create_load(net, list(net.bus.name).index(bus), bought_kwh / 1000)
    pp.runpp(net, numba=False)
    return net


def test_pandapowers_filler_voltage_limits_are_not_limits(tmp_path):
    net = cable(min_vm_pu=0.95, max_vm_pu=1.05)
    assert (net.bus.min_vm_pu[1], net.bus.max_vm_pu[1]) == (0, 2)
    assert loaded(net, tmp_path).res_bus.vm_pu[1] == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize("kind", ["b", "l"])
def test_a_pandapower_switch_holds_its_rating(kind, tmp_path):
    net = cable()
    pp.create_switch(net, 1, pp.create_bus(net, 0.4, "shed") if kind == "b" else 0, kind, in_ka=0.1)
    net = loaded(net, tmp_path, "shed" if kind == "b" else "end")
    assert net.res_line.i_ka[0] == pytest.approx(0.1, rel=1e-4)


@BOTH
def test_a_scenario_can_replace_the_rating_that_blocks_its_market(phases, tmp_path):
    write(tmp_path, case("switch-rating").replace("normamps=100", "normamps=30"), "net.dss")

    def network(ratings):
        text = f"market: dlmp\nnetwork: net.dss\nphases: {phases}\nratings_kva: {ratings}"
        scenario = load_scenario(write(tmp_path, text, "scenario.yaml"))
        return scenario.network(scenario.shared)

    with pytest.raises(MarketError, match=r"line sw\S* carries.*see ratings_kva"):
        most_bought_kwh(network("{}"), "b", 4000)
    assert most_bought_kwh(network("{SW: 1500}"), "b", 4000) == pytest.approx(495.6, abs=0.5)
    assert most_bought_kwh(network("{sw: null}"), "b", 4000) == 4000
    with pytest.warns(InputWarning, match="sw may carry 160% of its rating"):
        assert 30 < most_bought_kwh(network("{}\nraise_overloaded_ratings: true"), "b", 4000) < 40
    with pytest.raises(InputError, match=r"line 4: ratings_kva names 'sww', .* did you mean 'sw'"):
        network("{sww: 5}")
