"""`status` and `wait` go by the tariff wherever it overrides a round's own terms."""

from te_chain.chain.base import GENESIS_TIME
from tests.client.cast import KEYS
from tests.client.test_settlement import DAY, under_tariff


def test_a_round_under_a_tariff_has_the_days_deadline_and_no_imbalance_prices(shell, market, scenario):
    under_tariff(shell)
    number = market.open(KEYS["operator"], scenario)
    shown = shell(None, f"status --round {number}")
    assert (shown["shortfall_price"], shown["surplus_price"]) == (None, None)
    assert shown["meter_deadline"] == "2025-01-05T00:00:00Z"
    market.wait(number, "meter_deadline")
    assert market.chain.now() >= GENESIS_TIME + 4 * DAY


def test_protection_is_shown_only_once_there_is_some(shell, market):
    assert "Protection" not in shell.text("farm", "status").stdout
    shell("farm", "account bidding-key relayer.json")
    assert "Protection" in shell.text("farm", "status").stdout
