import csv
import subprocess
import sys
from dataclasses import replace

import pytest

from te_chain.core.orders import Book
from te_chain.core.results import Fill
from te_chain.core.terms import EarnSplit
from te_chain.core.units import to_j
from te_chain.markets import market
from te_chain.markets.display import Chart, Description, Series, Table
from te_chain.markets.double_auction import display as double_auction_display
from te_chain.web import report
from tests.audit.rounds import example, flexibility, local, play, play_seeded, stage_for
from tests.day_ahead import cases as day_ahead
from tests.double_auction import books
from tests.ledger.harness import buy, sell
from tests.web.browser import DESKTOP, PHONE
from tests.web.support import rebuilt

NETWORK, PARTS, CURVES = "The feeder", "Price parts by bus", "Supply and demand"
CHARTS = {
    "dlmp": {NETWORK, PARTS, CURVES},
    "double-auction": {NETWORK, CURVES},
    "day-ahead": {NETWORK, PARTS, CURVES, "Prices over time", "Storage over the day"},
    "real-time": {NETWORK, PARTS, CURVES, "Convergence"},
    "flexibility": {CURVES},
    "p2p": {NETWORK, PARTS, CURVES, "Convergence"},
}


def intact(viewer, path):
    text = viewer.go(path)
    assert not any(
        word in text for word in ("undefined", "NaN", "null", "[object", "Not here", "cannot be shown")
    )
    assert not viewer.overflows(), path
    return text


@pytest.mark.parametrize("name", CHARTS)
def test_every_view_of_every_market(view, tmp_path, name):
    seed = next(s for s in range(99) if name != "day-ahead" or has_storage(day_ahead.random_auction(s)))
    ledger = play_seeded(name, seed, tmp_path).ledger
    found, viewer = rebuilt(ledger), view(ledger, PHONE)
    payouts = found["payouts"]
    assert "Audit passed" in intact(viewer, "rounds/1")
    described = {chart["title"] for chart in found["details"][0]["charts"] if chart["period"] is None}
    assert set(viewer.charts()) >= CHARTS[name] | described
    for figure in viewer.page.locator(".card:has(.chart)").all():
        assert figure.locator(".source a").count() == 1
    intact(viewer, "rounds/1/money")
    assert "Flow of money" in viewer.charts()
    for path in ("rounds/1/orders", "rounds/1/record", f"accounts/{payouts[0]['account']}"):
        intact(viewer, path)
    # Enough accounts to meet every kind of amount in every role.
    for payout in {(own["role"], *own["amounts_units"]): own for own in payouts}.values():
        text = intact(viewer, f"accounts/{payout['account']}/1")
        assert ("You received" in text) == (int(payout["net_units"]) > 0) and "does not explain" not in text
    assert len(viewer.requests) == 1


def test_a_market_describes_its_own_charts_and_tables(view, stage, monkeypatch):
    start = stage.ledger.chain.now()
    charts = [
        Chart(
            "Bids <b>",
            "By home.",
            "Home",
            "{price}",
            ["a", "b"],
            [Series("Limit", [5, float("nan")])],
            "bars",
        ),
        Chart("Flow", "", "", "kW", [start, start + 60], [Series("In", [1, 2])], "steps", x_is_time=True),
        Chart("Another period", "", "", "", [1], [Series("None", [1])], period=1),
    ]
    table = Table("Shadow prices", "Of limits.", ["Line", "Price, {price}"], [("2-3", 1.25), ("3-4", None)])
    monkeypatch.setattr(double_auction_display, "describe", lambda *_: Description(charts, [table]))
    play(stage, local(sell("a", 10, 5), buy("b", 10, 9)))
    viewer = view(stage.ledger)
    assert "Double auction" in intact(viewer, "rounds/1")
    assert viewer.charts() == [CURVES, "Bids <b>", "Flow"]
    assert viewer.traces("Bids <b>")[0]["y"] == [5, None]
    assert "Price, tokens/kWh\n2-3\t1.25" in viewer.card("Shadow prices").inner_text()


def has_storage(auction):
    return any(order.storage for order in auction.book.orders)


def test_the_demo_shows_its_congestion_and_tiers(view):
    planned = example("ieee33-dlmp")
    result, stage = market("dlmp").clear(planned), stage_for(planned)
    record = play(stage, planned, result)
    viewer = view(stage.ledger)
    assert "At its limit: line 2-3." in viewer.card(NETWORK).inner_text()
    assert viewer.traces(NETWORK)[-1]["marker"]["color"] == [own.price_nano / 1e9 for own in result.prices]
    bars = {trace["name"]: trace["y"] for trace in viewer.traces(PARTS)}
    assert bars["Congestion"] == [own.congestion_nano / 1e9 for own in result.prices]
    assert record.accepted.chunks[0].tx_hash in viewer.follow(viewer.card(NETWORK).locator(".source a"))
    viewer.go("rounds/1/money")
    to_provider = sum(viewer.traces("Earnings by tier")[2]["y"])
    assert to_provider == pytest.approx(record.settled[0].to_provider_units / 1e6)
    assert "A line was full" in viewer.follow(viewer.card("Payouts").get_by_text("bus15-buy"))
    assert record.ended_tx in viewer.follow(viewer.page.locator(".source a").first)


