"""A community of homes under a tariff, trading in no market, in one, or in several in turn."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from random import Random
from typing import Any

from te_chain.agents.config import AgentConfig
from te_chain.agents.forecast import RECORD_DAYS
from te_chain.agents.home import Home
from te_chain.agents.household import Conditions
from te_chain.agents.plugins import make_strategy
from te_chain.agents.trading import trade
from te_chain.core.errors import InputError
from te_chain.core.orders import Bid, Book, Json, Member, Order, Role, Side
from te_chain.core.results import Result
from te_chain.core.terms import MAX_PERIODS, Rule, Terms
from te_chain.core.units import MAX_ENERGY_J, MAX_PRICE_NANO
from te_chain.grid.linear import Floats
from te_chain.grid.network import Network
from te_chain.inputs.messages import quoted, suggestion
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.timeline import DAY_S, Timeline, energy_between
from te_chain.markets import MARKETS, market
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.clearing import replay
from te_chain.markets.fixed_load import fixed_load_bid
from te_chain.scenarios import community_homes
from te_chain.scenarios.common import GRID, RETAILER, terms_for
from te_chain.scenarios.community_settings import COMMUNITY_MARKETS, SIMBENCH_PROFILES, CommunitySettings
from te_chain.scenarios.simulation import Plan, Simulation
from te_chain.scenarios.tariffs import TariffDay, TariffPlan, tariff_plan

_UNUSED = {
    "bids": "its agents make the bids",
    "members": "give a connection that does not bid as an agent with `bids: false`",
    "meters": "its meters read what the homes' profiles and equipment do",
}


@dataclass(frozen=True)
class Community:
    """A community with all its files read. It holds no state, so many runs can share it."""

    settings: CommunitySettings
    markets: tuple[str, ...]
    network: Network
    tariff: TariffPlan
    conditions: Conditions
    agents: tuple[AgentConfig, ...]

    @property
    def timeline(self) -> Timeline:
        return self.conditions.timeline

    def home(self, config: AgentConfig) -> Home:
        """Returns a new agent for one of `agents`, in its initial state."""
        bus, settings = self.network.bus_index[config.bus], self.settings
        return Home(config, bus, self.conditions, settings.seed, settings.last_call)

    def load_scales(self) -> Floats:
        """Returns the factor on the network's own load in each period."""
        return self.timeline.repeat_daily(self.settings.load_scale)


def simulation(scenario: Scenario) -> "CommunityRounds":
    community = read_community(scenario)
    return CommunityRounds(community, community.markets)


def read_community(scenario: Scenario) -> Community:
    """Reads and checks a community's scenario and every file that it names."""
    settings = read_settings(scenario)
    markets = _markets(scenario, settings)
    for key, reason in _UNUSED.items():
        if getattr(settings, key) is not None:
            raise scenario.error(key, f"cannot be used in a community: {reason}")
    timeline, network = _timeline(scenario, settings), scenario.network(settings)
    tariff = tariff_plan(scenario, settings, timeline.start_utc_s, timeline.end_utc_s)
    history = 0 if settings.forecast == "perfect" else (RECORD_DAYS + 1) * DAY_S // timeline.period_s
    agents = [*settings.agents, *community_homes.table_homes(scenario, settings, network)]
    agents = community_homes.with_series(scenario, agents, timeline, history)
    if settings.profiles == SIMBENCH_PROFILES:
        network, homes = community_homes.simbench_homes(scenario, settings, network, timeline, history)
        agents += homes
    _check_agents(scenario, settings, agents, network)
    tariffs_nano = _period_tariffs_nano(scenario, settings, tariff, timeline)
    terms = _terms(settings, Rule.NODAL, tariff, network)
    if (
        tariff.lowest_export_nano < terms.price_floor_nano
        or tariff.highest_import_nano > terms.price_cap_nano
    ):
        raise scenario.error("tariffs", "must lie between price_floor and price_cap")
    # The tariff serves critical demand whatever the market's cap is.
    terms = replace(terms, price_cap_nano=MAX_PRICE_NANO)
    fee_nano = tariff.fees.network_fee_nano + tariff.fees.tax_nano
    conditions = Conditions(timeline, history, tariffs_nano, terms, settings.forecast, fee_nano)
    return Community(settings, markets, network, tariff, conditions, tuple(agents))


