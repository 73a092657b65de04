"""From a pandapower network to ours, through the per-unit model that pandapower's own power flow solves."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.network import Branch, Bus, Network
from te_chain.inputs.messages import some, warn
from te_chain.inputs.networks.assemble import Draft, admittances, named_apart
from te_chain.inputs.networks.assumed import VM_MAX_PU, VM_MIN_PU, widen_assumed
from te_chain.inputs.networks.from_sequences import from_sequences
from te_chain.inputs.networks.pandapower_phases import unbalance
from te_chain.inputs.networks.pandapower_tables import SWITCHED, explained

_NO_LIMIT_KA = 9999  # pandapower's converters write 99999 for a line with no rating
# What pandapower writes for a bus that states no voltage limits, once another bus has some.
_FILLERS_PU = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}
_RATED_SWITCH_PU_PER_KVA = 1e-9  # the impedance that lets a closed switch be a branch
_EXTRA_COLUMNS = ("r_asym", "x_asym", "g", "g_asym", "b_asym")
_SIDES = ("hv", "mv", "lv")


def from_net(net: Any, place: object, phases: int = 1) -> Network:
    """Converts a network that `build_net` made."""
    live = net.bus.in_service.to_numpy(bool)
    sources = [
        (row.bus, row.va_degree) for row in net.ext_grid.itertuples() if row.in_service and live[row.bus]
    ]
    sources += [
        (row.bus, 0.0) for row in net.gen.itertuples() if row.in_service and row.slack and live[row.bus]
    ]
    if not sources:
        raise InputError(f"{place}: it has no point of connection (an external grid) in service")
    if net.load.filter(like="const_").fillna(0).to_numpy().any():
        warn(f"{place}: loads that depend on voltage are taken at constant power")
    with explained(place):
        _keep_rated_switches(net)
        model = _model(net)
    lookup = net._pd2ppc_lookups["bus"]  # from the tables to the model; nothing public says this
    draft = Draft(place, net.sn_mva * 1000)
    names, aliases = _bus_names(net, place)
    nodes, assumed_buses = _add_buses(draft, net, model, names, aliases)
    for row in model["gen"].real.tolist():
        if row[7] > 0 and int(row[0]) in nodes:
            at = nodes[int(row[0])]
            draft.buses[at] = replace(draft.buses[at], vm_set_pu=row[5])
    for row in net.gen.itertuples():
        if row.in_service and not row.slack and live[row.bus]:
            draft.add(nodes[int(lookup[row.bus])], -row.p_mw * row.scaling * 1000)
    draft.sources = {nodes[lookup[bus]]: _or(angle, 0.0) for bus, angle in sources if lookup[bus] in nodes}
    assumed_branches, rows = _add_branches(draft, net, model, nodes)
    if phases == 3:
        network = draft.network()
        known = unbalance(net, network, names, rows, place)
        known = replace(known, assumed_branches=assumed_branches, assumed_buses=assumed_buses)
        return from_sequences(network, place, known)
    if net.asymmetric_load.in_service.any() or net.asymmetric_sgen.in_service.any():
        warn(
            f"{place}: its asymmetric loads are summed over the phases, which understates losses and hides "
            "the worst phase; set `phases: 3` in a scenario to clear on the feeder as it is"
        )
    return widen_assumed(draft.network(), place, assumed_branches, assumed_buses)


def _keep_rated_switches(net: Any) -> None:
    """Gives a rated switch between buses a tiny impedance, or pandapower would merge its buses."""
    switch = net.switch
    is_rated = (switch.et == "b") & (switch.in_ka > 0) & (switch.in_ka < _NO_LIMIT_KA) & ~(switch.z_ohm > 0)
    base_kv = net.bus.vn_kv.to_numpy()[switch.bus[is_rated].to_numpy(int)]
    switch.loc[is_rated, "z_ohm"] = _RATED_SWITCH_PU_PER_KVA * 1000 * base_kv**2


def _model(net: Any) -> Any:
    """Returns the per-unit model that pandapower's power flow would solve: what is in service."""
    from pandapower.converter.pypower import to_ppc

    # `to_ppc` clips reactive power to these limits, and `runpp` does not.
    for table in (net.load, net.sgen, net.storage):
        table.drop(columns=["min_q_mvar", "max_q_mvar"], errors="ignore", inplace=True)
    return to_ppc(net, check_connectivity=False, init="flat", mode="pf")


