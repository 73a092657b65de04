"""What the DSO charges along a path, from the round's published parameters."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from te_chain.core.errors import InputError, MarketError
from te_chain.core.results import Trade
from te_chain.core.units import MAX_PRICE_NANO
from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Floats
from te_chain.grid.powerflow import State
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.tree import Tree
from te_chain.markets.published import read_parameters

Nano = Annotated[int, Field(ge=0, le=MAX_PRICE_NANO, strict=True)]


class Parameters(BaseModel):
    """A round's parameters. Buses and branches are given by name."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    fixed_charge_nano: Nano = 0  # for each line that a kWh crosses
    line_charges_nano: dict[str, Nano] = {}  # the lines whose fixed charge differs
    loss_price_nano: Nano = 0
    # After a refusal, a signed trade stands while its loss charge is this near the right one.
    loss_tolerance_nano: Nano = 0
    islands: list[str] = []  # each bus, with all beyond it, trades with no bus outside
    load_scale: Annotated[list[float], Field(min_length=1)] = [1.0]


class Tariff:
    def __init__(self, auction: Auction) -> None:
        if auction.network is None or auction.terms.periods != 1:
            raise MarketError("a p2p round needs a network, and has exactly one period")
        self.parameters = parameters = read_parameters(Parameters, auction.parameters)
        self.auction, self.orders = auction, auction.book.orders
        self.j_per_kw = 1000 * auction.terms.period_s
        self._extra_load_kw = np.array(auction.extra_load_kw(0))
        self.tree = tree = Tree(auction.network)
        names = [branch.name for branch in auction.network.branches]
        for name in parameters.line_charges_nano.keys() - names:
            raise InputError(f"line_charges names the line {name!r}, which the network does not have")
        for name in set(parameters.islands) - auction.network.bus_index.keys():
            raise InputError(f"islands names the bus {name!r}, which the network does not have")
        self.island = tree.islands(auction.network.bus_index[name] for name in parameters.islands)
        self.fixed_nano: Floats = np.zeros(tree.size)
        charges_nano = [parameters.line_charges_nano.get(n, parameters.fixed_charge_nano) for n in names]
        np.maximum.at(self.fixed_nano, tree.link, charges_nano)

    def solve(self, export_kw: Floats, start: State | None = None) -> State:
        return self.tree.solve(export_kw - self._extra_load_kw, self.parameters.load_scale[0], start)

    def exports_kw(self, trades: Sequence[Trade]) -> Floats:
        """Each bus's net sales."""
        export_kw = np.zeros(self.tree.size)
        for trade in trades:
            export_kw[self.orders[trade.sell_order].bus] += trade.quantity_j / self.j_per_kw
            export_kw[self.orders[trade.buy_order].bus] -= trade.quantity_j / self.j_per_kw
        return export_kw

    def charges_nano(self, trades: Sequence[Trade], state: State, limits_nano: Mapping[Limit, int]) -> Floats:
        """A row for each trade: its fixed, loss, and congestion and voltage charges, in whole numbers.

        The last two are credits on a link where the trade runs against the flow that causes them.
        """
        tree = self.tree
        sellers = np.array([self.orders[trade.sell_order].bus for trade in trades], dtype=np.intp)
        buyers = np.array([self.orders[trade.buy_order].bus for trade in trades], dtype=np.intp)
        crossings = tree.paths[sellers] - tree.paths[buyers]
        loss_nano, congestion_nano, voltage_nano = self.tolls_nano(state, limits_nano)
        signed = [crossings @ loss_nano, crossings @ (congestion_nano + voltage_nano)]
        whole: Floats = np.rint(np.column_stack([abs(crossings) @ self.fixed_nano, *signed]))
        return whole

    def tolls_nano(self, state: State, limits_nano: Mapping[Limit, int]) -> Floats:
        """What a kWh pays on each link towards the slack bus, in rows for losses, congestion and voltage."""
        tree = self.tree
        tolls_nano = np.zeros((3, tree.size))
        tolls_nano[0] = self.parameters.loss_price_nano * tree.loss_per_kw(state) * tree.flows_kw(state)
        for limit, charge_nano in sorted(limits_nano.items()):
            tolls_nano[2 if limit.kind == "voltage" else 1] += charge_nano * tree.weights(limit)
        return tolls_nano
