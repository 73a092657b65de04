"""How long `te-chain --help` takes beside an empty Python, and where `te-chain demo` spends its time.

Modules load from bytecode, as after `pip install`. The benchmark keeps a cache of its own for that.
"""

import json
import os
import resource
import subprocess
import sys
import time
from collections import Counter
from contextlib import redirect_stdout
from functools import wraps
from io import StringIO
from pkgutil import resolve_name
from statistics import median
from tempfile import TemporaryDirectory

from te_chain.cli.output import print_table

# The functions that each part of the demo runs in. Imports count apart, wherever they happen.
PARTS = {
    "read the scenario": ["te_chain.simulation.onchain:Run.__init__"],
    "start the chain and deploy": [
        "te_chain.simulation.onchain:Run.embedded_chain",
        "te_chain.simulation.runner:Runner.__init__",
    ],
    "register, deposit and open": [
        "te_chain.simulation.runner:Runner.register",
        "te_chain.simulation.runner:Runner.open",
    ],
    "bid": ["te_chain.simulation.runner:Runner.bid"],
    "clear": ["te_chain.scenarios.simulation:Simulation.clear"],
    "post": ["te_chain.simulation.runner:Runner.post"],
    "meter and settle": ["te_chain.simulation.runner:Runner.settle"],
    "audit": ["te_chain.cli.run:audit_ledger"],
    "write the report": ["te_chain.cli.run:write_report"],
}


def _python(cache, *args):
    """Its elapsed and CPU seconds, and its output."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
    before, start_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    output = subprocess.run(
        [sys.executable, *args], env=environment, capture_output=True, text=True, check=True
    ).stdout
    return (
        time.perf_counter() - start_s,
        sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before,
        output,
    )


def commands(cache) -> list[dict]:
    rows = []
    with TemporaryDirectory() as folder:
        cases = {
            "python -c pass": (("-c", "pass"), 7),
            "te-chain --help": (("-m", "te_chain", "--help"), 7),
            "te-chain clear ieee33-dlmp": (("-m", "te_chain", "clear", "ieee33-dlmp"), 3),
            "te-chain demo": (("-m", "te_chain", "demo", "--out", folder, "--overwrite"), 3),
        }
        for command, (args, runs) in cases.items():
            _python(cache, *args)
            elapsed_s, cpu_s, _ = zip(*(_python(cache, *args) for _ in range(runs)), strict=True)
            rows.append({"command": command, "elapsed_s": median(elapsed_s), "cpu_s": median(cpu_s)})
    return [row | {"ratio": row["cpu_s"] / rows[0]["cpu_s"]} for row in rows]


def demo_parts(cache) -> list[dict]:
    spent = json.loads(_python(cache, "-c", "from benchmarks.startup import _trace_demo; _trace_demo()")[2])
    total_s = sum(spent.values())
    return [{"part": part, "cpu_s": own, "share": own / total_s} for part, own in spent.items()]


def _trace_demo():
    """Runs the demo in this process, which must be a new one, and prints each part's own CPU time."""
    import importlib._bootstrap as machinery

    spent, stack, last = Counter(), ["all else"], 0.0

    def book():
        nonlocal last
        now = time.process_time()
        spent[stack[-1]] += now - last
        last = now

    def timed(part, function):
        @wraps(function)
        def wrapper(*args, **keywords):
            book()
            stack.append(part)
            try:
                return function(*args, **keywords)
            finally:
                book()
                stack.pop()

        return wrapper

    machinery._find_and_load = timed("imports", machinery._find_and_load)
    for part, targets in PARTS.items():
        for target in targets:
            module, _, path = target.partition(":")
            owner, _, name = path.rpartition(".")
            holder = resolve_name(f"{module}:{owner}")
            setattr(holder, name, timed(part, getattr(holder, name)))
    with TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        resolve_name("te_chain.cli:main")(["demo", "--out", folder], standalone_mode=False)
    book()
    print(json.dumps({part: spent[part] for part in ("imports", *PARTS, "all else")}))


def measure():
    with TemporaryDirectory() as cache:
        return commands(cache), demo_parts(cache)


def run() -> list[dict]:
    return [row for table in measure() for row in table]


if __name__ == "__main__":
    for title, table in zip(("Start-up", "Where the demo spends its time"), measure(), strict=True):
        print_table(title, table)
