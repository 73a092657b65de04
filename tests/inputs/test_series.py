"""Series of power and prices, and readings for any span. Every figure here is synthetic."""

import pytest

from te_chain.core.errors import InputError
from te_chain.inputs.meters import load_meters
from te_chain.inputs.profiles import read_profiles
from te_chain.inputs.scenario import Scenario, SeriesFile
from te_chain.inputs.times import Clock, parse_time
from tests.inputs.support import write

START = parse_time("2025-03-14")


def series(folder, kind, text, periods=2, minutes=60, **keys):
    scenario = Scenario("", {"market": "dlmp", "start": "2025-03-14 00:00", "period_minutes": minutes})
    source = SeriesFile(file=str(write(folder, text.replace("@", "2025-03-14 "))), **keys)
    return getattr(scenario, kind)(scenario.shared, source, periods)


def test_power_is_averaged_scaled_and_shifted(tmp_path):
    text = "time,a_kw,b_w\n@00:00,1,500\n@00:30,3,500\n@01:00,4,0\n@01:30,4,1000"
    assert series(tmp_path, "power_kw", text, column="a_kw", scale=2, add=1) == (5, 9)
    assert series(tmp_path, "power_kw", text, 3, 15, column="b_w") == (0.5, 0.5, 0.5)
    with pytest.raises(InputError, match=r"no value .*at 2025-03-14 02:00"):
        series(tmp_path, "power_kw", text, 3, column="a_kw")
    with pytest.raises(InputError, match="does not fit"):
        series(tmp_path, "power_kw", text, 2, 20, column="a_kw")


def test_prices_are_scaled_and_then_added_to(tmp_path):
    text = "time,price\n@00:00,100\n@01:00,-50"
    assert series(tmp_path, "prices", text, unit="EUR/MWh", scale=1.2, add=0.2) == (320_000_000, 140_000_000)


def test_readings_for_a_span_say_what_is_estimated_missing_or_unused(tmp_path):
    text = "meter,start,import_wh,status\na,@00:00,1,actual\na,@00:30,2,estimated\nx,@00:00,1,A"
    data = load_meters(write(tmp_path, text.replace("@", "2025-03-14 ")), Clock(START))
    span = data.intervals(START, START + 5400, 1800, ["a", "b"])
    assert [each[2:] for each in span.intervals["a"]] == [(-3600, False), (-7200, True), (None, False)]
    assert [each.start_utc_s for each in span.missing("a")] == [START + 3600]
    assert (len(span.missing("b")), span.unused_meters) == (3, ("x",))


def test_many_columns_at_once_and_periods_that_are_not_needed(tmp_path):
    path = write(tmp_path, "time;a (Wh);b\n2025-03-14 01:00;500;-2,5\n2025-03-14 01:30;250;1,5")
    a, b = (SeriesFile(file="", column=column) for column in "ab")
    in_kw = b.model_copy(update={"unit": "kW"})
    (first, _), (second, _) = read_profiles(path, [a, in_kw], Clock(START), 2, needed=range(1, 2))
    assert (str(first), str(second)) == ("(nan, 0.75)", "(nan, -0.5)")
    assert read_profiles(path, [b], Clock(START + 3600), 1, as_power=False)[0][0] == (-0.5,)
    with pytest.raises(InputError, match="'b' declares no unit"):
        read_profiles(path, [b], Clock(START + 3600), 1)
