"""`te-chain key`."""

from pathlib import Path

import click

from te_chain.chain import Chain, Key, address_bytes, checksummed, keystore_address, save_key
from te_chain.cli.output import json_option, print_json

_keystore_argument = click.argument("keystore", type=click.Path(dir_okay=False, path_type=Path))
_password_option = click.option(
    "--password-file", type=click.Path(path_type=Path), help="A file whose first line is the password."
)


@click.group("key")
def key_command() -> None:
    """Make or inspect an encrypted keystore.

    The password comes from --password-file, TE_CHAIN_PASSWORD, TE_CHAIN_PASSWORD_FILE or a prompt.
    """


def _show(address: str, as_json: bool) -> None:
    if as_json:
        print_json({"address": address})
    else:
        click.echo(address)


@key_command.command()
@_keystore_argument
@_password_option
@json_option
def new(keystore: Path, password_file: Path | None, as_json: bool) -> None:
    """Write a new key to KEYSTORE, and print its address."""
    key = Key.generate()
    save_key(key, keystore, password_file)
    _show(key.address, as_json)


@key_command.command()
@_keystore_argument
@_password_option
@json_option
def address(keystore: Path, password_file: Path | None, as_json: bool) -> None:
    """Print the address of KEYSTORE."""
    _show(keystore_address(keystore, password_file), as_json)


@key_command.command()
@click.argument("accounts", nargs=-1, required=True)
@click.option("--rpc", envvar="TE_CHAIN_RPC", show_envvar=True, required=True, help="The node's URL.")
@json_option
def fund(accounts: tuple[str, ...], rpc: str, as_json: bool) -> None:
    """Give ACCOUNTS, each a keystore or an address, coin for gas on a te-chain node, anvil or Hardhat."""
    addresses = [
        checksummed(address_bytes(a)) if a.startswith("0x") and not Path(a).exists() else keystore_address(a)
        for a in accounts
    ]
    chain = Chain.connect(rpc)
    chain.fund(addresses)
    balances = {address: chain.balance(address) for address in addresses}
    if as_json:
        print_json({"gas_money_wei": balances})
    else:
        click.echo(
            "\n".join(f"{address} has {wei / 10**18:,g} in native coin" for address, wei in balances.items())
        )
