"""Publishing a tariff, joining and leaving it, and what `open` makes of it."""

import json
from pathlib import Path

from click.testing import CliRunner

from te_chain.chain.base import GENESIS_TIME
from te_chain.cli.abi import abi_command
from tests.client.cast import DEPOSIT, KEYS, SCENARIO
from tests.client.test_settlement import DAY, MORNING, write_readings

TARIFF = """market: dlmp
timezone: Europe/Berlin
currency: EUR
tariffs:
  import_price: {file: spot.csv, unit: EUR/MWh, add: 0.2}
  export_price: 0.08
  lowest_price: 0
  highest_price: 1
  cover: 25
  final_days: 10
"""


def write_spot(*days):
    rows = (
        f"2025-01-{day:02} {hour:02}:00,{price}\n" for day, price in enumerate(days, 1) for hour in range(24)
    )
    Path("spot.csv").write_text("time,price\n" + "".join(rows))


def test_terms_are_published_once_and_prices_as_they_come(shell, market):
    Path("tariff.yaml").write_text(TARIFF)
    write_spot(100, 150)
    first = shell("operator", "tariff tariff.yaml")
    assert (first["new"], first["import_price"], first["priced_days"]) == (True, 0.3, ["2025-01-02"])
    write_spot(100, 150, 50)
    assert shell("operator", "tariff tariff.yaml")["priced_days"] == ["2025-01-03"]
    assert not shell("operator", "tariff tariff.yaml")["transactions"]
    write_spot(100, 160)
    assert "stay as they are: 2025-01-02" in shell.text("operator", "tariff tariff.yaml").stderr

    shell("shop", "join")
    market.chain.wait_until(MORNING + DAY)
    write_readings("local.csv", ("shop", 0, -10), day="2025-01-02")  # in the tariff's zone
    report = shell("meter", "meter local.csv")
    assert [(row["period"], row["received"]) for row in report["settled"]] == [("2025-01-02", "-3.5")]
    assert [row["period"] for row in report["lacking"] if not row["participant"]] == ["2025-01-01"]

    write_spot(100, 150, 50, 50)
    Path("tariff.yaml").write_text(TARIFF.replace("cover: 25", "cover: 30"))
    assert "in force with another cover" in shell.refused("operator", "tariff tariff.yaml", 2)
    assert shell("operator", "tariff tariff.yaml --replace")["first_day"] == "2025-01-04"
    assert shell(None, "tariff")["tariffs"][0]["last_day"] == "2025-01-03"
    assert shell("operator", "tariff --end 2025-01-20")["tariffs"][1]["last_day"] == "2025-01-20"


def test_cover_stays_until_the_last_day_is_final(shell, market):
    Path("tariff.yaml").write_text("market: dlmp\ntariffs: {import_price: 9, export_price: 1, cover: 25}\n")
    market.tariff(KEYS["operator"], "tariff.yaml")
    assert "not a member" in shell.refused("shop", "leave", 2)
    assert "only a player" in shell.refused("grid", "join", 2)
    shell("shop", "join --sign-to shop.join")
    shell("relayer", "relay shop.join")
    assert market.withdraw(KEYS["shop"]) == DEPOSIT - 25
    assert "run `te-chain join` again" in shell.text("operator", "register shop --import-kw 20").stderr
    assert shell("shop", "leave")["last_day"] == "2025-01-01"
    market.chain.wait_until(MORNING + DAY)
    write_readings("after.csv", ("shop", 3, -1), day="2025-01-02")
    refusal = shell.refused("meter", "meter after.csv", 2)
    assert "none of the meters" in refusal and "'shop': it was not a member" in refusal
    write_readings("serial.csv", ("10012345678", 3, -1), day="2025-01-02")
    assert "'10012345678': no account has this name" in shell.refused("meter", "meter serial.csv", 2)
    assert market.withdraw(KEYS["shop"]) == 0
    market.chain.wait_until(GENESIS_TIME + 37 * DAY)
    assert market.withdraw(KEYS["shop"]) == 25


