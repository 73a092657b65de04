"""The last step of every network reader: keeps what the slack bus supplies, and checks it."""

import cmath
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from te_chain.core.errors import InputError
from te_chain.grid.network import Branch, Bus, Network
from te_chain.inputs.limits import MAX_BRANCHES, MAX_BUSES
from te_chain.inputs.messages import some, warn


@dataclass
class Draft:
    """A network as its file has it, islands and all."""

    place: object
    base_kva: float
    buses: list[Bus] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    sources: dict[int, float] = field(default_factory=dict)  # each slack bus, and its angle in degrees
    joins: list[tuple[int, int]] = field(default_factory=list)  # closed switches
    aliases: dict[str, int] = field(default_factory=dict)

    def add(self, bus: int, load_kva: complex = 0, shunt_pu: complex = 0) -> None:
        old = self.buses[bus]
        self.buses[bus] = replace(
            old,
            load_kw=old.load_kw + load_kva.real,
            load_kvar=old.load_kvar + load_kva.imag,
            shunt_g_pu=old.shunt_g_pu + shunt_pu.real,
            shunt_b_pu=old.shunt_b_pu + shunt_pu.imag,
        )

    def network(self) -> Network:
        check_size(self.place, len(self.buses), len(self.branches))
        slack = self._slack()
        self._check(branch for branch in self.branches if branch.r_pu == branch.x_pu == 0)
        ideal = [(each.from_bus, each.to_bus) for each in self.branches if each.r_pu == each.x_pu == 0]
        joins = [*self.joins, *ideal, *((slack, other) for other in self.sources)]
        island = groups(len(self.buses), [*joins, *((each.from_bus, each.to_bus) for each in self.branches)])
        live = [island[index] == island[slack] for index in range(len(self.buses))]
        if cut := [bus for bus, alive in zip(self.buses, live, strict=True) if not alive]:
            warn(
                f"{self.place}: these buses are not connected to the grid, and are left out with their "
                f"{sum(bus.load_kw for bus in cut):g} kW of load: {some(bus.name for bus in cut)}"
            )
        branches = [branch for branch in self.branches if live[branch.from_bus]]
        self._check([*(bus for bus, alive in zip(self.buses, live, strict=True) if alive), *branches])
        leader = groups(len(self.buses), joins)
        kept = {old: None for old, first in enumerate(leader) if live[old] and old == first}
        places = {old: index for index, old in enumerate(kept)}
        new = {old: places[first] for old, first in enumerate(leader) if live[old]}
        names = {bus.name for bus in self.buses}
        aliases = {name: new[old] for name, old in self.aliases.items() if old in new and name not in names}
        for old in sorted(new.keys() - kept.keys()):
            aliases[self.buses[old].name] = new[old]
            self._merge(old, leader[old])
        between = []
        for branch in branches:
            start, end = new[branch.from_bus], new[branch.to_bus]
            if start != end:
                has_moved = (start, end) != (branch.from_bus, branch.to_bus)
                between.append(replace(branch, from_bus=start, to_bus=end) if has_moved else branch)
            else:
                self.add(leader[branch.from_bus], shunt_pu=sum(admittances(branch)))
        buses = tuple(self.buses[old] for old in kept)
        joined = tuple(self.buses[old].name for old in sorted(new.keys() - kept.keys()))
        return Network(buses, named_apart(between), new[slack], self.base_kva, aliases, joined)

    def _slack(self) -> int:
        """Sources at one voltage and angle act as one, so they make one point of connection."""
        if not 0 < self.base_kva < 1e15:
            raise InputError(f"{self.place}: the base power must be above zero")
        if not self.sources:
            raise InputError(f"{self.place}: it has no point of connection (a slack bus) in service")
        if len(self.sources) > 1:
            names = some(self.buses[bus].name for bus in self.sources)
            if len({(self.buses[bus].vm_set_pu, angle) for bus, angle in self.sources.items()}) > 1:
                raise InputError(
                    f"{self.place}: a market has one point of connection, and the slack buses {names} "
                    "differ in voltage or angle; keep one in service"
                )
            warn(f"{self.place}: the slack buses {names} are joined into one point of connection")
        return min(self.sources)

    def _merge(self, index: int, into: int) -> None:
        bus, other = self.buses[index], self.buses[into]
        if len({bus.vm_set_pu, other.vm_set_pu} - {None}) > 1:
            raise InputError(
                f"{self.place}: buses {other.name} and {bus.name} are joined, and hold two voltages"
            )
        self.buses[into] = replace(
            other,
            vm_min_pu=max(bus.vm_min_pu, other.vm_min_pu),
            vm_max_pu=min(bus.vm_max_pu, other.vm_max_pu),
            vm_set_pu=other.vm_set_pu or bus.vm_set_pu,
        )
        self.add(into, complex(bus.load_kw, bus.load_kvar), complex(bus.shunt_g_pu, bus.shunt_b_pu))

    def _check(self, parts: Iterable[Bus | Branch]) -> None:
        for part in parts:
            if problem := _problem(part):
                raise InputError(f"{self.place}: {type(part).__name__.lower()} {part.name} {problem}")


