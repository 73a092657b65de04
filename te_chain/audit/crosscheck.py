"""Checks a result's physics with pandapower's power flow.

The oracles and the audit share te-chain's power flow, so one mistake in it could pass both. Nothing here
uses that code: the injections, the network model and the limits are all made again from the published data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot
from typing import Any

import numpy as np
import pandapower as pp

from te_chain.core.results import Fault, Result
from te_chain.grid.network import Network
from te_chain.markets.auction import Auction
from te_chain.markets.operations import Operation, operations

RULE = "cross-check"
# Twice what the markets allow themselves, so that a result at their edge is not refused for solver noise.
VOLTAGE_TOLERANCE_PU = 2e-6
LINE_TOLERANCE = 2e-5  # of the limit
LOSS_TOLERANCE = 2e-5  # of the losses
BALANCE_TOLERANCE_KW = 0.004
_MOST_FAULTS = 10


@dataclass(frozen=True)
class Flow:
    """A solved power flow."""

    voltages_pu: Any  # by bus
    loadings_kva: Any  # by (from or to end) and branch; for a current limit, the apparent power at 1 pu
    slack_kw: float  # what the slack bus has to supply beyond the injections
    losses_kw: float


class PandapowerModel:
    """A network as a pandapower net. Every bus is at 1 kV, since the impedances are in per unit."""

    def __init__(self, network: Network) -> None:
        self._network, base_mva = network, network.base_kva / 1000
        self._net = net = pp.create_empty_network(sn_mva=base_mva)
        buses, branches = network.buses, network.branches
        pp.create_buses(net, len(buses), vn_kv=1.0)
        pp.create_sgens(net, range(len(buses)), p_mw=0.0)
        pp.create_ext_grid(net, network.root, vm_pu=buses[network.root].vm_set_pu)
        for index, bus in enumerate(buses):
            if bus.vm_set_pu and index != network.root:
                pp.create_gen(net, index, p_mw=0.0, vm_pu=bus.vm_set_pu)

        self._ends = np.array([(b.from_bus, b.to_bus) for b in branches], dtype=int).reshape(-1, 2).T
        # A branch's shunts are put on its buses. The one at the `from` end lies behind the tap.
        end_shunts = [
            (complex(b.g_from_pu, b.b_from_pu) / b.tap_ratio**2, complex(b.g_to_pu, b.b_to_pu))
            for b in branches
        ]
        self._end_shunts_pu = np.array(end_shunts, dtype=complex).reshape(-1, 2).T
        shunts_pu = np.array([complex(bus.shunt_g_pu, bus.shunt_b_pu) for bus in buses])
        np.add.at(shunts_pu, self._ends, self._end_shunts_pu)
        pp.create_shunts(
            net, range(len(buses)), q_mvar=-shunts_pu.imag * base_mva, p_mw=shunts_pu.real * base_mva
        )

        plain = {at: b for at, b in enumerate(branches) if (b.tap_ratio, b.shift_deg) == (1, 0)}
        if plain:
            columns = zip(*((b.from_bus, b.to_bus, b.r_pu, b.x_pu) for b in plain.values()), strict=True)
            pp.create_impedances(net, *map(list, columns), sn_mva=base_mva, index=list(plain))
        for at, branch in enumerate(branches):
            if at not in plain:
                pp.create_transformer_from_parameters(
                    *(net, branch.from_bus, branch.to_bus, base_mva),
                    vn_hv_kv=branch.tap_ratio,
                    vn_lv_kv=1.0,
                    vkr_percent=100 * branch.r_pu,
                    vk_percent=100 * np.copysign(hypot(branch.r_pu, branch.x_pu), branch.x_pu),
                    pfe_kw=0.0,
                    i0_percent=0.0,
                    shift_degree=branch.shift_deg,
                    index=at,
                )
        # Rounding leaves each bus a mismatch that grows with the largest admittance.
        largest_pu = max((1 / hypot(b.r_pu, b.x_pu) for b in branches), default=1.0)
        self._tolerance_pu = 1e-14 * largest_pu + 1e-7 / network.base_kva
        self._start_deg = _shifts_deg(network)

    def solve(self, injections_kva: Any) -> Flow | None:
        """Returns the power flow of each bus's net injection, or None if it does not converge."""
        net, network = self._net, self._network
        net.sgen["p_mw"], net.sgen["q_mvar"] = injections_kva.real / 1000, injections_kva.imag / 1000
        try:
            pp.runpp(
                net,
                init_vm_pu="flat",
                init_va_degree=self._start_deg,
                tolerance_mva=self._tolerance_pu,  # Despite its name, it is compared with per unit.
                max_iteration=50,
                trafo_model="pi",
                numba=False,
            )
        except pp.LoadflowNotConverged:
            return None
        voltages_pu = net.res_bus["vm_pu"].to_numpy()
        ends_kva = voltages_pu[self._ends] ** 2 * self._end_shunts_pu.conj() * network.base_kva
        for table, names in ((net.res_impedance, ("from", "to")), (net.res_trafo, ("hv", "lv"))):
            for end, name in enumerate(names if len(table) else ()):
                series_mva = table[f"p_{name}_mw"].to_numpy() + 1j * table[f"q_{name}_mvar"].to_numpy()
                ends_kva[end, table.index] += 1000 * series_mva
        is_current = [branch.limit_is_current for branch in network.branches]
        loadings_kva = np.abs(ends_kva) / np.where(is_current, voltages_pu[self._ends], 1.0)
        slack_kw = 1000 * float(net.res_ext_grid["p_mw"].iloc[0])
        return Flow(voltages_pu, loadings_kva, slack_kw, slack_kw + float(injections_kva.real.sum()))


