"""What a home offers to a round, and at which limit prices.

The tariff serves whatever does not trade, so a home never pays more than the import price for its load, and
never sells its surplus for less than the export price.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, floor

from te_chain.agents.clock import ProfileValues
from te_chain.agents.dispatch import BATTERY, Battery
from te_chain.agents.household import Household, PeriodPlan
from te_chain.agents.needs import Need
from te_chain.core.orders import Json, Side
from te_chain.core.terms import Terms
from te_chain.core.units import J_PER_KWH, to_nano
from te_chain.inputs.timeline import DAY_S

# Limits stay this share of the spread inside the tariff, as a trade at the tariff itself would gain nothing.
_INSIDE = 1e-3
_LEAST_J = 3600  # a block under 1 Wh is not worth an order
_NOON_MINUTE = 13 * 60


@dataclass(frozen=True)
class RoundPlan:
    """A home's blocks for one round. `storage_needs` are a battery's, for a market that schedules storage."""

    needs: Sequence[Need]
    storage_needs: Sequence[Need] = ()
    details: Json = field(default_factory=dict)


def plan_round(
    household: Household, terms: Terms, periods: range, is_later: bool, prices_nano: Mapping[int, int]
) -> RoundPlan:
    """Returns the blocks that would bring the home's position to its plan, and those that it can add.

    `is_later` says that an earlier round has traded these periods. `prices_nano` are the latest market
    prices, by minute of the local day.
    """
    plans = list(household.plan(periods.stop, updated=is_later))
    pricing = _Pricing(household, *household.forecast.reliability(periods.start, is_later))
    needs = [need for planned in plans for need in _period_needs(household, planned, periods, pricing)]
    storage = RoundPlan(())
    if (battery := household.battery) and plans:
        slack = _slack(household, battery, plans)
        if terms.rule.traits.storage and not is_later:
            storage = _storage_plan(household, battery, plans, slack)
        else:
            needs += _battery_needs(household, battery, plans, slack, pricing, prices_nano)
    room_j = {
        (period, side): power_w * terms.period_s
        for period in periods
        for side, power_w in ((Side.BUY, household.import_w), (Side.SELL, household.export_w))
    }
    fitted = [list(_fitted(each, terms, periods.start, room_j)) for each in (needs, storage.storage_needs)]
    return RoundPlan(fitted[0], fitted[1], storage.details if fitted[1] else {})


@dataclass(frozen=True)
class _Pricing:
    """Limit prices at which a trade breaks even, given how often the forecast has come true.

    Energy that was bought and then not needed earns only the export price. Energy that was sold and then not
    there costs the import price.
    """

    household: Household
    import_reliability: float
    export_reliability: float

    def need(self, side: Side, quantity_j: int, worth_nano: float, period: int) -> Need:
        export_nano, import_nano = self.household.conditions.tariffs_nano[period]
        if side is Side.BUY:
            failed_nano, share = export_nano, self.import_reliability
        else:
            failed_nano, share = import_nano, self.export_reliability
        expected_nano = failed_nano + min(share, 1 - _INSIDE) * (worth_nano - failed_nano)
        need = Need(side, quantity_j, round(worth_nano), period=period)
        return replace(need, limit_nano=need.bounded(round(expected_nano)))


def _period_needs(
    household: Household, planned: PeriodPlan, periods: range, pricing: _Pricing
) -> Iterator[Need]:
    """Yields the gap between plan and position, then the blocks whose use depends on the market's price."""
    period, done = planned.period, planned.dispatch
    export_nano, import_nano = household.conditions.tariffs_nano[period]
    fee_nano = household.conditions.import_fee_nano
    gap_j = done.net_j - household.position_j.item(period)
    side, worth_nano = (Side.SELL, export_nano) if gap_j > 0 else (Side.BUY, import_nano)
    yield pricing.need(side, abs(gap_j), worth_nano, period)
    for step, taken_j in zip(done.steps, done.taken_j, strict=True):
        if step.device == BATTERY or not export_nano < step.price_nano < import_nano + fee_nano:
            continue
        # A fill would change what a device with a state wants later, and the round's later orders are firm.
        if period == periods[-1] or not household.devices[step.device].has_state:
            bid_nano = step.price_nano - fee_nano * (done.net_j < taken_j)
            ask_nano = step.price_nano - fee_nano * (done.net_j + step.quantity_j - taken_j <= 0)
            yield Need(Side.BUY, taken_j, bid_nano, period=period)
            yield Need(Side.SELL, step.quantity_j - taken_j, ask_nano, period=period)


@dataclass(frozen=True)
class _Slack:
    """What a battery can do beyond serving its own home, throughout a round and for a day after it."""

    room_j: float  # capacity that the home does not fill
    spare_j: float  # charge that the home does not use, and that its own surplus will replace
    imported_j: int  # what the home must still import in the day after the round
    import_nano: int  # the lowest price at which it imports in all that time


