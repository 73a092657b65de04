import json
import sys
from copy import copy, deepcopy

import pandapower as pp
import pandapower.networks as library
import pytest

from te_chain.core.errors import InputError
from te_chain.inputs.messages import InputWarning
from te_chain.inputs.networks import read_network
from te_chain.inputs.networks.pandapower_files import simbench_net
from te_chain.inputs.scenario import scenario_from_files
from te_chain.markets import market
from te_chain.scenarios import load_simulation
from tests.inputs.support import base_state, gaps, write

pytestmark = pytest.mark.filterwarnings("ignore")


def saved(folder, net, suffix="json"):
    path = folder / f"net.{suffix}"
    (pp.to_json if suffix == "json" else pp.to_excel)(net, str(path))
    return path


def awkward():
    """One of everything that is easy to get wrong."""
    net = pp.create_empty_network(sn_mva=3, f_hz=60)
    for number, kv in {
        5: 110,
        8: 20,
        9: 20,
        20: 20,
        21: 20,
        30: 0.4,
        31: 10,
        32: 20,
        40: 20,
        41: 20,
        900: 20,
    }.items():
        pp.create_bus(net, kv, index=number, in_service=number != 41, min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_ext_grid(net, 5, vm_pu=1.03, va_degree=20)
    pp.create_transformer(net, 5, 8, "25 MVA 110/20 kV", tap_pos=-3, parallel=2, max_loading_percent=80)
    pp.create_transformer(net, 21, 30, "0.4 MVA 20/0.4 kV", tap_pos=2, df=0.9, max_loading_percent=100)
    idle = pp.create_transformer(net, 20, 30, "0.4 MVA 20/0.4 kV", max_loading_percent=100)
    pp.create_transformer3w(net, 5, 32, 31, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    pairs = [(9, 20), (9, 20), (20, 21), (21, 8), (8, 9), (20, 41), (20, 40)]
    lines = [
        pp.create_line(net, *pair, 2.5, cable, max_loading_percent=90, in_service=40 not in pair)
        for pair in pairs
    ]
    net.line.loc[lines[2], ["parallel", "df", "g_us_per_km"]] = 2, 0.8, 3
    pp.create_switch(net, 8, 9, "b")
    pp.create_switch(net, 20, 21, "b", closed=False)
    pp.create_switch(net, 21, 900, "b", z_ohm=0.1)
    pp.create_switch(net, 21, lines[3], "l", closed=False)
    pp.create_switch(net, 30, idle, "t", closed=False)
    for bus, p_mw in {9: 1, 20: 2, 30: 0.2, 31: 3, 40: 0.5, 41: 0.5, 900: 0.1}.items():
        pp.create_load(net, bus, p_mw, p_mw / 3, scaling=0.9)
    pp.create_load(net, 20, 50, in_service=False)
    pp.create_sgen(net, 21, 1.5, q_mvar=-0.2, min_q_mvar=0, max_q_mvar=0)
    pp.create_storage(net, 20, 0.3, 1)
    pp.create_gen(net, 32, 2, vm_pu=1.01)
    pp.create_shunt(net, 20, -0.4, p_mw=0.01, step=2, max_step=3, vn_kv=21)
    return net


def assert_agrees(network, net):
    found = gaps(network, net)
    assert found["compared"] > 0
    assert found["voltage_pu"] < 1e-8
    assert found["import_kw"] < 1e-4
    assert found["loading_percent"] < 1e-5


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_every_kind_of_element_agrees_with_pandapower(tmp_path, suffix):
    net = awkward()
    with pytest.warns(InputWarning, match="not connected.*450 kW of load: 40"):
        network = read_network(saved(tmp_path, net, suffix))
    assert_agrees(network, net)
    assert network.bus_index["8"] == network.bus_index["9"]
    assert "41" not in network.bus_index
    assert all(branch.limit_is_current for branch in network.branches)


def grid(name):
    if name.startswith("cigre"):
        return (
            library.create_cigre_network_lv()
            if name == "cigre-lv"
            else library.create_cigre_network_mv("all")
        )
    pytest.importorskip("simbench")
    net = copy(simbench_net(name))  # The cached grid, which takes seconds to read, must stay as it is.
    del net["profiles"]
    return deepcopy(net)


@pytest.mark.parametrize("name", ["cigre-lv", "cigre-mv", "1-MV-rural--0-sw", "1-LV-rural1--0-sw"])
def test_a_market_on_a_benchmark_grid_agrees_with_pandapower(tmp_path, name):
    net = grid(name)
    path = saved(tmp_path, net)
    network = read_network(path)
    assert_agrees(network, net)
    # One buyer wants far more than the grid can bring it, so some limit must bind.
    root, seller, buyer = (int(bus) for bus in (net.ext_grid.bus.iloc[0], *net.load.bus.iloc[[2, -2]]))
    rows = [
        f"grid,{root},sell,inf,0.3",
        f"grid,{root},buy,inf,0.1",
        f"a,{seller},sell,20,0.05",
        f"b,{buyer},buy,50000,2",
    ]
    bids = write(tmp_path, "\n".join(["participant,bus,side,quantity_kwh,price", *rows]))
    plan = next(load_simulation(scenario_from_files(path, bids)).plans())
    result = market("dlmp").clear(plan.auction)
    sold, bought, small, large = (result.fills[place].quantity_j / 3.6e9 for place in plan.rows)
    assert 0 < large < 50
    assert not market("dlmp").verify(plan.auction, result).faults
    pp.create_sgen(net, seller, small)
    pp.create_load(net, buyer, large)
    pp.runpp(net, numba=False)
    assert net.res_ext_grid.p_mw.sum() == pytest.approx(sold - bought, abs=1e-5)
    loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    margin = (net.res_bus.vm_pu - net.bus.get("min_vm_pu", 0.9)).min()
    assert loading < 100.01 and margin > -1e-5
    assert loading > 99.99 or margin < 1e-5


def test_a_simbench_code(tmp_path):
    pytest.importorskip("simbench")
    network = read_network("simbench:1-LV-rural1--0-sw")
    assert (len(network.buses), network.buses[network.root].base_kv) == (15, 20)
    with pytest.raises(InputError, match="no SimBench code"):
        read_network("simbench:rural")


@pytest.fixture(scope="module")
def cigre_text():
    return pp.to_json(library.create_cigre_network_mv())


def edited(folder, text, table, column, value):
    document = json.loads(text)
    frame = json.loads(document["_object"][table]["_object"])
    frame["data"][0][frame["columns"].index(column)] = value
    document["_object"][table]["_object"] = json.dumps(frame)
    return write(folder, json.dumps(document), "net.json")


def test_an_unstated_limit_makes_room_for_the_files_own_load(tmp_path, cigre_text):
    with pytest.warns(InputWarning, match="Trafo 0-1 may carry 110%"):
        network = read_network(write(tmp_path, cigre_text, "net.json"))
    assert [each.limit_from_kva for each in network.branches[-2:]] == pytest.approx([27_500, 25_000])
    net = pp.from_json_string(cigre_text)
    net.trafo["max_loading_percent"] = 100.0
    assert read_network(saved(tmp_path, net)).branches[-2].limit_from_kva == pytest.approx(25_000)


def test_a_number_that_is_one_buss_name_and_anothers_index_has_one_meaning(tmp_path, cigre_text):
    net = pp.from_json_string(cigre_text)
    net.bus["name"] = net.bus.index + 1
    with pytest.warns(InputWarning, match="by name only"):
        network = read_network(saved(tmp_path, net))
    assert network.bus_index["1"] == network.root
    assert "0" not in network.bus_index


def test_a_file_cannot_import_a_module(tmp_path, cigre_text, monkeypatch):
    write(tmp_path, "class Thing: pass", "named_by_the_file.py")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    document = json.loads(edited(tmp_path, cigre_text, "bus", "zone", thing).read_text())
    document["_object"]["extra"] = thing
    document["_object"]["line"]["_module"] = document["_module"] = "named_by_the_file"
    network = read_network(write(tmp_path, json.dumps(document), "net.json"))
    assert base_state(network).losses_kw == pytest.approx(303.6, abs=0.1)
    assert "named_by_the_file" not in sys.modules


def test_a_table_cannot_name_another_file(tmp_path, cigre_text):
    document = json.loads(cigre_text)
    document["_object"]["bus"]["_object"] = str(
        write(tmp_path, document["_object"]["bus"]["_object"], "bus.json")
    )
    with pytest.raises(InputError, match="table bus, line 1: this is not valid JSON"):
        read_network(write(tmp_path, json.dumps(document), "net.json"))


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "to_bus", 99, "line 0: there is no bus '99'"),
        ("line", "length_km", -1, "line 0: length_km cannot be -1"),
        ("load", "p_mw", None, "load 0: p_mw is empty"),
        ("load", "p_mw", "1,5", "load 0: p_mw is '1,5', which is not a number"),
        ("load", "in_service", "maybe", "must be true or false"),
        ("ext_grid", "in_service", False, "no point of connection"),
        ("switch", "element", 99, "switch 0: there is no line '99'"),
        ("trafo", "vkr_percent", 50, "Trafo 0-1 has nan|cannot model"),
    ],
)
def test_a_wrong_cell_is_named(tmp_path, cigre_text, table, column, value, message):
    with pytest.raises(InputError, match=message):
        read_network(edited(tmp_path, cigre_text, table, column, value))


