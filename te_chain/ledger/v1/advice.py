"""What the client must say about version 1, whose rounds are each settled alone on the whole reading."""

from collections.abc import Iterable

from te_chain.core.terms import Terms
from te_chain.core.units import to_price
from te_chain.ledger.ledger import Ledger

METERED_TWICE = (
    "so whoever bid in both would be metered twice. Give a later --start, or allow it with --overlap"
)


def cheap_shortfall_warning(terms: Terms) -> str | None:
    """Returns a warning if prices can exceed a default shortfall price, above which not delivering pays."""
    if terms.rule.is_flexibility or terms.shortfall_price_nano >= terms.price_cap_nano:
        return None
    shortfall, cap = to_price(terms.shortfall_price_nano), to_price(terms.price_cap_nano)
    return (
        f"the scenario sets no shortfall_price, so it is {shortfall:g}, while prices may reach {cap:g}. "
        f"Above {shortfall:g}, selling without delivering pays, at the DSO's cost. To rule that out, set "
        "shortfall_price and price_cap to the same price"
    )


def debts_units(ledger: Ledger, debtors: Iterable[str]) -> dict[tuple[str, str], int]:
    """Returns these accounts' debts by debtor and creditor. The creditor is always the DSO."""
    dso = ledger.directory().committees[-1].dso
    return {(debtor, dso): units for debtor in debtors if (units := ledger.balances(debtor).debt_units)}
