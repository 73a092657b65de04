"""Turns what a household asks for into a message to sign, its own transactions, and their meaning in words.

Nothing here signs or sends. Whatever the contracts would refuse is refused before the wallet is asked.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from te_chain.audit.code import is_test_token
from te_chain.chain import Tx
from te_chain.chain.values import to_hex
from te_chain.client import accounts, funds, relaying, tariffs
from te_chain.core.errors import InputError
from te_chain.core.money import lock_unit
from te_chain.core.tariff import DAY_S
from te_chain.ledger.accounts import Action
from te_chain.ledger.ledger import Ledger
from te_chain.web.household.permits import permit_data
from te_chain.web.household.words import Words

VALID_S = 900  # how long a signature can be used
READINGS_ARE_PUBLIC = (
    "Your meter readings will be public, for good. Anyone can read them on the ledger, with your bids and "
    "bills, under your address and your registered name. They can show when you are at home."
)


@dataclass(frozen=True)
class Proposal:
    """One thing to do, by a signature that a relayer sends or else by the owner's transactions."""

    title: str
    sentences: Sequence[str]
    typed_data: dict[str, Any] | None
    txs: Sequence[Tx]
    previous: bytes = b""  # the standing payload, which a bid in a continuous auction comes with
    notice: str | None = None  # what the owner must acknowledge first

    def to_json(self) -> dict[str, Any]:
        message = {"format": relaying.FORMAT, "typed_data": self.typed_data}
        message |= {"previous": to_hex(self.previous)} if self.previous else {}
        return {
            "title": self.title,
            "sentences": list(self.sentences),
            "notice": self.notice,
            "message": message if self.typed_data else None,
            "transactions": [{"to": tx.to, "data": to_hex(tx.data)} for tx in self.txs],
        }


