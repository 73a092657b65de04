"""Price files as exchanges export them, and other shapes. Every price here is synthetic."""

import zipfile

import pytest
from openpyxl import Workbook

from te_chain.core.errors import InputError
from te_chain.inputs.prices import read_price_series
from te_chain.inputs.settings import SeriesFile
from te_chain.inputs.times import Clock, parse_time, zone_named
from tests.inputs.support import write

pytestmark = pytest.mark.filterwarnings("ignore::te_chain.inputs.messages.InputWarning")

ENTSOE = '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)"\n'
NYISO = '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"\n'
NORD_POOL = (
    "Delivery Start (CET);Delivery End (CET);SE3 Price (EUR);SE4 Price (EUR)\n"
    "04.07.2025 10:00:00;04.07.2025 11:00:00;80;1\n04.07.2025 11:00:00;04.07.2025 12:00:00;-20;1"
)


def read(folder, text, start="2025-07-04 10:00", count=2, currency="EUR", zone="Europe/Berlin", **keys):
    """Returns the prices for one MWh, and the format's name."""
    path = write(folder, text.replace("@", "2025-07-04 "))
    clock = Clock(parse_time(start, zone_named(zone)), 3600, zone_named(zone))
    prices, summary = read_price_series(path, SeriesFile(file="", **keys), clock, count, currency)
    return [each / 10**6 for each in prices], summary.format_name


def document(*series):
    text = "".join(
        f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><curveType>{curve}</curveType>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        f"<classificationSequence_AttributeInstanceComponent.position>{sequence}"
        "</classificationSequence_AttributeInstanceComponent.position><Period><timeInterval>"
        f"<start>2025-07-04T08:00Z</start><end>2025-07-04T10:00Z</end>"
        f"</timeInterval><resolution>{step}</resolution>"
        + "".join(
            f"<Point><position>{at}</position><price.amount>{p}</price.amount></Point>"
            for at, p in points.items()
        )
        + "</Period></TimeSeries>"
        for sequence, curve, step, points in series
    )
    return f'<Publication_MarketDocument xmlns="urn:iec62325.351">{text}</Publication_MarketDocument>'


def two(heading, first, second):
    return f"time;{heading}\n@10:00;{first}\n@11:00;{second}"


