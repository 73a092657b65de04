import logging
from dataclasses import replace
from functools import partial
from threading import Event
from urllib.request import ProxyHandler, build_opener

import pytest

from te_chain import Chain, ChainError, InputError, Key, Market, MarketError, Orders, Timetable
from te_chain.chain import Tx
from te_chain.client import proving
from te_chain.client.from_scenario import draft_round, read_scenario_round
from te_chain.client.oracle.metrics import serve_metrics
from te_chain.core.terms import Rule
from te_chain.ledger import posting
from te_chain.ledger.ledger import Ledger
from te_chain.markets import nodal
from tests.chain.processes import run_anvil
from tests.client.cast import KEYS, ORACLES, PAYOUTS, bid_all, closed_round, deployed, near, ready, take_turns

ON_SCHEDULE = {"farm": [40], "mill": [-30], "shop": [0]}
SEALED = Timetable(reveal_s=300)


class Killed(BaseException):
    pass


def oracles(market, names=ORACLES, **options):
    return [market.oracle(KEYS[name], **options) for name in names]


def post_unverified(market, name, number, change, sign=True):
    """What an oracle with a fault in its software would do."""
    ledger, auction = market._ledger, market.auction(number)
    record = ledger.round(number)
    result = change(nodal.clear(auction))
    prepared, witness = proving.prepare(record, auction, result)
    posting.post(ledger, KEYS[name], record, prepared)
    if witness:
        proving.prove(ledger, KEYS[name], prepared.header, result, witness)
    if sign:
        ledger.send(KEYS[name], posting.approve_tx(ledger, [KEYS[name]], number, prepared.result_hash))
    return prepared.result_hash


def dearer_for_the_mill(result):
    """Within every limit price, so the contract takes it."""
    prices = tuple(replace(p, congestion_nano=10**9) if p.bus == 1 else p for p in result.prices)
    at_bus = (3, 5)  # the mill's order and the retailer's
    fills = tuple(
        replace(fill, price_nano=prices[1].price_nano) if place in at_bus else fill
        for place, fill in enumerate(result.fills)
    )
    return replace(result, prices=prices, fills=fills)


def unproven(scenario):
    """The scenario without the verifier, which would refuse a wrong result before any oracle had to."""
    scenario.write_text(f"{scenario.read_text()}proof: false\n")
    return scenario


def closed_in_file_order(market, scenario):
    number = market.open(KEYS["operator"], scenario)
    bid_all(market, number, scenario, ("grid", "farm", "mill", "shop", "retailer"))
    market.wait(number, "book_closes")
    return number


def test_a_kill_after_every_transaction_changes_nothing(market, scenario, monkeypatch):
    """A schedule, a result in two chunks, a lost bond, no readings, and a round that cannot clear."""
    monkeypatch.setattr(posting, "Limits", partial(posting.Limits, positions=2))
    chain, start = market.chain, market.chain.snapshot()
    send_all = chain.send_all

    def play(kill):
        sent = []

        def send_and_die(sends):
            ((key, tx),) = sends
            receipts = send_all([(key, tx)])
            sent.append(tx.data)
            if kill:
                raise Killed
            return receipts

        def work():
            with monkeypatch.context() as patched:
                patched.setattr(chain, "send_all", send_and_die)
                for name in ORACLES[:2]:
                    while True:
                        try:
                            market.oracle(KEYS[name]).catch_up()
                            break
                        except Killed:
                            continue

        market.schedule(KEYS["operator"], scenario, 3600, SEALED, reveal_bond=7)
        work()
        bid_all(market, 1, scenario)
        market.bid(KEYS["shop"], 1, Orders.buy(1, 6), sealed=True)
        market.wait(1, "book_closes")
        work()
        market.bid(KEYS["retailer"], 2, Orders.fixed_load())  # and nobody to serve it
        market.wait(1, "meter_deadline")
        work()
        return sent, market.status()["accounts"], [market.round(number) for number in (1, 2)]

    undisturbed = play(kill=False)
    chain.revert(start)
    sent, accounts, (first, second) = killed = play(kill=True)
    assert killed == undisturbed
    # Three openings; two chunks, a proof, two signatures, two payouts; a forfeit; a cancellation, a release.
    assert len(sent) == len(set(sent)) == 13
    assert near(first["payouts"] | {"shop": 0}, PAYOUTS)
    assert (second["stage"], second["finished"]) == ("cancelled", True)
    assert {row["account"]: row["free"] for row in accounts}["shop"] == 10_000 - 7
    assert not any(row["locked"] for row in accounts)


