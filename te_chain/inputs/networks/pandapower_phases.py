"""The zero sequence and the asymmetric loads of a pandapower network, as its `runpp_3ph` models them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes
from te_chain.grid.network import Branch, Network
from te_chain.inputs.networks.from_sequences import Unbalance

_VOLTAGE_FACTOR = 1.1  # IEC 60909's, with which pandapower turns short-circuit power into impedance
_UNGROUNDED = ("yy", "yd", "dy", "dd")
_GROUNDED = ("dyn", "ynyn", "yzn")

_Row = Mapping[str, Any]


def unbalance(
    net: Any, network: Network, names: list[str], rows: Mapping[str, _Row], place: object
) -> Unbalance:
    """`names` are those of the file's buses, and `rows` gives the table row behind each branch."""
    if net.trafo3w.in_service.any():
        raise InputError(f"{place}: pandapower has no three-phase model of a transformer with three windings")
    zero_pu = {}
    for branch in network.branches:
        row = rows[branch.name]
        if "length_km" in row and _has(row, "r0_ohm_per_km", "x0_ohm_per_km"):
            zero_pu[branch.name] = _line(network, branch, row, net.f_hz, place)
        elif isinstance(row.get("vector_group"), str):
            zero_pu[branch.name] = _transformer(network, branch, row, place)
    loads = [
        (network.bus_index[names[bus]], is_delta, load_kva)
        for bus, is_delta, load_kva in _loads(net)
        if names[bus] in network.bus_index
    ]
    grids = [row for row in net.ext_grid.to_dict("records") if row["in_service"]]
    return Unbalance(zero_pu, _source(grids, net.sn_mva), loads)


def _has(row: _Row, *columns: str) -> bool:
    return all(isinstance(row.get(name), int | float) and math.isfinite(row[name]) for name in columns)


def _number(row: _Row, column: str, default: float) -> float:
    return float(row[column]) if _has(row, column) else default


def _loads(net: Any) -> Iterator[tuple[int, bool, Complexes]]:
    """Yields the loads and generators that are not balanced stars: bus, whether delta, and kVA by phase."""
    for table, sign in (("load", 1), ("sgen", -1), ("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for row in net[table].to_dict("records"):
            is_delta, scale = row.get("type") == "delta", sign * 1000 * _number(row, "scaling", 1)
            if row["in_service"] and table.startswith("asymmetric"):
                by_phase = [
                    complex(_number(row, f"p_{at}_mw", 0), _number(row, f"q_{at}_mvar", 0)) for at in "abc"
                ]
                yield row["bus"], is_delta, np.array(by_phase) * scale
            elif row["in_service"] and is_delta:
                yield row["bus"], True, np.full(3, complex(row["p_mw"], row["q_mvar"]) * scale / 3)


def _source(grids: list[_Row], base_mva: float) -> tuple[complex, complex] | None:
    """Returns the zero- and negative-sequence impedances of all external grids, if each states them."""
    if not grids or not all(_has(row, "s_sc_max_mva", "rx_max") and row["s_sc_max_mva"] > 0 for row in grids):
        return None
    zero = negative = 0j
    for row in grids:
        x_pu = _VOLTAGE_FACTOR * base_mva / row["s_sc_max_mva"] / math.hypot(row["rx_max"], 1)
        negative += 1 / (x_pu * complex(row["rx_max"], 1))
        zero += 1 / (
            x_pu * (_number(row, "x0x_max", 1) or 1) * complex(_number(row, "r0x0_max", row["rx_max"]), 1)
        )
    return 1 / zero, 1 / negative


def _line(network: Network, branch: Branch, row: _Row, hertz: float, place: object) -> Complexes:
    base_ohm = network.buses[branch.from_bus].base_kv ** 2 * 1000 / network.base_kva
    ohm = complex(row["r0_ohm_per_km"], row["x0_ohm_per_km"]) * row["length_km"] / row["parallel"]
    if not ohm:
        raise InputError(f"{place}: line {branch.name} has a zero-sequence impedance of zero")
    farad = _number(row, "c0_nf_per_km", 0) * 1e-9 * row["length_km"] * row["parallel"]
    series, shunt = base_ohm / ohm, 1j * math.pi * hertz * farad * base_ohm
    return np.array([[series + shunt, -series], [-series, series + shunt]])


def _transformer(network: Network, branch: Branch, row: _Row, place: object) -> Complexes:
    """A T of the windings' leakage and the magnetising impedance, as the vector group connects it."""
    group = row["vector_group"].lower().rstrip("0123456789")
    if group in _UNGROUNDED:
        return np.zeros((2, 2), complex)
    if group not in _GROUNDED:
        raise InputError(
            f"{place}: transformer {branch.name} has the vector group {row['vector_group']}, and "
            "pandapower's three-phase model knows only Dyn, YNyn, Yzn, Yy, Yd, Dy and Dd"
        )
    if missing := [name for name in ("mag0_percent", "mag0_rx", "si0_hv_partial") if not _has(row, name)]:
        raise InputError(
            f"{place}: transformer {branch.name} has a vector group, so it needs {missing[0]} too"
        )
    percent, real_percent = (
        _number(row, f"{name}0_percent", 0) or row[f"{name}_percent"] for name in ("vk", "vkr")
    )
    if not 0 <= real_percent <= percent or row["mag0_percent"] <= 0:
        raise InputError(f"{place}: transformer {branch.name} has a zero-sequence impedance that cannot be")
    # The positive sequence is already referred to the tapped lower voltage, so it gives the scale.
    pu_per_percent = _series_pu(branch) / row["vk_percent"]
    leakage = complex(real_percent, math.sqrt(percent**2 - real_percent**2)) * pu_per_percent
    earthed_bus = network.buses[branch.from_bus if group == "ynyn" else branch.to_bus]
    earthing_ohm = complex(_number(row, "rn_ohm", 0), _number(row, "xn_ohm", 0))
    leakage += 3 * earthing_ohm * network.base_kva / 1000 / earthed_bus.base_kv**2
    core = complex(row["mag0_rx"], 1) / math.hypot(row["mag0_rx"], 1)
    core *= percent * pu_per_percent * row["mag0_percent"] / 100
    high, low = row["si0_hv_partial"] * leakage, (1 - row["si0_hv_partial"]) * leakage
    y = np.array([[low + core, -core], [-core, high + core]]) / (high * low + (high + low) * core)
    if group == "ynyn":
        ratio = np.array([1 / branch.tap_ratio, 1])
        return np.asarray(y * np.outer(ratio, ratio))
    return np.diag([0, y[1, 1] if group == "dyn" else 2 / math.sqrt(3) / (low + core)])


def _series_pu(branch: Branch) -> float:
    """Returns a transformer's short-circuit impedance: that of its pi section turned back into a T."""
    z = complex(branch.r_pu, branch.x_pu)
    shunts = complex(branch.g_from_pu + branch.g_to_pu, branch.b_from_pu + branch.b_to_pu)
    return abs(z / (1 + z * shunts / 4))