@pytest.mark.parametrize(
    ("name", "text", "keys"),
    [
        (
            "ENTSO-E CSV",
            ENTSOE
            + "".join(
                f'"04/07/2025 {h}:00:00 - 04/07/2025 {h + 1}:00:00",'
                f'"BZN|DE-LU","Sequence Sequence {s}","{p}"\n'
                for h, s, p in ((10, 1, 80), (10, 2, 5), (11, 1, -20), (11, 2, 5))
            ),
            {"area": "DE-LU"},
        ),
        (
            "ENTSO-E CSV",
            '"MTU (UTC)","Day-ahead Price [EUR/MWh]","Currency","BZN|FI"\n'
            '"04.07.2025 08:00 - 04.07.2025 09:00","80","EUR"\n'
            '"04.07.2025 09:00 - 04.07.2025 10:00","-20","EUR"\n"04.07.2025 10:00 - 04.07.2025 11:00","-",""',
            {},
        ),
        (
            "ENTSO-E CSV",
            '"MTU (CET/CEST),""Area"",""Day-ahead Price (EUR/MWh)"""\n'
            '"04/07/2025 10:00:00 - 04/07/2025 11:00:00,""BZN|GR"",""80"""\n'
            '"04/07/2025 11:00:00 - 04/07/2025 12:00:00,""BZN|GR"",""-20"""\n',
            {},
        ),
        (
            "ENTSO-E XML",
            document((2, "A01", "PT60M", {1: 5, 2: 5}), (1, "A03", "PT15M", {1: 70, 4: 110, 5: -20})),
            {},
        ),
        (
            "SMARD",
            "Datum von;Datum bis;Belgien [€/MWh] Originalauflösungen;"
            "Deutschland/Luxemburg [€/MWh] Originalauflösungen\n"
            "04.07.2025 10:00;04.07.2025 11:00;-;80,00\n04.07.2025 11:00;04.07.2025 12:00;1.001,5;-20,00",
            {},
        ),
        (
            "SMARD",
            "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions;"
            "France [€/MWh] Original resolutions\n"
            "Jul 4, 2025 10:00 AM;Jul 4, 2025 11:00 AM;1;80.00\n"
            "Jul 4, 2025 11:00 AM;Jul 4, 2025 12:00 PM;1;-20.00",
            {"area": "France"},
        ),
        (
            "SMARD",
            "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh] Originalauflösungen\n"
            "04.07.2025;10:00;10:15;80\n04.07.2025;10:15;10:30;-\n04.07.2025;11:00;11:15;-20",
            {},
        ),
        ("Nord Pool", NORD_POOL, {"area": "SE3"}),
        ("Nord Pool", NORD_POOL, {"column": "SE3 Price (EUR)", "zone": "UTC", "start": "2025-07-04 08:00"}),
        (
            "Nord Pool Elspot",
            "Elspot Prices in EUR/MWh;;;\n"
            ";Hours;SYS;FI\n04-07-2025;10\xa0-\xa011;1;80,00\n04-07-2025;11 - 12;1;-20,00",
            {"column": "FI"},
        ),
        (
            "AEMO price and demand",
            "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n"
            + "".join(
                f"SA1,2025/07/04 {t}:00,9,{p},TRADE\n"
                for t, p in (("18:30", 60), ("19:00", 100), ("19:30", -20), ("20:00", -20))
            ),
            {"currency": "AUD"},
        ),
        (
            "NYISO LBMP",
            NYISO
            + "".join(
                f"07/04/2025 0{h}:00,{z},1,{p},0\n"
                for h, z, p in ((4, "WEST", 1), (4, "N.Y.C.", 80), (5, "N.Y.C.", -20))
            ),
            {"currency": "USD", "area": "N.Y.C."},
        ),
        (
            "NYISO LBMP",
            NYISO
            + "".join(
                f"07/04/2025 0{4 + m // 60}:{m % 60:02}:00,WEST,1,{80 if m <= 60 else -20},0\n"
                for m in range(5, 125, 5)
            ),
            {"currency": "USD"},
        ),
        *(
            ("table", two(heading, *prices), {"column": heading, **keys})
            for heading, prices, keys in (
                ("LMP (USD/MW-h)", (80, -20), {"currency": "USD"}),
                ("Preis in Euro pro Megawattstunde", (80, -20), {}),
                ("Zone 1 EUR/MWh", (80, -20), {}),
                ("Cena (zł/MWh)", (80, -20), {"currency": "PLN"}),
                ("Pris (øre/kWh)", (8, -2), {"currency": "NOK"}),
                ("Hinta (snt/kWh)", (8, -2), {"unit": "ct/kWh"}),
                ("Ár (fillér/kWh)", (8, -2), {"unit": "ct/kWh"}),
                ("Spot (ct) net", (8, -2), {}),
            )
        ),
        ("table", "Prices in EUR/MWh\n" + two("price", 80, -20), {}),
        ("table", "# times in UTC\ntime,price\n@08:00,0.08\n@09:00,-0.02", {}),
        ("table", "Load zone: WEST\n" + two("price", 0.08, -0.02), {}),
        ("table", "time,zone,price\n@04:00,EDT,0.08\n@05:00,EDT,-0.02", {}),
        ("table", "Hour ending,price\n@11:00,0.08\n@12:00,-0.02", {"time_column": "Hour ending"}),
        ("table", "Tag,price\n@10:00 - 11:00,0.08\n@11:00 - 12:00,-0.02", {"time_column": "Tag"}),
        ("table", "time,node,price\n@10:00,A,0.08\n@10:00,B,1\n@11:00,A,-0.02", {"area": "A"}),
        (
            "table",
            "time,price\n@09:00,1\n@10:00,0.08\n" + "".join(f"@11:{m:02},-0.02\n" for m in range(0, 60, 15)),
            {},
        ),
    ],
)
def test_every_shape_gives_the_same_prices(tmp_path, name, text, keys):
    assert read(tmp_path, text, **keys) == ([80, -20], name)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        *(
            (two(heading, 1, 2), {"column": heading}, message)
            for heading, message in (
                ("Cena (zł/MWh)", "in PLN"),
                ("Pris (kr/MWh)", "in kr"),
                ("Pris (öre/kWh)", "in kr"),
                ("Rate (p/kWh)", "in GBP"),
                ("LMP ($/MWh)", r"in \$"),
                ("SEK price per MWh", "in SEK"),
                ("Ár (fillér/kWh)", "at 'fillér'"),
                ("LMP mills/kWh", "at 'mills'"),
                ("Spot (k€/MWh)", "at 'k'"),
                ("Spot (0.1 ct/kWh)", "at '1'"),
                ("Spot (EUR/100 kWh)", "at '100'"),
                ("Gas (EUR/GJ)", "at 'per gj'"),
            )
        ),
        ("Prices in NOK\n" + two("price", 1, 2), {}, "in NOK"),
        ("Prices in EUR/MWh\n" + two("price", 1, 2), {"unit": "ct/kWh"}, "its title disagrees"),
        ("time,price,Währung\n@10:00,1,CHF", {}, "row 2: it is in CHF"),
        ("time,price,u\n@10:00,1,EUR/MWh", {}, "row 2: its unit"),
        ("time,price,currency\n@10:00,1,XOF", {}, "its currency is 'XOF'"),
        ("time,price,UTC offset\n@10:00,1,-300", {}, "'-300' in the column"),
        ("date,hour,price\n@,11,1", {}, "'hour' could count"),
        (NORD_POOL, {}, "several areas.*SE3.*SE4"),
        (NORD_POOL, {"area": "SE3", "unit": "EUR/kWh"}, "Nord Pool, MWh, disagrees"),
        (NYISO + "07/04/2025 04:00,WEST,1,1,0", {}, "in USD"),
        (document((1, "A01", "PT60M", {1: 5})), {}, "no price for period 2"),
        (document((1, "A03", "PT60M", {3: 5})), {}, "not valid"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', {}, "entities"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=rf"file\.csv.*{message}"):
        read(tmp_path, text, **keys)


@pytest.mark.parametrize(
    ("day", "spans"),
    [
        ("26/10/2025", ["01:00 - @02:00 (CEST)", "02:00 (CEST) - @02:00 (CET)", "02:00 (CET) - @03:00"]),
        ("26.10.2025", ["01:00 - @02:00", "02:00 - @03:00", "02:00 - @03:00"]),
        ("30/03/2025", ["01:00 (CET) - @03:00 (CEST)", "03:00 - @04:00", "04:00 - @05:00"]),
        ("30.03.2025", ["01:00 - 29.03.2025 02:00", "03:00 - @04:00", "04:00 - @05:00"]),
        ("30.03.2025", ["01:00 - @02:00", "03:00 - @04:00", "04:00 - @05:00"]),
    ],
)
def test_entsoe_is_whole_when_the_clocks_change(tmp_path, day, spans):
    text = ENTSOE + "".join(
        f"@{span},BZN|NL,,{at}\n".replace("@", f"{day} ") for at, span in enumerate(spans)
    )
    assert read(tmp_path, text, start=f"{day} 01:00", count=3)[0] == [0, 1, 2]


def test_a_workbook_cannot_declare_entities(tmp_path):
    Workbook().save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx", "a") as archive:
        archive.writestr("xl/sharedStrings.xml", '<!DOCTYPE a [<!ENTITY b "c">]><sst/>')
    with pytest.raises(InputError, match="entities"):
        read_price_series(tmp_path / "a.xlsx", SeriesFile(file=""), Clock(0), 1, None)
