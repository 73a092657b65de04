"""`te-chain tariff`, `join` and `leave`."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from te_chain.cli.account import act_or_sign, for_option, sign_options
from te_chain.cli.role import Caller, exact, local_day, role_options
from te_chain.client import tariffs

if TYPE_CHECKING:
    from te_chain.inputs.scenario import Scenario


@click.command("tariff")
@click.argument("scenario", required=False)
@click.option("--import-price", type=float, help="With no SCENARIO: the price of a kWh drawn.")
@click.option("--export-price", type=float, help="With no SCENARIO: the price of a kWh fed in.")
@click.option("--timezone", metavar="ZONE", help="With no SCENARIO: the zone of its days.  [default: UTC]")
@click.option(
    "--from", "since", type=local_day, metavar="DATE", help="The first day.  [default: the first possible]"
)
@click.option(
    "--until", type=local_day, metavar="DATE", help="The tariff's last day.  [default: in five years]"
)
@click.option(
    "--days", type=click.IntRange(1, 366), default=31, show_default=True, help="The most days to price."
)
@click.option("--tax-account", metavar="ACCOUNT", help="Who receives the tariff's tax.")
@click.option("--replace", is_flag=True, help="Publish new terms, which every member must accept anew.")
@click.option("--end", type=local_day, metavar="DATE", help="Make this the last day of the newest tariff.")
@role_options
def tariff_command(
    caller: Caller,
    scenario: str | None,
    import_price: float | None,
    export_price: float | None,
    timezone: str | None,
    end: date | None,
    tax_account: str | None,
    replace: bool,
    **dates: Any,
) -> None:
    """Publish the `tariffs` of SCENARIO: its terms once, and the prices of each day that has none yet.

    Run it again whenever there are new prices. With nothing to publish, it shows the tariffs.
    """
    ledger, flat = caller.ledger, {"import_price": import_price, "export_price": export_price}
    ledger.require_version_2("A tariff")
    has_flags = timezone or any(price is not None for price in flat.values())
    if (scenario and has_flags) or (has_flags and None in flat.values()) or (end and (scenario or has_flags)):
        raise click.UsageError("give one of SCENARIO, --import-price with --export-price, and --end")
    if not (scenario or has_flags):
        if dates["since"] or dates["until"] or tax_account or replace:
            raise click.UsageError("give a SCENARIO, or --import-price and --export-price")
        _show(caller, end)
        return
    from te_chain.client.publishing import publish_tariff

    chosen, taxes = _scenario(scenario, flat, timezone), tax_account and caller.address(tax_account)
    done = publish_tariff(ledger, caller.key, chosen, tax_account=taxes, new_terms=replace, **dates)
    row, days = tariffs.tariff_row(ledger, done.published), [str(day) for day in done.priced_days]
    text = f"Tariff {row['tariff']} stands as it was."
    if done.is_new:
        text = f"Tariff {row['tariff']} starts on {row['first_day']}. Members accept it with `te-chain join`."
    text += f" Published the prices from {days[0]} to {days[-1]}." if days else " No day needed new prices."
    caller.report(text, {**row, "new": done.is_new, "priced_days": days}, done.receipts)
    if done.is_new:
        _show_terms(caller, row)


@click.command("join")
@click.option("--tariff", "number", type=int, metavar="N", help="The tariff.  [default: the newest]")
@click.option(
    "--from", "since", type=local_day, metavar="DATE", help="The first day billed.  [default: today]"
)
@for_option
@sign_options
@role_options
def join_command(
    caller: Caller,
    number: int | None,
    since: date | None,
    account: str | None,
    sign_to: Path | None,
    valid: int,
) -> None:
    """Accept the tariff, so that your meter is billed every day. `te-chain tariff` shows its terms."""
    ledger, address = caller.ledger, caller.acting_for(account)
    published = tariffs.tariff_to_join(ledger, number)
    row, action = tariffs.tariff_row(ledger, published), tariffs.joining(ledger, address, published, since)

    def outcome() -> tuple[str, dict[str, Any]]:
        held = next(
            each for each in tariffs.membership_rows(ledger, address) if each["tariff"] == row["tariff"]
        )
        return (
            f"{ledger.directory().name(address)} is billed under tariff {row['tariff']} from "
            f"{held['first_day']}, for up to {held['import_kw']:g} kW of import and {held['export_kw']:g} kW "
            "of export."
        ), {**held, "terms": row}

    act_or_sign(caller, action, sign_to, valid, outcome)
    _show_terms(caller, row)


@click.command("leave")
@click.option("--for", "account", metavar="ACCOUNT", help="As its owner or the operator: end its membership.")
@sign_options
@role_options
def leave_command(caller: Caller, account: str | None, sign_to: Path | None, valid: int) -> None:
    """Leave the tariff. Today is the last day billed, and any cover stays until today's bill is final."""
    ledger, address = caller.ledger, caller.acting_for(account)

    def outcome() -> tuple[str, dict[str, Any]]:
        held = tariffs.membership_rows(ledger, address)[-1]
        return f"{ledger.directory().name(address)} has left. Its last day is {held['last_day']}.", held

    act_or_sign(caller, tariffs.leaving(ledger, address), sign_to, valid, outcome)


def _scenario(source: str | None, flat: Mapping[str, float | None], timezone: str | None) -> "Scenario":
    from te_chain.inputs.scenario import Scenario, load_scenario

    if source:
        return load_scenario(source)
    return Scenario("the options", {"market": "", "tariffs": dict(flat), "timezone": timezone or "UTC"})


def _show(caller: Caller, end: date | None) -> None:
    ledger, receipts = caller.ledger, []
    if end:
        from te_chain.client.publishing import end_tariff

        receipts = end_tariff(ledger, caller.key, end)
    rows = [tariffs.tariff_row(ledger, published) for published in tariffs.published_tariffs(ledger)]
    spans = [f"Tariff {row['tariff']} runs from {row['first_day']} to {row['last_day']}." for row in rows]
    caller.report("\n".join(spans) or "There is no tariff.", {"tariffs": rows}, receipts)
    for row in rows[-2:]:
        _show_terms(caller, row)


def _show_terms(caller: Caller, row: Mapping[str, Any]) -> None:
    terms = ((name, value) for name, value in exact(row).items() if name != "tariff" and value is not None)
    rows = [{"term": name.replace("_", " "), "value": str(value)} for name, value in terms]
    caller.table(f"Terms of tariff {row['tariff']}", rows)
