"""Packs a round's network and fixed load for the verifier contract.

The contract visits each bus once, and adds its branches to the buses before it. It keeps a bus in a slot
until its last branch is added. Visiting the smaller subtrees first needs only log2(buses) slots on a tree.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from heapq import heappop, heappush

from te_chain.core.errors import MarketError
from te_chain.core.orders import Side
from te_chain.core.proofs import PackedNetwork
from te_chain.grid.network import Bus, Network
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_bid
from te_chain.markets.nodal.conditions import ONE_BUS
from te_chain.markets.nodal.proof import fixed_point as fp

PAGE_BUSES = 200
_MOST_SLOTS = 128  # their state must fit a transaction, beside a page
_LEAST_BASE_BITS, _MOST_BASE_BITS = 12, 27
_HOLDS_VOLTAGE, _SLACK, _SHUNT, _NEW_BAND = 1, 2, 4, 8
_PLAIN, _SYMMETRIC, _LIMITS_CURRENT = 1, 2, 4


class UnprovableError(MarketError):
    """The verifier contract cannot take this network. The message says why."""


@dataclass(frozen=True)
class Layout:
    """A network as the contract sees it. Ends are numbered as in `Admittance`."""

    network: Network
    base_w: int
    ends: list[fp.End]
    shunts: list[fp.Pair]
    slots: int
    pages: list[bytes]
    page_buses: list[list[int]]
    # The page and the offset that a multiplier names.
    bus_places: dict[int, tuple[int, int]]
    end_places: dict[int, tuple[int, int]]

    def loads(self, auction: Auction) -> list[tuple[list[int], list[int]]]:
        """For each period, every bus's fixed load: its energy in joules, and its reactive power."""
        buses, periods = self.network.buses, range(auction.terms.periods)
        energies_j = [[0] * len(buses) for _ in periods]
        for order in fixed_load_bid(auction, "").orders:
            energies_j[order.period][order.bus] += order.quantity_j * (1 if order.side is Side.BUY else -1)
        per_kvar = [auction.load_scale(period) * 1000 / self.base_w for period in periods]
        reactive = [[fp.fixed(bus.load_kvar * scale, fp.LOAD_BITS) for bus in buses] for scale in per_kvar]
        return list(zip(energies_j, reactive, strict=True))

    def pack(self, auction: Auction) -> PackedNetwork:
        """The network with the auction's fixed load."""
        try:
            loads = tuple(
                b"".join(signed(energies_j[bus], 7) + signed(reactive[bus], 8) for bus in buses)
                for energies_j, reactive in self.loads(auction)
                for buses in self.page_buses
            )
        except OverflowError:
            raise UnprovableError("a fixed load is too large for the verifier's numbers") from None
        # The market works in floats, which lose 2^-49 of each admittance, and rounds each bus to the joule.
        total = sum(abs(end.transfer[0]) + abs(end.transfer[1]) for end in self.ends)
        noise_j = total * self.base_w * auction.terms.period_s >> (fp.ADMITTANCE_BITS + 48)
        tolerance_j = 3 * len(self.network.buses) + noise_j
        return PackedNetwork(self.base_w, self.slots, tolerance_j, tuple(self.pages), loads)


def pack_network(auction: Auction) -> PackedNetwork:
    """What a round's terms commit to. Raises `UnprovableError` if the contract cannot take the network."""
    return layout_of(auction).pack(auction)


def layout_of(auction: Auction) -> Layout:
    """Raises `UnprovableError` if the contract cannot take the auction's network."""
    network = auction.network or ONE_BUS
    if network.circuit is not None:
        raise UnprovableError("the verifier takes only balanced networks, and this one has three phases")
    order, impedance_pu = _visiting_order(network)
    # With this base no bus is more than one per unit from the slack, which the contract's error bound uses.
    strength_w = network.base_kva * 1000 / max(impedance_pu, 1e-30)
    base_w = 1 << min(max(math.frexp(strength_w)[1] - 1, _LEAST_BASE_BITS), _MOST_BASE_BITS)
    try:
        return _lay_out(network, order, base_w)
    except (OverflowError, ValueError, ZeroDivisionError):
        raise UnprovableError(
            "an impedance is too small, or a voltage too high, for the verifier's numbers"
        ) from None


def signed(value: int, size: int) -> bytes:
    """Raises `OverflowError` if the value does not fit."""
    return value.to_bytes(size, signed=True)


def setpoint(bus: Bus) -> int:
    """The square of the voltage that a bus holds."""
    return fp.fixed(bus.vm_set_pu or 0, fp.VOLTAGE_BITS) ** 2 >> (2 * fp.VOLTAGE_BITS - fp.POWER_BITS)


def _visiting_order(network: Network) -> tuple[list[int], float]:
    """The buses depth first along a spanning tree, and the largest impedance from the slack along it."""
    neighbours: list[list[tuple[int, float]]] = [[] for _ in network.buses]
    for branch in network.branches:
        impedance_pu = abs(branch.r_pu) + abs(branch.x_pu)
        neighbours[branch.from_bus].append((branch.to_bus, impedance_pu))
        neighbours[branch.to_bus].append((branch.from_bus, impedance_pu))
    children: list[list[int]] = [[] for _ in network.buses]
    reached, distances_pu = [network.root], {network.root: 0.0}
    for bus in reached:
        for other, impedance_pu in neighbours[bus]:
            if other not in distances_pu:
                distances_pu[other] = distances_pu[bus] + impedance_pu
                children[bus].append(other)
                reached.append(other)
    if len(reached) < len(network.buses):
        raise UnprovableError("some of the network's buses are not connected to its slack bus")
    sizes = [1] * len(reached)
    for bus in reversed(reached):
        sizes[bus] += sum(sizes[child] for child in children[bus])
    order, pending = [], [network.root]
    while pending:
        order.append(pending.pop())
        pending += sorted(children[order[-1]], key=lambda child: -sizes[child])
    return order, max(distances_pu.values())


