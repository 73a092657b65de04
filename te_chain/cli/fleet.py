"""`te-chain fleet`."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from te_chain.cli.output import json_option, print_table, progress, warn
from te_chain.core.errors import InputError
from te_chain.fleet import (
    Job,
    Outcome,
    archive_job,
    clearing_job,
    comparison_job,
    connect,
    live_job,
    run_jobs,
)
from te_chain.inputs.bundled import SCENARIO_FILE
from te_chain.simulation.tables import Table, write_tables

FORMAT = "te-chain-fleet/1"
_Command = TypeVar("_Command", bound=Callable[..., Any])


def _cluster_options(command: _Command) -> _Command:
    command = click.option(
        "--workers", type=click.IntRange(min=1), metavar="N", help="Local processes.  [default: one a core]"
    )(json_option(command))
    return click.option(
        "--scheduler", metavar="ADDRESS", help="A Dask scheduler to use in place of local processes."
    )(command)


@click.group("fleet")
def fleet_command() -> None:
    """Clear, compare or audit many feeders in parallel, on Dask."""


@fleet_command.command("clear")
@click.argument("scenarios", metavar="SCENARIO...", nargs=-1, required=True)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also write each feeder's tables into a folder here, as soon as it is cleared.",
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier run's files in --out.")
@_cluster_options
def clear_command(
    scenarios: tuple[str, ...], out: Path | None, overwrite: bool, as_json: bool, **cluster: Any
) -> None:
    """Clear each SCENARIO off-chain. It is a YAML file, a folder that holds one, or an example's name."""
    names = _folder_names(scenarios, out)

    def keep(place: int, outcome: Outcome) -> None:
        if out and (document := outcome.document):
            with outcome.recording():
                tables = {name: Table(rows) for name, rows in document.items() if _is_table(rows)}
                write_tables(tables, out / names[place], overwrite)

    outcomes = _run("Clearing", [clearing_job(source) for source in scenarios], keep, **cluster)
    _show(outcomes, as_json, lambda own: {key: own[key] for key in ("market", "welfare", "losses_kwh")})


@fleet_command.command("compare")
@click.argument("scenarios", metavar="SCENARIO...", nargs=-1, required=True)
@click.option("--designs", metavar="A,B", help="The markets to compare with no market.  [default: all four]")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also write each feeder's tables and report into a folder here.",
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier run's files in --out.")
@_cluster_options
def compare_command(
    scenarios: tuple[str, ...],
    designs: str | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    **cluster: Any,
) -> None:
    """Compare the community of each SCENARIO with no market and under each market."""
    from te_chain.cli.compare import check_free, write_comparison

    names = _folder_names(scenarios, out)
    folders = [out / name for name in names] if out else []
    for folder in folders:
        check_free(folder, overwrite)

    def keep(place: int, outcome: Outcome) -> None:
        if folders and (document := outcome.document):
            with outcome.recording():
                write_comparison(document, folders[place])

    jobs = [comparison_job(source, None if designs is None else designs.split(",")) for source in scenarios]
    outcomes = _run("Comparing", jobs, keep, **cluster)
    _show(
        outcomes,
        as_json,
        lambda document: {each["design"]: each["total_cost"] for each in document["designs"]},
    )


