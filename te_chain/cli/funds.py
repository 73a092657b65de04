"""`te-chain deposit`, `withdraw` and `forgive`."""

from collections.abc import Sequence
from pathlib import Path

import click

from te_chain.chain import Receipt
from te_chain.cli.account import for_option, sign_options
from te_chain.cli.role import Caller, at_most_one, role_options
from te_chain.cli.source import FILE
from te_chain.client import funds, relaying
from te_chain.client.status import account_row
from te_chain.core.errors import InputError
from te_chain.ledger.accounts import Action

_REPAYMENT_VALID_S = 86_400


@click.command("deposit")
@click.argument("amount", required=False)
@click.option("--for", "account", metavar="ACCOUNT", help="Credit another account, by name or address.")
@click.option("--mint", is_flag=True, help="Make the tokens first. Only the test token can.")
@click.option("--pledge", is_flag=True, help="DSO or supplier: set it aside for bonds and payments.")
@click.option("--from-free", is_flag=True, help="Pledge from your free balance, with no new deposit.")
@click.option("--repay", is_flag=True, help="Pay your debt, and deposit whatever that still needs.")
@click.option("--sign-to", type=FILE, help="With --repay: write a signed repayment for `te-chain relay`.")
@role_options
def deposit_command(
    caller: Caller,
    amount: str | None,
    account: str | None,
    mint: bool,
    pledge: bool,
    from_free: bool,
    repay: bool,
    sign_to: Path | None,
) -> None:
    """Move AMOUNT tokens from your wallet into the escrow."""
    at_most_one(**{"for": account}, pledge=pledge, repay=repay)
    if amount is None and not repay:
        raise click.UsageError("give an AMOUNT of tokens")
    if from_free and (mint or not pledge):
        raise click.UsageError("--from-free goes with --pledge, and not with --mint")
    if sign_to:
        if not repay or amount or mint:
            raise click.UsageError("--sign-to goes with --repay alone, and pays from your free balance")
        _sign_repayment(caller, sign_to)
        return
    ledger = caller.ledger
    units = funds.parse_units(amount or 0, ledger.decimals)
    key = caller.key
    address = funds.recipient(ledger, caller.address(account)) if account else key.address
    receipts, debt_units = [], ledger.balances(address).debt_units
    if units and not from_free:
        receipts = funds.deposit(ledger, key, units, address, mint)
        units = funds.deposited_units(ledger, receipts[-1])
    if pledge:
        # A deposit pays debts first.
        repaid_units = debt_units - ledger.balances(address).debt_units
        receipts += funds.change_pledge(ledger, key, units := units - repaid_units)
    done = f"{'Pledged' if pledge else 'Deposited'} {funds.tokens(ledger, units):f}."
    if repay:
        receipts += funds.repay(ledger, key, mint)
    if (repaid_units := debt_units - ledger.balances(address).debt_units) or repay:
        done = f"{done} " * bool(units) + f"Repaid {funds.tokens(ledger, repaid_units):f}."
    _report(caller, done, units, address, receipts)


@click.command("withdraw")
@click.argument("amount", required=False)
@click.option("--all", "everything", is_flag=True, help="The whole free balance, but for any cover.")
@click.option("--to", metavar="ACCOUNT", help="Where the tokens go.  [default: your own address]")
@click.option("--unpledge", is_flag=True, help="DSO: take it from the pledge. Alone, only free the pledge.")
@for_option
@sign_options
@role_options
def withdraw_command(
    caller: Caller,
    amount: str | None,
    everything: bool,
    to: str | None,
    unpledge: bool,
    account: str | None,
    sign_to: Path | None,
    valid: int,
) -> None:
    """Take AMOUNT free tokens out of the escrow."""
    at_most_one(unpledge=unpledge, sign_to=sign_to)
    at_most_one(unpledge=unpledge, **{"for": account})
    if (amount is not None and everything) or (amount is None and not everything and not unpledge):
        raise click.UsageError("give either an AMOUNT of tokens or --all")
    ledger = caller.ledger
    units = None if amount is None else funds.parse_units(amount, ledger.decimals)
    key = caller.key
    recipient = funds.recipient(ledger, caller.address(to)) if to else key.address
    pledged_units = ledger.balances(key.address).pledged_units
    receipts = funds.unpledge(ledger, key, units) if unpledge else []
    if amount is None and not everything:
        _report(
            caller, f"Freed a pledge of {funds.tokens(ledger, pledged_units):f}.", 0, key.address, receipts
        )
        return
    address = caller.acting_for(account)
    free_units = funds.withdrawable_units(ledger, address)
    units = free_units if units is None else units
    shown = f"{funds.tokens(ledger, units):f}"
    if sign_to:
        if not 0 < units <= free_units:
            raise InputError(f"{shown} cannot be withdrawn, with {funds.tokens(ledger, free_units):f} free")
        signed = relaying.sign_action(
            ledger, key, Action("Withdrawal", address, (recipient, units)), ledger.chain.now() + valid
        )
        relaying.save_signed(signed, sign_to)
        _report(caller, f"Signed a withdrawal of {shown}. Give {sign_to} to a relayer.", units, address)
    else:
        receipts += funds.withdraw(ledger, key, units, recipient, address)
        _report(caller, f"Withdrew {shown}.", units, address, receipts)


@click.command("forgive")
@click.argument("debtor")
@click.argument("amount", required=False)
@role_options
def forgive_command(caller: Caller, debtor: str, amount: str | None) -> None:
    """Give up AMOUNT tokens of what DEBTOR owes you, or else all of it."""
    ledger, address = caller.ledger, caller.address(debtor)
    wanted_units = None if amount is None else funds.parse_units(amount, ledger.decimals)
    units, receipts = funds.forgive(ledger, caller.key, address, wanted_units)
    _report(caller, f"Forgave {funds.tokens(ledger, units):f}.", units, address, receipts)


def _sign_repayment(caller: Caller, path: Path) -> None:
    ledger, key = caller.ledger, caller.key
    held = ledger.balances(key.address)
    debt, free = funds.tokens(ledger, held.debt_units), funds.tokens(ledger, held.free_units)
    if not debt and ledger.version == 1:  # Later, a deposit has repaid it already, and the file does no harm.
        raise InputError("there is no debt to repay")
    if debt > free:
        raise InputError(
            f"the debt is {debt:f}, with {free:f} free. Have someone run `te-chain deposit --for` you"
        )
    relaying.save_signed(
        relaying.sign_repayment(ledger, key, held.debt_units, ledger.chain.now() + _REPAYMENT_VALID_S), path
    )
    _report(
        caller, f"Signed a repayment of {debt:f}. Give {path} to a relayer.", held.debt_units, key.address
    )


def _report(caller: Caller, done: str, units: int, address: str, receipts: Sequence[Receipt] = ()) -> None:
    row = account_row(caller.ledger, address)
    held = [f"{row[part]:f} {part}" for part in ("free", "locked", "pledged") if row[part] or part == "free"]
    owes = f", and owes {row['debt']:f}" if row["debt"] else ""
    text = f"{done} {row['account']} has {', '.join(held)}{owes}."
    text += f" A free balance of {row['cover']:f} must stay, as the tariff's cover." * bool(row["cover"])
    caller.report(text, {"amount": funds.tokens(caller.ledger, units), **row}, receipts)
