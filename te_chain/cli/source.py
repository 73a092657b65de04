"""Where a command gets its ledger: an archive, or a node and a deployment file."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from te_chain.cli.output import progress
from te_chain.core.errors import InputError

if TYPE_CHECKING:
    from te_chain.ledger.ledger import Ledger

FILE = click.Path(dir_okay=False, path_type=Path)
Command = Callable[..., None]


def with_options(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


rpc_option = click.option(
    "--rpc", envvar="TE_CHAIN_RPC", show_envvar=True, metavar="URL", help="An EVM node."
)
confirmations_option = click.option(
    "--confirmations",
    envvar="TE_CHAIN_CONFIRMATIONS",
    show_envvar=True,
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="The blocks that must follow one before it counts.",
)
live_options = with_options(
    rpc_option,
    click.option(
        "--deployment",
        envvar="TE_CHAIN_DEPLOYMENT",
        show_envvar=True,
        type=FILE,
        default="deployment.json",
        show_default=True,
        help="The file that `deploy` writes.",
    ),
    confirmations_option,
)
_TRUST_DEPOSITS = "te_chain.trust_deposits"  # where in click's context `open_source` finds the flag
source_options = with_options(
    click.option(
        "--trust-deposits",
        is_flag=True,
        expose_value=False,
        callback=lambda context, _option, value: context.meta.update({_TRUST_DEPOSITS: value}),
        help="Replay an archive's OP-stack deposit transactions, although nothing signs them.",
    ),
    click.argument("folder", metavar="[DIR]", required=False, type=click.Path(path_type=Path)),
    live_options,
)
timezone_option = click.option(
    "--timezone", default="UTC", show_default=True, metavar="ZONE", help="The zone of times that name none."
)


def node_url(rpc: str | None) -> str:
    if not rpc:
        raise InputError("Name a node with --rpc URL, or in TE_CHAIN_RPC.")
    return rpc


def open_live(rpc: str | None, deployment: Path, confirmations: int) -> "Ledger":
    from te_chain.chain import Chain
    from te_chain.ledger.deployment import Deployment
    from te_chain.ledger.ledger import Ledger

    url = node_url(rpc)
    if not deployment.exists():
        raise InputError(f"there is no {deployment}. Name the operator's file with --deployment FILE.")
    stated = Deployment.load(deployment)
    return Ledger(Chain.connect(url, stated.chain_id, confirmations), stated)


def open_source(
    folder: Path | None, rpc: str | None, deployment: Path, confirmations: int, state: Path | None = None
) -> "Ledger":
    """A folder or archive comes before a node that only the environment names.

    With `state`, an archive's replay is kept beside that file, and resumed from there.
    """
    if folder is None:
        if not rpc:
            raise InputError("Name a run's folder or an archive, or a node with --rpc URL.")
        return open_live(rpc, deployment, confirmations)
    if folder.name == "deployment.json":
        raise InputError(f"{folder} is no archive. For a live chain, give --rpc URL and --deployment.")
    if context := click.get_current_context(silent=True):
        for name in ("rpc", "deployment", "confirmations"):
            if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
                raise InputError(f"--{name} is for a live deployment. Give it or {folder}, but not both.")
    from te_chain.audit import open_archive
    from te_chain.chain.store import Store

    store = None
    if state and folder.exists():
        if not state.parent.is_dir():
            raise InputError(f"{state}: there is no folder {state.parent}")
        store = Store(state.with_name(f"{state.name}.chain"), durable=False)
        click.get_current_context().call_on_close(store.close)
    with progress("Replaying") as advance:
        trusted = bool(context and context.meta.get(_TRUST_DEPOSITS))
        return open_archive(folder, advance, store, trust_deposits=trusted)
