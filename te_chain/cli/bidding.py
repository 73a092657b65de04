"""`te-chain bid`, `cancel` and `relay`."""

import sys
from pathlib import Path
from typing import Any

import click

from te_chain.cli.role import (
    Caller,
    at_most_one,
    only_round,
    role_options,
    round_option,
)
from te_chain.cli.source import FILE, timezone_option, with_options
from te_chain.client import relaying
from te_chain.client.bidding import Bidder
from te_chain.client.following import follow
from te_chain.client.funds import parse_units, tokens
from te_chain.client.orders import Orders, parse_price_nano
from te_chain.client.published import read_auction
from te_chain.client.standing import drop_standing, leave_standing
from te_chain.client.status import order_rows
from te_chain.core.errors import ChainError
from te_chain.core.money import collateral_units
from te_chain.core.orders import Bid, Book
from te_chain.ledger.refusals import utc_text

_MOST_ROWS = 30

order_options = with_options(
    click.option("--buy", metavar="KWH", help="One order to buy. inf is the whole connection."),
    click.option("--sell", metavar="KWH", help="One order to sell."),
    click.option("--price", metavar="PRICE", help="The order's limit for a kWh."),
    click.option("--period", type=int, metavar="N", help="The order's period.  [default: 1]"),
    click.option("--fixed-load", is_flag=True, help="Retailer: bid the load of the round's network."),
    click.option("--scenario", help="Take your own bid, with its details, out of a scenario."),
    click.option(
        "--scenario-round", type=int, default=1, metavar="N", help="Which of the scenario's rounds."
    ),
    timezone_option,
)
bidder_option = click.option(
    "--for", "account", metavar="ACCOUNT", help="The account whose bidding key, or new owner, your key is."
)
_sign_option = click.option(
    "--sign-to", type=FILE, help="Write it, signed, for `te-chain relay`. It needs no gas."
)


def chosen_orders(
    bids: Path | None,
    buy: str | None,
    sell: str | None,
    price: str | None,
    period: int | None,
    fixed_load: bool,
    scenario: str | None,
    scenario_round: int,
    timezone: str,
) -> Orders | None:
    at_most_one(bids=bids, buy=buy, sell=sell, fixed_load=fixed_load, scenario=scenario)
    quantity = buy or sell
    if quantity and price:
        return (Orders.buy if buy else Orders.sell)(quantity, price, 1 if period is None else period)
    if quantity or price or period is not None:
        raise click.UsageError("one order is --buy or --sell, with --price and perhaps --period")
    if scenario:
        return Orders.from_scenario(scenario, scenario_round)
    return Orders.from_file(bids, timezone) if bids else Orders.fixed_load() if fixed_load else None


@click.command("bid")
@click.argument("bids", type=FILE, required=False)
@order_options
@click.option(
    "--amend", type=int, metavar="N", help="Continuous auction: give your order N a better --price."
)
@round_option
@_sign_option
@click.option("--sealed", is_flag=True, help="Commit to the bid without showing it.")
@click.option("--reveal", is_flag=True, help="After the gate, show the same orders that you sealed.")
@click.option("--standing", is_flag=True, help="Grid or retailer: bid this in every round like --round.")
@click.option("--most", metavar="TOKENS", help="With --standing: the most collateral in one round.")
@bidder_option
@role_options
def bid_command(
    caller: Caller,
    amend: int | None,
    number: int | None,
    sign_to: Path | None,
    sealed: bool,
    reveal: bool,
    standing: bool,
    most: str | None,
    account: str | None,
    **source: Any,
) -> None:
    """Bid your rows of the file BIDS, one order, the fixed load, or your part of a scenario.

    A bid replaces your earlier one in the round. In a continuous auction it is added to it.
    """
    at_most_one(sign_to=sign_to, sealed=sealed, reveal=reveal, standing=standing)
    if most and not standing:
        raise click.UsageError("--most goes with --standing")
    price = source["price"]
    orders = chosen_orders(**(source if amend is None else source | {"price": None}))
    if standing and amend is None and orders:
        _leave_standing(caller, orders, number, most, account)
        return
    if amend is None and orders:
        bidder = _bidder(caller, number, account, reveal)
        bid = bidder.with_orders(orders)
    elif amend is not None and price and not orders and not standing:
        bidder = _bidder(caller, number, account, reveal)
        bid = bidder.repriced(amend, parse_price_nano(price))
    else:
        raise click.UsageError(
            "give BIDS, --buy, --sell, --fixed-load or --scenario; or --amend with --price"
        )

    ledger, record, opening = caller.ledger, bidder.record, bidder.record.opening
    collateral = tokens(ledger, collateral_units(bid, opening.terms, ledger.decimals))
    if sign_to:
        relaying.save_signed(bidder.sign(bid), sign_to)
        receipts, text = (
            [],
            f"Give {sign_to} to a relayer before {utc_text(opening.gate_closes)}. It will lock",
        )
    elif sealed:
        window = f"from {utc_text(opening.gate_closes)} until {utc_text(opening.book_closes)}"
        receipts, text = (
            bidder.seal(bid),
            f"It is sealed. Run this again with --reveal {window}. It will lock",
        )
    else:
        receipts, text = (bidder.reveal if reveal else bidder.send)(bid), "It stands, and locks"
    rows = _rows(bidder, bid)
    caller.report(
        f"{bid.participant}'s bid in round {record.number} has {len(rows)} order{'s' * (len(rows) > 1)}. "
        f"{text} {collateral:f}.",
        {"round": record.number, "collateral": collateral, "orders": rows},
        receipts,
    )
    caller.table("Orders", rows if len(rows) <= _MOST_ROWS else [])


