"""Joins the paths that carry different phases between the same buses, for the balanced equivalent.

On one balanced phase they would be in parallel, and any difference in their taps would drive a current
round them that does not exist.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from te_chain.grid.network import Branch
from te_chain.inputs.networks.phase_draft import Wiring


class Path(NamedTuple):
    """One element's branch, and the phases that it carries at each of its buses."""

    branch: Branch
    nodes: frozenset[int]  # the engine's, at both ends
    phases: int
    is_transformer: bool
    flow_kva: complex  # in the engine's solution
    is_assumed: bool = False  # its rating
    is_switch: bool = False  # with no impedance to speak of


def banked(paths: Sequence[Path]) -> Iterator[Path]:
    """Yields the paths, with those that share two buses and no phase as one."""
    by_ends: dict[frozenset[int], list[Path]] = {}
    for path in paths:
        by_ends.setdefault(frozenset((path.branch.from_bus, path.branch.to_bus)), []).append(path)
    for group in by_ends.values():
        units = [path for path in group if path.is_transformer and path.phases == 1]
        if len(frozenset().union(*(path.nodes for path in group))) == sum(len(path.nodes) for path in group):
            yield _shared_equally(group)
        elif units:
            # Units between phases: in an open delta, a single wire carries the phase that they share.
            yield _in_parallel(units)
            yield from (path for path in group if path.phases > 1)
        else:
            yield from group


def levelled(paths: Sequence[Path], wiring: Wiring) -> Iterator[Branch]:
    """Yields the branches. In a loop, one with only some phases gets its buses' no-load voltage ratio."""
    neighbours: dict[int, set[int]] = {}
    for at, path in enumerate(paths):
        for bus in (path.branch.from_bus, path.branch.to_bus):
            neighbours.setdefault(bus, set()).add(at)
    in_loop, leaves = set(range(len(paths))), [bus for bus, found in neighbours.items() if len(found) == 1]
    for leaf in leaves:
        for at in list(neighbours[leaf]):
            in_loop.discard(at)
            for bus in (paths[at].branch.from_bus, paths[at].branch.to_bus):
                neighbours[bus].discard(at)
                leaves += [bus] * (len(neighbours[bus]) == 1)
    for at, (branch, _, phases, *_) in enumerate(paths):
        ends = (branch.from_bus, branch.to_bus)
        counts = [len(wiring.live.get(bus, ())) for bus in ends]
        if at in in_loop and min(counts) and phases < max(counts):
            branch = replace(branch, tap_ratio=wiring.level_pu(ends[0]) / wiring.level_pu(ends[1]))
        yield branch


def _shared_equally(group: list[Path]) -> Path:
    """Each phase carries the same power, so the first to be full sets the limit."""
    if len(group) == 1:
        return group[0]
    phases = sum(path.phases for path in group)
    shares = [path.phases / phases for path in group]
    branches = _one_way(group)
    z_pu = sum(share**2 * complex(each.r_pu, each.x_pu) for share, each in zip(shares, branches, strict=True))
    limits = [
        min(
            (
                kva / share
                for share, each in zip(shares, branches, strict=True)
                if (kva := getattr(each, end))
            ),
            default=None,
        )
        for end in ("limit_from_kva", "limit_to_kva")
    ]
    return _merged(group, shares, z_pu, limits)


def _in_parallel(units: list[Path]) -> Path:
    branches = _one_way(units)
    z_pu = 1 / sum(1 / complex(each.r_pu, each.x_pu) for each in branches)
    limit = sum(each.limit_from_kva or 0 for each in branches) or None
    return _merged(units, [1 / len(units)] * len(units), z_pu, [limit, limit])._replace(phases=3)


def _merged(group: list[Path], shares: list[float], z_pu: complex, limits: list[float | None]) -> Path:
    branches = _one_way(group)
    branch = replace(
        branches[0],
        r_pu=z_pu.real,
        x_pu=z_pu.imag,
        g_from_pu=sum(each.g_from_pu for each in branches),
        b_from_pu=sum(each.b_from_pu for each in branches),
        g_to_pu=sum(each.g_to_pu for each in branches),
        b_to_pu=sum(each.b_to_pu for each in branches),
        tap_ratio=1 / sum(share / each.tap_ratio for share, each in zip(shares, branches, strict=True)),
        limit_from_kva=limits[0],
        limit_to_kva=limits[1],
    )
    return Path(
        branch,
        frozenset().union(*(path.nodes for path in group)),
        sum(path.phases for path in group),
        group[0].is_transformer,
        sum(abs(path.flow_kva) for path in group),
        all(path.is_assumed for path in group if path.branch.limit_from_kva),
        all(path.is_switch for path in group),
    )


def _one_way(group: list[Path]) -> list[Branch]:
    """Returns the branches, each turned to run the way that the first does."""
    return [
        each
        if each.from_bus == group[0].branch.from_bus
        else replace(
            each,
            from_bus=each.to_bus,
            to_bus=each.from_bus,
            r_pu=each.r_pu * each.tap_ratio**2,
            x_pu=each.x_pu * each.tap_ratio**2,
            tap_ratio=1 / each.tap_ratio,
            limit_from_kva=each.limit_to_kva,
            limit_to_kva=each.limit_from_kva,
        )
        for each in (path.branch for path in group)
    ]
