"""A supplier's offer: whose readings it pays on, and the most that it pays for a kWh."""

from typing import NamedTuple

from te_chain.core.tariff import Tariff
from te_chain.core.terms import Terms
from te_chain.ledger.deployment import NOBODY
from te_chain.ledger.ledger import Ledger

ANY_PRICE_NANO = 2**48 - 1


class SupplyOffer(NamedTuple):
    meter: str
    highest_price_nano: int

    def covers_round(self, meter: str, terms: Terms) -> bool:
        """Tells whether the supplier would be the other side of a round that has no tariff."""
        price_nano = max(terms.surplus_price_nano, -terms.shortfall_price_nano)
        return meter == self.meter and price_nano <= self.highest_price_nano


def standing_offer(ledger: Ledger, account: str) -> SupplyOffer | None:
    """Returns an account's offer, unless it has made none or has withdrawn it."""
    found = SupplyOffer(*ledger.periods.call("supplyOffer", account).values())
    return None if found.meter == NOBODY else found


def has_ever_offered(ledger: Ledger, account: str) -> bool:
    topics = [ledger.periods.topic("SupplyOffered"), int(account, 16).to_bytes(32)]
    return bool(standing_offer(ledger, account)) or any(ledger.events(topics=topics))


def supplier_price_nano(tariff: Tariff) -> int:
    """Returns the most that a kWh can cost a tariff's supplier, which passes fees on even if unpaid."""
    fees_nano = tariff.fees.network_fee_nano + tariff.fees.tax_nano
    return max(tariff.export_bounds_nano[1], fees_nano - min(tariff.import_bounds_nano[0], 0))
