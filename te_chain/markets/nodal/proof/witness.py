"""Turns a published result into the figures that the verifier contract checks."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.core.orders import Role, Side
from te_chain.core.proofs import Segment, Witness
from te_chain.core.results import Result
from te_chain.markets.auction import Auction
from te_chain.markets.nodal.prices import from_evidence
from te_chain.markets.nodal.proof import fixed_point as fp
from te_chain.markets.nodal.proof.exact import ExactSolver, Solution
from te_chain.markets.nodal.proof.layout import Layout, layout_of, signed

_PER_JOULE_BITS = 144


def build_witness(auction: Auction, result: Result) -> Witness:
    """Works from the fills, the prices and the evidence alone, so anyone can prove a published result.

    It does not judge the result: the witness of a wrong one is refused by the contract.
    """
    layout = layout_of(auction)
    packed, solver = layout.pack(auction), ExactSolver(layout)
    count, terms = len(layout.network.buses), auction.terms
    energies_nano = [price.energy_nano for price in result.prices[layout.network.root :: count]]
    multipliers = from_evidence(result.evidence, energies_nano, solver.grid)
    traded_j, spare_at_cap, spare_at_floor = _trading(auction, result)
    per_joule = (1 << _PER_JOULE_BITS) // (layout.base_w * terms.period_s)
    segments: list[Segment] = []
    for period, (loads_j, reactive) in enumerate(layout.loads(auction)):
        real = [
            (traded_j[period, bus] - load_j) * per_joule >> (_PER_JOULE_BITS - fp.POWER_BITS)
            for bus, load_j in enumerate(loads_j)
        ]
        injections = np.array([real, [-load << (fp.POWER_BITS - fp.LOAD_BITS) for load in reactive]], object)
        solution = solver.solve(injections, multipliers[period])
        try:
            claims = [
                signed(traded_j[period, bus], 8)
                + signed(result.prices[period * count + bus].price_nano, 6)
                + spare_at_cap[period, bus].to_bytes(3)
                + spare_at_floor[period, bus].to_bytes(3)
                for bus in range(count)
            ]
            segments += _segments(layout, claims, solution)
        except OverflowError:
            raise MarketError(
                f"period {period + 1} has a voltage or a marginal cost that is too large to be proven"
            ) from None
    return Witness(packed, tuple(segments))


def _trading(auction: Auction, result: Result) -> tuple[Counter[tuple[int, int]], ...]:
    """By period and bus, for all but retailers: the net energy sold, the number of orders at the cap that
    could inject more, and the number at the floor that could inject less."""
    terms, roles = auction.terms, auction.book.roles
    traded_j, spare_at_cap, spare_at_floor = (Counter[tuple[int, int]]() for _ in range(3))
    for order, fill in zip(auction.book.orders, result.fills, strict=True):
        if roles[order.participant] is Role.RETAILER:
            continue
        cell, sells = (order.period, order.bus), order.side is Side.SELL
        traded_j[cell] += fill.quantity_j if sells else -fill.quantity_j
        if order.price_nano == terms.price_cap_nano and fill.quantity_j != (order.quantity_j if sells else 0):
            spare_at_cap[cell] += 1
        if order.price_nano == terms.price_floor_nano and fill.quantity_j != (
            0 if sells else order.quantity_j
        ):
            spare_at_floor[cell] += 1
    return traded_j, spare_at_cap, spare_at_floor


def _segments(layout: Layout, claims: list[bytes], solution: Solution) -> Iterator[Segment]:
    states = [
        signed(voltage[0], 11) + signed(voltage[1], 11) + signed(cost[0], 15) + signed(cost[1], 15)
        for voltage, cost in zip(solution.voltages.T.tolist(), solution.costs.T.tolist(), strict=True)
    ]
    multipliers = sorted(
        [(layout.end_places[end], value) for end, value in solution.end_multipliers.items()]
        + [(layout.bus_places[bus], value) for bus, value in solution.bus_multipliers.items()]
    )
    for number, buses in enumerate(layout.page_buses):
        yield Segment(
            b"".join(claims[bus] for bus in buses),
            b"".join(states[bus] for bus in buses),
            b"".join(
                offset.to_bytes(16) + signed(value, 16)
                for (page, offset), value in multipliers
                if page == number
            ),
        )
