"""An unbalanced network as plain data.

A node is one conductor at one bus. Voltages are in per unit of the bus's voltage from phase to ground, and
powers in per unit of the network's `base_kva`.
"""

from dataclasses import dataclass

GROUND = -1


@dataclass(frozen=True, slots=True)
class Element:
    """A line, transformer, capacitor or source impedance, as its own admittance matrix, row by row."""

    name: str
    nodes: tuple[int, ...]
    g_pu: tuple[float, ...]
    b_pu: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Source:
    """The wider grid, as a voltage behind an element. It has one value for each of the element's nodes."""

    element: int
    real_pu: tuple[float, ...]
    imag_pu: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Conductor:
    """A rated wire or winding. A limit on its current is given as the apparent power at 1 pu."""

    name: str
    element: int
    branch: int  # where it is on the single-line diagram
    rows: tuple[int, ...]  # of the element's matrix, for one end or both
    limits_kva: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Place:
    """Where an order or a load connects. Its power is shared equally among its ports, each a pair of nodes.

    The point of connection has no ports, as what is traded there flows through the sources.
    """

    bus: int  # the place that stands for its whole bus
    ports: tuple[tuple[int, int], ...]
    nominal_pu: float = 0.0  # across the port, if this place is one of its bus's phases
    has_limits: bool = False  # on its voltage


@dataclass(frozen=True)
class Circuit:
    """`places` has one entry for each of the network's `buses`. The whole buses come first."""

    node_count: int
    elements: tuple[Element, ...]
    sources: tuple[Source, ...]
    conductors: tuple[Conductor, ...]
    places: tuple[Place, ...]

    def problem(self, place_count: int, branch_count: int, slack: int) -> str | None:
        """Says what is inconsistent, if anything. Anyone can publish a circuit."""
        nodes, elements = range(self.node_count), self.elements
        if not elements or self.node_count > sum(len(element.nodes) for element in elements):
            return "it has nodes that belong to no element"
        for element in elements:
            if not len(element.g_pu) == len(element.b_pu) == len(element.nodes) ** 2:
                return f"the matrix of {element.name} does not fit its nodes"
            if not all(node in nodes for node in element.nodes):
                return f"{element.name} is at a node that does not exist"
        if not self.sources or not all(
            0 <= source.element < len(elements)
            and len(source.real_pu) == len(source.imag_pu) == len(elements[source.element].nodes)
            for source in self.sources
        ):
            return "it has no source, or one that does not fit its element"
        for wire in self.conductors:
            size = len(elements[wire.element].nodes) if 0 <= wire.element < len(elements) else 0
            fits = 0 < len(wire.rows) == len(wire.limits_kva) <= 2 and 0 <= wire.branch < branch_count
            if not (fits and all(0 <= row < size for row in wire.rows) and min(wire.limits_kva) > 0):
                return f"the rating of {wire.name} does not fit its element"
        if len(self.places) != place_count or any(
            bool(place.ports) == (index == slack) for index, place in enumerate(self.places)
        ):
            return "each place but the point of connection must have ports"
        whole = [index for index, place in enumerate(self.places) if place.bus == index]
        if whole != list(range(len(whole))) or slack not in whole:
            return "its whole buses do not come first"
        for place in self.places:
            if not all(a in nodes and (b in nodes or b == GROUND) and a != b for a, b in place.ports):
                return "a place is at a node that does not exist"
            is_phase = place.nominal_pu > 0 and len(place.ports) == 1
            if not 0 <= place.bus < len(whole) or ((place.nominal_pu or place.has_limits) and not is_phase):
                return "a place has no bus, or a voltage limit but no single voltage"
        return None
