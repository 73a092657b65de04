"""`te-chain agent`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from te_chain.cli.bidding import bidder_option, chosen_orders, order_options
from te_chain.cli.role import Caller, role_options
from te_chain.cli.serving import serve, service_options
from te_chain.cli.source import FILE
from te_chain.client.automatic import AgentBidder, StandingBidder
from te_chain.client.members import member_of

if TYPE_CHECKING:
    from te_chain.agents import Agent
    from te_chain.pilot.participant import Participant


@click.command("agent")
@click.argument("agent", required=False)
@click.option("--strategy", metavar="NAME", help="A strategy's name, or NAME=FILE.py:CLASS to run your own.")
@click.option(
    "--turns", type=click.IntRange(1, 200), default=6, show_default=True, help="Chances to quote in a round."
)
@click.option("--bids", type=FILE, help="Repeat your rows of this file. It is read anew for each round.")
@click.option("--coordinator", metavar="URL", help="The oracle that negotiates p2p and flexibility rounds.")
@click.option("--name", metavar="NAME", help="Your name in the scenario, if the ledger has a pseudonym.")
@click.option("--set-points", type=FILE, help="Keep a home's set points in this JSON file.")
@order_options
@bidder_option
@service_options
@role_options
def agent_command(
    caller: Caller,
    agent: str | None,
    strategy: str | None,
    turns: int,
    coordinator: str | None,
    name: str | None,
    set_points: Path | None,
    account: str | None,
    once: bool,
    poll: float,
    **source: Any,
) -> None:
    """Bid in every round: for the equipment in AGENT, or the same orders each time.

    AGENT is an agent file, or a scenario with an agent of your registered name. Standing orders, as of the
    grid or the retailer, are given as for `te-chain bid`. A community, a p2p scenario and a flexibility
    scenario can also run the grid, the retailer or the aggregator, and take --coordinator.
    """
    orders = chosen_orders(**source)
    participant = None
    if agent and not orders and not strategy:
        participant = _participant(caller, agent, account, name, coordinator, set_points)
    if participant:
        serve(caller, participant, once, poll)
    elif coordinator or name or set_points:
        raise click.UsageError(
            "--coordinator, --name and --set-points need a community, a p2p scenario or a flexibility "
            "scenario as AGENT, and no --strategy or standing orders"
        )
    elif orders and not agent and not strategy:
        serve(
            caller, StandingBidder(caller.ledger, caller.key, orders, caller.acting_for(account)), once, poll
        )
    elif agent and not orders:
        name = member_of(caller.ledger, address := caller.acting_for(account)).name
        bidder = AgentBidder(caller.ledger, caller.key, partial(_load, agent, name, strategy), turns, address)
        serve(caller, bidder, once, poll)
    else:
        raise click.UsageError("give either an AGENT, perhaps with --strategy, or standing orders")


def _participant(
    caller: Caller,
    source: str,
    account: str | None,
    name: str | None,
    coordinator: str | None,
    set_points: Path | None,
) -> "Participant | None":
    """Returns the service for a scenario's participant, or None if AGENT holds one agent of the auction."""
    from te_chain.inputs.scenario import load_scenario
    from te_chain.pilot.participant import Participant, has_model
    from te_chain.pilot.parties import Party

    if not has_model(scenario := load_scenario(source)):
        return None
    member = member_of(caller.ledger, address := caller.acting_for(account))
    party = Party(name or member.name, address, caller.key)
    return Participant(caller.ledger, scenario, party, coordinator, set_points)


def _load(source: str, name: str, strategy: str | None) -> "Agent":
    from te_chain.agents import load_agent, plugins

    if strategy and "=" in strategy:
        plugins.plug_in(strategy)
    agent = load_agent(source, name)
    if strategy and (chosen := strategy.partition("=")[0]) != agent.config.strategy:
        agent.strategy = plugins.make_strategy(chosen, {})
    return agent
