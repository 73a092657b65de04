import csv
import io
import subprocess
import sys
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from te_chain.core.errors import InputError
from te_chain.core.orders import Side
from te_chain.inputs import numbers
from te_chain.inputs.bids import read_bids
from te_chain.inputs.messages import InputWarning
from te_chain.inputs.times import Clock, parse_time, zone_named
from tests.inputs.support import FEEDER, QUICK, write

pytestmark = pytest.mark.filterwarnings("ignore::te_chain.inputs.messages.InputWarning")

HEAD = "participant,bus,side,quantity_kwh,price\n"
CLEAN = HEAD + "grid,1,sell,inf,0.3\nMüller,7,buy,1200.5,-0.125\n"
EXPECTED = [
    ("grid", 0, Side.SELL, None, 300_000_000, 0),
    ("Müller", 2, Side.BUY, 4_321_800_000, -125_000_000, 0),
]


def values(path, **options):
    rows = read_bids(path, FEEDER, **options)
    return [(r.participant, r.bus, r.side, r.quantity_j, r.price_nano, r.period) for r in rows]


def workbook(folder, **sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "bids.xlsx")
    return folder / "bids.xlsx"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert values(write(tmp_path, CLEAN, encoding=encoding)) == EXPECTED


def test_a_code_page_is_never_guessed_silently(tmp_path, monkeypatch):
    with pytest.warns(InputWarning, match="line 3.*Windows-1252"):
        values(write(tmp_path, CLEAN, encoding="cp1252"))
    path = write(tmp_path, CLEAN.replace("Müller", "Школа"), encoding="cp1251")
    with pytest.raises(InputError, match="TE_CHAIN_CODE_PAGE"):
        values(path)
    monkeypatch.setenv("TE_CHAIN_CODE_PAGE", "cp1251")
    assert values(path)[1][0] == "Школа"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", " ,  "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        'Bids, "March"\n\n' + CLEAN.replace("\n", "\n,,,,\n\n") + "# the end\n",
        CLEAN + HEAD,
        CLEAN.replace("1200.5", '"1,200.5"').replace("-0.125", "(0.125)"),
        CLEAN.replace("1200.5", '"1200,5"').replace("-", "\u2212"),
        CLEAN.replace("0.3", "€0.3").replace("-0", "-€0"),
        CLEAN.replace(",7,", ",7.0,"),
        CLEAN.replace(",7,", ",MÜHLE,").replace("ü", "u\u0308"),
        "PRICE,Side,Quantity (kWh),Bus,Participant,Note\n"
        "0.3,SELL,Inf,1,grid,\n-.125,Buy,1200.5,7,Müller,hi\n",
        "participant;bus;side;Quantity [MWh];Price (€/MWh)\ngrid;1;sell;inf;300\nMüller;7;buy;1,2005;-125\n",
        "participant,bus,side,QuantityWh,price\n".replace("Wh", " in Wh")
        + "grid,1,sell,inf,.3\nMüller,7,buy,1200500,-.125",
        "participant,bus,side,quantityKWh,price_ct_per_kwh\ngrid,1,sell,inf,30\nMüller,7,buy,1200.5,-12.5\n",
    ],
)
def test_ordinary_files_read_like_the_clean_one(tmp_path, text):
    assert values(write(tmp_path, text)) == EXPECTED


