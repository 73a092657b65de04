"""A radial network as trades see it.

Every bus has one link towards the slack bus, so links are indexed by bus, and an upward flow is positive.
The slack bus's link is the connection to the wholesale market. A limit's side is 1 if upward flow presses
on it, and -1 if downward flow does.
"""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from scipy import sparse

from te_chain.core.errors import InputError
from te_chain.grid.constraints import Limit, NetworkLimits
from te_chain.grid.linear import Floats, Indices
from te_chain.grid.network import Network
from te_chain.grid.powerflow import PowerFlow, State
from te_chain.grid.sensitivity import Sensitivity

# The negotiation aims this far inside a limit, and a limit may carry a charge this far inside.
LINE_MARGIN, LINE_BAND = 0.0005, 0.01  # of the limit
VOLTAGE_MARGIN_PU, VOLTAGE_BAND_PU = 1e-4, 1e-3


class Tree:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.flow = PowerFlow(network)
        self.limits = NetworkLimits(self.flow)
        self.size = len(network.buses)
        self.order, self.parent = _parents(network)
        ends = np.array([(b.from_bus, b.to_bus) for b in network.branches], dtype=np.intp).reshape(-1, 2)
        self._from_is_lower = self.parent[ends[:, 0]] == ends[:, 1]
        self.link: Indices = np.where(self._from_is_lower, ends[:, 0], ends[:, 1])  # of each branch
        # Parallel branches make one link, and share its flow by their admittances.
        series = 1 / np.array([complex(b.r_pu, b.x_pu) for b in network.branches], dtype=complex)
        summed = np.zeros(self.size, dtype=complex)
        np.add.at(summed, self.link, series)
        self._share = np.abs(series / summed[self.link])
        self.r_pu: Floats = np.zeros(self.size)
        self.r_pu[self.link] = np.maximum((1 / summed[self.link]).real, 0)
        self._z_pu: Floats = np.zeros(self.size)
        self._z_pu[self.link] = np.abs(1 / summed[self.link])
        self.paths = self._paths()
        self._path_r_pu = self.paths @ self.r_pu

    def _paths(self) -> sparse.csr_array:
        """A row for each bus, with a one at every link between it and the slack bus."""
        links: list[list[int]] = [[] for _ in range(self.size)]
        for bus in self.order[1:]:
            links[bus] = [*links[self.parent[bus]], bus]
        starts = np.cumsum([0, *map(len, links)])
        columns = np.array([link for path in links for link in path], dtype=np.intp)
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(self.size, self.size))

    def strength_kw(self) -> Floats:
        """Roughly the most that can reach each bus before its voltage has moved by a tenth."""
        with np.errstate(divide="ignore"):
            strength_kw: Floats = self.network.base_kva / 10 / (self.paths @ self._z_pu)
        return strength_kw

    def islands(self, heads: Iterable[int]) -> Indices:
        """For each bus, the nearest of `heads` on its way to the slack bus, or else the slack bus."""
        island, closed = np.arange(self.size), set(heads)
        for bus in self.order[1:]:
            if bus not in closed:
                island[bus] = island[self.parent[bus]]
        return island

    def solve(self, export_kw: Floats, load_scale: float, start: State | None = None) -> State:
        """The AC power flow of each bus's traded export on top of the fixed load."""
        return self.flow.solve(export_kw - self.flow.load_kva * load_scale, start)

    def flows_kw(self, state: State) -> Floats:
        """Each link's real power, midway along it."""
        sent_kw = (state.from_kva - state.to_kva).real / 2
        upward_kw = np.where(self._from_is_lower, sent_kw, -sent_kw)
        return np.bincount(self.link, upward_kw, self.size).astype(float)

    def loss_per_kw(self, state: State) -> Floats:
        """A link loses r P^2 / V^2 to its real power P: this times P is each kWh's share of that loss."""
        shares: Floats = self.r_pu / (self.network.base_kva * state.vm_pu**2)
        return shares

    def weights(self, limit: Limit) -> Floats:
        """How hard a kW on each link presses on a limit. A voltage moves with resistance times flow."""
        weights = np.zeros(self.size)
        if limit.kind == "line":
            weights[self.link[limit.place]] = limit.side
        elif self._path_r_pu[limit.place] > 0:
            path = self.paths.indices[self.paths.indptr[limit.place] : self.paths.indptr[limit.place + 1]]
            weights[path] = limit.side * self.r_pu[path] / self._path_r_pu[limit.place]
        return weights

    def room_kw(self, state: State, known: Iterable[Limit]) -> dict[Limit, float]:
        """How much further each known or overrun limit can be pressed, to first order, up to its margin."""
        rating_kva = self.limits.rating_kva(state) * (1 - LINE_MARGIN)
        real_kw = np.sqrt(np.maximum(rating_kva**2 - state.end_kva.imag**2, 0))
        is_lower = np.concatenate([self._from_is_lower, ~self._from_is_lower])
        upward_kw = np.where(is_lower, 1, -1) * state.end_kva.real
        movable = self._path_r_pu > 0
        kw_per_pu = self.network.base_kva * state.vm_pu / np.where(movable, self._path_r_pu, 1)
        rooms: dict[tuple[Literal["line", "voltage"], int], Floats] = {}
        for side, gap_pu in self.limits.voltage_room_pu(state.vm_pu).items():
            rooms["line", side] = (real_kw - side * upward_kw).reshape(2, -1).min(axis=0) / self._share
            rooms["voltage", side] = np.where(movable, (gap_pu - VOLTAGE_MARGIN_PU) * kw_per_pu, np.inf)
        overrun = (
            Limit(kind, place, side)
            for (kind, side), room in rooms.items()
            for place in np.flatnonzero(room < 0).tolist()
        )
        limits = (*known, *overrun)
        if buses := sorted({limit.place for limit in limits if limit.kind == "voltage"}):
            # Under heavy flow, reactance moves a voltage far more than resistance says.
            pu_per_kw = Sensitivity(self.flow, state).magnitudes(buses).by_p[range(len(buses)), buses]
            for side in (1, -1):
                rooms["voltage", side][buses] /= np.maximum(np.abs(pu_per_kw) * kw_per_pu[buses], 1)
        return {limit: float(rooms[limit.kind, limit.side][limit.place]) for limit in limits}

    def reached(self, state: State) -> set[Limit]:
        """Returns the limits that may carry a charge, each line's in the direction of its flow."""
        upward = np.where(self.flows_kw(state)[self.link] > 0, 1, -1).tolist()
        return {
            limit._replace(side=upward[limit.place]) if limit.kind == "line" else limit
            for limit in self.limits.reached(state, LINE_BAND, VOLTAGE_BAND_PU)
        }


def _parents(network: Network) -> tuple[list[int], Indices]:
    """The buses with each after its parent, and their parents. The slack bus's is -1."""
    neighbours: list[list[tuple[int, str]]] = [[] for _ in network.buses]
    for branch in network.branches:
        neighbours[branch.from_bus].append((branch.to_bus, branch.name))
        neighbours[branch.to_bus].append((branch.from_bus, branch.name))
    parent, order = {network.root: -1}, [network.root]
    for bus in order:
        for other, name in neighbours[bus]:
            if other not in parent:
                parent[other] = bus
                order.append(other)
            elif other != parent[bus] and parent[other] != bus:
                raise InputError(
                    f"the p2p market needs a radial network, so that a trade has one path, "
                    f"but line {name} closes a loop"
                )
    if len(order) < len(network.buses):
        raise InputError("the network has buses that no line connects to its root")
    return order, np.array([parent[bus] for bus in range(len(order))])
