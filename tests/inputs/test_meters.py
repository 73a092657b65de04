"""Every reading here is synthetic."""

from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from te_chain.core.errors import InputError
from te_chain.core.terms import Rule
from te_chain.inputs.meters import load_meters, read_meters
from te_chain.inputs.scenario import Settings
from te_chain.inputs.times import Clock, parse_time, show_time, zone_named
from te_chain.scenarios.common import terms_for
from tests.inputs.support import QUICK, write

TERMS = terms_for(Settings(market="dlmp", start="2025-01-20 00:00"), Rule.NODAL, periods=2)


def read(folder, text, terms=TERMS, **options):
    found = read_meters(write(folder, text.replace("@", "2025-01-20 ")), terms, **options)
    kwh = {name: [j if j is None else j / 3.6e6 for j in own] for name, own in found.net_export_j.items()}
    return kwh, sorted({notice.kind for notice in found.notices} - {"assumption"})


def nem12(*records):
    return "\n".join(["100,NEM12,202501220000,A,B", *records, "900\n"])


def channel(suffix, unit="kWh", minutes=30):
    return f"200,NMI0000001,E1B1,1,{suffix},,M1,{unit},{minutes},"


def day(values, quality="A"):
    return f"300,20250120,{','.join(map(str, values))},{quality},,,20250121000000,"


@pytest.mark.parametrize(
    "text",
    [
        "participant,period,net_export_kwh\na,1,-3\na,2,2",
        "participant,period,Net import (Wh)\na,2,-2000\na,1,3000",
        "meter,start,import_kwh,export_kwh\na,@00:00,4,1\na,@01:00,0,2",
        ",meter,start,Imported (kWh),Export energy (kWh)\n0,a,@00:00,4,1\n1,a,@01:00,0,2",
        "meter,start,end,net_export_kwh\na,@00:00:00,@00:59:59,-3\na,@01:00:00,@01:59:59,2",
        "meter,Start (UTC),Time (local),net_export_kwh\na,@00:00,01:00,-3\na,@01:00,02:00,2",
        "meter,end,net_export_kwh\na,@01:00,-3\na,@02:00,2",
        "meter,timestamp,net_export_kw\na,@00:00,-2\na,@00:30,-4\na,@01:00,2\na,@01:30,2",
        "meter,start,end,net_export_kwh\na,@00:00,@00:10,-1\na,@00:10,@01:00,-2\na,@01:00,@02:00,2",
        "meter,start,net_export_kwh\na,@10:00+10:00,-3\na,@11:00+10:00,2",
        "meter,time,Cumulative import (kWh),export_register_kwh\n"
        "a,@00:00,50,7\na,@01:00,54,8\na,@02:00,54,10",
    ],
)
@pytest.mark.filterwarnings("ignore:.*not used.*Time .local")
def test_every_form_gives_the_same_net_export(tmp_path, text):
    assert read(tmp_path, text) == ({"a": [-3, 2]}, [])


def test_a_file_of_one_home_with_its_own_headings(tmp_path):
    text = ",GC,GG\n@00:00,4,0\n@00:30,4,2\n@01:00,0,2\n@01:30,0,2"
    options = {"columns": {"GC": "import_kw", "GG": "export_kw"}, "names": {"file": "home"}}
    assert read(tmp_path, text, **options) == ({"home": [-3, 2]}, [])


