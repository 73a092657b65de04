"""`te-chain statement`."""

import json
import re
from datetime import date, datetime, time, timedelta, tzinfo
from pathlib import Path

import click

from te_chain.audit import formats
from te_chain.audit.entries import COLUMNS
from te_chain.audit.statements import ALL_TIME, Statement, by_delivery, statement_of
from te_chain.cli.documents import Output, account_options, chosen_account, output_options, zone_option
from te_chain.cli.output import print_table, progress, warn
from te_chain.cli.role import plain_address
from te_chain.cli.source import open_source, source_options, timezone_option
from te_chain.client.text import printable
from te_chain.core.errors import InputError
from te_chain.core.units import format_units
from te_chain.inputs.times import parse_time

_FORMATS = {
    "csv": formats.to_csv,
    "json": lambda statement: json.dumps(formats.to_json(statement), indent=2) + "\n",
    "html": formats.to_html,
}


@click.command("statement")
@source_options
@account_options
@click.option("--from", "start", metavar="DATE", help="The first day, as 2025-06-01, or a time.")
@click.option("--to", "end", metavar="DATE", help="The last day, included; or a time, not included.")
@click.option(
    "--by",
    type=click.Choice(["settlement", "delivery"]),
    default="settlement",
    show_default=True,
    help="Date each payout by when it was paid, or by when its energy was delivered.",
)
@timezone_option
@output_options
def statement_command(
    folder: Path | None,
    rpc: str | None,
    deployment: Path,
    confirmations: int,
    account: str | None,
    key: Path | None,
    start: str | None,
    end: str | None,
    by: str,
    timezone: str,
    form: str | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Show every movement of one account's money, and what it was for.

    DIR is a folder that `run` or `export` wrote, or a bare archive.
    """
    account, zone = chosen_account(account, key), zone_option(timezone)
    start_utc_s, end_utc_s = _moment("--from", start, zone, 0), _moment("--to", end, zone, 1)
    output = Output.chosen(form, out, overwrite, as_json)
    ledger = open_source(folder, rpc, deployment, confirmations)
    if account not in ledger.directory().addresses:
        account = plain_address(account)
    with progress("Reading rounds") as advance:
        if by == "delivery":
            window = range(start_utc_s or ALL_TIME.start, end_utc_s or ALL_TIME.stop)
            statement = by_delivery(
                statement_of(ledger, account, zone=zone, progress=advance, explained=window),
                start_utc_s,
                end_utc_s,
            )
        else:
            statement = statement_of(ledger, account, start_utc_s, end_utc_s, zone, advance)
    if (
        by == "settlement"
        and (start or end)
        and not any(entry.terms or entry.movement.period_utc_s for entry in statement.entries)
    ):
        click.echo(
            "Nothing was paid out in this time. For the energy delivered in it, add --by delivery.", err=True
        )
    if any(entry.amounts_units["unexplained"] for entry in statement.entries):
        warn("the published results do not account for all of this money. Run te-chain audit")
    if not output.deliver(lambda name: _FORMATS[name](statement)):
        _print(statement)


def _moment(option: str, text: str | None, zone: tzinfo, days_later: int) -> int | None:
    """Returns a time in UTC seconds. A bare date gives the start of the day that is `days_later`."""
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
    times = ("time", "delivery_start") if statement.dated_by == "delivery" else ("time",)
    columns = (*times, "kind", *used, "balance", *["unpaid_surplus"] * bool(statement.unpaid_units))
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
    if held_units := sum(entry.movement.units for entry in statement.held):
        held = format_units(held_units, statement.decimals)
        click.echo(f"\nTrades that come to {held} wait for their settlement run. They are in no balance yet.")
    if debt_units := statement.closing.account.debt:
        debt = format_units(debt_units, statement.decimals)
        click.echo(f"\nAt the close it owes {debt}, which is not taken off the balance.")