def test_a_household_reads_why(view, stage):
    orders = sell("a", 10, 5), sell("a", 5, 8), buy("b", 10, 7)
    planned = replace(local(*orders, earn=EarnSplit()), book=Book.of(orders, {}, {}))
    play(stage, planned, None, lambda due: due | {"b": [to_j(-11)]})
    play(stage, flexibility([sell("c", 10, 2)], 10, c=-30), None, lambda due: {"c": [to_j(-24)]})
    viewer = view(stage.ledger)
    text = viewer.go(f"accounts/{stage.keys['b'].address}/1")
    # 50 for the energy, half of the 20 that it saved, and 9 for one more kWh.
    for words in (
        "You paid 69.00 tokens.",
        "You bought 10 kWh at 5.0000 tokens/kWh.",
        "You traded 20.00 tokens better than your own limits",
        "tier TVP, which keeps 50%",
        "than you had traded: 1 kWh at 9.0000 tokens/kWh.",
        "Filled: the price was below your limit.",
    ):
        assert words in text
    assert "Not filled: no more was matched" in viewer.go(f"accounts/{stage.keys['a'].address}/1")
    text = viewer.go(f"accounts/{stage.keys['c'].address}/2")
    assert "a change of 6 kWh. The missing 4 kWh earns no reward, and costs 3.0000" in text
    assert "You neither paid nor received" in text


def test_a_phone_shows_outcomes_without_scrolling_and_version_1_lists_its_unpaid_surplus(view):
    stage = stage_for(local(sell("a", 200, 1), buy("b", 200, 1)), version=1)
    play(stage, local(sell("a", 1, 5), buy("b", 1, 5)), None, lambda _: {"a": [to_j(101)], "b": [to_j(-3)]})
    viewer = view(stage.ledger, PHONE)
    for path, title in (("rounds", "Average price"), ("rounds/1/orders", "Price")):
        viewer.go(path)
        box = viewer.page.get_by_role("columnheader", name=title, exact=True).first.bounding_box()
        assert box["x"] + box["width"] < PHONE[0]
    text = viewer.go("rounds/1/money")
    assert "Surplus not paid" in text and "82.00" in text
    assert "a (82); 82 tokens in all." in viewer.go("rounds/1/record")
    assert "You owe this part" in intact(viewer, f"accounts/{stage.keys['b'].address}/1")
    assert viewer.page.locator("main .gain").count() == 0 and viewer.page.locator("main .debt").count() == 1


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_rounds_in_every_state(view, history, size):
    viewer = view(history.ledger, size)
    states = viewer.card("All rounds").locator(".badge").all_inner_texts()
    assert states == ["Open", "Cleared", "Settled", "Cancelled", "Cancelled", "Settled"]
    for number, words in ((3, "was cancelled"), (5, "Nobody has been paid yet"), (6, "no result yet")):
        assert words in intact(viewer, f"rounds/{number}/money")
        for path in ("rounds/{}", "rounds/{}/record", f"accounts/{history.keys['c'].address}/{{}}"):
            intact(viewer, path.format(number))
    assert "Bond forfeited" in intact(viewer, f"accounts/{history.keys['d'].address}")
    assert "20.00 tokens of this did not come out of your balance" in intact(
        viewer, f"accounts/{history.keys['a'].address}/1"
    )
    for path in ("accounts", "transactions", "audit"):
        intact(viewer, path)
    for path in ("rounds/7", "rounds/1/constructor", "accounts/0x1", "transactions/0x1", "<b>", "nowhere"):
        assert "Not here" in viewer.go(path)


def test_the_chart_of_prices_leaves_gaps_empty_and_a_point_opens_its_round(view, history):
    viewer = view(history.ledger)
    # Days lie between the three rounds that have a price, and no price is drawn over them.
    (mean,) = (
        own for own in viewer.traces("Prices over time") if own.get("name") == "Average paid to sellers"
    )
    assert [price is None for price in mean["y"]] == [False, False, True] * 3
    assert all(viewer.traces("Prices over time")[-1]["marker"]["size"])
    box = viewer.page.locator(".chart .points .point").nth(1).bounding_box()
    viewer.page.mouse.move(box["x"], box["y"], steps=3)
    viewer.page.wait_for_selector(".hovertext")
    viewer.page.mouse.click(box["x"], box["y"])
    viewer.page.get_by_role("heading", name="Round 4").wait_for()
    assert viewer.page.url.endswith("#/rounds/4")


def test_a_deployment_with_no_round(view, stage):
    viewer = view(stage.ledger)
    assert "No round has opened yet." in intact(viewer, "")
    assert "Registration" in intact(viewer, "transactions")


