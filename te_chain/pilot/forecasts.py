"""Moves a community to the present, on the forecasts that have arrived."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from te_chain.agents.config import AgentConfig
from te_chain.core.errors import InputError
from te_chain.core.tariff import midnight_utc_s
from te_chain.grid.linear import Floats
from te_chain.inputs.profiles import read_profiles
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.settings import SeriesFile
from te_chain.inputs.timeline import Timeline, TimeSeries
from te_chain.inputs.times import Clock
from te_chain.pilot.inbox import FolderService, Inbox
from te_chain.scenarios.community import Community
from te_chain.scenarios.community_homes import table_homes, table_of

# Agents run their equipment again over this many past days, to estimate what their batteries hold.
_PAST_DAYS, _COMING_DAYS = 7, 3
_MOST_DAYS_AHEAD = 370
_MOST_OVER_CONNECTION = 10

_Config = TypeVar("_Config", bound=BaseModel)
# Gives the new value for a time series, from the series, its key, and where the scenario read it.
_Change = Callable[[TimeSeries, str, SeriesFile | None], TimeSeries]


class Outlook:
    """A community over the days around a given time.

    Each series takes the newest forecast, or else the scenario's own value for that time, or else its value
    at the same time of the last day that has one.
    """

    def __init__(
        self, scenario: Scenario, community: Community, first_utc_s: int = 0, inbox: Inbox | None = None
    ) -> None:
        self._scenario, self._community, self._first_utc_s = scenario, community, first_utc_s
        self._inbox, settings = inbox, community.settings
        self._written = {
            config.name: config
            for config in (*settings.agents, *table_homes(scenario, settings, community.network))
        }
        self._members = {config.name: community.home(config).member for config in community.agents}
        # By the scenario's file: each column of power that it reads, with the most kW that is credible.
        self._tables: defaultdict[SeriesFile, dict[SeriesFile, float]] = defaultdict(dict)
        for config in community.agents:
            self._note_sources(config)
        self.known_until = 2**40  # of the last community: when the first series ends, before it is filled in

    def version(self, now: int) -> object:
        """Returns a value that changes whenever `at` would give another community."""
        return self._timeline(now), self._inbox and self._inbox.accepted()[-1:]

    def at(self, now: int) -> Community:
        """Returns the community from a week before a time until the end of the day after the next."""
        community, timeline = self._community, self._timeline(now)
        forecasts: dict[SeriesFile, Floats] = {}
        for path in self._inbox.accepted() if self._inbox else ():
            try:
                columns = self._read(path, timeline)
            except InputError:  # The scenario has gained a column since the file was accepted.
                continue
            for source, values in columns.items():
                forecasts[source] = np.where(np.isnan(values), forecasts.get(source, np.nan), values)
        self.known_until = timeline.end_utc_s
        agents = tuple(self._moved(config, timeline, forecasts) for config in community.agents)
        first = community.tariff.days[0]
        mean_nano = community.tariff.prices_nano(first.start_utc_s, first.end_utc_s)[::-1]
        conditions = replace(
            community.conditions,
            timeline=timeline,
            history=0,
            tariffs_nano=[mean_nano] * timeline.periods,
            forecast="perfect",  # The series are the forecast.
        )
        return replace(community, conditions=conditions, agents=agents)

    def check(self, path: Path, now: int) -> None:
        """Raises InputError unless a file is a credible forecast, laid out as one of the scenario's."""
        near = self._timeline(now)
        timeline = replace(near, periods=_MOST_DAYS_AHEAD * 86_400 // near.period_s)
        columns = self._read(path, timeline)
        if all(np.isnan(values[max(timeline.period_at(now), 0) :]).all() for values in columns.values()):
            raise InputError(f"{path}: it has no value for the coming year; check its dates")
        most_kw = {source: kw for sources in self._tables.values() for source, kw in sources.items()}
        for source, values in columns.items():
            for period in np.flatnonzero((values < 0) | (values > most_kw[source])).tolist():
                raise InputError(
                    f"{path}: {source.column or 'the power'} gives {values[period]:g} kW at "
                    f"{timeline.local(period):%Y-%m-%d %H:%M}, which is negative or over "
                    f"{_MOST_OVER_CONNECTION} times the connection. Check the unit"
                )

    def _timeline(self, now: int) -> Timeline:
        zone, period_s = self._community.timeline.zone, self._community.timeline.period_s
        today = datetime.fromtimestamp(max(now, self._first_utc_s), zone).date()
        start = max(midnight_utc_s(today - timedelta(_PAST_DAYS), zone), self._first_utc_s)
        end = midnight_utc_s(today + timedelta(_COMING_DAYS), zone)
        return Timeline(start, period_s, (end - start) // period_s, zone)

    def _note_sources(self, config: AgentConfig) -> None:
        member = self._members[config.name]
        most_kw = _MOST_OVER_CONNECTION * max(member.import_w, member.export_w) / 1000

        def note(series: TimeSeries, key: str, source: SeriesFile | None) -> TimeSeries:
            if source and key.endswith("_kw"):
                sources = self._tables[table_of(source)]
                sources[source] = max(most_kw, sources.get(source, 0))
            return series

        _changed(config, self._written.get(config.name), note)

    def _read(self, path: Path, timeline: Timeline) -> dict[SeriesFile, Floats]:
        clock, found, errors = Clock(timeline.start_utc_s, timeline.period_s, timeline.zone), [], []
        for sources in map(list, self._tables.values()):
            try:
                columns = read_profiles(path, sources, clock, timeline.periods, needed=range(0))
            except InputError as error:
                errors.append(error)
            else:
                found.append({s: np.array(values) for s, (values, _) in zip(sources, columns, strict=True)})
        if len(found) > 1:  # Its columns do not tell which of the scenario's files it continues.
            found = [each for each in found if Path(next(iter(each)).file).name == path.name]
            errors = [
                InputError(f"{path}: it fits several of the scenario's files, so give it the name of one")
            ]
        if not found:
            raise next(
                iter(errors), InputError(f"{path}: the scenario takes no load or generation from a file")
            )
        return found[0]

    def _moved(
        self, config: AgentConfig, timeline: Timeline, forecasts: dict[SeriesFile, Floats]
    ) -> AgentConfig:
        member = self._members[config.name]

        def move(series: TimeSeries, key: str, source: SeriesFile | None) -> TimeSeries:
            values = _values_during(series, timeline)
            if source in forecasts:
                values = np.where(np.isnan(forecasts[source]), values, forecasts[source])
            known = np.flatnonzero(~np.isnan(values))
            self.known_until = min(self.known_until, timeline.utc_s(int(known.max(initial=-1)) + 1))
            _fill(values, series, timeline)
            if key == "critical_kw":
                values = values.clip(max=member.import_w / 1000)
            return TimeSeries(timeline.start_utc_s, timeline.period_s, values)

        # The connection stays as registered. Half a watt less is rounded up to the same number.
        connection = {
            "import_kw": (member.import_w - 0.5) / 1000,
            "export_kw": (member.export_w - 0.5) / 1000,
        }
        return _changed(config, self._written.get(config.name), move).model_copy(update=connection)


class ForecastFolder(FolderService):
    """Admits forecasts to the folder that an outlook reads."""

    def __init__(self, inbox: Inbox, outlook: Outlook, now: Callable[[], int]) -> None:
        super().__init__(inbox)
        self._outlook, self._now = outlook, now

    def take(self, path: Path) -> str:
        self._outlook.check(path, self._now())
        return ""


def _changed(config: _Config, written: Any, change: _Change) -> _Config:
    """Returns a configuration with each time series changed. `written` is the same one, with its files."""
    changes: dict[str, Any] = {}
    for key, value in config:
        source = getattr(written, key, None)
        if isinstance(value, TimeSeries):
            changes[key] = change(value, key, source)
        elif isinstance(value, BaseModel):
            changes[key] = _changed(value, source, change)
        elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
            sources: Iterable[Any] = source or [None] * len(value)
            changes[key] = tuple(_changed(*pair, change) for pair in zip(value, sources, strict=True))
    return config.model_copy(update=changes)


def _values_during(series: TimeSeries, timeline: Timeline) -> Floats:
    places = (timeline.start_utc_s - series.start_utc_s) // series.period_s + np.arange(timeline.periods)
    inside = (places >= 0) & (places < len(series.values))
    return np.where(inside, series.values[places.clip(0, len(series.values) - 1)], np.nan)


def _fill(values: Floats, series: TimeSeries, timeline: Timeline) -> None:
    """Fills each gap from the day before, or at first from the last day of the scenario's own series."""
    scenario_days = Timeline(series.start_utc_s, series.period_s, len(series.values), timeline.zone)
    last_days = range(max(len(series.values) - 2 * 86_400 // series.period_s, 0), len(series.values))
    usual = {scenario_days.minute_of_day(period): series.values[period] for period in last_days}
    for period in np.flatnonzero(np.isnan(values)).tolist():
        earlier = timeline.day_before(period)
        values[period] = (
            values[earlier] if earlier >= 0 else usual.get(timeline.minute_of_day(period), np.nan)
        )
