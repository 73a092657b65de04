"""Reads a community's connections from a table of homes or a SimBench grid, and their time series."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from te_chain.agents.config import AgentConfig
from te_chain.core.errors import InputError
from te_chain.core.units import NANO
from te_chain.grid.linear import Floats
from te_chain.grid.network import Network
from te_chain.inputs.networks import SIMBENCH
from te_chain.inputs.prices import read_price_series
from te_chain.inputs.profiles import read_profiles
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.settings import SeriesFile
from te_chain.inputs.tables import Row, read_table
from te_chain.inputs.timeline import DAY_S, Timeline, TimeSeries
from te_chain.inputs.times import Clock
from te_chain.scenarios.community_settings import CommunitySettings

_Model = TypeVar("_Model", bound=BaseModel)

# These accounts are listed beside the homes in a run's payouts, so a home cannot share their names.
POSTS = ("grid", "supplier", "tax")
_COLUMNS = (
    *("load", "load_scale", "solar", "solar_scale", "battery_kwh", "battery_power_kw"),
    *("car_kwh", "charger_kw", "car_from_hour", "car_by_hour", "trip_kwh", "import_kw", "export_kw", "bids"),
)
_PRICE_KEYS = ("buy_below", "sell_above")
# A car in the table charges as soon as it is plugged in, since no tariff exceeds this limit.
_ALWAYS = 1e5
# SimBench's profiles are quarter hours from the start of 2016 in Germany.
SIMBENCH_START, SIMBENCH_ZONE = "2016-01-01 00:00", "Europe/Berlin"
_SIMBENCH_START_UTC_S, _SIMBENCH_STEP_S = 1_451_602_800, 900


def table_homes(scenario: Scenario, settings: CommunitySettings, network: Network) -> list[AgentConfig]:
    """Returns an agent for each row of the table of homes."""
    if settings.homes is None:
        return []
    table = read_table(scenario.path(settings.homes), ["name", "bus"], _COLUMNS)
    if not len(table):
        raise InputError(f"{table.place}: there are no rows")
    taken = {*POSTS, *(agent.name.casefold() for agent in settings.agents)}
    for row in table:
        if (name := row.participant("name")).casefold() in taken:
            raise row.error(f"the name {name!r} is taken")
        taken.add(name.casefold())
    return [_table_home(row, settings, network) for row in table]


def _table_home(row: Row, settings: CommunitySettings, network: Network) -> AgentConfig:
    def series(column: str) -> dict[str, Any]:
        if settings.profiles is None:
            raise row.error(f"{column} names a column, so the scenario needs the key `profiles`")
        scale = row.number(f"{column}_scale", 1, minimum=0)
        return {
            "file": settings.profiles,
            "column": row.text(column),
            "unit": settings.profiles_unit,
            "scale": scale,
        }

    keys: dict[str, Any] = {
        "name": row.participant("name"),
        "bus": network.buses[row.bus(network)].name,
        "bids": row.flag("bids", True),
    }
    keys |= {name: row.number(name, minimum=0) for name in ("import_kw", "export_kw") if row.has(name)}
    for column, needed in (
        *(("load_scale", "load"), ("solar_scale", "solar"), ("battery_power_kw", "battery_kwh")),
        *((each, "car_kwh") for each in ("charger_kw", "trip_kwh")),
    ):
        if row.number(column, 0) and not row.has(needed):
            raise row.error(f"{column} is given, and {needed} is empty")
    if row.has("load"):
        keys["load"] = {"critical_kw": series("load")}
    if row.has("solar"):
        keys["generators"] = [{"available_kw": series("solar")}]
    if capacity_kwh := row.number("battery_kwh", 0, minimum=0):
        power_kw = row.number("battery_power_kw", capacity_kwh / 2, minimum=0)
        keys["battery"] = {"capacity_kwh": capacity_kwh, "charge_kw": power_kw}
    if capacity_kwh := row.number("car_kwh", 0, minimum=0):
        keys["limits"] = {"super_flexible": _ALWAYS, "flexible": _ALWAYS}
        trip_kwh = row.number("trip_kwh", minimum=0)
        keys["vehicle"] = {
            "capacity_kwh": capacity_kwh,
            "charge_kw": row.number("charger_kw", 3.7, minimum=0),
            "from_hour": row.number("car_from_hour", 18),
            "by_hour": row.number("car_by_hour", 7),
            "trip_kwh": trip_kwh,
            "initial_soc": 0.8,
        }
    try:
        return AgentConfig.model_validate(keys)
    except ValidationError as error:
        problem = error.errors()[0]
        place = "".join(f"{part}: " for part in problem["loc"])
        raise row.error(f"{place}{problem['msg'].removeprefix('Value error, ')}") from None


def with_series(
    scenario: Scenario, agents: Sequence[AgentConfig], timeline: Timeline, history: int
) -> list[AgentConfig]:
    """Returns the agents with a time series in place of each file that they name. A file is parsed once.

    A series also covers `history` periods before the start, as far as its file does.
    """
    wanted: defaultdict[tuple[SeriesFile, str], dict[SeriesFile, None]] = defaultdict(dict)

    def note(source: SeriesFile, key: str, name: str) -> SeriesFile:
        wanted[table_of(source), _kind(key)][source] = None
        return source

    for agent in agents:
        _replaced(scenario, agent, agent.name, timeline, note)
    values = {
        (source, kind): column
        for (_, kind), sources in wanted.items()
        for source, column in zip(
            sources, _read(scenario, list(sources), kind, timeline, history), strict=True
        )
    }

    def series(source: SeriesFile, key: str, name: str) -> TimeSeries:
        column = values[source, _kind(key)]
        if _kind(key) == "power" and (negative := np.flatnonzero(column < 0)).size:
            when = timeline.local(int(negative[0]) - history)
            raise InputError(
                f"{scenario.path(source.file)}: the {key} of {name} would be {column[negative[0]]:g} at "
                f"{when:%Y-%m-%d %H:%M}, and cannot be negative. If the file counts it so, add `scale: -1`"
            )
        return TimeSeries(timeline.utc_s(-history), timeline.period_s, column)

    return [_replaced(scenario, agent, agent.name, timeline, series) for agent in agents]


def _replaced(
    scenario: Scenario,
    config: _Model,
    name: str,
    timeline: Timeline,
    change: Callable[[SeriesFile, str, str], Any],
) -> _Model:
    """Returns a copy of an agent's configuration, or of a part of it, with `change` applied to each file."""
    changes: dict[str, Any] = {}
    for key, value in config:
        if isinstance(value, SeriesFile):
            changes[key] = change(value, key, name)
        elif isinstance(value, BaseModel):
            changes[key] = _replaced(scenario, value, name, timeline, change)
        elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
            changes[key] = tuple(_replaced(scenario, each, name, timeline, change) for each in value)
        elif isinstance(value, tuple):
            check_daily(scenario, "agents", f"give {name}'s {key}", value, timeline)
    return config.model_copy(update=changes)


