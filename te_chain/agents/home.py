"""The agent of one home in a community. It bids in any of the four energy markets, round by round."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from te_chain.agents.config import AgentConfig
from te_chain.agents.dispatch import BATTERY
from te_chain.agents.household import Conditions, Household
from te_chain.agents.offers import RoundPlan, plan_round
from te_chain.agents.plugins import make_strategy
from te_chain.agents.prosumer_curve import Curve
from te_chain.agents.quoting import Quoter
from te_chain.core.errors import InputError, MarketError
from te_chain.core.orders import Bid, Member, Order, Role, Side
from te_chain.core.results import Result
from te_chain.core.terms import Terms
from te_chain.core.units import to_kwh, to_price
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.clearing import replay
from te_chain.markets.double_auction.exchange import Exchange

# In a negotiation each block fades out over this share of the tariff's spread, so that equal bids share.
_RAMP = 0.02


class Home:
    """Bids a home's forecast, and runs its equipment on the truth.

    For each round, in order of start, call `next_bid` and then `observe`. In a p2p round, `reply` answers
    the negotiation in between. Its state follows from its configuration, its time series and the rounds
    that it has observed, so to restart one, build it again and `observe` the same rounds.
    """

    def __init__(
        self, config: AgentConfig, bus: int, conditions: Conditions, seed: int = 0, last_call: bool = True
    ) -> None:
        self.name, self.bids = config.name, config.bids
        self.household = household = Household(config, conditions)
        self.member = Member(self.name, Role.PLAYER, bus, household.import_w, household.export_w)
        strategy = make_strategy(config.strategy, config.options)
        self._quoter = Quoter(self.name, strategy, f"{seed}/{self.name}", last_call)
        self._timeline = conditions.timeline
        self._traded_until = 0  # a round that starts before this period is a later market for its time
        self._prices_nano: dict[int, int] = {}  # the last market price at its bus, by minute of the local day
        self._planned: tuple[Terms, RoundPlan] | None = None
        self._supply = Curve.jump(0, 0, 0)

    def next_bid(self, auction: Auction, progress: float = 1, exchange: Exchange | None = None) -> Bid | None:
        """Returns the bid to send, given the book so far, or None if there is nothing to change.

        `progress` and `exchange` matter only in a continuous auction, as for `Agent.next_bid`.
        """
        if not self.bids:
            return None
        plan, traits, bus = self._plan(auction.terms), auction.terms.rule.traits, self.member.bus
        if traits.continuous:
            exchange = exchange or Exchange(auction)
            orders = self._quoter.continuous_orders(auction, bus, plan.needs, progress, exchange)
        elif self._quoter.sent_bids(auction):
            return None
        elif traits.bilateral:
            orders = self._envelope(auction.terms, plan)
        else:
            orders = [
                Order(self.name, bus, need.side, need.quantity_j, need.limit_nano, need.period, storage=flag)
                for needs, flag in ((plan.needs, False), (plan.storage_needs, True))
                for need in needs
            ]
        return Bid(self.name, tuple(orders), Role.PLAYER, plan.details) if orders else None

    def reply(self, price: float, request_kw: float, rate: float) -> float:
        """Returns the net export in kW that it wants at the price `price - rate * (export - request_kw)`.

        This answers the negotiation of the p2p round for which `next_bid` was last called.
        """
        prices, values = self._supply.prices, self._supply.values
        return float(np.interp(price + rate * request_kw, prices + rate * values, values))

    def observe(
        self,
        auction: Auction,
        result: Result | None,
        exchange: Exchange | None = None,
        places: Sequence[int] | None = None,
    ) -> None:
        """Adds a round's fills to its position. A cancelled round's result is None.

        `exchange` is the replayed book of a continuous auction, and `places` are those of the home's orders
        in the book. A caller with many homes passes both, to save each of them the work.
        """
        terms, household, orders = auction.terms, self.household, auction.book.orders
        periods = self._periods(terms)
        if places is None:
            places = [place for place, order in enumerate(orders) if order.participant == self.name]
        if result and self.bids and terms.rule.traits.continuous:
            self._learn(auction, exchange or replay(auction))
        household.deliver_until(periods.start)
        battery_j: dict[int, int] = {}
        for place in places if result else ():
            order, period = orders[place], periods.start + orders[place].period
            export_j = order.side.sign * result.fills[place].quantity_j if result else 0
            if order.storage:
                battery_j[period] = battery_j.get(period, 0) + export_j
            else:
                household.position_j[period] += export_j
        if battery_j:
            household.schedule_battery(periods.stop, battery_j)
        if result and household.battery and periods.start >= self._traded_until:
            prices = result.prices[self.member.bus :: len(auction.bus_names)]
            for period, price in zip(periods, prices, strict=True):
                self._prices_nano[self._timeline.minute_of_day(period)] = price.price_nano
        self._traded_until, self._planned = max(self._traded_until, periods.stop), None

    def readings_j(self, start_utc_s: int, end_utc_s: int) -> list[int]:
        """Returns its meter's net export in each period of a span whose rounds have all been observed."""
        first, end = self._timeline.period_at(start_utc_s), self._timeline.period_at(end_utc_s)
        self.household.deliver_until(end)
        readings_j: list[int] = self.household.metered_j[first:end].tolist()
        return readings_j

    def set_points(self, end_utc_s: int) -> list[dict[str, Any]]:
        """Returns what each device should do in the periods from now until a time, as rows of JSON.

        Power is in kW, positive for export. `position_kw` is what the home has traded, at which a controller
        should hold the meter as far as the battery allows.
        """
        household, timeline = self.household, self._timeline
        j_per_kw = 1000 * timeline.period_s
        rows = []
        for planned in household.plan(min(timeline.period_at(end_utc_s - 1) + 1, timeline.periods)):
            devices_kw: dict[str, float] = {}
            names = [*enumerate(device.name for device in household.devices)]
            for index, name in [*names, (BATTERY, "battery")] if household.battery else names:
                devices_kw[name] = devices_kw.get(name, 0) + planned.dispatch.output_j(index) / j_per_kw
            rows.append(
                {
                    "start": timeline.local(planned.period).isoformat(),
                    "minutes": timeline.period_s // 60,
                    "position_kw": household.position_j.item(planned.period) / j_per_kw,
                    "net_export_kw": planned.dispatch.net_j / j_per_kw,
                    "devices_kw": devices_kw,
                    **({"stored_kwh": to_kwh(round(planned.stored_j))} if household.battery else {}),
                }
            )
        return rows

    def _periods(self, terms: Terms) -> range:
        timeline, traits = self._timeline, terms.rule.traits
        first = timeline.period_at(terms.start_utc_s)
        if traits.flexibility or traits.reactive:
            raise InputError("a home bids in the nodal, day-ahead, double-auction and p2p markets only")
        fits = (terms.period_s, terms.start_utc_s) == (timeline.period_s, timeline.utc_s(first))
        if not fits or first < 0 or first + terms.periods > timeline.periods:
            raise MarketError(f"the round's periods are not among those of {self.name}'s community")
        if first < self.household.now:
            raise MarketError(f"{self.name} has already delivered the periods of this round")
        return range(first, first + terms.periods)

    def _plan(self, terms: Terms) -> RoundPlan:
        if self._planned is None or self._planned[0] != terms:
            periods = self._periods(terms)
            self.household.deliver_until(periods.start)
            is_later = periods.start < self._traded_until
            self._planned = terms, plan_round(self.household, terms, periods, is_later, self._prices_nano)
            if terms.rule.traits.bilateral:
                self._supply = self._supply_curve(terms, self._planned[1])
        return self._planned[1]

    def _tariff_nano(self, terms: Terms) -> tuple[int, int]:
        return self.household.conditions.tariffs_nano[self._timeline.period_at(terms.start_utc_s)]

    def _envelope(self, terms: Terms, plan: RoundPlan) -> list[Order]:
        """Returns orders for the whole connection at about the tariff, which give nothing private away."""
        export_nano, import_nano = self._tariff_nano(terms)
        orders = []
        for side, power_w, tariff_nano, loosest in (
            (Side.BUY, self.member.import_w, import_nano, max),
            (Side.SELL, self.member.export_w, export_nano, min),
        ):
            if limits_nano := [need.limit_nano for need in plan.needs if need.side is side]:
                limit_nano = loosest(tariff_nano, *limits_nano)
                orders.append(Order(self.name, self.member.bus, side, power_w * terms.period_s, limit_nano))
        return orders

    def _supply_curve(self, terms: Terms, plan: RoundPlan) -> Curve:
        export_nano, import_nano = self._tariff_nano(terms)
        width = max(_RAMP * to_price(import_nano - export_nano), 1e-6)
        supply = Curve.jump(0, 0, 0)
        for need in plan.needs:
            limit, power_kw = to_price(need.limit_nano), need.quantity_j / (1000 * terms.period_s)
            if need.side is Side.BUY:
                supply += Curve(np.array([limit - width, limit]), np.array([-power_kw, 0]))
            else:
                supply += Curve(np.array([limit, limit + width]), np.array([0, power_kw]))
        return supply

    def _learn(self, auction: Auction, exchange: Exchange) -> None:
        needs = self._plan(auction.terms).needs
        for period in range(auction.terms.periods):
            view = self._quoter.view(auction, exchange, 1, period)
            self._quoter.strategy.learn([need for need in needs if need.period == period], view)
