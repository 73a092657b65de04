"""Builds one agent from its own small file, or from its entry in a scenario."""

from pathlib import Path
from typing import Literal

from pydantic import ConfigDict, Field

from te_chain.agents.agent import Agent
from te_chain.agents.config import AgentConfig, Part
from te_chain.inputs.messages import suggestion
from te_chain.inputs.scenario import load_scenario
from te_chain.inputs.times import zone_named


class AgentFile(AgentConfig):
    format: Literal[1] = 1
    timezone: str = "UTC"
    """The zone of its profiles and deadlines."""
    seed: int = Field(0, ge=0)


class _ScenarioAgents(Part):
    model_config = ConfigDict(extra="ignore")

    agents: tuple[AgentConfig, ...]


def load_agent(source: str | Path, name: str | None = None) -> Agent:
    """Builds the agent of an agent file, or the agent called `name` in a scenario file or an example.

    Raises InputError if the file is wrong or has no such agent.
    """
    document = load_scenario(source)
    if "market" not in document.document:
        config = document.settings(AgentFile)
        if name not in (None, config.name):
            raise document.error("name", f"is {config.name!r}, not {name!r}")
        try:
            zone = zone_named(config.timezone)
        except ValueError as error:
            raise document.error("timezone", f"is wrong: {error}") from error
        return Agent(config, zone=zone, seed=config.seed)
    configs = {config.name: config for config in document.settings(_ScenarioAgents).agents}
    if name is None:
        raise document.error("agents", f"are {', '.join(configs)}; name the one to run")
    if name not in configs:
        hint = suggestion(name, list(configs)) or f"; they are {', '.join(configs)}"
        raise document.error("agents", f"has none named {name!r}{hint}")
    return Agent(configs[name], zone=document.shared.zone, seed=document.shared.seed)
