"""`te-chain audit` and `te-chain export`."""

import sys
from dataclasses import asdict
from pathlib import Path

import click

from te_chain.audit import Finding, audit_ledger, export_ledger
from te_chain.audit.archives import DeploymentError
from te_chain.audit.findings import FORMAT
from te_chain.chain import ArchiveError
from te_chain.cli.output import json_option, print_json, print_table, progress
from te_chain.cli.source import live_options, open_live, open_source, source_options
from te_chain.core.errors import ChainError


@click.command("audit")
@source_options
@click.option(
    "--state",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Resume from this file if it exists, and keep it up to date.",
)
@click.option("--rounds", "list_rounds", is_flag=True, help="List the verdict on each round.")
@click.option("--cross-check", is_flag=True, help="Also run each dispatch through pandapower's power flow.")
@json_option
def audit_command(
    folder: Path | None,
    rpc: str | None,
    deployment: Path,
    confirmations: int,
    state: Path | None,
    list_rounds: bool,
    cross_check: bool,
    as_json: bool,
) -> None:
    """Verify the code, every round, every payout and every balance of a deployment.

    DIR is a folder that `run` or `export` wrote, or a bare archive. The exit status is 1 if there is a
    finding, or if the audit could not finish.
    """
    try:
        ledger = open_source(folder, rpc, deployment, confirmations, state)
        with progress("Auditing") as advance:
            report = audit_ledger(ledger, advance, state=state, cross_check=cross_check)
    except (ArchiveError, DeploymentError) as error:
        if as_json:
            finding = asdict(Finding("archive", str(error)))
            print_json({"format": FORMAT, "ok": False, "rounds": 0, "findings": [finding]})
        raise
    except ChainError as error:
        if as_json:
            print_json(
                {"format": FORMAT, "ok": False, "rounds": 0, "findings": [], "unfinished": [str(error)]}
            )
        raise ChainError(f"The audit could not finish, and has no finding. {error}") from None
    if as_json:
        print_json(report.to_json())
    else:
        click.echo(str(report))
        columns = ("round", "phase", "market", "optimality", "payouts", "findings")
        rows = (verdict.to_json() for verdict in report.verdicts if list_rounds)
        print_table("Rounds", [{column: row[column] for column in columns} for row in rows])
    if not report.ok:
        sys.exit(1)


@click.command("export")
@live_options
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="A folder for ledger.jsonl and deployment.json.",
)
@click.option(
    "--token-creation", metavar="HASH", help="The transaction that made the token, if `deploy` did not."
)
@click.option("--overwrite", is_flag=True, help="Replace an archive that is already there.")
@json_option
def export_command(
    rpc: str | None,
    deployment: Path,
    confirmations: int,
    out: Path,
    token_creation: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write a live deployment and its token to an archive, and prove that it replays."""
    ledger = open_live(rpc, deployment, confirmations)
    with progress("Exporting") as advance:
        count = export_ledger(ledger, out, advance, token_creation=token_creation, overwrite=overwrite)
    if as_json:
        print_json({"folder": str(out), "transactions": count})
    else:
        click.echo(f"Wrote {count:,} transactions to {out}. Check them with: te-chain audit {out}")
