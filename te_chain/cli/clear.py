"""`te-chain clear`."""

from pathlib import Path

import click

from te_chain.cli.output import json_option, progress
from te_chain.cli.scenario import chosen_scenario, overwrite_option, scenario_options, show
from te_chain.simulation.offchain import clear_scenario
from te_chain.simulation.tables import write_tables


@click.command("clear")
@scenario_options
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Also write the tables here, as CSV."
)
@overwrite_option
@json_option
def clear_command(
    scenario: str | None,
    network: str | None,
    bids: str | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Clear SCENARIO off-chain. It is a YAML file or an example's name.

    With no SCENARIO, clear one hour of the nodal auction on --network and --bids. With one, they replace
    its own.
    """
    chosen = chosen_scenario(scenario, network, bids)
    with progress("Clearing") as advance:
        document = clear_scenario(chosen, advance)
    if out:
        write_tables(document, out, overwrite)
    show(document, as_json)
