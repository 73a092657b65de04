"""A three-phase network from a balanced one, by symmetrical components."""

import cmath
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes
from te_chain.grid.network import Branch, Network
from te_chain.grid.three_phase.circuit import GROUND
from te_chain.inputs.messages import some, warn
from te_chain.inputs.networks.assemble import admittances
from te_chain.inputs.networks.assumed import widen_assumed
from te_chain.inputs.networks.phase_draft import Part, PhaseDraft, Rating, Wiring
from te_chain.inputs.networks.places import assemble_places

_TURN = cmath.rect(1, 2 * cmath.pi / 3)
_POSITIVE = np.array([1, _TURN**2, _TURN])
_SEQUENCES = (np.ones(3), _POSITIVE, _POSITIVE.conj())
_STIFF_PU_PER_KVA = 1e-11  # the impedance of a source that holds its voltage
# A line's zero-sequence impedance over its positive, where none is stated: a neutral as thick as a phase.
_ZERO_OVER_POSITIVE = 4
_ANTI_FLOAT = 1e-7  # of a transformer's admittance, so that a delta has a voltage to ground


@dataclass
class Unbalance:
    """What a file knows beyond its positive sequence. Impedances are in the balanced network's per unit."""

    zero_pu: Mapping[str, Complexes] = field(default_factory=dict)  # 2 x 2 admittances, by branch
    source_pu: tuple[complex, complex] | None = None  # its zero- and negative-sequence impedances
    # A bus, whether the load is between phases, and its three kVA. It is part of that bus's fixed load.
    loads: list[tuple[int, bool, Complexes]] = field(default_factory=list)
    assumed_branches: Collection[str] = ()  # whose limits the file does not state
    assumed_buses: Collection[str] = ()


def from_sequences(network: Network, place: object, unbalance: Unbalance) -> Network:
    """Returns the network with three phases at every bus. Warns of zero-sequence data that it assumes."""
    buses = network.buses
    if held := [bus.name for at, bus in enumerate(buses) if bus.vm_set_pu and at != network.root]:
        raise InputError(
            f"{place}: with three phases only the point of connection can hold its voltage, so give the "
            f"generators at {some(held)} a fixed reactive power"
        )
    nodes = [(bus, number) for bus in range(len(buses)) for number in (1, 2, 3)]
    draft = PhaseDraft(place, network.base_kva, list(buses), nodes, aliases=dict(network.aliases))
    draft.joined = network.joined
    stiff_pu = 1j * _STIFF_PU_PER_KVA * network.base_kva
    zero_pu, negative_pu = unbalance.source_pu or (stiff_pu, stiff_pu)
    source = _part("source", [network.root], 1 / zero_pu, 1 / stiff_pu, 1 / negative_pu)
    draft.parts.append(replace(source, behind_pu=_POSITIVE * (buses[network.root].vm_set_pu or 1)))
    if guessed := [branch.name for branch in network.branches if branch.name not in unbalance.zero_pu]:
        warn(
            f"{place}: the zero-sequence impedance of {some(guessed, 3)} is not stated, so a line is given "
            f"{_ZERO_OVER_POSITIVE} times its positive-sequence one, and a transformer a grounded star"
        )
    draft.parts += [
        _branch(network, branch, unbalance.zero_pu.get(branch.name)) for branch in network.branches
    ]
    rest_kva = [complex(bus.load_kw, bus.load_kvar) for bus in buses]
    for at, is_delta, loads_kva in unbalance.loads:
        rest_kva[at] -= loads_kva.sum()
        for phase, load_kva in enumerate(loads_kva.tolist()):
            draft.loads.append(
                ([(3 * at + phase, 3 * at + (phase + 1) % 3 if is_delta else GROUND)], load_kva)
            )
    for at, bus in enumerate(buses):
        if shunt_pu := complex(bus.shunt_g_pu, bus.shunt_b_pu):
            draft.parts.append(_part(f"shunt at {bus.name}", [at], 0, shunt_pu, shunt_pu))
        if abs(rest_kva[at]) > 1e-9:
            draft.loads.append(([(3 * at + phase, GROUND) for phase in range(3)], rest_kva[at]))
    by_phase = assemble_places(Wiring(draft))
    wholes = {
        by_phase.bus_index[f"{name}.1.2.3"] for name in unbalance.assumed_buses if name in network.bus_index
    }
    places = by_phase.circuit.places if by_phase.circuit else ()
    assumed = {bus.name for bus, each in zip(by_phase.buses, places, strict=True) if each.bus in wholes}
    return widen_assumed(by_phase, place, unbalance.assumed_branches, assumed)


def _branch(network: Network, branch: Branch, zero_pu: Complexes | None) -> Part:
    ends, positive = [branch.from_bus, branch.to_bus], np.reshape(admittances(branch), (2, 2))
    from_kv, to_kv = (network.buses[end].base_kv for end in ends)
    steps_voltage = from_kv != to_kv or branch.shift_deg != 0
    if zero_pu is None and steps_voltage:  # a delta on the higher voltage, and a grounded star on the lower
        zero_pu = np.diag(np.diag(positive) * [from_kv < to_kv, from_kv >= to_kv])
    elif zero_pu is None:
        times = _ZERO_OVER_POSITIVE if branch.tap_ratio == 1 else 1
        zero_pu = np.reshape(
            admittances(replace(branch, r_pu=times * branch.r_pu, x_pu=times * branch.x_pu)), (2, 2)
        )
    isolates = not zero_pu[0, 1]
    if isolates:
        zero_pu = zero_pu + _ANTI_FLOAT * np.diag(np.diag(positive))
    # The negative sequence meets a transformer's phase shift the other way round.
    part = _part(branch.name, ends, zero_pu, positive, positive.T)
    limits = {3 * end: kva / 3 for end, kva in enumerate((branch.limit_from_kva, branch.limit_to_kva)) if kva}
    ratings = [Rating("", [row + phase for row in limits], list(limits.values())) for phase in range(3)]
    return replace(part, ratings=ratings, isolates=isolates)


def _part(name: str, buses: list[int], *sequences_pu: complex | Complexes) -> Part:
    """From admittances in the zero, positive and negative sequence. Each phase has a third of the power."""
    blocks = [
        np.kron(y, np.outer(each, each.conj())) for y, each in zip(sequences_pu, _SEQUENCES, strict=True)
    ]
    return Part(name, [3 * bus + phase for bus in buses for phase in range(3)], np.sum(blocks, axis=0) / 9)
