"""Meter files as utilities export them, and other shapes. Every reading here is synthetic."""

from datetime import datetime, timedelta

import pytest

from te_chain.core.errors import InputError
from te_chain.inputs import nem12
from te_chain.inputs.meters import load_meters
from te_chain.inputs.settings import MeterLayout
from te_chain.inputs.times import Clock, parse_time, zone_named
from tests.inputs.support import write

pytestmark = pytest.mark.filterwarnings("ignore::te_chain.inputs.messages.InputWarning")

ESB = "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time\n"
FLUVIUS = (
    "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;Volume;Eenheid;"
    "Validatiestatus;Omschrijving\n"
)
ENEDIS = "Identifiant PRM;Type de donnees;Grandeur metier;Unite\n012;Courbe de charge;{};W\nHorodate;Valeur\n"
SENSORS = "entity_id,state,last_changed\n"
RENAMED = {"columns": {"T": "start", "E": "import_kwh"}}


def metered(folder, text, start="@10:00", zone="Europe/Berlin", minutes=60, count=2, **keys):
    """Returns the file and home's intervals. Keys other than names and columns go under meter_layout."""
    start_s = parse_time(start.replace("@", "2025-03-04 "), zone_named(zone))
    path = write(folder, text.replace("@", "2025-03-04 "), "home.csv")
    options = {key: keys.pop(key, None) for key in ("names", "columns")}
    data = load_meters(
        path, Clock(start_s, minutes * 60, zone_named(zone)), **options, layout=MeterLayout(**keys)
    )
    return data, data.intervals(start_s, start_s + count * minutes * 60, minutes * 60, ["home"]).intervals[
        "home"
    ]


def kwh(folder, text, **keys):
    return [each[2] if each[2] is None else each[2] / 3.6e6 for each in metered(folder, text, **keys)[1]]


def fluvius(*rows):
    line = '04-03-2025;{}:00:00;04-03-2025;{}:00:00;="5414";1SAG;Digitale meter;{};{};kWh;{};\n'
    return FLUVIUS + "".join(line.format(hour, hour + 1, *rest) for hour, *rest in rows)


def green_button(*series, doctype=""):
    entries = '<entry><link rel="self" href="/UsagePoint/7"/><content><e:UsagePoint/></content></entry>'
    for number, (unit, flow, power, values) in enumerate(series):
        reading = f"/UsagePoint/7/MeterReading/{number}"
        block = "".join(
            f"<e:IntervalReading>{'<e:ReadingQuality><e:quality>8</e:quality></e:ReadingQuality>' * at}"
            f"<e:timePeriod><e:duration>3600</e:duration><e:start>{1741078800 + 3600 * at}</e:start>"
            f"</e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
            for at, value in enumerate(values)
        )
        entries += (
            f'<entry><link rel="self" href="{reading}"/><link rel="related" href="/ReadingType/{number}"/>'
            f"<content><e:MeterReading/></content></entry>"
            f'<entry><link rel="self" href="/ReadingType/{number}"/>'
            f"<content><e:ReadingType><e:flowDirection>{flow}</e:flowDirection><e:uom>{unit}</e:uom>"
            f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier></e:ReadingType></content></entry>"
            f'<entry><link rel="self" href="{reading}/IntervalBlock/1"/>'
            f"<content><e:IntervalBlock>{block}</e:IntervalBlock></content></entry>"
        )
    namespaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0"?>{doctype}<feed {namespaces}>{entries}</feed>'


