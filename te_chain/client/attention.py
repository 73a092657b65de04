"""What needs attention in a live market, each thing with what to do about it."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypedDict

from te_chain.client.funds import tokens
from te_chain.client.tariffs import local_date, published_tariffs
from te_chain.core.money import lock_unit
from te_chain.core.tariff import DAY_S
from te_chain.inputs.messages import some
from te_chain.ledger import accounts, periods, tariffs
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase
from te_chain.ledger.refusals import utc_text

# Beside a pilot's deployment file: the items that only the pilot's own process can see.
NOTES_FILE, NOTES_FORMAT = "attention.json", "te-chain-attention/1"
_SILENT_S = 3600  # a running pilot writes that file more often than this
_LATE_S = DAY_S  # after a day has ended
_RECENT_S = 3 * DAY_S
_NOTICE_S = 30 * DAY_S
_LEAST_GAS = 20_000_000


class Item(TypedDict):
    """One thing that needs attention. `account` is the address that it concerns, if there is one."""

    kind: str
    account: str | None
    message: str
    action: str


def item(kind: str, message: str, action: str, account: str | None = None) -> Item:
    """Returns an item."""
    return {"kind": kind, "account": account, "message": message, "action": action}


def attention(ledger: Ledger, address: str | None = None) -> list[Item]:
    """Returns what needs attention on the ledger. With an address, other accounts' items are left out."""
    now, committee = ledger.chain.now(), ledger.directory().committees[-1]
    senders = {f"oracle {oracle}": oracle for oracle in committee.oracles} | {"meter agent": committee.meter}
    senders |= {"operator": ledger.registry.call("operator" if ledger.version > 1 else "owner")}
    senders |= {"arbiter": committee.arbiter} if committee.arbiter else {}
    found = [
        *_debts(ledger),
        *_late_readings(ledger, now),
        *_low_funds(ledger, now),
        *gas_items(ledger, senders),
        *_cancelled_rounds(ledger, now),
        *_ending_tariff(ledger, now),
    ]
    return [each for each in found if address is None or each["account"] in (address, None)]


def gas_items(ledger: Ledger, senders: Mapping[str, str]) -> list[Item]:
    """Returns an item for each address, given by its role, that will soon be unable to pay for gas."""
    least_wei = _LEAST_GAS * ledger.chain.gas_price_wei()
    return [
        item("low_gas", f"The {role} is low on gas.", f"Send the chain's coin to {address}.", address)
        for address, role in {address: role for role, address in senders.items()}.items()
        if ledger.chain.balance(address) < least_wei
    ]


def pilot_notes(deployment_file: Path, now: int) -> list[Item]:
    """Returns the items that a pilot has written beside its deployment file, if there is such a pilot."""
    try:
        stored = json.loads(deployment_file.with_name(NOTES_FILE).read_bytes())
        if stored["format"] != NOTES_FORMAT:
            return []
        if now > stored["time"] + _SILENT_S:
            message = f"The pilot has not been heard from since {utc_text(stored['time'])}."
            return [item("service_failing", message, "Run `te-chain up` again.")]
        return [item(**each) for each in stored["items"]]
    except (OSError, ValueError, LookupError, TypeError):
        return []


def _debts(ledger: Ledger) -> Iterator[Item]:
    directory = ledger.directory()
    debtors = [debtor for debtor, _ in accounts.debts_units(ledger)]
    for address in dict.fromkeys(debtors if ledger.version > 1 else directory.addresses.values()):
        if units := ledger.balances(address).debt_units:
            owed = f"{tokens(ledger, units):f}"
            message = f"{directory.name(address)} owes {owed}, and cannot bid or withdraw until that is paid."
            how = "" if ledger.version > 1 else " with `te-chain deposit --repay`"
            yield item("debt", message, f"Deposit at least {owed}{how}.", address)


