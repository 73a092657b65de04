"""Tells history that a node lacks from faults on the ledger.

The audit has checked the code before it reads any event. If the events then do not add up to that code's
state, a node has left some out. An archive is replayed here in full, so there the same thing is a finding.
"""

from dataclasses import replace

from te_chain.audit.findings import AuditReport, Finding
from te_chain.chain import MissingHistory
from te_chain.ledger.ledger import Ledger

# The rules that compare the events with the contracts' state.
_GAP_RULES = ("events", "balance", "owed", "repayment")
_MOST_LISTED = 10


def missing_events(what: str, number: int | None = None, tx_hash: str | None = None) -> Finding:
    return Finding("events", f"{what}, so events are missing", number, tx_hash)


def is_behind_node(ledger: Ledger) -> bool:
    return hasattr(ledger.chain, "rpc")


def check_directory(ledger: Ledger) -> None:
    """Raises MissingHistory if the node has dropped the oldest events, which name everyone."""
    try:
        is_whole = bool(ledger.directory().committees)
    except LookupError:
        is_whole = False
    if not is_whole and is_behind_node(ledger):
        raise MissingHistory("The node lacks the deployment's first events.")


def what_to_keep(ledger: Ledger) -> str:
    """Returns the sentence that tells a user which node can finish the audit."""
    return (
        f"Use a node that is in sync, and keeps the blocks, receipts and logs from block "
        f"{ledger.deployment.block} on. It needs no old states, and no index of transactions."
    )


def without_node_faults(ledger: Ledger, report: AuditReport) -> AuditReport:
    """Moves what a node left out from the findings to `unfinished`, and drops the verdicts that it spoils."""
    gaps = [finding for finding in report.findings if finding.rule in _GAP_RULES]
    if not gaps or not is_behind_node(ledger):
        return report
    spoiled = {gap.round for gap in gaps}
    # A gap outside any round may be in the names, committees or tariffs that every round's check relies on.
    verdicts = [v for v in report.verdicts if v.round not in spoiled and (v.ok or None not in spoiled)]
    kept = {verdict.round for verdict in verdicts}
    findings = [f for f in report.findings if f.rule == "solvency" or f.round in kept]
    unfinished = (*(gap.text for gap in gaps[:_MOST_LISTED]), what_to_keep(ledger))
    return replace(report, findings=tuple(findings), verdicts=tuple(verdicts), unfinished=unfinished)
