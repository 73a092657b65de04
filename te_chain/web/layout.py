"""A single-line diagram of a network that has no coordinates."""

from typing import Any

from te_chain.grid.network import Network


def drawn(full: Network) -> dict[str, Any]:
    """Returns the diagram's buses and branches, and the phases of a three-phase network.

    `x` counts branches from the slack bus. The longest run keeps to one `y`, and each spur gets a free one.
    A branch that closes a loop is a `tie`. No two of the other branches cross.
    """
    network = full.single_line()
    order, parents, feeding = _spanning_tree(network)
    xs, ys = _places(order, parents)
    return {
        "root": network.root,
        "buses": [
            {"name": bus.name, "base_kv": bus.base_kv, "x": x, "y": y}
            for bus, x, y in zip(network.buses, xs, ys, strict=True)
        ],
        "branches": [
            {
                "name": branch.name,
                "from": branch.from_bus,
                "to": branch.to_bus,
                "limit_kva": min(filter(None, (branch.limit_from_kva, branch.limit_to_kva)), default=None),
                "tie": index not in feeding,
            }
            for index, branch in enumerate(network.branches)
        ],
        "phases": _phases(full),
    }


def _phases(network: Network) -> list[dict[str, Any]]:
    """Returns each phase of each bus, with its `place` in the table of prices."""
    if network.circuit is None:
        return []
    names = [bus.name for bus in network.buses]
    phases = []
    for index in sorted(network.listed_places(())):
        if (bus := network.circuit.places[index].bus) != index:
            # Behind a source impedance the whole bus is named like "mv.1.2.3", and its phases like "mv.1".
            stem = (
                names[bus] if names[index].startswith(f"{names[bus]}.") else names[bus].removesuffix(".1.2.3")
            )
            phases.append(
                {
                    "place": index,
                    "bus": bus,
                    "name": names[index],
                    "phase": names[index].removeprefix(f"{stem}."),
                }
            )
    return phases


def _spanning_tree(network: Network) -> tuple[list[int], dict[int, int], set[int]]:
    """The buses breadth first, each one's parent, and the branches used."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in network.buses]
    for index, branch in enumerate(network.branches):
        neighbours[branch.from_bus].append((branch.to_bus, index))
        neighbours[branch.to_bus].append((branch.from_bus, index))
    order, parents, feeding = [network.root], {network.root: network.root}, set()
    for bus in order:
        for other, index in neighbours[bus]:
            if other not in parents:
                parents[other] = bus
                feeding.add(index)
                order.append(other)
    # Anyone can publish a network, so it may have islands. They stand beside the root.
    islands = [bus for bus in range(len(neighbours)) if bus not in parents]
    return order + islands, parents | dict.fromkeys(islands, network.root), feeding


def _places(order: list[int], parents: dict[int, int]) -> tuple[list[int], list[int]]:
    xs, ys, reach = ([0] * len(order) for _ in range(3))
    children: list[list[int]] = [[] for _ in order]
    for bus in order[1:]:
        xs[bus] = xs[parents[bus]] + 1
        children[parents[bus]].append(bus)
    for bus in reversed(order[1:]):
        reach[parents[bus]] = max(reach[parents[bus]], reach[bus] + 1)
    # On each side of the main run, the outermost row taken at each x.
    taken = {side: [0] * (max(xs) + 1) for side in (1, -1)}
    waiting = [(order[0], 0)]
    while waiting:
        bus, side = waiting.pop()
        row = 0
        if bus != order[0]:
            span = slice(xs[bus] - 1, xs[bus] + reach[bus] + 1)
            side = side or min(taken, key=lambda choice: max(taken[choice][span]))
            row = max(taken[side][span]) + 1
            taken[side][span] = [row] * (span.stop - span.start)
        # The farthest spur is placed first, so that nearer ones pass outside it.
        while True:
            ys[bus] = side * row
            if not children[bus]:
                break
            bus, *spurs = sorted(children[bus], key=lambda child: -reach[child])
            waiting += [(spur, side) for spur in spurs]
    return xs, ys
