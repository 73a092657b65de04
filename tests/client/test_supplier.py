"""What a supplier has to agree to, and what happens until it has."""

from te_chain.ledger.suppliers import ANY_PRICE_NANO, standing_offer
from tests.client.cast import KEYS
from tests.client.test_settlement import DAY, MORNING, write_readings

FLAT = "tariff --import-price 9 --export-price 1"


def test_a_tariff_needs_an_offer_at_its_price(shell, market):
    shell("operator", "appoint --supplier relayer.json")
    assert "has not accepted this meter agent" in shell.text("operator", "open scenario.yaml").stderr
    assert "at any price" in shell.text("relayer", "deposit 7 --mint --pledge").stderr
    assert "`te-chain supply --highest-price 1`" in shell.refused("operator", FLAT)
    assert shell("relayer", "supply --highest-price 1")["highest_price"] == 1
    assert shell("operator", FLAT)["supplier"] == "supplier"
    market.join(KEYS["farm"])
    market.chain.wait_until(MORNING + DAY)
    write_readings("sun.csv", ("farm", 12, 10), day="2025-01-02")
    debts = market.meter_file(KEYS["meter"], "sun.csv")["debts"]
    assert debts == [{"debtor": "supplier", "creditor": "farm", "debt": 3}]


def test_a_new_meter_agent_waits_for_the_supplier(shell, market):
    market.supply(KEYS["dso"], 1)
    shell("operator", FLAT)
    market.join(KEYS["farm"])
    assert "must accept the meter agent" in shell.text("operator", "appoint --meter operator.json").stderr
    market.chain.wait_until(MORNING + DAY)
    write_readings("sun.csv", ("farm", 12, 10), day="2025-01-02")
    assert "has yet to accept the new meter agent" in shell.refused("operator", "meter sun.csv")
    assert shell("dso", "supply")["highest_price"] == 1
    assert shell("operator", "meter sun.csv")["settled"][0]["received"] == "10"


def test_only_a_dsos_first_pledge_makes_an_offer(shell, market):
    dso, pledge = KEYS["relayer"].address, "deposit 10000 --mint --pledge"
    assert "offers to supply" not in shell.text("operator", pledge).stderr
    shell("relayer", pledge)
    shell("operator", "appoint --dso relayer.json")
    assert standing_offer(market._ledger, dso) == (KEYS["meter"].address, ANY_PRICE_NANO)
    assert "operator is the other side" not in shell.text("operator", "open scenario.yaml").stderr
    shell("relayer", "supply --highest-price 0.5")
    shell("relayer", pledge)
    assert "operator is the other side" in shell.text("operator", "open scenario.yaml").stderr
    shell("relayer", "supply --end")
    shell("relayer", pledge)
    assert standing_offer(market._ledger, dso) is None


def test_a_dso_that_is_not_the_supplier_offers_nothing(shell, market):
    shell("operator", "appoint --dso relayer.json --supplier dso.json")
    assert not shell.text("relayer", "deposit 1 --mint --pledge").stderr
    assert standing_offer(market._ledger, KEYS["relayer"].address) is None


def test_mistakes_are_named(shell, market):
    for command, message in (
        ("supply", "give the highest price"),
        ("supply --highest-price -1", "is from 0 to"),
        ("supply --highest-price nan", "is from 0 to"),
        ("supply --end", "no offer to withdraw"),
        ("supply --end --highest-price 0", "--end"),
    ):
        assert message in shell.refused("relayer", command, 2)
    assert "NotOwner" in shell.refused("operator", "supply --highest-price 1 --for dso")