def _or(value: Any, default: float) -> float:
    return default if value is None or math.isnan(value) else float(value)


def _stated(row: dict[str, Any], column: str) -> float | None:
    value = _or(row.get(column), _FILLERS_PU[column])
    return None if value == _FILLERS_PU[column] else value


def _bus_names(net: Any, place: object) -> tuple[list[str], dict[str, int]]:
    """Buses go by name if every one has its own, and else by index. The other is an alias, if safe."""
    numbers = [str(number) for number in net.bus.number]
    names = [name if isinstance(name, str) else "" for name in net.bus.name]
    uses = Counter(names)
    by_name = {name: at for at, name in enumerate(names) if name and uses[name] == 1}
    by_number = {number: at for at, number in enumerate(numbers)}
    chosen, other = (names, by_number) if len(by_name) == len(names) else (numbers, by_name)
    if clashes := [name for name, at in by_name.items() if by_number.get(name, at) != at]:
        kind = "name" if chosen is names else "index"
        warn(f"{place}: {some(clashes, 3)} each name one bus and index another, so buses go by {kind} only")
        return chosen, {}
    return chosen, other


def _add_buses(
    draft: Draft, net: Any, model: Any, names: list[str], aliases: dict[str, int]
) -> tuple[dict[int, int], set[str]]:
    """Returns the draft's bus for each of the model's nodes, and the buses that state no voltage limits."""
    lookup = net._pd2ppc_lookups["bus"]
    nodes: dict[int, int] = {}
    places: dict[int, int] = {}
    assumed: set[str] = set()
    stated: set[str] = set()
    for index, row in enumerate(net.bus.to_dict("records")):
        if row["in_service"]:
            places[index] = len(draft.buses)
            limits = [_stated(row, column) for column in _FILLERS_PU]
            low, high = _or(limits[0], VM_MIN_PU), _or(limits[1], VM_MAX_PU)
            # A limit that is assumed gives way to one that is stated.
            low, high = (
                (min(low, high) if limits[0] is None else low),
                (max(low, high) if limits[1] is None else high),
            )
            draft.buses.append(Bus(names[index], row["vn_kv"], vm_min_pu=low, vm_max_pu=high))
            first = nodes.setdefault(int(lookup[index]), places[index])
            draft.joins.append((first, places[index]))
            (stated if limits != [None, None] else assumed).add(draft.buses[first].name)
    draft.aliases = {name: places[index] for name, index in aliases.items() if index in places}
    table = model["bus"].tolist()
    for kind, inner in net._pd2ppc_lookups["aux"].items():
        for row, index in zip(net[kind].itertuples(), inner, strict=True):
            if row.in_service and lookup[index] < len(table):
                node = int(lookup[index])
                nodes[node] = len(draft.buses)
                draft.buses.append(
                    Bus(f"inside {kind} {row.number}", table[node][9], vm_min_pu=0.5, vm_max_pu=1.5)
                )
    for node, at in nodes.items():
        if node < len(table):
            _, _, pd, qd, gs, bs, *_ = table[node]
            draft.add(at, complex(pd, qd) * 1000, complex(gs, bs) / net.sn_mva)
    # The model omits a bus that has no branch. Its load is wanted for the warning that it is left out.
    for row in net.load[lookup[net.load.bus.to_numpy(int)] >= len(table)].itertuples():
        if row.in_service and row.bus in places:
            draft.add(places[row.bus], row.p_mw * row.scaling * 1000)
    return nodes, assumed - stated


