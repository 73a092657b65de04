"""An account's money in the escrow."""

import re
from decimal import Decimal
from typing import TypeAlias

from te_chain.chain import Key, Receipt, Tx
from te_chain.client import supply
from te_chain.core.errors import InputError
from te_chain.core.money import lock_unit
from te_chain.core.units import format_units
from te_chain.inputs.messages import warn
from te_chain.ledger import accounts
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import RefusedError

Amount: TypeAlias = str | int | float | Decimal


def parse_units(amount: Amount, decimals: int) -> int:
    """Converts tokens to token units, and refuses an amount that would need rounding."""
    text = amount.strip() if isinstance(amount, str) else f"{Decimal(str(amount)):f}"
    found = re.fullmatch(r"(?=\.?\d)(\d{0,30})(?:\.(\d{0,60}))?", text, re.ASCII)
    if not found:
        # A long text is left out, as it may be a private key pasted by mistake.
        shown = repr(text) if len(text) < 40 else "that"
        raise InputError(f"an amount is a number of tokens such as 12.5, with no sign or comma, not {shown}")
    fraction = (found[2] or "").rstrip("0")
    if len(fraction) > decimals:
        raise InputError(f"{text} has more than the {decimals} decimals that can be held")
    return int("0" + found[1] + fraction.ljust(decimals, "0"))


def tokens(ledger: Ledger, units: int) -> Decimal:
    return Decimal(format_units(units, ledger.decimals))


def recipient(ledger: Ledger, address: str) -> str:
    """Returns the address, but refuses one of the market's contracts, where tokens would be lost."""
    for name, contract in {**ledger.deployment.contracts, "token": ledger.deployment.token}.items():
        if contract.lower() == address.lower():
            raise InputError(
                f"{address} is the market's {name} contract, where the tokens would be lost for good. "
                "Name an ordinary account"
            )
    return address


# These state their gas, so that many accounts' can be sent in one batch.
def mint_tx(ledger: Ledger, units: int) -> Tx:
    """Mints test tokens for the sender, and lets the escrow take them."""
    return ledger.token.tx("mintAndApprove", ledger.exchange.address, units, gas=110_000)


def deposit_tx(ledger: Ledger, account: str, units: int) -> Tx:
    return ledger.exchange.tx("deposit", account, units, gas=160_000)


def pledge_tx(ledger: Ledger, pledged_units: int) -> Tx:
    """Sets the sender's pledge to a new total."""
    return ledger.exchange.tx("pledge", pledged_units)


def deposit(ledger: Ledger, key: Key, units: int, account: str, mint: bool = False) -> list[Receipt]:
    token, escrow = ledger.token, ledger.exchange.address
    receipts = []
    if mint:
        try:
            receipts.append(ledger.send(key, mint_tx(ledger, units)))
        except RefusedError as refusal:
            if refusal.error:
                raise
            raise InputError("only the test token can be minted, and this market has another") from None
    elif (held := token.call("balanceOf", key.address)) < units:
        raise RefusedError(
            f"{key.address} holds {tokens(ledger, held):f} of the token and needs {tokens(ledger, units):f}. "
            "Get more, or deposit less. The test token comes with --mint.",
            "ERC20InsufficientBalance",
        )
    elif (allowed := token.call("allowance", key.address, escrow)) < units:
        # Some tokens change an allowance only from zero.
        steps = (0, units) if allowed else (units,)
        receipts += [ledger.send(key, token.tx("approve", escrow, step)) for step in steps]
    return [*receipts, ledger.send(key, deposit_tx(ledger, account, units))]


def deposited_units(ledger: Ledger, receipt: Receipt) -> int:
    """Returns what a deposit credited. A token's fee can make that less than was sent."""
    return int(ledger.exchange.event_in(receipt, "Deposited").args["amount"])


def change_pledge(ledger: Ledger, key: Key, change_units: int) -> list[Receipt]:
    """Moves money from the free balance to the DSO's pledge, or back if the change is negative."""
    pledged_units = ledger.balances(key.address).pledged_units
    if pledged_units + change_units < 0:
        raise RefusedError(
            f"only {tokens(ledger, pledged_units):f} is pledged now. An open round's bond comes back when it "
            "ends.",
            "InsufficientPledge",
        )
    committee = ledger.directory().committees[-1]
    if change_units > 0 and key.address not in (committee.dso, committee.supplier):
        warn(
            f"the DSO is {committee.dso}, so this pledge backs no round. `te-chain withdraw --unpledge` "
            "frees it"
        )
    tx = pledge_tx(ledger, pledged_units + change_units)
    receipts = [ledger.send(key, tx)] if change_units else []
    return receipts + supply.offer_with_pledge(ledger, key) if change_units > 0 else receipts


def unpledge(ledger: Ledger, key: Key, units: int | None = None) -> list[Receipt]:
    """Moves money from the pledge to the free balance: by default, all of it."""
    return change_pledge(
        ledger, key, -(ledger.balances(key.address).pledged_units if units is None else units)
    )


def repay(ledger: Ledger, key: Key, mint: bool = False) -> list[Receipt]:
    """Pays the account's debt, after depositing what its free balance lacks."""
    held = ledger.balances(key.address)
    lacking_units = held.debt_units - held.free_units
    receipts = deposit(ledger, key, lacking_units, key.address, mint) if lacking_units > 0 else []
    # One transaction pays only so many creditors.
    while (held := ledger.balances(key.address)).debt_units:
        receipts.append(ledger.send(key, accounts.repay_tx(ledger, key.address)))
        if ledger.balances(key.address) == held:
            break
    return receipts


def forgive(ledger: Ledger, key: Key, debtor: str, units: int | None = None) -> tuple[int, list[Receipt]]:
    """Gives up some of what an account owes the key's, or by default all. Returns how much that was."""
    ledger.require_version_2("Forgiving a debt")
    owed_units, name = ledger.exchange.call("owed", debtor, key.address), ledger.directory().name
    if not owed_units:
        raise InputError(
            f"{name(debtor)} owes {name(key.address)} nothing. `te-chain status` lists the debts"
        )
    units = owed_units if units is None else min(units, owed_units)
    return units, [ledger.send(key, ledger.exchange.tx("forgive", debtor, units))]


def cover_units(ledger: Ledger, account: str) -> int:
    """Returns how much of an account's balance must stay now, as a tariff's cover."""
    if not any(published.tariff.cover_micro for published in ledger.directory().tariffs):
        return 0
    member = ledger.exchange.call("member", account)
    return int(
        member["coverMicro"] * lock_unit(ledger.decimals) * (ledger.chain.now() < member["coverUntil"])
    )


def withdrawable_units(ledger: Ledger, account: str) -> int:
    """Returns an account's free balance, less its cover and any debt that would be taken out first."""
    held = ledger.balances(account)
    return max(0, held.free_units - cover_units(ledger, account) - held.debt_units * (ledger.version > 1))


def withdraw(ledger: Ledger, key: Key, units: int, to: str, account: str | None = None) -> list[Receipt]:
    """Takes tokens out of the key's own account, or out of one that it has taken over."""
    if account in (None, key.address):
        tx = ledger.exchange.tx("withdraw", to, units)
    else:
        ledger.require_version_2("Withdrawing for another account")
        tx = accounts.Action("Withdrawal", str(account), (to, units)).tx(ledger)
    return [ledger.send(key, tx)] if units else []
