"""`te-chain meter` and `te-chain settle`."""

from collections.abc import Sequence
from pathlib import Path

import click

from te_chain.chain import Receipt
from te_chain.cli.role import Caller, role_options
from te_chain.cli.source import FILE, timezone_option
from te_chain.client import metering
from te_chain.client.following import follow
from te_chain.client.status import round_summary
from te_chain.core.errors import ChainError, InputError
from te_chain.ledger.records import RoundRecord

_round_option = click.option("--round", "number", type=int, metavar="N", help="[default: all that are due]")
_WAITS_FOR = {
    "bidding": "takes bids until {gate_closes}",
    "revealing": "takes sealed bids' orders until {book_closes}",
    "clearing": "awaits a result until {result_deadline}",
    "delivering": "is being delivered until {delivery_ends}",
    "metering": "awaits readings until {meter_deadline}",
}


@click.command("meter")
@click.argument("readings", type=FILE)
@_round_option
@timezone_option
@click.option("--name", "names", multiple=True, metavar="METER=NAME", help="Whose a meter or NMI is.")
@click.option("--column", "columns", multiple=True, metavar="HEADING=COLUMN", help="What a heading means.")
@click.option("--no-settle", is_flag=True, help="Only post. Readings can be corrected until anyone settles.")
@role_options
def meter_command(
    caller: Caller,
    readings: Path,
    number: int | None,
    timezone: str,
    names: tuple[str, ...],
    columns: tuple[str, ...],
    no_settle: bool,
) -> None:
    """Post the file READINGS, a table or NEM12, and settle each round whose readings are complete."""
    ledger, key = caller.ledger, caller.key
    if number is None:
        follower, now = follow(ledger), ledger.chain.now()
        delivered = [n for n, opening in follower.openings.items() if opening.terms.end_utc_s <= now]
        records = [own for own in map(follower.record, delivered) if metering.awaits_readings(own, now)]
    else:
        records = [ledger.round(number)]
    if not records:
        raise ChainError("no round awaits readings now. See `te-chain status`.")
    for record in records:
        metering.check_metering(ledger, key, record)
    found = metering.read_readings(ledger, records, readings, timezone, _pairs(names), _pairs(columns))
    records = [record for record in records if record.number in found]
    for record in records:
        metering.check_readings(ledger, record, found[record.number])
    receipts = []
    for record in records:
        receipts += metering.post_readings(ledger, key, record, found[record.number], not no_settle)
    count = sum(own is not None for by_name in found.values() for row in by_name.values() for own in row)
    done = f"Posted {count} reading{'s' * (count != 1)}.\n"
    _report(caller, [ledger.round(record.number) for record in records], receipts, done)


@click.command("settle")
@_round_option
@role_options
def settle_command(caller: Caller, number: int | None) -> None:
    """Pay out rounds whose readings are in or overdue, and release those with no result. Anyone may."""
    ledger, key = caller.ledger, caller.key
    numbers = list(follow(ledger).openings) if number is None else [number]
    receipts = [receipt for own in numbers for receipt in metering.finish(ledger, key, ledger.round(own))]
    records = [ledger.round(own) for own in numbers]
    if number is not None and not receipts and not records[0].finished:
        raise ChainError(f"it cannot be finished yet. {_sentence(round_summary(ledger, records[0]))}")
    _report(caller, records, receipts)


def _report(
    caller: Caller, records: Sequence[RoundRecord], receipts: Sequence[Receipt], done: str = ""
) -> None:
    rows = [round_summary(caller.ledger, record) for record in records]
    text = "\n".join(map(_sentence, rows)) or "Every round is finished."
    caller.report(done + text, {"rounds": rows}, receipts)


def _sentence(row: dict[str, str]) -> str:
    return f"Round {row['round']} {_WAITS_FOR.get(row['stage'], 'is {stage}').format_map(row)}."


def _pairs(texts: Sequence[str]) -> dict[str, str]:
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"{wrong[0]!r} needs an = between two names")
    return {left: right for left, _, right in (text.rpartition("=") for text in texts)}