def _add_branches(
    draft: Draft, net: Any, model: Any, nodes: dict[int, int]
) -> tuple[set[str], dict[str, dict[str, Any]]]:
    """Returns the transformers that state no limit on their loading, and each branch's row in its table."""
    from pandapower.pypower import idx_brch as at

    # `to_ppc` gives the columns that MATPOWER lacks apart, and only those that are not all zero.
    size, count = len(model["branch"]), len(net.bus)
    extras = [model.get(f"branch_{name}", np.zeros(size)) for name in _EXTRA_COLUMNS]
    in_service = np.flatnonzero(model["internal"]["branch_is"]).tolist()
    table = dict(zip(in_service, np.column_stack([model["branch"], *extras]).real.tolist(), strict=True))
    real = {int(node) for node in net._pd2ppc_lookups["bus"][:count]}
    found: list[tuple[bool, dict[str, Any]]] = []
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        for position, (name, limits, stated, source) in zip(
            range(first, last), _ratings(net, kind), strict=True
        ):
            if (row := table.get(position)) is None:
                continue
            r_asym, x_asym, g, g_asym, b_asym = row[-len(_EXTRA_COLUMNS) :]
            ends = int(row[at.F_BUS]), int(row[at.T_BUS])
            # An end at a node that the file does not have is behind an open switch.
            if any(end in real and end not in nodes for end in ends):
                continue
            if r_asym or x_asym:
                raise InputError(
                    f"{draft.place}: {name} has two impedances, one each way, which is not supported"
                )
            shunts = g / 2, row[at.BR_B] / 2, (g + g_asym) / 2, (row[at.BR_B] + b_asym) / 2
            start, end = (nodes.get(node, -1) for node in ends)
            series, ratio = (row[at.BR_R], row[at.BR_X]), (row[at.TAP] or 1.0, row[at.SHIFT])
            branch = Branch(name, start, end, *series, *shunts, *ratio, *limits, limit_is_current=True)
            if min(start, end) >= 0:
                draft.branches.append(branch)
                found.append((stated, source))
            elif max(start, end) >= 0 and any(shunts):
                # Open at one end, it still draws its charging or magnetising current at the other.
                ff, ft, tf, tt = admittances(branch)
                draft.add(max(start, end), shunt_pu=ff - ft * tf / tt if end < 0 else tt - ft * tf / ff)
    draft.branches = list(named_apart(draft.branches))
    by_name = dict(zip((branch.name for branch in draft.branches), found, strict=True))
    assumed = {name for name, (stated, _) in by_name.items() if not stated}
    return assumed, {name: row for name, (_, row) in by_name.items()}


def _ratings(
    net: Any, kind: str
) -> Iterator[tuple[str, tuple[float | None, float | None], bool, dict[str, Any]]]:
    """Yields each branch's name, its current limits as kVA at 1 pu, whether they are stated, and its row."""
    table = net.switch[net._impedance_bb_switches] if kind == "switch" else net[kind]
    rows, bus_kv = table.to_dict("records"), net.bus.vn_kv.tolist()
    switches: dict[int, list[Any]] = {}
    for switch in net.switch.itertuples():
        if SWITCHED[switch.et] == kind and 0 < switch.in_ka < _NO_LIMIT_KA:
            switches.setdefault(switch.element, []).append(switch)
    for side in _SIDES if kind == "trafo3w" else ("",):
        for position, row in enumerate(rows):
            name = row["name"] if isinstance(row["name"], str) and row["name"] else f"{kind} {row['number']}"
            percent = _or(row.get("max_loading_percent"), -1)
            scale = (
                1000
                * (1 if percent < 0 else percent / 100)
                * _or(row.get("df"), 1)
                * _or(row.get("parallel"), 1)
            )
            limits: list[float | None] = [None, None]
            if kind in ("line", "switch"):
                current_ka = _or(row.get("max_i_ka", row.get("in_ka")), math.inf)
                ends = ("from_bus", "to_bus") if kind == "line" else ("bus", "element")
                if current_ka < _NO_LIMIT_KA:
                    limits = [math.sqrt(3) * bus_kv[row[end]] * current_ka * scale for end in ends]
            elif kind in ("trafo", "trafo3w"):
                for end in (side,) if side else ("hv", "lv"):
                    rating_mva = row[f"sn_{side}_mva" if side else "sn_mva"]
                    limits[end != "hv"] = rating_mva * scale * bus_kv[row[f"{end}_bus"]] / row[f"vn_{end}_kv"]
            # As in pandapower's optimal power flow, zero means no limit.
            held = [limit if limit and limit != math.inf else None for limit in limits]
            for switch in switches.get(position, ()):
                # A rated switch at the end of a line or a transformer limits the current there.
                at = int(switch.bus != row["from_bus" if kind == "line" else "hv_bus"])
                if not side or switch.bus == row[f"{side}_bus"]:
                    limit = math.sqrt(3) * bus_kv[switch.bus] * switch.in_ka * 1000
                    held[at] = min(held[at] or limit, limit)
            is_stated = percent >= 0 or not kind.startswith("trafo") or position in switches
            yield f"{name} {side}".strip(), (held[0], held[1]), is_stated, row
