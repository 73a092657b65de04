"""Scenario files: which market to run, on which files, under which terms."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from te_chain.core.errors import InputError
from te_chain.grid.network import Network
from te_chain.inputs import bundled
from te_chain.inputs.bids import BidRow, read_bids
from te_chain.inputs.documents import Key, read_yaml
from te_chain.inputs.messages import quoted, suggestion
from te_chain.inputs.meters import MeterData, load_meters
from te_chain.inputs.money import same_currency
from te_chain.inputs.networks import locate_network, read_network
from te_chain.inputs.networks.ratings import with_ratings
from te_chain.inputs.prices import read_price_series
from te_chain.inputs.profiles import read_profiles
from te_chain.inputs.rows import Table
from te_chain.inputs.series import SeriesSummary
from te_chain.inputs.settings import LoadScale, Price, PriceFile, Section, SeriesFile, Settings, Share

__all__ = [
    "LoadScale",
    "Price",
    "PriceFile",
    "Scenario",
    "Section",
    "SeriesFile",
    "Settings",
    "Share",
    "load_scenario",
    "scenario_from_files",
]

_Model = TypeVar("_Model", bound=BaseModel)


@dataclass(frozen=True)
class Scenario:
    name: str
    document: Mapping[str, Any]
    file: Path | None = None
    lines: Mapping[Key, int] = field(default_factory=dict)
    # Each series that has been read so far, as "price" or "power", for `te-chain check` to show.
    series_read: dict[SeriesSummary, str] = field(default_factory=dict, compare=False, repr=False)
    # Each currency that a file has stated so far, with the first file that did.
    currencies: dict[str, str] = field(default_factory=dict, compare=False, repr=False)

    @property
    def market(self) -> str:
        return self.shared.market

    @cached_property
    def shared(self) -> Settings:
        """The keys that all markets share, for code that does not know the market."""
        if "market" not in self.document:
            return self.settings(Settings)
        return self._validate(
            Settings, {k: v for k, v in self.document.items() if k in Settings.model_fields}
        )

    def settings(self, model: type[_Model]) -> _Model:
        """Returns every key, checked against a market's own model."""
        return self._validate(model, self.document)

    def path(self, relative: str | Path) -> Path:
        """Returns the path of a file that the scenario names."""
        folder = self.file.parent if self.file else Path()
        path = folder / relative
        return path if path.exists() else folder / str(relative).replace("\\", "/")

    def network(self, settings: Settings) -> Network:
        if settings.network is None:
            raise self.error("network", "is missing; name a network file or a bundled model such as ieee33")
        network = read_network(locate_network(settings.network, self.path), settings.phases)
        network = self._rerated(network, settings.ratings_kva)
        if settings.raise_overloaded_ratings:
            from te_chain.inputs.networks.assumed import raise_overloaded

            network = raise_overloaded(network, self.file or self.name)
        if not (limits := settings.model_dump(include={"vm_min_pu", "vm_max_pu"}, exclude_none=True)):
            return network
        buses = tuple(replace(bus, **limits) for bus in network.buses)
        for bus in (bus for bus in buses if bus.vm_min_pu > bus.vm_max_pu and bus.vm_set_pu is None):
            raise self.error(next(iter(limits)), f"is beyond the other voltage limit of bus {bus.name}")
        return replace(network, buses=buses)

    def _rerated(self, network: Network, ratings_kva: Mapping[str, float | None]) -> Network:
        if not ratings_kva:
            return network
        try:
            return with_ratings(network, ratings_kva)
        except ValueError as error:
            raise self.error("ratings_kva", str(error)) from None

    def bids(
        self, settings: Settings, network: Network | None, extra: tuple[str, ...] = ()
    ) -> tuple[BidRow, ...]:
        if settings.bids is None:
            raise self.error("bids", "is missing; name the file of bids")
        path = self.path(settings.bids)
        bids = read_bids(path, network, clock=settings.clock, currency=settings.currency, extra=extra)
        if bids:
            self.note_currencies(bids[0].source.table)
        return bids

    def prices(self, settings: Settings, source: SeriesFile, periods: int) -> tuple[int, ...]:
        """Returns the price in nano for each of that many periods from the start."""
        path = self.path(source.file)
        prices, summary = read_price_series(path, source, settings.clock, periods, settings.currency)
        self.series_read[summary] = "price"
        self.note_currency(summary.currency, summary.place)
        return tuple(each for each in prices if each is not None)

    def note_currencies(self, table: Table) -> None:
        """Does `note_currency` for each currency of a table whose prices have been read."""
        for currency in table.currencies():
            self.note_currency(currency, table.place)

    def note_currency(self, currency: str | None, place: str) -> None:
        """Refuses a file in another currency than an earlier file, even if the scenario names none."""
        for other, other_place in self.currencies.items():
            if not same_currency(currency, other):
                raise InputError(
                    f"{place}: its prices are in {currency}, and those of {other_place} are in {other}"
                )
        if currency:
            self.currencies.setdefault(currency, place)

    def power_kw(self, settings: Settings, source: SeriesFile, periods: int) -> tuple[float, ...]:
        """Returns the mean power in each of that many periods from the start."""
        ((values, summary),) = read_profiles(self.path(source.file), [source], settings.clock, periods)
        self.series_read[summary] = "power"
        return values

    def meter_files(self, settings: Settings, path: str | Path | None = None) -> list[MeterData]:
        """Returns the readings in `path`, or else in each of the scenario's own meter files."""
        named = (settings.meters,) if isinstance(settings.meters, str) else settings.meters or ()
        names, columns, layout = settings.meter_names, settings.meter_columns, settings.meter_layout
        return [
            load_meters(each, settings.clock, names=names, columns=columns, layout=layout)
            for each in ([path] if path else [self.path(name) for name in named if name])
        ]

    def meters(self, settings: Settings, path: str | Path | None = None) -> MeterData | None:
        """Returns the readings of the one meter file, if there is one."""
        files = self.meter_files(settings, path)
        if len(files) > 1:
            raise self.error("meters", "lists several files, and a round is settled on one")
        return files[0] if files else None

    def error(self, key: str, message: str) -> InputError:
        """Returns an error that reads "FILE, line N: KEY MESSAGE"."""
        return InputError(f"{self._place((key,))}: {key} {message}")

    def _place(self, key: Key) -> str:
        line = self.lines.get(key) if key else None
        return f"{self.file or self.name}" + (f", line {line}" if line else "")

    def _validate(self, model: type[_Model], document: Mapping[str, Any]) -> _Model:
        # A community may list several markets. Code that takes one gets the first.
        if isinstance(markets := document.get("market"), list) and markets:
            document = {**document, "market": markets[0]}
        try:
            return model.model_validate(document)
        except ValidationError as error:
            # A misspelt key also makes the right one go missing, so it is told first.
            problems = sorted(
                error.errors(), key=lambda each: (each["type"] != "extra_forbidden", -len(each["loc"]))
            )
            told: dict[Key, str] = {}
            for problem in problems:
                key = _written(document, problem["loc"], problem["type"] == "missing")
                if not any(other[: len(key)] == key for other in told):
                    told[key] = f"{self._place(key)}: {_explain(model, key, problem)}"
            raise InputError("\n".join(list(told.values())[:10])) from None