EXPORTS = [
    (
        "Green Button CSV",
        "Name,A\nAddress,12 W MAIN ST\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
        "Electric usage,3/4/25,10:00,10:29,1,kWh,$0.1,\nElectric usage,3/4/25,10:30,10:59,2,kWh,$0.2,\n"
        "Natural gas usage,3/4/25,10:00,10:59,9,therms,$1,\nElectric usage,3/4/25,11:00,11:59,-2,kWh,,",
    ),
    (
        "Green Button XML",
        green_button((72, 1, -3, [4 * 10**6, 0]), (72, 19, 3, [1, 2]), (169, 1, 0, [5, 5])),
    ),
    (
        "ESB Networks HDF",
        ESB + "1,7,0,Active Import Interval (kWh),04-03-2025 11:00\n"
        "1,7,2,Active Export Interval (kW),04-03-2025 11:00\n"
        "1,7,4,Active Import Interval (kWh),04-03-2025 10:00\n"
        "1,7,1,Active Export Interval (kW),04-03-2025 10:00",
    ),
    (
        "Fluvius",
        fluvius(
            (10, "Afname Nacht", "3,000", "Uitgelezen"),
            (10, "Injectie Nacht", "", "Geen verbruik"),
            (11, "Afname Dag", "1,250", "Geschat"),
            (11, "Injectie Dag", "3,250", "Uitgelezen"),
        ),
    ),
    (
        "HomeWizard",
        "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W\n"
        "@10:00,1.000,5,7,9,80\n@11:00,2.000,7,7,9,80\n@12:00,2.000,7,8,10,80",
    ),
    (
        "Home Assistant history",
        SENSORS + "sensor.p1_energy_import,100,2025-03-04T09:00:02.100Z\n"
        "sensor.p1_energy_import,103,2025-03-04T10:00:00.000Z\n"
        "sensor.p1_energy_import_cost,9,2025-03-04T10:00:00.000Z\n"
        "sensor.p1_energy_export,5,2025-03-04T09:00:00.000Z\n"
        "sensor.p1_energy_export,unavailable,2025-03-04T09:30:00.000Z\n"
        "sensor.p1_energy_export,5,2025-03-04T10:00:00.000Z\n"
        "sensor.p1_energy_export,7,2025-03-04T10:59:58.700Z",
    ),
]


@pytest.mark.parametrize(("name", "text"), EXPORTS)
def test_exports_need_no_keys(tmp_path, name, text):
    assert metered(tmp_path, text)[0].format_name == name
    assert kwh(tmp_path, text) == pytest.approx([-3, 2], abs=0.002)


@pytest.mark.parametrize("index", [1, 3])
def test_exports_mark_estimates(tmp_path, index):
    assert [each.estimated for each in metered(tmp_path, EXPORTS[index][1])[1]] == [False, True]


