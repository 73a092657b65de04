"""Files that say when, or in what unit, somewhere that a reader could pass over."""

import pytest

from te_chain.core.errors import InputError
from te_chain.inputs.bids import read_bids
from te_chain.inputs.documents import read_yaml
from te_chain.inputs.messages import InputWarning
from te_chain.inputs.prices import read_prices
from te_chain.inputs.tables import read_table
from te_chain.inputs.times import Clock, parse_time, zone_named
from tests.inputs.support import write

pytestmark = pytest.mark.filterwarnings("ignore:.*these columns are not used")


def clock(zone="UTC"):
    return Clock(parse_time("2025-03-14", zone_named(zone)), 3600, zone_named(zone))


def periods(folder, heading, cells, zone="UTC"):
    rows = [f"participant,side,quantity_kwh,price,{heading}", *(f"a,buy,1,2,{cell}" for cell in cells)]
    path = write(folder, "\n".join(rows).replace("@", "2025-03-14"))
    return [bid.period for bid in read_bids(path, None, clock=clock(zone), currency="eur.")]


def price_nano(folder, text, **options):
    return read_prices(write(folder, text.replace("@", "2025-03-14")), clock(), 1, **options)[0]


@pytest.mark.parametrize(
    ("heading", "cells", "zone", "expected"),
    [
        ("Time (UTC)", ["@ 03:00"], "Europe/Berlin", [4]),
        ("utc_timestamp", ["@ 03:00"], "Europe/Berlin", [4]),
        ("time", ["@ 01:00-05:00", "@ 02:00-05:00"], "UTC", [6, 7]),
        ("time", ["@T01:00-05:00"], "UTC", [6]),
        ("time", ["@ 14:00-05:00"], "UTC", [19]),
        ("time", ["@ 01:00-04:00"], "America/New_York", [1]),
        ("period,time", ["2,@ 01:00", "3,@ 02:00"], "Europe/Berlin", [1, 2]),
        ("period,time", ["2,01:00"], "UTC", [1]),
        ("hour", ["0", "0"], "UTC", [0, 0]),
        ("date", ["@"], "Europe/Berlin", [0]),
        ("submitted at", ["2025-03-13 17:00"], "UTC", [0]),
        ("Time (CET)", ["@ 03:00"], "UTC", [2]),
        ("Time (UTC+1)", ["@ 03:00"], "UTC", [2]),
        ("time,timezone", ["@ 03:00,UTC"], "Europe/Berlin", [4]),
        ("unit", ["kWh", "EUR/kWh", "flat 3", ""], "UTC", [0] * 4),
    ],
)
def test_bids_land_in_the_period_meant(tmp_path, heading, cells, zone, expected):
    assert periods(tmp_path, heading, cells, zone) == expected


@pytest.mark.parametrize(
    ("heading", "cells", "message"),
    [
        ("date,time", ["@,10:00-11:00"], "row 2: .*span of time"),
        ("date,time", ["@,08:00-12:00", "@,10:00-12:00"], "row 2: .*span of time"),
        ("time", ["@ 10:00 - 11:00"], "row 2: .*span of time"),
        ("Time (IST)", ["@ 03:00"], "time zone of 'Time .IST.' is not clear"),
        ("hour", ["18", "18"], "'hour' could count from 0 or 1"),
        ("slot", ["7"], "'slot' could count from 0 or 1"),
        ("Delivery hour", ["18"], "'Delivery hour' seems to say when"),
        ("Lieferung", ["18:00"], "'Lieferung' seems to say when"),
        ("date", ["2025-03-15"], "row 2: its date is 2025-03-15"),
        ("Hour", ["1", "2"], "'Hour' could count from 0 or 1"),
        ("period,time", ["1,@ 00:00", "2,@ 00:30"], "row 3: period 2 starts at 2025-03-14 01:00"),
        ("unit", ["EUR/MWh"], "row 2: its unit is 'EUR/MWh'"),
        ("unit", ["kWh", "MWh"], "row 3: its unit is 'MWh'"),
        ("currency", ["EUR", "SEK"], "row 3: it is in SEK"),
    ],
)
def test_bids_that_would_be_misread_are_refused(tmp_path, heading, cells, message):
    with pytest.raises(InputError, match=message):
        periods(tmp_path, heading, cells)


@pytest.mark.parametrize(
    ("heading", "unit", "expected"),
    [
        ("Zone A [€/MWh] final", None, 40 * 10**6),
        ("Zone C (EUR/MWh)", None, 40 * 10**6),
        ("EUR/MWh (north)", None, 40 * 10**6),
        ("Preis in Cent pro kWh", None, 40 * 10**7),
        ("Spot (Eurocent/kWh)", None, 40 * 10**7),
        ("Spot EUR", "EUR/MWh", 40 * 10**6),
    ],
)
def test_a_unit_anywhere_in_a_price_heading_counts(tmp_path, heading, unit, expected):
    assert price_nano(tmp_path, f"period,{heading}\n1,40", column=heading, unit=unit) == expected


def test_a_price_files_unit_column_is_held_to_the_unit_in_use(tmp_path):
    text = "period,price,unit\n1,40,EUR/MWh"
    assert price_nano(tmp_path, text, unit="EUR/MWh") == 40 * 10**6
    with pytest.raises(InputError, match="row 2: its unit"):
        price_nano(tmp_path, text)
    with pytest.raises(InputError, match="disagrees"):
        price_nano(tmp_path, "period,Price (ct)\n1,40", unit="EUR/MWh")


def test_prices_of_other_periods_or_another_day(tmp_path):
    with pytest.raises(InputError, match="row 3: period 2 starts"):
        price_nano(tmp_path, "period,time,price\n1,@ 00:00,1\n2,@ 00:30,3")
    with pytest.warns(InputWarning, match="date of 2024-01-01 is not used"):
        assert price_nano(tmp_path, "date,period,price\n2024-01-01,1,2") == 2 * 10**9


def test_a_row_of_totals_is_no_participant(tmp_path):
    text, columns = "participant,max_kwh\na,1\nb,2.5\nTotal,", ["participant", "max_kwh"]
    assert len(read_table(write(tmp_path, text + "9"), columns)) == 3
    with pytest.raises(InputError, match="row 4: it holds the totals"):
        read_table(write(tmp_path, text + "3.5"), columns)


@pytest.mark.parametrize(("name", "encoding"), [("즉빵 갤녑", "cp949"), ("即幌帘非", "gbk")])
def test_east_asian_names_do_not_pass_for_western(tmp_path, name, encoding):
    with pytest.raises(InputError, match="TE_CHAIN_CODE_PAGE"):
        read_table(write(tmp_path, f"participant\n{name}", encoding=encoding), ["participant"])


def test_decimal_commas_in_a_scenarios_list(tmp_path):
    assert read_yaml(write(tmp_path, "a: [0,6,\n  1,8]\nb: [0.5,1, 2]"))[0] == {
        "a": [0, 6, 1, 8],
        "b": [0.5, 1, 2],
    }
    with pytest.raises(InputError, match="line 1: 0,6 could be one number or two"):
        read_yaml(write(tmp_path, "load_scale: [0,6, 0,8]"))


def test_a_title_that_dates_periods_otherwise_is_pointed_out(tmp_path):
    with pytest.warns(InputWarning, match="its title gives 15 March 2025"):
        assert price_nano(tmp_path, "Prices for 15 March 2025\nperiod,price\n1,2") == 2 * 10**9
