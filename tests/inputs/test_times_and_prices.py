from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from te_chain.core.errors import InputError
from te_chain.inputs.messages import InputWarning
from te_chain.inputs.prices import read_prices
from te_chain.inputs.tables import read_table
from te_chain.inputs.time_columns import TimeContext, read_times
from te_chain.inputs.times import Clock, parse_time, zone_named
from tests.inputs.support import QUICK, write

BERLIN = zone_named("Europe/Berlin")
MOMENT = int(datetime(2025, 3, 31, 12, tzinfo=UTC).timestamp())


def column(folder, texts, zone=BERLIN):
    table = read_table(write(folder, "time;x\n" + "".join(f"{text};1\n" for text in texts)), ["time", "x"])
    return read_times(table.rows, "time", TimeContext(zone))


@pytest.mark.parametrize(
    "text",
    [
        "2025-03-31 14:00",
        "2025-03-31T12:00:00Z",
        "2025-03-31T14:00:00.000+0200",
        "2025/3/31 14:00",
        "31.03.2025 14:00",
        "31/03/2025 14:00",
        "3/31/2025 2:00 PM",
        "Mon, 31 Mar 2025 12:00:00 GMT",
        "March 31st, 2025 2pm",
        "202503311400",
        "31-MAR-2025 14:00 CEST",
        "2025-03-31 08:30 -03:30",
        "2025-03-31 13:00 UTC+1",
    ],
)
def test_spellings(text):
    assert parse_time(text, BERLIN) == MOMENT


def test_the_end_of_a_day():
    assert parse_time("2025-03-31 24:00") == MOMENT + 12 * 3600


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("01/02/2025", "01 February or 02 January"),
        ("31.03.25", "four digits"),
        ("2025-02-30", "not a date"),
        ("2025-03-31 14:00 EST", "not a date"),
        ("2025-03-30 02:30", "clocks skip it"),
        ("2025-10-26 02:30", "happens twice"),
    ],
)
def test_a_time_that_is_not_one_moment_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_time(text, BERLIN)


def test_one_plain_date_settles_the_column(tmp_path):
    assert column(tmp_path, ["01/04/2025 14:00", "31/03/2025 14:00"]) == [MOMENT + 86400, MOMENT]
    assert column(tmp_path, ["04/01/2025 14:00", "03/31/2025 14:00"]) == [MOMENT + 86400, MOMENT]
    with pytest.raises(InputError, match="row 2 puts the day first, and row 3 the month"):
        column(tmp_path, ["31/03/2025", "03/31/2025"])
    with pytest.raises(InputError, match=r"row 2: .* is ambiguous"):
        column(tmp_path, ["01/04/2025", "02/04/2025"])


def test_one_pass_of_a_repeated_hour_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 3: .*happens twice"):
        column(tmp_path, ["2025-10-26 01:00", "2025-10-26 02:00", "2025-10-26 03:00"])


@settings(QUICK, max_examples=80)
@given(
    st.sampled_from(
        [
            ("Europe/Berlin", 3, 29),
            ("Europe/Berlin", 10, 25),
            ("America/New_York", 11, 1),
            ("Australia/Lord_Howe", 4, 5),
        ]
    ),
    st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M %p", "%Y-%m-%dT%H:%M%z"]),
    st.sampled_from([15, 30, 60]),
    st.booleans(),
)
def test_local_series_survive_the_clock_change(tmp_path, change, spelling, minutes, newest_first):
    zone = zone_named(change[0])
    if change[0].endswith("Howe"):  # its clocks move by half an hour
        minutes = min(minutes, 30)
    moments = [
        datetime(2025, *change[1:], tzinfo=UTC) + timedelta(minutes=at) for at in range(0, 2880, minutes)
    ]
    moments = moments[::-1] if newest_first else moments
    texts = [each.astimezone(zone).strftime(spelling) for each in moments]
    assert column(tmp_path, texts, zone) == [each.timestamp() for each in moments]


def test_prices_are_held_and_averaged_over_time(tmp_path):
    path = write(tmp_path, "Date;Time;Price (€/MWh)\n31.03.2025;14:00;-130,5\n31.03.2025;14:30;30,5\n")
    assert read_prices(path, Clock(MOMENT, 900, BERLIN), 4) == (-130_500_000,) * 2 + (30_500_000,) * 2
    assert read_prices(path, Clock(MOMENT, 3600, BERLIN), 1) == (-50_000_000,)
    with pytest.raises(InputError, match="no price for period 2, at 2025-03-31 15:00"):
        read_prices(path, Clock(MOMENT, 3600, BERLIN), 2)
    with pytest.raises(InputError, match="disagrees with the unit"):
        read_prices(path, Clock(MOMENT, 3600, BERLIN), 1, unit="ct/kWh")


def test_a_price_column_with_no_unit(tmp_path):
    path = write(tmp_path, ",Real price,DE (EUR/MWh)\n2025-03-31 12:00:00,40,50\n")
    assert read_prices(path, Clock(MOMENT), 1, unit="EUR/MWh") == (40_000_000,)
    assert read_prices(path, Clock(MOMENT), 1, column="DE") == (50_000_000,)
    assert read_prices(path, Clock(MOMENT), 1, column="DE (EUR/MWh)") == (50_000_000,)
    with pytest.warns(InputWarning, match="declares no unit"):
        assert read_prices(path, Clock(MOMENT), 1) == (40 * 10**9,)
    with pytest.raises(InputError, match="the market is in GBP"):
        read_prices(path, Clock(MOMENT), 1, column="DE (EUR/MWh)", currency="GBP")


def test_prices_by_period(tmp_path):
    assert read_prices(write(tmp_path, "period,price\n2,3\n1,4\n"), Clock(0), 2) == (4 * 10**9, 3 * 10**9)
    with pytest.raises(InputError, match="row 3: row 2 gives another price"):
        read_prices(write(tmp_path, "period,price\n1,3\n1,4\n"), Clock(0), 1)
    with pytest.raises(InputError, match="no price for period 2"):
        read_prices(write(tmp_path, "period,price\n1,3\n3,4\n"), Clock(0), 3)


def test_a_year_of_24_hour_days_is_refused_only_when_the_clocks_change(tmp_path):
    days = ("2016-03-27", "2016-05-08", "2016-10-30")
    path = write(
        tmp_path, "time,price\n" + "".join(f"{day} {h:02}:00,{h}\n" for day in days for h in range(24))
    )
    spring, may, autumn = (Clock(parse_time(day, BERLIN), 3600, BERLIN) for day in days)
    assert read_prices(path, may, 24) == tuple(hour * 10**9 for hour in range(24))
    for clock, cause in ((spring, "row 4: .* does not exist"), (autumn, "row 52: .* happens twice")):
        with pytest.raises(InputError, match=cause):
            read_prices(path, clock, 23)
