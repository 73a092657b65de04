"""How an account agrees to be the supplier, and the warnings when it has not."""

from decimal import Decimal

from te_chain.chain import Key, Receipt, Tx
from te_chain.core.errors import InputError
from te_chain.core.terms import Terms
from te_chain.core.units import MAX_PRICE_NANO, to_nano, to_price
from te_chain.inputs.messages import warn
from te_chain.ledger.deployment import NOBODY
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.suppliers import ANY_PRICE_NANO, has_ever_offered, standing_offer


def offer_tx(ledger: Ledger, account: str, highest_price_nano: int) -> Tx:
    """Offers to supply up to a price, on the readings of the meter agent that is appointed now."""
    meter = ledger.directory().committees[-1].meter
    return ledger.periods.tx("offerSupply", account, meter, highest_price_nano)


def offer(ledger: Ledger, key: Key, account: str, highest_price: float | Decimal | None) -> list[Receipt]:
    """Makes an account's offer. With no price, it keeps that of the last and accepts a new meter agent."""
    ledger.require_version_2("A supplier's offer")
    if highest_price is not None:
        if not 0 <= float(highest_price) <= to_price(MAX_PRICE_NANO):
            raise InputError(
                f"the highest price is from 0 to {to_price(MAX_PRICE_NANO):,.0f}, not {highest_price}"
            )
        price_nano = to_nano(highest_price)
    elif last := standing_offer(ledger, account):
        price_nano = last.highest_price_nano
    else:
        raise InputError("give the highest price: the most that you will pay for a kWh")
    return [ledger.send(key, offer_tx(ledger, account, price_nano))]


def withdraw_offer(ledger: Ledger, key: Key, account: str) -> list[Receipt]:
    """Withdraws an account's offer. It stays the supplier of its tariffs and of the rounds that are open."""
    ledger.require_version_2("A supplier's offer")
    if not standing_offer(ledger, account):
        raise InputError(f"{ledger.directory().name(account)} has no offer to withdraw")
    return [ledger.send(key, ledger.periods.tx("offerSupply", account, NOBODY, 0))]


def offer_with_pledge(ledger: Ledger, key: Key) -> list[Receipt]:
    """Makes a DSO's first offer along with its pledge, since by default the DSO is the supplier."""
    committee = ledger.directory().committees[-1]
    if (
        ledger.version == 1
        or key.address == ledger.registry.call("operator")
        or committee.supplier not in (key.address, committee.dso)
        or has_ever_offered(ledger, key.address)
    ):
        return []
    warn(
        "this also offers to supply the rounds that have no tariff, at any price, on the readings of "
        f"{committee.meter}. A supplier pays from all that it holds in the escrow. Set a limit with "
        "`te-chain supply --highest-price PRICE`, or withdraw the offer with `te-chain supply --end`"
    )
    return [ledger.send(key, offer_tx(ledger, key.address, ANY_PRICE_NANO))]


def warn_if_operator_stands_in(ledger: Ledger, terms: Terms) -> None:
    """Warns if the supplier's offer does not cover a round that has no tariff."""
    committee = ledger.directory().committees[-1]
    found = standing_offer(ledger, committee.supplier)
    if committee.supplier != ledger.registry.call("operator") and not (
        found and found.covers_round(committee.meter, terms)
    ):
        warn(
            f"the supplier, {ledger.directory().name(committee.supplier)}, has not accepted this meter agent "
            "and these imbalance prices with `te-chain supply`, so the operator is the other side of this "
            "round's imbalances"
        )


def unaccepted_meter(ledger: Ledger) -> str | None:
    """Returns the supplier's address if its offer is for another meter agent than the appointed one."""
    if ledger.version == 1:
        return None
    committee = ledger.directory().committees[-1]
    found = standing_offer(ledger, committee.supplier)
    if found and found.meter != committee.meter and committee.supplier != ledger.registry.call("operator"):
        return committee.supplier
    return None