HALF_HOURS = (
    "@10:30+01:00;2000\n@11:00+01:00;4000\n"
    "@11:15+01:00;1000\n@11:30+01:00;1000\n@11:45+01:00;3000\n@12:00+01:00;3000"
)
DAY = [f"{half // 2}:{half % 2 * 30:02}" for half in range(49)]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (ENEDIS.format("Consommation") + "@10:00+01:00;1\n" + HALF_HOURS, {}),
        (ENEDIS.format("Consommation") + "@10:00+01:00;1\n" + HALF_HOURS, {"names": {"012": "home"}}),
        (
            "Début;Fin;Valeur (en kW)\n"
            "04/03/2025 10:00;04/03/2025 11:00;3\n04/03/2025 11:00;04/03/2025 12:00;2",
            {},
        ),
        (
            "Consumption (kwh), Estimated Cost Inc. Tax (p), Start, End\n"
            "3, 70, @09:00+00:00, @10:00+00:00\n2, 50, @10:00+00:00, @11:00+00:00",
            {},
        ),
        # What headings, titles and columns say about the zone
        ("Zeit (MEZ),E\n@10:00,3\n@11:00,2", {"columns": {"Zeit (MEZ)": "start", "E": "import_kwh"}}),
        ("t_gmt,E\n@09:00,3\n@10:00,2", {"columns": {"t_gmt": "start", "E": "import_kwh"}}),
        ("Start (UTC+10),import_kwh\n@19:00,3\n@20:00,2", {}),
        ("Start (EST),import_kwh\n@04:00,3\n@05:00,2", {}),
        ("All times are UTC\nT,E\n@09:00,3\n@10:00,2", RENAMED),
        ("Time zone:,Europe/Helsinki\nT,E\n@11:00,3\n@12:00,2", RENAMED),
        ("Made 2025-03-05 08:00 UTC\nContract 6 kW\nT,E\n@10:00,3\n@11:00,2", RENAMED),
        ("T,E,tz\n@09:00,3,UTC\n@12:00,2,+02:00", RENAMED),
        ("T,E\n@09:00,3\n@10:00,2", {**RENAMED, "timezone": "UTC"}),
        # Dates, spans and ends
        (
            "TYPE,DATE,START TIME,END TIME,IMPORT (kWh)\nx,14/03/2025,10:00,10:59,3\n"
            "x,14/03/2025,11:00,11:59,2",
            {"start": "2025-03-14 10:00"},
        ),
        ("T,E\n04/03/2025 10:00,3\n04/03/2025 11:00,2", RENAMED),
        ("T,E\n03/04/2025 10:00,3\n03/04/2025 11:00,2", RENAMED),
        ("T,E\n03.04.25 10:00,3\n03.04.25 11:00,2", {**RENAMED, "date_order": "month-first"}),
        ("T,E\n04.03.2025 10:00 - 04.03.2025 11:00,3\n04.03.2025 11:00 - 04.03.2025 12:00,2", RENAMED),
        ("date,time,import_kwh\n@,10:00-11:00,3\n@,11:00-12:00,2", {}),
        ("date,from,to,import_kwh\n@,10:00,10:14,1\n@,10:15,10:59,2\n@,11:00,11:59,2", {}),
        ("end,import_kwh\n@10:59,3\n@11:59,2", {}),
        ("date,end,import_kwh\n@,23:00,3\n@,00:00,2\n2025-03-05,01:00,7", {"start": "@22:00"}),
        ("date,end,import_kwh\n2025-03-05,01:00,7\n@,00:00,2\n@,23:00,3", {"start": "@22:00"}),
        ("date,end,import_kwh\n@,23:00,3\n2025-03-05,00:00,2\n2025-03-05,01:00,7", {"start": "@22:00"}),
        ("date,start,end,import_kwh\n@,22:00,22:59,3\n@,23:00,23:59,2", {"start": "@22:00"}),
        # Directions in rows
        ("T,E,Art\n@10:00,4,Bezug\n@10:00,1,Einspeisung\n@11:00,2,Bezug\n@11:00,0,Einspeisung", RENAMED),
        ("T,E,r\n@10:00,3,Import\n@10:00,9,Reactive import\n@11:00,2,Import", RENAMED),
        (
            "T,V,c,unit\n@10:00,4000,D,Wh\n@10:00,1,R,kWh\n@11:00,2,D,kW\n@11:00,0,R,kWh",
            {"columns": {"T": "start", "V": "value"}, "rows": {"D": "import", "R": "export"}},
        ),
        # Tariffs, members and intervals in columns
        (
            "T,HT,NT\n@10:00,3,\n@11:00,,2",
            {"columns": {"T": "start", "HT": "import_kwh", "NT": "import_kwh"}},
        ),
        (
            "time,1.8.1,1.8.2\n@10:00,5,9\n@11:00,6,11\n@12:00,8,11",
            {"columns": {"1.8.*": "import_register_kwh"}},
        ),
        ("start,shop,home\n@10:00,7,3\n@11:00,8,2", {"columns": {"*": "import_kwh"}}),
        (
            "start,A in,A out,B in\n@10:00,4,1,9\n@11:00,2,0,9",
            {
                "columns": {"* in": "import_kwh", "* out": "export_kwh"},
                "names": {"A in": "home", "A out": "home"},
            },
        ),
        (f"date,{','.join(DAY[:48])}\n@,{'0,' * 20}1,2,1,1{',0' * 24}", {"interval_columns": "import_kwh"}),
        (
            f"date,{','.join(DAY[1:48])},0:00\n@,{'0,' * 20}1,2,1,1{',0' * 24}",
            {"interval_columns": "import_kwh"},
        ),
        (
            f",{','.join(f'H{h}' for h in range(1, 25))}\n@,{'0,' * 10}3,2{',0' * 12}",
            {"interval_columns": "import_kw"},
        ),
        # Replaced meters, registers and steps
        (
            "meter,start,end,import_kwh\nA,@10:00,@10:30,1\nB,@10:30,@11:00,2\nB,@11:00,@12:00,2",
            {"names": {"A": "home", "B": "home"}},
        ),
        (
            "meter,time,import_register_kwh\nA,@10:00,900\nA,@11:00,903\nB,@11:00,0\nB,@12:00,2",
            {"names": {"A": "home", "B": "home"}},
        ),
        (
            "meter,start,import_kwh\nA,@10:00,3\nA,@11:00,9\nB,@10:00,9\nB,@11:00,2",
            {"names": {"A": "home"}, "replaced": {"A": {"by": "B", "at": "2025-03-04 11:00"}}},
        ),
        ("T,E\n@10:00,5000\n@11:00,5003\n@12:00,5005", {**RENAMED, "values": "registers"}),
        (
            "T,E\n@10:00,1\n@10:30,2\n@11:00,0.5\n@11:15,0.5\n@11:30,0\n@11:45,1",
            {**RENAMED, "step_minutes": "varies"},
        ),
        (
            "start,E (Wh)\n@10:00,3\n@11:00,2",
            {"columns": {"E (Wh)": "import_kwh"}, "overrule_headings": True},
        ),
    ],
)
def test_every_shape_gives_the_same_import(tmp_path, text, keys):
    assert kwh(tmp_path, text, **keys) == [-3, -2]


