"""The balanced equivalent of an OpenDSS feeder.

Each element is taken to share its power equally among the phases that it has, and gets the per-unit values
that give the same losses and mean voltage drop. Taps and capacitors stay as OpenDSS leaves them.
"""

import math
from dataclasses import replace

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes
from te_chain.grid.network import Branch, Bus, Network
from te_chain.grid.three_phase.circuit import GROUND
from te_chain.inputs.messages import warn
from te_chain.inputs.networks.assemble import Draft
from te_chain.inputs.networks.assumed import widen_assumed
from te_chain.inputs.networks.opendss_agreement import check_agreement
from te_chain.inputs.networks.opendss_banks import Path, banked, levelled
from te_chain.inputs.networks.opendss_phases import phase_draft
from te_chain.inputs.networks.opendss_solved import BASE_KVA, Solved, complexes
from te_chain.inputs.networks.phase_draft import FIRST_NEUTRAL, Wiring

_SWITCH_OHM = 1.5e-3  # just above what OpenDSS gives a switch
_NEGLIGIBLE_PU = 1e-4
_IMPEDANCE_PROPERTIES = ("r1", "x1", "rmatrix", "xmatrix", "linecode", "geometry", "length")
# A source's share of the feeder's largest voltage drop: from which it is a branch, and from which it is told.
_WEAK_SOURCE, _FELT_SOURCE = 0.02, 0.002


def balanced_equivalent(solved: Solved) -> Network:
    """Returns the equivalent, once it has been compared with the engine's own solution."""
    return _Equivalent(solved).network()


