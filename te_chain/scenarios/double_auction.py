"""The double auction's scenarios: a file of bids in order of arrival, or agents over many rounds."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from random import Random
from typing import Any, Literal

from pydantic import Field

from te_chain.agents.agent import Agent, AgentOutcome
from te_chain.agents.clock import Period
from te_chain.agents.config import AgentConfig
from te_chain.agents.scoreboard import Scoreboard
from te_chain.agents.trading import trade
from te_chain.core.errors import InputError
from te_chain.core.orders import MAX_REVISIONS, Bid, Book, Json, Order, Role, Side
from te_chain.core.results import Result
from te_chain.core.terms import Rule
from te_chain.core.units import to_nano
from te_chain.grid.network import Network
from te_chain.inputs import scenario as inputs
from te_chain.inputs.messages import warn
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.timeline import DAY_S, DailyAmounts, energy_between
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.clearing import replay
from te_chain.markets.fixed_load import fixed_load_bid
from te_chain.scenarios import common
from te_chain.scenarios.common import GRID
from te_chain.scenarios.simulation import Plan, Simulation
from te_chain.scenarios.tariffs import TariffDay


class Settings(inputs.Settings):
    agents: tuple[AgentConfig, ...] = Field(
        (), description="The agents that bid, in place of a file of bids."
    )
    auction: Literal["continuous", "nodal"] = Field("continuous", description="Where the agents bid.")
    rounds: int | None = Field(None, ge=1, le=10**6, description="Rounds of one period. By default, a day's.")
    turns: int = Field(6, ge=1, le=200, description="The chances that each agent has to quote in a round.")
    last_call: bool = Field(
        True, description="Whether agents make a closing quote. If not, what is left goes to the tariff."
    )
    load_scale: DailyAmounts = Field(
        (1.0,), description="The factor on the network's own load: one number, or a list over the local day."
    )


def simulation(scenario: Scenario) -> Simulation:
    settings = scenario.settings(Settings)
    network = scenario.network(settings)
    if settings.agents:
        return AgentRounds(scenario, settings, network)
    if unused := sorted(settings.model_fields_set & {"auction", "rounds", "turns", "last_call"}):
        raise scenario.error(unused[0], "applies only to a scenario with agents")
    rows = scenario.bids(settings, network)
    terms = common.terms_for(settings, Rule.CONTINUOUS, rows, network=network)
    starts_s = range(terms.start_utc_s, terms.end_utc_s, terms.period_s)
    periods = [Period(replace(terms, start_utc_s=start_s, periods=1), settings.zone) for start_s in starts_s]
    parameters = {"load_scale": [period.mean(settings.load_scale) for period in periods]}
    auction = Auction(market="double-auction", terms=terms, network=network, parameters=parameters)
    return common.FixedBids(_in_file_order(common.plan_for(settings, auction, rows)), rows)


class AgentRounds(Simulation):
    """In each round the grid posts its tariffs, and then the agents take turns."""

    def __init__(self, scenario: Scenario, settings: Settings, network: Network) -> None:
        self.settings, self.network = settings, network
        self._import_prices, self._export_prices = _checked_tariffs(scenario, settings)
        try:
            self.agents = [
                Agent(each, zone=settings.zone, seed=settings.seed, last_call=settings.last_call)
                for each in settings.agents
            ]
            players = [agent.member(network) for agent in self.agents]
        except InputError as error:
            raise scenario.error("agents", f"cannot be set up: {error}") from error
        if self.round_count * settings.period_s > DAY_S and _has_list_of(scenario.document, self.round_count):
            warn(
                f"a profile has {self.round_count} values, one for each round, but a list is one day that "
                "repeats. For a longer series, put it in a file and name it as {file: ..., column: ...}"
            )
        self.scoreboard = Scoreboard(self.agents, settings.token_decimals)
        self._nodal = settings.auction == "nodal"
        self._terms = common.terms_for(
            settings,
            Rule.NODAL if self._nodal else Rule.CONTINUOUS,
            prices_nano=map(to_nano, (*self._import_prices, *self._export_prices)),
            network=network,
            load_scale=settings.load_scale,
        )
        everything = [
            Order(player.name, player.bus, side, power_w * settings.period_s, 0)
            for player in players
            for side, power_w in ((Side.BUY, player.import_w), (Side.SELL, player.export_w))
        ]
        peak = self._empty(Period(self._terms, settings.zone), max(settings.load_scale))
        self._grid_j = common.grid_capacity_j(settings, peak, everything)
        self.members = (*common.members_for(self._opened(peak)), *players)
        self._metered_j: dict[str, list[int]] = {agent.name: [] for agent in self.agents}

    @property
    def round_count(self) -> int:
        return self.settings.rounds or DAY_S // self.settings.period_s

    def plans(self) -> Iterator[Plan]:
        random = Random(self.settings.seed)
        return (Plan(self._traded(index, random)) for index in range(self.round_count))

    def auction(self, index: int) -> Auction:
        """Returns one round as agents in their initial state would bid it."""
        return self._traded(index, Random(self.settings.seed))

    def observe(self, auction: Auction, result: Result) -> None:
        exchange = None if self._nodal else replay(auction)
        self._add(
            auction, result, {each.name: each.observe(auction, result, exchange) for each in self.agents}
        )

    def cancelled(self, auction: Auction) -> None:
        self._add(auction, None, {agent.name: agent.observe(auction, None) for agent in self.agents})

    def readings_j(self, day: TariffDay) -> Mapping[str, Sequence[int]]:
        period_s, first_utc_s = self.settings.period_s, self._terms.start_utc_s
        readings_j = {}
        for name, by_round_j in self._metered_j.items():
            edges_s = range(day.start_utc_s - first_utc_s, day.end_utc_s - first_utc_s + 1, day.interval_s)
            readings_j[name] = energy_between(by_round_j, period_s, edges_s)
        return readings_j

    def report(self) -> Json:
        # The measure leaves out losses, which the nodal auction prices.
        efficiency = None if self._nodal else self.scoreboard.efficiency
        return self.scoreboard.report() | ({} if efficiency is None else {"efficiency": efficiency})

    def _traded(self, index: int, random: Random) -> Auction:
        settings = self.settings
        terms = replace(self._terms, start_utc_s=self._terms.start_utc_s + index * settings.period_s)
        period = Period(terms, settings.zone)
        auction = self._opened(self._empty(period, period.mean(settings.load_scale)))
        return trade(auction, self.agents, settings.turns, random, settings.last_call)

    def _add(self, auction: Auction, result: Result | None, outcomes: Mapping[str, AgentOutcome]) -> None:
        if result:
            self.scoreboard.add(auction, result, outcomes, self._tariffs_nano(auction))
        for name, outcome in outcomes.items():
            self._metered_j[name].append(outcome.net_export_j)

    def _empty(self, period: Period, load_scale: float) -> Auction:
        return Auction(
            market="dlmp" if self._nodal else "double-auction",
            terms=period.terms,
            network=self.network,
            parameters={"load_scale": [load_scale]},
        )

    def _opened(self, auction: Auction) -> Auction:
        """Returns the auction with the grid's bid, and in the nodal auction the retailer's."""
        prices_nano = zip((Side.BUY, Side.SELL), self._tariffs_nano(auction), strict=True)
        orders = tuple(
            Order(GRID, self.network.root, side, self._grid_j, price) for side, price in prices_nano
        )
        bids = [Bid(GRID, orders, Role.GRID)]
        if self._nodal and (load := fixed_load_bid(auction, common.RETAILER)).orders:
            bids.append(load)
        return replace(auction, book=Book(tuple(bids)))

    def _tariffs_nano(self, auction: Auction) -> tuple[int, int]:
        period = Period(auction.terms, self.settings.zone)
        return to_nano(period.mean(self._export_prices)), to_nano(period.mean(self._import_prices))


def _checked_tariffs(scenario: Scenario, settings: Settings) -> tuple[tuple[float, ...], ...]:
    """Checks what agents need of a scenario, and returns the daily import and export prices."""
    if settings.bids is not None:
        raise scenario.error("bids", "cannot be used together with agents")
    for name, count in Counter(agent.name.casefold() for agent in settings.agents).items():
        if count > 1 or name == GRID:
            raise scenario.error("agents", f"cannot use the name {name!r}: it is taken")
    if settings.tariffs is None:
        raise scenario.error("tariffs", "is missing; give the grid's import_price and export_price")
    asks, bids = settings.tariffs.import_price, settings.tariffs.export_price
    assert isinstance(asks, tuple) and isinstance(bids, tuple)  # prices from a file make a community
    if 1440 % len(asks) or 1440 % len(bids):
        raise scenario.error("tariffs", "must divide a day into whole minutes; give 1, 24, 48 or 96 prices")
    for minute in range(1440):
        if bids[minute * len(bids) // 1440] > asks[minute * len(asks) // 1440]:
            raise scenario.error("tariffs", f"pay more than they ask at {minute // 60:02}:{minute % 60:02}")
    floor, cap = settings.price_floor, settings.price_cap
    if (floor is not None and min(bids) < floor) or (cap is not None and max(asks) > cap):
        raise scenario.error("tariffs", "must lie between price_floor and price_cap")
    return asks, bids


def _has_list_of(value: Any, count: int) -> bool:
    """Returns whether a document holds a list of that many numbers."""
    if isinstance(value, Mapping):
        return any(_has_list_of(each, count) for each in value.values())
    if not isinstance(value, list):
        return False
    if len(value) == count and isinstance(value[0], int | float):
        return True
    return any(_has_list_of(each, count) for each in value)


def _in_file_order(plan: Plan) -> Plan:
    """The same orders as a history of growing bids, in which each period's rows arrive in file order."""
    book, places = plan.auction.book, plan.rows or ()
    arrivals = [book.orders[place] for place in places if isinstance(place, int)]
    history = []
    placed: dict[str, tuple[Order, ...]] = {}
    revisions: Counter[str] = Counter()
    for name, orders in _runs(arrivals):
        placed[name] = (*placed.get(name, ()), *orders)
        history.append(Bid(name, placed[name], book.roles[name]))
        revisions[name] += 1
        if revisions[name] > MAX_REVISIONS:
            raise InputError(
                f"the rows of {name!r} alternate with others' more than {MAX_REVISIONS} times, which is the "
                "most bids that one account can send in a round; put more of them next to each other"
            )
    ordered = Book(tuple(history))
    # Equal rows give equal orders, so each is found by identity.
    moved = {id(order): place for place, order in enumerate(ordered.orders)}
    rows = tuple(moved[id(book.orders[place])] if isinstance(place, int) else place for place in places)
    return Plan(replace(plan.auction, book=ordered), rows)


def _runs(arrivals: Sequence[Order]) -> Iterator[tuple[str, list[Order]]]:
    """Orders that can share a transaction: one account's, with nobody's before them in their own period."""
    waiting: dict[int, deque[Order]] = {}
    for order in arrivals:
        waiting.setdefault(order.period, deque()).append(order)
    for first in waiting.values():
        while first:
            name, run = first[0].participant, []
            for queue in waiting.values():
                while queue and queue[0].participant == name:
                    run.append(queue.popleft())
            yield name, run
