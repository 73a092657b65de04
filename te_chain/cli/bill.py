"""`te-chain bill`."""

import json
from datetime import date
from pathlib import Path
from typing import Any

import click

from te_chain.audit.billing import bill_of, formats, parse_day
from te_chain.cli.documents import Output, account_options, chosen_account, output_options, zone_option
from te_chain.cli.output import print_table, progress
from te_chain.cli.role import plain_address
from te_chain.cli.source import open_source, source_options
from te_chain.client.text import printable

_FORMATS = {
    "csv": formats.to_csv,
    "json": lambda bill: json.dumps(formats.to_json(bill), indent=2) + "\n",
    "html": formats.to_html,
}


@click.command("bill")
@source_options
@account_options
@click.option("--from", "first", metavar="DATE", help="The first day of delivery, as 2025-06-01.")
@click.option("--to", "last", metavar="DATE", help="The last day, included.")
@click.option(
    "--timezone", metavar="ZONE", help="The zone of the days.  [default: the tariff's, or else UTC]"
)
@output_options
def bill_command(
    folder: Path | None,
    rpc: str | None,
    deployment: Path,
    confirmations: int,
    account: str | None,
    key: Path | None,
    first: str | None,
    last: str | None,
    timezone: str | None,
    form: str | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Show what an account's electricity cost, by the local date of delivery.

    DIR is a folder that `run` or `export` wrote, or a bare archive.
    """
    account, zone = chosen_account(account, key), zone_option(timezone) if timezone else None
    days: list[date | None] = [parse_day(text, name) for name, text in (("--from", first), ("--to", last))]
    output = Output.chosen(form, out, overwrite, as_json)
    ledger = open_source(folder, rpc, deployment, confirmations)
    if account not in ledger.directory().addresses:
        account = plain_address(account)
    with progress("Reading rounds") as advance:
        bill = bill_of(ledger, account, days[0], days[1], zone, advance)
    if not output.deliver(lambda name: _FORMATS[name](bill)):
        _print(formats.to_json(bill))


def _print(bill: dict[str, Any]) -> None:
    currency, money = printable(bill["currency"] or "tokens"), formats.in_tokens
    rows = [
        {
            "item": line["title"],
            "energy_kwh": line["kwh"],
            "price": line["average_price"],
            "cost": money(line["cost_cents"]),
        }
        for line in bill["lines"]
    ]
    title = f"Bill for {bill['account']}, {bill['from']} to {bill['to']} ({bill['time_zone']}), in {currency}"
    print_table(printable(title), [*rows, {"item": "Total", "cost": money(bill["total_cents"])}])
    remarks = ["A negative cost is paid to you."]
    if any(day["corrections"] for day in bill["days"]):
        remarks.append(f"It includes corrections of {money(bill['corrections_cents'])}.")
    if (saving_cents := bill["saving_cents"]) is not None:
        verb = "cost you" if saving_cents < 0 else "saved you"
        alone = money(bill["tariff_alone_cents"])
        remarks.append(
            f"At the tariff alone it would be {alone}, so the local market {verb} {money(abs(saving_cents))}."
        )
    for status, remark in (("pending", "not settled yet"), ("estimated", "on estimated or missing readings")):
        if dates := [day["date"] for day in bill["days"] if day["status"] == status]:
            remarks.append(f"These days are {remark}: {', '.join(dates)}.")
    if bill["debt_cents"]:
        remarks.append(f"The account owes {money(bill['debt_cents'])} that its balance did not cover.")
    click.echo("\n" + "\n".join(remarks))
