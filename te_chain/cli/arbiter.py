"""`te-chain arbiter`."""

import click

from te_chain.audit.arbiter import Arbiter
from te_chain.cli.role import Caller, role_options
from te_chain.cli.serving import serve, service_options


@click.command("arbiter")
@service_options
@role_options
def arbiter_command(caller: Caller, once: bool, poll: float) -> None:
    """Verify each accepted result as an audit does, and void one that fails before it is paid.

    It keeps no files, and may be killed and started again at any moment.
    """
    serve(caller, Arbiter(caller.ledger, caller.key), once, poll)
