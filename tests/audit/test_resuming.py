import json
from dataclasses import replace

import pytest

from te_chain.audit import audit_ledger, scan
from te_chain.chain import Reorganised
from te_chain.core.errors import InputError
from te_chain.core.results import Fill
from te_chain.ledger.ledger import Ledger
from te_chain.markets import market
from tests.audit.history import eventful
from tests.audit.rounds import after_the_last, local, play
from tests.audit.test_deployment import new_ledger
from tests.ledger.harness import buy, sell

PAIR = local(sell("a", 5, 2), buy("b", 5, 3))


@pytest.fixture
def state(tmp_path):
    return tmp_path / "audit.json"


@pytest.fixture
def checked(monkeypatch):
    """The number of each round that is audited."""
    numbers, audit_round = [], scan.audit_round

    def counting(ledger, record, **options):
        numbers.append(record.number)
        return audit_round(ledger, record, **options)

    monkeypatch.setattr(scan, "audit_round", counting)
    return numbers


def outcome(report):
    return report.to_json() | {"notes": None}


def test_an_audit_that_is_stopped_anywhere_resumes_to_the_same_report(state, checked):
    ledger = eventful().ledger
    whole = audit_ledger(ledger)
    for stop in range(1, 7):

        def interrupt(done, _, stop=stop):
            if done == stop:
                raise KeyboardInterrupt

        state.unlink(missing_ok=True)
        with pytest.raises(KeyboardInterrupt):
            audit_ledger(ledger, interrupt, state=state, save_every_s=0)
        checked.clear()
        resumed = audit_ledger(ledger, state=state)
        assert outcome(resumed) == outcome(whole) and resumed.notes[0].startswith("Resumed")
        assert checked == list(range(min(stop, 5), 7))


def test_only_new_rounds_and_those_at_fault_are_checked_again(stage, state, checked):
    play(stage, PAIR)
    play(stage, PAIR, replace(market(PAIR.market).clear(PAIR), fills=(Fill(0, 0),) * 2))
    number = stage.open(after_the_last(stage, PAIR))
    stage.bid(number, PAIR)
    first = audit_ledger(stage.ledger, state=state)
    stage.post(stage.close(number), PAIR, market(PAIR.market).clear(PAIR))
    stage.settle(number, lambda due: due)
    checked.clear()
    second = audit_ledger(stage.ledger, state=state)
    assert checked == [2, 3] and second.findings == first.findings != ()
    assert outcome(second) == outcome(audit_ledger(stage.ledger))


def test_a_reorganisation_starts_the_audit_anew(stage, state):
    chain, before = stage.ledger.chain, stage.ledger.chain.snapshot()
    play(stage, PAIR)
    audit_ledger(stage.ledger, state=state)
    chain.revert(before)
    assert "started anew" in audit_ledger(stage.ledger, state=state).notes[0]
    chain.revert(before)
    play(stage, local(sell("c", 1, 2), buy("d", 1, 3)))
    audit_ledger(stage.ledger, state=state)
    chain.revert(before)
    for step in range(40):
        chain.wait_until(chain.now() + step + 1)
    report = audit_ledger(stage.ledger, state=state)
    assert (report.ok, report.rounds) == (True, 0) and "started anew" in report.notes[0]


def test_a_reorganisation_during_the_audit_gives_no_verdict(stage):
    chain = stage.ledger.chain
    play(stage, PAIR)
    before = chain.snapshot()
    chain.wait_until(chain.now() + 1)

    def reorganise(*_):
        chain.revert(before)
        chain.wait_until(chain.now() + 2)

    with pytest.raises(Reorganised):
        audit_ledger(stage.ledger, reorganise)


def test_blocks_that_arrive_during_the_audit_are_read_too(stage):
    play(stage, PAIR)
    report = audit_ledger(stage.ledger, lambda done, _: done == 1 and play(stage, PAIR))
    assert (report.ok, report.rounds) == (True, 2)


def test_a_state_made_from_a_forgetful_node_does_not_outlive_it(stage, state):
    play(stage, PAIR)
    forgetful = Ledger(stage.ledger.chain, stage.ledger.deployment)
    forgetful.events = lambda *args, **named: (
        own for own in stage.ledger.events(*args, **named) if own.name != "Deposited"
    )
    assert not audit_ledger(forgetful, state=state, save_every_s=0).ok
    report = audit_ledger(stage.ledger, state=state)
    assert report.ok and "started anew" in report.notes[0]


def test_a_file_that_is_not_this_audits_is_refused_and_kept(stage, state):
    play(stage, PAIR)
    audit_ledger(stage.ledger, state=state)
    good = json.loads(state.read_text())
    assert good["format"] == "te-chain-audit-state/1"
    with pytest.raises(InputError, match="another deployment"):
        audit_ledger(new_ledger(), state=state)
    for text, cause in (
        (json.dumps(good | {"format": "te-chain-audit-state/2"}), "this version reads"),
        (json.dumps(good | {"state": good["state"] | {"passed": []}}), "changed or damaged"),
        ("[1]", "not the state of an audit"),
        ("my notes", "not the state of an audit"),
    ):
        state.write_text(text)
        with pytest.raises(InputError, match=cause):
            audit_ledger(stage.ledger, state=state)
        assert state.read_text() == text
