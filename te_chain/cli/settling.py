"""`te-chain meter` and `te-chain settle`."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import click

from te_chain.cli.role import Caller, at_most_one, local_day, role_options
from te_chain.cli.source import FILE
from te_chain.client import finishing
from te_chain.client.meter import MeterFile, post_file
from te_chain.client.status import round_summary
from te_chain.core.errors import ChainError, InputError

_round_option = click.option("--round", "number", type=int, metavar="N", help="[default: all that are due]")
_MOST_ROWS = 60
_WAITS_FOR = {
    "bidding": "takes bids until {gate_closes}",
    "revealing": "takes sealed bids' orders until {book_closes}",
    "clearing": "awaits a result until {result_deadline}",
    "delivering": "is being delivered until {delivery_ends}",
    "voidable": "can be voided by the arbiter until {payable_at}",
    "metering": "awaits readings until {meter_deadline}",
}
_TITLES = {
    "settled": "Settled",
    "corrected": "Corrected",
    "cut_off": "Not billed, because it is beyond the capacity that was accepted",
    "unused": "Could not use",
    "lacking": "Still lacks actual readings, for this many intervals",
    "debts": "Now in debt",
}


@click.command("meter")
@click.argument("readings", type=FILE)
@_round_option
@click.option("--day", type=local_day, metavar="DATE", help="Only this day of the tariff.")
@click.option(
    "--timezone", metavar="ZONE", help="The zone of times that name none.  [default: the tariff's, or UTC]"
)
@click.option("--name", "names", multiple=True, metavar="METER=NAME", help="Whose a meter or NMI is.")
@click.option("--column", "columns", multiple=True, metavar="HEADING=COLUMN", help="What a heading means.")
@click.option("--scenario", help="Take the timezone, meter_names, meter_columns and meter_layout from here.")
@click.option("--everyone", is_flag=True, help="Also bill the connections of which the file has no reading.")
@click.option("--restore", is_flag=True, help="Go back to readings that a later file has corrected.")
@click.option("--no-settle", is_flag=True, help="A round alone: only post, until anyone settles.")
@role_options
def meter_command(
    caller: Caller,
    readings: Path,
    number: int | None,
    day: date | None,
    everyone: bool,
    restore: bool,
    no_settle: bool,
    **layout: Any,
) -> None:
    """Settle or correct every day and round that READINGS covers, and say what is still lacking.

    READINGS is a table, NEM12, Green Button or a utility's export. Posting it twice does no harm.
    """
    at_most_one(round=number is not None, day=day)
    ledger, key, file = caller.ledger, caller.key, _meter_file(readings, **layout)
    report = post_file(
        ledger, key, file, number=number, day=day, settle=not no_settle, everyone=everyone, restore=restore
    )
    document = report.document()
    count = f"{report.readings} reading{'s' * (report.readings != 1)}"
    repeated = report.readings and not report.receipts
    lines = [
        f"The ledger already has the {count}, so nothing was sent." if repeated else f"Posted {count}.",
        *map(_sentence, report.rounds),
    ]
    lines += [
        "{period}: of {connections} connections, {settled} settled and {corrected} corrected, and {lacking} "
        "lack actual readings.".format_map(row)
        for row in report.periods
    ]
    caller.report("\n".join(lines), document, report.receipts)
    for kind, title in _TITLES.items():
        rows = document[kind]
        more = f" (the first {_MOST_ROWS} of {len(rows):,}; --json has all)" * (len(rows) > _MOST_ROWS)
        caller.table(title + more, rows[:_MOST_ROWS])


@click.command("settle")
@_round_option
@role_options
def settle_command(caller: Caller, number: int | None) -> None:
    """Pay out rounds and days whose readings are in or overdue, and release rounds with no result.

    Anyone may, so everyone's money comes back even if every role has gone.
    """
    ledger = caller.ledger
    done = finishing.finish_due(ledger, caller.key, number)
    rows = [round_summary(ledger, record) for record in map(ledger.round, done.numbers)]
    if number is not None and not done.receipts and not rows[0]["finished"]:
        raise ChainError(f"it cannot be finished yet. {_sentence(rows[0])}")
    lines = [*map(_sentence, rows)] or ["Every round is finished."]
    lines += [f"{name} is paid out, without the readings that never came." for name in done.closed]
    lines += [
        f"{name} holds trades until it is metered, or until {until}." for name, until in done.held.items()
    ]
    caller.report("\n".join(lines), {"rounds": rows, "closed": done.closed, "held": done.held}, done.receipts)


def _meter_file(
    path: Path, timezone: str | None, names: Sequence[str], columns: Sequence[str], scenario: str | None
) -> MeterFile:
    if scenario is None:
        return MeterFile(path, timezone, _pairs(names), _pairs(columns))
    from te_chain.inputs.scenario import load_scenario

    settings = load_scenario(scenario).shared
    return MeterFile(
        path,
        timezone or (settings.timezone if "timezone" in settings.model_fields_set else None),
        settings.meter_names | _pairs(names),
        settings.meter_columns | _pairs(columns),
        settings.meter_layout,
    )


def _sentence(row: Mapping[str, Any]) -> str:
    return f"Round {row['round']} {_WAITS_FOR.get(row['stage'], 'is {stage}').format_map(row)}."


def _pairs(texts: Sequence[str]) -> dict[str, str]:
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"{wrong[0]!r} needs an = between two names")
    return {left: right for left, _, right in (text.rpartition("=") for text in texts)}
