"""Clears, compares and audits many feeders in parallel, on Dask."""

from te_chain.fleet.cluster import connect, run_jobs
from te_chain.fleet.jobs import Job, Outcome, archive_job, clearing_job, comparison_job, live_job

__all__ = [
    "Job",
    "Outcome",
    "archive_job",
    "clearing_job",
    "comparison_job",
    "connect",
    "live_job",
    "run_jobs",
]