@click.command("cancel")
@click.option("--order", type=int, metavar="N", help="Continuous auction: withdraw only your order N.")
@round_option
@_sign_option
@click.option("--standing", is_flag=True, help="End your standing bid for rounds like --round.")
@bidder_option
@role_options
def cancel_command(
    caller: Caller,
    order: int | None,
    number: int | None,
    sign_to: Path | None,
    standing: bool,
    account: str | None,
) -> None:
    """Cancel your bid before the gate closes, be it standing, sealed, or signed and not yet relayed.

    In a continuous auction trades stand, and what has not traded is withdrawn.
    """
    at_most_one(standing=standing, order=order is not None)
    at_most_one(standing=standing, sign_to=sign_to)
    if standing:
        receipts = drop_standing(caller.ledger, caller.key, number, caller.acting_for(account))
        caller.report("The standing bid is ended. Open rounds keep it, until you cancel there.", {}, receipts)
        return
    bidder = _bidder(caller, number, account)
    bid, number = bidder.without(order), bidder.record.number
    if sign_to:
        relaying.save_signed(bidder.sign(bid), sign_to)
        caller.report(f"Give {sign_to} to a relayer before the gate closes.", {"round": number})
        return
    text = f"{bid.participant}'s bid in round {number} is cancelled."
    if not bidder.has_bid:
        text = f"{bid.participant} had no bid in round {number}. One that was signed and not relayed is void."
    if bid.orders:
        text = f"What has not traded is withdrawn. The collateral stays locked until round {number} ends."
    caller.report(text, {"round": number}, bidder.send(bid))


@click.command("relay")
@click.argument("files", type=FILE, nargs=-1, required=True)
@role_options
def relay_command(caller: Caller, files: tuple[Path, ...]) -> None:
    """Send the signed bids, withdrawals and other actions in FILES, and pay their gas.

    One that the contract would refuse is dropped and reported. The rest go on, and the exit status is 1.
    """
    outcome = relaying.relay(caller.ledger, caller.key, {str(path): path for path in files})
    dropped = [{"file": name, "reason": reason} for name, reason in outcome.dropped.items()]
    text = f"{len(outcome.sent)} relayed, {len(dropped)} dropped."
    caller.report(text, {"relayed": outcome.sent, "dropped": dropped}, outcome.receipts)
    caller.table("Dropped", dropped)
    if dropped:
        sys.exit(1)


def _leave_standing(
    caller: Caller, orders: Orders, number: int | None, most: str | None, account: str | None
) -> None:
    ledger = caller.ledger
    most_units = None if most is None else parse_units(most, ledger.decimals)
    left = leave_standing(ledger, caller.key, orders, number, most_units, caller.acting_for(account))
    terms, most_tokens = left.auction.terms, tokens(ledger, left.most_units)
    rows = order_rows(Book((left.bid,)), list(left.auction.bus_names))
    caller.report(
        f"The oracles will place {left.bid.participant}'s bid in each {left.auction.market} round of "
        f"{terms.periods} x {terms.period_s} s. It locks at most {most_tokens:f} in each, which must be "
        "free.",
        {"standing": True, "most_collateral": most_tokens, "orders": rows},
        left.receipts,
    )
    caller.table("Orders", rows if len(rows) <= _MOST_ROWS else [])


def _bidder(caller: Caller, number: int | None, account: str | None, revealing: bool = False) -> Bidder:
    ledger, key = caller.ledger, caller.key
    if number is None:
        follower, now = follow(ledger), ledger.chain.now()
        if revealing:
            sealed = [
                n
                for n, opening in follower.openings.items()
                if opening.reveal_window_s and now < opening.book_closes
            ]
            own_sealed = [n for n in sealed if key.address in follower.record(n).commitments]
            due = [n for n in own_sealed if n not in follower.taking_bids(now)]
            number = only_round(due or own_sealed, "awaits a sealed bid of yours")
        elif follower.schedules and not follower.taking_bids(now):
            raise ChainError(
                "no round takes bids now: the schedule's next one is due, and no oracle has opened it. Try "
                "again in a minute, and then ask the operator."
            )
        else:
            number = only_round(follower.taking_bids(now), "takes bids")
    return Bidder(ledger, key, ledger.round(number), caller.acting_for(account))


def _rows(bidder: Bidder, bid: Bid) -> list[dict[str, Any]]:
    return order_rows(Book((bid,)), list(read_auction(bidder.ledger, bidder.record).bus_names))
