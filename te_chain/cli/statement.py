"""`te-chain statement`."""

import json
import re
from datetime import date, datetime, time, timedelta, tzinfo
from pathlib import Path

import click

from te_chain.audit import formats
from te_chain.audit.entries import COLUMNS
from te_chain.audit.statements import Statement, statement_of
from te_chain.chain import keystore_address
from te_chain.cli.output import json_option, print_table, progress, warn
from te_chain.cli.role import key_option, plain_address
from te_chain.cli.source import open_source, source_options, timezone_option
from te_chain.client.text import printable
from te_chain.core.errors import InputError
from te_chain.core.units import format_units
from te_chain.inputs.times import parse_time, zone_named

_FORMATS = {
    "csv": formats.to_csv,
    "json": lambda statement: json.dumps(formats.to_json(statement), indent=2) + "\n",
    "html": formats.to_html,
}


@click.command("statement")
@source_options
@click.option("--account", help="A name, dso, provider, an address or a keystore.  [default: that of --key]")
@key_option
@click.option("--from", "start", metavar="DATE", help="The first day, as 2025-06-01, or a time.")
@click.option("--to", "end", metavar="DATE", help="The last day, included; or a time, not included.")
@timezone_option
@click.option(
    "--format", "form", type=click.Choice(list(_FORMATS)), help="By default, that of --out's ending."
)
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="A file to write, in place of printing."
)
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
@json_option
def statement_command(
    folder: Path | None,
    rpc: str | None,
    deployment: Path,
    confirmations: int,
    account: str | None,
    key: Path | None,
    start: str | None,
    end: str | None,
    timezone: str,
    form: str | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Show every movement of one account's money, and what it was for.

    DIR is a folder that `run` or `export` wrote, or a bare archive.
    """
    if not account:
        if not key:
            raise click.UsageError("name an account with --account, or your keystore with --key")
        account = keystore_address(key)
    try:
        zone = zone_named(timezone)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    start_utc_s, end_utc_s = _moment("--from", start, zone, 0), _moment("--to", end, zone, 1)
    if as_json and form and not out and form != "json":
        raise InputError(f"--json and --format {form} cannot both be printed. Add --out FILE.")
    if out and (form := form or out.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"{out} does not end in .csv, .json or .html. Add --format.")
    if out and out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another name, or add --overwrite.")
    ledger = open_source(folder, rpc, deployment, confirmations)
    if account not in ledger.directory().addresses:
        account = plain_address(account)
    with progress("Reading rounds") as advance:
        statement = statement_of(ledger, account, start_utc_s, end_utc_s, zone, advance)
    if any(entry.amounts_units["unexplained"] for entry in statement.entries):
        warn("the published results do not account for all of this money. Run te-chain audit")
    if out and form:
        out.write_bytes(_FORMATS[form](statement).encode(errors="replace"))
        click.echo(f"Wrote {out}.", err=True)
    if printed := "json" if as_json else None if out else form:
        click.echo(_FORMATS[printed](statement).encode(errors="replace"), nl=False)
    elif not out:
        _print(statement)


def _moment(option: str, text: str | None, zone: tzinfo, days_later: int) -> int | None:
    """A bare date stands for the start of that day, or of a later one."""
    if text is None:
        return None
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            day = date.fromisoformat(text) + timedelta(days_later)
            utc_s = int(datetime.combine(day, time(), zone).timestamp())
        elif ":" in text:
            utc_s = parse_time(text, zone)
        else:
            raise ValueError("write a day as 2025-06-01, or a time as 2025-06-01 18:00")
        datetime.fromtimestamp(utc_s, zone)
    except (ValueError, OverflowError, OSError) as error:
        raise InputError(f"{option} {printable(text)}: {error}") from None
    return utc_s


def _print(statement: Statement) -> None:
    rows = formats.rows(statement)
    wanted = ("round", "sold_kwh", "bought_kwh", *COLUMNS, "net")
    used = [name for name in wanted if any(row.get(name) for row in rows)]
    columns = ("time", "kind", *used, "balance", *["unpaid_surplus"] * bool(statement.unpaid_units))
    places = min(statement.decimals, 6)
    table = [
        {
            name: formats.Tokens(f"{value:z.{places}f}") if isinstance(value, formats.Tokens) else value
            for name, value in ((name, row.get(name)) for name in (*columns, "transaction"))
        }
        for row in rows
    ]
    print_table(printable(f"Statement for {statement.name} ({statement.address})"), table)
    if statement.unpaid_units:
        unpaid = format_units(statement.unpaid_units, statement.decimals)
        click.echo(f"\nThe DSO's bond ran out, so {unpaid} for a surplus was not paid. It is in no balance.")
    if debt_units := statement.closing.account.debt:
        debt = format_units(debt_units, statement.decimals)
        click.echo(f"\nAt the close it owes the DSO {debt}, which is not taken off the balance.")
