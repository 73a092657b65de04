"""`te-chain compare` on the village's week, and on a synthetic year of 100 homes under the nodal design.

Each case runs the whole command, from its files to its report, in a process of its own.
`python -m benchmarks.community DAYS` shortens the year.
"""

import json
import os
import subprocess
import sys
import time
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks._village import EXAMPLE, write_village
from te_chain.cli.output import print_table


def measure(case: str, target_s: int, scenario: str | Path, out: Path, *options: str) -> dict:
    command = [sys.executable, "-m", "te_chain", "compare", scenario, "--out", out, "--json", *options]
    start_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{case} failed")
    designs = json.loads(output)["designs"]
    return {
        "case": case,
        "rounds": sum(design["rounds"] for design in designs),
        "cancelled": sum(design["cancelled_rounds"] for design in designs),
        "cpu_s": round(usage.ru_utime + usage.ru_stime),
        "elapsed_s": round(time.perf_counter() - start_s),
        "target_s": target_s,
        "peak_mb": round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6),
    }


def write_year(folder: Path, days: int) -> Path:
    """Writes the village's scenario for 100 homes, with a profile each, from the start of 2025."""
    write_village(folder, 100, datetime(2024, 12, 30), days + 2)
    text = (EXAMPLE / "scenario.yaml").read_text()
    changes = {"2025-05-05": "2025-01-01", "days: 7": f"days: {days}"}
    for old, new in changes.items():
        text = text.replace(old, new)
    (path := folder / "scenario.yaml").write_text(text)
    return path


def run(days: int = 365) -> list[dict]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        year = write_year(folder / "year", days)
        return [
            measure("village, 7 days, four markets", 60, "village", folder / "week-out"),
            measure(f"100 homes, {days} days, dlmp", 600, year, folder / "year-out", "--designs", "dlmp"),
        ]


if __name__ == "__main__":
    print_table("Comparing communities", run(*map(int, sys.argv[1:])))
