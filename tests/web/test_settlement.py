"""The pages and lists of a market under a tariff."""

from te_chain.web.indexer import Indexer
from te_chain.web.store import Store
from tests.audit.street import day
from tests.ledger.harness import TOKEN
from tests.web.browser import PHONE
from tests.web.household.market import open_round, street_with_tariff
from tests.web.support import Api, contents, rebuilt
from tests.web.test_pages import intact

_GREEN = "all => all.filter(e => getComputedStyle(e).color === 'rgb(17, 105, 47)').map(e => e.textContent)"


def test_the_pages_say_why(view, street):
    viewer, at = view(street.ledger, PHONE), street.at
    text = intact(viewer, f"accounts/{at['ghost']}/period/{day(0)}")
    assert (
        "This period cost you 0.8700 EUR" in text and "you pay for 10 kWh at 0.9000 EUR/kWh instead" in text
    )
    traded, metered = viewer.traces("Meter and trades")
    assert (traded["y"][13], metered["y"][13]) == (10, -1)
    assert "you promised 4 kWh of flexibility, and your meter shows 3 kWh" in intact(
        viewer, f"accounts/{at['shop']}/period/{day(0)}"
    )

    assert "You received 2.00 EUR" in intact(viewer, f"accounts/{at['pv']}/1")
    viewer.follow(viewer.page.get_by_role("link", name="See that settlement."))
    assert (
        "Estimated" in viewer.card("Corrections").inner_text()
        and "+1.50" in viewer.card("Corrections").inner_text()
    )
    text = intact(viewer, f"accounts/{at['pv']}/4")
    assert "You will receive 0.5000 EUR" in text and "does not explain" not in text
    assert "has not been settled" in viewer.follow(
        viewer.page.get_by_role("link", name="See that settlement.")
    )
    assert "10 bills and 1 correction" in intact(viewer, "audit")
    assert "did not check the physics" in intact(viewer, "rounds/1/record")
    billed = next(event for event in street.ledger.events() if event.name == "DebtIncurred")
    assert "Meters settled" in intact(viewer, f"transactions/{billed.log.tx_hash}")
    for path in (
        f"accounts/{at['supplier']}",
        f"accounts/{at['tax']}",
        "rounds/3/money",
        f"accounts/{at['shop']}/3",
    ):
        assert "does not explain" not in intact(viewer, path)


def test_an_open_round_shows_no_terms_that_the_tariff_overrides(view):
    street = street_with_tariff()
    open_round(street)
    text = intact(view(street.ledger), "rounds/1/record")
    assert "Result due" in text and "A shortfall costs" not in text and "Readings due" not in text


def test_debt_is_never_green(view, street):
    viewer, idle = view(street.ledger), street.at["idle"]
    assert "Debt\n1.13" in intact(viewer, f"accounts/{idle}")
    assert viewer.page.locator("main *").evaluate_all(_GREEN) == ["+0.2500", "+1.0000"]  # its deposits
    assert "0.9800 EUR of this did not come out of your balance" in intact(
        viewer, f"accounts/{idle}/period/{day(0)}"
    )
    assert viewer.page.locator("main *").evaluate_all(_GREEN) == []


def test_the_api(street, tmp_path):
    api, pv = Api(street.ledger, tmp_path), street.at["pv"]
    runs = api.items("runs", account=pv, start_utc_s=day(0))
    assert [(run["kind"], int(run["change_units"]) / TOKEN) for run in runs] == [
        ("metering", -2),
        ("correction", 1.5),
    ]
    assert all(run["explained"] for run in api.items("runs"))
    assert (
        sum(int(api.get(f"accounts/{item['account']}")["net_units"]) for item in api.items("accounts")) == 0
    )
    assert api.get(f"accounts/{pv}/bill", to="2025-01-02")["total_cents"] == -150


def test_an_index_that_restarts_between_any_two_runs_is_the_same(street, monkeypatch):
    ledger, store = street.ledger, Store()
    blocks = sorted({event.log.block_number for event in ledger.events() if event.name == "Billed"})
    for number in blocks:
        with monkeypatch.context() as patch:
            patch.setattr(ledger.chain, "head", lambda block=ledger.chain.block(number): block)  # noqa: B008
            Indexer(ledger, store).sync()
    Indexer(ledger, store).sync()
    assert contents(store) == rebuilt(ledger)
