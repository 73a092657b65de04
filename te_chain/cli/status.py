"""`te-chain status` and `te-chain wait`."""

import time
from datetime import date

import click

from te_chain.chain import keystore_address
from te_chain.cli.output import print_json
from te_chain.cli.role import Caller, at_most_one, exact, local_day, role_options
from te_chain.client import status
from te_chain.client.attention import attention, pilot_notes
from te_chain.client.tariffs import day_on
from te_chain.core.errors import ChainError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase

_POLL_S = 0.5
_TIMES = (
    "gate-closes",
    "book-closes",
    "result-deadline",
    "delivery-starts",
    "delivery-ends",
    "meter-deadline",
)
_STATES = ("opened", "cleared", "settled")


@click.command("status")
@click.option("--round", "number", type=int, metavar="N", help="Show one round in full.")
@click.option("--account", metavar="ACCOUNT", help="Show one account. Without --round, --key does the same.")
@click.option("--day", type=local_day, metavar="DATE", help="Show one day of the tariff, with each bill.")
@role_options
def status_command(caller: Caller, number: int | None, account: str | None, day: date | None) -> None:
    """Show the tariff, rounds, days, balances and debts. It needs no key and no password."""
    ledger = caller.ledger
    click.get_current_context().with_resource(ledger.holding_directory())
    address = caller.address(account) if account else None
    at_most_one(round=number is not None, day=day)
    if day:
        document = status.period_details(ledger, day_on(ledger, day).start_utc_s)
        wanted = address and ledger.directory().name(address)
        document["connections"] = [
            row for row in document["connections"] if wanted in (None, row["participant"])
        ]
    elif number is not None:
        document = status.round_details(ledger, ledger.round(number))
        for key in ("orders", "readings") if address else ():
            name = ledger.directory().name(str(address))
            document[key] = [row for row in document[key] if row["participant"] == name]
    else:
        if caller.keystore and not address:
            address = keystore_address(caller.keystore, caller.password_file)
        document = status.overview(ledger, address)
        notes = pilot_notes(caller.deployment, ledger.chain.now())
        document["attention"] = [
            *attention(ledger, address),
            *(note for note in notes if not address or note["account"] in (None, address)),
        ]
    if caller.as_json:
        print_json(exact(document))
        return
    tables = {name: value for name, value in document.items() if isinstance(value, list | dict)}
    for name, value in document.items():
        if name not in tables and value is not None and not isinstance(value, bool):
            click.echo(f"{name.replace('_', ' '):<16} {exact(value)}")
    if number is not None:
        tables["sealed_bids"] = [{"participant": name} for name in document["sealed_bids"]]
        tables["payouts"] = [
            {"account": name, "received": paid} for name, paid in document["payouts"].items()
        ]
        del tables["prices"]  # Each order shows its own, and --json has them all.
    # An owner alone is only news once the account has been taken over.
    if [row for row in tables.get("protection", []) if set(filter(None, row.values())) == {address}]:
        del tables["protection"]
    needs = tables.pop("attention", [])
    for name, rows in tables.items():
        caller.table(name.replace("_", " ").capitalize(), rows)
    if needs:
        click.echo("\nNeeds attention")
        for need in needs:
            click.echo(f"- {need['message']} {need['action']}")


@click.command("wait")
@click.argument("number", metavar="ROUND", type=int)
@click.argument("moment", metavar="MOMENT", type=click.Choice([*_STATES, *_TIMES]))
@click.option("--jump", is_flag=True, help="Move the clock to a time, on a trial node that allows it.")
@role_options
def wait_command(caller: Caller, number: int, moment: str, jump: bool) -> None:
    """Wait until ROUND is opened, cleared or settled, or until one of its times.

    The times are gate-closes, book-closes, result-deadline, delivery-starts, delivery-ends and
    meter-deadline.
    """
    ledger, chain = caller.ledger, caller.ledger.chain
    if jump and not chain.can_jump:
        raise ChainError("this node's clock cannot be moved. A trial node takes --allow-jumps.")
    while moment == "opened" and ledger.round_count() < number:
        time.sleep(_POLL_S)
    record = ledger.round(number)
    if moment in _TIMES:
        until = status.round_times(ledger, record)[moment.replace("-", "_")]
        if jump:
            chain.wait_until(until)
        while chain.now() < until:
            time.sleep(_POLL_S)
    while moment in _STATES and not _has_reached(ledger, number, Phase(_STATES.index(moment) + 1)):
        time.sleep(_POLL_S)
    summary = status.round_summary(ledger, ledger.round(number))
    caller.report(f"Round {number} is {summary['stage']}.", summary)


def _has_reached(ledger: Ledger, number: int, wanted: Phase) -> bool:
    now, state = ledger.chain.now(), ledger.exchange.call("getRound", number)
    lapsed = state["phase"] == Phase.OPEN and now >= state["resultDeadline"]
    if wanted is not Phase.OPEN and (lapsed or state["phase"] == Phase.CANCELLED):
        raise ChainError(
            f"round {number} had no result by its deadline, or was voided or dismissed. "
            "`te-chain settle` releases it."
        )
    return bool(state["phase"] >= wanted)
