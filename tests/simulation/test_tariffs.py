"""Scenarios of bids under a tariff. Bills are worked out by hand, at 0.30 in and 0.08 out."""

from pathlib import Path

import pytest

from te_chain import InputError, InputWarning, clear_scenario, run_scenario
from te_chain.client.from_scenario import read_scenario_round
from te_chain.core.units import to_nano
from tests.client.cast import NETWORK

SCENARIO = """market: double-auction
network: street.m
bids: bids.csv
start: 2025-06-02 12:00
timezone: Europe/Berlin
members: members.csv
meters: [first.csv, second.csv]
tariffs: {import_price: 0.30, export_price: 0.08}
"""
BIDS = """participant,bus,side,quantity_kwh,price
short,30,sell,10,0.20
late,30,sell,10,0.20
exact,20,buy,8,0.20
over,20,buy,6,0.20
under,20,buy,6,0.20
"""
MEMBERS = "participant,bus,import_kw,export_kw\nuser,20,10,0\nsolar,30,0,10\nfuse,20,2,0\n"
FIRST = """participant,period,net_export_kwh,quality
user,1,-4,actual
solar,1,5,actual
fuse,1,-3,actual
short,1,7,actual
late,1,5,estimated
exact,1,-8,actual
over,1,-6.001,actual
under,1,-4,actual
"""
SECOND = "participant,period,net_export_kwh,quality\nlate,1,10,actual\nshort,1,10,estimated\n"
BILLS = {
    "user": 1.20,
    "solar": -0.40,
    "fuse": 0.60,  # It accepted the tariff for 2 kW.
    "short": -1.10,  # The second file's estimate does not replace its actual reading.
    "late": -2.00,
    "exact": 1.60,
    "over": 1.2003,
    "under": 1.04,
}


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"street.m": NETWORK, "bids.csv": BIDS, "members.csv": MEMBERS, "scenario.yaml": SCENARIO}
    for name, text in (files | {"first.csv": FIRST, "second.csv": SECOND}).items():
        Path(name).write_text(text)
    return Path("scenario.yaml")


def edit(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))


def test_bills_with_no_chain(scenario):
    assert clear_scenario(scenario)["bills"] == BILLS


def test_a_round_with_no_result_leaves_its_energy_to_the_tariff(scenario):
    edit(scenario, "double-auction", "dlmp")  # Nobody sells enough for the network's own load.
    with pytest.warns(InputWarning, match="is cancelled, and billed at the tariff"):
        document = clear_scenario(scenario)
    assert (document["bills"]["exact"], document["bills"]["late"]) == (2.40, -0.80)
    assert [row["round"] for row in document["cancelled_rounds"]] == [1]


@pytest.mark.parametrize(
    ("old", "new", "cap"),
    [
        ("", "", 0.9),
        ("import_price: 0.30", "import_price: [0.1, 0.5]", 1.5),
        ("import_price: 0.30", "import_price: {file: spot.csv, unit: EUR/MWh, add: 0.2}", 3 * 0.323),
        ("import_price: 0.30, export_price: 0.08", "import_price: 0.05, export_price: 0", 0.2),
        ("tariffs:", "price_cap: 7\ntariffs:", 7),
    ],
)
def test_the_default_cap_is_three_times_the_highest_import_price_or_the_highest_limit(
    scenario, old, new, cap
):
    Path("spot.csv").write_text(
        "time,price\n" + "".join(f"2025-06-02 {h:02}:00,{100 + h}\n" for h in range(24))
    )
    edit(scenario, old, new)
    assert read_scenario_round(scenario).auction.terms.price_cap_nano == to_nano(cap)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("scenario.yaml", "tariffs:", "#", "members needs `tariffs`"),
        ("scenario.yaml", "export_price: 0.08", "export_price: 0.4", "pay more than they ask"),
        ("scenario.yaml", "12:00", "23:30", "runs past midnight"),
        ("members.csv", "solar,30", "solar,31", "row 3: the network has no bus '31'"),
        ("members.csv", "solar,30", "User,30", "row 3: 'User' is listed twice"),
        ("members.csv", "solar,30,0,10", "short,20,0,10", "'short' bids at another bus"),
        ("members.csv", "solar,30,0,10", "short,30,0,9", "need 0 kW of import and 10 kW of export"),
        ("members.csv", "solar,30", "Short,30", "row 3: 'Short' differs only by case from the bidder"),
        ("first.csv", "-6.001", "-6001", "over 100 times its connection of 6 kW"),
    ],
)
def test_mistakes_are_named(scenario, file, old, new, message):
    edit(file, old, new)
    with pytest.raises(InputError, match=message):
        clear_scenario(scenario)


