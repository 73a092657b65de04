"""Sends what members have signed, and pays the gas within stated limits."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from werkzeug.exceptions import Forbidden

from te_chain.audit.code import is_test_token
from te_chain.chain import Key, Receipt, address_bytes, checksummed
from te_chain.chain.values import from_hex
from te_chain.client import relaying
from te_chain.core.errors import InputError
from te_chain.ledger.accounts import ACTIONS, permit_deposit_tx
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import RefusedError
from te_chain.web.household.allowance import Allowance

LIMITS = {
    "body_bytes": 32_768,
    "requests_per_minute": 240,  # for each network address
    "messages_per_hour": 30,  # these two for each member
    "gas_per_day": 20_000_000,
}
# A transaction that is mined and fails gives no receipt here, and a contract wallet can make one costly.
_FAILURE_GAS = 5_000_000
_KINDS = ("Bid", "Permit", *ACTIONS)


class Relayer:
    """Only a transaction that is sent counts against a member, so nobody else can use up its allowance."""

    def __init__(
        self,
        ledger: Ledger,
        key: Key,
        sending: AbstractContextManager[object],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`sending` is held by whoever sends with `key`. Nothing else may use `ledger`."""
        self.address = key.address
        self._ledger, self._key, self._sending = ledger, key, sending
        advice = "Wait, or send the transaction yourself."
        most = LIMITS["messages_per_hour"]
        self._messages = Allowance(
            most, 3600, f"The relayer sends {most} messages an hour for you. {advice}", clock
        )
        self._gas = Allowance(
            LIMITS["gas_per_day"], 86_400, f"Your gas for one day is used up. {advice}", clock
        )

    def relay(self, document: dict[str, Any]) -> list[Receipt]:
        """Sends one signed message, and waits until it is confirmed.

        Raises:
            InputError: The message is malformed.
            Forbidden: It is not for a registered member.
            TooManyRequests: The member has reached a limit.
            RefusedError: The contracts would refuse it.
        """
        kind, account = _subject(document)
        ledger = self._ledger
        with self._sending:
            if account not in ledger.directory().registrations:
                raise Forbidden(f"The relayer pays only for members, and {account} is not registered.")
            self._messages.check(account)
            self._gas.check(account)
            nonce, receipts = ledger.chain.nonce(self.address), list[Receipt]()
            try:
                if kind == "Permit":
                    self._deposit(account, document, receipts)
                else:
                    outcome = relaying.relay(ledger, self._key, {"": document})
                    receipts += outcome.receipts
                    if outcome.dropped:
                        raise RefusedError(outcome.dropped[""])
            except BaseException:
                self._charge(account, receipts, ledger.chain.nonce(self.address) - nonce - len(receipts))
                raise
            self._charge(account, receipts, 0)
        return receipts

    def _charge(self, account: str, receipts: list[Receipt], failures: int) -> None:
        if receipts or failures > 0:
            self._messages.use(account)
            self._gas.use(account, sum(r.gas_used for r in receipts) + max(failures, 0) * _FAILURE_GAS)

    def _deposit(self, account: str, document: dict[str, Any], receipts: list[Receipt]) -> None:
        """Deposits by a permit. If the token is the test token, what the wallet lacks is minted first."""
        ledger, message = self._ledger, document["typed_data"]["message"]
        try:
            units, signature = _whole(message["value"]), from_hex(document["signature"])
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError("A permit needs a value, and a signature in hex.") from None
        if len(signature) != 65 or not 0 < units < 2**96:
            raise InputError("A permit has a signature of 65 bytes, and a value above 0 and below 2^96.")
        if signature[64] < 2:  # as some wallets write it
            signature = signature[:64] + bytes([signature[64] + 27])
        tx = permit_deposit_tx(ledger, account, units, _whole(message["deadline"]), signature)
        try:
            ledger.rehearse(self.address, tx)
        except RefusedError as refusal:
            # The balance is checked after the permit, so this error shows that the signature is good.
            if refusal.error != "ERC20InsufficientBalance" or not is_test_token(ledger):
                raise
            lacking_units = units - refusal.values["balance"]
            receipts.append(ledger.send(self._key, ledger.token.tx("mint", account, lacking_units)))
        receipts.append(ledger.send(self._key, tx))


def _subject(document: dict[str, Any]) -> tuple[str, str]:
    """Returns a message's type and its account. Refuses any whose signature the contracts would not check."""
    try:
        if document["format"] != relaying.FORMAT:
            raise InputError(f"The relayer takes messages of the format {relaying.FORMAT}.")
        kind, message = document["typed_data"]["primaryType"], document["typed_data"]["message"]
        if kind not in _KINDS:
            raise InputError(f"The relayer takes only these types: {', '.join(_KINDS)}.")
        # To the contracts, a deadline of zero means that the sender acts for itself.
        if kind != "Bid" and _whole(message["deadline"]) <= 0:
            raise InputError("A signed message needs a deadline.")
        return kind, checksummed(address_bytes(message["owner" if kind == "Permit" else "account"]))
    except KeyError as error:
        raise InputError(f"This is not a signed message: it has no {error}.") from None
    except (TypeError, ValueError):
        raise InputError("This is not a signed message: a field has the wrong type.") from None


def _whole(value: object) -> int:
    return int(str(value), 0)
