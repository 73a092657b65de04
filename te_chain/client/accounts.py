"""What an owner decides about its account: its bidding key, its recovery address, and its signatures."""

from typing import Any

from te_chain.chain import Key, Receipt, address_bytes, checksummed
from te_chain.client.text import iso_time
from te_chain.core.errors import InputError
from te_chain.ledger.accounts import Action
from te_chain.ledger.deployment import NOBODY
from te_chain.ledger.ledger import Ledger


def act(ledger: Ledger, key: Key, action: Action) -> list[Receipt]:
    """Carries out an action by the owner's own transaction."""
    return [ledger.send(key, action.tx(ledger))]


def naming_bidding_key(ledger: Ledger, account: str, key_address: str | None) -> Action:
    """Returns the action that names a bidding key, or with None revokes it."""
    ledger.require_version_2("A bidding key")
    return Action("BiddingKey", account, (_checked(key_address),))


def naming_recovery(ledger: Ledger, account: str, address: str | None, delay_s: int) -> Action:
    """Returns the action that names a recovery address, or with None drops it."""
    ledger.require_version_2("Recovery")
    if not 0 <= delay_s < 2**32:
        raise InputError("the delay of a recovery is from a day to a hundred years")
    return Action("Recovery", account, (_checked(address), delay_s))


def vetoing(ledger: Ledger, account: str) -> Action:
    ledger.require_version_2("Recovery")
    return Action("Veto", account)


def voiding(ledger: Ledger, account: str) -> Action:
    ledger.require_version_2("Voiding signatures")
    return Action("Voiding", account)


def recover(ledger: Ledger, key: Key, account: str) -> list[Receipt]:
    """Starts a takeover by the recovery address, or finishes one that has been started."""
    ledger.require_version_2("Recovery")
    is_started = protection_row(ledger, account)["takeover_at"]
    return [
        ledger.send(key, ledger.accounts.tx("finishRecovery" if is_started else "startRecovery", account))
    ]


def protection_row(ledger: Ledger, account: str) -> dict[str, Any]:
    """Returns who else can act for an account, and when a takeover that has been started is due."""
    call = ledger.accounts.call
    recovery, delay_s, takeover_at = call("recoveryOf", account).values()
    bidding_key = call("biddingKeyOf", account)
    return {
        "owner": call("ownerOf", account),
        "bidding_key": None if bidding_key == NOBODY else bidding_key,
        "recovery": None if recovery == NOBODY else recovery,
        "recovery_delay_s": None if recovery == NOBODY else delay_s,
        "takeover_at": iso_time(takeover_at) if takeover_at else None,
    }


def _checked(address: str | None) -> str:
    return checksummed(address_bytes(address)) if address else NOBODY
