"""Notes on the ways in which version 1's rules can lose money with no fault in a result or a payout."""

from collections.abc import Iterator, Sequence

from te_chain.audit.findings import counted
from te_chain.audit.lines import Line
from te_chain.core.orders import Book, Role, Side
from te_chain.core.results import Result
from te_chain.core.units import format_units, to_price
from te_chain.inputs.messages import some
from te_chain.ledger.records import RoundRecord


def payout_notes(lines: Sequence[Line], decimals: int) -> Iterator[str]:
    for text, amounts in (
        (
            "went unpaid for a surplus, as the DSO's bond ran out",
            [(line.name, line.unpaid_units) for line in lines if line.unpaid_units],
        ),
        ("ended in debt to the DSO", [(line.name, line.debt_units) for line in lines if line.debt_units]),
    ):
        if amounts:
            amounts.sort(key=lambda amount: -amount[1])
            each = some(f"{name} ({format_units(units, decimals)})" for name, units in amounts)
            total = format_units(sum(units for _, units in amounts), decimals)
            yield f"{counted(len(amounts), 'account')} {text}: {each}; {total} tokens in all"


def price_notes(record: RoundRecord, book: Book, result: Result) -> Iterator[str]:
    """Yields a note where the terms reward a player for trading energy that it does not have or need."""
    terms = record.opening.terms
    if terms.rule.is_flexibility:
        return
    prices_nano: dict[Side, list[int]] = {side: [] for side in Side}
    for entry, places in zip(record.standing, record.order_places(), strict=True):
        for at in places if entry.role is Role.PLAYER else ():
            if result.fills[at].quantity_j and not book.orders[at].reactive:
                prices_nano[book.orders[at].side].append(result.fills[at].price_nano)
    shortfall, surplus = terms.shortfall_price_nano, terms.surplus_price_nano
    if (highest := max(prices_nano[Side.SELL], default=shortfall)) > shortfall:
        yield (
            f"a player sold at {to_price(highest):g}, above the shortfall price of {to_price(shortfall):g}, "
            "so selling without delivering pays"
        )
    if (lowest := min(prices_nano[Side.BUY], default=surplus)) < surplus:
        yield (
            f"a player bought at {to_price(lowest):g}, below the surplus price of {to_price(surplus):g}, "
            "so buying without consuming pays"
        )