def test_enedis_says_its_direction_in_the_title(tmp_path):
    assert kwh(tmp_path, ENEDIS.format("Production") + "@10:00+01:00;1\n" + HALF_HOURS) == [3, 2]


def renamed(heading, meaning="import_kwh"):
    return f"start,{heading}\n@10:00,3\n@11:00,2", {"columns": {heading: meaning}}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (*renamed("Energy (Wh)"), "'Energy .Wh.' says 'wh'"),
        (*renamed("Power [kW]"), "says 'kw'"),
        (*renamed("Blind (kvarh)"), "not electric energy"),
        (*renamed("Einspeisung"), "'Einspeisung' says export"),
        (*renamed("Zählerstand"), "running total"),
        (*renamed("V", "value"), "whether 'V' is import or export"),
        ("Values in Wh\nT,E\n@10:00,3", RENAMED, "its title says 'wh'"),
        ("Netzeinspeisung\nT,E\n@10:00,3", RENAMED, "its title says export"),
        ("T,E,Einheit\n@10:00,3,kW", RENAMED, "row 2: its unit is 'kW'"),
        ("T,E,tz\n@10:00,3,Mars", RENAMED, "'Mars' in the column 'tz'"),
        ("T,E,k\n@10:00,3,Import\n@10:00,3,Other", RENAMED, "row 3: 'Other'"),
        ("start,import_kwh,k\n@10:00,3,Export", {}, "'Export' says export"),
        ("T,E,k\n@10:00,3,Production", RENAMED, "'Production' says export"),
        ("Read end,import_kwh\n@10:00,3", {"columns": {"Read end": "start"}}, "it is the end"),
        ("Start (CET),import_kwh\n2025-07-01 10:00,3", {"zone": "UTC"}, "with or without summer time"),
        ("start,import_kwh,Feed-in (kWh)\n@10:00,3,1", {}, "looks like export"),
        ("T,E\n05/06/2025 10:00,3", RENAMED, "ambiguous"),
        (
            "T,E\n03/02/2025 10:00,3\n03/04/2025 10:00,3\n03/05/2025 10:00,3",
            {**RENAMED, "start": "2025-04-03"},
            "ambiguous",
        ),
        ("T,E\n03/14/2025 10:00,3", {**RENAMED, "date_order": "day-first"}, "does not put the day first"),
        ("T,E\n@10:00,812.5\n@11:00,813\n@12:00,815", RENAMED, "only ever rises"),
        (
            "T,E\n" + "".join(f"@{h}:00,{(5000 + h) * (h != 9)}\n" for h in range(24)),
            RENAMED,
            "only ever rises",
        ),
        ("T,E\n" + "".join(f"@{DAY[h]},{h + h // 3}\n" for h in range(48)), RENAMED, "only ever rises"),
        (
            ESB + "1,7,2,Active Import Interval (kWh),04-03-2025 11:00",
            {"columns": {"Read Value": "import_kw"}},
            "says 'kwh'",
        ),
        (SENSORS + "sensor.fridge,1,@10:00", {}, "'sensor.fridge' .* neither import nor export"),
        (SENSORS + "sensor.a_import,1,@10:00\nsensor.b_import,1,@10:00", {}, "same energy twice"),
        (SENSORS + "".join(f"sensor.import,{h % 2},@{h}:00\n" for h in range(9)), {}, "no running total"),
        (green_button((72, 1, 0, ["&a;"]), doctype='<!DOCTYPE feed [<!ENTITY a "1">]>'), {}, "entities"),
        (green_button((72, 1, 99, [1])), {}, "reading 1: .*powerOfTenMultiplier"),
        (green_button((72, "", 0, [1])), {}, "flowDirection"),
        (green_button((169, 1, 0, [1])), {}, "only uom 169"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=rf"home\.csv.*{message}"):
        kwh(tmp_path, text, **keys)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        # Of two meters that run together, one stops.
        (
            "meter,start,import_kwh\nA,@10:00,1\nB,@10:00,2\nB,@11:00,2",
            {"names": {"A": "home", "B": "home"}},
            [-3, None],
        ),
        ("start,shop,home\n@10:00,7,\n@11:00,8,", {"columns": {"*": "import_kwh"}}, [None, None]),
        ("T,E\n@10:00,1\n@10:30,2\n@11:00,1\n@11:15,1\n@11:30,0\n@11:45,0", RENAMED, [None, -2]),
        (
            "T,E\n@10:00,1\n@10:30,2\n@11:00,1\n@11:15,1",
            {**RENAMED, "step_minutes": 15, "minutes": 15},
            [-1, None],
        ),
        (
            "T,E\n" + "".join(f"@{h}:00,2\n" for h in range(12)) + "@12:15,1\n@12:30,1",
            {**RENAMED, "minutes": 30},
            [-1, -1],
        ),
        ("T,E\n@10:00,812.5\n@11:00,813\n@12:00,815", {**RENAMED, "values": "intervals"}, [-812.5, -813]),
        ("time,Import kWh,Export kWh\n@10:00,3,0\n@11:00,1,0", {}, [-3, -1]),
    ],
)
def test_only_what_a_file_shows_is_read(tmp_path, text, keys, expected):
    assert kwh(tmp_path, text, **keys) == expected


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
def test_esb_is_whole_when_the_clocks_change(tmp_path, day):
    dublin = zone_named("Europe/Dublin")
    ends = [datetime.fromtimestamp(parse_time(day) + 1800 * half, dublin) for half in range(8, -3, -1)]
    rows = [
        f"1,7,2,Active {way} Interval (kW),{end:%d-%m-%Y %H:%M}"
        for end in ends
        for way in ("Import", "Export")
    ]
    text = ESB + "\n".join(rows).replace("2,Active Export", "1,Active Export")
    assert kwh(tmp_path, text, start=day, zone="UTC", count=4) == [-1] * 4