@pytest.mark.filterwarnings("ignore::te_chain.InputWarning")
@pytest.mark.parametrize("market", ["double-auction", "dlmp"])
def test_a_run_settles_the_same_bills_on_the_chain(scenario, market):
    """The nodal round has no result. The fees are 0.50 a day, and 0.07 and 0.02 for each kWh imported."""
    edit(scenario, "double-auction", market)
    edit(scenario, "0.08}", "0.08, standing_charge: 0.5, network_fee: 0.07, tax: 0.02, cover: 3}")
    document = run_scenario(scenario)
    assert document["audit"]["ok"] and document["bills"] == clear_scenario(scenario)["bills"]
    assert (document["bills"]["user"], document["bills"]["solar"]) == (1.20 + 0.5 + 0.36, 0.10)
    payouts = document["payouts"]
    assert {name: -payouts[name] / 10**6 for name in BILLS} == document["bills"]
    assert sum(payouts.values()) == 0 and payouts["tax"] == 20 * 24_001
    late = next(row for row in document["daily_settlement"] if row["participant"] == "late")
    assert late["corrected_by"] == (1.50 if market == "double-auction" else 0.40)


def warnings_of(scenario):
    with pytest.warns(InputWarning) as caught:
        clear_scenario(scenario)
    return "\n".join(str(each.message) for each in caught)


def test_readings_that_are_not_billed_draw_a_warning(scenario):
    edit("first.csv", "user,1", "User,1")
    edit("second.csv", "late,1,10,actual", "late,1,10,actual\nlate,1,10,actual")
    told = warnings_of(scenario)
    assert "first.csv: these meters are of no connection, and are not billed: 'User'; did you mean" in told
    assert "late lacks 23 of 24" in told and "of these members is not billed: fuse" in told
    assert "repeat" in told


def test_a_corrected_reading_is_not_reported_as_cut_off(scenario):
    edit("second.csv", "late,1", "fuse,1,-2,actual\nlate,1")
    assert "is not billed" not in warnings_of(scenario)


def test_a_bidder_cannot_share_the_tax_accounts_name(scenario):
    edit("bids.csv", "exact", "tax")
    edit(scenario, "0.08}", "0.08, tax: 0.02}")
    with pytest.raises(InputError, match="no bidder can have that name"):
        clear_scenario(scenario)


def test_two_files_in_different_currencies_are_refused(scenario):
    Path("spot.csv").write_text("time,price\n" + "".join(f"2025-06-02 {h:02}:00,300\n" for h in range(24)))
    edit(scenario, "0.30", "{file: spot.csv, unit: GBP/MWh}")
    edit("bids.csv", "price", "price_eur_per_kwh")
    with pytest.raises(
        InputError, match=r"spot.csv: its prices are in GBP, and those of bids.csv are in EUR"
    ):
        clear_scenario(scenario)
    edit(scenario, "GBP/MWh", "GBP/MWh, scale: 1.2")  # A scale may be a rate of exchange.
    assert clear_scenario(scenario)["bills"]["user"] == 1.44


def write_spot(price, more="", heading="price"):
    rows = "".join(f"2025-06-02 {hour:02}:00,{price}{more}\n" for hour in range(24))
    Path("spot.csv").write_text(f"time,{heading}\n{rows}")


@pytest.mark.parametrize(
    ("price", "keys", "warns"),
    [
        (84, "", True),
        (8.4, ", add: 0.1", True),
        (0.3, "", False),
        (84, ", scale: 0.001", False),
        (84, ", unit: EUR/MWh", False),
        (84, ", unit: JPY/kWh", False),
    ],
)
def test_a_high_price_with_no_unit_draws_a_warning(scenario, recwarn, price, keys, warns):
    write_spot(price)
    edit(scenario, "0.30", f"{{file: spot.csv{keys}}}")
    clear_scenario(scenario)
    said = [
        str(each.message) for each in recwarn if "spot.csv: 'price' declares no unit" in str(each.message)
    ]
    assert bool(said) == warns and all(f"reaches {price}." in each for each in said)


@pytest.mark.parametrize("cells", ["0.20,EUR", "€0.20,"])
def test_a_currency_that_only_cells_give_must_agree_too(scenario, cells):
    write_spot(0.3, ",GBP", "price,currency")
    edit(scenario, "0.30", "{file: spot.csv}")
    edit("bids.csv", "price", "price,currency")
    edit("bids.csv", "0.20", cells)
    with pytest.raises(InputError, match=r"in GBP, and those of bids.csv are in EUR"):
        clear_scenario(scenario)


def test_a_price_beyond_the_tariffs_bounds_names_its_file(scenario):
    write_spot(0.9)
    edit(scenario, "0.30", "{file: spot.csv}, highest_price: 0.5")
    with pytest.raises(InputError, match=r"^spot.csv: .* ask 0.9, above their highest_price"):
        clear_scenario(scenario)


def test_a_members_bus_may_be_written_as_a_spreadsheet_does(scenario):
    edit("members.csv", "user,20,", "user,20.0,")
    assert clear_scenario(scenario)["bills"]["user"] == BILLS["user"]
