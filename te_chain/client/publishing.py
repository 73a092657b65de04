"""Publishing a scenario's `tariffs`: the terms once, and then each day's prices. It is slow to import."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta

from te_chain.chain import Key, Receipt
from te_chain.client.tariffs import local_date, published_tariffs, zone_of
from te_chain.core.errors import InputError
from te_chain.core.money import LOCK_DECIMALS
from te_chain.core.tariff import Tariff, midnight_utc_s
from te_chain.core.units import to_price
from te_chain.inputs.messages import some, warn
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.settings import PriceFile
from te_chain.ledger import periods, tariffs
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import RefusedError
from te_chain.ledger.tariffs import PublishedTariff
from te_chain.scenarios.tariffs import TariffPlan, tariff_plan

PRICE_DAYS = 31
_TARIFF_DAYS = 5 * 365
_REPLACE = "Publish new terms with --replace; every member must then join again"


@dataclass
class Publication:
    """What `publish_tariff` did."""

    published: PublishedTariff
    is_new: bool
    priced_days: list[date] = field(default_factory=list)
    receipts: list[Receipt] = field(default_factory=list)


def publish_tariff(
    ledger: Ledger,
    key: Key,
    scenario: Scenario,
    *,
    since: date | None = None,
    until: date | None = None,
    days: int = PRICE_DAYS,
    tax_account: str | None = None,
    new_terms: bool = False,
) -> Publication:
    """Publishes the terms if none are in force, and the prices of up to `days` days that have none yet.

    Days count from `since`. By default that is today, or the first day on which the tariff can be in force.
    Past days at the start that need no prices do not count, so the same call goes on to later days.
    `until` is a new tariff's last day. Terms in force are replaced only with `new_terms`.
    """
    ledger.require_version_2("A tariff")
    zone, now = scenario.shared.zone, ledger.chain.now()
    start_utc_s = now if since is None else midnight_utc_s(since, zone)
    current = next((t for t in published_tariffs(ledger)[-1:] if start_utc_s < t.tariff.end_utc_s), None)
    if current and not new_terms:
        last = local_date(current, current.tariff.end_utc_s - 1)
        if until not in (None, last) or tax_account not in (None, current.tax_account):
            raise InputError(f"tariff {current.number} is in force, and its terms are fixed. {_REPLACE}")
        first = local_date(current, max(start_utc_s, current.tariff.start_utc_s))
        plan, done = _read_days(scenario, first, days, last), 0
        while len(plan.days) == done + days and (found := _count_done_days(ledger, current, plan)) > done:
            plan, done = _read_days(scenario, first, found + days, last), found
        _check_same_terms(ledger, current, plan)
        publication = Publication(current, is_new=False)
    else:
        first = since or _first_possible_day(ledger, scenario, replacing=current is not None)
        last = until or first + timedelta(_TARIFF_DAYS)
        if last < first:
            raise InputError(f"the tariff's last day, {last}, is before its first, {first}")
        plan = _read_days(scenario, first, days, last)
        receipt = _publish_terms(ledger, key, scenario, plan, last, tax_account)
        publication = Publication(published_tariffs(ledger)[-1], is_new=True, receipts=[receipt])
    _publish_prices(ledger, key, plan, publication)
    return publication


def end_tariff(ledger: Ledger, key: Key, last_day: date) -> list[Receipt]:
    """Makes a day its tariff's last. It cannot be before today, or before a day that has a round."""
    ledger.require_version_2("A tariff")
    if not (found := published_tariffs(ledger)):
        raise InputError("there is no tariff to end")
    end_utc_s = midnight_utc_s(last_day + timedelta(1), zone_of(found[-1]))
    return [ledger.send(key, tariffs.end_tariff_tx(ledger, end_utc_s))]


def send_terms(
    ledger: Ledger,
    key: Key,
    plan: TariffPlan,
    currency: str | None,
    tax_account: str | None,
    last_day: date | None = None,
) -> Receipt:
    """Publishes a plan's terms, with the supplier and the DSO that are appointed now."""
    committee = ledger.directory().committees[-1]
    tariff = PublishedTariff(
        tariff=terms_of(plan, ledger.decimals, last_day),
        supplier=committee.supplier,
        dso=committee.dso,
        tax_account=tax_account or committee.dso,
        timezone=plan.timezone,
        currency=currency,
    )
    return ledger.send(key, tariffs.tariff_tx(ledger, tariff))


