import sqlite3

import pytest

from te_chain.audit import audit_ledger
from te_chain.chain import Chain, Reorganised
from te_chain.core.errors import ChainError, InputError
from te_chain.ledger.ledger import Ledger
from te_chain.web.indexer import Indexer
from te_chain.web.store import Store
from tests.audit.rounds import after_the_last, local, play, stage_for
from tests.ledger.harness import buy, sell
from tests.web.support import Api, contents, rebuilt

FIRST, SECOND = local(sell("a", 10, 5), buy("b", 10, 9)), local(sell("c", 3, 1), buy("d", 4, 2))


def test_balances_and_movements_agree_with_the_contract(history):
    found = rebuilt(history.ledger)
    assert [own["phase"] for own in found["rounds"]] == [
        *("settled", "cancelled", "cancelled", "settled", "cleared", "open")
    ]
    for account in found["accounts"]:
        stated = history.ledger.exchange.call("balances", account["account"])
        assert {kind: int(account[f"{kind}_units"]) for kind in stated} == stated
        running = 0
        for movement in (own for own in found["movements"] if own["account"] == account["account"]):
            running += int(movement["amount_units"])
            assert running == int(movement["balance_units"])
        assert running == int(account["balance_units"])
    assert {own["transaction"] for own in found["transactions"]} == {
        event.log.tx_hash for event in history.ledger.events()
    }


@pytest.mark.parametrize("restarts", [False, True])
def test_following_block_by_block_gives_the_same_as_a_rebuild(history, monkeypatch, restarts):
    chain, expected, store = history.ledger.chain, rebuilt(history.ledger), Store()
    ledger = Ledger(chain, history.ledger.deployment)
    indexer = Indexer(ledger, store)
    for block in [chain.block(at) for at in range(ledger.deployment.block + 5, chain.head().number + 1)]:
        monkeypatch.setattr(chain, "head", lambda block=block: block)
        (Indexer(ledger, store) if restarts else indexer).sync()
    assert contents(store) == expected
    assert store.db.execute("SELECT count(*) FROM checkpoints").fetchone()[0] <= 8


@pytest.mark.parametrize("restarts", [False, True])
def test_a_reorganisation_undoes_only_what_it_dropped(stage, monkeypatch, restarts):
    ledger, store = stage.ledger, Store()
    indexer = Indexer(ledger, store)
    play(stage, FIRST)
    number = stage.open(after_the_last(stage, SECOND))
    indexer.sync()
    fork, fork_block = ledger.chain.snapshot(), ledger.chain.head().number
    stage.bid(number, SECOND)
    play(stage, FIRST)
    indexer.sync()
    indexer.record_audit(audit_ledger(ledger))

    ledger.chain.revert(fork)
    stage.bid(number, local(sell("c", 2, 1)))
    expected, read, events = rebuilt(ledger), [], ledger.events
    monkeypatch.setattr(
        ledger, "events", lambda *span, **named: read.append((*span, *named)) or events(*span, **named)
    )
    assert (Indexer(ledger, store) if restarts else indexer).sync()
    assert contents(store) == expected
    assert [len(expected["rounds"]), len(expected["orders"]), expected["status"]["audit"]] == [2, 3, None]
    assert [span[0] for span in read if len(span) == 2] == [fork_block + 1]


def test_a_reorganisation_while_reading_leaves_nothing_behind(stage, monkeypatch):
    ledger, store = stage.ledger, Store()
    indexer, fork, events = Indexer(ledger, store), ledger.chain.snapshot(), ledger.events
    indexer.sync()
    before = contents(store)
    stage.open(FIRST)

    def racing(*span):
        monkeypatch.undo()
        yield from list(events(*span))
        ledger.chain.revert(fork)

    monkeypatch.setattr(ledger, "events", racing)
    with pytest.raises((Reorganised, ChainError)):
        indexer.sync()
    assert contents(store) == before
    indexer.sync()
    assert contents(store) == before


def test_a_failure_keeps_the_work_so_far_and_is_not_shown(history, tmp_path, monkeypatch, caplog):
    ledger = Ledger(history.ledger.chain, history.ledger.deployment)
    store, events = Store(), ledger.events

    def failing(*span, **named):
        for event in events(*span, **named):
            if event.name == "Released":
                raise ChainError("http://node/secret does not answer")
            yield event

    monkeypatch.setattr(ledger, "events", failing)
    indexer = Indexer(ledger, store, save_every_s=0)
    with pytest.raises(ChainError):
        indexer.sync()
    assert store.round(1)["phase"] == "settled"
    api = Api(ledger, tmp_path)
    assert api.get("status")["stalled"] and "secret" not in str(api.get("status"))
    assert "does not answer" in caplog.text

    monkeypatch.undo()
    indexer.sync()
    assert contents(store) == rebuilt(ledger)
    api.follower.step()
    assert not api.get("status")["stalled"] and api.get("status")["audit"]["ok"]


def test_an_index_of_another_version_is_made_anew(history, tmp_path):
    Api(history.ledger, tmp_path).store.db.execute("PRAGMA user_version = 99")
    assert Store(tmp_path / "index.sqlite").count("rounds", {}) == 0


def test_other_files_are_refused_and_left_alone(history, tmp_path):
    text, database = tmp_path / "notes.txt", tmp_path / "chain.sqlite"
    text.write_text("my notes, which are no database")
    sqlite3.connect(database).execute("CREATE TABLE blocks (number)").connection.close()
    for path in (text, database):
        before = path.read_bytes()
        with pytest.raises(InputError, match=path.name):
            Store(path)
        assert path.read_bytes() == before
    other = stage_for(FIRST, Chain.embedded(chain_id=5)).ledger
    with pytest.raises(InputError, match="another deployment"):
        Indexer(other, Api(history.ledger, tmp_path).store)
