"""`te-chain transaction`."""

import sys

import click

from te_chain.chain import Chain
from te_chain.cli.output import json_option, print_json
from te_chain.cli.source import confirmations_option, node_url, rpc_option

_MEANINGS = {
    "succeeded": "was mined, and took effect",
    "reverted": "was mined, but reverted. It cost gas and changed nothing",
    "pending": "is waiting to be mined or confirmed. Do not send it again",
    "unknown": "is not known to this node. It was dropped or replaced, or is too old for the node's index",
}


@click.command("transaction")
@click.argument("tx_hash", metavar="HASH")
@rpc_option
@confirmations_option
@json_option
def transaction_command(tx_hash: str, rpc: str | None, confirmations: int, as_json: bool) -> None:
    """Say what became of the transaction HASH. The exit status is 0 only if it took effect."""
    fate = Chain.connect(node_url(rpc), confirmations=confirmations).fate(tx_hash)
    if as_json:
        print_json({"transaction": tx_hash, "state": fate})
    else:
        click.echo(f"Transaction {tx_hash} {_MEANINGS[fate]}.")
    if fate != "succeeded":
        sys.exit(1)