def load_scenario(
    name_or_path: str | Path, network: str | Path | None = None, bids: str | Path | None = None
) -> Scenario:
    """Loads a scenario file, a folder that holds one, or an example. `network` and `bids` replace its own."""
    path = Path(name_or_path)
    if (path / bundled.SCENARIO_FILE).is_file():
        path /= bundled.SCENARIO_FILE
    elif not path.is_file() and str(name_or_path) in bundled.example_names():
        path = bundled.example_path(str(name_or_path))
    elif not path.exists() and not path.suffix:
        hint = suggestion(path.name, bundled.example_names()) or "; `te-chain examples` lists the examples"
        raise InputError(f"{path}: there is no such scenario file or example{hint}")
    document, lines = read_yaml(path)
    if not isinstance(document, dict):
        raise InputError(f"{path}: a scenario is a YAML file of keys and values, such as `market: dlmp`")
    if network is not None:
        found = locate_network(str(network), Path)
        document["network"] = str(found.absolute() if isinstance(found, Path) else found)
    if bids is not None:
        document["bids"] = str(Path(bids).absolute())
    name = path.absolute().parent.name if path.name == bundled.SCENARIO_FILE else path.stem
    return Scenario(name, document, path, lines)


def scenario_from_files(network: str | Path, bids: str | Path) -> Scenario:
    """Returns a scenario for one hour of the nodal auction."""
    return Scenario(Path(bids).stem, {"market": "dlmp", "network": str(network), "bids": str(bids)})


def _written(document: Any, location: Key, missing: bool) -> Key:
    """Returns the keys as the user wrote them, without the names that pydantic gives to a union's members."""
    key: list[str | int] = []
    for part in location:
        in_list = isinstance(document, list) and isinstance(part, int) and part < len(document)
        if in_list or (isinstance(document, Mapping) and part in document):
            key.append(part)
            document = document[part]
    return (*key, location[-1]) if missing else tuple(key)


def _explain(model: type[BaseModel], key: Key, problem: Mapping[str, Any]) -> str:
    name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
    if problem["type"] == "extra_forbidden":
        known = _keys(model, key[:-1])
        hint = suggestion(str(key[-1]), known) or f"; the keys are {', '.join(known)}"
        return f"there is no key {quoted(name)}{hint}"
    if problem["type"] == "missing":
        return f"{name} is missing"
    if problem["type"] == "value_error":
        return f"{name}: " * bool(name) + str(problem["msg"]).removeprefix("Value error, ")
    cause = re.sub(r"^\w+ should", "it should", problem["msg"])
    if problem["type"] == "literal_error":
        cause += suggestion(str(problem["input"]), re.findall(r"'([^']*)'", cause))
    value = "empty" if problem["input"] is None else quoted(problem["input"])
    return f"{name} is {value}, and {cause}"


def _keys(model: type[BaseModel], key: Key) -> list[str]:
    """Returns the keys that are allowed under a key."""
    models = [model]
    for part in key:
        fields = [
            each.model_fields[part] for each in models if part in each.model_fields and isinstance(part, str)
        ]
        models = [inner for each in fields for inner in _models(each.annotation)] or models
    return list(
        dict.fromkeys(info.alias or name for each in models for name, info in each.model_fields.items())
    )


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    for inner in get_args(annotation):
        yield from _models(inner)
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