def _late_readings(ledger: Ledger, now: int) -> Iterator[Item]:
    dates: defaultdict[str, list[str]] = defaultdict(list)
    for published in published_tariffs(ledger):
        # A tariff for the past has its deadlines counted from its publication.
        final_s = published.tariff.final_s
        since = 0 if now < published.published_at + final_s else now - final_s
        for day in published.tariff.days(since, now - _LATE_S):
            if day.end_utc_s + _LATE_S > now:
                continue
            runs = periods.read_runs(ledger, day)
            for account in tariffs.members(ledger, published.number, day.start_utc_s):
                readings = runs[account][-1].readings if account in runs else (None,)
                if not all(reading and not reading.estimated for reading in readings):
                    dates[account].append(str(local_date(published, day.start_utc_s)))
    for account, late in dates.items():
        message = (
            f"The readings of {ledger.directory().name(account)} are missing or estimated for {some(late)}."
        )
        yield item("late_readings", message, "The meter agent should send actual readings.", account)


def _low_funds(ledger: Ledger, now: int) -> Iterator[Item]:
    directory, dso = ledger.directory(), ledger.directory().committees[-1].dso
    pledging = "Deposit more with `te-chain deposit --pledge`."
    if count := ledger.round_count():
        opening, pledged_units = ledger.opening(count), ledger.balances(dso).pledged_units
        is_recent = now < opening.terms.end_utc_s + _RECENT_S and not opening.terms.rule.is_flexibility
        if is_recent and pledged_units < opening.sponsor_bond_units:
            message = (
                f"The DSO has {tokens(ledger, pledged_units):f} pledged, and another round like the last "
                f"needs {tokens(ledger, opening.sponsor_bond_units):f}."
            )
            yield item("low_pledge", message, pledging, dso)
    if not (published := tariffs.tariff_at(ledger, now)):
        return
    held = ledger.balances(published.supplier)
    if not held.free_units + held.pledged_units:
        yield item(
            "low_pledge", "The supplier has nothing to pay for exports with.", pledging, published.supplier
        )
    cover_units = published.tariff.cover_micro * lock_unit(ledger.decimals)
    for account in tariffs.members(ledger, published.number, published.tariff.day(now).start_utc_s):
        held = ledger.balances(account)
        if held.free_units <= cover_units and not held.debt_units:
            message = f"{directory.name(account)} has no free balance to bid or to pay its next bill with."
            yield item("low_balance", message, "Make a deposit.", account)


def _cancelled_rounds(ledger: Ledger, now: int) -> Iterator[Item]:
    cancelled = []
    for number in range(ledger.round_count(), 0, -1):
        state = ledger.round_state(number)
        if state["resultDeadline"] < now - _RECENT_S:
            break
        # A dismissal removes the gate, which shows it with no book read.
        if state["phase"] == Phase.CANCELLED and not ledger.opening(number).gate_closes:
            message = f"The operator dismissed the request in round {number}, so nothing was traded."
            yield item("cancelled_round", message, "Its requester can open one for another time.")
        elif state["phase"] == Phase.CANCELLED or (
            state["phase"] == Phase.OPEN and state["resultDeadline"] <= now
        ):
            cancelled.append(number)
    if cancelled:
        which = f"Rounds {some(cancelled[::-1])} were" if cancelled[1:] else f"Round {cancelled[0]} was"
        message = f"{which} cancelled, so nothing was traded."
        yield item(
            "cancelled_round",
            message,
            "The operator can find the cause in the oracles' and the arbiter's logs.",
        )


def _ending_tariff(ledger: Ledger, now: int) -> Iterator[Item]:
    for published in published_tariffs(ledger)[-1:]:
        if now < (end_utc_s := published.tariff.end_utc_s) < now + _NOTICE_S:
            message = f"The tariff's last day is {local_date(published, end_utc_s - 1)}."
            yield item(
                "tariff_ending", message, "The operator publishes a new one, and each member joins it."
            )
