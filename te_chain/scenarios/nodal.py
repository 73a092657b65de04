"""The nodal auction on a file of bids: one round, or many under a load and a price profile."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from math import gcd
from typing import Annotated

from pydantic import Field, StrictStr

from te_chain.core.errors import InputError
from te_chain.core.orders import Json, Member, Side
from te_chain.core.results import Result
from te_chain.core.terms import MAX_PERIODS, Rule
from te_chain.core.units import to_nano, to_price
from te_chain.inputs import scenario as inputs
from te_chain.inputs.bids import BidRow
from te_chain.inputs.settings import MAX_LOAD_SCALE
from te_chain.inputs.tables import read_table
from te_chain.markets.auction import Auction
from te_chain.scenarios.common import members_for, plan_for, terms_for
from te_chain.scenarios.simulation import Plan, Simulation


class Settings(inputs.Settings):
    rounds: int = Field(1, ge=1, le=1_000_000, description="How many rounds follow one another.")
    periods: int | None = Field(
        None,
        ge=1,
        le=MAX_PERIODS,
        description="The periods in a round. By default, as many as the bids cover. The bids repeat.",
    )
    load_scale: inputs.LoadScale | Annotated[list[inputs.LoadScale], Field(min_length=1)] | StrictStr = Field(
        1.0,
        description="The factor on the fixed load: one, a list by period that repeats, or a file with a "
        "load_scale column.",
    )
    grid_price: Annotated[list[inputs.Price], Field(min_length=1)] | inputs.PriceFile | None = Field(
        None,
        description="The price at which the grid sells: a list by period that repeats, or a file of prices. "
        "The grid's other rows keep their distance from it.",
    )


def simulation(scenario: inputs.Scenario) -> Simulation:
    return RepeatedAuction(scenario)


class RepeatedAuction(Simulation):
    """A step is a period counted from the start of the first round. Each round is built when it is due."""

    def __init__(self, scenario: inputs.Scenario) -> None:
        self._settings = settings = scenario.settings(Settings)
        network = scenario.network(settings)
        self._rows = scenario.bids(settings, network)
        self._cycle = max((row.period for row in self._rows), default=0) + 1
        periods = settings.periods or self._cycle
        steps = periods * settings.rounds
        if steps < self._cycle:
            raise scenario.error(
                "periods", f"times rounds is {steps}, but the bids cover {self._cycle} periods"
            )
        self._places: defaultdict[int, list[int]] = defaultdict(list)
        for place, row in enumerate(self._rows):
            self._places[row.period].append(place)
        self._grids = {row.participant for row in self._rows if row.quantity_j is None}
        self._scales = _load_scales(scenario, settings)
        self._shifts_nano = self._grid_shifts_nano(scenario, steps)
        shifted_nano = {
            self._rows[place].price_nano + shift_nano
            for step, shift_nano in enumerate(self._shifts_nano)
            for place in self._places[step % self._cycle]
            if self._rows[place].participant in self._grids
        }
        terms = terms_for(
            settings,
            Rule.NODAL,
            self._rows,
            prices_nano=shifted_nano,
            network=network,
            periods=periods,
            load_scale=self._scales,
        )
        if (
            shifted_nano
            and not terms.price_floor_nano <= min(shifted_nano) <= max(shifted_nano) <= terms.price_cap_nano
        ):
            span = f"{to_price(min(shifted_nano)):g} to {to_price(max(shifted_nano)):g}"
            raise scenario.error(
                "grid_price", f"takes the grid's rows from {span}, past the floor or the cap"
            )
        self._first = Auction(market=settings.market, terms=terms, network=network)
        self._lowest_nano, self._highest_nano = terms.price_cap_nano, terms.price_floor_nano
        self._limited = {"congested": 0, "voltage_limited": 0}

    @property
    def round_count(self) -> int:
        return self._settings.rounds

    @cached_property
    def members(self) -> tuple[Member, ...]:  # type: ignore[override]
        """Connections that fit every different round of bids at the peak load."""
        periods = self._first.terms.periods
        different = min(self.round_count, self._cycle // gcd(self._cycle, periods))
        peaks = (self._plan(index, [max(self._scales)] * periods).auction for index in range(different))
        return members_for(*peaks, rows=self._rows)

    def plans(self) -> Iterator[Plan]:
        for index in range(self.round_count):
            yield self._plan(index, [self._scales[step % len(self._scales)] for step in self._steps(index)])

    def observe(self, auction: Auction, result: Result) -> None:
        prices_nano = [price.price_nano for price in result.prices]
        self._lowest_nano = min(self._lowest_nano, *prices_nano)
        self._highest_nano = max(self._highest_nano, *prices_nano)
        for key in self._limited:
            self._limited[key] += len({row["period"] for row in result.evidence[key]})

    def report(self) -> Json:
        if self.round_count == 1:
            return {}
        summary = {
            "periods": self.round_count * self._first.terms.periods,
            **{f"{key}_periods": periods for key, periods in self._limited.items()},
            "lowest_price": to_price(self._lowest_nano),
            "highest_price": to_price(self._highest_nano),
        }
        return {"all_rounds": [summary]}

    def _steps(self, index: int) -> range:
        periods = self._first.terms.periods
        return range(index * periods, (index + 1) * periods)

    def _plan(self, index: int, scales: list[float]) -> Plan:
        terms, steps = self._first.terms, self._steps(index)
        due = sorted((place, step) for step in steps for place in self._places[step % self._cycle])
        rows = [self._row(place, step, step - steps.start) for place, step in due]
        auction = replace(
            self._first,
            terms=replace(terms, start_utc_s=terms.start_utc_s + steps.start * terms.period_s),
            parameters={"load_scale": scales} if set(scales) != {1.0} else {},
        )
        return plan_for(self._settings, auction, rows)

    def _row(self, place: int, step: int, period: int) -> BidRow:
        row = self._rows[place]
        if self._shifts_nano and row.participant in self._grids:
            row = replace(row, price_nano=row.price_nano + self._shifts_nano[step])
        return row if row.period == period else replace(row, period=period)

    def _grid_shifts_nano(self, scenario: inputs.Scenario, steps: int) -> list[int]:
        """How far the grid's rows move in each step."""
        settings = self._settings
        if settings.grid_price is None:
            return []
        if isinstance(settings.grid_price, inputs.PriceFile):
            prices_nano = scenario.prices(settings, settings.grid_price, steps)
        else:
            prices_nano = tuple(map(to_nano, settings.grid_price))
        asks = sorted(
            (row for row in self._rows if row.quantity_j is None and row.side is Side.SELL),
            key=lambda row: -row.price_nano,
        )
        asks_nano = {row.period: row.price_nano for row in asks}
        if missing := set(range(self._cycle)) - set(asks_nano):
            raise scenario.error(
                "grid_price",
                f"needs a sell row of quantity inf in the bids, and period {min(missing) + 1} has none",
            )
        return [prices_nano[step % len(prices_nano)] - asks_nano[step % self._cycle] for step in range(steps)]


def _load_scales(scenario: inputs.Scenario, settings: Settings) -> Sequence[float]:
    if not isinstance(settings.load_scale, str):
        return settings.load_scale if isinstance(settings.load_scale, list) else [settings.load_scale]
    table = read_table(scenario.path(settings.load_scale), ["load_scale"], ["period"], ignore_others=True)
    if not len(table):
        raise InputError(f"{table.place}: there are no rows")
    for period, row in enumerate(table, 1):
        if "period" in table.columns and row.integer("period") != period:
            raise row.error(f"period {period} is due here; the periods run from 1 with no gaps")
    return [row.number("load_scale", minimum=0, maximum=MAX_LOAD_SCALE) for row in table]