def read_settings(scenario: Scenario) -> CommunitySettings:
    """Returns the scenario's keys. SimBench's profiles bring their own start and time zone."""
    if scenario.document.get("profiles") == SIMBENCH_PROFILES:
        defaults = {"start": community_homes.SIMBENCH_START, "timezone": community_homes.SIMBENCH_ZONE}
        scenario = replace(scenario, document={**defaults, **scenario.document})
    return scenario.settings(CommunitySettings)


class CommunityRounds(Simulation):
    """Runs `markets` in turn for the same hours. The first has rounds of many periods, and the rest of one.

    The account `grid` quotes the tariff in every round. The round's parameters give the flows that are not in
    its book: the forecast of the connections that do not bid, and the trades of earlier markets.
    """

    tariff: TariffPlan

    def __init__(self, community: Community, markets: Sequence[str]) -> None:
        self.community, self.markets, self.tariff = community, tuple(markets), community.tariff
        settings, network = community.settings, community.network
        self.homes = [community.home(config) for config in community.agents]
        self._terms = {name: _terms(settings, MARKETS[name][1][0], self.tariff, network) for name in markets}
        # Each round's market, its periods, and whether an earlier market has traded them.
        self.schedule = list(self._schedule())
        self._load_scales = community.load_scales()
        # By period and bus: the net export that earlier markets have traded, the retailer's apart.
        self._traded_j: defaultdict[int, defaultdict[int, int]] = defaultdict(lambda: defaultdict(int))
        players = [home.member for home in self.homes]
        load_kva = sum(math.hypot(bus.load_kw, bus.load_kvar) for bus in network.buses) * max(
            settings.load_scale
        )
        ample_w = 2 * (
            math.ceil(1000 * load_kva) + sum(max(each.import_w, each.export_w) for each in players)
        )
        ample_w = min(ample_w, MAX_ENERGY_J // settings.period_s)
        self._grid_w = (
            ample_w if settings.grid_capacity_kw is None else round(1000 * settings.grid_capacity_kw)
        )
        others = [Member(GRID, Role.GRID, network.root, self._grid_w, self._grid_w)] if markets else []
        has_background = load_kva or len(markets) > 1 or not all(home.bids for home in self.homes)
        if has_background and any(terms.rule.traits.retailer for terms in self._terms.values()):
            others.append(Member(RETAILER, Role.RETAILER, network.root, ample_w, ample_w))
        self.members = (*others, *players)

    @property
    def round_count(self) -> int:
        return len(self.schedule)

    def plans(self) -> Iterator[Plan]:
        return (Plan(self.auction(index)) for index in range(self.round_count))

    def auction(self, index: int) -> Auction:
        settings = self.community.settings
        random, bidders = Random(f"{settings.seed}/{index}"), [home for home in self.homes if home.bids]
        return trade(self.opened(index), bidders, settings.turns, random, settings.last_call)

    def opened(self, index: int) -> Auction:
        """Returns a round, counted from zero, with the grid's and the retailer's bids but no home's."""
        name, periods, is_later = self.schedule[index]
        community = self.community
        terms = replace(
            self._terms[name], start_utc_s=community.timeline.utc_s(periods.start), periods=len(periods)
        )
        parameters: dict[str, Any] = {}
        if (scales := self._load_scales[periods.start : periods.stop].tolist()) != [1.0] * len(periods):
            parameters["load_scale"] = scales
        if extra_kw := self._extra_load_kw(periods, is_later):
            parameters["extra_load_kw"] = extra_kw
        if terms.rule.traits.bilateral:
            parameters["loss_price_nano"] = max(community.conditions.tariffs_nano[periods.start][1], 0)
        auction = Auction(market=name, terms=terms, network=community.network, parameters=parameters)
        return replace(auction, book=Book(tuple(self.supply_bids(auction))))

    def supply_bids(self, auction: Auction) -> list[Bid]:
        """Returns the grid's bid in a round, and the retailer's if the round has a fixed load."""
        community, terms = self.community, auction.terms
        first = community.timeline.period_at(terms.start_utc_s)
        tariffs_nano = community.conditions.tariffs_nano[first : first + terms.periods]
        grid_orders = tuple(
            Order(GRID, community.network.root, side, self._grid_w * terms.period_s, price_nano, period)
            for period, prices_nano in enumerate(tariffs_nano)
            for side, price_nano in zip((Side.BUY, Side.SELL), prices_nano, strict=True)
        )
        bids = [Bid(GRID, grid_orders, Role.GRID)]
        if terms.rule.traits.retailer and (load := fixed_load_bid(auction, RETAILER)).orders:
            bids.append(load)
        return bids

    def clear(self, auction: Auction) -> Result:
        if not auction.terms.rule.traits.bilateral:
            return market(auction.market).clear(auction)
        from te_chain.markets.p2p.negotiation import negotiate

        return negotiate(auction, {home.name: home for home in self.homes})

    def observe(self, auction: Auction, result: Result) -> None:
        exchange = replay(auction) if auction.terms.rule.traits.continuous else None
        first, roles = self.community.timeline.period_at(auction.terms.start_utc_s), auction.book.roles
        places: defaultdict[str, list[int]] = defaultdict(list)
        for place, order in enumerate(auction.book.orders):
            places[order.participant].append(place)
            if len(self.markets) > 1 and roles[order.participant] is not Role.RETAILER:
                self._traded_j[first + order.period][order.bus] += (
                    order.side.sign * result.fills[place].quantity_j
                )
        for home in self.homes:
            home.observe(auction, result, exchange, places[home.name])
        self._traded_j.pop(first - 1, None)

    def cancelled(self, auction: Auction) -> None:
        for home in self.homes:
            home.observe(auction, None, places=())

    def readings_j(self, day: TariffDay) -> Mapping[str, Sequence[int]]:
        """Returns each meter's net export by interval. It is zero before the run starts and after it ends."""
        timeline = self.community.timeline
        first = max(timeline.period_at(day.start_utc_s), 0)
        start_s, end_s = timeline.utc_s(first), min(day.end_utc_s, timeline.end_utc_s)
        edges_s = range(day.start_utc_s - start_s, day.end_utc_s - start_s + 1, day.interval_s)
        return {
            home.name: energy_between(home.readings_j(start_s, end_s), timeline.period_s, edges_s)
            for home in self.homes
        }

    def report(self) -> Json:
        return {"markets": list(self.markets)} if len(self.markets) > 1 else {}

    def _schedule(self) -> Iterator[tuple[str, range, bool]]:
        if not self.markets:
            return
        settings, first = self.community.settings, self.markets[0]
        most = settings.round_periods or (1 if settings.rounds and first != "day-ahead" else MAX_PERIODS)
        most = 1 if self._terms[first].rule.traits.bilateral else most
        for day in self.community.timeline.days:
            for start in range(day.start, day.stop, most):
                periods = range(start, min(start + most, day.stop))
                yield first, periods, False
                for period in periods:
                    yield from ((later, range(period, period + 1), True) for later in self.markets[1:])

    def _extra_load_kw(self, periods: range, is_later: bool) -> dict[str, list[float]]:
        loads_j: defaultdict[int, list[int]] = defaultdict(lambda: [0] * len(periods))
        for home in (home for home in self.homes if not home.bids):
            home.household.deliver_until(periods.start)
            for planned in home.household.plan(periods.stop, updated=is_later):
                loads_j[home.member.bus][planned.period - periods.start] -= planned.dispatch.net_j
        for period in periods if is_later else ():
            for bus, export_j in self._traded_j[period].items():
                loads_j[bus][period - periods.start] -= export_j
        buses, j_per_kw = self.community.network.buses, 1000 * self.community.timeline.period_s
        return {
            buses[bus].name: [round(load_j / j_per_kw, 4) for load_j in by_period_j]
            for bus, by_period_j in sorted(loads_j.items())
            if any(by_period_j)
        }


def check_markets(names: Sequence[str]) -> tuple[str, ...]:
    """Returns the names if a community can run them all. Raises ValueError with the cause if not."""
    for name in (name for name in names if name not in COMMUNITY_MARKETS):
        hint = suggestion(str(name), COMMUNITY_MARKETS)
        raise ValueError(
            f"{quoted(name)} is not one of a community's markets, {', '.join(COMMUNITY_MARKETS)}{hint}"
        )
    return tuple(names)


def _markets(scenario: Scenario, settings: CommunitySettings) -> tuple[str, ...]:
    written = scenario.document["market"]
    try:
        names = check_markets(written if isinstance(written, list) else [written])
    except ValueError as error:
        raise scenario.error("market", f"is wrong: {error}") from None
    return tuple(
        "dlmp" if name == "double-auction" and settings.auction == "nodal" else name for name in names
    )


def _timeline(scenario: Scenario, settings: CommunitySettings) -> Timeline:
    if settings.days and settings.rounds:
        raise scenario.error("rounds", "cannot be used together with days")
    start_utc_s, period_s = settings.start_utc_s, settings.period_s
    end = datetime.fromtimestamp(start_utc_s, settings.zone) + timedelta(days=settings.days or 1)
    periods = settings.rounds or -((start_utc_s - round(end.timestamp())) // period_s)
    timeline = Timeline(start_utc_s, period_s, periods, settings.zone)
    for day in timeline.days:
        last = datetime.fromtimestamp(timeline.utc_s(day.stop) - 1, settings.zone)
        if last.date() != (date := timeline.local(day.start).date()):
            key = "period_minutes" if "period_minutes" in scenario.document else "start"
            raise scenario.error(
                key, f"puts the midnight after {date} inside a period; a period must end there"
            )
    return timeline


def _terms(settings: CommunitySettings, rule: Rule, tariff: TariffPlan, network: Network) -> Terms:
    prices_nano = (tariff.lowest_export_nano, tariff.highest_import_nano)
    terms = terms_for(
        settings,
        rule,
        prices_nano=prices_nano,
        network=network,
        load_scale=settings.load_scale,
        tariff=tariff,
    )
    # The split would take part of every saving, so designs are compared without it unless it is asked for.
    return replace(terms, earn=settings.earn(by_default=False))


def _period_tariffs_nano(
    scenario: Scenario, settings: CommunitySettings, tariff: TariffPlan, timeline: Timeline
) -> list[tuple[int, int]]:
    """Returns each period's export and import price."""
    for key in ("import_price", "export_price"):
        if isinstance(prices := getattr(settings.tariffs, key), list | tuple):
            community_homes.check_daily(scenario, "tariffs", f"give {key}", tuple(prices), timeline)
    pairs = []
    for day, periods in zip(tariff.days, timeline.days, strict=True):
        one_day = replace(tariff, days=(day,))
        pairs += [
            one_day.prices_nano(timeline.utc_s(each), timeline.utc_s(each + 1))[::-1] for each in periods
        ]
    return pairs


def _check_agents(
    scenario: Scenario, settings: CommunitySettings, agents: Sequence[AgentConfig], network: Network
) -> None:
    key = "homes" if settings.homes and not settings.agents else "agents"
    if not agents:
        raise scenario.error(key, "is missing; give a list of agents, or a table under `homes`")
    taken = set(community_homes.POSTS)
    for agent in agents:
        if agent.name.casefold() in taken:
            raise scenario.error(key, f"cannot use the name {agent.name!r}: it is taken")
        taken.add(agent.name.casefold())
        if agent.bus not in network.bus_index:
            raise scenario.error(key, f"put {agent.name} at bus {agent.bus}, which the network does not have")
        try:
            make_strategy(agent.strategy, agent.options)
        except InputError as error:
            raise scenario.error(key, f"cannot be set up: {error}") from error