def test_the_default_cap_follows_the_tariff_and_without_one_draws_a_warning(shell, market, scenario):
    scenario.write_text(SCENARIO.replace("price_cap: 20\n", ""))
    warning = shell.text("operator", "open scenario.yaml").stderr
    assert "so it is 1,000." in warning and "would then pay 100,000.00 for their 100 kWh" in warning
    assert "in the same market" in shell.text("operator", "open scenario.yaml").stderr
    for number, (day, import_price, cap) in enumerate([(2, 9, 27), (3, 2, 8)], start=3):
        flat = f"--import-price {import_price} --export-price 1"
        shell("operator", f"tariff {flat} --from 2025-01-0{day} --replace")
        assert not shell.text("operator", f"open scenario.yaml --start 2025-01-0{day}T12:00").stderr
        assert market.round(number)["price_cap"] == cap
    assert market.round(1)["price_cap"] == 1000


def test_a_tariff_with_a_mistyped_year_can_be_taken_back(shell, market):
    flat = "tariff --import-price 9 --export-price 1"
    shell("operator", f"{flat} --from 2052-01-02")
    shell("operator", "tariff --end 2052-01-01")
    assert "there is no tariff" in shell.refused("shop", "join", 2)
    assert shell("operator", f"{flat} --from 2025-01-02")["first_day"] == "2025-01-02"
    assert shell("shop", "join")["tariff"] == 2


def test_mistakes_are_named_and_send_nothing(shell, market):
    Path("tax.yaml").write_text("market: dlmp\ntariffs: {import_price: 9, export_price: 1, tax: 0.1}\n")
    Path("fee.yaml").write_text(
        "market: dlmp\ntariffs: {import_price: 9, export_price: 1, network_fee: -1}\n"
    )
    head = market.chain.head()
    for role, command, message in (
        ("shop", "join", "there is no tariff"),
        ("operator", "tariff scenario.yaml", "tariffs is missing"),
        ("operator", "tariff tax.yaml", "--tax-account"),
        ("operator", "tariff fee.yaml", "network_fee"),
        ("operator", "tariff --import-price 9", "--import-price with --export-price"),
        ("operator", "tariff --import-price 1 --export-price 2", "pay more than they ask"),
        ("operator", "tariff --import-price 9 --export-price 1 --from 1.2.2025", "not a date"),
        ("farm", "bid bids.csv --standing", "no round or schedule yet"),
        (None, "status --day 2025-01-01", "no tariff is in force"),
    ):
        assert message in shell.refused(role, command, 2)
    assert market.chain.head() == head


def test_a_membership_ends_no_later_than_its_tariff(shell, market):
    shell("operator", "tariff --import-price 9 --export-price 1 --until 2025-01-02")
    shell("shop", "join")
    market.chain.wait_until(MORNING + 5 * DAY)
    assert shell("shop", "leave")["last_day"] == "2025-01-02"


def test_abi_takes_json_like_other_commands():
    assert "Exchange" in json.loads(CliRunner().invoke(abi_command, ["--json"]).stdout)


def test_the_first_command_run_again_goes_on_to_later_prices(shell, market):
    write_spot(1, 2, 3, 4, 5)
    Path("taxed.yaml").write_text(
        "market: dlmp\ntariffs: {import_price: {file: spot.csv, unit: EUR/kWh}, export_price: 0, tax: 0.01,\n"
        "  lowest_price: 0, highest_price: 9}\n"
    )
    command = "tariff taxed.yaml --from 2025-01-02 --until 2025-01-31 --days 2 --tax-account relayer.json"
    assert shell("operator", command)["priced_days"] == ["2025-01-03"]  # The first day's are the default.
    assert shell("operator", command)["priced_days"] == []
    market.chain.wait_until(MORNING + 2 * DAY)
    assert shell("operator", command)["priced_days"] == ["2025-01-04", "2025-01-05"]
    for old, new in (("01-31", "01-30"), ("relayer", "farm")):
        assert "terms are fixed" in shell.refused("operator", command.replace(old, new), 2)
