"""One account that bids for its equipment in rounds of one period, and delivers what it trades."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from math import ceil

from te_chain.agents.clock import Period
from te_chain.agents.config import AgentConfig
from te_chain.agents.device import Deadline, Device
from te_chain.agents.generators import Generator
from te_chain.agents.loads import Appliance, Cooling, Load
from te_chain.agents.needs import Need
from te_chain.agents.plugins import make_strategy
from te_chain.agents.position import Position
from te_chain.agents.quoting import Quoter
from te_chain.agents.storage import StorageDevice
from te_chain.agents.strategy import Strategy
from te_chain.agents.watching import tariffs_nano
from te_chain.core.errors import InputError, MarketError
from te_chain.core.orders import Bid, Member, Role, Side
from te_chain.core.results import Result
from te_chain.core.terms import Terms
from te_chain.grid.network import Network
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.clearing import replay
from te_chain.markets.double_auction.exchange import Exchange


@dataclass(frozen=True)
class AgentOutcome:
    """What an agent wanted from a round, and what it got."""

    needs: tuple[Need, ...]
    bought_j: int
    sold_j: int
    unserved_j: int  # of critical demand
    deadlines: tuple[Deadline, ...]
    # With the last call off: what it did not trade, and so imports or exports at the tariff.
    imported_j: int = 0
    exported_j: int = 0

    @property
    def net_export_j(self) -> int:
        """What its meter reads."""
        return self.sold_j + self.exported_j - self.bought_j - self.imported_j


class Agent:
    """Bids for one account's equipment in double and nodal auctions of one period.

    `config` describes the equipment, and `zone` is the time zone of its profiles and deadlines. `seed` makes
    its random choices repeat, and `strategy` replaces the one that `config` names. With `last_call` false it
    makes no closing quote, and takes what it did not trade at the tariff.

    Its state follows from its configuration and the rounds that it has observed. To restart one, build it
    again and `observe` the same rounds in the same order.
    """

    def __init__(
        self,
        config: AgentConfig,
        *,
        zone: tzinfo = UTC,
        seed: int = 0,
        strategy: Strategy | None = None,
        last_call: bool = True,
    ) -> None:
        self.config, self.name, self.zone = config, config.name, zone
        self.strategy = strategy or make_strategy(config.strategy, config.options)
        self.devices = devices_of(config)
        self._seed, self._last_call = f"{seed}/{config.name}", last_call
        self._observed_until_utc_s = 0
        self._awaited: Terms | None = None

    def member(self, network: Network | None) -> Member:
        """Returns the connection to register. Raises InputError if the network lacks the agent's bus."""
        config = self.config
        if network and config.bus not in network.bus_index:
            raise InputError(f"agent {self.name} is at bus {config.bus}, which the network does not have")
        import_kw = sum(d.import_kw for d in self.devices) if config.import_kw is None else config.import_kw
        export_kw = sum(d.export_kw for d in self.devices) if config.export_kw is None else config.export_kw
        bus = network.bus_index[config.bus] if network else 0
        return Member(self.name, Role.PLAYER, bus, ceil(import_kw * 1000), ceil(export_kw * 1000))

    def next_bid(self, auction: Auction, progress: float, exchange: Exchange | None = None) -> Bid | None:
        """Returns the bid to send, given the book so far, or None if there is nothing to change.

        `progress` is the part of the bidding time that has passed. Pass 1 for the last call, shortly
        before the gate closes, and ask once more when that bid is in the book. An `exchange` that
        holds the same book saves replaying it. Raises MarketError if rounds come out of order.
        """
        self._check(auction.terms)
        quoter, position, bus = self._quoter, self._position(auction), self.member(auction.network).bus
        if auction.terms.rule.traits.continuous:
            exchange = exchange or Exchange(auction)
            orders = quoter.continuous_orders(auction, bus, position.needs, progress, exchange)
        else:
            orders = quoter.sealed_orders(auction, bus, position.needs)
        if orders or quoter.sent_bids(auction):
            self._awaited = auction.terms
        if not orders:
            return None
        # The book's tariffs may change while a bid is on its way, and a replay must find the same plan.
        details = {"range_nano": list(self._range_nano(auction))} if position.could_serve_itself else {}
        return Bid(self.name, tuple(orders), Role.PLAYER, details)

    def observe(
        self, auction: Auction, result: Result | None, exchange: Exchange | None = None
    ) -> AgentOutcome:
        """Advances the devices past a round, given its whole book. A cancelled round's result is None."""
        self._check(auction.terms)
        position = self._position(auction)
        pairs = zip(auction.book.orders, result.fills, strict=True) if result else ()
        fills = [(order.side, fill) for order, fill in pairs if order.participant == self.name]
        bought_j = sum(fill.quantity_j for side, fill in fills if side is Side.BUY)
        sold_j = sum(fill.quantity_j for side, fill in fills if side is Side.SELL)
        paid = sum(fill.quantity_j * fill.price_nano for side, fill in fills if side is Side.BUY)
        imported_j = exported_j = 0
        if not self._last_call and (tariffs := tariffs_nano(auction.book)):
            imported_j = max(_wanted_j(position.needs, Side.BUY, tariffs[1]) - bought_j, 0)
            exported_j = max(_wanted_j(position.needs, Side.SELL, tariffs[0]) - sold_j, 0)
            paid += imported_j * tariffs[1]
        drawn_j = bought_j + imported_j
        flows, unserved_j = position.settle(drawn_j, sold_j + exported_j, paid // max(drawn_j, 1))
        if result:
            self._learn(auction, result, position.needs, exchange)
        period = Period(auction.terms, self.zone)
        advanced = [device.advance(period, flow) for device, flow in zip(self.devices, flows, strict=True)]
        deadlines = tuple(filter(None, advanced))
        self._observed_until_utc_s, self._awaited = auction.terms.end_utc_s, None
        needs = tuple(position.needs)
        return AgentOutcome(needs, bought_j, sold_j, unserved_j, deadlines, imported_j, exported_j)

    @property
    def _quoter(self) -> Quoter:
        return Quoter(self.name, self.strategy, self._seed, self._last_call)

    def _learn(self, auction: Auction, result: Result, needs: list[Need], exchange: Exchange | None) -> None:
        if auction.terms.rule.traits.continuous:
            view = self._quoter.view(auction, exchange or replay(auction), 1)
        else:
            bus = self.member(auction.network).bus
            prices_nano = tuple(price.price_nano for price in result.prices if price.bus == bus)
            view = replace(self._quoter.view(auction, None, 1), trades_nano=prices_nano)
        self.strategy.learn(needs, view)

    def _check(self, terms: Terms) -> None:
        if not terms.rule.traits.agents or terms.periods != 1:
            raise InputError("agents bid in double and nodal auctions of one period a round")
        if terms.start_utc_s < self._observed_until_utc_s:
            raise MarketError(f"agent {self.name} has already observed a round for this time, or a later one")
        if self._awaited not in (None, terms):
            raise MarketError(f"agent {self.name} must first observe the round in which it last bid")

    def _range_nano(self, auction: Auction) -> tuple[int, int]:
        """Returns the tariffs to plan with. Once the agent has bid, they are those that its bid records."""
        for bid in self._quoter.sent_bids(auction):
            match bid.details.get("range_nano"):
                case [int(low), int(high)]:
                    return low, high
        return tariffs_nano(auction.book) or (auction.terms.price_floor_nano, auction.terms.price_cap_nano)

    def _position(self, auction: Auction) -> Position:
        period = Period(auction.terms, self.zone)
        return Position(self.devices, period, self.member(auction.network), self._range_nano(auction))


def devices_of(config: AgentConfig) -> list[Device]:
    """Builds the devices that a configuration describes, in their initial state."""
    devices: list[Device] = [Load(config.load, config.limits)] if config.load else []
    devices += [Appliance(appliance, config.limits) for appliance in config.appliances]
    devices += [Cooling(config.cooling, config.limits)] if config.cooling else []
    devices += [Generator(generator) for generator in config.generators]
    return devices + [StorageDevice(each, config.limits) for each in (config.battery, config.vehicle) if each]


def _wanted_j(needs: list[Need], side: Side, price_nano: int) -> int:
    """Returns the energy of one side's needs whose limits accept a price."""
    return sum(
        need.quantity_j for need in needs if need.side is side and need.bounded(price_nano) == price_nano
    )
