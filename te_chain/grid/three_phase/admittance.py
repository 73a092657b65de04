"""A three-phase network as sparse matrices.

Its limits are laid out as a balanced network's are: places stand for buses, and rated conductors for
branches. With m conductors, end k is the first end of conductor k and end m + k its second.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes, Flags, Floats, Indices
from te_chain.grid.network import Network
from te_chain.grid.three_phase.circuit import GROUND, Element, Source

# A complex `csr_array`. SciPy's stubs cannot tell that its product with a vector is a vector.
Matrix: TypeAlias = Any


def element_matrix(element: Element) -> Complexes:
    """Returns the element's own admittance matrix."""
    return np.reshape(np.array(element.g_pu) + 1j * np.array(element.b_pu), (len(element.nodes), -1))


def node_admittance(elements: Iterable[Element], node_count: int) -> Matrix:
    """Sums the elements' matrices into one over all nodes."""
    elements = list(elements)
    rows = [row for element in elements for row in element.nodes for _ in element.nodes]
    columns = [column for element in elements for column in element.nodes * len(element.nodes)]
    values = np.array([g for each in elements for g in each.g_pu], complex)
    values.imag = [b for each in elements for b in each.b_pu]
    return csr_array((values, (rows, columns)), shape=(node_count, node_count))


class NoLoad:
    """The circuit's linear part, and its voltages when nothing is drawn at any place."""

    def __init__(self, elements: Sequence[Element], sources: Sequence[Source], node_count: int) -> None:
        self.y = node_admittance(elements, node_count)
        self.y_source = node_admittance((elements[source.element] for source in sources), node_count)
        driven_pu: Complexes = np.zeros(node_count, complex)
        for source in sources:
            element, behind_pu = elements[source.element], np.array(source.real_pu, complex)
            behind_pu.imag = source.imag_pu
            np.add.at(driven_pu, list(element.nodes), element_matrix(element) @ behind_pu)
        try:
            self.factors: Any = splu(csc_array(self.y))
        except RuntimeError as error:
            raise InputError("some of the network's conductors have no path to the source") from error
        self.voltage_pu: Complexes = self.factors.solve(driven_pu)
        self.source_current_pu: Complexes = driven_pu - self.y_source @ self.voltage_pu


class PhaseAdmittance:
    """The matrices that give each port's voltage, each phase's voltage and each rated current."""

    def __init__(self, network: Network) -> None:
        circuit = network.circuit
        if circuit is None:
            raise ValueError("the network is balanced")
        self.network, self.node_count = network, circuit.node_count
        self.no_load = NoLoad(circuit.elements, circuit.sources, circuit.node_count)
        places, buses, wires = circuit.places, network.buses, circuit.conductors
        self.bus_count, self.branch_count = len(places), len(wires)
        self.branch_names = [wire.name for wire in wires]

        ports = {port: None for place in places for port in place.ports}
        index = {port: at for at, port in enumerate(ports)}
        self.across = _matrix(
            [
                (at, node, sign)
                for port, at in index.items()
                for node, sign in zip(port, (1, -1), strict=True)
                if node != GROUND
            ],
            (len(index), self.node_count),
        )
        shares = [
            (at, index[port], 1 / len(each.ports)) for at, each in enumerate(places) for port in each.ports
        ]
        self.shares = _matrix(shares, (len(places), len(index)))
        nominal_pu = np.array([place.nominal_pu for place in places], float)
        self.is_phase: Flags = nominal_pu > 0
        per_nominal = diags_array(self.is_phase / np.where(self.is_phase, nominal_pu, 1))
        self.phase_voltages: Matrix = csr_array(per_nominal @ self.shares @ self.across)
        if not np.abs(self.across @ self.no_load.voltage_pu).min(initial=1) > 1e-3:
            raise InputError("the network has a place with no voltage")

        self.load_kva: Complexes = np.array([complex(bus.load_kw, bus.load_kvar) for bus in buses])
        self.has_voltage_limits: Flags = np.array([place.has_limits for place in places], bool)
        self.vm_min_pu: Floats = np.array([bus.vm_min_pu for bus in buses], float)
        self.vm_max_pu: Floats = np.array([bus.vm_max_pu for bus in buses], float)

        self.limit_kva: Floats = np.full(2 * len(wires), np.inf)
        self.near: Indices = np.zeros(2 * len(wires), np.intp)  # each end's node
        entries = []
        for at, wire in enumerate(wires):
            element = circuit.elements[wire.element]
            size = len(element.nodes)
            for end, row, limit_kva in zip((at, at + len(wires)), wire.rows, wire.limits_kva, strict=False):
                self.limit_kva[end], self.near[end] = limit_kva, element.nodes[row]
                entries += [
                    (end, node, complex(element.g_pu[entry], element.b_pu[entry]))
                    for entry, node in enumerate(element.nodes, row * size)
                ]
        self.end_currents = _matrix(entries, (2 * len(wires), self.node_count))
        self.no_load_currents_pu: Complexes = self.end_currents @ self.no_load.voltage_pu

        # Rounding a voltage moves a node's balance by this much, which matters beside a tiny impedance.
        self.noise_pu: Floats = 2 * np.finfo(float).eps * np.asarray(abs(self.no_load.y).sum(axis=1), float)


def _matrix(entries: Sequence[tuple[int, int, complex]], shape: tuple[int, int]) -> Matrix:
    rows, columns, values = zip(*entries, strict=True) if entries else ((), (), ())
    places = np.array(rows, np.intp), np.array(columns, np.intp)
    matrix: Matrix = csr_array((np.array(values, complex), places), shape=shape)
    matrix.eliminate_zeros()
    return matrix
