"""Changes the ratings of a network's branches."""

import math
from collections.abc import Mapping
from dataclasses import replace

from te_chain.grid.network import Network
from te_chain.inputs.messages import quoted, suggestion


def with_ratings(network: Network, ratings_kva: Mapping[str, float | None]) -> Network:
    """Replaces the ratings of the named branches, all phases together. None lifts a rating.

    Raises `ValueError` with the end of a message about the scenario's key.
    """
    branches, circuit = list(network.branches), network.circuit
    index = {branch.name: at for at, branch in enumerate(branches)}
    for wire in circuit.conductors if circuit else ():
        for name in (wire.name, circuit.elements[wire.element].name if circuit else ""):
            index.setdefault(name, wire.branch)
    index = {name.casefold(): at for name, at in index.items()} | index
    factors = {}
    for name, rating_kva in ratings_kva.items():
        if (at := index.get(name, index.get(name.casefold()))) is None:
            raise ValueError(
                f"names {quoted(name)}, which is no line or transformer{suggestion(name, index)}"
            )
        if old := [limit for limit in (branches[at].limit_from_kva, branches[at].limit_to_kva) if limit]:
            factors[at] = (rating_kva or math.inf) / min(old)
        elif circuit and rating_kva:
            raise ValueError(f"names {quoted(name)}, which has no rating to replace; give it one in its file")
        else:
            branches[at] = replace(branches[at], limit_from_kva=rating_kva, limit_to_kva=rating_kva)
    return scale_ratings(replace(network, branches=tuple(branches)), factors)


def scale_ratings(network: Network, factors: Mapping[int, float]) -> Network:
    """Multiplies the limits of these branches, and of their conductors. Infinity lifts a limit."""
    branches = list(network.branches)
    for at, factor in factors.items():
        limits = (branches[at].limit_from_kva, branches[at].limit_to_kva)
        start, end = (limit * factor if limit and factor < math.inf else None for limit in limits)
        branches[at] = replace(branches[at], limit_from_kva=start, limit_to_kva=end)
    if circuit := network.circuit:
        conductors = tuple(
            replace(wire, limits_kva=tuple(limit * factor for limit in wire.limits_kva))
            for wire in circuit.conductors
            if (factor := factors.get(wire.branch, 1.0)) < math.inf
        )
        circuit = replace(circuit, conductors=conductors)
    return replace(network, branches=tuple(branches), circuit=circuit)
