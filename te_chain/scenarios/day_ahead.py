"""A day of block bids, storage and the grid's prices, as one round."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from pydantic import Field

from te_chain.core.orders import Order, Role, Side
from te_chain.core.terms import MAX_PERIODS, Rule, Terms
from te_chain.core.units import to_nano, to_price
from te_chain.grid.network import Network
from te_chain.inputs import scenario as inputs
from te_chain.inputs.bids import BidRow
from te_chain.inputs.messages import suggestion, warn
from te_chain.inputs.scenario import LoadScale, Price, PriceFile, Scenario, Section, Share
from te_chain.inputs.tables import RESERVED_NAMES
from te_chain.markets.auction import Auction
from te_chain.markets.day_ahead.details import MAX_SIZE, Search, Storage
from te_chain.scenarios.common import GRID, FixedBids, grid_capacity_j, plan_for, terms_for
from te_chain.scenarios.simulation import Simulation


class GridPrices(PriceFile):
    """The wholesale price, at which the account `grid` sells and buys at the point of connection."""

    import_fee: Price = Field(0, description="Added to the price at which the grid sells.")
    export_fee: Price = Field(0, description="Taken from the price at which the grid buys.")
    export: bool = Field(True, description="Whether the grid buys at all.")


class StandingBid(Section):
    """The same two orders in every period."""

    bus: str = Field(description="The unit's bus.")
    max_kw: float = Field(ge=0.001, le=MAX_SIZE, description="Its greatest power, either way.")
    charge_price: Price = Field(description="What a kWh that it buys is worth to it.")
    discharge_price: Price = Field(description="What a kWh that it sells costs it.")


class StorageUnit(Storage):
    """A storage unit. Without `bid`, its orders are its rows in the file of bids."""

    bid: StandingBid | None = None


class Settings(inputs.Settings):
    periods: int | None = Field(
        None,
        ge=1,
        le=MAX_PERIODS,
        description="By default, one local day with grid_prices, and otherwise up to the last bid.",
    )
    grid_prices: GridPrices | None = None
    load_scale: LoadScale | list[LoadScale] = Field(
        1, description="The factor on the network's fixed load: one number, or one for each period."
    )
    storage: dict[str, StorageUnit] = Field({}, description="Storage units, by participant.")
    reactive_range: dict[str, Share] = Field({}, description="A generator's kvar either way for each kW.")
    reactive_demand: dict[str, Share] = Field({}, description="A load's kvar for each kW.")
    search: Search = Search()


def simulation(scenario: Scenario) -> Simulation:
    settings = scenario.settings(Settings)
    network = scenario.network(settings)
    has_rows = settings.bids is not None or settings.grid_prices is None
    rows = scenario.bids(settings, network, ("taker",)) if has_rows else ()
    periods = _periods(scenario, settings, rows)
    scales = settings.load_scale if isinstance(settings.load_scale, list) else [settings.load_scale] * periods
    if len(scales) != periods:
        raise scenario.error("load_scale", f"has {len(scales)} factors, and the day has {periods} periods")
    _check_names(scenario, settings, rows)

    storage = _storage_orders(scenario, settings, network, periods)
    grid = _grid_orders(scenario, settings, network, periods)
    priced: list[Order | BidRow] = [*(row for row in rows if not _is_taker(row)), *storage, *grid]
    terms = terms_for(settings, Rule.DAY_AHEAD, priced, network=network, periods=periods, load_scale=scales)
    _check_prices(scenario, terms, "storage", storage)
    _check_prices(scenario, terms, "grid_prices", grid)
    rows = tuple(_at_bound(row, terms) if _is_taker(row) else row for row in rows)

    parameters: dict[str, Any] = {"search": settings.search.model_dump()}
    if any(scale != 1 for scale in scales):
        parameters["load_scale"] = scales
    auction = Auction(market="day-ahead", terms=terms, network=network, parameters=parameters)
    capacity_j = grid_capacity_j(settings, auction, [*rows, *storage])
    added = [*storage, *(replace(order, quantity_j=capacity_j) for order in grid)]
    roles = {GRID: Role.GRID} if grid else {}
    plan = plan_for(
        settings,
        auction,
        rows,
        orders=added,
        roles=roles,
        details=_details(settings),
        flags=lambda row: {"taker": _is_taker(row), "storage": row.participant in settings.storage},
    )
    return FixedBids(plan, rows)


def _periods(scenario: Scenario, settings: Settings, rows: Sequence[BidRow]) -> int:
    last = max((row.period for row in rows), default=0) + 1
    if settings.periods is None and settings.grid_prices is None:
        return last
    # A day by the clock on the wall, so 23 or 25 hours when the clocks change.
    end = datetime.fromtimestamp(settings.start_utc_s, settings.zone) + timedelta(days=1)
    periods, rest_s = divmod(round(end.timestamp()) - settings.start_utc_s, settings.period_s)
    if settings.periods is None and (rest_s or periods > MAX_PERIODS):
        raise scenario.error("period_minutes", f"must cut the day into at most {MAX_PERIODS} whole periods")
    periods = settings.periods or periods
    if rows and last < periods:
        warn(f"{settings.bids}: the bids end with period {last}, and the day has {periods} periods")
    return periods


def _is_taker(row: BidRow) -> bool:
    return row.source.flag("taker")


def _at_bound(row: BidRow, terms: Terms) -> BidRow:
    if row.quantity_j is None:
        raise row.source.error("the grid cannot be a taker, since its price is what the others take")
    return replace(row, price_nano=terms.price_cap_nano if row.side is Side.BUY else terms.price_floor_nano)


def _check_names(scenario: Scenario, settings: Settings, rows: Sequence[BidRow]) -> None:
    names = sorted({row.participant for row in rows})
    by_rows = [name for name, unit in settings.storage.items() if unit.bid is None]
    for key, named in (
        ("reactive_range", settings.reactive_range),
        ("reactive_demand", settings.reactive_demand),
        ("storage", by_rows),
    ):
        for name in (name for name in named if name not in names):
            raise scenario.error(key, f"names {name!r}, who has no row in the bids{suggestion(name, names)}")
    for name in (name for name, unit in settings.storage.items() if unit.bid):
        if not name.strip() or name.casefold() in RESERVED_NAMES or (settings.grid_prices and name == GRID):
            raise scenario.error("storage", f"cannot use the name {name!r}")
    for row in rows:
        unit = settings.storage.get(row.participant)
        if unit and unit.bid:
            raise row.source.error(f"{row.participant!r} already has a bid under storage in the scenario")
        if unit and (_is_taker(row) or row.quantity_j is None):
            raise row.source.error(f"{row.participant!r} is storage, so its rows need a quantity and a price")
        if settings.grid_prices and (row.participant == GRID or row.quantity_j is None):
            raise row.source.error("the grid already bids through grid_prices in the scenario")


def _check_prices(scenario: Scenario, terms: Terms, key: str, orders: Sequence[Order]) -> None:
    for order in orders:
        if not terms.price_floor_nano <= order.price_nano <= terms.price_cap_nano:
            raise scenario.error(
                key,
                f"gives {order.participant!r} a price of {to_price(order.price_nano):g} in period "
                f"{order.period + 1}, outside the market's floor and cap",
            )


def _storage_orders(scenario: Scenario, settings: Settings, network: Network, periods: int) -> list[Order]:
    orders = []
    for name, unit in settings.storage.items():
        if (bid := unit.bid) is None:
            continue
        if bid.bus not in network.bus_index:
            raise scenario.error(
                "storage", f"puts {name!r} at bus {bid.bus}, which the network does not have"
            )
        if unit.min_kw > bid.max_kw:
            raise scenario.error("storage", f"gives {name!r} a min_kw above its max_kw")
        quantity_j = round(bid.max_kw * 1000 * settings.period_s)
        orders += [
            Order(name, network.bus_index[bid.bus], side, quantity_j, to_nano(price), period, storage=True)
            for period in range(periods)
            for side, price in ((Side.BUY, bid.charge_price), (Side.SELL, bid.discharge_price))
        ]
    return orders


def _grid_orders(scenario: Scenario, settings: Settings, network: Network, periods: int) -> list[Order]:
    """With no quantity yet, since that depends on all the other orders."""
    if (grid := settings.grid_prices) is None:
        return []
    prices = scenario.prices(settings, grid, periods)
    fees = (
        {Side.SELL: grid.import_fee, Side.BUY: grid.export_fee}
        if grid.export
        else {Side.SELL: grid.import_fee}
    )
    return [
        Order(GRID, network.root, side, 0, price_nano + side.sign * to_nano(fee), period)
        for period, price_nano in enumerate(prices)
        for side, fee in fees.items()
    ]


def _details(settings: Settings) -> dict[str, dict[str, Any]]:
    details: dict[str, dict[str, Any]] = {}
    for name, unit in settings.storage.items():
        details[name] = {"storage": unit.model_dump(exclude={"bid"}, exclude_defaults=True)}
    for key in ("reactive_range", "reactive_demand"):
        for name, share in getattr(settings, key).items():
            details.setdefault(name, {})[key] = share
    return details
