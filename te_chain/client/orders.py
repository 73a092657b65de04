"""Where a participant's orders come from, and how they become its bid in a given round."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from pathlib import Path

from te_chain.client.funds import Amount
from te_chain.core.errors import InputError
from te_chain.core.orders import UNLIMITED, Bid, Member, Order, Role, Side, within_capacity
from te_chain.core.terms import Rule, Terms
from te_chain.core.units import MAX_ENERGY_J, MAX_PRICE_NANO, to_j, to_kwh, to_nano, to_price
from te_chain.inputs.messages import some, suggestion
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_bid

_FLEXIBILITY = frozenset(rule for rule in Rule if rule.is_flexibility)
# Read without these columns, a real-time bid would mean something else.
_DETAIL_COLUMNS = ("product", "slope", "step_kw", "max_kw")

# The last argument is the round's currency.
_Source = Callable[[Member, Auction, str], Bid]


@dataclass(frozen=True)
class Orders:
    """A participant's orders, not yet tied to an account or a round.

    Make them with the class methods, and join several with `+`. They are checked against the round and the
    connection when they are bid.
    """

    _sources: tuple[_Source, ...] = ()
    # Where they may be repeated unasked. An offer of energy is no promise to reduce demand.
    _rules: frozenset[Rule] = frozenset(Rule) - _FLEXIBILITY

    def __add__(self, other: "Orders") -> "Orders":
        return Orders(self._sources + other._sources, self._rules & other._rules)

    @classmethod
    def buy(cls, quantity_kwh: Amount, price: Amount, period: int = 1) -> "Orders":
        """Returns one order to buy.

        Args:
            quantity_kwh: The energy. "inf" is all that the connection has left.
            price: The most to pay for one kWh.
            period: The round's period, counted from 1.

        Raises:
            InputError: The quantity or the price is no number, or is out of range.
        """
        return cls._block(Side.BUY, quantity_kwh, price, period)

    @classmethod
    def sell(cls, quantity_kwh: Amount, price: Amount, period: int = 1) -> "Orders":
        """Returns one order to sell.

        Args:
            quantity_kwh: The energy. "inf" is all that the connection has left.
            price: The least to accept for one kWh.
            period: The round's period, counted from 1.

        Raises:
            InputError: The quantity or the price is no number, or is out of range.
        """
        return cls._block(Side.SELL, quantity_kwh, price, period)

    @classmethod
    def fixed_load(cls) -> "Orders":
        """Returns the retailer's orders for the fixed load of the round's network."""
        return cls((_fixed_load,), frozenset(rule for rule in Rule if rule.traits.retailer))

    @classmethod
    def from_file(cls, path: str | Path, timezone: str = "UTC") -> "Orders":
        """Returns the bidder's own rows of a file of bids. The file is read anew for each round.

        Args:
            path: The file. Bidding raises InputError if it is malformed or has no row of the bidder.
            timezone: The zone of the file's times, where they name none.
        """
        return cls((lambda member, auction, currency: _from_file(path, timezone, member, auction, currency),))

    @classmethod
    def from_scenario(cls, scenario: str | Path, scenario_round: int = 1) -> "Orders":
        """Returns the bidder's own bid in a scenario, with its storage, slopes or offer curve.

        Args:
            scenario: A scenario file, or an example's name.
            scenario_round: Which of its rounds, counted from 1. Earlier rounds are not cleared, so an
                agent bids from its initial state.

        Raises:
            InputError: The scenario is wrong, or has no such round.
        """
        from te_chain.client.from_scenario import read_scenario_round

        planned = read_scenario_round(scenario, scenario_round).auction
        rules = _FLEXIBILITY if planned.terms.rule.is_flexibility else frozenset([planned.terms.rule])
        return cls((lambda member, auction, _: _from_plan(str(scenario), planned, member, auction),), rules)

    @classmethod
    def _block(cls, side: Side, quantity_kwh: Amount, price: Amount, period: int) -> "Orders":
        quantity = _number("quantity", quantity_kwh)
        if quantity != Decimal("inf") and not (
            quantity <= to_kwh(MAX_ENERGY_J) and to_j(max(quantity, Decimal(0))) > 0
        ):
            raise InputError(f"a quantity is above 0 and at most {to_kwh(MAX_ENERGY_J):,.0f} kWh, or inf")
        quantity_j = to_j(quantity) if quantity.is_finite() else UNLIMITED
        order = Order("", 0, side, quantity_j, parse_price_nano(price), period - 1)
        return cls((lambda who, *_: Bid(who.name, (replace(order, participant=who.name, bus=who.bus),)),))


def can_stand(orders: Orders, rule: Rule) -> bool:
    """Returns whether the orders may be repeated unasked in rounds under this rule."""
    return rule in orders._rules


def is_fixed_load(orders: Orders) -> bool:
    """Returns whether the orders are the fixed load of whichever round they are bid in."""
    return orders._sources == (_fixed_load,)


def bid_of(orders: Orders, member: Member, auction: Auction, currency: str = "") -> Bid:
    """Returns the member's bid of these orders in a round, with each `inf` sized to its connection."""
    parts = [source(member, auction, currency) for source in orders._sources]
    if len(parts) > 1 and any(part.details for part in parts):
        raise InputError("a bid with details, such as storage or slopes, cannot be joined with other orders")
    capacities_j = {side: _capacity_j(member, auction.terms, side) for side in Side}
    sized = within_capacity([order for part in parts for order in part.orders], capacities_j)
    kept = tuple(order for order in sized if order.quantity_j)
    return Bid(member.name, kept, member.role, parts[0].details if parts else {})


