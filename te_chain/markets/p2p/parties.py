"""Who may trade in a round, and how much, from the envelope orders in its book."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from te_chain.core.orders import Role, Side
from te_chain.core.units import NANO
from te_chain.markets.p2p.tariff import Tariff


@dataclass(frozen=True)
class Envelope:
    """One party's place in `Book.orders` on each side."""

    name: str
    bus: int
    orders: dict[Side, int]


class Parties:
    """A bid's first order on each side is its envelope. Any further orders stay unfilled."""

    def __init__(self, tariff: Tariff, present: Collection[str]) -> None:
        self._tariff = tariff
        found: dict[str, Envelope] = {}
        for index, order in enumerate(tariff.orders):
            envelope = found.setdefault(order.participant, Envelope(order.participant, order.bus, {}))
            envelope.orders.setdefault(order.side, index)
        roles, root = tariff.auction.book.roles, tariff.tree.network.root
        self.players = [
            party for party in found.values() if roles[party.name] is Role.PLAYER and party.name in present
        ]
        self.buses = np.array([party.bus for party in self.players], dtype=np.intp)
        self.export_kw, self.import_kw = (
            np.array([self._quantity_kw(party, side) for party in self.players])
            for side in (Side.SELL, Side.BUY)
        )
        # The aggregator may hold several accounts at the same prices, as each can sign only so many trades.
        grids = [party for party in found.values() if roles[party.name] is Role.GRID and party.bus == root]
        grids = [party for party in grids if len(party.orders) == len(Side)]
        grids = [party for party in grids if self._prices(party)[0] <= self._prices(party)[1]]
        self.aggregators = [party for party in grids if self._prices(party) == self._prices(grids[0])]
        self.aggregator_buys, self.aggregator_sells = self._prices(grids[0]) if grids else (0.0, 0.0)

    def _quantity_kw(self, envelope: Envelope, side: Side) -> float:
        if side not in envelope.orders:
            return 0.0
        return self._tariff.orders[envelope.orders[side]].quantity_j / self._tariff.j_per_kw

    def _prices(self, envelope: Envelope) -> tuple[float, float]:
        buy, sell = (self._tariff.orders[envelope.orders[side]] for side in (Side.BUY, Side.SELL))
        return buy.price_nano / NANO, sell.price_nano / NANO