def test_a_wrong_result_is_never_signed_and_two_others_agree(market, scenario, caplog):
    number = closed_in_file_order(market, unproven(scenario))
    wrong = post_unverified(market, "oracle1", number, dearer_for_the_mill)
    honest = oracles(market, ORACLES[1:])
    with caplog.at_level(logging.WARNING):
        take_turns(*honest)
    record = market._ledger.round(number)
    assert list(record.proposals[wrong].approvals) == [KEYS["oracle1"].address]
    assert record.accepted.result_hash != wrong and len(record.proposals) == 2
    assert [own.fields["proposer"] for own in caplog.records] == [KEYS["oracle1"].address] * 2
    market.wait(number, "delivery_ends")
    market.meter(KEYS["meter"], number, ON_SCHEDULE)
    assert near(market.round(number)["payouts"], PAYOUTS)


def test_a_flood_of_wrong_results_is_not_verified_first(market, scenario):
    number = closed_in_file_order(market, unproven(scenario))
    for nonce in range(4):
        post_unverified(
            market,
            "oracle1",
            number,
            lambda own, n=nonce: replace(dearer_for_the_mill(own), evidence={"n": n}),
        )
    honest = oracles(market, ORACLES[1:])
    honest[0].catch_up()
    honest[1].catch_up()
    assert market.round(number)["stage"] == "delivering"
    assert honest[1].counts["rejected"] == 1


def test_oracles_whose_sound_results_differ_meet_on_one(market, scenario):
    number = closed_round(market, scenario)
    for name in ORACLES[:2]:
        post_unverified(
            market, name, number, lambda own, n=name: replace(own, evidence={**own.evidence, "by": n})
        )
    oracles(market)[0].catch_up()
    record = market._ledger.round(number)
    assert len(record.proposals) == 2 and len(record.accepted.approvals) == 2


def test_an_oracle_does_not_post_its_own_faulty_result(market, scenario, monkeypatch):
    number = closed_in_file_order(market, scenario)
    clear = nodal.clear
    monkeypatch.setattr(nodal, "clear", lambda auction: dearer_for_the_mill(clear(auction)))
    oracle = oracles(market)[0]
    oracle.catch_up()
    assert oracle.counts == {"task_failed": 1} and not market._ledger.round(number).proposals


def test_turns_are_staggered_and_pass_over_an_oracle_that_is_down(market, scenario):
    number = closed_round(market, scenario)
    committee = market._ledger.directory().committees[0].oracles
    by_turn = sorted(
        oracles(market, turn_s=20), key=lambda own: (committee.index(own.key.address) - number) % 3
    )
    _down, second, third = by_turn
    take_turns(second, third)
    assert second.counts == third.counts == {}
    market.chain.wait_until(market.chain.now() + 20)
    take_turns(second, third)
    assert second.counts == {"cleared": 1, "proposed": 1, "proven": 1, "verified": 1, "signed": 1}
    assert third.counts == {"verified": 1, "signed": 1}
    market.wait(number, "meter_deadline")
    market.chain.wait_until(market.chain.now() + 20)
    take_turns(third, second)
    assert (second.counts["settled"], "settled" in third.counts) == (1, False)


