"""The steps that every market's scenario shares: terms from settings, a book from bid rows, and members."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from te_chain.core.errors import InputError
from te_chain.core.money import LOCK_DECIMALS, MAX_LOCKS
from te_chain.core.orders import (
    MAX_ORDERS_IN_BID,
    UNLIMITED,
    Book,
    Json,
    Member,
    Order,
    Role,
    Side,
    within_capacity,
)
from te_chain.core.terms import MAX_PERIODS, Rule, Terms
from te_chain.core.units import MAX_ENERGY_J, MAX_PRICE_NANO, NANO, to_j, to_nano, to_price
from te_chain.grid.network import Network
from te_chain.inputs.bids import BidRow
from te_chain.inputs.settings import Settings
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_bid
from te_chain.scenarios.simulation import Plan, Simulation
from te_chain.scenarios.tariffs import TariffPlan

GRID, RETAILER = "grid", "retailer"

# Behind a congested line or a voltage limit, a nodal price can be many times the highest bid.
_CAP_OVER_BIDS = 100
_CAP_OVER_TARIFF = 3
# In tokens, for one bid. The retailer locks its load at the cap.
_MOST_LOCKED = MAX_LOCKS // 10**LOCK_DECIMALS


def terms_for(
    settings: Settings,
    rule: Rule,
    orders: Iterable[Order | BidRow] = (),
    *,
    prices_nano: Iterable[int] = (),
    network: Network | None = None,
    periods: int | None = None,
    period_s: int | None = None,
    load_scale: Sequence[float] = (),
    tariff: TariffPlan | None = None,
) -> Terms:
    """The first round's terms. What the settings leave open follows from the prices, and does not bind.

    `prices_nano` are prices to expect besides the orders'. By default the periods end with the last order's.
    """
    orders = [order for order in orders if not (isinstance(order, Order) and order.taker)]
    prices = [*prices_nano, *(order.price_nano for order in orders)]
    periods = periods or max((order.period for order in orders), default=0) + 1
    if periods > MAX_PERIODS:
        raise InputError(f"a round has at most {MAX_PERIODS} periods, and this one would have {periods}")
    period_s = period_s or settings.period_s
    given = [to_nano(price) for price in (settings.price_floor, settings.price_cap) if price is not None]
    scale = max(map(abs, prices), default=0) or NANO
    ample = ample_cap_nano(scale)
    if network and rule.traits.retailer:
        load_kw = sum(abs(bus.load_kw) for bus in network.buses) * max(map(abs, load_scale), default=1)
        locked = load_kw * periods * period_s / 3600 * to_price(ample)
        if locked / 10 <= _MOST_LOCKED < locked:
            ample //= 10
    ample = min(max([ample, *map(abs, given)]), MAX_PRICE_NANO)
    floor, cap = _given(settings.price_floor, -ample), _given(settings.price_cap, ample)
    highest = max([0, *prices])
    if settings.price_cap is None and (import_nano := _highest_import_nano(settings, tariff)) is not None:
        cap = max(tariff_cap_nano(import_nano, highest), floor)
    surplus = _given(settings.surplus_price, max(min([0, *prices]), floor))
    shortfall = _given(settings.shortfall_price, max(min(2 * highest or scale, cap), surplus))
    max_loss_j = round(_network_kva(network, load_scale) / 2 * 1000 * period_s)
    if settings.max_loss_kwh is not None:
        max_loss_j = to_j(settings.max_loss_kwh)
    return Terms(
        rule=rule,
        start_utc_s=settings.start_utc_s,
        periods=periods,
        period_s=period_s,
        price_floor_nano=floor,
        price_cap_nano=cap,
        bond_price_nano=_given(settings.bond_price, max(shortfall, 0)),
        shortfall_price_nano=shortfall,
        surplus_price_nano=min(surplus, shortfall),
        max_loss_j=min(max_loss_j, MAX_ENERGY_J) if rule.traits.losses else 0,
        max_loss_bps=round(settings.max_loss_percent * 100) if rule.traits.losses else 0,
        wants_proof=settings.proof,
        earn=settings.earn(by_default=rule.traits.earn_split),
    )


def ample_cap_nano(highest_nano: int) -> int:
    """Returns the default price cap with no tariff: a power of ten far above every price."""
    return int(10 ** len(str(abs(highest_nano) * _CAP_OVER_BIDS - 1)))


def tariff_cap_nano(highest_import_nano: int, highest_limit_nano: int) -> int:
    """Returns the default price cap under a tariff, where anyone can buy at the import price instead."""
    return min(max(_CAP_OVER_TARIFF * highest_import_nano, highest_limit_nano, 0), MAX_PRICE_NANO)


def grid_capacity_j(settings: Settings, auction: Auction, orders: Iterable[Order | BidRow]) -> int:
    """What `inf` means in one period: the connection's capacity, or else more than could ever trade."""
    period_s = auction.terms.period_s
    if settings.grid_capacity_kw is not None:
        return min(round(settings.grid_capacity_kw * 1000 * period_s), MAX_ENERGY_J)
    totals_j: Counter[tuple[int, Side]] = Counter()
    for order in orders:
        totals_j[order.period, order.side] += order.quantity_j or 0
    load_kva = _network_kva(auction.network, auction.parameters.get("load_scale") or ())
    needed_kw = load_kva + max(totals_j.values(), default=0) / 1000 / period_s
    return min(math.ceil(2 * needed_kw) * 1000 * period_s, MAX_ENERGY_J)


