"""The `te-chain` command. A subcommand's module loads only when it runs, so that help is instant."""

import atexit
import gc
import sys
import warnings
from importlib import import_module

import click

from te_chain.cli.output import warn
from te_chain.core.errors import TeChainError

# Each command's module in this package, and its line in the help.
COMMANDS = {
    "demo": ("run", "Run the 33-bus nodal auction from bids to audited payouts."),
    "examples": ("examples", "List the example scenarios."),
    "init": ("examples", "Copy an example into a folder, to edit."),
    "check": ("check", "Validate a scenario and its files without running it."),
    "clear": ("clear", "Clear a market off-chain."),
    "compare": ("compare", "Compare a community's bills with no market and under each market."),
    "run": ("run", "Simulate every role of a scenario on a chain."),
    "up": ("up", "Run a live pilot of a community, with every role."),
    "node": ("node", "Serve a local chain that keeps its state."),
    "key": ("key", "Make or inspect an encrypted keystore."),
    "deploy": ("operator", "Operator: deploy the contracts."),
    "register": ("operator", "Operator: admit, change or remove a participant."),
    "appoint": ("operator", "Operator: change the oracles, meter agent or another role."),
    "open": ("operator", "Operator or requester: open a round, or schedule many."),
    "unschedule": ("operator", "Operator: stop a schedule."),
    "dismiss": ("operator", "Operator: cancel a flexibility request that is in the way."),
    "supply": ("supply", "Supplier: accept the meter agent, and set the highest price that you pay."),
    "tariff": ("tariff", "Operator: publish a tariff and its daily prices, or show them."),
    "join": ("tariff", "Participant: accept the tariff, and be billed by the day."),
    "leave": ("tariff", "Participant: leave the tariff."),
    "account": ("account", "Participant: name a bidding key or a recovery address, or void signatures."),
    "deposit": ("funds", "Move tokens into the escrow."),
    "withdraw": ("funds", "Take free tokens out of the escrow."),
    "forgive": ("funds", "Give up a debt that is owed to you."),
    "bid": ("bidding", "Participant: bid in a round."),
    "cancel": ("bidding", "Participant: cancel a bid before the gate closes."),
    "relay": ("bidding", "Send bids and withdrawals that others signed, and pay their gas."),
    "agent": ("agent", "Participant: bid in every round automatically."),
    "oracle": ("oracle", "Oracle: open, clear, verify and settle rounds."),
    "arbiter": ("arbiter", "Arbiter: void any result that fails verification."),
    "prove": ("prove", "Anyone: clear a nodal round whose oracles are late, with a proof."),
    "meter": ("settling", "Meter agent: settle or correct the days and rounds that a file covers."),
    "settle": ("settling", "Finish rounds and days that are due, with no role."),
    "status": ("status", "Show the tariff, rounds, days, balances and debts."),
    "transaction": ("transaction", "Say what became of a transaction."),
    "wait": ("status", "Wait until a round reaches a state or a time."),
    "audit": ("audit", "Verify every round of an archive or a live deployment."),
    "export": ("audit", "Write a live deployment to an archive."),
    "statement": ("statement", "Show why an account was paid what it was paid."),
    "bill": ("bill", "Show what an account's electricity cost, by day of delivery."),
    "serve": ("serve", "Serve the explorer."),
    "abi": ("abi", "Print the contracts' ABIs as JSON."),
    "fleet": ("fleet", "Clear, compare or audit many feeders in parallel."),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = import_module(f"{__name__}.{COMMANDS[cmd_name][0]}")
        command: click.Command = getattr(module, f"{cmd_name}_command")
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            from te_chain.inputs.messages import suggestion

            if hint := suggestion(args[0], COMMANDS):
                ctx.fail(f"there is no command {args[0]!r}{hint}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> object:
        warnings.showwarning = lambda message, *_: warn(str(message))
        try:
            return super().invoke(ctx)
        except TeChainError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(error.exit_status)
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            click.echo(f"Error: {place}{error.strerror or error}", err=True)
            sys.exit(2)


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="te-chain")
def main() -> None:
    """Local electricity markets on a distribution feeder, settled on an EVM chain."""
    # Collecting web3's modules at exit would take a fifth of a short command's time.
    atexit.register(gc.freeze)
