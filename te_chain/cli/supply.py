"""`te-chain supply`."""

import click

from te_chain.cli.account import for_option
from te_chain.cli.role import Caller, at_most_one, role_options
from te_chain.client import supply
from te_chain.core.units import to_price
from te_chain.ledger.suppliers import ANY_PRICE_NANO


@click.command("supply")
@click.option(
    "--highest-price",
    type=float,
    metavar="PRICE",
    help="The most you pay for a kWh.  [default: unchanged]",
)
@click.option("--end", is_flag=True, help="Withdraw the offer. Tariffs and rounds that rest on it go on.")
@for_option
@role_options
def supply_command(caller: Caller, highest_price: float | None, end: bool, account: str | None) -> None:
    """Offer to be the other side of imbalances, on the readings of the meter agent that is appointed now.

    A supplier pays from all that it holds in the escrow, and owes the rest.
    """
    at_most_one(highest_price=highest_price is not None, end=end)
    ledger, address = caller.ledger, caller.acting_for(account)
    name = ledger.directory().name(address)
    if end:
        receipts = supply.withdraw_offer(ledger, caller.key, address)
        caller.report(f"{name} supplies no new tariff or round.", {"account": name}, receipts)
        return
    receipts = supply.offer(ledger, caller.key, address, highest_price)
    offered = ledger.periods.event_in(receipts[-1], "SupplyOffered").args
    meter, price_nano = offered["meter"], offered["highestPrice"]
    price = None if price_nano == ANY_PRICE_NANO else to_price(price_nano)
    limit = "any price" if price is None else f"up to {price:,.10g} a kWh"
    caller.report(
        f"{name} offers to supply at {limit}, on the readings of {meter}.",
        {"account": name, "meter": meter, "highest_price": price},
        receipts,
    )