@pytest.mark.parametrize(
    ("head", "minutes", "tail"),
    [("100,nem12,,,\n", "030", "900"), ("", "30", ""), ("Meter data for 1 Main St\n", "30.0", "900,,")],
)
def test_nem12_as_portals_write_it(tmp_path, head, minutes, tail):
    text = f"{head}200,41,E1,E1,E1,,M1,kwh,{minutes}\n300,20250304,{'1,' * 48}A,,,20250305\n{tail}"
    assert kwh(tmp_path, text) == [-2, -2]


def test_nem12_past_the_limit_is_refused_before_any_reading_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(nem12, "MAX_READINGS", 100)
    days = (f"300,{datetime(2025, 3, 4) + timedelta(day):%Y%m%d},{'x,' * 48}A\n" for day in range(3))
    with pytest.raises(InputError, match="limit of 100 readings"):
        kwh(tmp_path, f"200,41,E1,E1,E1,,M1,kWh,30,\n{''.join(days)}900")


def test_an_export_with_one_pass_of_the_repeated_hour_lacks_both(tmp_path):
    rows = (f"Electric usage,2025-11-02,0{hour}:00,0{hour}:59,{hour + 1}" for hour in range(3))
    text = "TYPE,DATE,START TIME,END TIME,USAGE (kWh)\n" + "\n".join(rows)
    assert kwh(tmp_path, text, start="2025-11-02", zone="America/Los_Angeles", count=4) == [
        -1,
        None,
        None,
        -3,
    ]
