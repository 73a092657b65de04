"""An OpenDSS feeder phase by phase, from each element's own admittance matrix."""

import math

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes
from te_chain.grid.network import Network
from te_chain.grid.three_phase.circuit import GROUND
from te_chain.inputs.messages import some
from te_chain.inputs.networks.assumed import widen_assumed
from te_chain.inputs.networks.opendss_solved import BASE_KVA, Solved, complexes
from te_chain.inputs.networks.phase_draft import Part, PhaseDraft, Rating, Wiring
from te_chain.inputs.networks.places import assemble_places

_MOST_GAP_PU = 1e-4


def three_phase_network(solved: Solved) -> Network:
    """Returns the whole circuit, once its voltages have been checked against the engine's."""
    draft = phase_draft(solved)
    wiring = Wiring(draft)
    _check_against_engine(solved, wiring)
    draft.loads = [(load.ports, load.load_kva) for load in solved.loads()]
    network = assemble_places(wiring)
    assumed = {part.name for part in draft.parts if part.is_assumed}
    return widen_assumed(network, solved.path, assumed, {bus.name for bus in network.buses})


def phase_draft(solved: Solved) -> PhaseDraft:
    """Returns the circuit's elements and sources, without its loads."""
    draft = PhaseDraft(solved.path, BASE_KVA, list(solved.buses), solved.nodes)
    settings = {}
    for name in solved.each("vsource"):
        part, nodes = _part(solved, name), solved.node_refs()
        settings[solved.buses[solved.ends()[0]].name] = solved.source_setting()
        # The voltage behind the impedance is what explains the current that the engine finds.
        phases, volts = len(nodes) // 2, complexes(solved.element.Voltages())
        series = solved.primitive()[:phases, :phases]
        behind = volts.copy()
        behind[:phases] -= volts[phases:] + np.linalg.solve(
            series, complexes(solved.element.Currents())[:phases]
        )
        behind[phases:] = 0
        part.behind_pu = (behind / solved.node_volts[nodes])[nodes != GROUND]
        draft.parts.append(part)
    if len(set(settings.values())) > 1:
        raise InputError(
            f"{solved.path}: a market has one point of connection, and the sources at {some(settings)} "
            "differ in voltage or angle; keep one in service"
        )
    for name in solved.each("transformer", "autotrans"):
        part = _part(solved, name)
        part.isolates, part.is_assumed = True, not solved.states("normhkva")
        part.ratings = _winding_ratings(solved)
        draft.parts.append(part)
    for name in solved.each("line", "reactor", "capacitor"):
        part = _part(solved, name)
        if len(set(solved.ends())) == 2 and (amps := solved.rated_amps()):
            count = solved.element.NumConductors()
            part.ratings = [_rating(solved, [at, count + at], amps, "") for at in range(count)]
        draft.parts.append(part)
    return draft


def _part(solved: Solved, name: str) -> Part:
    nodes = solved.node_refs()
    kept, volts = np.flatnonzero(nodes != GROUND), solved.node_volts[nodes]
    y_pu: Complexes = solved.primitive() * np.outer(volts, volts) / (BASE_KVA * 1000)
    if not np.isfinite(y_pu).all():
        raise ZeroDivisionError
    return Part(name, nodes[kept].tolist(), y_pu[np.ix_(kept, kept)])


def _rating(solved: Solved, conductors: list[int], amps: float, label: str) -> Rating:
    """Rates one wire at each of these conductors that is not grounded."""
    nodes = solved.node_refs()
    rows = np.cumsum(nodes != GROUND) - 1
    kept = [at for at in conductors if nodes[at] != GROUND]
    return Rating(
        label, rows[kept].tolist(), [float(amps * solved.node_volts[nodes[at]] / 1000) for at in kept]
    )


def _winding_ratings(solved: Solved) -> list[Rating]:
    """Each phase of each winding may carry the current of its share of `normhkva` at its rated voltage."""
    kvs, kvas = (
        [float(each) for each in solved.value(name).strip("[] ,").split(",")] for name in ("kvs", "kvas")
    )
    phases, count = solved.element.NumPhases(), solved.element.NumConductors()
    nodes, normal_kva, ratings = solved.node_refs(), float(solved.value("normhkva")), []
    # An autotransformer's second terminal is inside its windings, so only its first is rated.
    windings = 1 if solved.element.Name().lower().startswith("autotrans.") else len(kvs)
    for winding in range(windings if normal_kva > 0 else 0):
        phase_kv = kvs[winding] / (math.sqrt(3) if phases > 1 else 1)
        amps = normal_kva * kvas[winding] / kvas[0] / phases / phase_kv
        for at in range(winding * count, winding * count + phases):
            conductor = at + int(phases == 1 and nodes[at] == GROUND)
            ratings.append(_rating(solved, [conductor], amps, f" winding {winding + 1}"))
    return ratings


def _check_against_engine(solved: Solved, wiring: Wiring) -> None:
    """With the currents that the engine's loads draw, the elements must give the engine's voltages."""
    drawn_pu = np.zeros(len(solved.node_volts), complex)
    for _ in solved.each("load", "generator", "pvsystem", "storage"):
        nodes = solved.node_refs()
        amps = complexes(solved.element.Currents())
        np.add.at(drawn_pu, nodes, amps * solved.node_volts[nodes] / (BASE_KVA * 1000))
    no_load, kept = wiring.no_load, list(wiring.node_index)
    gap_pu = no_load.voltage_pu - no_load.factors.solve(drawn_pu[kept]) - solved.node_voltage_pu[kept]
    for bus in wiring.live_buses:
        for _, (a, b) in wiring.phases(bus):
            if not (gap := abs(gap_pu[a] - (gap_pu[b] if b != GROUND else 0))) <= _MOST_GAP_PU:
                raise InputError(
                    f"{solved.path}: the circuit as read differs from OpenDSS's own solution by {gap:.2g} pu "
                    f"at bus {solved.buses[bus].name}; look there for a wire that is connected to nothing"
                )
