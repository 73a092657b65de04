"""Small inputs that version 0.1.0 misread or refused, through `te-chain check`."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from te_chain.cli import main

CASES = Path(__file__).parents[1] / "data" / "files"


def check(folder, status=0):
    result = CliRunner().invoke(main, ["check", str(folder / "scenario.yaml"), "--json"])
    assert result.exit_code == status, result.output
    return result.output if status else json.loads(result.stdout)


@pytest.mark.parametrize(
    ("case", "net_export_kwh", "missing", "format_name"),
    [
        ("column-per-member", -3.5, 0, "table"),
        ("direction-in-rows", -3, 0, "ESB Networks HDF"),
        ("end-midnight", -4, 0, "table"),
        ("end-minute-59", -7.5, 0, "Green Button CSV"),
        ("ha-history", -3, 0, "Home Assistant history"),
        ("meter-exchange", -7, 0, "table"),
        ("nem12-portal", -3, 0, "NEM12"),
        ("one-day-date-order", -1, 0, "Enedis"),
        ("register-as-interval", -1, 0, "HomeWizard"),
        ("rename-drops-heading", -3, 0, "table"),
        ("step-changes", 0, 1, "table"),
        ("tariff-registers", -3, 0, "HomeWizard"),
    ],
)
def test_meter_files(case, net_export_kwh, missing, format_name):
    report = check(CASES / case)
    assert report["meters"] == [
        {"participant": "home", "missing_periods": missing, "net_export_kwh": net_export_kwh}
    ]
    assert report["meter_files"][0]["format"] == format_name


@pytest.mark.parametrize(
    ("case", "prices", "unit"),
    [
        ("price-mwhr", (0.0289, 0.0314), "$/MWh"),
        ("price-subunit", (0.084, 0.091), "0.01 EUR/kWh"),
        ("price-time-column", (0.086, 0.102), "EUR/MWh"),
        ("price-zone-column", (0.1, 0.2), "EUR/kWh"),
    ],
)
def test_price_files(case, prices, unit):
    report = check(CASES / case)
    grid = next(row for row in report["first_round"] if row["side"] == "sell")
    for row in (grid, *report["price_series"]):
        assert (row["lowest_price"], row["highest_price"]) == prices
    assert report["price_series"][0]["unit"] == unit


@pytest.mark.parametrize(
    ("case", "message"),
    [("bid-when-ignored", "'hour' could count"), ("price-foreign-money", "in CZK, and the market is in EUR")],
)
def test_refusals(case, message):
    assert message in check(CASES / case, 2)


def test_check_shows_each_meters_total_peak_and_span():
    assert check(CASES / "direction-in-rows")["meter_totals"] == [
        {
            "meter": "10000000001",
            "participant": "home",
            "start": "2025-03-14 10:00+00:00",
            "end": "2025-03-14 12:00+00:00",
            "import_kwh": 4,
            "export_kwh": 1,
            "peak_kw": 2,
        }
    ]


def test_a_reading_far_above_its_connection_needs_vouching_for(tmp_path):
    folder = Path(shutil.copytree(CASES / "register-as-interval", tmp_path / "case"))
    (folder / "home.csv").write_text("period,import_kwh\n1,900\n2,400\n")
    assert "over 100 times its connection of 1 kW" in check(folder, 2)
    with (folder / "scenario.yaml").open("a") as file:
        file.write("meter_layout: {values: intervals}\n")
    assert check(folder)["meters"][0]["net_export_kwh"] == -900
