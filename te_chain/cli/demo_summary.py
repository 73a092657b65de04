"""The demo's outcome on one screen. Its full tables are in its files."""

from collections import defaultdict
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import click

from te_chain.audit import AuditReport
from te_chain.cli.output import print_table

_PROOFS = {
    "global": "Before any money moved, a contract proved that the dispatch is optimal and the prices true.",
    "stationary": "Before any money moved, a contract proved that the prices are the marginal costs.",
    None: "The oracles vouched for the prices, and the audit checked them against the power flow.",
}


def show_demo(document: Mapping[str, Any], audit: AuditReport) -> None:
    """Prints the outcome of one nodal round of one period, and then a row for each account."""
    if audit.ok:
        (verdict,) = audit.verdicts
        click.secho("One hour of a nodal auction was cleared and paid on an EVM chain.", bold=True)
        click.echo(_PROOFS[verdict.on_chain_proof])
        click.echo(
            f"Audit passed: all {verdict.payouts} payouts were recomputed from the ledger, to the unit."
        )
    else:
        click.echo(audit)

    prices = sorted(document["prices"], key=itemgetter("price"))
    cheapest, dearest = prices[0], prices[-1]
    click.echo(
        f"\nOn {len(prices)} buses, a kWh cost from {cheapest['price']:.2f} at bus {cheapest['bus']} "
        f"to {dearest['price']:.2f} at bus {dearest['bus']}. "
        f"The lines lost {document['losses_kwh']:,.1f} kWh."
    )
    for line in document.get("congested_lines", ()):
        click.echo(f"Line {line['line']} was at its limit of {line['limit_kva']:,.0f} kVA.")
    print_table("What each account sold and received (negative: bought and paid)", _account_rows(document))


def _account_rows(document: Mapping[str, Any]) -> list[dict[str, Any]]:
    trades: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    for fill in document["fills"]:
        row = trades[fill["participant"]]
        sold_kwh = row.get("sold_kwh", 0.0) + fill["quantity_kwh"] * (1 if fill["side"] == "sell" else -1)
        row.update(bus=fill["bus"], sold_kwh=sold_kwh, price=fill["price"])
    for split in document.get("earn_split", ()):
        trades[split["participant"]]["earn_tier"] = split["tier"]
    return [
        {"account": row["account"], **trades[row["account"]], "received": row["received"]}
        for row in document["accounts"]
    ]
