import gzip
import re
from dataclasses import replace
from pathlib import Path

import pytest

from te_chain.ledger.settling import net_payouts_units
from te_chain.markets import market
from te_chain.web.store import LISTS
from tests.audit.rounds import local, play, stage_for
from tests.ledger.harness import buy, sell
from tests.web.support import Api


@pytest.fixture(scope="module")
def api(history, tmp_path_factory):
    return Api(history.ledger, tmp_path_factory.mktemp("api"))


def test_pages_cover_a_list_once_in_either_order(api):
    whole, walked = api.items("transactions", per_page=1000), []
    following = "/api/v1/transactions?per_page=7&order=newest"
    while following:
        page = api.client.get(following).json
        walked, following = walked + page["items"], page["next"]
    assert walked == whole[::-1] and page["total"] == len(whole) > 21
    assert api.items("transactions", page=999) == []


def test_filters(api, history):
    address = history.keys["a"].address
    (payout,) = api.items("payouts", account=address.lower())
    assert (payout["name"], payout["round"], payout["readings_j"]) == ("a", 1, [0])
    # It sold 10 kWh at 5 and delivered none, at 9 for each. Its bond of 20 left 20 as debt.
    assert payout["amounts_units"] == {"energy": "50000000", "imbalance": "-90000000"}
    (moved,) = api.items("movements", account=address, round=1)
    assert (moved["amount_units"], moved["debt_change_units"]) == ("-20000000", "20000000")
    assert payout in api.items("payouts", transaction=payout["transaction"].upper().replace("0X", "0x"))
    assert [own["name"] for own in api.items("accounts", search="REQ")] == ["requester"]
    assert api.items("accounts", search="%") == []
    for side in "ab":
        (trade,) = api.items("trades", account=history.keys[side].address)
        assert (trade["seller_name"], trade["buyer_name"], trade["quantity_j"]) == ("a", "b", 36_000_000)
    assert api.items("transactions", transaction=payout["readings_transaction"])[0]["office"] == "meter"


def test_money_is_exact_beyond_64_bits(tmp_path):
    planned = local(sell("a", 1234.5678901, 5.123456789), buy("b", 2000, 9))
    stage = stage_for(planned, decimals=18)
    paid = net_payouts_units(stage.ledger, play(stage, planned))
    api = Api(stage.ledger, tmp_path)
    assert max(paid.values()) > 2**64
    for address, units in paid.items():
        assert api.get(f"accounts/{address}")["net_units"] == str(units)


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("rounds/99", 404, "no round 99"),
        ("rounds/x", 400, "whole number"),
        (f"rounds?page={10**30}", 400, "whole number"),
        ("rounds?per_page=1001", 400, "1 to 1000"),
        ("rounds?order=up", 400, "oldest or newest"),
        ("orders?acount=1", 400, "takes only round, period, account"),
        ("orders?round=1&round=2", 400, "only once"),
        ("orders?account=bob", 400, "40 hex digits"),
        ("movements?transaction=0x1", 400, "64 hex digits"),
        (f"accounts/0x{'1' * 40}", 404, "no account"),
        (f"accounts/0x{'1' * 40}/statement.csv", 404, "no account"),
        ("networks/x", 404, "no such network"),
        ("checkpoints", 404, "not found"),
    ],
)
def test_bad_requests_are_explained(api, path, status, words):
    response = api.client.get(f"/api/v1/{path}")
    assert response.status_code == status and words in response.json["error"]


def test_it_is_read_only_and_local(api):
    assert api.client.post("/api/v1/rounds").status_code == 405
    assert api.client.get("/", headers={"Host": "other.test"}).status_code == 403
    assert api.client.get("/", headers={"Host": "[::1]:8000"}).status_code == 200


def test_scripts_are_packed_and_cached(api):
    plain = api.client.get("/explorer.js")
    packed = api.client.get("/explorer.js", headers={"Accept-Encoding": "gzip"})
    assert gzip.decompress(packed.data) == plain.data
    assert api.client.get("/explorer.js", headers={"If-None-Match": plain.headers["ETag"]}).status_code == 304


def test_statements(api, history):
    path = f"/api/v1/accounts/{history.keys['a'].address}/statement"
    assert "<h1>Statement for a</h1>" in api.client.get(f"{path}.html").text
    assert ",repayment," in api.client.get(f"{path}.csv").text


def test_nonsense_in_the_evidence_is_dropped(stage, tmp_path):
    planned = local(sell("a", 10, 5), buy("b", 10, 9))
    evidence = {
        "congested": [{"period": 0, "branch": 7}, 3, {"period": []}],
        "storage": {"a": ["full"], "b": [1.5], "nobody": [1]},
        "convergence": [None, *({"iteration": at, "price": 10**400, "gap": 1} for at in range(500))],
    }
    play(stage, planned, replace(market(planned.market).clear(planned), evidence=evidence))
    found = Api(stage.ledger, tmp_path).get("rounds/1")
    assert (found["congested"], found["storage"]) == (0, [{"name": "b", "stored_kwh": [1.5]}])
    assert len(found["convergence"]) <= 60 and found["convergence"][-1] == {"iteration": 499, "gap": 1}


def test_the_manual_names_every_field(api, history):
    manual = set(re.findall(r"\w+", (Path(__file__).parents[2] / "docs/explorer.md").read_text()))
    singles = [api.get(path) for path in ("status", "rounds/1", f"accounts/{history.keys['a'].address}")]
    items = [item for name in LISTS for item in api.items(name)]
    assert {*LISTS, *(key for item in (*singles, *items) for key in item)} - manual == set()


def test_a_bill(api, history):
    path = f"accounts/{history.keys['b'].address}/bill"
    assert api.get(path)["total_cents"] == 7000
    assert api.get(path, **{"from": "2025-01-03", "timezone": "Europe/Berlin"})["lines"] == []
    assert "Electricity bill for" in api.client.get(f"/api/v1/{path}.html").text
    assert ",70.00," in api.client.get(f"/api/v1/{path}.csv").text
    for query in ("from=soon", "timezone=Mars", "day=1", "from=2025-01-03&to=2025-01-02"):
        assert api.client.get(f"/api/v1/{path}?{query}").status_code == 400