def _slots(network: Network, order: list[int], turns: dict[int, int]) -> dict[int, int]:
    """Each bus's slot: the lowest that is free when its turn comes."""
    last_turns = dict(turns)
    for branch in network.branches:
        turn = max(turns[branch.from_bus], turns[branch.to_bus])
        for bus in (branch.from_bus, branch.to_bus):
            last_turns[bus] = max(last_turns[bus], turn)
    slots: dict[int, int] = {}
    free = list(range(_MOST_SLOTS))
    taken: list[tuple[int, int]] = []
    for turn, bus in enumerate(order):
        while taken and taken[0][0] < turn:
            heappush(free, heappop(taken)[1])
        if not free:
            raise UnprovableError(f"the network has so many loops that over {_MOST_SLOTS} are open at once")
        slots[bus] = heappop(free)
        heappush(taken, (last_turns[bus], slots[bus]))
    return slots


def _lay_out(network: Network, order: list[int], base_w: int) -> Layout:
    rebase, count = network.base_kva * 1000 / base_w, len(network.branches)
    pairs = [fp.branch_ends(branch, rebase, base_w) for branch in network.branches]
    ends = [pair[0] for pair in pairs] + [pair[1] for pair in pairs]
    shunts = [fp.admittance(bus.shunt_g_pu, bus.shunt_b_pu, rebase) for bus in network.buses]
    turns = {bus: turn for turn, bus in enumerate(order)}
    slots = _slots(network, order, turns)
    # For each bus, its branches to earlier buses: the near end, the far end and the far bus.
    links: list[list[tuple[int, int, int]]] = [[] for _ in order]
    for index, branch in enumerate(network.branches):
        if turns[branch.from_bus] > turns[branch.to_bus]:
            links[branch.from_bus].append((index, index + count, branch.to_bus))
        else:
            links[branch.to_bus].append((index + count, index, branch.from_bus))

    page_buses = [order[start : start + PAGE_BUSES] for start in range(0, len(order), PAGE_BUSES)]
    pages, bus_places, end_places, band = [], {}, {}, b""
    for number, buses in enumerate(page_buses):
        page = bytearray()
        for bus in buses:
            bus_places[bus] = (number, len(page))
            last_band, band = band, _band(network.buses[bus])
            new_band = b"" if band == last_band else band
            page += b"".join(_bus_fields(network, bus, slots[bus], len(links[bus]), new_band, shunts[bus]))
            for near, far, far_bus in links[bus]:
                end_places[near], end_places[far] = (number, len(page)), (number, len(page) + 1)
                limits_current = network.branches[near % count].limit_is_current
                page += b"".join(_branch_fields(ends[near], ends[far], slots[far_bus], limits_current))
        pages.append(bytes(page))
    slot_count = max(slots.values()) + 1
    return Layout(network, base_w, ends, shunts, slot_count, pages, page_buses, bus_places, end_places)


def _band(bus: Bus) -> bytes:
    limits_pu = (min(max(limit_pu, 0.0), 1.999) for limit_pu in (bus.vm_min_pu, bus.vm_max_pu))
    return b"".join(fp.fixed(limit_pu * limit_pu, fp.BAND_BITS).to_bytes(5) for limit_pu in limits_pu)


def _bus_fields(
    network: Network, index: int, slot: int, branches: int, new_band: bytes, shunt: fp.Pair
) -> Iterator[bytes]:
    bus = network.buses[index]
    holds_voltage = bus.vm_set_pu is not None
    flags = _HOLDS_VOLTAGE * holds_voltage | _SLACK * (index == network.root)
    flags |= _SHUNT * any(shunt) | _NEW_BAND * bool(new_band)
    yield bytes([flags, slot]) + index.to_bytes(2) + branches.to_bytes(2) + new_band
    if holds_voltage:
        if not 0 < (bus.vm_set_pu or 0) < 2:
            raise OverflowError
        yield setpoint(bus).to_bytes(11)
    if any(shunt):
        yield _admittance(shunt)


def _branch_fields(near: fp.End, far: fp.End, far_slot: int, limits_current: bool) -> Iterator[bytes]:
    if near == far and near.own == near.transfer and not near.limit:
        yield bytes([_PLAIN, far_slot]) + _admittance(near.transfer)
        return
    yield bytes([_SYMMETRIC * (near == far) | _LIMITS_CURRENT * limits_current, far_slot])
    for end in (near,) if near == far else (near, far):
        shunt = (end.own[0] - end.transfer[0], end.own[1] - end.transfer[1])
        yield _admittance(end.transfer) + _admittance(shunt) + end.limit.to_bytes(7)


def _admittance(pair: fp.Pair) -> bytes:
    return signed(pair[0], 11) + signed(-pair[1], 11)
