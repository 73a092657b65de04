"""What the role commands share: their options, and how they report."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property, wraps
from pathlib import Path
from typing import Any

import click

from te_chain.chain import Key, Receipt, keystore_address, load_key
from te_chain.cli.local_state import PAYING_COMMANDS, LocalState, again_option
from te_chain.cli.output import json_option, print_json, print_table
from te_chain.cli.source import FILE, Command, live_options, open_live, with_options
from te_chain.client.members import address_of
from te_chain.core.errors import ChainError, InputError, TeChainError
from te_chain.inputs.messages import some
from te_chain.ledger.ledger import Ledger

round_option = click.option(
    "--round", "number", type=int, metavar="N", help="The round. Needed only if several would fit."
)
key_option = click.option("--key", envvar="TE_CHAIN_KEY", show_envvar=True, type=FILE, help="Your keystore.")
_OPTIONS = (
    live_options,
    key_option,
    click.option("--password-file", type=FILE, help="A file whose first line is the keystore's password."),
    json_option,
)


def duration(value: str | int) -> int:
    """An option's type, in seconds."""
    if isinstance(value, int):
        return value
    if not (found := re.fullmatch(r"(\d{1,7}) ?(s|m|min|h|d)", value.strip())):
        raise click.BadParameter(f"{value!r} is not a time such as 90s, 15m, 1h or 2d")
    return int(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[found[2][0]]


def local_day(value: str | date) -> date:
    """An option's type."""
    try:
        return value if isinstance(value, date) else date.fromisoformat(value)
    except ValueError:
        raise click.BadParameter(f"{value!r:.24} is not a date such as 2025-06-02") from None


@dataclass
class Caller:
    """One role's access to a deployment. Each part is opened when it is first needed."""

    local_state: LocalState
    rpc: str | None
    deployment: Path
    keystore: Path | None
    password_file: Path | None
    confirmations: int
    as_json: bool

    @cached_property
    def ledger(self) -> Ledger:
        ledger = open_live(self.rpc, self.deployment, self.confirmations)
        self.local_state.attach(ledger)
        return ledger.checked()

    @cached_property
    def key(self) -> Key:
        if self.keystore is None:
            raise click.UsageError("name your keystore with --key or TE_CHAIN_KEY")
        return load_key(self.keystore, self.password_file)

    def address(self, account: str) -> str:
        """Returns the address of a name on the ledger, an address, or a keystore."""
        if account in self.ledger.directory().addresses or not _is_keystore(account):
            return address_of(self.ledger, account)
        return keystore_address(account, self.password_file)

    def acting_for(self, account: str | None) -> str:
        """Returns the address of the account that --for names, or else the key's own."""
        return self.address(account) if account else self.key.address

    def report(self, text: str, document: Mapping[str, Any], receipts: Sequence[Receipt] = ()) -> None:
        if self.as_json:
            sent = {
                "transactions": [receipt.tx_hash for receipt in receipts],
                "gas": sum(r.gas_used for r in receipts),
            }
            print_json(exact({**document, **sent}))
        else:
            click.echo(text)

    def table(self, title: str, rows: Iterable[Mapping[str, Any]]) -> None:
        """For people only. A column with nothing in it is left out."""
        rows = list(rows)
        used = {key for row in rows for key, value in row.items() if value is not None and value is not False}
        if not self.as_json:
            print_table(title, [{k: _shown(v) for k, v in row.items() if k in used} for row in rows])


def role_options(command: Command) -> Command:
    """Gives the command a `Caller` as its first argument."""
    command_name = command.__name__.removesuffix("_command")

    @wraps(command)
    def wrapper(**options: Any) -> None:
        names = ("rpc", "deployment", "key", "password_file", "confirmations", "as_json")
        state = LocalState(command_name, again=options.pop("again", False))
        caller = Caller(state, *(options.pop(name) for name in names))
        try:
            with state:
                command(caller, **options)
        except KeyboardInterrupt:
            if "key" not in vars(caller):  # It was never unlocked, so nothing was sent.
                raise
            raise TeChainError(
                "stopped. What was sent already may still be mined, so see `te-chain status` before you "
                "run this again."
            ) from None

    again = [again_option] if command_name in PAYING_COMMANDS else []
    return with_options(*again, *_OPTIONS)(wrapper)


def plain_address(account: str) -> str:
    """An address as it is, or that of a keystore."""
    return keystore_address(account) if _is_keystore(account) else account


def only_round(numbers: Sequence[int], doing: str) -> int:
    if not numbers:
        raise ChainError(f"no round {doing} now. See `te-chain status`.")
    if len(numbers) > 1:
        raise InputError(f"more than one round {doing}: {some(numbers)}. Name one with --round.")
    return numbers[0]


def at_most_one(**given: object) -> None:
    if len(names := [f"--{name.replace('_', '-')}" for name, value in given.items() if value]) > 1:
        raise click.UsageError(f"{' and '.join(names)} cannot be used together")


def exact(value: Any) -> Any:
    """Amounts become text, since a JSON number may lose digits."""
    if isinstance(value, Mapping):
        return {key: exact(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [exact(inner) for inner in value]
    return f"{value:f}" if isinstance(value, Decimal) else value


def _shown(value: Any) -> Any:
    return ("yes" if value else "") if isinstance(value, bool) else value


def _is_keystore(account: str) -> bool:
    return account.endswith(".json") or (len(account) < 4096 and Path(account).is_file())