def table_of(source: SeriesFile) -> SeriesFile:
    """Returns the keys that all columns of one parse must share."""
    return source.model_copy(update={"column": None, "unit": None, "scale": 1, "add": 0})


def _kind(key: str) -> str:
    return "power" if key.endswith("_kw") else "price" if key in _PRICE_KEYS else "number"


def _read(
    scenario: Scenario, sources: Sequence[SeriesFile], kind: str, timeline: Timeline, history: int
) -> Iterator[Floats]:
    path, clock = (
        scenario.path(sources[0].file),
        Clock(timeline.utc_s(-history), timeline.period_s, timeline.zone),
    )
    count = history + timeline.periods
    needed = range(history, count)
    if kind == "price":
        for source in sources:
            prices_nano, summary = read_price_series(
                path, source, clock, count, scenario.shared.currency, needed
            )
            scenario.series_read[summary] = kind
            scenario.note_currency(summary.currency, summary.place)
            yield np.array(prices_nano, float) / NANO
        return
    for column, summary in read_profiles(
        path, sources, clock, count, needed=needed, as_power=kind == "power"
    ):
        if kind == "power":
            scenario.series_read[summary] = kind
        yield np.array(column)


def check_daily(scenario: Scenario, key: str, what: str, values: tuple[Any, ...], timeline: Timeline) -> None:
    """Refuses a daily profile that has one value for each period of a longer run."""
    if len(values) == timeline.periods > 1 and timeline.periods * timeline.period_s > DAY_S + 3600:
        raise scenario.error(
            key,
            f"{what} {len(values)} values, one for each period of the run, but a list is one day that "
            "repeats. Put a longer series in a file, and name it as {file: ..., column: ...}",
        )


