"""Long histories for the eight players of ieee33-dlmp, under a synthetic load and price profile.

A year of hourly rounds is cleared off-chain. A month is settled on anvil, and audited over RPC. The month
is then settled on the embedded chain, and audited from its archive. Each case runs in a process of its own.
`python -m benchmarks.history ROUNDS_OFF_CHAIN ROUNDS_ON_CHAIN` runs other lengths.
"""

import math
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks._stopwatch import PRUNED, peak_mb, resident_mb
from te_chain.chain import Chain
from te_chain.cli.output import print_table
from te_chain.inputs.scenario import load_scenario
from tests.chain.processes import run_anvil

YEAR, MONTH = 365 * 24, 31 * 24


def community(rounds):
    """Load and price peak each evening, and no two hours of the year are alike."""
    swings = [
        0.7 * math.cos(2 * math.pi * (hour - 19) / 24) + 0.3 * math.cos(2 * math.pi * hour / YEAR)
        for hour in range(rounds)
    ]
    example = load_scenario("ieee33-dlmp")
    profile = {
        "rounds": rounds,
        "load_scale": [round(0.7 + 0.3 * swing, 5) for swing in swings],
        "grid_price": [round(4.5 + swing, 5) for swing in swings],
    }
    return replace(example, document={**example.document, **profile})


class Sampler:
    """A progress function. Flat memory has a `memory_ratio` of 1, and a steady pace a `pace_ratio` of 1."""

    def __init__(self):
        self._start = time.perf_counter(), time.process_time()
        self._mb, self._cpu_s = {}, {}

    def __call__(self, done, total):
        if (tenth := done * 10 // total) not in self._mb:
            self._mb[tenth], self._cpu_s[tenth] = resident_mb(), time.process_time()

    def row(self, case, rounds):
        mb, cpu_s = self._mb, self._cpu_s
        print(f"{case}: done", file=sys.stderr)
        return {
            "case": case,
            "rounds": rounds,
            "elapsed_s": time.perf_counter() - self._start[0],
            "cpu_s": time.process_time() - self._start[1],
            **{f"mb_at_{10 * tenth}%": round(mb[tenth]) for tenth in (1, 4, 7, 10)},
            "peak_mb": peak_mb(),
            "memory_ratio": mb[10] / mb[1],
            "pace_ratio": (cpu_s[10] - cpu_s[7]) / (cpu_s[4] - cpu_s[1]),
        }


def clear(rounds):
    from te_chain.simulation.offchain import clear_scenario

    sample = Sampler()
    assert len(clear_scenario(community(rounds), sample)["by_round"]) == rounds
    return [sample.row("cleared off-chain", rounds)]


def settle(rounds, folder, url=None):
    from te_chain.simulation.onchain import Run

    sample, played = Sampler(), Run(community(rounds))
    played.execute(Chain.connect(url) if url else played.embedded_chain(), folder, progress=sample)
    assert played.rounds_settled == rounds
    return [sample.row(f"settled on {'anvil' if url else 'the embedded chain'}", rounds)]


def audit(rounds, folder, url=None):
    from te_chain.audit import audit_ledger, open_archive
    from te_chain.ledger.deployment import Deployment
    from te_chain.ledger.ledger import Ledger

    rows, sample = [], Sampler()
    if url:
        ledger = Ledger(Chain.connect(url), Deployment.load(folder / "deployment.json"))
    else:
        ledger = open_archive(folder, sample)
        rows, sample = [sample.row("its archive replayed", rounds)], Sampler()
    report = audit_ledger(ledger, sample)
    assert report.ok and report.rounds == rounds, str(report)
    return [*rows, sample.row("audited over RPC" if url else "the replay audited", rounds)]


def _apart(work, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(work, *args).result()


def run(off_chain: int = YEAR, on_chain: int = MONTH) -> list[dict]:
    if min(off_chain, on_chain) < 10:
        sys.exit("Memory is sampled at each tenth, so give at least 10 rounds.")
    rows = _apart(clear, off_chain)
    with TemporaryDirectory() as name:
        folder = Path(name)
        with run_anvil(*PRUNED) as anvil:
            for work in (settle, audit):
                (row,) = _apart(work, on_chain, folder, anvil.url)
                rows.append(row | {"anvil_mb": round(resident_mb(anvil.process.pid))})
        return rows + _apart(settle, on_chain, folder) + _apart(audit, on_chain, folder)


if __name__ == "__main__":
    print_table("Long histories", run(*map(int, sys.argv[1:3])))
