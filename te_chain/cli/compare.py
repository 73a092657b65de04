"""`te-chain compare`."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from te_chain.cli.output import json_option, print_table, progress, warn
from te_chain.cli.scenario import overwrite_option
from te_chain.core.errors import InputError, TeChainError
from te_chain.inputs.scenario import load_scenario
from te_chain.scenarios.community import Community
from te_chain.simulation import comparison
from te_chain.simulation.comparison_design import run_design
from te_chain.simulation.tables import Table, write_json, write_tables
from te_chain.web.comparison import write_comparison_report

_FILES = ("report.html", "designs.csv", "homes.csv", "limits.csv", "periods.csv")
_MOST_HOMES = 70
_TABLES = {
    "What the homes pay, and who receives it": (
        *(
            "total_cost",
            "saving",
            "share_of_perfect_sharing",
            "worse_off",
            "supplier",
            "dso",
            "provider",
            "tax",
        ),
    ),
    "Energy and the network": (
        *(
            "local_kwh",
            "self_consumption",
            "self_sufficiency",
            "peak_import_kw",
            "losses_kwh",
            "limit_periods",
            "stored_kwh",
        ),
    ),
}


@click.command("compare")
@click.argument("scenario")
@click.option(
    "--designs",
    metavar="A,B",
    help="The markets to compare with no market. day-ahead+dlmp runs two in turn.  [default: all four]",
)
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Write the tables and the report here."
)
@click.option(
    "--workers", type=click.IntRange(min=1), metavar="N", help="Run designs in N processes, on Dask."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run designs on this Dask scheduler.")
@overwrite_option
@json_option
def compare_command(
    scenario: str,
    designs: str | None,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Run the community of SCENARIO with no market and under each market, off-chain.

    It shows each home's bill and saving, who receives the money, and what the metered flows do to the
    network. Try it on the example village.
    """
    if scheduler is not None and (workers or not scheduler.strip()):
        raise click.UsageError("--scheduler takes an address, and cannot be used with --workers")
    if out:
        check_free(out, overwrite)
    community = comparison.community_of(load_scenario(scenario))
    names = comparison.design_names(community, None if designs is None else designs.split(","))
    if workers or scheduler:
        document = comparison.comparison(community, _run_on_dask(community, names, scheduler, workers or 1))
    else:
        with progress("Comparing") as advance:
            document = comparison.compare(community, names, advance)
    if out:
        write_comparison(document, out)
    if as_json:
        write_json(document, sys.stdout)
        return
    _show(document)
    click.echo(f"\nOpen {out / 'report.html'}" if out else "\nAdd --out DIR for the tables and a report.")


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuses a folder in which the comparison would replace a file unasked."""
    for path in (folder / name for name in _FILES):
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another folder, or add --overwrite.")
    if (folder / "scenario.yaml").exists() and (folder / "homes.csv").exists():
        raise InputError(
            f"{folder / 'homes.csv'} belongs to a scenario, so it is kept. Choose another folder."
        )


def write_comparison(document: dict[str, Any], folder: Path) -> None:
    """Writes a comparison's tables and its report."""
    tables = {name: Table(document[name]) for name in ("homes", "limits", "periods")}
    (folder / "limits.csv").unlink(missing_ok=True)  # an empty table is not written
    write_tables({"designs": Table(comparison.design_rows(document)), **tables}, folder, overwrite=True)
    write_comparison_report(document, folder / "report.html")


def _run_on_dask(
    community: Community, designs: Sequence[str], scheduler: str | None, workers: int
) -> list[dict[str, Any]]:
    from te_chain.fleet import Job, connect, run_jobs

    jobs = [Job(design, partial(partial, run_design, community, design)) for design in designs]
    runs: dict[int, dict[str, Any]] = {}
    with connect(scheduler, min(workers, len(jobs))) as client, progress("Comparing") as advance:
        for place, outcome in run_jobs(client, jobs):
            for message in outcome.warnings:
                warn(message)
            if outcome.document is None:
                raise (InputError if outcome.status == 2 else TeChainError)(
                    f"{outcome.source}: {outcome.error}"
                )
            runs[place] = outcome.document
            advance(len(runs), len(jobs))
    return [runs[place] for place in range(len(jobs))]


def _show(document: dict[str, Any]) -> None:
    rows = comparison.design_rows(document)
    baseline, *markets = document["designs"]
    homes = [
        {
            "home": name,
            "no-market bill": bill,
            **{each["design"]: bill - each["bills"][name] for each in markets},
        }
        for name, bill in baseline["bills"].items()
    ]
    print_table("Each home's bill with no market, and its saving under each design", homes[:_MOST_HOMES])
    if len(homes) > _MOST_HOMES:
        click.echo(f"... and {len(homes) - _MOST_HOMES:,} more homes; see them all with --json or --out.")
    print_table("Limits that the metered flows break", list(document["limits"])[:_MOST_HOMES])
    for title, columns in _TABLES.items():
        print_table(title, [{key: row[key] for key in ("design", *columns)} for row in rows])
    click.echo(
        f"\nPerfect sharing of the no-market flows would save {document['perfect_sharing_saving']:,.2f}."
    )
