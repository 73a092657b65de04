"""Publishing tariffs and their daily prices, and reading them back."""

from te_chain.chain import Tx
from te_chain.core.tariff import Prices, Span
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.tariff_records import Membership, PublishedTariff
from te_chain.ledger.wire import decode_prices, encode_prices

__all__ = [
    "Membership",
    "PublishedTariff",
    "day_prices",
    "end_tariff_tx",
    "members",
    "prices_tx",
    "published_prices",
    "tariff_at",
    "tariff_tx",
    "tariffs",
]


def tariffs(ledger: Ledger) -> list[PublishedTariff]:
    """Returns every tariff, oldest first. Version 1 has none."""
    return list(ledger.directory().tariffs)


def tariff_at(ledger: Ledger, utc_s: int) -> PublishedTariff | None:
    """Returns the tariff that is in force at a time."""
    in_force = (
        found for found in tariffs(ledger) if found.tariff.start_utc_s <= utc_s < found.tariff.end_utc_s
    )
    return next(in_force, None)


def members(ledger: Ledger, tariff_number: int, day_start_utc_s: int) -> dict[str, Membership]:
    """Returns the accounts that a tariff's day bills, whether or not they bid."""
    accepted = ledger.directory().memberships.get(tariff_number, {})
    return {account: held for account, held in accepted.items() if held.covers(day_start_utc_s)}


def tariff_tx(ledger: Ledger, tariff: PublishedTariff) -> Tx:
    ledger.require_version_2("A tariff")
    return ledger.periods.tx("publishTariff", *tariff.to_arguments())


def end_tariff_tx(ledger: Ledger, end_utc_s: int) -> Tx:
    ledger.require_version_2("A tariff")
    return ledger.periods.tx("endTariff", end_utc_s)


def prices_tx(ledger: Ledger, day_start_utc_s: int, prices: Prices) -> Tx:
    ledger.require_version_2("A tariff")
    return ledger.periods.tx("publishPrices", day_start_utc_s, encode_prices(prices), gas=150_000)


def published_prices(ledger: Ledger, tariff: PublishedTariff, day_start_utc_s: int) -> Prices | None:
    """Returns the prices that were published for a day, if any were."""
    if not any(ledger.periods.call("pricesHash", tariff.number, day_start_utc_s)):
        return None
    topics = [ledger.periods.topic("PricesPublished"), day_start_utc_s.to_bytes(32)]
    for event in ledger.events(topics=topics):
        if event.args["tariff"] == tariff.number:
            return decode_prices(event.args["prices"])
    raise ledger.left_out("the event with a day's prices")


def day_prices(ledger: Ledger, tariff: PublishedTariff, day: Span) -> Prices:
    """Returns the prices in force on a day: its own, or else the tariff's default ones."""
    return published_prices(ledger, tariff, day.start_utc_s) or tariff.tariff.default_prices(day)
