"""`te-chain prove`."""

import click

from te_chain.chain import Receipt
from te_chain.cli.output import warn
from te_chain.cli.role import Caller, role_options
from te_chain.client.following import follow
from te_chain.client.proving import clear_without_oracles, why_not_yet
from te_chain.client.status import round_summary
from te_chain.core.errors import ChainError, TeChainError


@click.command("prove")
@click.option("--round", "number", type=int, metavar="N", help="[default: all whose oracles are late]")
@role_options
def prove_command(caller: Caller, number: int | None) -> None:
    """Clear nodal rounds whose oracles are late, with a proof in place of their quorum. Anyone may.

    The oracles are late from halfway between the close of the book and the result deadline.
    """
    ledger, now = caller.ledger, caller.ledger.chain.now()
    if number is None:
        records = [r for r in map(ledger.round, follow(ledger).openings) if not why_not_yet(r, now)]
    else:
        records = [ledger.round(number)]
    if not records:
        raise ChainError("no round with a proof is waiting for late oracles now. See `te-chain status`.")
    key = caller.key
    receipts: list[Receipt] = []
    cleared, failures = [], []
    for record in records:
        try:
            receipts += clear_without_oracles(ledger, key, record)
            cleared.append(record.number)
        except TeChainError as error:
            failures.append(error)  # One round that needs its oracles must not hold up another.
    if cleared:
        text = "\n".join(f"Round {n} is cleared, by a proof that its result is the best." for n in cleared)
        caller.report(text, {"rounds": [round_summary(ledger, ledger.round(n)) for n in cleared]}, receipts)
    for failure in failures[:-1]:
        warn(str(failure))
    if failures:
        raise failures[-1]
