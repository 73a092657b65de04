"""Negotiations over real HTTP, against the same ones in one process."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from threading import Event, Thread

import pytest
import requests
from eth_account import Account
from eth_account.messages import encode_defunct
from werkzeug.serving import make_server

from te_chain import Chain, Key, Market, Timetable, negotiate
from te_chain.client.oracle import Oracle
from te_chain.core.errors import MarketError
from te_chain.inputs.scenario import load_scenario
from te_chain.ledger.records import Phase
from te_chain.ledger.results import read_result
from te_chain.ledger.signatures import TradeTerms
from te_chain.pilot.agents import Agents
from te_chain.pilot.models import Buildings, Prosumers
from te_chain.pilot.negotiation.coordinator import Coordinator
from te_chain.pilot.negotiation.messages import FORMAT, Channel
from te_chain.pilot.negotiation.responder import Responder, check_wanted
from te_chain.pilot.negotiation.switchboard import Switchboard
from te_chain.pilot.parties import Party
from te_chain.scenarios import load_simulation
from tests.client.cast import PASSWORD, write_keystores
from tests.community.streets import STREET

NAMES = ("operator", "oracle", "aggregator", "requester", "farm", "mill", "shop")
KEYS = {name: Key.from_seed(b"negotiation " + name.encode()) for name in NAMES}
P2P = {
    "scenario.yaml": "market: p2p\nnetwork: street.m\nagents: agents.csv\nprofiles: profiles.csv\n"
    "price_floor: 0\nprice_cap: 2\n",
    "street.m": STREET.replace("{last_mva}", "0.1"),
    "agents.csv": "participant,bus,connection_kw,load_kw,load_price,elasticity,solar_kw,renewable_price\n"
    "farm,4,30,2,0.4,0.5,20,0.01\nmill,3,30,12,0.4,0.5,0,0\nshop,2,30,5,0.4,0.5,0,0\n",
    "profiles.csv": "import_price,export_price,load,solar\n0.3,0.1,1,1\n",
}
FLEXIBILITY = {
    "scenario.yaml": "market: flexibility\nbids: offers.csv\nrequest_kwh: 60\nreward: 3\npenalty: 1\n"
    "pricing: distributed\n",
    "offers.csv": "participant,alpha,beta,max_kwh,baseline_kwh\n"
    "farm,0.01,1,100,200\nmill,0.02,1,100,200\nshop,0.01,0.1,100,200\n",
}


def opened(folder, files, chain=None):
    """Returns a market with its first round open, and the scenario."""
    for name, text in files.items():
        (folder / name).write_text(text)
    path, chain, operator = folder / "scenario.yaml", chain or Chain.embedded(), KEYS["operator"]
    chain.fund([key.address for key in KEYS.values()])
    market = Market.deploy(chain, operator, oracles=[KEYS["oracle"].address])
    for member in load_simulation(load_scenario(path)).members:
        market.register(operator, member.name, KEYS[member.name].address, scenario=path)
        market.deposit(KEYS[member.name], 1000, mint=True)
    market.deposit(operator, 10_000, mint=True, pledge=True)
    market.open(operator if files is P2P else KEYS["requester"], path, Timetable(bidding_s=600))
    chain.wait_until(market._ledger.opening(1).gate_closes - 600)
    return market, load_scenario(path)


def parties(*names):
    return [Party(name, KEYS[name].address, KEYS[name]) for name in names]


@contextmanager
def served(application):
    server = make_server("127.0.0.1", 0, application, threaded=True)
    Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()


@contextmanager
def answering(coordinator, agents):
    """Serves a coordinator, and has the agents' parties answer it from another thread."""
    with served(coordinator.switchboard) as url:
        stop, responder = Event(), Responder(agents.ledger, url, agents.parties, agents)
        (thread := Thread(target=responder.run, args=(stop, 0.02))).start()
        try:
            yield responder
        finally:
            stop.set()
            thread.join()


def test_the_price_search_leaves_out_a_silent_party_and_the_rest_bid_their_replies(tmp_path):
    market, scenario = opened(tmp_path, FLEXIBILITY)
    ledger = market._ledger
    coordinator = Coordinator(ledger, KEYS["oracle"], patience_s=2)
    with answering(coordinator, Agents(ledger, Buildings(scenario), parties("farm", "mill"))):
        coordinator.catch_up()
    market.wait(1, "book_closes")
    Oracle(ledger, KEYS["oracle"]).catch_up()
    # Without the cheap shop, (p - 1) / 0.01 + (p - 1) / 0.02 = 60 gives p = 1.4.
    orders = market.round(1)["orders"]
    assert {row["participant"]: row["filled_kwh"] for row in orders} == pytest.approx(
        {"farm": 40, "mill": 20}, abs=1e-3
    )
    assert [row["price"] for row in orders] == pytest.approx([1.4, 1.4], abs=1e-5)
    assert coordinator.counts["left_out"] == 1