@fleet_command.command("audit")
@click.argument("folders", metavar="[DIR]...", nargs=-1)
@click.option("--deployment", "deployments", metavar="FILE", multiple=True, help="A live one. Repeat it.")
@click.option(
    "--rpc",
    "nodes",
    metavar="URL",
    multiple=True,
    envvar="TE_CHAIN_RPC",
    show_envvar=True,
    help="The node of all deployments, or one for each in their order. The workers must be able to reach it.",
)
@click.option(
    "--confirmations",
    metavar="N",
    type=click.IntRange(min=0),
    default=0,
    help="Count a block once this many more are on top of it.",
)
@_cluster_options
def audit_command(
    folders: tuple[str, ...],
    deployments: tuple[str, ...],
    nodes: tuple[str, ...],
    confirmations: int,
    as_json: bool,
    **cluster: Any,
) -> None:
    """Audit each DIR that `run` or `export` wrote, and each live deployment."""
    if not (folders or deployments):
        raise click.UsageError("name at least one DIR or --deployment")
    if deployments and len(nodes) not in (1, len(deployments)):
        raise click.UsageError("give --rpc once, or once for each --deployment")
    source = click.get_current_context().get_parameter_source("nodes")
    if not deployments and source is click.core.ParameterSource.COMMANDLINE:
        raise click.UsageError("--rpc is for live deployments, and none is named with --deployment")
    live = [live_job(own, nodes[place % len(nodes)], confirmations) for place, own in enumerate(deployments)]
    outcomes = _run("Auditing", [*map(archive_job, folders), *live], None, **cluster)
    _show(outcomes, as_json, lambda own: {"rounds": own["rounds"], "findings": len(own["findings"])})


def _run(
    label: str,
    jobs: Sequence[Job],
    keep: Callable[[int, Outcome], None] | None,
    scheduler: str | None,
    workers: int | None,
) -> list[Outcome]:
    if scheduler is not None and (workers or not scheduler.strip()):
        raise click.UsageError("--scheduler takes an address, and cannot be used with --workers")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    outcomes = {}
    with connect(scheduler, min(workers or cores, len(jobs))) as client, progress(label) as advance:
        for place, outcome in run_jobs(client, jobs):
            if keep:
                keep(place, outcome)
            outcomes[place] = outcome
            advance(len(outcomes), len(jobs))
    return [outcomes[place] for place in range(len(jobs))]


def _show(
    outcomes: Sequence[Outcome], as_json: bool, figures: Callable[[dict[str, Any]], dict[str, Any]]
) -> None:
    statuses, rows = {outcome.status for outcome in outcomes}, []
    if as_json:
        click.echo(f'{{"format": "{FORMAT}", "ok": {json.dumps(statuses == {0})}, "feeders": [')
    for place, outcome in enumerate(outcomes, start=1):
        source, document = outcome.source, outcome.document
        for message in outcome.warnings:
            warn(f"{source}: {message}")
        if outcome.error:
            click.echo(f"Error: {source}: {outcome.error.removeprefix(f'{source}: ')}", err=True)
        if as_json:
            entry = {name: getattr(outcome, name) for name in ("source", "status", "error", "warnings")}
            click.echo(json.dumps({**entry, "result": document}) + "," * (place < len(outcomes)))
        else:
            unfinished = document.get("unfinished", ()) if document and not document.get("findings") else ()
            verdict = "unfinished" if unfinished else "FAILED" if outcome.status else "ok"
            for cause in unfinished:
                warn(f"{source}: {cause}")
            rows.append({"feeder": source, "outcome": verdict, **(figures(document) if document else {})})
            _show_findings(source, (document or {}).get("findings", ()))
    if as_json:
        click.echo("]}")
    print_table("Feeders", rows)
    # A fault must not be hidden by another feeder's bad input.
    sys.exit(min(statuses - {0}, default=0))


def _show_findings(source: str, findings: Sequence[dict[str, Any]]) -> None:
    for finding in findings:
        from te_chain.audit.findings import Finding
        from te_chain.client.text import printable

        click.echo(printable(f"{source}: {Finding(**finding)}"))


def _folder_names(scenarios: Sequence[str], out: Path | None) -> list[str]:
    """Returns each scenario's folder under `out`. Refuses two scenarios that would share one."""
    names = [_folder_name(source) for source in scenarios]
    for name, count in Counter(map(str.casefold, names)).items():
        if out and count > 1:
            raise InputError(f"{count} scenarios would be written to {out / name}. Rename all but one.")
    return names


def _folder_name(source: str) -> str:
    path = Path(source).resolve()
    return path.parent.name if path.name == SCENARIO_FILE else path.stem if path.is_file() else path.name


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(row, dict) for row in value)
