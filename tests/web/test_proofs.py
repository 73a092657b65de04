"""What the audit and the pages say of the contract's own proof."""

from dataclasses import replace

from te_chain.audit import audit_ledger
from te_chain.chain import Chain
from te_chain.client import opening
from te_chain.client.commitment import commitment
from te_chain.scenarios.common import members_for
from te_chain.simulation.runner import Runner
from tests.audit.rounds import example, play
from tests.audit.test_results import rerated
from tests.web.test_pages import intact


def runner_for(planned):
    runner = Runner(Chain.embedded(), members_for(planned), 6)
    runner.register(planned.bus_names)
    return runner


def test_a_proven_round_says_so(view):
    planned = example("ieee33-dlmp")
    play(runner := runner_for(planned), planned)
    report = audit_ledger(runner.ledger)
    assert report.ok and report.to_json()["verdicts"][0]["on_chain_proof"] == "global"
    assert "in 1 round the contract checked the power flow, limits and prices" in str(report)
    viewer = view(runner.ledger)
    text = intact(viewer, "rounds/1/record")
    assert "Prices proven on chain" in text and "that no better dispatch exists" in text
    assert "Proven in 1 round" in intact(viewer, "audit")


def test_a_round_that_commits_to_another_network_is_a_finding(monkeypatch):
    planned = example("ieee33-dlmp")
    tighter = rerated(planned.network, 0.5)
    monkeypatch.setattr(opening, "commitment", lambda auction: commitment(replace(auction, network=tighter)))
    runner = runner_for(planned)
    runner.open(planned)
    (found,) = audit_ledger(runner.ledger).findings
    assert (found.rule, found.round) == ("proof", 1)