def check_bid(bid: Bid, member: Member, auction: Auction) -> None:
    """Raises InputError for a bid that the contract would revert, without showing it to any node."""
    terms, names = auction.terms, auction.bus_names
    if not bid.orders:
        raise InputError(f"{member.name} has no orders for this round")
    totals_j: Counter[tuple[int, Side, bool]] = Counter()
    for number, order in enumerate(bid.orders, start=1):
        kind = (order.period, order.side, order.reactive)
        totals_j[kind] += order.quantity_j
        capacity_j = _capacity_j(member, terms, order.side)
        if not 0 <= order.period < terms.periods:
            cause = f"is for period {order.period + 1}, and the round has periods 1 to {terms.periods}"
        elif member.role is Role.RETAILER and not order.taker:
            cause = "names a price, and a retailer bids only the fixed load"
        elif order.bus >= len(names) or (member.role is not Role.RETAILER and order.bus != member.bus):
            cause = f"is not at the bus of {member.name} in this round's network"
        elif terms.rule.is_flexibility and (order.side is Side.BUY or member.role is not Role.PLAYER):
            cause = "is not a player's offer to sell, which is all that a flexibility round takes"
        elif not terms.price_floor_nano <= order.price_nano <= terms.price_cap_nano:
            bounds = f"{to_price(terms.price_floor_nano):g} to {to_price(terms.price_cap_nano):g}"
            cause = f"has a price of {to_price(order.price_nano):g}, outside the round's {bounds}"
        elif totals_j[kind] > capacity_j and terms.rule.is_flexibility:
            cause = (
                f"brings the offer to {to_kwh(totals_j[kind]):g} kWh. A reduction counts as export, and the "
                f"connection allows {to_kwh(capacity_j):g}. Offer less, or ask the operator for more export"
            )
        elif totals_j[kind] > capacity_j:
            cause = (
                f"brings the bid to {order.side} {to_kwh(totals_j[kind]):g} kWh in a period, and the "
                f"connection allows {to_kwh(capacity_j):g}. Bid less, or ask the operator for more capacity"
            )
        else:
            continue
        raise InputError(f"order {number} {cause}")


def parse_price_nano(price: Amount) -> int:
    value = _number("price", price)
    if abs(value) > to_price(MAX_PRICE_NANO):
        raise InputError(f"a price is at most {to_price(MAX_PRICE_NANO):,.0f} either way")
    return to_nano(value)


