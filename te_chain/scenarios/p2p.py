"""Prosumers who negotiate bilateral trades, in one round for each period."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from te_chain.agents.prosumer import Prosumer, Schedule
from te_chain.agents.prosumer_files import AGGREGATOR, prosumer_of, read_agents, read_profiles
from te_chain.core.errors import MarketError
from te_chain.core.orders import Book, Json, Order, Role, Side
from te_chain.core.results import Result
from te_chain.core.terms import Rule
from te_chain.core.units import MAX_ENERGY_J, VALUE_SCALE, to_kwh, to_nano, to_price
from te_chain.grid.network import Network
from te_chain.inputs import scenario as inputs
from te_chain.inputs.messages import suggestion
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.matching import MAX_TRADES_OF_PARTY
from te_chain.markets.p2p.negotiation import Procedure, negotiate
from te_chain.markets.p2p.tariff import Parameters, Tariff
from te_chain.scenarios.common import members_for, terms_for
from te_chain.scenarios.simulation import Plan, Simulation

Charge = Annotated[inputs.Price, Field(ge=0)]


class Negotiation(inputs.Section):
    """How prices move, and when they have settled. Tolerances are shares of the aggregator's price."""

    price_step: float = Field(
        default=Procedure.price_step,
        gt=0,
        description="The most that a price moves at once, as a share of itself.",
    )
    learning: float = Field(
        default=Procedure.learning, ge=0, lt=1, description="The weight of earlier prices."
    )
    tolerance: float = Field(
        default=Procedure.tolerance, ge=0, description="Stop when no price moves by more."
    )
    band: float = Field(
        default=Procedure.band, ge=0, description="Or stop when prices stay this near their mean."
    )
    window: int = Field(
        default=Procedure.window, ge=2, le=1000, description="Iterations to stay in the band."
    )
    max_iterations: int = Field(
        default=Procedure.max_iterations, ge=1, description="Give up after this many."
    )


class Settings(inputs.Settings):
    agents: str = Field(description="The table of agents: their connections, loads, renewables and storage.")
    profiles: str = Field(
        description="The table of periods: the aggregator's prices, and load, sun and wind."
    )
    rounds: int | None = Field(None, ge=1, description="How many periods to trade. By default, all of them.")
    lookahead: int = Field(5, ge=0, le=255, description="How many further periods an agent plans for.")
    forecast_error: float = Field(
        0.03, ge=0, lt=1, description="The most by which an agent's price forecasts are off, as a share."
    )
    load_scale: inputs.LoadScale = Field(1, description="The factor on the network's own fixed load.")
    line_limit_kva: float | None = Field(None, gt=0, description="Replaces the rating of every branch.")
    fixed_charge: Charge = Field(0, description="Paid to the DSO for each line that a kWh crosses.")
    line_charges: dict[str, Charge] = Field({}, description="The lines whose fixed charge differs, by name.")
    loss_price: Charge | None = Field(
        None, description="What losses cost the DSO. By default, the import price if it is positive."
    )
    loss_tolerance: inputs.Share = Field(
        0.003,
        description="After a refusal, a signed trade stands while its loss charge is off by at most this "
        "share of the loss price.",
    )
    islands: list[str] = Field(
        [], description="Each of these buses, with all beyond it, trades with no other."
    )
    refusing: list[str] = Field([], description="Agents that do not sign their trades.")
    negotiation: Negotiation = Field(Negotiation(), description="The price updates and stopping rules.")


def simulation(scenario: inputs.Scenario) -> "ProsumerDay":
    return ProsumerDay(scenario)