def test_an_element_that_cannot_be_modelled_is_refused(tmp_path, cigre_text):
    net = pp.from_json_string(cigre_text)
    pp.create_dcline(net, 1, 12, 1, 0, 0, 1, 1)
    with pytest.raises(InputError, match="dcline"):
        read_network(saved(tmp_path, net))


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_generator_at_the_root_counts_and_saved_options_are_pointed_out(tmp_path, suffix):
    net = pp.create_empty_network()
    root, end = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, root)
    pp.create_line(net, root, end, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_gen(net, root, 0.4, scaling=0.5)
    pp.set_user_pf_options(net, enforce_q_lims=True, trafo_model="t", max_iteration=20)
    with pytest.warns(InputWarning, match="will differ: enforce_q_lims$"):
        assert read_network(saved(tmp_path, net, suffix)).buses[0].load_kw == -200


def test_an_edited_workbook_keeps_its_limits_and_names_that_bids_can_match(tmp_path):
    net = pp.create_empty_network()
    root, end = pp.create_buses(net, 2, 20, name=["Main\xa0bar", "Mu\u0308hle"])
    pp.create_ext_grid(net, root)
    pp.create_line_from_parameters(net, root, end, 1, 0.1, 0.1, 0, max_i_ka=0.1)
    net.line = net.line.rename(columns={"max_i_ka": "Max_I_kA"})
    network = read_network(saved(tmp_path, net, "xlsx"))
    assert [bus.name for bus in network.buses] == ["Main bar", "M\xfchle"]
    assert network.branches[0].limit_from_kva == pytest.approx(2000 * 3**0.5)
