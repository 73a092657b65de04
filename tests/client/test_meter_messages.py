"""What the commands say of corrections, repeated files, late days and a replaced meter agent."""

from tests.client.cast import KEYS
from tests.client.test_settlement import DAY, MORNING, under_tariff, write_readings


def test_days_that_a_file_skips_are_not_blamed_on_its_meters(shell, market, tmp_path):
    under_tariff(shell)
    market.chain.wait_until(MORNING + 3 * DAY)
    write_readings("second.csv", ("farm", 1, 1), day="2025-01-02")
    shell("meter", "meter second.csv")
    rows = "farm,2025-01-01 01:00,2025-01-01 02:00,1\nmill,2025-01-04 01:00,2025-01-04 02:00,-1\n"
    (tmp_path / "ends.csv").write_text("participant,start,end,net_export_kwh\n" + rows)
    report = shell("meter", f"meter {tmp_path / 'ends.csv'}")
    assert [row["period"] for row in report["settled"]] == ["2025-01-01", "2025-01-04"]
    assert report["unused"] == []
    assert [row["period"] for row in report["lacking"] if not row["participant"]] == ["2025-01-03"]


def test_a_repeated_file_is_not_called_posted(shell, market):
    under_tariff(shell)
    market.chain.wait_until(MORNING)
    write_readings("day.csv", ("farm", 1, 1))
    assert shell.text("meter", "meter day.csv").stdout.startswith("Posted 1 reading.")
    assert "so nothing was sent" in shell.text("meter", "meter day.csv").stdout


def test_a_replaced_meter_agent_is_told_who_bills_the_day(shell, market):
    market.supply(KEYS["dso"], 1)
    under_tariff(shell)
    assert KEYS["dso"].address in shell.text("operator", "appoint --meter relayer.json").stderr
    shell("dso", "supply")
    market.chain.wait_until(MORNING)
    write_readings("day.csv", ("farm", 1, 1))
    refusal = shell.refused("meter", "meter day.csv")
    assert f"is not the meter agent of 2025-01-01. Use the key of {KEYS['relayer'].address}" in refusal


def test_every_open_day_of_a_tariff_for_the_past_is_reported_late(shell, market):
    market.chain.wait_until(MORNING + 40 * DAY)
    shell("operator", "tariff --import-price 9 --export-price 1 --from 2025-01-02")
    shell("farm", "join --from 2025-01-02")
    assert "of farm are missing or estimated for 2025-01-02, " in shell.text(None, "status").stdout


def test_a_real_name_in_a_pilot_points_to_the_pseudonyms(shell, market):
    assert "pseudonyms" not in shell.refused(None, "bill --account rosemary", 2)
    shell("operator", "register member-3c25c563 relayer.json --role requester")
    assert "pseudonyms in its members.csv" in shell.refused(None, "bill --account rosemary", 2)


def test_an_old_file_undoes_a_correction_only_on_request(shell, market):
    under_tariff(shell)
    market.chain.wait_until(MORNING)
    write_readings("old.csv", ("mill", 1, -5), ("mill", 2, -1), ("shop", 1, -1))
    write_readings("fix.csv", ("mill", 1, -2))
    shell("meter", "meter old.csv")
    assert shell("meter", "meter fix.csv")["corrected"][0]["received"] == "27"
    again = shell("meter", "meter old.csv")
    assert not again["transactions"] and "--restore" in again["unused"][0]["reason"]
    assert shell("meter", "meter old.csv --restore")["corrected"][0]["received"] == "-27"
    assert "--restore" in shell.refused("meter", "meter fix.csv", 2)
    write_readings("new.csv", ("mill", 1, -2), ("mill", 2, -3))
    assert shell("meter", "meter new.csv")["corrected"][0]["received"] == "9"