def test_workbook(tmp_path):
    rows = [["Bids"], [], [None, *HEAD.strip().split(",")], [None, "grid", 1, "sell", "inf", 0.1 + 0.2]]
    rows += [[], [None, "Müller", 7.0, "buy", "1200.5", -0.125]]
    assert values(workbook(tmp_path, notes=[["Read me"]], bids=rows)) == EXPECTED
    with pytest.raises(InputError, match="each hold such a table"):
        values(workbook(tmp_path, old=rows, new=rows))
    rows[3][-1] = "=1/3"
    with pytest.raises(InputError, match=r"sheet 'bids', row 4: .*formula with no saved value"):
        values(workbook(tmp_path, bids=rows))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEAD + "a,9,buy,1,1", "row 2: the network has no bus '9'"),
        (HEAD + "a,Muhle,buy,1,1", "did you mean 'Mühle'"),
        (HEAD + "\n\na,2,bye,1,1", "row 4: side is 'bye'"),
        (HEAD + "a,2,buy,-1,1", "must be at least 0"),
        (HEAD + "a,2,buy,1,nan", "not a number"),
        (HEAD + "a,2,buy,1_0,1", "not a number"),
        (HEAD + "a,2,buy,1,inf", "as large as"),
        (HEAD + "a,2,buy,1e9,1", "must be at most"),
        (HEAD + "a,2,buy,1,1e6", "must be at most"),
        (HEAD + "a,2,buy,1", "price is empty"),
        (HEAD + "a,2,buy,inf,1", "only the grid"),
        (HEAD + "a,2,buy,1,5,3", "more cells"),
        (HEAD.replace("\n", ",note\n") + "a,2,buy,1,5,\na,2,buy,1,5,3,", "row 3: it has more cells"),
        (HEAD + 'a,2,buy,"1,250",3', "could be 1.250 or 1250"),
        (HEAD.replace(",", ";") + "a;2;buy;1.250;3", "could be 1.250 or 1250"),
        (HEAD + '"a,2,buy,1,1\nb,2,buy,1,1\nc",2,buy,1,1', "row 2: .*(not closed|one line)"),
        (HEAD + "#a,2,buy,1,1", "starts with '#'"),
        (HEAD + "DSO,2,buy,1,1", "reserved"),
        (HEAD + "Ann,2,buy,1,1\nann,2,buy,1,1", "only by letter case"),
        (HEAD + "a,2,buy,1,€1\na,2,buy,1,£1", "row 3: .*not in £"),
        (HEAD.replace("_kwh", "_kw"), "unit of 'quantity_kw' is not clear"),
        (HEAD.replace("_kwh", ""), "unit of 'quantity' is not clear"),
        (HEAD.replace("price", "price (k€/MWh)"), "is not clear"),
        (HEAD.replace("price", "price,Price (EUR/MWh)"), "both give price"),
        (HEAD.replace("price", "price,perod"), "did you mean 'period'"),
        (
            HEAD.replace("price", "price,date") + "a,2,buy,1,1,2025-01-01\na,2,buy,1,1,2025-01-02",
            "different dates",
        ),
        (HEAD.replace("side,", ""), "row 1: the header lacks side"),
        (HEAD.replace("price", "price,period") + "a,2,buy,1,1,0", "period is 0"),
        (HEAD.replace("price", "price,period") + "a,2,buy,1,1,1\na,2,buy,1,1,", "row 3: period is empty"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"file\.csv.*{message}"):
        values(write(tmp_path, text))


def test_other_numbers_settle_a_thousands_separator(tmp_path):
    with pytest.warns(InputWarning, match="read as 1250"):
        assert values(write(tmp_path, HEAD.replace(",", ";") + "a;2;buy;1.250;3,5"))[0][3] == 1250 * 3_600_000


@pytest.mark.parametrize("text", [HEAD.replace("price", "price (GBP/kWh)"), HEAD + "a,2,buy,1,£1"])
def test_another_currency_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"GBP|£"):
        values(write(tmp_path, text), currency="EUR")


def test_a_title_gives_a_bare_price_its_unit(tmp_path):
    assert values(write(tmp_path, "All in EUR/MWh\n" + HEAD + "a,2,buy,1,3"))[0][4] == 3 * 10**6
    with pytest.raises(InputError, match="is in SEK"):
        values(write(tmp_path, "Prices in SEK\n" + HEAD + "a,2,buy,1,3"), currency="EUR")


@pytest.mark.parametrize("head", ["Cap 3000 EUR/MWh\n" + HEAD, HEAD.replace("kwh", "mwh")])
def test_a_bare_price_beside_mwh_draws_a_warning(tmp_path, head):
    with pytest.warns(InputWarning, match="price for one kWh"):
        assert values(write(tmp_path, head + "a,2,buy,1,3"))[0][4] == 3 * 10**9


