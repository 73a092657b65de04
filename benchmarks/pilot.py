"""A week of `village` through a pilot's services, beside `te-chain run`. The targets are 300 s and 1 GB."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from te_chain.cli.output import print_table


def measured(name, *arguments):
    """Runs a command, and returns its JSON and a row of its costs."""
    start_s, command = time.perf_counter(), [sys.executable, "-m", "te_chain", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        document = json.load(process.stdout)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0 and document["audit"]["ok"]
    return document, {
        "command": name,
        "elapsed_s": round(time.perf_counter() - start_s),
        "cpu_s": round(usage.ru_utime + usage.ru_stime),
        "peak_mb": round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6),
        "runs": document["audit"]["runs"],
        "corrections": document["audit"]["corrections"],
    }


def main():
    with TemporaryDirectory() as folder:
        pilot, replay_row = measured(
            "up --replay 7", "up", "village", "--data", Path(folder, "up"), "--replay", 7
        )
        run, run_row = measured("run", "run", "village", "--out", Path(folder, "run"), "--json")
    print_table("A week of village", [replay_row, run_row])
    assert "cancelled_rounds" not in pilot
    assert pilot["bills"] == run["bills"], "the pilot's bills differ from the run's"
    print(f"All {len(run['bills'])} bills are equal, to the token's last digit.")


if __name__ == "__main__":
    main()