class _Equivalent:
    def __init__(self, solved: Solved) -> None:
        self.solved, self.dss, self.path = solved, solved.dss, solved.path
        self.element, self.volts = solved.element, solved.volts
        self.value, self.ends = solved.value, solved.ends
        self.draft = Draft(self.path, BASE_KVA, list(solved.buses))
        self.wiring = Wiring(phase_draft(solved))
        self.stars: dict[str | tuple[int, ...], int] = {}

    def network(self) -> Network:
        solved, draft = self.solved, self.draft
        loads = solved.loads()
        for load in loads:
            draft.add(load.bus, load.load_kva)
        paths = [path for name in solved.each("transformer") for path in self.transformer(name)]
        paths += [self.autotransformer(name) for name in solved.each("autotrans")]
        paths += [
            path for name in solved.each("line", "reactor", "capacitor") if (path := self.passive(name))
        ]
        paths = list(banked(paths))
        for path, branch in zip(paths, levelled(paths, self.wiring), strict=True):
            if path.is_switch and branch.tap_ratio == 1 and not branch.limit_from_kva:
                draft.joins.append((branch.from_bus, branch.to_bus))
            else:
                draft.branches.append(branch)
        sources = self.add_sources()
        names = [bus.name for bus in draft.buses]
        network = draft.network()
        assumed_kva = {path.branch.name: abs(path.flow_kva) for path in paths if path.is_assumed}
        check_agreement(network, solved, self.wiring, loads, names, assumed_kva, sources)
        warn(
            f"{self.path}: the market runs on a balanced equivalent, which cannot see the limits of a single "
            "phase; `phases: 3` in a scenario does"
        )
        return widen_assumed(network, self.path, assumed_kva, names[: len(solved.buses)])

    def add_sources(self) -> list[str]:
        """Holds a stiff source's bus at its solved voltage. Returns the branches that stand for weak ones."""
        solved, draft, branches = self.solved, self.draft, []
        for name in solved.each("vsource"):
            at, phasors = self.ends()[0], self.phasors(0)
            z_pu = self.series_pu(phasors, at)
            vm_pu = float(np.abs(self.voltages(0))[phasors != 0].mean()) / self.volts[at]
            branches.append(Branch(f"source {name}", len(draft.buses), at, z_pu.real, z_pu.imag))
            source_pu, supplied_pu = solved.source_setting()[0], -sum(self.element.Powers()[::2]) / BASE_KVA
        bus, share = draft.buses[branches[0].to_bus], self.source_share(branches[0])
        if len(branches) == 1 and share < _WEAK_SOURCE:
            draft.buses[at], draft.sources = replace(bus, vm_set_pu=round(vm_pu, 6)), {at: 0.0}
            if share > _FELT_SOURCE:
                warn(f"{self.path}: the source's impedance, {share:.1%} of the feeder's, is left out")
            return []
        if len(branches) == 1 and share * z_pu.real / abs(z_pu) < _WEAK_SOURCE:
            # The resistance would add losses that the point of connection does not meter.
            source_pu -= z_pu.real * supplied_pu / vm_pu
            branches[0] = replace(branches[0], r_pu=0.0)
        # The grid trades at the slack bus, so that takes the name by which bids know it.
        draft.buses[branches[0].to_bus] = replace(bus, name=f"{bus.name}.1.2.3")
        draft.sources = {len(draft.buses): 0.0}
        draft.buses.append(Bus(bus.name, bus.base_kv, vm_set_pu=round(source_pu, 6)))
        draft.branches += branches
        paid = ", whose losses the market then pays" if branches[0].r_pu else ""
        warn(
            f"{self.path}: the point of connection {bus.name} is taken behind the source's impedance{paid}; "
            f"the bus itself is {bus.name}.1.2.3"
        )
        return [branch.name for branch in branches]

    def source_share(self, source: Branch) -> float:
        """Returns the source's share of the largest drop when every bus draws the same balanced power."""
        wiring, current = self.wiring, np.zeros(len(self.wiring.nodes), complex)
        for nodes in wiring.live.values():
            current[nodes] = wiring.no_load.voltage_pu[nodes] / len(nodes)
        drops_pu = wiring.no_load.factors.solve(current)
        phases = [port for bus in wiring.live_buses for _, port in wiring.phases(bus)]
        drops_pu = np.append(drops_pu, 0)
        most_pu = max(abs(drops_pu[a] - drops_pu[b]) / wiring.nominal_pu((a, b)) for a, b in phases)
        return float(math.hypot(source.r_pu, source.x_pu) * len(wiring.live) / most_pu)

    def voltages(self, terminal: int) -> Complexes:
        return np.asarray(
            complexes(self.element.Voltages()).reshape(self.element.NumTerminals(), -1)[terminal]
        )

    def phasors(self, terminal: int) -> Complexes:
        """The balanced voltage of each conductor, relative to the first live one. A neutral's is zero."""
        voltages = self.voltages(terminal)
        live = np.abs(voltages) > 0.4 * (self.volts[self.ends()[terminal]] or math.inf)
        sixths = np.round((np.angle(voltages) - np.angle(voltages[live.argmax()])) / (math.pi / 3))
        return np.where(live, np.exp(1j * sixths * math.pi / 3), 0)

    def path_of(self, branch: Branch, phases: int, terminal: int = 0, *, is_transformer: bool) -> Path:
        solved, nodes = self.solved, self.solved.node_refs()
        flow_kva = complexes(self.element.Powers()).reshape(self.element.NumTerminals(), -1)[terminal].sum()
        live = frozenset(nodes[np.abs(solved.node_voltage_pu[nodes]) > 0.4].tolist())
        is_assumed = is_transformer and not solved.states("normhkva")
        return Path(branch, live, phases, is_transformer, complex(flow_kva), is_assumed)

    def series_pu(self, phasors: Complexes, bus: int) -> complex:
        """Returns the impedance that power shared equally among the live conductors meets."""
        size, nodes = len(phasors), self.solved.node_refs().reshape(2, -1)
        # A neutral that is not grounded at both ends carries what the phases leave over.
        numbers = [[0 if node == GROUND else self.solved.nodes[node][1] for node in end] for end in nodes]
        neutrals = np.flatnonzero((phasors == 0) & (np.max(numbers, axis=0) >= FIRST_NEUTRAL))
        currents = phasors.copy()
        currents[neutrals] = -phasors.sum() / max(len(neutrals), 1)
        used = np.union1d(np.flatnonzero(phasors), neutrals)
        series = -self.solved.primitive()[np.ix_(used, used + size)]
        ohm = (
            np.vdot(currents[used], np.linalg.solve(series, currents[used])) / np.count_nonzero(phasors) ** 2
        )
        return complex(ohm) / self.base_ohm(bus)

    def base_ohm(self, bus: int) -> float:
        return self.volts[bus] ** 2 / (BASE_KVA * 1000)

    def passive(self, name: str) -> Path | None:
        """Returns the path of a line, reactor or capacitor, or adds it as a shunt."""
        (start, end), phasors = (self.ends() * 2)[:2], self.phasors(0)
        size, live, primitive = len(phasors), np.flatnonzero(phasors), self.solved.primitive()
        if not len(live):
            return None
        unit, base_ohm = phasors[live], self.base_ohm(end)
        at_start = primitive[np.ix_(live, live)]
        if start == end:
            self.draft.add(start, shunt_pu=complex(unit.conj() @ at_start @ unit) * base_ohm)
            return None
        z_pu = self.series_pu(phasors, end)
        b_pu = complex(unit.conj() @ (at_start + primitive[np.ix_(live, live + size)]) @ unit).imag * base_ohm
        is_switch = (
            self.element.Name().lower().startswith("line.")
            and self.value("switch").lower() in ("yes", "true")
            and abs(z_pu) * base_ohm * len(live) < _SWITCH_OHM
            and (abs(z_pu) < _NEGLIGIBLE_PU or not self.solved.states(*_IMPEDANCE_PROPERTIES))
        )
        amps = self.solved.rated_amps()
        limits = [amps and amps * len(live) * self.volts[at] / 1000 for at in (start, end)]
        ratio = self.volts[end] / self.volts[start]  # the two ends can have different bases
        branch = Branch(name, start, end, z_pu.real, z_pu.imag, 0.0, b_pu, 0.0, b_pu, ratio, 0.0)
        branch = replace(branch, limit_from_kva=limits[0], limit_to_kva=limits[1], limit_is_current=True)
        return self.path_of(branch, len(live), is_transformer=False)._replace(is_switch=is_switch)

    def autotransformer(self, name: str) -> Path:
        """Reads the ratio and the impedance off its matrix, as balanced voltages see it."""
        solved, ends = self.solved, self.ends()
        if len(ends) != 2:
            raise InputError(
                f"{self.path}: autotransformer {name} has a third winding, which needs `phases: 3`"
            )
        nodes = solved.node_refs()
        owners = np.array([-1 if node == GROUND else solved.nodes[node][0] for node in nodes])
        voltage_pu = solved.node_voltage_pu[nodes]
        volts = (
            np.where(np.abs(voltage_pu) > 0.4, np.exp(1j * np.angle(voltage_pu)), 0)
            * solved.node_volts[nodes]
        )
        sides = np.array([volts * (owners == bus) for bus in ends])
        y_pu = sides.conj() @ solved.primitive() @ sides.T / (BASE_KVA * 1000)
        ratio = float(abs(y_pu[1, 0] / y_pu[0, 0]))
        z_pu = complex(1 / (y_pu[0, 0] * ratio**2))
        core, limit = complex(y_pu[1, 1] - 1 / z_pu), float(self.value("normhkva")) or None
        branch = Branch(
            name,
            ends[0],
            ends[1],
            z_pu.real,
            z_pu.imag,
            0.0,
            0.0,
            core.real,
            core.imag,
            ratio,
            0.0,
            limit,
            limit,
        )
        return self.path_of(branch, self.element.NumPhases(), is_transformer=True)

    def transformer(self, name: str) -> list[Path]:
        unit, ends = self.dss.Transformers, self.ends()
        unit.Name(name)
        ratios, resistances, deltas, ratings_kv = [], [], [], []
        for winding, at in enumerate(ends):
            unit.Wdg(winding + 1)
            phasors = self.phasors(winding)
            across = math.sqrt(3) if self.element.NumPhases() > 1 else abs(complex(phasors[0] - phasors[1]))
            ratios.append(unit.kV() * 1000 * unit.Tap() / (self.volts[at] * across))
            resistances.append(unit.R())
            deltas.append(unit.IsDelta())
            ratings_kv.append(unit.kV())
        if len(ends) == len(set(ends)) == 3:
            return self.star(name, ratios, resistances)
        if len(ends) == 2:
            z_percent = complex(sum(resistances), unit.Xhl())
        elif len(ends) == 3 and ends[1] == ends[2]:  # centre-tapped: half of the current in each half
            reactance = (unit.Xhl() + unit.Xht()) / 2 - unit.Xlt() / 4
            z_percent = complex(resistances[0] + sum(resistances[1:]) / 4, reactance)
        else:
            raise InputError(
                f"{self.path}: transformer {name} is not supported; it needs two windings, three at three "
                "buses, or a centre-tapped secondary; `phases: 3` in a scenario reads any"
            )
        unit.Wdg(1)
        size = unit.kVA() / BASE_KVA / ratios[1] ** 2
        z_pu = z_percent / 100 / size
        core = self.core(size)
        shift = 0.0
        if self.element.NumPhases() == 3 and deltas[0] != deltas[1]:
            lags = self.value("leadlag").lower() in ("lag", "ansi")
            shift = 30.0 if (ratings_kv[0] >= ratings_kv[1]) == lags else -30.0
        limit = float(self.value("normhkva")) or None
        series, ratio = (z_pu.real, z_pu.imag), ratios[0] / ratios[1]
        branch = Branch(name, ends[0], ends[1], *series, 0.0, 0.0, *core, ratio, shift, limit, limit)
        return [self.path_of(branch, self.element.NumPhases(), is_transformer=True)]

    def core(self, size_pu: float) -> tuple[float, float]:
        return float(self.value("%noloadloss")) / 100 * size_pu, -float(self.value("%imag")) / 100 * size_pu

    def star(self, name: str, ratios: list[float], resistances: list[float]) -> list[Path]:
        """Three windings, each as a branch to a bus inside. The single-phase units of a bank share one."""
        unit, ends, polyphase = self.dss.Transformers, self.ends(), self.element.NumPhases() > 1
        inside = self.stars.setdefault(name if polyphase else tuple(ends), len(self.draft.buses))
        if inside == len(self.draft.buses):
            base_kv = self.draft.buses[ends[0]].base_kv
            self.draft.buses.append(Bus(f"inside transformer {name}", base_kv, vm_min_pu=0.5, vm_max_pu=1.5))
        unit.Wdg(1)
        first_kva, opposite = unit.kVA(), (unit.Xlt(), unit.Xht(), unit.Xhl())
        size, arms = first_kva / BASE_KVA, []
        for winding, at in enumerate(ends):
            unit.Wdg(winding + 1)
            z_pu = complex(resistances[winding], sum(opposite) / 2 - opposite[winding]) / 100 / size
            # OpenDSS puts the core at the second winding's terminals.
            core = self.core(size) if winding == 1 else (0.0, 0.0)
            lead_deg = np.angle(self.voltages(winding)[0] / self.voltages(0)[0], deg=True) if polyphase else 0
            ratio = ratios[winding], 30.0 * round(float(lead_deg) / 30)
            limit = float(self.value("normhkva")) * unit.kVA() / first_kva or None
            arm = f"{name} winding {winding + 1}"
            branch = Branch(arm, at, inside, z_pu.real, z_pu.imag, *core, 0.0, 0.0, *ratio, limit, limit)
            arms.append(self.path_of(branch, self.element.NumPhases(), winding, is_transformer=True))
        return arms
