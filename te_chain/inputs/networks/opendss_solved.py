"""What both OpenDSS readers ask of the engine, once it has solved the circuit."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes, Indices
from te_chain.grid.network import Bus
from te_chain.grid.three_phase.circuit import GROUND
from te_chain.inputs.messages import some, warn
from te_chain.inputs.networks.opendss_script import Script

BASE_KVA = 1000.0
_DEFAULT_AMPS = 400  # what OpenDSS gives a line that states no rating
_LIVE_PU = 0.3


class Load(NamedTuple):
    """A load or a generator. Its ports are the pairs of nodes across which it has a voltage."""

    bus: int
    ports: list[tuple[int, int]]
    load_kva: complex  # on those ports, at its nominal power
    solved_kva: complex  # what it draws in the engine's solution, where loads may depend on voltage


def complexes(values: Any) -> Complexes:
    """Converts the engine's pairs of numbers."""
    return np.array(values, dtype=float).view(complex)


class Solved:
    """Buses and nodes count from zero in the engine's order. Most methods describe the active element."""

    def __init__(self, script: Script, path: Path) -> None:
        self.dss, self.stated, self.path = script.engine, script.stated, path
        self.element, circuit = self.dss.CktElement, self.dss.Circuit
        self._names: list[str] = circuit.AllElementNames()
        self.index: dict[str, int] = {}
        self.volts: list[float] = []  # each bus's base, from phase to neutral
        self.buses: list[Bus] = []
        for name in circuit.AllBusNames():
            circuit.SetActiveBus(name)
            self.index[name] = len(self.volts)
            self.volts.append(self.dss.Bus.kVBase() * 1000)
            self.buses.append(Bus(name, round(self.dss.Bus.kVBase() * math.sqrt(3), 9)))
            vm_pu = max(self.dss.Bus.puVmagAngle()[::2], default=0)
            if vm_pu > 1.5 or 1e-4 < vm_pu < 0.6:  # a bus that is switched off has no voltage at all
                raise InputError(f"{path}: bus {name} is far from every base in `Set VoltageBases`")
        nodes = [name.lower().partition(".") for name in circuit.YNodeOrder()]
        self.nodes = [(self.index[bus], int(number)) for bus, _, number in nodes]
        # Each of these has one more entry, for the ground.
        self.node_volts = np.array([*(self.volts[bus] or 1.0 for bus, _ in self.nodes), 1.0])
        self.node_voltage_pu: Complexes = np.append(complexes(circuit.YNodeVArray()), 0) / self.node_volts

    def each(self, *kinds: str) -> Iterator[str]:
        """Makes each element of these kinds the active one, if it is switched in and has a voltage."""
        for full_name in self._names:
            kind, _, name = full_name.lower().partition(".")
            if kind in kinds:
                self.dss.Circuit.SetActiveElement(full_name)
                if not self.element.Enabled():
                    continue
                terminals, phases = range(self.element.NumTerminals()), range(self.element.NumPhases())
                if any(self.element.IsOpen(end + 1, 0) for end in terminals):
                    opened = [[self.element.IsOpen(end + 1, at + 1) for at in phases] for end in terminals]
                    if any(map(all, opened)):
                        continue
                    if any(map(any, opened)):
                        raise InputError(f"{self.path}: {full_name} is open on only some of its phases")
                if kind == "load" or np.abs(self.node_voltage_pu[self.node_refs()]).max() > 1e-9:
                    yield name

    def value(self, name: str) -> str:
        return str(self.dss.Properties.Value(name))

    def states(self, *properties: str) -> bool:
        """Whether the file gives the element any of these, itself or through a code that it names."""
        name = self.element.Name().lower()
        return any((name, each) in self.stated for each in properties)

    def ends(self) -> list[int]:
        """Returns each terminal's bus."""
        return [self.index[name.lower().partition(".")[0]] for name in self.element.BusNames()]

    def node_refs(self) -> Indices:
        """Returns each conductor's node, terminal by terminal."""
        return np.array(self.element.NodeRef(), np.intp) + GROUND

    def primitive(self) -> Complexes:
        """Returns the admittance matrix over the conductors, in siemens."""
        values = complexes(self.element.YPrim())
        return values.reshape(math.isqrt(len(values)), -1).T  # the engine stores it by column

    def rated_amps(self) -> float | None:
        """Returns a line's or a series reactor's rating, if the file states one."""
        amps = float(self.element.NormalAmps())
        is_line = self.element.Name().lower().startswith("line.")
        return amps if amps > 0 and (self.states("normamps") or (is_line and amps != _DEFAULT_AMPS)) else None

    def source_setting(self) -> tuple[float, float]:
        """Returns a source's voltage in per unit of its bus's base, and its angle in degrees."""
        across = math.sqrt(3) if self.element.NumPhases() > 1 else 1.0
        volts = float(self.value("pu")) * float(self.value("basekv")) * 1000 / across
        return round(volts / self.volts[self.ends()[0]], 9), float(self.value("angle"))

    def loads(self) -> list[Load]:
        """Returns the loads and generators, and warns of what is left out for want of a voltage."""
        found, unserved = [], {}
        for name in self.each("load", "generator", "pvsystem", "storage"):
            load_kva = solved_kva = complex(complexes(self.element.Powers()).sum())
            nodes, phases = self.node_refs().tolist(), self.element.NumPhases()
            is_delta = self.value("conn").lower() in ("delta", "ll")
            ports = [(nodes[at], nodes[(at + 1) % len(nodes) if is_delta else -1]) for at in range(phases)]
            voltage_pu = self.node_voltage_pu
            live = [(a, b) for a, b in ports if abs(voltage_pu[a] - voltage_pu[b]) > _LIVE_PU]
            if self.element.Name().lower().startswith("load."):
                self.dss.Loads.Name(name)
                scale = self.dss.Solution.LoadMult() if self.value("status").lower() == "variable" else 1
                whole_kva = complex(self.dss.Loads.kW(), self.dss.Loads.kvar()) * scale
                load_kva = whole_kva * (len(live) / phases)
                if whole_kva and len(live) < phases:
                    unserved[name] = (whole_kva - load_kva).real
            if live:
                found.append(Load(self.ends()[0], live, load_kva, solved_kva))
        if unserved:
            warn(
                f"{self.path}: {sum(unserved.values()):g} kW of load is left out, since it is on a bus or a "
                f"phase that the source does not reach: {some(unserved)}"
            )
        return found
