"""`te-chain abi`."""

import json

import click

from te_chain.ledger.compiled import FOLDER, artifact


@click.command("abi")
@click.option("--json", is_flag=True, expose_value=False, help="The output is JSON with or without this.")
def abi_command() -> None:
    """Print the ABIs of the contracts that `deploy` makes, as one JSON object by contract name."""
    names = sorted(path.stem for path in FOLDER.glob("*.json"))
    click.echo(json.dumps({name: artifact(name).abi for name in names}, indent=2))
