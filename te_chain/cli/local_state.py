"""What the role commands keep on this machine: an index of logs, and a journal of what they sent."""

import os
import sqlite3
from pathlib import Path

import click

from te_chain.chain import Unconfirmed
from te_chain.chain.journal import AlreadySent, DurableJournal, Journal
from te_chain.cli.output import warn
from te_chain.ledger.ledger import Ledger

STATE_VARIABLE = "TE_CHAIN_STATE"
# Each of these moves money anew every time that it runs. The others see from the ledger what is done.
PAYING_COMMANDS = ("deposit", "withdraw", "open")
again_option = click.option(
    "--again", is_flag=True, help="Send it even if an earlier run that was cut short has taken effect."
)


def state_folder() -> Path:
    if folder := os.environ.get(STATE_VARIABLE):
        return Path(folder)
    try:
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "te-chain"
    except RuntimeError:  # An account in a container may have no home folder.
        return Path(".te-chain")


class LocalState:
    """The index and journal of one run of `command`."""

    def __init__(self, command: str, *, again: bool) -> None:
        self._command, self._again = command, again
        self._journal = Journal()

    def attach(self, ledger: Ledger) -> None:
        from te_chain.chain.remote import RemoteChain

        chain, deployment = ledger.chain, ledger.deployment
        if not isinstance(chain, RemoteChain):
            return
        chain.use_index(state_folder() / "index", list(deployment.contracts.values()), deployment.block)
        if self._command in PAYING_COMMANDS:
            name = f"{chain.chain_id}-{ledger.exchange.address}-{self._command}"
            folder = state_folder() / "sent" / name
            try:
                self._journal = DurableJournal(chain, folder, [deployment.token], again=self._again)
            except (OSError, sqlite3.Error):
                warn(
                    f"{folder} cannot be written, so if this command is cut short, running it again may pay "
                    f"twice. Set {STATE_VARIABLE} to a folder that can."
                )
        chain.use_journal(self._journal)

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        """Ends the run. After a failure, names the last transaction that may have taken effect."""
        self._journal.close(finished=error is None)
        if error and self._journal.sent and not isinstance(error, Unconfirmed | AlreadySent | SystemExit):
            tx_hash = self._journal.sent[-1].tx_hash
            warn(f"The last transaction sent was {tx_hash}. Check it with `te-chain transaction {tx_hash}`.")
