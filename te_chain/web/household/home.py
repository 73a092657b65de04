"""What a household's home page shows: its money, its membership, and what is wrong."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from te_chain.client import funds
from te_chain.client.accounts import protection_row
from te_chain.client.tariffs import membership_rows, published_tariffs
from te_chain.core.money import lock_unit
from te_chain.core.orders import Role
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.tariff_records import NOT_LEFT
from te_chain.web.household.words import Words

# Of the things that need the operator's attention, those that a household is told as they are.
_SHARED_KINDS = ("late_readings", "cancelled_round", "tariff_ending", "service_failing")


def home_of(
    ledger: Ledger, account: str, words: Words, attention: Iterable[Mapping[str, Any]]
) -> dict[str, Any]:
    """Returns the state of any address, registered or not. `attention` is the whole market's list."""
    directory, held = ledger.directory(), ledger.balances(account)
    registration = directory.registrations.get(account)
    protection = protection_row(ledger, account)
    problems = [
        *_problems(ledger, account, words, protection),
        *(
            _problem(item["kind"], item["message"], item["action"])
            for item in attention
            if item["kind"] in _SHARED_KINDS and item["account"] in (account, None)
        ),
    ]
    return {
        "account": account,
        "name": directory.name(account),
        "role": registration and registration.member.role.name.lower(),
        "currency": words.currency,
        "time_zone": str(words.zone),
        "now_utc_s": ledger.chain.now(),
        "wallet_units": str(ledger.token.call("balanceOf", account)),
        "balance_units": str(held.total_units),
        "available_units": str(funds.withdrawable_units(ledger, account)),
        "locked_units": str(held.locked_units),
        "cover_units": str(funds.cover_units(ledger, account)),
        "debt_units": str(held.debt_units),
        "memberships": membership_rows(ledger, account),
        "owner": protection["owner"],
        "bidding_key": protection["bidding_key"],
        "problems": sorted(problems, key=lambda problem: not problem["urgent"]),
    }


def _problem(
    kind: str, message: str, action: str, remedy: str | None = None, *, urgent: bool = False
) -> dict[str, Any]:
    """`remedy` is the action of the proposal that mends it, if the household can."""
    return {"kind": kind, "message": message, "action": action, "remedy": remedy, "urgent": urgent}


def _problems(
    ledger: Ledger, account: str, words: Words, protection: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    registration, held = ledger.directory().registrations.get(account), ledger.balances(account)
    if protection["owner"] != account:
        message = f"This account has been taken over by its recovery address, {protection['owner']}."
        yield _problem(
            "taken_over", message, "Only that key can act for it, by the te-chain command.", urgent=True
        )
        return
    if protection["takeover_at"]:
        due = words.time(ledger.accounts.call("recoveryOf", account)["takeoverAt"])
        message = f"Your recovery address, {protection['recovery']}, can take this account over from {due}."
        yield _problem("takeover", message, "If you did not ask for that, stop it now.", "veto", urgent=True)
    if held.debt_units:
        owed = words.money(held.debt_units)
        message = f"You owe {owed}, so you are shut out of the market: you cannot bid or withdraw."
        cover_units = funds.cover_units(ledger, account)
        needed = words.money(max(held.debt_units + cover_units - held.free_units, 0))
        action = (
            f"Deposit more than {needed}. That pays the debt{' and refills your cover' * bool(cover_units)}"
        )
        action += ", and you can bid with the rest."
        yield _problem("debt", message, action, "deposit", urgent=True)
    if not registration:
        action = f"Give the operator your address, {account}, and ask to be registered."
        yield _problem("not_registered", "This address is not registered in the market.", action, urgent=True)
    elif registration.member.role is Role.PLAYER:
        joining: Sequence[dict[str, Any]] = list(_joining(ledger, account, words, held.free_units))
        yield from joining
        if not (held.debt_units or joining or funds.withdrawable_units(ledger, account)):
            message = "You have nothing left to bid with, and your next bill may put you in debt."
            yield _problem("low_balance", message, "Make a deposit.", "deposit")


def _joining(ledger: Ledger, account: str, words: Words, free_units: int) -> Iterator[dict[str, Any]]:
    """Yields a problem if the newest tariff can still be joined, and the account is not in it."""
    for published in published_tariffs(ledger)[-1:]:
        tariff = published.tariff
        joined = ledger.directory().memberships.get(published.number, {}).get(account)
        if ledger.chain.now() >= tariff.end_utc_s or (joined and joined.until_utc_s == NOT_LEFT):
            return
        message = f"You have not joined the tariff that runs from {words.day(tariff.start_utc_s)}."
        if joined:
            message = f"You left the tariff. Your last day under it is {words.day(joined.until_utc_s - 1)}."
        if free_units < (cover_units := tariff.cover_micro * lock_unit(ledger.decimals)):
            action = f"To join, first deposit {words.money(cover_units - free_units)} or more, as cover."
            yield _problem("not_joined", message, action, "deposit")
        else:
            yield _problem("not_joined", message, "Join to have every day of your meter billed here.", "join")
