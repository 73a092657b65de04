import csv
import json

import numpy as np
import pytest

from te_chain.core.errors import InputError
from te_chain.grid.models import power_flow, sensitivity_at
from te_chain.grid.network import Network
from te_chain.grid.powerflow import PowerFlow, PowerFlowError
from te_chain.markets.nodal.phase_model import PhaseModel
from tests.three_phase.feeders import DATA, DELTA, FEEDERS, IEEE13, STREET, Replay, read


@pytest.mark.parametrize("name", FEEDERS)
def test_voltages_and_losses_are_those_of_opendss(name, tmp_path):
    network, replay = read(FEEDERS[name], tmp_path), Replay(FEEDERS[name])
    flow = power_flow(network)
    state = flow.solve(-flow.load_kva)
    for place in network.listed_places(()):
        assert state.vm_pu[place] == pytest.approx(replay.vm_pu(network.buses[place].name), abs=1e-7)
    assert state.losses_kw == pytest.approx(replay.losses_kw, rel=1e-5)


def test_voltages_are_those_of_the_reference(tmp_path):
    flow = power_flow(network := read(IEEE13, tmp_path))
    vm_pu = flow.solve(-flow.load_kva).vm_pu
    for row in csv.DictReader((DATA / "ieee13-loss-factors.csv").read_text().splitlines()):
        place = network.bus_index[f"{row['bus']}.{'abc'.index(row['phase']) + 1}"]
        assert vm_pu[place] == pytest.approx(float(row["vm_pu"]), abs=2e-6)


def places_at(network, bus):
    return [each.name for each in network.buses if each.name.partition(".")[0] == bus]


def test_a_bus_has_the_places_that_its_wires_allow(tmp_path):
    ieee13, street, delta = (read(text, tmp_path) for text in (IEEE13, STREET, DELTA))
    assert places_at(ieee13, "675") == ["675", "675.1", "675.2", "675.3", "675.1.2", "675.1.3", "675.2.3"]
    assert places_at(ieee13, "645") == ["645", "645.2", "645.3", "645.2.3"]
    assert ieee13.bus_index["675.3.1"] == ieee13.bus_index["675.1.3"]
    assert ieee13.bus_index["675.1.2.3"] == ieee13.bus_index["675"]
    assert ieee13.bus_index["sourcebus"] == ieee13.root != ieee13.bus_index["sourcebus.1.2.3"]
    assert places_at(street, "h") == ["h", "h.2"]
    assert street.buses[street.bus_index["b.3.0"]].load_kw == 0.2  # to the earth, and not to the neutral
    assert places_at(delta, "c") == ["c", "c.1.2", "c.1.3", "c.2.3"]
    assert places_at(delta, "house") == ["house", "house.1", "house.2", "house.1.2"]
    assert [bus.name for bus in street.single_line().buses] == ["mv", "mv.1.2.3", "lv", "b", "a", "h"]


@pytest.mark.parametrize("name", FEEDERS)
def test_sensitivities_equal_finite_differences(name, tmp_path):
    flow = power_flow(network := read(FEEDERS[name], tmp_path))
    grid, random = flow.admittance, np.random.default_rng(1)
    sensitivity = sensitivity_at(flow, flow.solve(-flow.load_kva))
    phases = np.flatnonzero(grid.is_phase)
    ends = np.flatnonzero(np.isfinite(grid.limit_kva) & (sensitivity.state.loading_kva > 1))
    step = (random.normal(size=(len(network.buses), 2)) @ [1, 1j]) * 1e-2
    above, below = (flow.solve(sign * step - flow.load_kva) for sign in (1, -1))
    for gradient, quantity, noise in [
        (sensitivity.losses(), lambda state: state.losses_kw, 1e-5),
        (sensitivity.magnitudes(phases), lambda state: state.vm_pu[phases], 1e-9),
        (sensitivity.loadings(ends), lambda state: state.loading_kva[ends], 1e-5),
        (sensitivity.real_flows(ends), lambda state: state.end_kva[ends].real, 1e-5),
    ]:
        expected = (quantity(above) - quantity(below)) / 2
        assert gradient.by_p @ step.real + gradient.by_q @ step.imag == pytest.approx(expected, 1e-4, noise)


def test_the_auctions_derivatives_equal_finite_differences(tmp_path):
    flow = power_flow(network := read(STREET, tmp_path))
    model, random = PhaseModel(flow, range(len(network.buses))), np.random.default_rng(2)
    at, step = model.start + 0.01 * random.normal(size=model.size), 1e-6 * random.normal(size=model.size)
    prices, multipliers = random.normal(size=model.size + 1), random.random(model.limit_count)
    point, above, below = (model.at(at + sign * step) for sign in (0, 1, -1))
    change = prices @ (above.balances - below.balances) + multipliers @ (above.limits - below.limits)
    assert model.gradient(point, prices, multipliers) @ step == pytest.approx(change / 2, rel=1e-6)
    bend = (model.gradient(above, prices, multipliers) - model.gradient(below, prices, multipliers)) @ step
    assert model.curvature(model.hessian(point, prices, multipliers), step) == pytest.approx(
        bend / 2, 1e-5, 0
    )


def test_too_much_load_has_no_power_flow(tmp_path):
    flow = power_flow(read(STREET, tmp_path))
    with pytest.raises(PowerFlowError):
        flow.solve(-100 * flow.load_kva)


@pytest.mark.parametrize("name", FEEDERS)
def test_the_equivalent_of_the_other_markets_is_near_the_mean_of_the_phases(name, tmp_path):
    network = read(FEEDERS[name], tmp_path)
    exact, balanced = (flow.solve(-flow.load_kva) for flow in (power_flow(network), PowerFlow(network)))
    assert balanced.losses_kw == pytest.approx(exact.losses_kw, rel=0.25)
    whole = np.array([place.bus for place in network.circuit.places])
    for bus in range(1, len(network.single_line().buses)):
        mean_pu = exact.vm_pu[(whole == bus) & exact.admittance.is_phase].mean()
        assert balanced.vm_pu[bus] == pytest.approx(mean_pu, abs=0.04)


def test_a_published_network_reads_back_equal_and_a_balanced_one_keeps_its_format(tmp_path):
    network = read(STREET, tmp_path)
    assert Network.from_document(json.loads(json.dumps(network.to_document()))) == network
    assert (network.to_document()["format"], network.single_line().to_document()["format"]) == (2, 1)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("elements", "nodes", [999] * 3),
        ("elements", "g_pu", [1.0]),
        ("sources", "element", -1),
        ("conductors", "rows", [99]),
        ("conductors", "limits_kva", [0.0]),
        ("conductors", "branch", 10_000),
        ("places", "ports", [[0, 999]]),
        ("places", "ports", []),
        ("places", "bus", -3),
        ("places", "has_limits", True),
        ("places", "nominal_pu", "one"),
    ],
)
def test_an_inconsistent_published_circuit_is_refused(table, column, value, tmp_path):
    document = json.loads(json.dumps(read(STREET, tmp_path).to_document()))
    document["circuit"][table][column][-1] = value
    with pytest.raises(InputError, match=r"inconsistent|cannot be read"):
        Network.from_document(document)
