"""The last step of every three-phase reader: names the places where orders connect, and puts loads there."""

from collections import Counter
from dataclasses import replace
from itertools import combinations

from te_chain.core.errors import InputError
from te_chain.grid.network import Bus, Network
from te_chain.grid.three_phase.circuit import GROUND, Circuit, Conductor, Place
from te_chain.inputs.limits import MAX_BUSES
from te_chain.inputs.messages import some, warn
from te_chain.inputs.networks.phase_draft import Port, Wiring
from te_chain.inputs.networks.place_equivalent import Equivalent

_SLACK = 0


def assemble_places(wiring: Wiring) -> Network:
    """Returns the network: the point of connection, the whole buses, then the places within them."""
    draft, places = wiring.draft, _Places(wiring)
    if cut := [bus.name for at, bus in enumerate(draft.buses) if at not in wiring.live]:
        warn(f"{draft.place}: these buses are not connected to the grid, and are left out: {some(cut)}")
    if len(wiring.sources) > 1:
        warn(f"{draft.place}: its {len(wiring.sources)} sources together make one point of connection")
    for ports, load_kva in draft.loads:
        places.add_load(ports, load_kva)
    if len(places.buses) > MAX_BUSES:
        raise InputError(
            f"{draft.place}: its buses and phases make {len(places.buses):,} places for an order, "
            f"and the limit is {MAX_BUSES:,}"
        )
    names = Counter(bus.name for bus in places.buses)
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"{draft.place}: {some(twice)} would name both a bus and a phase; rename the bus")
    equivalent = Equivalent(wiring, places.whole, places.places, [bus.name for bus in places.buses])
    buses = tuple(
        replace(bus, load_kw=load.real, load_kvar=load.imag, shunt_g_pu=shunt.real, shunt_b_pu=shunt.imag)
        for bus, load, shunt in zip(places.buses, places.loads_kva, equivalent.shunts_pu, strict=True)
    )
    conductors = tuple(
        Conductor(
            f"{part.name}{rating.label}.{wiring.nodes[element.nodes[rating.rows[0]]][1]}",
            at,
            equivalent.branch_of[at],
            tuple(rating.rows),
            tuple(rating.limits_kva),
        )
        for at, (part, element) in enumerate(zip(wiring.parts, wiring.elements, strict=True))
        for rating in part.ratings
        if rating.rows
    )
    circuit = Circuit(len(wiring.nodes), wiring.elements, wiring.sources, conductors, tuple(places.places))
    aliases = {name: at for name, at in places.aliases.items() if name not in names}
    joined = tuple(name for name in places.joined if name in aliases)
    return Network(buses, tuple(equivalent.branches), _SLACK, draft.base_kva, aliases, joined, circuit)


class _Places:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring, draft = wiring, wiring.draft
        self.buses: list[Bus] = []
        self.places: list[Place] = []
        self.loads_kva: list[complex] = []
        self.aliases: dict[str, int] = {}
        self.joined: list[str] = []
        self._by_port: dict[frozenset[int], int] = {}
        self._other_names: dict[int, list[str]] = {}
        self._is_joined = set(draft.joined)
        for name, bus in draft.aliases.items():
            self._other_names.setdefault(bus, []).append(name)

        sourced = wiring.buses_of(
            node for each in wiring.sources for node in wiring.elements[each.element].nodes
        )
        if not sourced:
            raise InputError(f"{draft.place}: its source has no voltage")
        self._add(sourced[0], [""], Place(_SLACK, ()))
        self.buses[_SLACK] = replace(self.buses[_SLACK], vm_set_pu=wiring.level_pu(sourced[0]))
        self.whole = {bus: at for at, bus in enumerate(wiring.live_buses, _SLACK + 1)}
        for bus, at in self.whole.items():
            # The source's bus lends its bare name to the point of connection, which lies just upstream.
            spelled = "".join(f".{wiring.nodes[node][1]}" for node in wiring.live[bus])
            spelled = spelled if len(wiring.live[bus]) > 2 else ".all"
            endings = [spelled] if bus == sourced[0] else [""] + [spelled] * (spelled != ".all")
            self._add(bus, endings, Place(at, tuple(port for _, port in wiring.phases(bus))))
        for bus, at in self.whole.items():
            phases = dict(wiring.phases(bus))
            for ending, port in {**phases, **dict(wiring.pairs(bus))}.items():
                is_phase = ending in phases
                place = Place(
                    at, (port,), wiring.nominal_pu(port) * is_phase, is_phase and bus not in sourced
                )
                reverse = "".join(f".{number}" for number in ending.split(".")[:0:-1])
                self._by_port[frozenset(port)] = self._add(bus, [*dict.fromkeys([ending, reverse])], place)

    def add_load(self, ports: list[Port], load_kva: complex) -> None:
        """Shares a load among its ports, which are given by the draft's nodes."""
        wiring, index = self._wiring, self._wiring.node_index
        found = [tuple(GROUND if node == GROUND else index.get(node) for node in port) for port in ports]
        starts = [a for a, _ in found if a is not None]
        if len(starts) == 3 and len({b for _, b in found}) == 1:
            # A star whose centre has no way back acts as a delta.
            bus = wiring.nodes[starts[0]][0]
            if found[0][1] is None or (bus in wiring.live and not wiring.has_return(bus)):
                found = list(combinations(starts, 2))
        for a, b in found:
            if a is None or b is None or not wiring.buses_of({a, b} - {GROUND}):
                name = wiring.draft.buses[wiring.draft.nodes[max(ports[0])][0]].name
                raise InputError(
                    f"{wiring.draft.place}: a load at bus {name} is on a wire that leads nowhere"
                )
            if frozenset((a, b)) not in self._by_port:
                bus = wiring.nodes[max(a, b)][0]
                port = (b, a) if a == GROUND else (a, b)
                ending = "".join(f".{0 if node == GROUND else wiring.nodes[node][1]}" for node in port)
                self._by_port[frozenset(port)] = self._add(bus, [ending], Place(self.whole[bus], (port,)))
            self.loads_kva[self._by_port[frozenset((a, b))]] += load_kva / len(found)

    def _add(self, bus: int, endings: list[str], place: Place) -> int:
        """Adds a place. It is named by the first ending, and answers to the others."""
        at, model = len(self.places), self._wiring.draft.buses[bus]
        name = model.name + endings[0]
        self.buses.append(Bus(name, model.base_kv, vm_min_pu=model.vm_min_pu, vm_max_pu=model.vm_max_pu))
        self.places.append(place)
        self.loads_kva.append(0j)
        for stem in (model.name, *self._other_names.get(bus, ())):
            self.aliases.update((stem + ending, at) for ending in endings)
            if stem in self._is_joined:
                self.joined.append(stem + endings[0])
        return at
