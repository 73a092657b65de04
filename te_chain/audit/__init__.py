"""Ledger in, findings and statements out."""

from te_chain.audit.archives import export_ledger, open_archive
from te_chain.audit.findings import AuditReport, Finding, RoundVerdict
from te_chain.audit.lines import AMOUNTS, Line
from te_chain.audit.payouts import round_lines
from te_chain.audit.rounds import audit_round
from te_chain.audit.scan import audit_ledger

__all__ = [
    "AMOUNTS",
    "AuditReport",
    "Finding",
    "Line",
    "RoundVerdict",
    "audit_ledger",
    "audit_round",
    "export_ledger",
    "open_archive",
    "round_lines",
]