def _number(what: str, amount: Amount) -> Decimal:
    try:
        if not (value := Decimal(str(amount))).is_nan():
            return value
    except InvalidOperation:
        pass
    raise InputError(f"a {what} is a number such as 12.5, not {str(amount)[:20]!r}")


def _capacity_j(member: Member, terms: Terms, side: Side) -> int:
    return (member.import_w if side is Side.BUY else member.export_w) * terms.period_s


def _fixed_load(member: Member, auction: Auction, _currency: str) -> Bid:
    if member.role is not Role.RETAILER:
        raise InputError(f"only a retailer bids the fixed load, and {member.name} is not registered as one")
    if not auction.terms.rule.traits.retailer:
        raise InputError(f"in the {auction.market} market the fixed load is background, and is not bid")
    return fixed_load_bid(auction, member.name)


def _from_file(path: str | Path, timezone: str, member: Member, auction: Auction, currency: str) -> Bid:
    from te_chain.client.metering import clock_of
    from te_chain.inputs.bids import read_bids
    from te_chain.scenarios.common import order_of

    terms = auction.terms
    unsupported = _DETAIL_COLUMNS if terms.rule.traits.reactive else ()
    has_takers = terms.rule.traits.takers
    clock, extra = (
        clock_of(terms.start_utc_s, terms.period_s, timezone),
        ("taker",) if has_takers else unsupported,
    )
    rows = read_bids(path, auction.network, clock=clock, currency=currency or None, extra=extra)
    member_rows = [row for row in rows if row.participant == member.name]
    if not member_rows:
        raise _absent(str(path), member.name, [row.participant for row in rows])
    orders = []
    for row in member_rows:
        if any(map(row.source.has, unsupported)):
            raise row.source.error("products, slopes and steps are bid from a scenario that names this file")
        if row.bus != member.bus:
            raise row.source.error(f"{member.name} is registered at another bus")
        taker = has_takers and row.source.flag("taker")
        if taker and row.quantity_j is None:
            raise row.source.error("a taker needs a quantity, and cannot bid inf")
        orders.append(_at_round_limit(order_of(row, taker=taker), terms))
    return Bid(member.name, tuple(orders))


def _from_plan(place: str, planned: Auction, member: Member, auction: Auction) -> Bid:
    terms = auction.terms
    if (planned.market, planned.terms.period_s) != (auction.market, terms.period_s):
        raise InputError(
            f"{place} is for the {planned.market} market with periods of {planned.terms.period_s} s, and the "
            f"round is {auction.market} with periods of {terms.period_s} s"
        )
    bids = {bid.participant: bid for bid in planned.book.bids}
    if member.name not in bids:
        raise _absent(place, member.name, list(bids))
    # The scenario may list the buses in another order, and work out another floor and cap.
    places = {name: index for index, name in enumerate(auction.bus_names)}
    buses = [places.get(name, len(places)) for name in planned.bus_names] if planned.network else [member.bus]
    orders = (
        _at_round_limit(replace(order, bus=buses[order.bus]), terms) for order in bids[member.name].orders
    )
    # An order at the scenario's cap, such as a p2p envelope, means "at any price".
    lowered = {planned.terms.price_cap_nano: min(planned.terms.price_cap_nano, terms.price_cap_nano)}
    capped = (replace(order, price_nano=lowered.get(order.price_nano, order.price_nano)) for order in orders)
    return replace(bids[member.name], orders=tuple(capped))


def _at_round_limit(order: Order, terms: Terms) -> Order:
    """Prices a taker's order at the round's cap or floor. Any other is returned as it is."""
    price_nano = terms.price_cap_nano if order.side is Side.BUY else terms.price_floor_nano
    return replace(order, price_nano=price_nano) if order.taker else order


def _absent(place: str, name: str, others: list[str]) -> InputError:
    hint = suggestion(name, others) or f"; it has those of {some(dict.fromkeys(others)) or 'nobody'}"
    return InputError(f"{place} has no bid of {name!r}, which is this key's registered name{hint}")
