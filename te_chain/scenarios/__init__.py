"""Turns a scenario into the participants and rounds of its market."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from te_chain.markets import MARKETS, module_name

if TYPE_CHECKING:
    from te_chain.inputs.scenario import Scenario, Settings
    from te_chain.scenarios.simulation import Simulation


def load_simulation(scenario: "Scenario") -> "Simulation":
    """Reads and checks every file of the scenario. Nothing is cleared yet."""
    from te_chain.scenarios.daily import settled_daily

    return settled_daily(scenario, _module(scenario).simulation)


def load_settings(scenario: "Scenario") -> "Settings":
    """The scenario's keys, with its own market's defaults."""
    module = _module(scenario)
    read = getattr(module, "read_settings", lambda _: scenario.settings(module.Settings))
    settings: Settings = read(scenario)
    return settings


def market_module(market: str) -> ModuleType:
    return import_module(f"{__name__}.{module_name(market)}")


def _module(scenario: "Scenario") -> ModuleType:
    from te_chain.inputs.messages import quoted, suggestion

    if is_community(scenario.document):
        return import_module(f"{__name__}.community")
    if scenario.market not in MARKETS:
        hint = suggestion(scenario.market, MARKETS)
        raise scenario.error("market", f"is {quoted(scenario.market)}, not one of {', '.join(MARKETS)}{hint}")
    return market_module(scenario.market)


def is_community(document: Mapping[str, Any]) -> bool:
    """Returns whether a scenario describes a community, and not the bids or agents of one market alone."""
    if (
        isinstance(document.get("market"), list)
        or "homes" in document
        or document.get("profiles") == "simbench"
    ):
        return True
    agents = document.get("agents")
    if not isinstance(agents, list | tuple):
        return False
    # The double auction also has agents of its own, which deliver exactly what they trade.
    return (
        document.get("market") != "double-auction"
        or not {"days", "forecast", "round_periods"}.isdisjoint(document)
        or _has_key([agents, document.get("tariffs")], {"file", "bids"})
    )


def _has_key(value: Any, keys: set[str]) -> bool:
    if isinstance(value, Mapping):
        inner = [each for key, each in value.items() if key != "options"]
        return not keys.isdisjoint(value) or _has_key(inner, keys)
    return isinstance(value, list | tuple) and any(_has_key(each, keys) for each in value)
