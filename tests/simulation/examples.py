"""Runs the bundled examples as users do."""

import json

from click.testing import CliRunner

from te_chain.cli import main


def checked_run(example, folder):
    """Returns the JSON of `te-chain run`, which must settle, pass its audit and write its report."""
    outcome = CliRunner().invoke(
        main, ["run", example, "--out", str(folder), "--json"], catch_exceptions=False
    )
    assert outcome.exit_code == 0, outcome.output
    document = json.loads(outcome.stdout)
    assert document["audit"]["ok"] and not document["audit"]["findings"]
    assert sum(document["payouts"].values()) == 0
    assert any(document["payouts"].values())
    assert (folder / "report.html").stat().st_size > 100_000
    return document
