"""Runs what the README and the manual show. A block after the line `<!-- not run -->` is left out."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
INTERPRETERS = {"sh": ["bash", "-e"], "python": [sys.executable]}
BLOCK = re.compile(r"^(<!-- not run -->\s*\n)?( *)```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
TIMEOUT_S = 900  # Only against a hang. A page takes about a minute at most.

# Opening a keystore takes a second by design, and the pages open about sixty. So here `key new` writes them
# at a low scrypt cost, as the other tests do. tests/chain/test_keys.py covers the real cost.
QUICK_KEYS = """#!/bin/sh
[ "$1 $2" = "key new" ] || exec "{python.parent}/te-chain" "$@"
exec "{python}" -c '
from te_chain.chain import save_key
from te_chain.cli import main
save_key.__kwdefaults__["scrypt_cost"] = 2**4
main()' "$@"
"""


def scripts(text):
    """One script for each language, the shell's first, since Python may read the files that it writes."""
    joined = dict.fromkeys(INTERPRETERS, "")
    for skipped, indent, language, code in BLOCK.findall(text):
        if language in joined and not skipped:
            joined[language] += re.sub(f"^{indent}", "", code, flags=re.MULTILINE)
    return {language: script for language, script in joined.items() if script}


def run_page(text, tmp_path):
    folder, log = tmp_path / "empty", tmp_path / "output.txt"
    folder.mkdir()
    (command := tmp_path / "bin" / "te-chain").parent.mkdir()
    command.write_text(QUICK_KEYS.format(python=Path(sys.executable)))
    command.chmod(0o755)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    env = {name: value for name, value in os.environ.items() if not name.startswith("TE_CHAIN_")}
    env["PATH"] = os.pathsep.join([str(command.parent), str(Path(sys.executable).parent), env["PATH"]])
    env |= {"PORT": str(port), "TMPDIR": str(tmp_path)}
    for language, script in scripts(text).items():
        path = tmp_path / f"page.{language}"
        path.write_text(script, encoding="utf-8")
        with log.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            process = subprocess.Popen(
                [*INTERPRETERS[language], path], cwd=folder, env=env, start_new_session=True, **streams
            )
        try:
            assert process.wait(TIMEOUT_S) == 0, f"The {language} blocks failed:\n{log.read_text()[-4000:]}"
            assert _ends(process.pid), f"The {language} blocks left a process running."
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def _ends(group, patience_s=5):
    deadline = time.monotonic() + patience_s
    while time.monotonic() < deadline:
        try:
            os.killpg(group, 0)
        except ProcessLookupError:
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if scripts(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_page(page, tmp_path):
    run_page(page.read_text(encoding="utf-8"), tmp_path)


def test_blocks_are_joined_and_skipped():
    text = "```sh\na\n```\n<!-- not run -->\n```sh\nb\n```\n```text\nc\n```\n1. So:\n   ```sh\n   d\n   ```\n"
    assert scripts(text) == {"sh": "a\nd\n"}


@pytest.mark.parametrize(("script", "cause"), [("false\ntrue", "failed"), ("sleep 60 &", "left a process")])
def test_a_page_that_fails_or_leaves_a_process_is_caught(script, cause, tmp_path):
    with pytest.raises(AssertionError, match=cause):
        run_page(f"```sh\n{script}\n```\n", tmp_path)
