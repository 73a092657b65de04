import csv
import json
from dataclasses import asdict
from decimal import Decimal
from io import StringIO
from zoneinfo import ZoneInfo

import pytest

from te_chain.audit import formats
from te_chain.audit.entries import COLUMNS
from te_chain.audit.statements import statement_of
from te_chain.chain import Chain
from te_chain.chain.base import GENESIS_TIME
from te_chain.core.errors import ChainError, InputError
from te_chain.ledger import posting
from te_chain.ledger.ledger import Ledger
from tests.audit.history import DAY_S, eventful
from tests.audit.rounds import example, local, play, stage_for
from tests.audit.test_commands import command, recorded
from tests.ledger.harness import TOKEN, buy, sell


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    folder, chain = tmp_path_factory.mktemp("history"), Chain.embedded()
    chain.record(folder / "ledger.jsonl")
    return eventful(chain).ledger, folder


def day(number):
    return GENESIS_TIME + number * DAY_S


def lines(ledger, account, *span):
    document = formats.to_json(statement_of(ledger, account, *span))
    return [
        (own["kind"], {key: own[key] / TOKEN for key in COLUMNS if own[key]}) for own in document["lines"]
    ]


def test_each_role_sees_why_it_was_paid(history):
    ledger = history[0]
    assert lines(ledger, "a") == [
        ("deposit", {"transfer": 20}),
        ("trading", {"energy": 50, "imbalance": -90, "debt": 20}),
        ("deposit", {"transfer": 100}),
        ("repayment", {"debt": -20}),
    ]
    assert lines(ledger, "b")[1:] == [
        ("trading", {"energy": -50, "earn_split": -20}),
        ("withdrawal", {"transfer": -7}),
    ]
    assert [own for own in lines(ledger, "dso") if own[0] != "deposit"] == [
        ("dso", {"imbalance": 90, "debt": -20}),
        ("dso", {"earn_split": 16}),
        ("repayment", {"debt": 20}),
        ("forfeit", {"transfer": 5}),
    ]
    assert lines(ledger, "provider") == [("provider", {"earn_split": 4})]
    assert lines(ledger, "requester") == [("deposit", {"transfer": 100}), ("requester", {"energy": -20})]
    assert lines(ledger, "d", day(3), day(4))[-1] == ("forfeit", {"transfer": -5})


@pytest.mark.parametrize("name", ["a", "c", "dso", "requester"])
def test_days_join_up_and_match_the_chain(history, name):
    ledger, closing = history[0], 0
    for number in range(-1, 7):
        own = statement_of(ledger, name, day(number), day(number + 1))
        assert own.opening.account.balance == closing
        closing += sum(own.totals_units.values())
        assert own.closing.account.balance == closing
        assert all(day(number) <= entry.time_utc_s < day(number + 1) for entry in own.entries)
        if number >= 0:
            held = ledger.balances(own.address, own.closing.block)
            assert held.total_units + own.closing.account.bonded == closing
    assert (
        list(asdict(ledger.balances(own.address)).values()) == list(asdict(own.closing.account).values())[:4]
    )


def test_each_line_leads_to_its_transaction(history):
    ledger = history[0]
    deposit, trading, *_ = statement_of(ledger, "a").entries
    assert trading.transaction == ledger.round(1).settled[0].tx_hash
    assert ledger.exchange.topic("Deposited") in [
        log.topics[0] for log in ledger.chain.receipt(deposit.transaction).logs
    ]


def test_a_range_that_starts_while_the_contracts_are_being_deployed(history, monkeypatch):
    ledger = history[0]
    monkeypatch.setattr(ledger.chain, "block_time", lambda number: number)
    opening = statement_of(ledger, "a", ledger.deployment.block + 2).opening
    assert (opening.account.balance, opening.checked_block) == (0, ledger.deployment.block + 1)


def test_a_node_with_no_old_states(history, monkeypatch):
    ledger = history[0]
    whole, call, head = (
        statement_of(ledger, "a", day(2), day(3)),
        ledger.chain.call,
        ledger.chain.head().number,
    )

    def recent_only(to, data, sender=None, block=None):
        if block not in (None, head):
            raise ChainError("missing trie node")
        return call(to, data, sender, block)

    monkeypatch.setattr(ledger.chain, "call", recent_only)
    own = statement_of(ledger, "a", day(2), day(3))
    assert (own.opening.account, own.entries) == (whole.opening.account, whole.entries)
    assert (own.opening.checked_block, whole.opening.checked_block) == (head, whole.opening.block)
    assert "no state that old" in formats.to_html(own)


@pytest.mark.parametrize("left_out", ["Deposited", "BidPlaced", "RoundOpened"])
def test_a_node_that_leaves_events_out_gives_no_statement(history, left_out):
    whole = history[0]
    ledger = Ledger(whole.chain, whole.deployment)
    ledger.events = lambda *args, **named: (
        own for own in whole.events(*args, **named) if own.name != left_out
    )
    with pytest.raises(ChainError, match="left out events"):
        statement_of(ledger, "a")


def test_money_that_the_result_does_not_explain_is_shown_as_such(stage, monkeypatch):
    monkeypatch.setattr(posting, "encode_document", lambda _: (b"", []))
    play(stage, local(sell("a", 5, 2), buy("b", 5, 2)))
    assert lines(stage.ledger, "a")[-1] == ("trading", {"unexplained": 10})


