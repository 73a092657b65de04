"""The reference of the commands, from their own help."""

from collections.abc import Iterator
from pathlib import Path

import click

from te_chain.cli import main


def reference(_root: Path) -> str:
    """Returns a Markdown section for each command and subcommand."""
    context = click.Context(main, info_name="te-chain", terminal_width=100, max_content_width=100)
    return "\n\n".join(_sections(context))


def _sections(parent: click.Context) -> Iterator[str]:
    for name in parent.command.list_commands(parent):
        command = parent.command.get_command(parent, name)
        context = click.Context(command, parent, info_name=name)
        yield f"## {context.command_path.removeprefix('te-chain ')}\n\n```text\n{context.get_help()}\n```"
        if isinstance(command, click.Group):
            yield from _sections(context)
