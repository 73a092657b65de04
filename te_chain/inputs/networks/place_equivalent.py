"""A balanced equivalent over a three-phase network's own places.

It is the single-line diagram, and the model of the markets that cannot clear by phase. It has the same
indexes as the circuit, so one set of members serves every market. Each pair of connected buses gets the
impedance that power shared equally among the phases would meet, and the ratio of their voltages with no
load. A place within a bus hangs from it by a branch of next to no impedance.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from te_chain.grid.linear import Complexes
from te_chain.grid.network import Branch
from te_chain.grid.three_phase.circuit import GROUND, Place
from te_chain.inputs.networks.assemble import named_apart
from te_chain.inputs.networks.phase_draft import Wiring

# Next to no impedance, as a share of that from the source to a typical bus. Less would amplify rounding.
_LEAST_SHARE = 1e-4


class Equivalent:
    """`whole` gives the place of each of the draft's buses. The point of connection is place 0."""

    def __init__(
        self, wiring: Wiring, whole: Mapping[int, int], places: Sequence[Place], names: Sequence[str]
    ) -> None:
        self._wiring, self._whole = wiring, whole
        self.shunts_pu = [0j] * len(places)
        sources = {source.element for source in wiring.sources}
        between: dict[tuple[int | None, int], list[int]] = {}
        for at, element in enumerate(wiring.elements):
            buses = wiring.buses_of(element.nodes)
            if at in sources:
                between.setdefault((None, buses[0]), []).append(at)
                continue
            voltage_pu = wiring.bare_voltage_pu[list(element.nodes)]
            for bus in buses:
                drawn = complex(np.vdot(voltage_pu, wiring.parts[at].y_pu @ voltage_pu))
                self.shunts_pu[whole[bus]] += drawn / len(buses) / wiring.level_pu(bus) ** 2
            for bus in buses[1:]:
                key = (bus, buses[0]) if (bus, buses[0]) in between else (buses[0], bus)
                between.setdefault(key, []).append(at)
        branches: list[Branch] = []
        self.branch_of = dict.fromkeys(range(len(wiring.elements)), 0)  # by element
        for (start, end), elements in between.items():
            if branch := self._branch(start, end, elements):
                self.branch_of.update(dict.fromkeys(elements, len(branches)))
                branches.append(branch)
        least_pu = _LEAST_SHARE * _typical_path_pu(branches, len(places))
        branches = [
            each if math.hypot(each.r_pu, each.x_pu) > least_pu else replace(each, r_pu=least_pu, x_pu=0.0)
            for each in branches
        ]
        for at, place in enumerate(places):
            if place.bus != at:
                branches.append(Branch(f"to {names[at]}", place.bus, at, least_pu, 0.0))
        self.branches = named_apart(branches)

    def _branch(self, start: int | None, end: int, elements: list[int]) -> Branch | None:
        """Returns the branch for these elements, unless they carry no phase. No `start` means a source."""
        wiring = self._wiring
        nodes, current = self._unit_current(end, elements)
        if not current.any():
            return None
        y_pu = np.zeros((len(nodes), len(nodes)), complex)
        for at in elements:
            spread = np.equal.outer(wiring.elements[at].nodes, nodes).astype(float)
            y_pu += spread.T @ wiring.parts[at].y_pu @ spread
        z_pu = complex(np.vdot(current, np.linalg.lstsq(y_pu, current, rcond=1e-12)[0]))
        source_bus = wiring.buses_of(wiring.elements[wiring.sources[0].element].nodes)[0]
        return Branch(
            wiring.elements[elements[0]].name,
            0 if start is None else self._whole[start],
            self._whole[end],
            z_pu.real,
            z_pu.imag,
            tap_ratio=wiring.level_pu(source_bus if start is None else start) / wiring.level_pu(end),
            limit_from_kva=None if start is None else self._limit_kva(start, elements),
            limit_to_kva=self._limit_kva(end, elements),
            limit_is_current=True,
        )

    def _unit_current(self, bus: int, elements: list[int]) -> tuple[list[int], Complexes]:
        """Returns the elements' nodes at a bus, and their currents for 1 pu shared equally by the phases."""
        wiring = self._wiring
        nodes = sorted({n for at in elements for n in wiring.elements[at].nodes if wiring.nodes[n][0] == bus})
        ports = [port for _, port in wiring.phases(bus) if port[0] in nodes]
        current = np.zeros(len(nodes), complex)
        for a, b in ports:
            across = wiring.voltage_pu[a] - wiring.voltage_pu[b]
            amount = across / abs(across) / wiring.nominal_pu((a, b)) / len(ports)
            current[nodes.index(a)] += amount
            if b != GROUND and b in nodes:
                current[nodes.index(b)] -= amount
        return nodes, current

    def _limit_kva(self, bus: int, elements: list[int]) -> float | None:
        """Returns the power at which the first rated phase at this bus is full."""
        wiring, (nodes, current) = self._wiring, self._unit_current(bus, elements)
        rated_kva = np.zeros(len(nodes))
        for at in elements:
            for rating in wiring.parts[at].ratings:
                for row, limit_kva in zip(rating.rows, rating.limits_kva, strict=True):
                    if (node := wiring.elements[at].nodes[row]) in nodes:
                        rated_kva[nodes.index(node)] += limit_kva
        carries = (rated_kva > 0) & (np.abs(current) > 0.01)
        return float((rated_kva[carries] / np.abs(current[carries])).min()) if carries.any() else None


def _typical_path_pu(branches: Sequence[Branch], count: int) -> float:
    """Returns the median impedance between the point of connection and the ends of the branches."""
    ends = [each.from_bus for each in branches], [each.to_bus for each in branches]
    graph = csr_array(([math.hypot(each.r_pu, each.x_pu) for each in branches], ends), shape=(count, count))
    paths_pu = dijkstra(graph, directed=False, indices=[0])[0, ends[1]]
    return max(float(np.median(paths_pu[np.isfinite(paths_pu)])), 1e-4)