def test_nodal_prices_by_their_parts_for_a_player_and_the_retailer():
    planned = example("ieee33-dlmp")
    stage = stage_for(planned, decimals=18)
    play(stage, planned)
    statement = statement_of(stage.ledger, "bus3-sell")
    trading = formats.to_json(statement)["lines"][-1]
    (order,) = trading["orders"]
    assert (order["filled_kwh"], order["price"]) == (96, pytest.approx(5.6967, abs=1e-4))
    assert trading["energy"] == 480 * 10**18
    for part, price in order["price_parts"].items():
        assert trading[part] == pytest.approx(96 * price * 10**18)
    row = list(csv.DictReader(StringIO(formats.to_csv(statement))))[-2]
    assert [Decimal(row[key]).scaleb(18) for key in COLUMNS] == [trading[key] for key in COLUMNS]
    load_kw = round(sum(bus.load_kw for bus in planned.network.buses))
    retailer = statement_of(stage.ledger, "retailer").entries[-1]
    assert (
        retailer.amounts_units["energy"] == -load_kw * 5 * 10**18
        and not retailer.amounts_units["unexplained"]
    )


def test_dates_are_in_the_time_zone_and_the_last_is_included(history):
    # The first round is paid at 02:00 UTC on 2 January, which is 1 January in New York.
    words = (
        "statement",
        history[1],
        "--account",
        "b",
        "--from",
        "2025-01-01",
        "--to",
        "2025-01-01",
        "--json",
    )
    assert json.loads(command(*words).stdout)["lines"] == []
    document = json.loads(command(*words, "--timezone", "America/New_York").stdout)
    assert [own["time"] for own in document["lines"]][-1] == "2025-01-01T21:00:00-05:00"
    assert document["until"] == "2025-01-02T00:00:00-05:00"
    same = formats.to_json(
        statement_of(history[0], "b", day(0) + 18_000, day(1) + 18_000, ZoneInfo("America/New_York"))
    )
    assert (document["lines"], document["closing"]["balance"]) == (same["lines"], same["closing"]["balance"])


def test_names_stay_text_in_every_format(tmp_path):
    name = "=1+1<script>alert(1)</script>"
    ledger = recorded(tmp_path, local(sell("a", 5, 2), buy(name, 5, 2)))
    address = ledger.directory().addresses[name]
    for ending in ("csv", "html"):
        assert (
            command(
                "statement", tmp_path, "--account", address.lower(), "--out", tmp_path / f"s.{ending}"
            ).exit_code
            == 0
        )
    page = (tmp_path / "s.html").read_text()
    assert "<script" not in page and "=1+1&lt;script&gt;" in page and ledger.round(1).ended_tx in page
    rows = list(csv.DictReader(StringIO((tmp_path / "s.csv").read_text())))
    assert {row["account"] for row in rows} == {f"'{name}"}
    assert [(row["kind"], row["net"], row["balance"]) for row in rows] == [
        ("opening", "", "0"),
        ("deposit", "10", "10"),
        ("trading", "-10", "0"),
        ("closing", "", "0"),
    ]
    assert "-10.000000" in command("statement", tmp_path, "--account", name).stdout


def test_bad_input_is_explained(history, tmp_path):
    (tmp_path / "kept.csv").write_text("mine")
    for words, message in (
        (("--from", "2025-02-30"), "--from 2025-02-30"),
        (("--to", "1/2/2025"), "write a day as"),
        (("--to", "9999-12-31"), "--to 9999-12-31"),
        (("--timezone", "Europe/Berlim"), "Europe/Berlin"),
        (("--out", tmp_path / "s.pdf"), "--format"),
        (("--out", tmp_path / "kept.csv"), "--overwrite"),
        (("--json", "--format", "csv"), "cannot both"),
    ):
        done = command("statement", history[1], "--account", "a", *words)
        assert done.exit_code == 2 and message in done.stderr
    assert (tmp_path / "kept.csv").read_text() == "mine"
    for arguments, message in (
        (("reqester",), "did you mean 'requester'"),
        (("0x12",), "40 hex digits"),
        (("a", day(2), day(1)), "end before it starts"),
    ):
        with pytest.raises(InputError, match=message):
            statement_of(history[0], *arguments)


def test_payouts_can_be_dated_by_delivery(tmp_path):
    chain = Chain.embedded()
    chain.record(tmp_path / "ledger.jsonl")
    planned = local(sell("a", 10, 5), buy("b", 10, 5), start_utc_s=day(2) - 3600)
    play(stage_for(planned, chain), planned)

    def statement(date, *more):
        return command("statement", tmp_path, "--account", "a", "--from", date, "--to", date, "--json", *more)

    paid = statement("2025-01-02")
    assert "trading" not in paid.stdout and "add --by delivery" in paid.stderr
    assert "trading" in statement("2025-01-03").stdout
    delivered, after = (json.loads(statement(f"2025-01-0{at}", "--by", "delivery").stdout) for at in (2, 3))
    assert delivered["totals"]["energy"] == 50 * TOKEN and after["lines"] == []
    assert delivered["opening"]["balance"] + sum(delivered["totals"].values()) == after["opening"]["balance"]
    assert after["closing"]["balance"] == json.loads(statement("2025-01-03").stdout)["closing"]["balance"]
    page = command("statement", tmp_path, "--account", "a", "--by", "delivery", "--format", "html").stdout
    assert "dated by their delivery" in page and "2025-01-02 23:00" in page
