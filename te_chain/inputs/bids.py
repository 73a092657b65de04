"""Bid files: one block of energy in each row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.core.orders import Side
from te_chain.core.terms import MAX_PERIODS
from te_chain.grid.network import Network
from te_chain.inputs import headers
from te_chain.inputs.limits import MAX_ORDERS
from te_chain.inputs.messages import quoted, some, warn
from te_chain.inputs.periods import check_periods, check_title_date
from te_chain.inputs.settings import DEFAULT_START
from te_chain.inputs.table_checks import distinct_cells
from te_chain.inputs.tables import Row, Table, read_table
from te_chain.inputs.time_columns import TimeContext, read_times
from te_chain.inputs.times import Clock, parse_time, show_time

_COLUMNS = ("participant", "bus", "side", "quantity_kwh", "price")
_SIDES = {side.value: side for side in Side}
_SIDE_NAMES = tuple(_SIDES)
_ALIASES = {
    "participant": ("participant name", "participant id", "bidder"),
    "bus": ("bus id", "bus name", "bus number", "node"),
    "quantity_kwh": ("qty", "energy", "volume"),
    "price": ("limit price",),
    "time": ("start", "start time", "timestamp", "datetime", "delivery start"),
    "hour": ("interval", "slot", "time slot", "delivery period", "period number", "period no"),
}
_WHEN_WORD = re.compile(
    r"hours?|hr|he|time|date|day|when|from|delivery|stunde|uhrzeit|zeit|datum|uur|tijd|heure|hora"
)
_ENTRY_WORD = re.compile(
    r"submi\w+|creat\w+|updat\w+|modif\w+|receiv\w+|enter\w+|entry|sent|placed|expir\w+|lead"
)


@dataclass(frozen=True, slots=True)
class BidRow:
    """A block of energy. `bus` is an index, `period` counts from zero, and no quantity means `inf`."""

    participant: str
    bus: int
    side: Side
    quantity_j: int | None
    price_nano: int
    period: int
    source: Row = field(compare=False, repr=False)  # for a market's own columns, and `source.error(...)`


def read_bids(
    path: Path | str,
    network: Network | None,
    *,
    clock: Clock | None = None,
    currency: str | None = None,
    extra: Sequence[str] = (),
) -> tuple[BidRow, ...]:
    """Returns the rows in file order. `extra` names a market's own optional columns.

    With a `clock`, a `time` column may stand in for `period`. With no network, every row is at bus 0.
    """
    required = [name for name in _COLUMNS if network or name != "bus"]
    optional = [name for name in ("bus", "period", "time", "date", "hour", *extra) if name not in required]
    table = read_table(path, required, optional, aliases=_ALIASES, max_rows=MAX_ORDERS)
    table.check_currency(currency)
    periods = _periods(table, clock)
    bids = tuple(_bid(row, network, period) for row, period in zip(table, periods, strict=True))
    if network:
        _warn_of_bids_upstream(bids, network, table.place)
    return bids


def _warn_of_bids_upstream(bids: Sequence[BidRow], network: Network, place: object) -> None:
    """Where a source has an impedance, its bus's bare name means the grid's side of it."""
    name = network.buses[network.root].name
    grids = {bid.participant for bid in bids if bid.quantity_j is None}
    if grids and network.bus_index.get(f"{name}.1.2.3", network.root) != network.root:
        others = {
            bid.participant: None for bid in bids if bid.bus == network.root and bid.participant not in grids
        }
        if others:
            warn(
                f"{place}: bus {name} is the point of connection, so the orders of {some(others)} do not "
                f"flow through the source's impedance; for the bus itself, write {name}.1.2.3"
            )


def _bid(row: Row, network: Network | None, period: int) -> BidRow:
    name, bus = row.participant(), row.bus(network) if network else 0
    side = _SIDES[row.choice("side", _SIDE_NAMES)]
    unlimited = row.decimal("quantity_kwh", allow_inf=True).is_infinite()
    if unlimited and network and bus != network.root:
        raise row.error(
            f"only the grid can bid inf, at the point of connection (bus {network.buses[network.root].name})"
        )
    return BidRow(
        name, bus, side, None if unlimited else row.energy_j("quantity_kwh"), row.price_nano(), period, row
    )


def _periods(table: Table, clock: Clock | None) -> list[int]:
    has_times = any(row.has("time") for row in table)
    if not has_times and len({row.cell("date") for row in table}) > 1:
        raise InputError(f"{table.place}: its rows have different dates, so they need a time column too")
    if any(row.has("period") for row in table):
        if clock:
            check_periods(table, clock)
        return [row.integer("period", minimum=1, maximum=MAX_PERIODS) - 1 for row in table]
    if not has_times:
        _check_first_period(table, clock)
        return [0] * len(table)
    if clock is None:
        raise InputError(f"{table.place}: this market needs a period column, not times")
    periods = []
    round_s = range(clock.start_utc_s, clock.start_utc_s + min(MAX_PERIODS * clock.period_s, 7 * 86_400))
    moments = read_times(table.rows, "time", TimeContext(clock.zone, round_s=round_s), range(len(table)))
    for row, moment in zip(table, moments, strict=True):
        period, offset_s = divmod(moment - clock.start_utc_s, clock.period_s)
        if offset_s or not 0 <= period < MAX_PERIODS:
            raise row.error(
                f"{show_time(moment, clock.zone)} does not start one of the {MAX_PERIODS} periods of "
                f"{clock.period_s / 60:g} minutes from the scenario's start, "
                f"{show_time(clock.start_utc_s, clock.zone)}"
            )
        periods.append(period)
    return periods


def _check_first_period(table: Table, clock: Clock | None) -> None:
    """Refuses bids with no period or time if another column says that they are not for the first period."""
    advice = "head it period and count from 1, or give each row a time"
    start = datetime.fromtimestamp(clock.start_utc_s, clock.zone) if clock else None
    if hours := {row.text("hour") for row in table if row.has("hour")}:
        heading = table.columns["hour"].heading
        # Counted from 1, the hour of the start would lie before the round.
        first = {"1"} if "period" in heading.casefold() else set()
        if start and heading.casefold() == "hour" and start.minute == 0:
            first = {str(start.hour), f"{start:%H}", f"{start:%H:%M}"}
        if not hours <= first:
            raise InputError(f"{table.place}: {heading!r} could count from 0 or 1; {advice}")
    for column in table.unused:
        words, cells = headers.words(column.heading), distinct_cells(table, column)
        says_when = any(map(_WHEN_WORD.fullmatch, words)) or all(
            re.search(r"\d:\d\d", cell) for cell in cells
        )
        if (
            says_when
            and any(re.search(r"\d", cell) for cell in cells)
            and not any(map(_ENTRY_WORD.fullmatch, words))
        ):
            raise InputError(
                f"{table.place}: {quoted(column.heading)} seems to say when each bid is for; {advice}"
            )
    if clock:
        check_title_date(table, clock)
    dated = [row for row in table.rows[:1] if row.has("date")]
    if clock and start and dated:
        context = TimeContext(clock.zone, round_s=range(clock.start_utc_s, clock.start_utc_s + 1))
        day = datetime.fromtimestamp(read_times(dated, "date", context)[0], clock.zone)
        if day.date() != start.date():
            error = dated[0].error(f"its date is {day:%Y-%m-%d}, and the scenario starts on {start:%Y-%m-%d}")
            if clock.start_utc_s != parse_time(DEFAULT_START, clock.zone):
                raise error
            warn(str(error))
