"""Removes each guard of the contracts in turn, and checks that a test fails: `python tools/mutate.py [TEXT]`.

One copy is compiled, in which the coinbase names the guard to switch off. A guard is each condition of a
`require`, `assert` or `if`, each call of a check, each access or re-entry modifier, and each checked cast.
With TEXT, only the guards whose name contains it are tried. contracts/proof is left to tests/proof.

A first run traces which tests reach each guard at a moment when it matters. Only those can notice its
removal, and tests/contracts/support/Mutants.sol tries them until one fails.
"""

import contextlib
import hashlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eth_abi.abi import encode

from te_chain.chain import keccak
from te_chain.ledger.compile import ROOT, compile_contracts

ARTIFACTS = "out/mutant"
TRACING = 0xFFFF  # the coinbase under which each guard logs its number
BATCH = 100
# Quickest first. The other limit tests and the random runs are too slow to repeat.
TEST_RUNS = (
    ["--no-match-contract", "Limits|Invariants|Properties|Mutants"],
    ["--match-contract", "^LimitsTest", "--match-test", "Refused"],
)
CHECKS = (
    r"_check\w+|\w+\.check\w*|_seatOf|_beforeGate|_matchTrade|_countReplaced"
    r"|_authorize|_inPhase|_admit|_spend"
)
CHECK_CALL = rf"(?:revert \w+|{CHECKS})\("

SWITCHES = """// SPDX-License-Identifier: MIT
pragma solidity ^0.8.0;
function off(uint256 guard) view returns (bool result) {
    assembly ("memory-safe") {
        if eq(coinbase(), TRACING) {
            mstore(0, 0xf82c50f1) // log(uint256), sent to forge's console
            mstore(32, guard)
            pop(staticcall(gas(), 0x636F6e736F6c652e6c6f67, 28, 36, 0, 0))
        }
        result := eq(coinbase(), guard)
    }
}
abstract contract ReentrancyGuardTransient {
    bool transient entered;
    error ReentrancyGuardReentrantCall();
    modifier nonReentrant(uint256 guard) {
        require(!entered || off(guard), ReentrancyGuardReentrantCall());
        entered = true; _; entered = false;
    }
}
library SafeCast {
    error SafeCastOverflowedUintDowncast(uint8 bits, uint256 value);
    error SafeCastOverflowedIntDowncast(uint8 bits, int256 value);
    error SafeCastOverflowedUintToInt(uint256 value);
    function toInt256(uint256 x, uint256 guard) internal view returns (int256) {
        require(int256(x) >= 0 || off(guard), SafeCastOverflowedUintToInt(x));
        return int256(x);
    }
CASTS
}
"""
CAST = """    function to{kind}{bits}({base}256 x, uint256 guard) internal view returns ({base}{bits}) {{
        require({base}{bits}(x) == x || off(guard), SafeCastOverflowed{kind}Downcast({bits}, x));
        return {base}{bits}(x);
    }}
"""


@dataclass(frozen=True)
class Guard:
    path: Path
    line: int
    function: str
    code: str
    insertions: dict[int, str]  # by offset; "#" stands for the guard's number

    @property
    def name(self) -> str:
        return f"{self.path.stem}.{self.function}: {self.code}"


@dataclass(frozen=True)
class Test:
    suite: str
    signature: str
    gas: int
    trace: tuple[int, ...]  # the guards that it reaches, in order


def top_level(source: str, start: int) -> Iterator[int]:
    """The offsets from `start` that are in no inner brackets, up to and with the one that closes."""
    depth = 0
    for offset in range(start, len(source)):
        if depth == 0:
            yield offset
        depth += (source[offset] in "([") - (source[offset] in ")]")
        if depth < 0:
            return


def operands(source: str, start: int, operator: str) -> list[tuple[int, int]]:
    """The first argument at `start`, parted at `operator` if that binds it last."""
    offsets = list(top_level(source, start))
    end = next(offset for offset in offsets if source[offset] in ",)")
    marks = {offset: source[offset : offset + 2] for offset in offsets if offset < end}
    if "? " in marks.values() or (operator == "&&" and "||" in marks.values()):
        return [(start, end)]
    cuts = [offset for offset, mark in marks.items() if mark == operator]
    return list(zip([start, *(cut + 2 for cut in cuts)], [*cuts, end], strict=True))


