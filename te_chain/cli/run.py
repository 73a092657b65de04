"""`te-chain run` and `te-chain demo`."""

import sys
from pathlib import Path
from tempfile import mkdtemp

import click

from te_chain.audit import audit_ledger
from te_chain.chain import Chain, load_key
from te_chain.cli.demo_summary import show_demo
from te_chain.cli.output import json_option, progress
from te_chain.cli.scenario import chosen_scenario, overwrite_option, scenario_options, show
from te_chain.core.errors import InputError, TeChainError
from te_chain.inputs.scenario import load_scenario
from te_chain.simulation.onchain import Run
from te_chain.simulation.tables import write_tables
from te_chain.web.report import write_report

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command("run")
@scenario_options
@click.option(
    "--out", type=_FOLDER, required=True, help="A new folder for the archive, the report and the tables."
)
@click.option("--meters", metavar="FILE", help="Meter readings. Without them, all deliver on schedule.")
@click.option("--rpc", metavar="URL", help="An EVM node to use in place of the embedded chain.")
@click.option(
    "--key", metavar="FILE", help="The keystore that pays for gas, where the node cannot fund accounts."
)
@click.option("--relay", is_flag=True, help="Send the bids as signatures, in batches.")
@overwrite_option
@json_option
def run_command(
    scenario: str | None,
    network: str | None,
    bids: str | None,
    out: Path,
    meters: str | None,
    rpc: str | None,
    key: str | None,
    relay: bool,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Simulate every role of SCENARIO with a test token: deploy, register, bid, clear, meter, settle, audit.

    With no SCENARIO, run one hour of the nodal auction on --network and --bids.
    """
    _run_and_report(
        Run(chosen_scenario(scenario, network, bids), meters), out, overwrite, as_json, rpc, key, relay
    )


@click.command("demo")
@click.option("--out", type=_FOLDER, help="Where to write the results. By default, a new temporary folder.")
@overwrite_option
@json_option
def demo_command(out: Path | None, overwrite: bool, as_json: bool) -> None:
    """Run the example ieee33-dlmp on the embedded chain, from bids to audited payouts."""
    folder = out or Path(mkdtemp(prefix="te-chain-demo-"))
    _run_and_report(Run(load_scenario("ieee33-dlmp")), folder, overwrite, as_json, is_demo=True)


def _run_and_report(
    run: Run,
    out: Path,
    overwrite: bool,
    as_json: bool,
    rpc: str | None = None,
    key: str | None = None,
    relay: bool = False,
    is_demo: bool = False,
) -> None:
    for name in ("ledger.jsonl", "deployment.json", "report.html", "prices.csv", "fills.csv"):
        if (out / name).exists() and not overwrite:
            raise InputError(f"{out / name} already exists. Choose another folder, or add --overwrite.")
    chain = Chain.connect(rpc) if rpc else run.embedded_chain()
    funder = load_key(key) if key else None
    try:
        with progress("Running rounds") as advance:
            ledger, document = run.execute(chain, out, funder=funder, relayed=relay, progress=advance)
    except TeChainError:
        # These would record nothing of use, and be in the way of the next try.
        for name in () if rpc or run.rounds_settled else ("ledger.jsonl", "deployment.json"):
            (out / name).unlink(missing_ok=True)
        raise
    write_tables(document, out, overwrite)
    with progress("Auditing") as advance:
        audit = audit_ledger(ledger, progress=advance)
    with progress("Writing the report") as advance:
        write_report(ledger, audit, out / "report.html", advance)
    if as_json:
        show({**document, "audit": audit.to_json()}, as_json)
    elif is_demo:
        show_demo(document, audit)
        click.echo(f"\nOpen {out / 'report.html'}. The full tables are beside it, as CSV files.")
        click.echo(f"To check it all again: te-chain audit {out}")
    else:
        show(document, as_json)
        click.echo(
            f"\n{audit}\n\nOpen {out / 'report.html'}, or check it all again with: te-chain audit {out}"
        )
    if not audit.ok:
        sys.exit(1)
