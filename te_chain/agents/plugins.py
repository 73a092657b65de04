"""Strategies by name. A scenario can only name one; the user's code, environment or packages supply it."""

import os
import pkgutil
import runpy
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from typing import Any, TypeAlias

from te_chain.agents.risk import RiskBased
from te_chain.agents.strategy import Strategy, Truthful, ZeroIntelligence
from te_chain.core.errors import InputError

ENTRY_POINTS = "te_chain.strategies"
VARIABLE = "TE_CHAIN_STRATEGIES"

Factory: TypeAlias = Callable[..., Strategy]

_registered: dict[str, Factory] = {
    "risk-based": RiskBased,
    "truthful": Truthful,
    "zero-intelligence": ZeroIntelligence,
}


def register_strategy(name: str, factory: Factory) -> None:
    """Makes a strategy available to agents under a name.

    Args:
        name: What an agent's `strategy` key says. It replaces an earlier strategy of that name.
        factory: Returns a `Strategy`, as its class does. Each agent calls it once, with its `options` as
            keywords.
    """
    _registered[name] = factory


def plug_in(spec: str) -> None:
    """Loads and registers NAME=FILE.py:CLASS or NAME=MODULE:CLASS. This runs that code."""
    name, source, attribute = _parse(spec)
    try:
        if source.endswith(".py"):
            factory = runpy.run_path(source)[attribute]
        else:
            factory = pkgutil.resolve_name(f"{source}:{attribute}")
    except Exception as error:
        raise InputError(f"the strategy {spec!r} cannot be loaded: {error!r}") from error
    register_strategy(name, factory)


def make_strategy(name: str, options: Mapping[str, Any]) -> Strategy:
    factory = _factory(name)
    try:
        strategy = factory(**options)
    except (TypeError, ValueError) as error:
        raise InputError(f"the strategy {name!r} refuses its options: {error}") from error
    if not isinstance(strategy, Strategy):
        raise InputError(f"the strategy {name!r} is not a te_chain.agents.Strategy")
    return strategy


def _factory(name: str) -> Factory:
    if name in _registered:
        return _registered[name]
    specs = {_parse(spec)[0]: spec for spec in os.environ.get(VARIABLE, "").split(",") if spec.strip()}
    installed = {point.name: f"{point.name}={point.value}" for point in entry_points(group=ENTRY_POINTS)}
    known = installed | specs
    if name not in known:
        raise InputError(
            f"there is no strategy {name!r}; choose one of {', '.join([*_registered, *known])}, "
            f"or plug in your own with {VARIABLE}=NAME=FILE.py:CLASS"
        )
    plug_in(known[name])
    return _registered[name]


def _parse(spec: str) -> tuple[str, str, str]:
    name, _, target = spec.strip().partition("=")
    source, _, attribute = target.rpartition(":")
    if not (name and source and attribute):
        raise InputError(f"write a strategy as NAME=FILE.py:CLASS or NAME=MODULE:CLASS, not {spec!r}")
    return name, source, attribute