class Proposer:
    """Makes proposals for one account. Each method takes the fields of its request."""

    def __init__(self, ledger: Ledger, account: str, words: Words) -> None:
        self._ledger, self._account, self._words = ledger, account, words
        self._deadline = ledger.chain.now() + VALID_S

    def by_action(self) -> dict[str, Callable[[Mapping[str, Any]], Proposal]]:
        """Returns the method for each value of a request's "action"."""
        methods = (self.join, self.leave, self.deposit, self.withdraw, self.bidding_key, self.veto)
        return {method.__name__: method for method in methods}

    def join(self, _: Mapping[str, Any]) -> Proposal:
        ledger, words = self._ledger, self._words
        published = tariffs.tariff_to_join(ledger)
        action, tariff = tariffs.joining(ledger, self._account, published), published.tariff
        from_utc_s, import_w, export_w = map(int, action.values[1:])
        fees, cover_units = tariff.fees, tariff.cover_micro * lock_unit(ledger.decimals)

        def price(default_nano: int, bounds_nano: tuple[int, int]) -> str:
            lowest, highest = map(words.price, bounds_nano)
            varies = f" The operator may set other prices for a day, from {lowest} to {highest}."
            return f"{words.price(default_nano)} a kWh." + varies * (lowest != highest)

        importing = price(tariff.import_price_nano, tariff.import_bounds_nano)
        exporting = price(tariff.export_price_nano, tariff.export_bounds_nano)
        sentences = [
            f"You are billed for every day from {words.day(from_utc_s)}, the whole of that day included, "
            f"until you leave or until {words.day(tariff.end_utc_s - 1)}.",
            f"What you use beyond your trades costs {importing}",
            f"What you export beyond them earns {exporting}",
            f"You also pay {words.price(fees.standing_charge_nano)} a day, and for each kWh imported a "
            f"network fee of {words.price(fees.network_fee_nano)} and a tax of {words.price(fees.tax_nano)}.",
            f"Your meter is billed for up to {import_w / 1000:g} kW of import and {export_w / 1000:g} kW of "
            f"export. A day's readings can be corrected for {tariff.final_s / DAY_S:g} days.",
            "Bills are taken from your balance, with no further signature. What it cannot pay is a debt.",
        ]
        if cover_units:
            sentences.append(
                f"{words.money(cover_units)} must stay in your balance as cover, until you have left and "
                "your last day is final."
            )
        return self._acting(action, f"Join tariff {published.number}", sentences, READINGS_ARE_PUBLIC)

    def leave(self, _: Mapping[str, Any]) -> Proposal:
        sentences = [
            "Today is your last day under the tariff. Your past days can still be corrected.",
            "Any cover stays in your balance until your last day is final.",
        ]
        return self._acting(tariffs.leaving(self._ledger, self._account), "Leave the tariff", sentences)

    def deposit(self, fields: Mapping[str, Any]) -> Proposal:
        ledger, account, money, token = self._ledger, self._account, self._words.money, self._ledger.token
        units, escrow = self._units(fields), ledger.exchange.address
        held_units = token.call("balanceOf", account)
        sentences = [f"{money(units)} moves from your wallet to your balance in the market."]
        if debt_units := ledger.balances(account).debt_units:
            sentences.append(f"Your debt of {money(debt_units)} is paid from it first.")
        txs, allowed_units = [], token.call("allowance", account, escrow)
        if held_units < units:
            if not is_test_token(ledger):
                raise InputError(f"Your wallet holds only {money(held_units)}.")
            sentences.append(f"This is test money, so you are given the missing {money(units - held_units)}.")
            allowed_units = units - held_units
            txs.append(funds.mint_tx(ledger, allowed_units))
        if allowed_units < units:
            # Some tokens change an allowance only from zero.
            txs += [token.tx("approve", escrow, step) for step in ((0, units) if allowed_units else (units,))]
        sentences.append(
            "Your wallet may call this a spending cap. It is for this amount only, and is used at once."
        )
        # A permit is signed by a key, which a contract wallet lacks. This prefix marks an EIP-7702 key.
        has_key = ledger.chain.code(account)[:3] in (b"", b"\xef\x01\x00")
        permit = permit_data(ledger, account, units, self._deadline) if has_key else None
        txs.append(funds.deposit_tx(ledger, account, units))
        return Proposal(f"Deposit {money(units)}", sentences, permit, txs)

    def withdraw(self, fields: Mapping[str, Any]) -> Proposal:
        ledger, account, money = self._ledger, self._account, self._words.money
        units, most_units = self._units(fields), funds.withdrawable_units(ledger, account)
        if units > most_units:
            raise InputError(f"You can withdraw at most {money(most_units)} now.")
        sentences = [
            f"{money(units)} moves from your balance in the market to your wallet, {account}.",
            f"That leaves {money(most_units - units)} free to bid with. Keep enough for your next bills.",
        ]
        return self._acting(
            Action("Withdrawal", account, (account, units)), f"Withdraw {money(units)}", sentences
        )

    def bidding_key(self, fields: Mapping[str, Any]) -> Proposal:
        if "address" not in fields:
            raise InputError("Give the bidding key's address, or null to remove the key.")
        address = None if fields["address"] is None else text_field(fields, "address")
        action = accounts.naming_bidding_key(self._ledger, self._account, address)
        if address is None:
            sentences = ["Only your wallet can bid for you from now on. Bids that are placed already stay."]
            return self._acting(action, "Remove your bidding key", sentences)
        sentences = [
            f"Whoever holds the key of {action.values[0]} can bid and trade for you, until you remove it. "
            "It takes the place of any earlier bidding key.",
            "It cannot withdraw, but bad trades can cost you your balance and leave you in debt. Name only a "
            "device or a service that you trust.",
        ]
        return self._acting(action, "Name a bidding key", sentences)

    def veto(self, _: Mapping[str, Any]) -> Proposal:
        sentences = [
            "The takeover stops, and the account stays yours. Its recovery address can start another."
        ]
        return self._acting(accounts.vetoing(self._ledger, self._account), "Stop the takeover", sentences)

    def _acting(
        self, action: Action, title: str, sentences: Sequence[str], notice: str | None = None
    ) -> Proposal:
        tx = action.tx(self._ledger)
        self._ledger.rehearse(self._account, tx)
        return Proposal(
            title, sentences, action.typed_data(self._ledger, self._deadline), [tx], notice=notice
        )

    def _units(self, fields: Mapping[str, Any]) -> int:
        units = funds.parse_units(text_field(fields, "amount"), self._ledger.decimals)
        if not 0 < units < 2**96:
            raise InputError("That amount is too large." if units else "The amount must be above 0.")
        return units


def text_field(fields: Mapping[str, Any], name: str) -> str:
    """Returns a field that must be a string. Amounts are strings, since JSON numbers lose digits."""
    if not isinstance(value := fields.get(name), str) or not value:
        raise InputError(f"The request needs {name}, as a string.")
    return value


def whole_field(fields: Mapping[str, Any], name: str) -> int:
    """Returns a field that must be a whole number."""
    if type(value := fields.get(name)) is not int or value < 0:
        raise InputError(f"The request needs {name}, as a whole number from 0.")
    return value