def test_a_failed_audit_is_on_every_page(view, stage):
    planned = local(sell("a", 10, 5), buy("b", 10, 9))
    play(
        stage, planned, replace(market(planned.market).clear(planned), fills=(Fill(to_j(10), 8 * 10**9),) * 2)
    )
    viewer = view(stage.ledger, PHONE)
    assert "Audit failed" in viewer.page.inner_text("header")
    assert "failed its audit" in intact(viewer, f"accounts/{stage.keys['b'].address}/1")
    intact(viewer, "audit")
    assert "Fills checked" in viewer.follow(viewer.card("Findings").locator("a:has(code)").first)


def test_names_stay_text(view):
    names = ["</script><img src=x>", '=SUM(1,"2")', "<b>%{x}</b> $a$ &lt;"]
    orders = [books.sell(names[0], 10, 5), books.buy(names[1], 4, 9, bus=1), books.buy(names[2], 4, 9, bus=2)]
    feeder = books.feeder()
    buses = tuple(replace(bus, name=f"<i>{at}</i>") for at, bus in enumerate(feeder.buses))
    planned = books.auction_of(*orders, network=replace(feeder, buses=buses))
    evidence = {"storage": {names[2]: [1]}, "convergence": [{"iteration": 1, "<i>k</i>": 2}]}
    stage = stage_for(planned)
    stage.open = lambda auction, opened=stage.open: opened(auction, "<i>€</i>")
    play(stage, planned, replace(market(planned.market).clear(planned), evidence=evidence))
    viewer = view(stage.ledger)
    page = viewer.page
    page.get_by_role("figure", name=NETWORK).evaluate(
        "c => Plotly.Fx.hover(c, [{curveNumber: 1, pointNumber: 1}])"
    )
    page.wait_for_selector(".hovertext")
    assert "Bus <i>1</i>" in page.text_content(".hovertext")
    labels = page.locator("svg text").all_text_contents()
    assert {"<i>2</i>", names[2], "<i>k</i>", "<i>€</i>/kWh"} <= set(labels)

    text = viewer.go("rounds/1/money")
    labels = " ".join(page.locator("svg text").all_text_contents())
    assert all(name in text and name in labels for name in names)
    assert page.locator("main img, main i, svg a").count() == 0
    with page.expect_download() as saved:
        viewer.card("Payouts").get_by_text("Download CSV").click()
    with saved.value.path().open(encoding="utf-8-sig", newline="") as file:
        nets = {row["Participant"]: row["Net"] for row in csv.DictReader(file)}
    assert [nets[names[0]], nets[f"'{names[1]}"], nets[names[2]]] == ["40.000000", "-20.000000", "-20.000000"]


def test_a_long_report_says_what_it_leaves_out(view, history):
    viewer = view(history.ledger, detail_bytes=1)
    assert "of rounds 6 to 6 only" in viewer.page.inner_text("#notices")
    assert viewer.card("All rounds").locator("tbody tr").count() == 6
    assert "leaves out the details of round 1" in viewer.go("rounds/1")
    assert "in 1 round" in viewer.go(f"accounts/{history.keys['a'].address}")


def test_ten_thousand_participants_are_paged(view, history, monkeypatch):
    """The crowd is copies of one real payout, as so many bids would take minutes."""

    def crowded(store, detail_bytes, blocks=report._blocks):
        model = next(store.items("payouts", {}))
        for at in range(10_000):
            address = f"0x{at:040}"
            store.db.execute("INSERT INTO names VALUES (?, ?, ?)", (address, *[f"home {at}"] * 2))
            store.add("payouts", [model | {"account": address}])
        return blocks(store, detail_bytes)

    monkeypatch.setattr(report, "_blocks", crowded)
    viewer = view(history.ledger)
    viewer.go("rounds/1/money")
    card = viewer.card("Payouts")
    assert card.locator("tbody tr").count() == 25
    card.get_by_role("button", name="Last").click()
    card.get_by_text("10,001 to 10,004 of 10,004").wait_for()
    card.get_by_role("searchbox").fill("Home 777")
    card.get_by_text("home 7779").wait_for()
    assert card.locator("tbody tr").count() == 11


def test_the_report_loads_no_web_framework_and_no_plotly():
    code = "import sys, te_chain.web.report; print({'flask', 'plotly', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_prices_by_phase(view, tmp_path):
    commands = pytest.importorskip("tests.three_phase.test_commands")
    path = commands.scenario(tmp_path, commands.GRID + "car,h.2,buy,30,0.5\n")
    ran = commands.te_chain("run", path, "--out", tmp_path / "out", "--json")
    viewer = view((tmp_path / "out" / "report.html").as_uri())
    traces = {trace["name"]: sorted(trace["y"]) for trace in viewer.traces("Prices by phase")}
    assert list(traces) == ["Phase 1", "Phase 2", "Phase 3"]
    assert traces["Phase 2"] == sorted(row["price"] for row in ran["prices"] if row["bus"].endswith(".2"))
    assert "At its limit: line h." in viewer.card(NETWORK).inner_text()