def cross_check(auction: Auction, result: Result) -> tuple[int, list[Fault]]:
    """Returns how many dispatches were run through pandapower, and the faults that it found in them.

    A three-phase network is not checked: pandapower cannot model its single-phase lines.
    """
    network, traits = auction.network, auction.terms.rule.traits
    if network is None or network.circuit or not network.branches or traits.flexibility:
        return 0, []
    model, count = PandapowerModel(network), 0
    faults: list[Fault] = []
    loads_kva = np.array([complex(bus.load_kw, bus.load_kvar) for bus in network.buses])
    backgrounds: dict[int, Flow | None] = {}
    for operation in operations(auction, result):
        if not any(operation.powers_kw.values()):
            continue
        period, count = operation.period, count + 1
        fixed_kva = -loads_kva * auction.load_scale(period)
        if traits.retailer:
            fixed_kva -= fixed_kva.real  # The retailer's orders stand for the real load.
        elif period not in backgrounds:
            backgrounds[period] = model.solve(fixed_kva)
        flow = model.solve(fixed_kva + _traded_kva(auction, operation, len(loads_kva)))
        tolerance_kw = BALANCE_TOLERANCE_KW + operation.balance_tolerance_kw if traits.losses else np.inf
        for text, amount, unit in _breaches(network, flow, backgrounds.get(period), tolerance_kw):
            faults.append(Fault(RULE, f"by pandapower, in {operation.name} {text}", None, amount, unit))
    return count, faults[:_MOST_FAULTS]


def _traded_kva(auction: Auction, operation: Operation, bus_count: int) -> Any:
    traded_kva = np.zeros(bus_count, dtype=complex)
    for place, power_kw in operation.powers_kw.items():
        order = auction.book.orders[place]
        traded_kva[order.bus] += order.side.sign * power_kw * (1j if order.reactive else 1)
    for bus, kvar in operation.reactive_kvar.items():
        traded_kva[bus] += 1j * kvar
    return traded_kva


def _breaches(
    network: Network, flow: Flow | None, background: Flow | None, balance_tolerance_kw: float
) -> Iterator[tuple[str, float | None, str]]:
    """Yields what is wrong, its size and its unit.

    Where trades sit on top of a `background`, they may leave a limit as broken as it was, and must cover
    only the losses that they add.
    """
    if flow is None:
        yield "the power flow has no solution", None, ""
        return
    gap_kw = flow.slack_kw - (background.slack_kw if background else 0)
    if abs(gap_kw) > LOSS_TOLERANCE * abs(flow.losses_kw) + balance_tolerance_kw:
        yield f"the power sold misses the power bought and lost by {-gap_kw:+.6g} kW", -gap_kw, "kW"
    for at, branch in enumerate(network.branches):
        limits_kva = np.array([branch.limit_from_kva or np.inf, branch.limit_to_kva or np.inf])
        bounds_kva = np.maximum(limits_kva, background.loadings_kva[:, at] if background else 0)
        if (flow.loadings_kva[:, at] > bounds_kva * (1 + LINE_TOLERANCE)).any():
            excess_kva = float((flow.loadings_kva[:, at] - bounds_kva).max())
            yield f"line {branch.name} is {excess_kva:.4g} kVA over its limit", excess_kva, "kVA"
    for at, bus in enumerate(network.buses):
        voltage_pu, before = flow.voltages_pu[at], [background.voltages_pu[at]] if background else []
        lowest_pu, highest_pu = min([bus.vm_min_pu, *before]), max([bus.vm_max_pu, *before])
        excess_pu = float(max(lowest_pu - voltage_pu, voltage_pu - highest_pu))
        if bus.vm_set_pu is None and excess_pu > VOLTAGE_TOLERANCE_PU:
            yield f"bus {bus.name} is at {voltage_pu:.6g} pu, outside its limits", excess_pu, "pu"


def _shifts_deg(network: Network) -> list[float]:
    """Returns each bus's angle with no load. Newton's method cannot cross a 150° shift from a flat start."""
    neighbours: list[list[tuple[int, float]]] = [[] for _ in network.buses]
    for branch in network.branches:
        neighbours[branch.from_bus].append((branch.to_bus, -branch.shift_deg))
        neighbours[branch.to_bus].append((branch.from_bus, branch.shift_deg))
    angles_deg, reached = {network.root: 0.0}, [network.root]
    for bus in reached:
        for other, shift_deg in neighbours[bus]:
            if other not in angles_deg:
                angles_deg[other] = angles_deg[bus] + shift_deg
                reached.append(other)
    return [angles_deg.get(bus, 0.0) for bus in range(len(network.buses))]
