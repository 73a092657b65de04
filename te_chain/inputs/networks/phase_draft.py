"""A three-phase network as its file has it, and how its conductors turn out to be wired."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes
from te_chain.grid.network import Bus
from te_chain.grid.three_phase.admittance import NoLoad
from te_chain.grid.three_phase.circuit import GROUND, Element, Source
from te_chain.inputs.networks.assemble import groups

Port: TypeAlias = tuple[int, int]

_LIVE_PU = 0.5
FIRST_NEUTRAL = 4  # as OpenDSS numbers a bus's nodes
_GROUNDING = 1e-4  # of an element's largest admittance; what only keeps a delta from floating is far less
_SOURCE_GROUNDING = 1e-12  # a source can be all but ideal in the positive sequence


class Rating(NamedTuple):
    """One wire's limit on current, as kVA at 1 pu, at one or two rows of its part's matrix."""

    label: str
    rows: list[int]
    limits_kva: list[float]


@dataclass
class Part:
    """An element, with its admittance matrix over the nodes that are not the ground."""

    name: str
    nodes: list[int]
    y_pu: Complexes
    ratings: list[Rating] = field(default_factory=list)
    is_assumed: bool = False  # the file does not state its rating
    isolates: bool = False  # a transformer: one side can be grounded while the other floats
    behind_pu: Complexes | None = None  # a source's voltage behind it


@dataclass
class PhaseDraft:
    place: object
    base_kva: float
    buses: list[Bus]
    nodes: list[tuple[int, int]]  # each one's bus, and its number there
    parts: list[Part] = field(default_factory=list)
    loads: list[tuple[list[Port], complex]] = field(default_factory=list)  # kVA, shared equally by the ports
    aliases: dict[str, int] = field(default_factory=dict)
    joined: tuple[str, ...] = ()


class Wiring:
    """The parts that a source reaches, over their nodes numbered anew, and each bus's phases."""

    def __init__(self, draft: PhaseDraft) -> None:
        self.draft = draft
        sourced = [node for part in draft.parts if part.behind_pu is not None for node in part.nodes]
        if not sourced:
            raise InputError(f"{draft.place}: it has no point of connection (a source) in service")
        links = [(part.nodes[0], node) for part in draft.parts for node in part.nodes[1:]]
        island = groups(len(draft.nodes), [*links, *((sourced[0], node) for node in sourced)])
        reached = [node for node in range(len(draft.nodes)) if island[node] == island[sourced[0]]]
        self.node_index = {old: new for new, old in enumerate(reached)}
        self.nodes = [draft.nodes[old] for old in reached]
        self.parts = [part for part in draft.parts if part.nodes and part.nodes[0] in self.node_index]
        self.elements = tuple(
            Element(
                part.name,
                tuple(self.node_index[node] for node in part.nodes),
                tuple(part.y_pu.real.ravel().tolist()),
                tuple(part.y_pu.imag.ravel().tolist()),
            )
            for part in self.parts
        )
        self.sources = tuple(
            Source(at, tuple(part.behind_pu.real.tolist()), tuple(part.behind_pu.imag.tolist()))
            for at, part in enumerate(self.parts)
            if part.behind_pu is not None
        )
        try:
            self.no_load = NoLoad(self.elements, self.sources, len(reached))
        except InputError as error:
            raise InputError(f"{draft.place}: {error}") from error
        self.voltage_pu: list[complex] = [*self.no_load.voltage_pu.tolist(), 0j]  # the ground's comes last

        self.live: dict[int, list[int]] = {}  # each bus's phase conductors, in order of number
        self.neutral: dict[int, int] = {}
        for node in sorted(range(len(reached)), key=self.nodes.__getitem__):
            bus, number = self.nodes[node]
            if abs(self.voltage_pu[node]) > _LIVE_PU:
                self.live.setdefault(bus, []).append(node)
            elif number >= FIRST_NEUTRAL:
                self.neutral.setdefault(bus, node)
        self.live_buses = list(self.live)
        self._grounded = self._grounded_buses()

    def buses_of(self, nodes: Iterable[int]) -> list[int]:
        """Returns the buses of these nodes in order of appearance, without those that have no phase."""
        return [bus for bus in dict.fromkeys(self.nodes[node][0] for node in nodes) if bus in self.live]

    def has_return(self, bus: int) -> bool:
        """Whether a load on one phase has a neutral or the ground to return through."""
        return bus in self.neutral or bus in self._grounded or len(self.live[bus]) == 1

    def pairs(self, bus: int) -> list[tuple[str, Port]]:
        """Returns the ports between two phases, each with the end of its name."""
        return [
            (f".{self.nodes[a][1]}.{self.nodes[b][1]}", (a, b))
            for a, b in combinations(self.live[bus], 2)
            if self.across_pu((a, b)) > _LIVE_PU
        ]

    def phases(self, bus: int) -> list[tuple[str, Port]]:
        """Returns the ports from each phase to the neutral, or between phases on a three-wire bus."""
        if not self.has_return(bus) and (pairs := self.pairs(bus)):
            return pairs
        return [(f".{self.nodes[node][1]}", (node, self.neutral.get(bus, GROUND))) for node in self.live[bus]]

    def across_pu(self, port: Port) -> float:
        """Returns a port's voltage with no load."""
        return abs(self.voltage_pu[port[0]] - self.voltage_pu[port[1]])

    def nominal_pu(self, port: Port) -> float:
        """Returns 1 from a phase to its neutral, and between phases what their angle gives: √3, or 2."""
        a, b = (self.voltage_pu[node] for node in port)
        if abs(b) <= _LIVE_PU:
            return 1.0
        return 2.0 if (a / b).real < -0.9 * abs(a / b) else 3**0.5

    @cached_property
    def bare_voltage_pu(self) -> Complexes:
        """The voltages with no load or capacitors, which follow the taps alone. The ground's is last."""
        sources = [source.element for source in self.sources]
        elements = [
            each
            if at in sources or len(self.buses_of(each.nodes)) > 1 or np.trace(part.y_pu).imag <= 0
            else Element(each.name, (), (), ())
            for at, (each, part) in enumerate(zip(self.elements, self.parts, strict=True))
        ]
        with suppress(InputError):  # a node that only a capacitor holds
            return np.append(NoLoad(elements, self.sources, len(self.nodes)).voltage_pu, 0)
        return np.array(self.voltage_pu)

    def level_pu(self, bus: int) -> float:
        """Returns the mean of the bare voltages of a bus's phases."""
        voltage_pu, ports = self.bare_voltage_pu, [port for _, port in self.phases(bus)]
        return float(
            sum(abs(voltage_pu[a] - voltage_pu[b]) / self.nominal_pu((a, b)) for a, b in ports)
        ) / len(ports)

    def _grounded_buses(self) -> set[int]:
        """Joined wires are grounded if raising all of them at once draws more than charging current."""
        owners = [bus for bus, _ in self.nodes]
        wires = (each for each, part in zip(self.elements, self.parts, strict=True) if not part.isolates)
        links = ((owners[each.nodes[0]], owners[node]) for each in wires for node in each.nodes)
        zone, grounded = groups(len(self.draft.buses), links), set[int]()
        for element, part in zip(self.elements, self.parts, strict=True):
            zones = [zone[owners[node]] for node in element.nodes]
            for each in set(zones) - grounded:
                raised = np.equal(zones, each)
                block = part.y_pu[np.ix_(raised, raised)]
                least = _GROUNDING if part.behind_pu is None else _SOURCE_GROUNDING
                if block.sum().real - block.sum().imag > least * np.abs(block).max():
                    grounded.add(each)
        return {bus for bus in self.live if zone[bus] in grounded}
