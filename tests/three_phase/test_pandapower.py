import numpy as np
import pandapower as pp
import pytest

from te_chain.core.errors import InputError
from te_chain.grid.models import power_flow
from te_chain.inputs.messages import InputWarning
from te_chain.inputs.networks import read_network


def asymmetric(group="Dyn", shift_deg=150, base_mva=1.0):
    net = pp.create_empty_network(sn_mva=base_mva, add_stdtypes=False)
    mv, lv, a, b, joined = pp.create_buses(
        net, 5, [20, 0.4, 0.4, 0.4, 0.4], name=["mv", "lv", "a", "b", "b2"]
    )
    pp.create_ext_grid(net, mv, 1.02, s_sc_max_mva=30, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3)
    pp.create_transformer_from_parameters(
        *(net, mv, lv, 0.25, 20, 0.41, 1.3, 4, 0.5, 0.3),
        **{"shift_degree": shift_deg, "vector_group": group, "vk0_percent": 3.8, "vkr0_percent": 1.2},
        **{"mag0_percent": 900, "mag0_rx": 0.1, "si0_hv_partial": 0.8, "tap_changer_type": "Ratio"},
        **{"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 2.5},
    )
    for start, end, parallel in ((lv, a, 2), (a, b, 1)):
        zero = {"r0_ohm_per_km": 1.3, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 150}
        pp.create_line_from_parameters(net, start, end, 0.2, 0.32, 0.08, 260, 0.2, parallel=parallel, **zero)
    pp.create_switch(net, b, joined, "b")
    pp.create_load(net, a, 0.03, 0.01)
    pp.create_load(net, b, 0.009, 0.002, type="delta")
    pp.create_asymmetric_load(net, joined, 0.012, 0.002, 0.005, 0.003, 0, 0.001, scaling=0.9)
    pp.create_asymmetric_load(net, a, 0.01, 0, 0.004, 0.002, 0, 0, type="delta")
    pp.create_asymmetric_sgen(net, b, 0, 0.008, 0)
    return net


def read(net, folder, phases=3):
    pp.to_json(net, folder / "net.json")
    return read_network(folder / "net.json", phases)


@pytest.mark.parametrize(
    ("group", "shift_deg", "base_mva"), [("Dyn", 150, 0.3), ("YNyn", 0, 1), ("Yzn", 150, 1)]
)
def test_voltages_and_currents_are_those_of_runpp_3ph(group, shift_deg, base_mva, tmp_path):
    net = asymmetric(group, shift_deg, base_mva)
    flow = power_flow(network := read(net, tmp_path))
    state, grid = flow.solve(-flow.load_kva), flow.admittance
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    loadings = dict(
        zip(grid.branch_names, (state.loading_kva / grid.limit_kva).reshape(2, -1).max(0), strict=True)
    )
    for number, phase in enumerate("abc", 1):
        ours = state.vm_pu[[network.bus_index[f"{name}.{number}"] for name in net.bus.name]]
        assert ours == pytest.approx(np.array(net.res_bus_3ph[f"vm_{phase}_pu"]), abs=1e-5)
        theirs = np.array(net.res_line_3ph[f"loading_{phase}_percent"]) / 100
        assert [loadings[f"line {line}.{number}"] for line in (0, 1)] == pytest.approx(theirs, abs=1e-4)


def test_the_balanced_reader_says_that_it_sums_the_phases(tmp_path):
    with pytest.warns(InputWarning, match="summed over the phases.*phases: 3"):
        assert sum(bus.load_kw for bus in read(asymmetric(), tmp_path, 1).buses) == pytest.approx(62.1)


def test_missing_zero_sequence_data_is_assumed_with_a_warning(tmp_path):
    net = asymmetric()
    net.line["r0_ohm_per_km"] = np.nan
    with pytest.warns(InputWarning, match="zero-sequence impedance of line 0, line 1"):
        read(net, tmp_path)


def test_what_has_no_three_phase_model_is_refused(tmp_path):
    with pytest.raises(InputError, match="vector group YNd"):
        read(asymmetric("YNd"), tmp_path)
    pp.create_gen(net := asymmetric(), 2, 0.01, 1.0)
    with pytest.raises(InputError, match="generators at a a fixed reactive power"):
        read(net, tmp_path)