@pytest.mark.parametrize(
    ("text", "expected", "kinds"),
    [
        ("start,import_kwh\n@00:00,1\n@00:30,1\n@01:30,1", [-2, None], ["gap"]),
        ("start,import_kwh\n@00:00,1\n@01:00,", [-1, None], ["gap"]),
        ("start,import_kwh\n@00:00,1\n@00:00,1\n@01:00,2", [-1, -2], ["duplicate"]),
        ("start,import_kwh,quality\n@00:00,1,A\n@01:00,2,S14", [-1, -2], ["estimate"]),
        ("start,import_kwh,quality\n@00:00,9,E\n@00:00,1,A\n@01:00,0,N", [-1, None], ["duplicate", "gap"]),
        ("start,end,import_kwh\n@00:00,@02:00,6", [-3, -3], ["spread"]),
        ("time,import_register_kwh\n@00:00,5\n@01:00,6\n@02:00,0", [-1, None], ["gap"]),
        ("time,import_register_kwh\n@00:00,5\n@00:30,6\n@01:30,8\n@02:00,9", [None, None], ["gap"]),
        (
            "time,import_register_kwh\n2025-01-19 23:00,900\n@00:00,0\n@01:00,902\n@02:00,903",
            [None, -1],
            ["gap"],
        ),
        ("time,import_register_kwh\n@00:00,900\n@01:00,901\n@02:00,9999\n@03:00,903", [-1, None], ["gap"]),
        (
            "time,import_register_kwh\n2025-01-19 23:00,8\n@00:00,9\n@01:00,0\n@02:00,0\n@03:00,9\n@04:00,9",
            [None, None],
            ["gap"],
        ),
        ("time,import_register_kwh\n@00:00,900\n@01:00,0\n@02:00,2", [None, -2], ["gap"]),
        ("time,import_register_kwh\n@00:00,5\n@01:00,6\n@01:30,8\n@02:00,9", [-1, -3], []),
    ],
)
def test_gaps_duplicates_and_estimates_are_reported(tmp_path, text, expected, kinds):
    assert read(tmp_path, text) == ({"file": expected}, kinds)


def test_strangers_and_silent_meters_are_reported(tmp_path):
    text = "participant,period,export_kwh\nann,1,1\nann,2,1\nbobb,1,1"
    assert read(tmp_path, text, participants=["ann", "bob"]) == (
        {"ann": [1, 1], "bob": [None] * 2},
        ["gap", "unknown"],
    )
    with pytest.raises(InputError, match="none of its meters"):
        read(tmp_path, text, participants=["cy"])


def test_a_lone_row_is_as_long_as_the_other_meters_rows(tmp_path):
    text = "meter,start,export_kwh\na,@00:00,1\na,@00:30,1\nb,@00:00,1"
    assert read(tmp_path, text)[0] == {"a": [2, None], "b": [None, None]}