class ProsumerDay(Simulation):
    def __init__(self, scenario: inputs.Scenario) -> None:
        self.settings = settings = scenario.settings(Settings)
        for key, instead in (
            ("bids", "name the file under agents"),
            ("grid_capacity_kw", "rate the first line"),
        ):
            if getattr(settings, key) is not None:
                raise scenario.error(key, f"is not used by the p2p market; {instead}")
        self.network = _rated(scenario.network(settings), settings.line_limit_kva)
        table = read_agents(scenario.path(settings.agents), settings.currency)
        self.profiles = profiles = read_profiles(scenario.path(settings.profiles), table, settings.currency)
        prices_nano = [*profiles.import_nano, *profiles.export_nano]
        self.terms = terms_for(settings, Rule.BILATERAL, prices_nano=prices_nano, periods=1)
        profiles.check(self.terms)
        random = np.random.default_rng(settings.seed)
        self.agents = [
            prosumer_of(
                row,
                self.network,
                profiles,
                self.terms,
                lookahead=settings.lookahead,
                forecast_error=settings.forecast_error,
                random=random,
            )
            for row in table
        ]
        scenario.note_currencies(table)
        scenario.note_currencies(profiles.rows[0].table)
        self._check_names(scenario)
        first = self.auction(0)
        Tariff(first)  # refuses a meshed network before any round runs
        self.members = members_for(first)
        self.schedules: list[dict[str, Schedule]] = []  # private to the agents, and kept only for study
        self._negotiated_j: Counter[str] = Counter()
        self._readings_j: dict[str, list[int]] = {}
        self._rounds: list[Json] = []
        self._totals = {agent.name: dict.fromkeys(_TOTALS, 0.0) for agent in self.agents}

    def _check_names(self, scenario: inputs.Scenario) -> None:
        settings = self.settings
        if self.round_count > len(self.profiles.rows):
            raise scenario.error(
                "rounds", f"is more than the {len(self.profiles.rows)} periods of the profiles"
            )
        for key, kind, known in (
            ("refusing", "agent", [agent.name for agent in self.agents]),
            ("islands", "bus", list(self.network.bus_index)),
            ("line_charges", "line", [branch.name for branch in self.network.branches]),
        ):
            for name in getattr(settings, key):
                if name not in known:
                    hint = suggestion(name, known)
                    raise scenario.error(key, f"names {name!r}, and there is no such {kind}{hint}")
        if any(self.network.bus_index[name] == self.network.root for name in settings.islands):
            raise scenario.error("islands", "names the root, where the aggregator is; name a bus beyond it")

    @property
    def round_count(self) -> int:
        return self.settings.rounds or len(self.profiles.rows)

    def plans(self) -> Iterator[Plan]:
        for period in range(self.round_count):
            for agent in self.agents:
                agent.plan(period)
            self._readings_j = {}  # `observe` fills it
            refusing = frozenset(self.settings.refusing)
            yield Plan(self.auction(period), readings_j=self._readings_j, refusing=refusing)

    def auction(self, index: int) -> Auction:
        """Returns a round. Agents bid their whole connections at the cap and the floor, to hide costs."""
        settings, terms, root = self.settings, self.terms, self.network.root
        import_nano, export_nano = self.profiles.import_nano[index], self.profiles.export_nano[index]
        orders = []
        for agent in self.agents:
            quantity_j = round(agent.connection_kw * 1000) * terms.period_s
            orders.append(Order(agent.name, agent.bus, Side.BUY, quantity_j, terms.price_cap_nano))
            orders.append(Order(agent.name, agent.bus, Side.SELL, quantity_j, terms.price_floor_nano))
        ample_j = min(sum(order.quantity_j for order in orders[::2]), MAX_ENERGY_J)
        accounts = range(math.ceil(len(self.agents) / MAX_TRADES_OF_PARTY))
        roles = {f"{AGGREGATOR}-{number + 1}" if number else AGGREGATOR: Role.GRID for number in accounts}
        for name in roles:
            orders.append(Order(name, root, Side.BUY, ample_j, export_nano))
            orders.append(Order(name, root, Side.SELL, ample_j, import_nano))
        loss_nano = max(import_nano, 0) if settings.loss_price is None else to_nano(settings.loss_price)
        parameters = Parameters(
            fixed_charge_nano=to_nano(settings.fixed_charge),
            line_charges_nano={name: to_nano(charge) for name, charge in settings.line_charges.items()},
            loss_price_nano=loss_nano,
            loss_tolerance_nano=round(settings.loss_tolerance * loss_nano),
            islands=settings.islands,
            load_scale=[settings.load_scale],
        )
        return Auction(
            market="p2p",
            terms=replace(terms, start_utc_s=terms.start_utc_s + index * terms.period_s),
            network=self.network,
            parameters=parameters.model_dump(exclude_defaults=True),
            book=Book.of(orders, roles, {}),
        )

    def clear(self, auction: Auction) -> Result:
        procedure = Procedure(**self.settings.negotiation.model_dump())
        try:
            result = negotiate(auction, {agent.name: agent for agent in self.agents}, procedure)
        except MarketError as error:
            raise MarketError(f"round {len(self._rounds) + 1}: {error}") from error
        self._negotiated_j = _exports_j(auction, result)
        return result

    def observe(self, auction: Auction, result: Result) -> None:
        exports_j, j_per_kw = _exports_j(auction, result), 1000 * self.terms.period_s
        self.schedules.append({})
        welfare = 0.0
        for agent in self.agents:
            scheduled_j = exports_j[agent.name]
            delivered_j = self._delivery_j(agent, scheduled_j)
            if delivered_j != scheduled_j:
                self._readings_j[agent.name] = [delivered_j]
            self.schedules[-1][agent.name] = schedule = agent.deliver(delivered_j / j_per_kw)
            totals = self._totals[agent.name]
            totals["sold_kwh" if scheduled_j > 0 else "bought_kwh"] += to_kwh(abs(scheduled_j))
            totals["imbalance_kwh"] += to_kwh(delivered_j - scheduled_j)
            totals["unserved_kwh"] += schedule.unserved_kw * agent.period_h
            welfare += agent.welfare(schedule)
        self._record(auction, result, welfare)

    def _delivery_j(self, agent: Prosumer, scheduled_j: int) -> int:
        """An agent that has lost trades goes back towards its plan, as far as the imbalance prices pay."""
        planned_j, j_per_kw = self._negotiated_j[agent.name], 1000 * self.terms.period_s
        least_j, most_j = (
            round(agent.export_at(to_price(price_nano)) * j_per_kw)
            for price_nano in (self.terms.surplus_price_nano, self.terms.shortfall_price_nano)
        )
        return sorted([scheduled_j, planned_j, min(max(scheduled_j, least_j), most_j)])[1]

    def _record(self, auction: Auction, result: Result, agents_welfare: float) -> None:
        orders, period = auction.book.orders, len(self._rounds)
        import_price, export_price = (
            to_price(prices[period]) for prices in (self.profiles.import_nano, self.profiles.export_nano)
        )
        peer_j = peer_value = charges = 0
        for trade in result.trades:
            seller, buyer = orders[trade.sell_order].participant, orders[trade.buy_order].participant
            for name, price_nano in (
                (seller, trade.price_nano),
                (buyer, -trade.price_nano - trade.charge_nano),
            ):
                if name in self._totals:
                    self._totals[name]["net_income"] += trade.quantity_j * price_nano / VALUE_SCALE
            charges += trade.quantity_j * trade.charge_nano
            if seller in self._totals and buyer in self._totals:
                peer_j += trade.quantity_j
                peer_value += trade.quantity_j * trade.price_nano
        # Whatever agents draw beyond their trades also comes through the root.
        drawn_kwh = -sum(one.export_kw for one in self.schedules[-1].values()) * self.terms.period_s / 3600
        wholesale_cost = drawn_kwh * (import_price if drawn_kwh > 0 else export_price)
        lines = [self.network.branches[line["branch"]].name for line in result.evidence["congested"]]
        self._rounds.append(
            {
                "round": period + 1,
                "export_price": export_price,
                "peer_price": to_price(peer_value // peer_j) if peer_j else None,
                "import_price": import_price,
                "peer_kwh": to_kwh(peer_j),
                "import_kwh": drawn_kwh,
                "network_charges": charges / VALUE_SCALE,
                "welfare": agents_welfare - wholesale_cost - _network_cost(auction, result),
                "trades": len(result.trades),
                "congested": ", ".join(lines),
            }
        )

    def report(self) -> Json:
        agents = [
            {"participant": agent.name, **self._totals[agent.name], "stored_kwh": agent.stored_kwh}
            for agent in self.agents
        ]
        welfare = math.fsum(row["welfare"] for row in self._rounds)
        schedules = [
            {"round": number, "participant": name, **vars(schedule)}
            for number, by_agent in enumerate(self.schedules, 1)
            for name, schedule in by_agent.items()
        ]
        return {"welfare": welfare, "negotiations": self._rounds, "agents": agents, "schedules": schedules}


_TOTALS = ("bought_kwh", "sold_kwh", "net_income", "imbalance_kwh", "unserved_kwh")


def _rated(network: Network, limit_kva: float | None) -> Network:
    if limit_kva is None:
        return network
    branches = (
        replace(branch, limit_from_kva=limit_kva, limit_to_kva=limit_kva, limit_is_current=False)
        for branch in network.branches
    )
    return replace(network, branches=tuple(branches))


def _exports_j(auction: Auction, result: Result) -> Counter[str]:
    exports_j: Counter[str] = Counter()
    for order, fill in zip(auction.book.orders, result.fills, strict=True):
        exports_j[order.participant] += order.side.sign * fill.quantity_j
    return exports_j


def _network_cost(auction: Auction, result: Result) -> float:
    """What the trades cost the DSO in line use and losses. A congestion charge is only a transfer."""
    tariff = Tariff(auction)
    export_kw = tariff.exports_kw(result.trades)
    fixed_nano = np.abs(export_kw @ tariff.tree.paths) @ tariff.fixed_nano
    added_kw = tariff.solve(export_kw).losses_kw - tariff.solve(0 * export_kw).losses_kw
    loss_nano = added_kw * tariff.parameters.loss_price_nano
    return float(fixed_nano + loss_nano) * tariff.j_per_kw / VALUE_SCALE
