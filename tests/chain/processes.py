"""Real nodes, each in its own process on a free loopback port."""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Server(NamedTuple):
    url: str
    process: subprocess.Popen


@contextmanager
def _serving(*command, **options):
    # A file, because a pipe that nobody reads would fill up and stall the server.
    with tempfile.NamedTemporaryFile() as output:
        process = subprocess.Popen([str(part) for part in command], stdout=output, stderr=output, **options)
        try:
            deadline = time.monotonic() + 120
            while not (found := re.search(r"(127\.0\.0\.1:\d+)[\s/]", text := Path(output.name).read_text())):
                assert process.poll() is None and time.monotonic() < deadline, f"It did not start: {text}"
                time.sleep(0.02)
            yield Server(f"http://{found[1]}", process)
        finally:
            process.kill()
            process.wait()


def run_anvil(*options):
    return _serving(ROOT / "tools/anvil", "--port", 0, "--hardfork", "prague", "--accounts", 1, *options)


def run_node(data, *options):
    return _serving(sys.executable, "-m", "te_chain", "node", "--port", 0, "--data", data, *options)


@contextmanager
def run_hardhat():
    """Hardhat 2 with its defaults. It sends no telemetry in CI, and keeps its settings in a new folder."""
    with tempfile.TemporaryDirectory() as home:
        folders = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME"), home)
        env = os.environ | folders | {"CI": "true", "HARDHAT_DISABLE_TELEMETRY_PROMPT": "true"}
        command = (ROOT / "node_modules/.bin/hardhat", "node", "--hostname", "127.0.0.1", "--port", 0)
        with _serving(*command, env=env, cwd=Path(__file__).parent / "hardhat") as server:
            yield server


def run_op_stack():
    return _serving(ROOT / "tools/anvil", "--port", 0, "--network", "optimism", "--accounts", 1)