def order_of(row: BidRow, **flags: bool) -> Order:
    """Returns a bid row's order. A quantity of `inf` becomes UNLIMITED, to be sized by the connection."""
    quantity_j = UNLIMITED if row.quantity_j is None else row.quantity_j
    return Order(row.participant, row.bus, row.side, quantity_j, row.price_nano, row.period, **flags)


def plan_for(
    settings: Settings,
    auction: Auction,
    rows: Sequence[BidRow],
    *,
    orders: Sequence[Order] = (),
    roles: Mapping[str, Role] | None = None,
    details: Mapping[str, Json] | None = None,
    flags: Callable[[BidRow], Mapping[str, bool]] = lambda _: {},
) -> Plan:
    """Gives an auction its book: the bid rows, any further `orders`, and the retailer if the rule has one.

    `flags` gives those of a row's order. The plan lists the further orders after the rows.
    """
    _check_rows(rows, auction.terms)
    capacity_j = grid_capacity_j(settings, auction, [*rows, *orders])
    row_orders = _sized(settings, rows, [order_of(row, **flags(row)) for row in rows], capacity_j)
    grids = {row.participant: Role.GRID for row in rows if row.quantity_j is None}
    book = Book.of(
        [*(order for order in row_orders if order.quantity_j), *orders],
        {**grids, **(roles or {})},
        details or {},
    )
    if auction.terms.rule.traits.retailer and (load := fixed_load_bid(auction, RETAILER)).orders:
        book = Book((*book.history, load))
    # Equal rows give equal orders, so each is found by identity.
    places = {id(order): place for place, order in enumerate(book.orders)}
    return Plan(
        replace(auction, book=book), tuple(places.get(id(order), order) for order in (*row_orders, *orders))
    )