def find_guards(path: Path) -> Iterator[Guard]:
    source = re.sub(r"//.*", lambda comment: " " * len(comment[0]), path.read_text(encoding="utf-8"))

    def guard(start: int, end: int, insertions: dict[int, str]) -> Guard:
        function = re.findall(r"\b(?:function |modifier |(?=constructor))(\w+)", source[:end])[-1]
        code = " ".join(source[start:end].split())
        return Guard(path, source.count("\n", 0, end) + 1, function, code, insertions)

    def closing(start: int) -> int:
        return max(top_level(source, start))

    for match in re.finditer(r"\b(require|assert|if) ?\(", source):
        # The switch comes last, so that it is read, and traced, only when it would change the outcome.
        operator, switch = ("||", "&& !off(#)") if match[1] == "if" else ("&&", "|| off(#)")
        for start, end in operands(source, match.end(), operator):
            yield guard(start, end, {start: " ((", end: f") {switch}) "})
    for match in re.finditer(rf"[;{{}}]\s+({CHECK_CALL})", source):
        # A `revert` that opens a block is switched off with its `if`.
        if not (match[0][0] == "{" and match[1].startswith("revert")):
            yield guard(match.start(1), closing(match.end()) + 1, {match.start(1): "if (!off(#)) "})
    for match in re.finditer(r"(?<!modifier )\b(nonReentrant|notRecovered|onlyOperator)\b", source):
        yield guard(match.start(), match.end(), {match.end(): "(#)"})
    for match in re.finditer(r"(?<!modifier )\bonly\(", source):
        yield guard(match.start(), closing(match.end()) + 1, {match.end(): "#, "})
    for match in re.finditer(r"\bonlyOwner\s*\{", source):
        body = {match.start(): "/*", match.end() - 1: "*/", match.end(): " if (!off(#)) _checkOwner();"}
        yield guard(match.start(), match.start() + len("onlyOwner"), body)
    for match in re.finditer(r"(?<!Money)\.to(?:Ui|I)nt\d+\(", source):
        end = closing(match.end())
        start = source.rfind("\n", 0, match.start())
        yield guard(start, end + 1, {end: "#" if end == match.end() else ", #"})


def instrument(path: Path, guards: list[Guard]) -> str:
    source = path.read_text(encoding="utf-8")
    insertions = [
        (offset, text.replace("#", str(number)))
        for number, guard in enumerate(guards, start=1)
        if guard.path == path
        for offset, text in guard.insertions.items()
    ]
    for offset, text in sorted(insertions, reverse=True):
        source = source[:offset] + text + source[offset:]
    source = re.sub(
        r"(modifier \w+\()(.*)\) \{",
        lambda match: f"{match[1]}uint256 guard{match[2] and ', '}{match[2]}) {{ if (!off(guard))",
        source,
    )
    source = re.sub(r'"@\S+/(SafeCast|ReentrancyGuardTransient)\.sol"', '"contracts/Switches.sol"', source)
    return re.sub(r"\bpure\b", "view", source) + 'import {off} from "contracts/Switches.sol";\n'


def build(paths: list[Path], guards: list[Guard]) -> None:
    """Compiles the copy with switches, unless it is there already."""
    kinds = [(kind, bits) for kind in ("Uint", "Int") for bits in range(8, 256, 8)]
    casts = "".join(CAST.format(kind=kind, base=kind.lower(), bits=bits) for kind, bits in kinds)
    sources = {str(path.relative_to(ROOT)): instrument(path, guards) for path in paths}
    sources["contracts/Switches.sol"] = SWITCHES.replace("CASTS", casts).replace("TRACING", str(TRACING))
    stamp, digest = ROOT / ARTIFACTS / "sources.sha256", hashlib.sha256(repr(sources).encode()).hexdigest()
    if stamp.exists() and stamp.read_text(encoding="utf-8") == digest:
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, source in sources.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(source, encoding="utf-8")
        # The compiler warns of every function that could still be pure.
        with contextlib.redirect_stderr(io.StringIO()):
            compiled = compile_contracts(Path(folder))
    stamp.parent.mkdir(parents=True, exist_ok=True)
    for name, artifact in compiled.items():
        code = json.dumps({"bytecode": artifact["bytecode"]})
        (ROOT / ARTIFACTS / f"{name}.json").write_text(code, encoding="utf-8")
    stamp.write_text(digest, encoding="utf-8")


