from dataclasses import replace

import pytest

from te_chain.inputs.scenario import load_scenario
from te_chain.simulation.onchain import Run


@pytest.mark.parametrize("auction", ["continuous", "nodal"])
def test_the_contracts_pay_each_agent_what_its_report_says(tmp_path, auction):
    scenario = load_scenario("ieee33-agents")
    keys = {"auction": auction, "start": "2025-07-01 18:00", "rounds": 2, "earn_split": True}
    run = Run(replace(scenario, document={**scenario.document, **keys}))
    _, document = run.execute(run.embedded_chain(), tmp_path, progress=lambda done, total: None)
    assert document["payouts"]["provider"] > 0
    for row in document["agents"]:
        assert document["payouts"][row["agent"]] / 1e6 == pytest.approx(row["market"], abs=1e-4)