def check_size(place: object, buses: int, branches: int = 0) -> None:
    for count, most, kind in ((buses, MAX_BUSES, "buses"), (branches, MAX_BRANCHES, "branches")):
        if count > most:
            raise InputError(f"{place}: it has {count:,} {kind}, and the limit is {most:,}")


def admittances(branch: Branch) -> tuple[complex, complex, complex, complex]:
    """The entries from-from, from-to, to-from and to-to. With no impedance, only the shunts remain."""
    series = 1 / complex(branch.r_pu, branch.x_pu) if branch.r_pu or branch.x_pu else 0
    tap = cmath.rect(branch.tap_ratio, math.radians(branch.shift_deg))
    return (
        (series + complex(branch.g_from_pu, branch.b_from_pu)) / branch.tap_ratio**2,
        -series / tap.conjugate(),
        -series / tap,
        series + complex(branch.g_to_pu, branch.b_to_pu),
    )


def groups(count: int, links: Iterable[tuple[int, int]]) -> list[int]:
    """For each of `count` nodes, the lowest node that the links join it to."""
    leader = list(range(count))

    def find(node: int) -> int:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    for link in links:
        low, high = sorted(map(find, link))
        leader[high] = low
    return [find(node) for node in range(count)]


def _problem(part: Bus | Branch) -> str | None:
    for name in part.__slots__:
        value = getattr(part, name)
        if isinstance(value, float) and not abs(value) < 1e15:
            return f"has {value} for {name}"
    if isinstance(part, Bus):
        if not 0 <= part.vm_min_pu <= part.vm_max_pu or part.vm_max_pu == 0:
            return f"has voltage limits of {part.vm_min_pu:g} to {part.vm_max_pu:g} pu"
        if part.vm_set_pu is not None and not 0.5 <= part.vm_set_pu <= 1.5:
            return f"is held at {part.vm_set_pu:g} pu, which is not a working voltage"
        return None
    limits = [limit for limit in (part.limit_from_kva, part.limit_to_kva) if limit is not None]
    if part.r_pu == part.x_pu == 0 and (limits or part.tap_ratio != 1 or part.shift_deg):
        return "has a rating or a tap, and no impedance; give it a small one"
    if 0 < math.hypot(part.r_pu, part.x_pu) < 1e-15:
        return "has too small an impedance to compute with; make it zero"
    if part.tap_ratio < 1e-6:
        return f"has a tap ratio of {part.tap_ratio:g}"
    return "has a rating that is not above zero" if min(limits, default=1) <= 0 else None


def named_apart(branches: Sequence[Branch]) -> tuple[Branch, ...]:
    """Parallel branches get names of their own, so that a message can tell which is meant."""
    seen: Counter[str] = Counter()
    named = []
    for branch in branches:
        seen[branch.name] += 1
        count = seen[branch.name]
        named.append(branch if count == 1 else replace(branch, name=f"{branch.name} ({count})"))
    return tuple(named)
