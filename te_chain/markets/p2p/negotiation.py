"""The coordinator: it posts prices, hears quantities, and ends with trades that the network can carry.

This is the procedure of the published method, with its updates arranged as the alternating direction method
of multipliers, so that it converges even where a reply jumps with the price. Numbers in brackets are the
paper's equations; docs/markets/p2p.md lists the departures.
"""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.core.orders import Side
from te_chain.core.results import Result
from te_chain.core.units import NANO
from te_chain.grid.limits import Violation, violations
from te_chain.grid.linear import Floats, total
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.dso import Dso, scarcity
from te_chain.markets.p2p.matching import match
from te_chain.markets.p2p.outcome import affordable, priced, result_of
from te_chain.markets.p2p.parties import Parties
from te_chain.markets.p2p.routing import Router, Routes
from te_chain.markets.p2p.tariff import Tariff

_FIRST_RATE, _RATE_RANGE = 0.5, 300.0  # scaled price for a party's whole connection; how far it may move
_RATE_STEP, _RATE_TRIGGER = 2.0, 3.0
_LEARNING_WEIGHTS = np.array([1, 2, 3]) / 6  # of the last prices, oldest first
_SURVEY_EVERY = 3
_AMPLE = 3  # times what the network can carry to a party
_BALANCED = 1e-5  # a gap between request and offer that is nothing, as a share of the connection
_PATIENCE = 200  # iterations, before steady quantities are enough and the DSO damps its bounds
_LOSS_TOLERANCE = 1e-4  # (32), scaled
_FINAL_FIRMNESS = 100  # the last requests keep this much closer to the offers, so no load is left short
_FINAL_LEAN = 1e-3  # and lean on them, since the solver stops short of a bound that nothing presses on
_HOPELESS = 100  # a charge of this many times the range of prices has moved all who can be moved
_CONVERGENCE_ROWS, _PUBLISHED_SELLERS = 12, 6  # each costs gas
_REPORTED_ITERATIONS = 60


class Trader(Protocol):
    """All that the coordinator can ask of a party."""

    def reply(self, price: float, request_kw: float, rate: float) -> float:
        """The net export that it wants, if each kW past `request_kw` lowers the price by `rate`."""


class Question(NamedTuple):
    """The arguments of one `Trader.reply`."""

    price: float
    request_kw: float
    rate: float


# Puts a question to each party at once, and returns their replies in kW. Both are by name.
AskAll = Callable[[Mapping[str, Question]], Mapping[str, float]]


@dataclass(frozen=True)
class Procedure:
    """Tolerances are shares of the aggregator's price."""

    price_step: float = 0.25  # (34): the most that a price moves at once, as a share of itself
    learning: float = 0.05  # (35): the weight of earlier prices
    tolerance: float = 1e-4  # (31): the first stopping rule
    band: float = 5e-4  # the second rule: prices stay this near their mean
    window: int = 15  # for this many iterations
    max_iterations: int = 1000


def negotiate(auction: Auction, traders: Mapping[str, Trader], procedure: Procedure | None = None) -> Result:
    """Negotiates a bilateral round's trades, by asking each party for its net export at trial prices.

    Args:
        auction: The closed round, from `Market.auction`.
        traders: By name, an object with `reply(price, request_kw, rate)` that returns the wanted net export
            in kW. A bidder that is not among them gets no trades.
        procedure: The step sizes and stopping rules.

    Returns:
        The result, ready for the parties to sign.

    Raises:
        MarketError: No trades within the network's limits were agreed.
    """

    def ask(questions: Mapping[str, Question]) -> dict[str, float]:
        return {name: traders[name].reply(*question) for name, question in questions.items()}

    return negotiate_together(auction, traders, ask, procedure)


def negotiate_together(
    auction: Auction, names: Collection[str], ask: AskAll, procedure: Procedure | None = None
) -> Result:
    """Does as `negotiate` does, but asks all parties in one call, so that they can reply in parallel."""
    tariff = Tariff(auction)
    parties = Parties(tariff, names)
    if parties.players:
        return _Negotiation(tariff, parties, ask, procedure or Procedure()).run()
    state = tariff.solve(np.zeros(tariff.tree.size))
    for broken in violations(state):
        raise MarketError(f"nobody bid, and with the fixed load alone {broken}")
    return result_of(tariff, [], state, {}, {})