def terms_of(plan: TariffPlan, decimals: int, last_day: date | None = None) -> Tariff:
    """Returns a plan's terms for a token. Cover is held in millionths, or in larger token units."""
    tariff = plan.tariff(last_day and last_day + timedelta(1))
    return replace(tariff, cover_micro=-(-tariff.cover_micro // 10 ** max(0, LOCK_DECIMALS - decimals)))


def _first_possible_day(ledger: Ledger, scenario: Scenario, replacing: bool) -> date:
    """Returns today, or the first later day that has no round. A tariff in force keeps today."""
    zone, now = scenario.shared.zone, ledger.chain.now()
    earliest = max(ledger.periods.call("horizon"), now + 1 if replacing else 0)
    day = datetime.fromtimestamp(max(now, earliest), zone).date()
    return day if midnight_utc_s(day, zone) >= earliest else day + timedelta(1)


def _count_done_days(ledger: Ledger, published: PublishedTariff, plan: TariffPlan) -> int:
    """Counts a plan's first days that have ended, and that have its prices already or have been billed."""
    now = ledger.chain.now()
    for count, day in enumerate(plan.days):
        if now < day.span.end_utc_s:
            return count
        is_priced = tariffs.day_prices(ledger, published, day.span) == day.prices
        if not (is_priced or periods.read_runs(ledger, day.span)):
            return count
    return len(plan.days)


def _read_days(scenario: Scenario, first: date, count: int, last: date) -> TariffPlan:
    """Reads the prices of up to `count` days. A file of prices must have the first, and may end early."""
    settings = scenario.shared

    def read(count: int) -> TariffPlan:
        since, until = (midnight_utc_s(day, settings.zone) for day in (first, first + timedelta(count)))
        return tariff_plan(scenario, settings, since, until)

    plan, count = read(1), min(count, (last - first).days + 1)
    with suppress(InputError):
        return read(count)
    for known in range(1, count):
        try:
            plan = read(known + 1)
        except InputError as error:
            warn(f"the last day with prices is {first + timedelta(known - 1)}, because {error}")
            break
    return plan


def _publish_terms(
    ledger: Ledger, key: Key, scenario: Scenario, plan: TariffPlan, last_day: date, tax_account: str | None
) -> Receipt:
    settings = plan.settings
    if settings.tax and not tax_account:
        raise InputError("the tariff has a tax, so name who receives it with --tax-account")
    from_file = any(
        isinstance(prices, PriceFile) for prices in (settings.import_price, settings.export_price)
    )
    if from_file and None in (settings.lowest_price, settings.highest_price):
        warn(
            "members consent only to the range of the prices read so far, and a later price outside it will "
            "need a new tariff. Set lowest_price and highest_price under tariffs to allow more"
        )
    return send_terms(ledger, key, plan, scenario.shared.currency, tax_account, last_day)


def _check_same_terms(ledger: Ledger, current: PublishedTariff, plan: TariffPlan) -> None:
    """Refuses a scenario whose terms are not those in force, or whose prices are outside its bounds."""
    old, new, settings = current.tariff, terms_of(plan, ledger.decimals), plan.settings
    differences = {
        "timezone": old.day(new.start_utc_s).start_utc_s != new.start_utc_s,
        "interval_minutes": old.interval_s != new.interval_s,
        "standing_charge, network_fee or tax": old.fees != new.fees,
        "cover": old.cover_micro != new.cover_micro,
        "metering_days": old.metering_s != new.metering_s,
        "final_days": old.final_s != new.final_s,
        "lowest_price": settings.lowest_price is not None
        and old.export_bounds_nano[0] != new.export_bounds_nano[0],
        "highest_price": settings.highest_price is not None
        and old.import_bounds_nano[1] != new.import_bounds_nano[1],
    }
    if changed := [name for name, differs in differences.items() if differs]:
        raise InputError(f"tariff {current.number} is in force with another {some(changed)}. {_REPLACE}")
    for day in plan.days:
        for kind, prices_nano, (lowest, highest) in (
            ("import", day.import_nano, old.import_bounds_nano),
            ("export", day.export_nano, old.export_bounds_nano),
        ):
            for price_nano in (price for price in prices_nano if not lowest <= price <= highest):
                raise InputError(
                    f"an {kind} price of {to_price(price_nano):g} on {local_date(current, day.start_utc_s)} "
                    f"is outside the {to_price(lowest):g} to {to_price(highest):g} that members accepted. "
                    f"{_REPLACE}"
                )


def _publish_prices(ledger: Ledger, key: Key, plan: TariffPlan, publication: Publication) -> None:
    published, fixed = publication.published, []
    for day in plan.days:
        local = local_date(published, day.start_utc_s)
        if tariffs.day_prices(ledger, published, day.span) == day.prices:
            continue
        try:
            publication.receipts.append(
                ledger.send(key, tariffs.prices_tx(ledger, day.start_utc_s, day.prices))
            )
            publication.priced_days.append(local)
        except RefusedError as refusal:
            if refusal.error != "PricesFixed":
                raise
            fixed.append(local)
    if fixed:
        warn(
            f"these days already have other prices, or have been billed, and stay as they are: {some(fixed)}"
        )