def simbench_homes(
    scenario: Scenario, settings: CommunitySettings, network: Network, timeline: Timeline, history: int
) -> tuple[Network, list[AgentConfig]]:
    """Returns the network without its fixed load, and an agent for each bus that has equipment."""
    if not (settings.network or "").startswith(f"{SIMBENCH}1-LV-"):
        raise scenario.error(
            "profiles", "is simbench, which needs a network such as simbench:1-LV-rural1--0-sw"
        )
    import simbench

    from te_chain.inputs.networks.pandapower_files import simbench_net

    net = simbench_net((settings.network or "").removeprefix(SIMBENCH))
    with warnings.catch_warnings(action="ignore"):
        profiles_mw = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    minutes = (timeline.utc_s(-history) - _SIMBENCH_START_UTC_S) // 60 + np.arange(
        (history + timeline.periods) * timeline.period_s // 60
    )
    rows = (minutes * 60 // _SIMBENCH_STEP_S).reshape(history + timeline.periods, -1)
    if rows[history, 0] < 0 or rows[-1, -1] >= len(profiles_mw["load", "p_mw"]):
        raise scenario.error(
            "profiles", "is simbench, whose profiles cover 2016; keep start and days within it"
        )

    def series(table: str, bus: int) -> TimeSeries | None:
        if not len(elements := net[table].index[net[table].bus == bus]):
            return None
        power_kw = 1000 * profiles_mw[table, "p_mw"][elements].sum(axis=1).to_numpy().clip(0)
        values = np.where(rows >= 0, power_kw[rows.clip(0)], np.nan).mean(axis=1)
        return TimeSeries(timeline.utc_s(-history), timeline.period_s, values)

    homes = list(_simbench_homes(net, series))
    buses = tuple(replace(bus, load_kw=0.0, load_kvar=0.0) for bus in network.buses)
    return replace(network, buses=buses), homes


def _simbench_homes(net: Any, series: Callable[[str, int], TimeSeries | None]) -> Iterator[AgentConfig]:
    for bus in sorted({*net.load.bus, *net.sgen.bus, *net.storage.bus}):
        keys: dict[str, Any] = {
            "name": f"bus{bus}",
            "bus": str(bus),
            "load": {},
            "generators": [{"available_kw": 0}],
        }
        if len(units := net.storage[net.storage.bus == bus]):
            power_kw = 1000 * units.sn_mva.abs().sum()
            keys["battery"] = {"capacity_kwh": 1000 * units.max_e_mwh.sum(), "charge_kw": power_kw}
        home = AgentConfig.model_validate(keys)
        load, solar = series("load", bus), series("sgen", bus)
        assert home.load
        yield home.model_copy(
            update={
                "load": load and home.load.model_copy(update={"critical_kw": load}),
                "generators": (home.generators[0].model_copy(update={"available_kw": solar}),)
                if solar
                else (),
            }
        )