class _Negotiation:
    """Prices are in units of the aggregator's, and power in units of the average connection."""

    def __init__(self, tariff: Tariff, parties: Parties, ask: AskAll, procedure: Procedure) -> None:
        self.tariff, self.parties, self.procedure = tariff, parties, procedure
        self.ask, self.names = ask, [player.name for player in parties.players]
        terms, tree = tariff.auction.terms, tariff.tree
        buys, sells = parties.aggregator_buys, parties.aggregator_sells
        self.price_range = (terms.price_cap_nano - terms.price_floor_nano) / NANO
        least = max(abs(terms.shortfall_price_nano) / NANO / 10, self.price_range / 10**4)
        self.price_unit = max(abs(buys), abs(sells), least) or 1.0
        # A connection far beyond the network's strength says nothing of the size of a trade.
        most_kw = _AMPLE * tree.strength_kw()[parties.buses]
        connection_kw = np.minimum(np.maximum(parties.import_kw, parties.export_kw), most_kw)
        self.unit_kw = float(connection_kw.mean())
        self.connection = connection_kw / self.unit_kw
        self.dso = Dso(tariff, self.price_unit, self.unit_kw, (buys + sells) / 2)
        # The aggregator is the root's link: its middle price, with half its spread as a fixed charge.
        fixed = tariff.fixed_nano / NANO
        fixed[tree.network.root] = (sells - buys) / 2
        is_open = tariff.island != np.arange(tree.size)
        is_open[tree.network.root] = bool(parties.aggregators)
        self.router = Router(tree.parent, is_open, fixed / self.price_unit, parties.buses)
        self.price = np.full(len(self.names), (buys + sells) / 2 / self.price_unit)
        self.request = np.zeros(len(self.names))
        self.rate = _FIRST_RATE / self.connection
        self.posted = deque([self.price] * len(_LEARNING_WEIGHTS), maxlen=len(_LEARNING_WEIGHTS))
        self.recent: deque[Floats] = deque(maxlen=2 * procedure.window)
        self.obstacle: Violation | None = None  # what the last finalised trades broke
        self.trace: list[dict[str, Any]] = []
        self.price_trace: list[Floats] = []  # every party's price after each iteration, for a kWh

    def run(self) -> Result:
        rule = None
        for iteration in range(1, self.procedure.max_iterations + 1):
            offer = self._offers()
            routes = self.router.route(self.price, offer, self.rate, self.dso.tolls(iteration), capped=False)
            self.dso.charge = routes.charge  # (12), accumulating
            rule = self._update_prices(offer, routes.request, iteration)
            if routes.charge.max(initial=0) * self.price_unit > _HOPELESS * self.price_range:
                self._survey(offer)
                raise self._unrelieved()
            if not rule and iteration % _SURVEY_EVERY != 1:
                continue
            losses_steady = self._survey(self.request) < _LOSS_TOLERANCE
            result = self._finalise(offer, routes, iteration) if rule and losses_steady else None
            if result is not None:
                return replace(result, report={**result.report, "iterations": iteration, "stopped_by": rule})
        if rule and self.obstacle:
            raise MarketError(
                f"the negotiation settled, but with the trades that fit within the price floor and cap, "
                f"{self.obstacle}. Nothing was posted"
            )
        if rule and self._broken():
            raise self._unrelieved()
        raise MarketError(
            f"the negotiation did not converge in {self.procedure.max_iterations} iterations: requests and "
            f"offers still differ by {self.trace[-1]['mismatch_kw']:g} kW{self._broken()}. Nothing was "
            "posted; raise max_iterations, or lower learning"
        )

    def _survey(self, export: Floats) -> float:
        export_kw = total(self.parties.buses, export * self.unit_kw, self.tariff.tree.size)
        return self.dso.survey(export_kw, damped=len(self.trace) > _PATIENCE)

    def _unrelieved(self) -> MarketError:
        if violations(self.tariff.solve(np.zeros(self.tariff.tree.size))):
            return MarketError(f"no trades can keep the network within its limits{self._broken()}")
        return MarketError(
            f"no charge held the trades back{self._broken()}. Nothing was posted; give the lines ratings "
            "that the network can carry"
        )

    def _broken(self) -> str:
        return "".join(f", and {broken}" for broken in violations(self.dso.state)[:1])

    def _offers(self) -> Floats:
        """(24)-(28), damped (33). A reply counts only as far as the party's envelope."""
        questions = zip(
            (self.price * self.price_unit).tolist(),
            (self.request * self.unit_kw).tolist(),
            (self.rate * self.price_unit / self.unit_kw).tolist(),
            strict=True,
        )
        replies = self.ask(
            {name: Question(*asked) for name, asked in zip(self.names, questions, strict=True)}
        )
        replies_kw = [replies[name] for name in self.names]
        offer_kw = np.clip(np.nan_to_num(replies_kw), -self.parties.import_kw, self.parties.export_kw)
        offer: Floats = offer_kw / self.unit_kw
        return offer

    def _update_prices(self, offer: Floats, request: Floats, iteration: int) -> str | None:
        """Moves every price with its excess demand, and names the stopping rule that holds, if one does."""
        procedure, excess, moved = self.procedure, request - offer, request - self.request
        wanted = self.price + self.rate * excess  # (30)
        # What the reply was really given for. A price that is still while quantities drift is not steady.
        answered = wanted - self.rate * moved
        learnt = wanted + procedure.learning * (_LEARNING_WEIGHTS @ np.array(self.posted) - wanted)  # (35)
        reach = procedure.price_step * np.maximum(np.abs(self.price), 1)  # (34), which must not stick at zero
        change = max(np.abs(wanted - self.price).max(), np.abs(wanted - answered).max())
        self.price, self.request = np.clip(learnt, self.price - reach, self.price + reach), request
        self.posted.append(self.price)
        self.price_trace.append(self.price * self.price_unit)
        self.recent.extend([wanted, answered])
        self._update_rates(np.abs(excess), np.abs(moved), iteration)
        self.trace.append(
            {
                "iteration": iteration,
                "price": float(f"{self.price.mean() * self.price_unit:.5g}"),
                "mismatch_kw": float(f"{np.abs(excess).sum() * self.unit_kw:.3g}"),
            }
        )
        if change < procedure.tolerance and (np.abs(excess) < _BALANCED * self.connection).all():
            return "steady prices"
        if len(self.recent) == self.recent.maxlen:
            recent = np.array(self.recent)
            if np.abs(recent - recent.mean(axis=0)).max() < procedure.band:
                return "narrow band"
        # Where load is shed behind two limits, a watt of excess moves a price for thousands of iterations.
        is_still = np.maximum(np.abs(excess) / 10, np.abs(moved)) < _BALANCED * self.connection
        if iteration >= _PATIENCE and is_still.all():
            return "steady quantities"
        return None

    def _update_rates(self, excess: Floats, moved: Floats, iteration: int) -> None:
        """A party whose excess lasts moves its price faster, and one whose quantity drifts, slower.

        The steps shrink, since the method is sure to converge only once the rates have settled.
        """
        step = _RATE_STEP ** (1 / (1 + (iteration / 50) ** 2))
        noise = _BALANCED * self.connection / 10
        self.rate = self.rate * np.where(excess > _RATE_TRIGGER * moved + noise, step, 1)
        self.rate = self.rate / np.where(moved > _RATE_TRIGGER * excess + noise, step, 1)
        first = _FIRST_RATE / self.connection
        self.rate = np.clip(self.rate, first / _RATE_RANGE, first * _RATE_RANGE * scarcity(self.price))

    def _finalise(self, offer: Floats, routes: Routes, iteration: int) -> Result | None:
        """Cuts requests back to the offers and pairs them. None if those trades fail the DSO's check."""
        tariff, limits_nano = self.tariff, self.dso.limits_nano()
        price = routes.bus_price[self.parties.buses] - _FINAL_LEAN * np.sign(offer)
        rate = self.rate * _FINAL_FIRMNESS
        final = self.router.route(price, offer, rate, self.dso.tolls(iteration), capped=True)
        export_kw = np.clip(final.request, np.minimum(offer, 0), np.maximum(offer, 0)) * self.unit_kw
        trades = match(tariff, self.parties, export_kw, routes.bus_price * self.price_unit)
        while True:
            try:
                state = tariff.solve(tariff.exports_kw(trades), self.dso.state)
            except PowerFlowError:
                return None
            limits_nano = affordable(tariff, trades, state, limits_nano)
            charged = priced(tariff, trades, state, limits_nano)
            if len(charged) == len(trades):
                break
            trades = charged  # a party replied beyond its own limit price, and the flows change without it
        self.obstacle = next(iter(violations(state)), None)
        if self.obstacle or not limits_nano.keys() <= tariff.tree.reached(state):
            return None
        return self._with_traces(result_of(tariff, charged, state, limits_nano, {}))

    def _with_traces(self, result: Result) -> Result:
        """Adds how the prices moved: in brief to the evidence, and for every seller to the report."""
        count, prices = len(self.trace), np.array(self.price_trace)
        published = np.unique(np.geomspace(1, count, _CONVERGENCE_ROWS).round().astype(int)) - 1
        reported = np.unique(np.linspace(0, count - 1, _REPORTED_ITERATIONS).round().astype(int)).tolist()
        # Each seller's order and its place among the players, the largest sale first.
        sellers = [
            (order, place)
            for place, player in enumerate(self.parties.players)
            if (order := player.orders.get(Side.SELL)) is not None and result.fills[order].quantity_j
        ]
        sellers.sort(key=lambda seller: -result.fills[seller[0]].quantity_j)
        evidence = {
            "convergence": [self.trace[row] for row in published],
            "seller_prices": [
                {"order": order, "prices": [float(f"{price:.4g}") for price in prices[published, place]]}
                for order, place in sellers[:_PUBLISHED_SELLERS]
            ],
        }
        rows = [
            {"seller": self.parties.players[place].name, "iteration": row + 1, "price": price}
            for _, place in sellers
            for row, price in zip(reported, prices[reported, place].round(9).tolist(), strict=True)
        ]
        return replace(
            result, evidence={**evidence, **result.evidence}, report={**result.report, "price_trace": rows}
        )
