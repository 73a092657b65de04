"""Reads the p2p market's two tables: the agents, and the profiles that they follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from te_chain.agents.prosumer import Outlook, Prosumer, Storage
from te_chain.core.errors import InputError
from te_chain.core.terms import Terms
from te_chain.core.units import MAX_ENERGY_J, to_price
from te_chain.grid.network import Network
from te_chain.inputs.tables import Row, Table, read_table

AGGREGATOR = "aggregator"

_RESOURCES = ("load", "solar", "wind")
_OPTIONAL = (
    *(f"{resource}_{what}" for resource in _RESOURCES for what in ("kw", "profile")),
    *("load_price", "elasticity", "min_share", "max_share", "renewable_price"),
    *("storage_kwh", "storage_kw", "efficiency", "wear_price", "min_charge", "start_charge"),
)


@dataclass(frozen=True)
class Profiles:
    """A value for each period. Shapes multiply an agent's kW."""

    rows: Sequence[Row]
    import_nano: Sequence[int]  # what the aggregator sells at
    export_nano: Sequence[int]  # what it buys at
    shapes: Mapping[str, Sequence[float]]

    def check(self, terms: Terms) -> None:
        for row, high, low in zip(self.rows, self.import_nano, self.export_nano, strict=True):
            if low < terms.price_floor_nano or high > terms.price_cap_nano:
                raise row.error(f"the prices are outside {_bounds(terms)}")


def read_agents(path: Path, currency: str | None) -> Table:
    table = read_table(path, ("participant", "bus", "connection_kw"), _OPTIONAL)
    table.check_currency(currency)
    if not len(table):
        raise InputError(f"{table.place}: it has no agents")
    lines: dict[str, int] = {}
    for row in table:
        name = row.participant()
        if name.casefold().startswith(AGGREGATOR):
            raise row.error(f"names that start with {AGGREGATOR!r} are the wholesale aggregator's")
        if lines.setdefault(name, row.line) != row.line:
            raise row.error(f"{name!r} is already in row {lines[name]}; an agent has one row")
    return table


def read_profiles(path: Path, agents: Table, currency: str | None) -> Profiles:
    """Reads the table of profiles, which must have a column for each shape that an agent uses."""
    shapes = sorted({shape for row in agents for resource in _RESOURCES if (shape := _shape(row, resource))})
    spare = [name for name in ("period", *_RESOURCES) if name not in shapes]
    table = read_table(path, ("import_price", "export_price", *shapes), spare)
    table.check_currency(currency)
    if not len(table):
        raise InputError(f"{table.place}: it has no periods")
    for number, row in enumerate(table, 1):
        if row.integer("period", number) != number:
            raise row.error(f"period should be {number}: the rows are the periods, in order and with no gaps")
        if row.price_nano("export_price") > row.price_nano("import_price"):
            raise row.error("export_price is above import_price; are the columns swapped?")
    return Profiles(
        table.rows,
        [row.price_nano("import_price") for row in table],
        [row.price_nano("export_price") for row in table],
        {shape: [row.number(shape, minimum=0) for row in table] for shape in shapes},
    )


def prosumer_of(
    row: Row,
    network: Network,
    profiles: Profiles,
    terms: Terms,
    *,
    lookahead: int,
    forecast_error: float,
    random: np.random.Generator,
) -> Prosumer:
    floor, cap = to_price(terms.price_floor_nano), to_price(terms.price_cap_nano)
    renewable_cost = row.number("renewable_price", 0)
    if row.has("renewable_price") and not floor <= renewable_cost <= cap:
        raise row.error(f"renewable_price is outside {_bounds(terms)}")
    storage = _storage(row)
    least = row.number("min_charge", 0.1)
    start = row.number("start_charge", max(least, 0.5), minimum=least, maximum=1)
    return Prosumer(
        name=row.participant(),
        bus=row.bus(network),
        connection_kw=row.number(
            "connection_kw", minimum=0.001, maximum=MAX_ENERGY_J / 1000 / terms.period_s
        ),
        outlooks=_outlooks(row, profiles, forecast_error, random),
        renewable_cost=renewable_cost,
        storage=storage,
        stored_kwh=start * storage.max_kwh if storage else 0.0,
        period_h=terms.period_s / 3600,
        lookahead=lookahead,
        price_floor=floor,
        price_cap=cap,
    )


def _bounds(terms: Terms) -> str:
    floor, cap = to_price(terms.price_floor_nano), to_price(terms.price_cap_nano)
    return f"price_floor and price_cap, {floor:g} to {cap:g}"


def _shape(row: Row, resource: str) -> str | None:
    return row.text(f"{resource}_profile", resource) if row.number(f"{resource}_kw", 0, minimum=0) else None


def _outlooks(row: Row, profiles: Profiles, error: float, random: np.random.Generator) -> list[Outlook]:
    imports, exports = to_price(1) * np.array([profiles.import_nano, profiles.export_nano])
    load_kw, solar_kw, wind_kw = (
        row.number(f"{resource}_kw") * np.array(profiles.shapes[shape])
        if (shape := _shape(row, resource))
        else np.zeros(len(imports))
        for resource in _RESOURCES
    )
    price = row.number("load_price", float(np.abs(imports).mean()) or 1.0, minimum=1e-6)
    slope = price / row.number("elasticity", 0.3, minimum=0.001) / (row.number("load_kw", 0) or 1)
    low, high = row.number("min_share", 0.5, minimum=0, maximum=1), row.number("max_share", 1.5, minimum=1)
    guess = 1 + random.uniform(-error, error, len(imports))
    columns = np.column_stack([load_kw, solar_kw + wind_kw, imports * guess, exports * guess]).tolist()
    return [
        Outlook(price + slope * usual_kw, slope, low * usual_kw, high * usual_kw, renewable_kw, buy, sell)
        for usual_kw, renewable_kw, buy, sell in columns
    ]


def _storage(row: Row) -> Storage | None:
    size_kwh, power_kw = (row.number(column, 0, minimum=0) for column in ("storage_kwh", "storage_kw"))
    if bool(size_kwh) != bool(power_kw):
        raise row.error("storage needs both storage_kwh and storage_kw, or neither")
    if not size_kwh:
        return None
    return Storage(
        min_kwh=size_kwh * row.number("min_charge", 0.1, minimum=0, maximum=1),
        max_kwh=size_kwh,
        power_kw=power_kw,
        efficiency=row.number("efficiency", 0.95, minimum=0.01, maximum=1),
        wear_cost=row.number("wear_price", 0, minimum=0),
    )