def test_losing_a_race_is_no_failure(market, scenario, monkeypatch):
    number = closed_round(market, scenario)
    slow, quick, _ = oracles(market)
    post = posting.post

    def overtaken(*args):
        monkeypatch.setattr(posting, "post", post)
        quick.catch_up()
        return post(*args)

    monkeypatch.setattr(posting, "post", overtaken)
    slow.catch_up()
    slow.catch_up()
    assert slow.counts == {"cleared": 1, "lost_race": 1, "verified": 1, "signed": 1}
    assert market.round(number)["stage"] == "delivering"


def test_rounds_that_cannot_be_read_or_do_not_fit_hold_up_no_other(market, scenario):
    ledger, operator = market._ledger, KEYS["operator"]
    draft = draft_round(ledger, scenario, Timetable())
    ledger.send(operator, ledger.calendar.tx("open", draft.opening.to_struct(), b"\x01 not a document"))
    terms = replace(draft.opening.terms, rule=Rule.REAL_TIME)
    replace(draft, opening=replace(draft.opening, terms=terms)).open(ledger, operator)
    market.bid(KEYS["mill"], 2, Orders.buy(30, 8))
    assert closed_round(market, scenario, timetable=Timetable(overlap=True)) == 3
    pair = oracles(market, ORACLES[:2])
    take_turns(*pair)
    assert [row["stage"] for row in market.status()["rounds"]] == ["clearing", "clearing", "delivering"]
    assert pair[0].counts["task_failed"] == 2
    assert "cannot be read" in market.round(1)["problem"]
    market.wait(1, "result_deadline")
    take_turns(*pair)
    assert [market.round(number)["finished"] for number in (1, 2)] == [True, True]


def test_it_outlasts_an_outage_in_the_middle_of_a_round(market, scenario, monkeypatch):
    number = closed_round(market, scenario)
    other, oracle, _ = oracles(market)
    other.catch_up()
    assert oracle.step()
    stop, failures = Event(), []

    def unreachable(*_):
        failures.append(1)
        if len(failures) == 4:
            monkeypatch.undo()
        raise ChainError("Cannot reach the node")

    for method in ("head", "send_all"):
        monkeypatch.setattr(market.chain, method, unreachable)
    monkeypatch.setattr(stop, "wait", lambda _: None)
    stop.is_set = lambda: "signed" in oracle.counts
    oracle.run(stop, poll_s=0.001)
    assert oracle.counts == {"verified": 1, "poll_failed": 4, "signed": 1}
    assert market.round(number)["stage"] == "delivering"


def test_it_does_again_what_a_reorganisation_undid(market, scenario):
    number = closed_round(market, scenario)
    before, pair = market.chain.snapshot(), oracles(market, ORACLES[:2])
    take_turns(*pair)
    market.chain.revert(before)
    for _ in range(5):
        market.chain.send(KEYS["relayer"], Tx(KEYS["meter"].address, value=1))
    take_turns(*pair)
    assert market.round(number)["stage"] == "delivering" and pair[0].counts["proposed"] == 2


def test_a_round_on_a_chain_with_timed_blocks_and_confirmations(scenario):
    with run_anvil("--block-time", 0.05) as server:
        market = ready(scenario, Chain.connect(server.url, confirmations=2))
        number = market.open(KEYS["operator"], scenario)
        bid_all(market, number, scenario, ("grid", "farm", "mill", "shop"))
        # The last bid is mined, and not yet confirmed, when the book closes.
        hasty = Market(Chain.connect(server.url), market._ledger.deployment)
        pair = oracles(market, ORACLES[:2])
        bid_all(hasty, number, scenario, ["retailer"])
        hasty.wait(number, "book_closes")
        while market.round(number)["stage"] == "clearing":
            take_turns(*pair)
            assert not any("task_failed" in own.counts for own in pair)
        market.wait(number, "delivery_ends")
        market.meter(KEYS["meter"], number, ON_SCHEDULE)
        assert near(market.round(number)["payouts"], PAYOUTS)


