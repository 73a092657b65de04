"""What `clear` and `run` share: naming a scenario, and showing its results."""

import sys
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, TypeVar

import click

from te_chain.cli.output import print_table
from te_chain.inputs.scenario import Scenario, load_scenario, scenario_from_files
from te_chain.simulation.tables import Table, write_json

_Command = TypeVar("_Command", bound=Callable[..., Any])
_MOST_ROWS = 70
_SHOWN_ROWS = 24
_TITLES = {
    "prices": "Prices for a kWh, and their parts",
    "earn_split": "Earn split",
    "accounts": "What each account received",
}

overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an earlier run's files in --out.")


def scenario_options(command: _Command) -> _Command:
    command = click.option("--bids", metavar="FILE", help="A file of bids.")(command)
    command = click.option(
        "--network", metavar="FILE", help="A network file, a bundled model, or simbench:CODE."
    )(command)
    return click.argument("scenario", required=False)(command)


def chosen_scenario(scenario: str | None, network: str | None, bids: str | None) -> Scenario:
    if scenario:
        return load_scenario(scenario, network, bids)
    if network and bids:
        return scenario_from_files(network, bids)
    raise click.UsageError("give a SCENARIO, or both --network and --bids")


def show(document: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        write_json(document, sys.stdout)
        return
    figures = []
    for name, value in document.items():
        title = _TITLES.get(name, name.replace("_", " ").capitalize())
        if isinstance(value, Table):
            shown = len(value) if len(value) <= _MOST_ROWS else _SHOWN_ROWS
            print_table(title, list(islice(value, shown)))
            if shown < len(value):
                click.echo(f"... and {len(value) - shown:,} more rows; see them all with --json or --out.")
        elif name == "bills":
            print_table("What each connection pays", [{"connection": k, "pays": v} for k, v in value.items()])
        elif isinstance(value, Mapping):
            flat = not any(isinstance(inner, list | dict) for inner in value.values())
            print_table(title, [value] if flat and value and name not in ("payouts", "audit") else [])
        elif value is not None and not isinstance(value, list):
            text = f"{value:z,.4f}" if isinstance(value, float) else str(value)
            figures.append({"figure": name.replace("_", " "), "value": text})
    print_table("Summary", figures)
