"""Days of 96 periods with a congested line, each of which must clear within its gap in 30 CPU seconds."""

import sys
import time

from te_chain.cli.output import print_table
from te_chain.markets import day_ahead
from tests.day_ahead.days import battery_day

TARGET_S = 30
CASES = ((5, True), (10, True), (20, True), (50, False))


def _row(count, min_runs):
    auction = battery_day(count, min_runs)
    start_s = time.process_time()
    result = day_ahead.clear(auction)
    cleared_s = time.process_time()
    verdict = day_ahead.verify(auction, result)
    return {
        "batteries": count,
        "minimum_run": "2 h" if min_runs else "none",
        "clear_cpu_s": cleared_s - start_s,
        "verify_cpu_s": time.process_time() - cleared_s,
        "welfare": result.report["welfare_without_takers"],
        "gap_percent": 100 * result.report["gap_share"],
        "verdict": "faulty" if verdict.faults else str(verdict.optimality),
    }


if __name__ == "__main__":
    rows = [_row(*case) for case in CASES]
    print_table("Clearing a day of 96 periods", rows)
    sys.exit(any(row["clear_cpu_s"] > TARGET_S or row["verdict"] != "local" for row in rows))
