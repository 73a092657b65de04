"""`te-chain account`: bidding keys, recovery, and voiding signatures."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from te_chain.cli.role import Caller, duration, plain_address, role_options
from te_chain.cli.source import FILE, with_options
from te_chain.client import accounts, relaying
from te_chain.ledger.accounts import Action

for_option = click.option(
    "--for", "account", metavar="ACCOUNT", help="The account, if you have taken it over by recovery."
)
sign_options = with_options(
    click.option("--sign-to", type=FILE, help="Write it, signed, for `te-chain relay`. It needs no gas."),
    click.option(
        "--valid", type=duration, default="1d", show_default=True, help="How long the signature holds."
    ),
)
_owner_options = with_options(for_option, sign_options, role_options)


def act_or_sign(
    caller: Caller,
    action: Action,
    sign_to: Path | None,
    valid_s: int,
    outcome: Callable[[], tuple[str, dict[str, Any]]],
) -> None:
    """Sends an owner's action and reports its `outcome`, or else writes it, signed, for a relayer."""
    ledger, key = caller.ledger, caller.key
    if sign_to:
        relaying.save_signed(relaying.sign_action(ledger, key, action, ledger.chain.now() + valid_s), sign_to)
        caller.report(f"Signed. Give {sign_to} to a relayer.", {"signed": str(sign_to)})
    else:
        receipts = accounts.act(ledger, key, action)
        caller.report(*outcome(), receipts)


@click.group("account")
def account_command() -> None:
    """Protect your account: a bidding key, a recovery address, and voiding what you have signed."""


@account_command.command("bidding-key")
@click.argument("address", required=False)
@click.option("--revoke", is_flag=True, help="Leave the account with no bidding key.")
@_owner_options
def _bidding_key(
    caller: Caller, address: str | None, revoke: bool, account: str | None, **signing: Any
) -> None:
    """Let ADDRESS bid and sign trades for you. It can never withdraw. It replaces any earlier one."""
    if (address is None) != revoke:
        raise click.UsageError("give either an ADDRESS or --revoke")
    owned = caller.acting_for(account)
    action = accounts.naming_bidding_key(caller.ledger, owned, address and plain_address(address))
    text = "The account has no bidding key." if revoke else "The key can now bid, with `bid --for`."
    _act(caller, owned, action, text, **signing)


@account_command.command("recovery")
@click.argument("address", required=False)
@click.option("--delay", type=duration, default="7d", show_default=True, help="Your time to veto a takeover.")
@click.option("--revoke", is_flag=True, help="Leave the account with no recovery address.")
@_owner_options
def _recovery(
    caller: Caller, address: str | None, delay: int, revoke: bool, account: str | None, **signing: Any
) -> None:
    """Let ADDRESS take your account over if you lose your key, after a delay in which you can veto."""
    if (address is None) != revoke:
        raise click.UsageError("give either an ADDRESS or --revoke")
    owned = caller.acting_for(account)
    action = accounts.naming_recovery(caller.ledger, owned, address and plain_address(address), delay)
    text = "The account has no recovery address." if revoke else "It can now run `te-chain account recover`."
    _act(caller, owned, action, text, **signing)


@account_command.command("recover")
@click.argument("account")
@role_options
def _recover(caller: Caller, account: str) -> None:
    """As its recovery address, start to take ACCOUNT over. Run it again after the delay, to finish."""
    ledger, address = caller.ledger, caller.address(account)
    receipts = accounts.recover(ledger, caller.key, address)
    row = accounts.protection_row(ledger, address)
    text = f"You now own {account}. Act for it with --for."
    if row["takeover_at"]:
        text = f"Unless the owner vetoes, run this again from {row['takeover_at']}."
    caller.report(text, row, receipts)


@account_command.command("veto")
@_owner_options
def _veto(caller: Caller, account: str | None, **signing: Any) -> None:
    """Stop a takeover that your recovery address has started."""
    owned = caller.acting_for(account)
    _act(caller, owned, accounts.vetoing(caller.ledger, owned), "The takeover is stopped.", **signing)


@account_command.command("void-signatures")
@_owner_options
def _void_signatures(caller: Caller, account: str | None, **signing: Any) -> None:
    """Void every bid, trade and withdrawal that has been signed for you and not yet used."""
    owned = caller.acting_for(account)
    _act(caller, owned, accounts.voiding(caller.ledger, owned), "Earlier signatures are void.", **signing)


def _act(caller: Caller, account: str, action: Action, text: str, sign_to: Path | None, valid: int) -> None:
    act_or_sign(
        caller, action, sign_to, valid, lambda: (text, accounts.protection_row(caller.ledger, account))
    )
