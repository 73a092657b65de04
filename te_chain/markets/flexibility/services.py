"""The services that a requester can buy. All clear alike, and differ in the direction and unit."""

from typing import Literal, NamedTuple

ServiceName = Literal[
    "reduce-demand",
    "raise-generation",
    "raise-demand",
    "cut-generation",
    "shift-demand",
    "inject-reactive",
    "absorb-reactive",
]


class FlexService(NamedTuple):
    action: str
    sign: int  # 1 if it raises net export above the baseline, and -1 if it lowers it
    unit: Literal["kWh", "kvarh"] = "kWh"


# A shift is not here, since it is two rounds: one that reduces demand, and a later one that raises it.
SERVICES = {
    "reduce-demand": FlexService("Reduction in demand", 1),
    "raise-generation": FlexService("Rise in generation", 1),
    "raise-demand": FlexService("Rise in demand", -1),
    "cut-generation": FlexService("Cut in generation", -1),
    "inject-reactive": FlexService("Reactive power injected", 1, "kvarh"),
    "absorb-reactive": FlexService("Reactive power absorbed", -1, "kvarh"),
}
DEFAULT_SERVICE = "reduce-demand"
