"""Limits that a file does not state are assumed, and an assumption must not make its own load infeasible."""

import math
from collections.abc import Collection
from dataclasses import replace

from te_chain.grid.limits import violations
from te_chain.grid.models import power_flow
from te_chain.grid.network import Network
from te_chain.grid.powerflow import PowerFlowError
from te_chain.inputs.messages import some, warn
from te_chain.inputs.networks.ratings import scale_ratings

VM_MIN_PU, VM_MAX_PU = 0.9, 1.1


def raise_overloaded(network: Network, place: object) -> Network:
    """Raises every rating that the fixed load breaks to its next tenth, whether it is stated or not."""
    names = {each.name for each in (network.circuit.elements if network.circuit else network.branches)}
    return widen_assumed(network, place, names, (), "raise_overloaded_ratings is set")


def widen_assumed(
    network: Network,
    place: object,
    branches: Collection[str],
    buses: Collection[str],
    reason: str = "it states no limit where its own load is past the usual one",
) -> Network:
    """Moves the named limits, where the fixed load breaks them, to the next tenth of a rating or 0.05 pu.

    Call it only on a network that agrees with its file's own engine, or it would hide a misreading.
    With three phases, all of a bus's or a branch's phases move together.
    """
    if not branches and not buses:
        return network
    flow, circuit = power_flow(network), network.circuit
    try:
        broken = violations(flow.solve(-flow.load_kva))
    except PowerFlowError:
        return network
    whole = [each.bus for each in circuit.places] if circuit else range(len(network.buses))
    factors: dict[int, float] = {}
    bands: dict[int, tuple[float, float]] = {}
    for each in broken:
        if each.kind == "line-limit":
            wire = circuit.conductors[each.index] if circuit else None
            if (circuit.elements[wire.element].name if circuit and wire else each.name) in branches:
                factors.setdefault(
                    wire.branch if wire else each.index, math.ceil(each.value / each.limit * 10) / 10
                )
        elif each.name in buses:
            low, high = bands.get(whole[each.index], (VM_MIN_PU, VM_MAX_PU))
            low, high = min(low, math.floor(each.value * 20) / 20), max(high, math.ceil(each.value * 20) / 20)
            bands[whole[each.index]] = low, high
    told = [
        f"{network.branches[at].name} may carry {factor:.0%} of its rating" for at, factor in factors.items()
    ]
    told += [
        f"bus {network.buses[at].name} may be at {low:g} to {high:g} pu" for at, (low, high) in bands.items()
    ]
    if not told:
        return network
    warn(f"{place}: {reason}, so {some(told)}")
    widened = tuple(
        replace(bus, vm_min_pu=bands[at][0], vm_max_pu=bands[at][1]) if at in bands else bus
        for bus, at in zip(network.buses, whole, strict=True)
    )
    return scale_ratings(replace(network, buses=widened), factors)