def test_finished_and_unchanged_rounds_are_not_read_again(market, scenario, monkeypatch):
    pair = oracles(market, ORACLES[:2])
    for _ in range(2):
        number = closed_round(market, scenario)
        take_turns(*pair)
        if number == 1:
            market.wait(number, "delivery_ends")
            market.meter(KEYS["meter"], number, ON_SCHEDULE)
    read, whole = [], Ledger.round
    monkeypatch.setattr(Ledger, "round", lambda ledger, number: read.append(number) or whole(ledger, number))
    restarted = oracles(market)[0]
    for _ in range(3):
        market.deposit(KEYS["shop"], 1, mint=True)
        take_turns(restarted, *pair)
    assert read == [2]


def test_a_schedule_skips_missed_slots_and_survives_a_short_pledge(market, scenario):
    market.withdraw(KEYS["dso"], unpledge=True)
    market.schedule(KEYS["operator"], scenario, 3600, bond=100)
    oracle = oracles(market)[0]
    oracle.catch_up()
    assert oracle.counts == {"task_failed": 1}
    market.deposit(KEYS["dso"], 100, pledge=True)
    market.chain.wait_until(market.chain.now() + 5 * 3600)
    oracle.catch_up()
    (row,) = market.status()["rounds"]
    assert (row["stage"], row["delivery_starts"]) == ("bidding", "2025-01-01T06:00:00Z")


def test_a_stranger_is_no_oracle(market):
    with pytest.raises(InputError, match="not an oracle"):
        market.oracle(KEYS["farm"])


def test_metrics_are_served_on_loopback(market, scenario):
    closed_round(market, scenario)
    oracle = oracles(market)[0]
    port = serve_metrics(oracle, 0)
    oracle.catch_up()
    text = build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert 'te_chain_oracle_events_total{event="signed"} 1.0' in text
    assert "te_chain_oracle_unfinished_rounds 1.0" in text
    with pytest.raises(InputError, match="Cannot serve metrics"):
        serve_metrics(oracle, port)


def test_negotiated_trades_are_signed_proposed_verified_and_settled(tmp_path):
    (tmp_path / "agents.csv").write_text(
        "participant,bus,connection_kw,load_kw,solar_kw\nbakery,18,100,60,0\nfarm,17,100,5,90\n"
    )
    (tmp_path / "profiles.csv").write_text("import_price,export_price,load,solar\n0.30,0.10,0.6,0.5\n")
    scenario = tmp_path / "p2p.yaml"
    scenario.write_text("market: p2p\nnetwork: ieee33\nagents: agents.csv\nprofiles: profiles.csv\n")
    market, simulation = deployed(), read_scenario_round(scenario).simulation
    keys = {member.name: Key.generate() for member in simulation.members}
    market.chain.fund([key.address for key in keys.values()])
    market.deposit(KEYS["dso"], 10**6, mint=True, pledge=True)
    number = market.open(KEYS["operator"], scenario)
    for name, key in keys.items():
        market.register(KEYS["operator"], name, key.address, scenario=scenario)
        market.deposit(key, 10**5, mint=True)
        market.bid(key, number, Orders.from_scenario(scenario))
    market.wait(number, "book_closes")
    pair = oracles(market, ORACLES[:2])
    take_turns(*pair)
    assert pair[0].counts == {}

    next(simulation.plans())
    result = simulation.clear(market.auction(number))
    each = [market.sign_trades(key, number, result) for key in keys.values()]
    signatures = {place: signature for own in each for place, signature in own.items()}
    with pytest.raises(MarketError, match="has not signed"):
        pair[0].propose(number, result, each[0])
    overcharged = replace(result, trades=tuple(replace(t, charge_nano=10**7) for t in result.trades))
    with pytest.raises(MarketError, match="does not verify"):
        pair[0].propose(number, overcharged, signatures)
    pair[0].propose(number, result, signatures)
    take_turns(*pair)
    market.wait(number, "meter_deadline")
    take_turns(*pair)
    sales = [own for own in market.trades(number, result) if own["seller"] == "farm"]
    due = sum(own["quantity_kwh"] * own["price"] for own in sales)
    assert due > 1 and float(market.round(number)["payouts"]["farm"]) == pytest.approx(due, abs=1e-4)