def run_tests(selection: list[str], **settings: str) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Runs tests on the copy, and yields each one's contract, signature and result. All must pass."""
    command = [str(ROOT / "tools/test-contracts"), "--json", "-vv", *selection]
    environment = os.environ | {"CONTRACT_ARTIFACTS": ARTIFACTS} | settings
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if not run.stdout.startswith("{"):
        sys.exit(f"The tests did not run.\n{run.stdout}{run.stderr}")
    for suite, results in json.loads(run.stdout).items():
        for signature, result in results["test_results"].items():
            if result["status"] != "Success":
                sys.exit(f"{suite}.{signature} fails with every guard in place: {result['reason']}")
            yield suite, signature, result


def logged_numbers(result: dict[str, Any]) -> tuple[int, ...]:
    return tuple(int(line) for line in result["decoded_logs"] if line.isdigit())


def trace_tests() -> list[Test]:
    return [
        Test(suite, signature, result["kind"]["Unit"]["gas"], logged_numbers(result))
        for selection in TEST_RUNS
        for suite, signature, result in run_tests(selection, FOUNDRY_BLOCK_COINBASE=f"0x{TRACING:040x}")
    ]


def failing_tests(numbers: list[int], tests: list[Test]) -> list[Test | None]:
    """Returns for each guard a test that fails without it, if there is one. The cheapest are tried first."""
    tests = sorted(tests, key=lambda test: test.gas)
    reached = [set(test.trace) for test in tests]
    trials = [(number, [i for i, guards in enumerate(reached) if number in guards]) for number in numbers]
    suites = sorted({test.suite for test in tests})
    calls = [
        (suites.index(test.suite), keccak(test.signature.encode())[:4], 3 * test.gas + 10**7)
        for test in tests
    ]
    plan = encode(
        ["string[]", "(uint256,bytes4,uint256)[]", "(uint160,uint256[])[]"], [suites, calls, trials]
    )
    path = f"{ARTIFACTS}/plan.json"
    (ROOT / path).write_text(json.dumps({"plan": "0x" + plan.hex()}), encoding="utf-8")
    ((_, _, result),) = run_tests(["--match-contract", "^Mutants$"], MUTATION_PLAN=path)
    places = zip(trials, logged_numbers(result), strict=True)
    return [tests[order[place]] if place < len(order) else None for (_, order), place in places]


def main(text: str = "") -> None:
    paths = [path for path in sorted((ROOT / "contracts").rglob("*.sol")) if path.parent.name != "proof"]
    guards = [guard for path in paths for guard in find_guards(path)]
    backstops = tomllib.loads((ROOT / "tools/mutate.toml").read_text(encoding="utf-8"))
    build(paths, guards)
    tests = trace_tests()

    chosen = [number for number, guard in enumerate(guards, start=1) if text in guard.name]
    unnoticed = []
    for start in range(0, len(chosen), BATCH):
        numbers = chosen[start : start + BATCH]
        for number, test in zip(numbers, failing_tests(numbers, tests), strict=True):
            guard = guards[number - 1]
            verdict = test.signature if test else "NO TEST FAILS"
            print(f"{guard.path.name}:{guard.line}: {guard.code} -> {verdict}", flush=True)
            if test is None:
                unnoticed.append(guard.name)
    print(f"A test fails for {len(chosen) - len(unnoticed)} of {len(chosen)} guards.")
    problems = [f"Untested: {name}" for name in unnoticed if name not in backstops]
    problems += [
        f"Listed, but tested or gone: {name}" for name in backstops if text in name and name not in unnoticed
    ]
    if problems:
        sys.exit("\n".join(problems))


if __name__ == "__main__":
    main(*sys.argv[1:])
