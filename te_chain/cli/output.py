"""Results go to standard output, as tables or one JSON document. All else goes to standard error."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import click

from te_chain.client.text import printable

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document and nothing else."
)


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2, allow_nan=False))


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


def print_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Prints rows whole, however narrow the terminal. Users' names stay plain text."""
    if not rows:
        return
    columns = list(dict.fromkeys(key for row in rows for key in row))
    values = [[row.get(column) for row in rows] for column in columns]
    cells = [[name.replace("_", " "), *_cells(name, own)] for name, own in zip(columns, values, strict=True)]
    aligned = []
    for own, texts in zip(values, cells, strict=True):
        width = max(map(len, texts))
        is_text = any(isinstance(value, str) for value in own)
        aligned.append([text.ljust(width) if is_text else text.rjust(width) for text in texts])
    head, *body = ("  ".join(line).rstrip() for line in zip(*aligned, strict=True))
    click.secho(f"\n{title}", bold=True)
    click.echo("\n".join([head, "-" * max(map(len, [head, *body])), *body]))


def _cells(column: str, values: Sequence[Any]) -> list[str]:
    largest = max((abs(value) for value in values if isinstance(value, float)), default=0.0)
    places = 3 if column.endswith(("_kwh", "_kw", "_kva", "_kvarh")) else 4 if largest >= 1 else 6
    return [_cell(value, places) for value in values]


def _cell(value: Any, places: int) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:z,.{places}f}"
    return printable(str(value))


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total) that draws a bar once there is more than one step."""
    with ExitStack() as stack:

        @cache
        def bar() -> Callable[..., None]:
            # Rich is slow to import, and most commands have a single step.
            from rich.console import Console
            from rich.progress import Progress

            shown = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
            return partial(shown.update, shown.add_task(label))

        def advance(done: int, total: int) -> None:
            if total > 1 and sys.stderr.isatty():
                bar()(completed=done, total=total)
            # A log has no bar to redraw, so it gets a line for each tenth.
            elif total > 1 and done * 10 // total > (done - 1) * 10 // total:
                click.echo(f"{label}: {done}/{total}", err=True)

        yield advance
