"""Consecutive windows of the real-time market, from a network and a file of bids."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from json import dumps
from typing import Self

from pydantic import Field, model_validator

from te_chain.core.orders import MAX_DETAILS_BYTES, Json, Member, Order, Role
from te_chain.core.results import Result
from te_chain.core.terms import Rule
from te_chain.core.units import J_PER_KWH, MAX_PRICE_NANO, to_nano
from te_chain.grid.network import Network
from te_chain.inputs import scenario as inputs
from te_chain.inputs.bids import BidRow
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.tables import Row
from te_chain.markets import real_time
from te_chain.markets.auction import Auction
from te_chain.markets.real_time.traders import MAX_CYCLES, MAX_STEP_W, Parameters, Product
from te_chain.scenarios.common import members_for, plan_for, terms_for
from te_chain.scenarios.simulation import Plan, Simulation

_MAX_KW = MAX_STEP_W / 1000
_MAX_WINDOWS = 10_000


class Settings(inputs.Settings):
    """Real and reactive power, cycle by cycle."""

    period_minutes: int = Field(1, ge=1, le=1440, description="The length of the window.")
    windows: int | None = Field(
        None,
        ge=1,
        le=_MAX_WINDOWS,
        description="How many follow one another. By default, up to the last bid.",
    )
    cycle_seconds: int = Field(1, ge=1, description="The length of a cycle.")
    step_kw: float = Field(1, ge=0.001, le=_MAX_KW, description="The most that real power rises in a cycle.")
    step_kvar: float = Field(1, ge=0.001, le=_MAX_KW, description="The same for reactive power.")
    angle_limit_deg: float = Field(
        30, gt=0, le=180, description="How far an angle may be from that at no load."
    )
    load_scale: inputs.LoadScale = Field(1, description="The factor on the network's own load.")

    @model_validator(mode="after")
    def _whole_cycles(self) -> Self:
        if self.period_s % self.cycle_seconds or self.period_s > MAX_CYCLES * self.cycle_seconds:
            raise ValueError(
                f"period_minutes must hold a whole number of cycle_seconds, at most {MAX_CYCLES}"
            )
        return self


@dataclass(frozen=True)
class _TimedRow:
    """A bid row, and the cycles in which it stands. They count from zero, over all the windows."""

    row: BidRow
    from_cycle: int
    until_cycle: int | None  # when its owner's next bid replaces it
    traded_j: int = 0  # in earlier windows


class Windows(Simulation):
    """One round for each window. Each starts from the power, the prices and the energy that the last left."""

    def __init__(self, settings: Settings, network: Network, rows: Sequence[BidRow]) -> None:
        self._settings, self._network, self._rows = settings, network, rows
        self._cycles = settings.period_s // settings.cycle_seconds  # in a window
        self._terms = terms_for(
            settings, Rule.REAL_TIME, rows, network=network, periods=1, load_scale=[settings.load_scale]
        )
        self._timed = _timed_rows(settings, rows)
        self._count = (
            settings.windows or max((t.from_cycle for t in self._timed), default=0) // self._cycles + 1
        )
        self._last: tuple[Auction, Result] | None = None
        # A window in which no bid arrives has no more orders than the one before it.
        arrivals = sorted({0, *(timed.from_cycle // self._cycles for timed in self._timed)})
        self._fullest = [self._plan(window, self._timed, {})[0].auction for window in arrivals]

    @cached_property
    def members(self) -> tuple[Member, ...]:  # type: ignore[override]
        """Worked out on demand, since a book that cannot be registered can still be cleared."""
        return members_for(*self._fullest, rows=self._rows)

    @property
    def round_count(self) -> int:
        return self._count

    def plans(self) -> Iterator[Plan]:
        timed = list(self._timed)
        start_w: dict[str, dict[Product, int]] = {}
        for window in range(self._count):
            plan, standing = self._plan(window, timed, start_w)
            self._last, start_w = None, {}
            yield plan
            if self._last is not None and window + 1 < self._count:
                auction, result = self._last
                start_w = real_time.end_power_w(auction, result)
                for index, place in zip(standing, plan.rows or (), strict=True):
                    if isinstance(place, int):
                        traded_j = timed[index].traded_j + result.fills[place].quantity_j
                        timed[index] = replace(timed[index], traded_j=traded_j)

    def observe(self, auction: Auction, result: Result) -> None:
        self._last = (auction, result)

    def auction(self, index: int) -> Auction:
        """Clears the windows before this one, since it starts where they end."""
        plans = self.plans()
        for plan in islice(plans, index):
            self.observe(plan.auction, self.clear(plan.auction))
        return next(plans).auction

    def _plan(
        self, window: int, timed_rows: Sequence[_TimedRow], start_w: dict[str, dict[Product, int]]
    ) -> tuple[Plan, list[int]]:
        """Returns a window's plan, and the places in the file of the rows that stand in it."""
        settings, first = self._settings, window * self._cycles
        parameters = Parameters(
            cycle_s=settings.cycle_seconds,
            step_w=round(settings.step_kw * 1000),
            step_var=round(settings.step_kvar * 1000),
            angle_limit_deg=settings.angle_limit_deg,
            load_scale=[settings.load_scale],
            start_w=start_w,
        )
        auction = Auction(
            market="real-time",
            terms=replace(self._terms, start_utc_s=self._terms.start_utc_s + window * settings.period_s),
            network=self._network,
            parameters=parameters.model_dump(exclude=None if start_w else {"start_w"}),
        )
        standing = {
            index: self._in_window(timed, first)
            for index, timed in enumerate(timed_rows)
            if timed.from_cycle < first + self._cycles
            and (timed.until_cycle is None or timed.until_cycle > first)
        }
        by_participant = defaultdict(list)
        for timed in (timed for timed in standing.values() if timed.row.quantity_j != 0):
            by_participant[timed.row.participant].append(timed)
        details = {name: _details(bid, parameters) for name, bid in by_participant.items()}
        rows = [timed.row for timed in standing.values()]
        plan = plan_for(
            settings,
            auction,
            rows,
            roles={row.participant: Role.GRID for row in self._rows if row.quantity_j is None},
            details=details,
            flags=lambda row: {"reactive": _is_reactive(row)},
        )
        # On a connection of known capacity, an `inf` row can be left with nothing.
        for row, place in zip(rows, plan.rows or (), strict=True):
            if row.quantity_j is None and isinstance(place, Order) and details[row.participant]:
                raise row.source.error("the grid's other rows leave this one none of grid_capacity_kw")
        return plan, list(standing)

    def _in_window(self, timed: _TimedRow, first: int) -> _TimedRow:
        """Returns what is left of a row in the window that starts at cycle `first`, in its cycles."""
        row, until = timed.row, timed.until_cycle
        if timed.traded_j:
            moved_nano = -(-(_slope_nano(row.source) or 0) * timed.traded_j // J_PER_KWH)
            price_nano = row.price_nano + row.side.sign * moved_nano
            if self._terms.price_floor_nano <= price_nano <= self._terms.price_cap_nano:
                left_j = None if row.quantity_j is None else row.quantity_j - timed.traded_j
                row = replace(row, price_nano=price_nano, quantity_j=left_j)
            else:
                row = replace(row, quantity_j=0)
        ends_within = until is not None and until < first + self._cycles
        return _TimedRow(
            row, max(0, timed.from_cycle - first), until - first if until and ends_within else None
        )


def simulation(scenario: Scenario) -> Simulation:
    settings = scenario.settings(Settings)
    network = scenario.network(settings)
    columns = ("product", "slope", "step_kw", "max_kw", "at_second")
    return Windows(settings, network, scenario.bids(settings, network, extra=columns))


def _timed_rows(settings: Settings, rows: Sequence[BidRow]) -> list[_TimedRow]:
    """A participant's rows of one second are one bid, which stands until its next."""
    arrivals, end_s = [], (settings.windows or _MAX_WINDOWS) * settings.period_s
    cycles_by_participant = defaultdict(set)
    for row in rows:
        second = row.source.integer("at_second", 0)
        if not 0 <= second < end_s:
            raise row.source.error(f"at_second must be from 0 to {end_s - 1}, while the market runs")
        if second % settings.cycle_seconds:
            raise row.source.error(f"at_second must be a multiple of cycle_seconds, {settings.cycle_seconds}")
        arrivals.append(second // settings.cycle_seconds)
        cycles_by_participant[row.participant].add(arrivals[-1])
    following = {name: dict(pairwise(sorted(cycles))) for name, cycles in cycles_by_participant.items()}
    return [
        _TimedRow(row, cycle, following[row.participant].get(cycle))
        for row, cycle in zip(rows, arrivals, strict=True)
    ]


def _is_reactive(row: BidRow) -> bool:
    return row.source.choice("product", ("real", "reactive"), "real") == "reactive"


def _details(bid: Sequence[_TimedRow], parameters: Parameters) -> Json:
    rows = [timed.row for timed in bid]
    columns = {
        "slope_nano": [_slope_nano(row.source) for row in rows],
        "step_w": [
            _power_w(row.source, "step_kw", parameters.step_var if _is_reactive(row) else parameters.step_w)
            for row in rows
        ],
        "max_w": [_power_w(row.source, "max_kw", MAX_STEP_W) for row in rows],
        "from_cycle": [timed.from_cycle or None for timed in bid],
        "until_cycle": [timed.until_cycle for timed in bid],
    }
    details = {name: values for name, values in columns.items() if set(values) != {None}}
    if len(dumps(details, separators=(",", ":"))) > MAX_DETAILS_BYTES:
        raise rows[-1].source.error(
            f"{rows[-1].participant!r} has more slopes and steps than one bid can hold"
        )
    return details


def _slope_nano(row: Row) -> int | None:
    """The file gives it in its own unit of price for each of its own units of quantity."""
    if not row.number("slope", 0.0, minimum=0):
        return None
    columns = row.table.columns
    slope_nano = to_nano(
        row.decimal("slope") * columns["price"].unit.factor / columns["quantity_kwh"].unit.factor
    )
    if not 0 < slope_nano <= MAX_PRICE_NANO:
        raise row.error(f"the slope is too {'steep' if slope_nano else 'slight'} to bid")
    return slope_nano


def _power_w(row: Row, column: str, most_w: int) -> int | None:
    return round(row.number(column, minimum=0, maximum=most_w / 1000) * 1000) if row.has(column) else None
