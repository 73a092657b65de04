"""Gas is exact, so unlike time it can be tested. `python -m benchmarks.gas --snapshot` accepts a change."""

import json

import pytest

from benchmarks import gas
from te_chain.chain import MAX_TX_GAS


@pytest.mark.parametrize("case", [*gas.CASES, *gas.DAYS])
def test_gas_meets_its_target_and_has_not_risen(case):
    row = gas.row(case)
    # A solver's last digits, and so a few bytes of calldata, differ between machines.
    assert row["total"] == pytest.approx(json.loads(gas.SNAPSHOT.read_text())[case], rel=0.002)
    assert row["largest_transaction"] <= MAX_TX_GAS
    assert row["total"] <= row["target"]