def test_oracle_and_agent_commands_negotiate_what_one_process_does(tmp_path, node):
    market, scenario = opened(tmp_path, P2P, Chain.connect(node))
    ledger = market._ledger
    market.save(tmp_path / "deployment.json")
    write_keystores(tmp_path, KEYS)
    (tmp_path / "password").write_text(PASSWORD)

    def start(stack, name, *arguments):
        common = ["--rpc", node, "--key", f"{name}.json", "--password-file", "password", "--poll", "0.3"]
        log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
        command = [sys.executable, "-m", "te_chain", *arguments, *common]
        process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=log))
        stack.callback(process.kill)

    def wait_for(condition):
        deadline = time.monotonic() + 240
        while not (found := condition()):
            assert time.monotonic() < deadline, [path.read_text() for path in tmp_path.glob("*.log")]
            time.sleep(0.3)
        return found

    # The shop bids and then falls silent. The mill and the aggregator answer from this process.
    here = Agents(market._ledger, Prosumers(scenario), parties("aggregator", "mill"))
    here.catch_up()
    Agents(ledger, Prosumers(scenario), parties("shop")).catch_up()
    with ExitStack() as stack:
        start(stack, "oracle", "oracle", "--negotiate-port", "0", "--patience", "4s")
        started = wait_for(lambda: (tmp_path / "oracle.log").read_text().rpartition("\n")[0])
        url = json.loads(started.splitlines()[0])["coordinator"]
        assert url.startswith("http://127.0.0.1:")
        start(stack, "farm", "agent", "scenario.yaml", "--coordinator", url)
        stop, elsewhere = Event(), Market(Chain.connect(node), ledger.deployment)._ledger
        Thread(
            target=Responder(elsewhere, url, here.parties, here).run, args=(stop, 0.2), daemon=True
        ).start()
        stack.callback(stop.set)
        wait_for(lambda: len(ledger.round(1).standing) == 4)
        market.wait(1, "book_closes")
        wait_for(lambda: ledger.round(1).phase is Phase.CLEARED)

    auction, model, record = market.auction(1), Prosumers(scenario), ledger.round(1)
    expected = negotiate(auction, {name: model.trader(auction, name) for name in ("farm", "mill")})
    posted = read_result(ledger, record, auction.book, record.accepted)
    assert posted.trades == expected.trades
    assert ("farm", "mill") in {(row["seller"], row["buyer"]) for row in market.trades(1, posted)}
    assert '"parties": ["shop"]' in (tmp_path / "oracle.log").read_text()
    # The book holds the whole connection at the floor and the cap, and so no cost.
    assert {o.price_nano for o in auction.book.orders if o.participant == "farm"} == {0, 2 * 10**9}


def test_an_agent_answers_only_an_oracle_of_the_round(tmp_path):
    market, scenario = opened(tmp_path, FLEXIBILITY)
    ledger, farm = market._ledger, KEYS["farm"].address
    agents, answers = Agents(ledger, Buildings(scenario), parties("farm")), {}
    for name in ("oracle", "shop"):
        coordinator = Coordinator(ledger, KEYS["oracle"])
        board = coordinator.switchboard = Switchboard(Channel.of(ledger), KEYS[name], 60)
        with answering(coordinator, agents), board.session(1, {farm: {farm}}):
            answers[name] = board.ask({farm: {"kind": "reduction", "price_nano": 1_500_000_000}}, list)
    assert answers == {"oracle": {farm: [50 * 3_600_000, 0]}, "shop": {}}


def test_the_coordinator_gives_and_takes_nothing_without_the_partys_signature():
    channel, farm = Channel(1337, KEYS["operator"].address), KEYS["farm"].address
    board, answers = Switchboard(channel, KEYS["oracle"], 60), {}

    def call(*messages):
        return requests.post(f"{url}/negotiation", json={"format": FORMAT, "messages": messages}, timeout=60)

    with served(board) as url, board.session(7, {farm: {farm}}):
        (
            asking := Thread(target=lambda: answers.update(board.ask({farm: {"kind": "export"}}, float)))
        ).start()
        hello = {"session": call().json()["session"], "account": farm}
        (question,) = call(channel.sign(KEYS["farm"], hello)).json()["questions"]
        answer = {**hello, "question": json.loads(question["body"])["question"], "answer": 9}
        for wrong in (
            channel.sign(KEYS["shop"], answer),
            replace(channel, chain_id=1).sign(KEYS["farm"], answer),
            channel.sign(KEYS["farm"], {**answer, "session": "an earlier one"}),
        ):
            assert call(wrong).json()["questions"] == []
        assert [call(bad).status_code for bad in (1, {"body": "{}"}, {"body": "{}", "signature": "0x"})] == [
            400
        ] * 3
        assert asking.is_alive()
        Thread(target=call, args=[channel.sign(KEYS["farm"], {**answer, "answer": 2})], daemon=True).start()
        asking.join()
    assert answers == {farm: 2}
    # Any wallet library can check a message.
    text = f"{FORMAT}\n1337\n{channel.exchange}\n{question['body']}"
    assert (
        Account.recover_message(encode_defunct(text=text), signature=question["signature"])
        == KEYS["oracle"].address
    )


@pytest.mark.parametrize(
    ("seller", "buyer", "kwh", "price", "charge", "is_wanted"),
    [
        ("me", "other", 5, 0.25, 0.1, True),
        ("me", "other", 5, 0.22, 0, False),
        ("me", "other", 7, 0.25, 0, False),
        ("other", "me", 5, 0.10, 0.05, True),
        ("other", "me", 5, 0.15, 0.05, False),
    ],
)
def test_an_agent_signs_only_what_it_wants_at_the_price(seller, buyer, kwh, price, charge, is_wanted):
    class Linear:
        def reply(self, price, request_kw, rate):
            return 100 * (price - 0.2)

    deal = TradeTerms(1, 0, seller, buyer, 0, kwh * 3_600_000, round(price * 1e9), round(charge * 1e9))
    with ExitStack() if is_wanted else pytest.raises(MarketError, match="where it wants"):
        check_wanted(Linear(), "me", [deal], 3600)
