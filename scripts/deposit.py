"""Moves tokens into the escrow."""

from scripts.market import Market, script, sender
from te_chain.client.funds import parse_units
from te_chain.core.errors import InputError


@script
def main(amount, *, mint="no"):
    """an amount of tokens."""
    market = Market()
    units, exchange = parse_units(amount, market.decimals), market.exchange
    if mint not in ("yes", "no"):
        raise InputError("mint= is yes or no")
    account = sender()
    approve = "mintAndApprove" if mint == "yes" else "approve"
    market.send(account, market.token, approve, exchange, units)
    tx = market.send(account, exchange, "deposit", account, units)
    print(f"{market.tokens(exchange.balances(account)['free'])} tokens are free in the escrow.")
    return tx
