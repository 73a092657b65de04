"""What `statement` and `bill` share: whose document it is, and where it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import click

from te_chain.chain import keystore_address
from te_chain.cli.output import json_option
from te_chain.cli.role import key_option
from te_chain.cli.source import with_options
from te_chain.core.errors import InputError
from te_chain.inputs.times import zone_named

_FORMS = ("csv", "json", "html")

account_options = with_options(
    click.option(
        "--account", help="A name, dso, provider, an address or a keystore.  [default: that of --key]"
    ),
    key_option,
)
output_options = with_options(
    click.option("--format", "form", type=click.Choice(_FORMS), help="By default, that of --out's ending."),
    click.option(
        "--out",
        type=click.Path(dir_okay=False, path_type=Path),
        help="A file to write, in place of printing.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace that file if it exists."),
    json_option,
)


def chosen_account(account: str | None, key: Path | None) -> str:
    if account:
        return account
    if not key:
        raise click.UsageError("name an account with --account, or your keystore with --key")
    return keystore_address(key)


def zone_option(name: str) -> tzinfo:
    try:
        return zone_named(name)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None


@dataclass(frozen=True)
class Output:
    """The formats in which a document is written to a file and printed. Either may be None."""

    path: Path | None
    written: str | None
    printed: str | None

    @classmethod
    def chosen(cls, form: str | None, out: Path | None, overwrite: bool, as_json: bool) -> "Output":
        """Checks the options, so that a mistake is named before the ledger is read."""
        if as_json and form and not out and form != "json":
            raise InputError(f"--json and --format {form} cannot both be printed. Add --out FILE.")
        if not out:
            return cls(None, None, "json" if as_json else form)
        if (form := form or out.suffix[1:].lower()) not in _FORMS:
            raise InputError(f"{out} does not end in .csv, .json or .html. Add --format.")
        if out.exists() and not overwrite:
            raise InputError(f"{out} already exists. Choose another name, or add --overwrite.")
        return cls(out, form, "json" if as_json else None)

    def deliver(self, text_in: Callable[[str], str]) -> bool:
        """Writes and prints the document. Returns False if no format was asked for."""
        if self.path and self.written:
            self.path.write_bytes(text_in(self.written).encode(errors="replace"))
            click.echo(f"Wrote {self.path}.", err=True)
        if self.printed:
            click.echo(text_in(self.printed).encode(errors="replace"), nl=False)
        return bool(self.written or self.printed)
