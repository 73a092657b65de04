"""Local electricity markets on a distribution feeder, settled on an EVM chain.

These names are the stable interface. Each loads on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from te_chain.agents.plugins import register_strategy
    from te_chain.agents.strategy import Strategy
    from te_chain.api import Market, audit_archive, clear_scenario, compare_scenario, run_scenario
    from te_chain.chain import Chain, Key, load_key
    from te_chain.client.opening import Timetable
    from te_chain.client.orders import Orders
    from te_chain.core.errors import ChainError, InputError, MarketError, TeChainError
    from te_chain.inputs.messages import InputWarning
    from te_chain.markets.p2p.negotiation import negotiate
    from te_chain.markets.p2p.refusal import without_parties

__all__ = [
    "Chain",
    "ChainError",
    "InputError",
    "InputWarning",
    "Key",
    "Market",
    "MarketError",
    "Orders",
    "Strategy",
    "TeChainError",
    "Timetable",
    "audit_archive",
    "clear_scenario",
    "compare_scenario",
    "load_key",
    "negotiate",
    "register_strategy",
    "run_scenario",
    "without_parties",
]

_MODULES = {
    **dict.fromkeys(("Market", "audit_archive", "clear_scenario", "compare_scenario", "run_scenario"), "api"),
    **dict.fromkeys(("ChainError", "InputError", "MarketError", "TeChainError"), "core.errors"),
    **dict.fromkeys(("Chain", "Key", "load_key"), "chain"),
    "Timetable": "client.opening",
    "Orders": "client.orders",
    "InputWarning": "inputs.messages",
    "Strategy": "agents.strategy",
    "register_strategy": "agents.plugins",
    "negotiate": "markets.p2p.negotiation",
    "without_parties": "markets.p2p.refusal",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
