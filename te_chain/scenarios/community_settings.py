"""The keys of a community's scenario."""

from typing import Literal

from pydantic import Field

from te_chain.agents.config import AgentConfig
from te_chain.core.terms import MAX_PERIODS
from te_chain.inputs import scenario as inputs
from te_chain.inputs.timeline import DailyAmounts

COMMUNITY_MARKETS = ("dlmp", "day-ahead", "double-auction", "p2p")
SIMBENCH_PROFILES = "simbench"


class CommunitySettings(inputs.Settings):
    """Homes on a feeder, under a tariff and any of the four energy markets."""

    agents: tuple[AgentConfig, ...] = Field((), description="The connections, each with its equipment.")
    homes: str | None = Field(None, description="A table of connections, in place of agents or beside them.")
    profiles: str | None = Field(
        None,
        description="The file of time series that the table of homes names, or simbench for the homes and "
        "profiles of a SimBench network.",
    )
    profiles_unit: str | None = Field(None, description="Such as kW, if that file's headings declare none.")
    days: int | None = Field(None, ge=1, le=3660, description="How many local days to run. By default, one.")
    rounds: int | None = Field(None, ge=1, le=10**6, description="Rounds of one period, in place of days.")
    round_periods: int | None = Field(
        None, ge=1, le=MAX_PERIODS, description="The most periods in a round. By default, a local day's."
    )
    forecast: Literal["perfect", "yesterday"] = Field(
        "perfect", description="What agents bid. Their meters read the truth."
    )
    auction: Literal["continuous", "nodal"] = Field(
        "continuous", description="nodal makes the market double-auction mean dlmp."
    )
    turns: int = Field(6, ge=1, le=200, description="Each agent's chances to quote in a double auction.")
    last_call: bool = Field(True, description="Whether agents make a closing quote in a double auction.")
    load_scale: DailyAmounts = Field(
        (1.0,), description="The factor on the network's own load: one number, or a list over the local day."
    )