def _slack(household: Household, battery: Battery, plans: Sequence[PeriodPlan]) -> _Slack:
    conditions, last = household.conditions, plans[-1].period
    timeline, levels_j = conditions.timeline, [planned.stored_j for planned in plans]
    importing = [planned.period for planned in plans if planned.dispatch.net_j < 0]
    imported_j = exported_j = 0
    for period in range(last + 1, last + 1 + DAY_S // timeline.period_s):
        net_j = household.forecast.net_j(period, household.now) or 0
        if period < timeline.periods:
            net_j -= household.position_j.item(period)
        room_j, spare_j = battery.range_j(levels_j[-1])
        output_j = min(max(-net_j, -room_j), spare_j)
        levels_j.append(battery.stored_after_j(levels_j[-1], output_j))
        exported_j += max(net_j + output_j, 0)
        if net_j + output_j < 0:
            imported_j -= net_j + output_j
            # Tomorrow's tariff may not be published yet, so today's stands in for it.
            importing.append(min(max(timeline.day_before(period), 0), last))
    return _Slack(
        max(battery.max_j - max(levels_j), 0),
        max(min(min(levels_j) - battery.min_j, exported_j * battery.config.charge_efficiency), 0),
        imported_j,
        min((conditions.tariffs_nano[period][1] for period in importing), default=0),
    )


def _battery_needs(
    household: Household,
    battery: Battery,
    plans: Sequence[PeriodPlan],
    slack: _Slack,
    pricing: _Pricing,
    prices_nano: Mapping[int, int],
) -> Iterator[Need]:
    """Yields blocks for a battery's slack. Any combination of them leaves the home's own plan possible.

    The room is bid for in the quarter of the round that was cheapest the day before, and the spare charge is
    offered in the dearest quarter.
    """
    config, conditions = battery.config, household.conditions

    def dearness(planned: PeriodPlan) -> tuple[int, int]:
        minute = conditions.timeline.minute_of_day(planned.period)
        # A double auction shows a price of zero for a period with no trade.
        price_nano = prices_nano.get(minute) or conditions.tariffs_nano[planned.period][1]
        return price_nano, abs(minute - _NOON_MINUTE)

    ranked, count = sorted(plans, key=dearness), ceil(len(plans) / 4)
    wear_nano, fee_nano = to_nano(config.wear_cost), conditions.import_fee_nano
    room_j = min(slack.room_j / config.charge_efficiency, slack.imported_j / battery.round_trip)
    for planned in ranked[:count]:
        worth_nano = (slack.import_nano + fee_nano - wear_nano) * battery.round_trip - fee_nano
        if config.buy_below:
            worth_nano = _price_nano(household, config.buy_below, planned.period)
        power_j = battery.most_charge_j + planned.dispatch.output_j(BATTERY)
        yield pricing.need(Side.BUY, min(floor(room_j / count), power_j), worth_nano, planned.period)
    for planned in ranked[-count:]:
        cost_nano = conditions.tariffs_nano[planned.period][0] / battery.round_trip + wear_nano
        if config.sell_above:
            cost_nano = _price_nano(household, config.sell_above, planned.period)
        power_j = battery.most_discharge_j - planned.dispatch.output_j(BATTERY)
        spare_j = floor(slack.spare_j * config.discharge_efficiency / count)
        yield pricing.need(Side.SELL, min(spare_j, power_j), cost_nano, planned.period)


def _price_nano(household: Household, profile: ProfileValues, period: int) -> int:
    return to_nano(household.conditions.period(period, period).mean(profile))


def _storage_plan(
    household: Household, battery: Battery, plans: Sequence[PeriodPlan], slack: _Slack
) -> RoundPlan:
    """Returns a battery's slack as a storage unit for the market to schedule, with the power that is left.

    The prices make a cycle pay for its losses, its wear and the fees on what it draws.
    """
    config, conditions = battery.config, household.conditions
    if slack.room_j + slack.spare_j < _LEAST_J:
        return RoundPlan(())
    export_nano = sum(conditions.tariffs_nano[planned.period][0] for planned in plans) // len(plans)
    bid_nano = export_nano - conditions.import_fee_nano
    ask_nano = max(round(export_nano / battery.round_trip), export_nano) + to_nano(config.wear_cost)
    needs = []
    for planned in plans:
        period, output_j = planned.period, planned.dispatch.output_j(BATTERY)
        needs.append(Need(Side.BUY, battery.most_charge_j + min(output_j, 0), bid_nano, period=period))
        needs.append(Need(Side.SELL, battery.most_discharge_j - max(output_j, 0), ask_nano, period=period))
    storage = {
        "capacity_kwh": round((slack.room_j + slack.spare_j) / J_PER_KWH, 4),
        "initial_kwh": round(slack.spare_j / J_PER_KWH, 4),
        "charge_efficiency": max(config.charge_efficiency, 0.1),
        "discharge_efficiency": max(config.discharge_efficiency, 0.1),
    }
    return RoundPlan((), needs, {"storage": storage})


def _fitted(
    needs: Sequence[Need], terms: Terms, first: int, room_j: dict[tuple[int, Side], int]
) -> Iterator[Need]:
    """Yields the needs within the connection and the price bounds, with periods counted from `first`."""
    for need in needs:
        quantity_j = min(need.quantity_j, room_j[need.period, need.side])
        limit_nano = min(max(need.limit_nano, terms.price_floor_nano), terms.price_cap_nano)
        if quantity_j >= _LEAST_J and need.bounded(limit_nano) == limit_nano:
            room_j[need.period, need.side] -= quantity_j
            yield Need(need.side, quantity_j, limit_nano, period=need.period - first)