def members_for(*auctions: Auction, rows: Sequence[BidRow] = ()) -> tuple[Member, ...]:
    """Everyone who bids, with just the connection that they need. `rows` let an error name its place."""
    _check_registrable(rows)
    members: dict[str, Member] = {}
    for auction in auctions:
        for bid in (bid for bid in auction.book.history if bid.orders):
            retailer = bid.role is Role.RETAILER
            bus = auction.network.root if retailer and auction.network else bid.orders[0].bus
            member = members.get(bid.participant, Member(bid.participant, bid.role, bus, 0, 0))
            totals_j: Counter[tuple[Side, int, bool]] = Counter()
            for order in bid.orders:
                totals_j[order.side, order.period, order.reactive] += order.quantity_j
                if order.bus != member.bus and not retailer:
                    names = auction.bus_names
                    raise InputError(
                        f"{member.name!r} bids at bus {names[member.bus]} and at bus "
                        f"{names[order.bus]}; {_ONE_BUS}"
                    )
            needs_w = {Side.BUY: member.import_w, Side.SELL: member.export_w}
            for (side, _, _), total_j in totals_j.items():
                needs_w[side] = max(needs_w[side], -(-total_j // auction.terms.period_s))
            members[member.name] = replace(member, import_w=needs_w[Side.BUY], export_w=needs_w[Side.SELL])
    return tuple(members.values())


class FixedBids(Simulation):
    """One round whose bids are all known beforehand."""

    def __init__(self, plan: Plan, rows: Sequence[BidRow] = ()) -> None:
        self.plan = plan
        self._rows = rows

    @cached_property
    def members(self) -> tuple[Member, ...]:  # type: ignore[override]
        """Worked out on demand, since a book that cannot be registered can still be cleared."""
        return members_for(self.plan.auction, rows=self._rows)

    def plans(self) -> Iterator[Plan]:
        yield self.plan


_ONE_BUS = "an account is registered at one bus, so give each connection its own name"


def _given(price: float | None, default_nano: int) -> int:
    return default_nano if price is None else to_nano(price)


def _highest_import_nano(settings: Settings, tariff: TariffPlan | None) -> int | None:
    """Returns None with no tariff, and while its file of prices has not been read."""
    if tariff:
        return tariff.import_bounds_nano[1]
    if settings.tariffs is None:
        return None
    highest, prices = settings.tariffs.highest_price, settings.tariffs.import_price
    if highest is None and isinstance(prices, tuple):
        highest = max(prices)
    return None if highest is None else to_nano(highest)


def _network_kva(network: Network | None, load_scale: Sequence[float]) -> float:
    """All that the network itself draws or gives at its peak, and never nothing."""
    if network is None:
        return 1.0
    load_kva = sum(math.hypot(bus.load_kw, bus.load_kvar) for bus in network.buses)
    shunts_pu = sum(abs(bus.shunt_g_pu) + abs(bus.shunt_b_pu) for bus in network.buses) + sum(
        abs(each.g_from_pu) + abs(each.g_to_pu) + abs(each.b_from_pu) + abs(each.b_to_pu)
        for each in network.branches
    )
    return load_kva * max([1.0, *map(abs, load_scale)]) + 4 * shunts_pu * network.base_kva + 1


def _check_rows(rows: Sequence[BidRow], terms: Terms) -> None:
    for row in rows:
        if not terms.price_floor_nano <= row.price_nano <= terms.price_cap_nano:
            raise row.source.error(
                f"the price {to_price(row.price_nano):g} is outside the market's floor and cap, "
                f"{to_price(terms.price_floor_nano):g} to {to_price(terms.price_cap_nano):g}"
            )
        if row.period >= terms.periods:
            raise row.source.error(f"period {row.period + 1} is after the market's last, {terms.periods}")
    unlimited = sorted((row for row in rows if row.quantity_j is None), key=lambda row: -row.price_nano)
    cheapest = {row.period: row for row in unlimited if row.side is Side.SELL}
    for row in unlimited:
        if row.side is Side.BUY and (sell := cheapest.get(row.period)) and row.price_nano > sell.price_nano:
            raise row.source.error(
                f"the grid buys without limit at {to_price(row.price_nano):g}, and in row {sell.source.line} "
                f"sells at only {to_price(sell.price_nano):g}; are the sides swapped?"
            )


def _sized(settings: Settings, rows: Sequence[BidRow], orders: list[Order], capacity_j: int) -> list[Order]:
    """Sizes each `inf`. On a connection of known capacity, it is what the grid's other rows leave."""
    if settings.grid_capacity_kw is None:
        return [
            replace(order, quantity_j=capacity_j) if order.quantity_j == UNLIMITED else order
            for order in orders
        ]
    grids = {row.participant for row in rows if row.quantity_j is None}
    places = [place for place, row in enumerate(rows) if row.participant in grids]
    used_j: Counter[tuple[int, Side]] = Counter()
    for row in sorted((rows[place] for place in places), key=lambda row: row.side.sign * row.price_nano):
        used_j[row.period, row.side] += row.quantity_j or 0
        if used_j[row.period, row.side] > capacity_j:
            raise row.source.error(f"the grid's rows exceed grid_capacity_kw, {settings.grid_capacity_kw:g}")
    grid_orders = within_capacity([orders[place] for place in places], dict.fromkeys(Side, capacity_j))
    sized = dict(zip(places, grid_orders, strict=True))
    return [sized.get(place, order) for place, order in enumerate(orders)]


def _check_registrable(rows: Sequence[BidRow]) -> None:
    first: dict[str, BidRow] = {}
    counts: Counter[str] = Counter()
    for row in (row for row in rows if row.quantity_j != 0):
        if (other := first.setdefault(row.participant, row)).bus != row.bus:
            raise row.source.error(
                f"{row.participant!r} bids at another bus in row {other.source.line}; {_ONE_BUS}"
            )
        counts[row.participant] += 1
        if counts[row.participant] > MAX_ORDERS_IN_BID:
            raise row.source.error(
                f"{row.participant!r} has more than the {MAX_ORDERS_IN_BID} orders of one bid"
            )