def test_periods_count_across_rounds(tmp_path):
    data = load_meters(write(tmp_path, "period,export_wh\n3,1\n4,2"), Clock(TERMS.start_utc_s))
    assert data.readings(replace(TERMS, start_utc_s=TERMS.end_utc_s)).net_export_j == {"file": (3600, 7200)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("participant,period,kwh\na,1,1", "lacks one of net_export_kwh"),
        ("start,GC\n@00:00,1", "meter_columns"),
        ("period,import_kwh,UOM\n1,1,kWh\n2,40,Wh", "row 3: its unit is 'Wh'"),
        ("time,import_kwh\n@00:00-00:15,1", "row 2: .*span of time"),
        (nem12(channel("E1"), day([1] * 48).replace("20250120", "202501201200")), "row 3: its date"),
        ("participant,period,export\na,1,1", "unit of 'export' is not clear"),
        ("participant,export_kwh\na,1", "needs a start, end, time or period"),
        ("period,import_kwh\n1,-1", "row 2: import_kwh is negative"),
        ("period,import_kwh\n1,1\n1,2", "row 3: row 2 gives 'file' another reading"),
        ("start,end,import_kwh\n@00:00,@01:00,1\n@00:30,@01:30,1", "row 3: row 2 gives"),
        ("period,import_kwh,net_export_kwh\n1,1,1", "twice"),
        ("period,import_kwh,quality\n1,1,dodgy", "quality is 'dodgy'"),
        ("period,import_register_kwh\n1,1", "needs a time column"),
        ("start,import_kwh\n2024-01-20 00:00,1", "check the start and the time zone"),
        (nem12(channel("E1", minutes=15), day([1] * 48)), "row 3: it has 48 readings, and .* has 96"),
        (nem12(channel("E1"), day([1] * 96)), "row 3: it has 96 readings, and .* has 48"),
        (nem12(channel("E1"), day(["x"] * 48)), "row 3: the reading 'x'"),
        (nem12(channel("E1"), day([1] * 48, "V")), "no 400 record"),
        (nem12(channel("E1"), day([1] * 48).replace("20250120", "20251320")), "row 3: its date"),
        (nem12(channel("E1", "kW"), day([1] * 48)), "not in kWh"),
        (nem12(day([1] * 48)), "row 2: .*out of place"),
        (nem12(channel("E1"), day([1] * 48))[:-4], "cut short"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*these columns are not used")
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"file\.csv.*{message}"):
        read(tmp_path, text)


def test_nem12_nets_its_channels_in_market_time(tmp_path):
    text = nem12(
        *(channel("E1"), day(range(48), "V"), "400,1,22,A,,", "400,23,23,S14,32,", "400,24,48,A,,"),
        *(channel("B1", "WH", 15), day([500] * 96)),
        *(channel("Q1", "kVArh"), day([9] * 48)),
    )
    # Midnight UTC is 10:00 there, where the half hours numbered 20 and 21 from zero begin.
    assert read(tmp_path, text, names={"NMI0000001": "home"}) == ({"home": [2 - 41, 2 - 45]}, ["estimate"])


def test_nem12_null_readings_are_gaps(tmp_path):
    text = nem12(channel("E1"), day([1] * 48, "V"), "400,1,22,A,,", "400,23,23,N,,", "400,24,48,A,,")
    assert read(tmp_path, text) == ({"NMI0000001": [-2, None]}, ["gap"])


@settings(QUICK, max_examples=60)
@given(
    st.lists(st.integers(0, 10**5), min_size=24, max_size=24), st.sampled_from([1, 2, 3, 6, 12]), st.randoms()
)
def test_intervals_and_registers_agree_in_any_row_order(tmp_path, watt_hours, step, random):
    terms = replace(TERMS, period_s=300 * step, periods=24 // step)
    times = [show_time(parse_time("2025-01-20") + 300 * at) for at in range(25)]
    expected = tuple(-3600 * sum(watt_hours[at : at + step]) for at in range(0, 24, step))
    for head, cells in (
        ("start,import_wh", watt_hours),
        ("time,import_register_wh", accumulate([7, *watt_hours])),
    ):
        rows = [f"{time},{cell}" for time, cell in zip(times, cells, strict=False)]
        random.shuffle(rows)
        assert read_meters(write(tmp_path, "\n".join([head, *rows])), terms).net_export_j == {
            "file": expected
        }


@pytest.mark.parametrize("day_text", ["2025-03-30", "2025-06-01", "2025-10-26"])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("on_the_starts_clock", [True, False])
def test_a_day_of_from_and_to_is_whole_when_the_clocks_change(
    tmp_path, day_text, minutes, on_the_starts_clock
):
    zone = zone_named("Europe/Berlin")
    first, last = parse_time(day_text, zone), parse_time(f"{day_text} 24:00", zone)
    rows = ["date,from,to,export_wh"]
    for number, start_s in enumerate(range(first, last, minutes * 60)):
        start, end = (datetime.fromtimestamp(each, zone) for each in (start_s, start_s + minutes * 60))
        end = start + timedelta(minutes=minutes) if on_the_starts_clock else end
        rows.append(f"{day_text},{start:%H:%M},{end:%H:%M},{number}")
    terms = replace(TERMS, start_utc_s=first, period_s=minutes * 60, periods=len(rows) - 1)
    found = read_meters(write(tmp_path, "\n".join(rows)), terms, zone=zone)
    assert found.net_export_j == {"file": tuple(3600 * number for number in range(terms.periods))}


def test_a_workbooks_times_of_day(tmp_path):
    book = Workbook()
    book.active.append(["date", "start", "end", "export_wh"])
    book.active.append([date(2025, 1, 20), time(0), time(0, 59, 59, 999_000), 1])
    book.active.append([date(2025, 1, 20), time(0, 59, 59, 999_000), timedelta(hours=24), 46])
    book.save(tmp_path / "a.xlsx")
    assert read_meters(tmp_path / "a.xlsx", TERMS).net_export_j == {"a": (3600, 7200)}


def test_a_heading_cannot_be_given_a_meaning_that_drops_it(tmp_path):
    with pytest.raises(InputError, match=r"'GG' is said to mean 'exprt_kw'.*did you mean 'export_kw'"):
        read(tmp_path, ",GC,GG\n@00:00,4,3", columns={"GC": "import_kw", "GG": "exprt_kw"})
