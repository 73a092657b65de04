"""Gas is exact, so unlike time it can be tested. `python -m benchmarks.gas --snapshot` accepts a change."""

import json

import pytest

from benchmarks import gas
from te_chain.chain import MAX_TX_GAS

CASES = [*gas.CASES, *gas.DAYS]
SNAPSHOT = json.loads(gas.SNAPSHOT.read_text())


@pytest.mark.parametrize("case", CASES)
def test_gas_has_not_moved(case):
    row = gas.row(case)
    # A solver's last digits, and so a few bytes of calldata, differ between machines.
    assert row["total"] == pytest.approx(SNAPSHOT[case], rel=0.002)
    assert row["largest_transaction"] <= MAX_TX_GAS


@pytest.mark.xfail(
    strict=True, reason="Every target is missed. docs/performance.md says by how much, and why."
)
@pytest.mark.parametrize("case", CASES)
def test_gas_meets_its_target(case):
    assert SNAPSHOT[case] <= gas.target(case)