def test_times_stand_in_for_periods(tmp_path):
    zone = zone_named("Europe/Berlin")
    clock = Clock(parse_time("2025-03-30 00:00", zone), 3600, zone)
    text = HEAD.replace("\n", ",start\n") + "a,2,buy,1,1,30.03.2025 03:00"
    assert values(write(tmp_path, text), clock=clock)[0][-1] == 2
    with pytest.raises(InputError, match="does not start one of"):
        values(write(tmp_path, text.replace("03:00", "03:10")), clock=clock)


def test_plain_files_need_no_slow_library(tmp_path):
    code = (
        "import sys; from te_chain.inputs.scenario import *; s = scenario_from_files('ieee33', sys.argv[1]);"
        "s.bids(s.shared, s.network(s.shared));"
        "print({'pandas', 'pandapower', 'openpyxl'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, write(tmp_path, CLEAN)], capture_output=True, text=True
    )
    assert done.stdout == "set()\n"


@settings(QUICK, max_examples=300)
@given(st.decimals(-(10**9), 10**9, places=4), st.sampled_from([".,", ",.", ", ", ".'"]), st.booleans())
def test_every_spelling_of_a_number_reads_back(value, marks, grouped):
    text = f"{value:{',' * grouped}f}".translate(str.maketrans(".,", marks))
    assert numbers.readings(text) == {marks[0]: value}


_BIDS = st.lists(
    st.tuples(
        st.sampled_from(["a", "Ö, B; C", 'the "mill"']), st.integers(0, 10**7), st.integers(-(10**5), 10**5)
    ),
    min_size=1,
    max_size=4,
)


@settings(QUICK, max_examples=200)
@given(
    _BIDS,
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.booleans(),
    st.permutations(range(5)),
    st.integers(0, 4),
)
def test_a_file_is_read_rightly_or_refused_as_ambiguous(
    tmp_path, bids, delimiter, mark, grouped, order, places
):
    def spell(whole):
        text = f"{Decimal(whole).scaleb(-places):{',' * grouped}f}"
        return text if mark == "." else text.translate(str.maketrans(".,", ",."))

    # With no other sign of it, a point in a comma- or tab-separated file is a decimal point.
    grouped = grouped and (mark == "." or delimiter == ";" or places not in (0, 3))
    rows = [
        HEAD.strip().split(","),
        *([name, "2", "buy", spell(size), spell(price)] for name, size, price in bids),
    ]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerows([row[at] for at in order] for row in rows)
    scale = Decimal(10) ** -places
    try:
        found = [(row[0], row[3], row[4]) for row in values(write(tmp_path, out.getvalue()))]
    except InputError as error:
        assert "could be" in str(error)
        assert places == 3 or (grouped and places == 0)
    else:
        assert found == [
            (name, round(size * scale * 3_600_000), price * scale * 10**9) for name, size, price in bids
        ]


@pytest.mark.parametrize("name", ["café", "São João", "Þórður", "«Été»", "Åsa Bjørn"])
def test_western_names_and_a_euro_sign_in_windows_1252(tmp_path, name):
    text = f"participant;bus;side;quantity_kwh;Price (€/MWh)\n{name};3;sell;1;250\n"
    with pytest.warns(InputWarning, match="read as Windows-1252"):
        (row,) = read_bids(write(tmp_path, text, encoding="cp1252"), None, currency="EUR")
    assert (row.participant, row.price_nano) == (name, 250_000_000)


@pytest.mark.parametrize("name", ["Müller", "Özil", "Straße"])
def test_one_name_in_two_encodings_is_refused(tmp_path, name):
    row = f"{name},sell,1,2\n"
    path = tmp_path / "bids.csv"
    path.write_bytes(b"participant,side,quantity_kwh,price\n" + row.encode() + row.encode("cp1252"))
    with pytest.raises(InputError, match="line 3: it is neither all UTF-8 nor Windows-1252"):
        read_bids(path, None)
