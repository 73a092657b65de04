"""A network with one point of connection, in per unit on `base_kva`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from te_chain.core.errors import InputError
from te_chain.grid.three_phase.circuit import Circuit, Conductor, Element, Place, Source

NETWORK_FORMAT = 1
# A version that knows only the first would take the balanced equivalent for the network.
THREE_PHASE_FORMAT = 2
_CIRCUIT_TABLES = {"elements": Element, "sources": Source, "conductors": Conductor, "places": Place}


@dataclass(frozen=True, slots=True)
class Bus:
    name: str
    base_kv: float
    load_kw: float = 0.0  # fixed load, less the output of generators that do not bid
    load_kvar: float = 0.0
    shunt_g_pu: float = 0.0
    shunt_b_pu: float = 0.0
    vm_min_pu: float = 0.9
    vm_max_pu: float = 1.1
    vm_set_pu: float | None = None  # held by the slack bus, or by a generator with free reactive power


@dataclass(frozen=True, slots=True)
class Branch:
    """A pi section behind an ideal transformer at the `from` end, as in MATPOWER."""

    name: str
    from_bus: int
    to_bus: int
    r_pu: float
    x_pu: float
    g_from_pu: float = 0.0
    b_from_pu: float = 0.0
    g_to_pu: float = 0.0
    b_to_pu: float = 0.0
    tap_ratio: float = 1.0
    shift_deg: float = 0.0
    limit_from_kva: float | None = None
    limit_to_kva: float | None = None
    limit_is_current: bool = False  # then a limit is the apparent power at 1 pu, and scales with voltage


@dataclass(frozen=True)
class Network:
    """What is in service and connected to the slack bus, whose index is `root`.

    With a `circuit` the network is three-phase. Then `buses` lists the places where an order can connect,
    such as `675`, `675.1` and `675.1.2`, and `branches` is a balanced equivalent over those places.
    """

    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    root: int
    base_kva: float
    aliases: Mapping[str, int] = field(default_factory=dict)  # other names of buses
    joined: tuple[str, ...] = ()  # aliases that are buses of their own in the source, behind a switch
    circuit: Circuit | None = None

    @cached_property
    def bus_index(self) -> Mapping[str, int]:
        return {**self.aliases, **{bus.name: index for index, bus in enumerate(self.buses)}}

    def single_line(self) -> "Network":
        """Returns the network without the places within its buses. What remains keeps its indexes."""
        if self.circuit is None:
            return self
        count = sum(place.bus == index for index, place in enumerate(self.circuit.places))
        branches = tuple(branch for branch in self.branches if max(branch.from_bus, branch.to_bus) < count)
        return Network(self.buses[:count], branches, self.root, self.base_kva)

    def listed_places(self, ordered: Iterable[int]) -> set[int]:
        """Returns the indexes whose prices are worth showing: every phase or bus, and those in `ordered`."""
        if self.circuit is None:
            return set(range(len(self.buses)))
        return {index for index, place in enumerate(self.circuit.places) if place.nominal_pu}.union(ordered)

    def to_document(self) -> dict[str, Any]:
        """Returns plain columns for the ledger, which compress better than rows."""
        document = {
            "format": NETWORK_FORMAT,
            "root": self.root,
            "base_kva": self.base_kva,
            "aliases": dict(self.aliases),
            "joined": list(self.joined),
            "buses": _columns(Bus, self.buses),
            "branches": _columns(Branch, self.branches),
        }
        if self.circuit is None:
            return document
        tables = {name: _columns(kind, getattr(self.circuit, name)) for name, kind in _CIRCUIT_TABLES.items()}
        circuit = {"node_count": self.circuit.node_count, **tables}
        return {**document, "format": THREE_PHASE_FORMAT, "circuit": circuit}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> "Network":
        """Reads what `to_document` wrote. Anyone can publish a document, so its types are checked."""
        from pydantic import TypeAdapter

        try:
            if document["format"] not in (NETWORK_FORMAT, THREE_PHASE_FORMAT):
                raise ValueError(
                    f"its format is {document['format']!r}, and this version reads {NETWORK_FORMAT} "
                    f"and {THREE_PHASE_FORMAT}"
                )
            rows = {name: _rows(document[name]) for name in ("buses", "branches")}
            circuit = None
            if document["format"] == THREE_PHASE_FORMAT:
                tables = {name: _rows(document["circuit"][name]) for name in _CIRCUIT_TABLES}
                circuit = {**document["circuit"], **tables}
            return TypeAdapter(cls).validate_python({**document, **rows, "circuit": circuit})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the published network cannot be read: {error}") from error

    def __post_init__(self) -> None:
        ends = (end for branch in self.branches for end in (branch.from_bus, branch.to_bus))
        if not all(0 <= index < len(self.buses) for index in (self.root, *ends, *self.aliases.values())):
            raise InputError("the network refers to a bus that it does not have")
        if not set(self.joined) <= self.aliases.keys():
            raise InputError("the network joins a bus that it does not have")
        if self.buses[self.root].vm_set_pu is None:
            raise InputError(f"the network's slack bus, {self.buses[self.root].name}, has no voltage")
        if self.circuit and (problem := self.circuit.problem(len(self.buses), len(self.branches), self.root)):
            raise InputError(f"the network's circuit is inconsistent: {problem}")


def _columns(kind: type[Any], rows: tuple[Any, ...]) -> dict[str, Any]:
    return {column.name: [getattr(row, column.name) for row in rows] for column in fields(kind)}


def _rows(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
