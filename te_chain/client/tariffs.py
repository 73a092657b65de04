"""Which tariff is in force, and joining and leaving it."""

from datetime import date, datetime, tzinfo
from typing import Any

from te_chain.client.funds import tokens
from te_chain.client.members import member_of
from te_chain.client.text import iso_time
from te_chain.core.errors import InputError
from te_chain.core.money import lock_unit
from te_chain.core.orders import Role
from te_chain.core.tariff import DAY_S, Span, midnight_utc_s
from te_chain.core.units import to_price
from te_chain.ledger import tariffs
from te_chain.ledger.accounts import Action
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.tariff_records import NOT_LEFT
from te_chain.ledger.tariffs import PublishedTariff


def published_tariffs(ledger: Ledger) -> list[PublishedTariff]:
    """Returns the tariffs that have at least one day, oldest first."""
    return [each for each in tariffs.tariffs(ledger) if each.tariff.start_utc_s < each.tariff.end_utc_s]


def zone_of(published: PublishedTariff) -> tzinfo:
    """Returns the zone in which a tariff's days are local days."""
    from te_chain.inputs.times import zone_named

    try:
        return zone_named(published.timezone)
    except ValueError as error:
        raise InputError(f"tariff {published.number} names a zone that is not known here: {error}") from None


def local_date(published: PublishedTariff, utc_s: int) -> date:
    return datetime.fromtimestamp(utc_s, zone_of(published)).date()


def period_label(ledger: Ledger, start_utc_s: int) -> str:
    """Returns a settlement period's name: its local date under a tariff, or else the time that it starts."""
    published = tariffs.tariff_at(ledger, start_utc_s)
    return str(local_date(published, start_utc_s)) if published else iso_time(start_utc_s)


def day_on(ledger: Ledger, day: date) -> Span:
    """Returns a local date's metering intervals. Raises InputError if no tariff is in force then."""
    ledger.require_version_2("A tariff")
    for published in published_tariffs(ledger):
        midnight = midnight_utc_s(day, zone_of(published))
        for span in published.tariff.days(midnight, midnight + 1):
            return span
    raise InputError(f"no tariff is in force on {day}. See `te-chain tariff`")


def parse_date(text: str | date) -> date:
    try:
        return text if isinstance(text, date) else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"a date is written like 2025-06-02, not {text!r:.24}") from None


def tariff_to_join(ledger: Ledger, number: int | None = None) -> PublishedTariff:
    """Returns the tariff with that number, or else the newest."""
    ledger.require_version_2("A tariff")
    found = [each for each in published_tariffs(ledger) if number in (None, each.number)]
    if not found:
        which = "no tariff" if number is None else f"no tariff {number}"
        raise InputError(f"there is {which}. The operator publishes one with `te-chain tariff`")
    return found[-1]


def joining(ledger: Ledger, account: str, published: PublishedTariff, since: date | None = None) -> Action:
    """Returns an account's acceptance of a tariff for its registered capacity, by default from today."""
    member, tariff = member_of(ledger, account), published.tariff
    if member.role is not Role.PLAYER:
        raise InputError(
            f"{member.name} is a {member.role.name.lower()}, and only a player has a meter to bill"
        )
    first_utc_s = ledger.chain.now() if since is None else midnight_utc_s(since, zone_of(published))
    if first_utc_s >= tariff.end_utc_s:
        last = local_date(published, tariff.end_utc_s - 1)
        raise InputError(
            f"the last day of tariff {published.number} is {last}. To join it, name an earlier day"
        )
    from_utc_s = tariff.day(max(first_utc_s, tariff.start_utc_s)).start_utc_s
    return Action("Joining", account, (published.number, from_utc_s, member.import_w, member.export_w))


def leaving(ledger: Ledger, account: str) -> Action:
    """Returns an account's notice to leave. Raises InputError if it has nothing to leave."""
    ledger.require_version_2("A tariff")
    if not any(row["last_day"] is None for row in membership_rows(ledger, account)):
        raise InputError(f"{ledger.directory().name(account)} is not a member of any tariff")
    return Action("Leaving", account)


def membership_rows(ledger: Ledger, account: str) -> list[dict[str, Any]]:
    """Returns each tariff that an account has accepted, with its first day, and its last if it has left."""
    rows, memberships = [], ledger.directory().memberships
    for published in published_tariffs(ledger):
        if held := memberships.get(published.number, {}).get(account):
            first_utc_s, has_left = (
                max(held.from_utc_s, published.tariff.start_utc_s),
                held.until_utc_s != NOT_LEFT,
            )
            end_utc_s = min(held.until_utc_s, published.tariff.end_utc_s)
            rows.append(
                {
                    "tariff": published.number,
                    "first_day": str(local_date(published, first_utc_s)),
                    "last_day": str(local_date(published, end_utc_s - 1)) if has_left else None,
                    "import_kw": held.import_w / 1000,
                    "export_kw": held.export_w / 1000,
                }
            )
    return rows


def tariff_row(ledger: Ledger, published: PublishedTariff) -> dict[str, Any]:
    """Returns all that a member accepts. Prices are for one kWh, and the standing charge for one day."""
    tariff, name = published.tariff, ledger.directory().name
    return {
        "tariff": published.number,
        "first_day": str(local_date(published, tariff.start_utc_s)),
        "last_day": str(local_date(published, tariff.end_utc_s - 1)),
        "timezone": published.timezone,
        "currency": published.currency or None,
        "interval_minutes": tariff.interval_s // 60,
        "import_price": to_price(tariff.import_price_nano),
        "lowest_import_price": to_price(tariff.import_bounds_nano[0]),
        "highest_import_price": to_price(tariff.import_bounds_nano[1]),
        "export_price": to_price(tariff.export_price_nano),
        "lowest_export_price": to_price(tariff.export_bounds_nano[0]),
        "highest_export_price": to_price(tariff.export_bounds_nano[1]),
        "standing_charge": to_price(tariff.fees.standing_charge_nano),
        "network_fee": to_price(tariff.fees.network_fee_nano),
        "tax": to_price(tariff.fees.tax_nano),
        "cover": tokens(ledger, tariff.cover_micro * lock_unit(ledger.decimals)),
        "metering_days": tariff.metering_s // DAY_S,
        "final_days": tariff.final_s // DAY_S,
        "supplier": name(published.supplier),
        "published": iso_time(published.published_at),
    }
