"""The money rules, on a real EVM. Expected amounts are worked by hand."""

import random
from dataclasses import replace
from datetime import date
from zoneinfo import ZoneInfo

import pytest

from te_chain.core import settlement
from te_chain.core.orders import Order, Role, Side
from te_chain.core.settlement import Reading
from te_chain.core.tariff import DAY_S, Fees, Prices, midnight_utc_s, odd_days
from te_chain.core.terms import Rule
from te_chain.core.units import to_j, to_nano
from te_chain.ledger import accounts, bidding, periods, posting, settling, tariffs
from te_chain.ledger.records import Phase
from tests.ledger.desk import CAPACITY_W, DAY, HOMES, HOUR, NOON, Desk, actual, at_noon, estimate
from tests.ledger.harness import bid, refused


@pytest.fixture(scope="module")
def deployed():
    return Desk()


@pytest.fixture
def desk(deployed):
    snapshot, paid_in = deployed.chain.snapshot(), dict(deployed.paid_in)
    yield deployed
    deployed.chain.revert(snapshot)
    deployed.paid_in = paid_in


TRADES = [("c", -2, 0.2), ("d", -6, 0.2), ("e", 10, 0.2), ("f", 10, 0.9), ("g", -10, -0.5), ("h", -6, 0.2)]
METERED_KWH = {"a": -4, "b": 5, "c": -3, "d": -6.001, "e": 7, "f": -1, "g": 0, "h": -4, "j": -60}
ENDS_WITH = {
    "a": -1.2,
    "b": 0.4,
    "c": -0.65,
    "d": -1.2003,
    "e": 1.1,
    "f": -0.3,
    "g": 0,
    "h": -1.04,
    "j": 55.2,
}


def test_the_worked_examples_under_a_tariff(desk):
    desk.publish(*HOMES)
    desk.trade(*TRADES, ("i", 10, 0.2), ("j", -100, 0.2))
    desk.trade(("c", -1, 0.25))
    desk.request("j", 40, 1.8, baseline_kwh=-100)
    desk.meter(i=at_noon(estimate(5)), **{name: at_noon(actual(kwh)) for name, kwh in METERED_KWH.items()})
    assert {name: desk.gain(name) for name in HOMES} == {**ENDS_WITH, "i": 0.5}
    desk.meter(i=at_noon(actual(10)))
    assert {name: desk.gain(name) for name in HOMES} == {**ENDS_WITH, "i": 2}
    desk.assert_whole()


def test_the_worked_examples_in_a_lone_round(desk):
    desk.trade(*TRADES[1:])
    desk.meter(NOON, **{name: [actual(METERED_KWH[name])] for name in "defgh"})
    assert {name: desk.gain(name) for name in "defgh"} == {name: ENDS_WITH[name] for name in "defgh"}
    assert desk.ledger.round(1).phase is Phase.SETTLED
    payouts = settling.net_payouts_units(desk.ledger, desk.ledger.round(1))
    assert payouts[desk.address["supplier"]] == desk.gain_units("supplier") == 15_040_300
    desk.assert_whole()


def test_rounds_inside_another_share_its_period_with_no_tariff(desk):
    desk.request("j", 40, 1.8, baseline_kwh=-100)  # Opened first, so the energy round takes it over.
    desk.trade(("c", -2, 0.2, 1), ("j", -100, 0.2, 1), start_utc_s=NOON - HOUR, periods=2)
    desk.trade(("c", -1, 0.25), start_utc_s=NOON + 900, period_s=900, shortfall_price_nano=to_nano(9))
    desk.meter(NOON - HOUR, c=[actual(0), actual(-3)], j=[actual(0), estimate(-100)])
    assert (desk.gain("c"), desk.gain("j")) == (-0.65, -20)
    desk.meter(NOON - HOUR, j=[None, actual(-60)])
    assert (desk.gain("j"), desk.gain("requester")) == (55.2, -72)
    with refused("BillIsFinal"):
        desk.meter(NOON - HOUR, c=[actual(0), actual(-4)])
    desk.assert_whole()


def test_periods_never_overlap(desk):
    desk.trade(("a", 1, 0.2))
    with refused("Straddles"):
        desk.open(start_utc_s=NOON + 1800)
    with refused("Straddles"):
        desk.open(start_utc_s=NOON - HOUR, periods=3)
    with refused("NotWholeIntervals"):
        desk.open(Rule.FLEX_UNIFORM, period_s=1800)
    desk.meter(NOON, a=[actual(1)])
    with refused("PeriodClosed"):
        desk.open()
    with refused("TariffTooEarly"):
        desk.publish()
    desk.publish(start_utc_s=DAY + DAY_S)
    with refused("Straddles"):
        desk.open(start_utc_s=DAY + 2 * DAY_S - HOUR, periods=2)


def test_the_time_of_a_cancelled_round_can_be_opened_anew(desk):
    desk.chain.wait_until(desk.ledger.opening(desk.open()).result_deadline)
    desk.trade(("a", 1, 0.2, 1), start_utc_s=NOON - 1800, periods=2)
    desk.meter(NOON - 1800, a=[actual(0), actual(1)])
    assert desk.gain("a") == 0.2


def test_a_member_pays_the_tariff_when_its_round_is_cancelled_or_voided(desk):
    desk.publish("a", "b")
    lapsed = desk.open()
    desk.send(
        "a", *bidding.bid_txs(desk.ledger, lapsed, bid(Order("a", 0, Side.BUY, to_j(50), to_nano(0.1))))
    )
    desk.trade(("b", -50, 5), void_window_s=HOUR)
    with refused("NotArbiter"):
        desk.send("operator", posting.void_tx(desk.ledger, 2, "wrong prices"))
    desk.send("arbiter", posting.void_tx(desk.ledger, 2, "wrong prices"))
    desk.meter(a=at_noon(actual(-50)), b=at_noon(actual(-50)))
    assert (desk.gain("a"), desk.gain("b"), desk.gain("grid")) == (-15, -15, 0)
    desk.assert_whole()


def test_a_result_cannot_be_voided_once_it_is_payable(desk):
    desk.trade(("b", -50, 5), void_window_s=HOUR)
    desk.chain.wait_until(desk.ledger.round(1).payable_at)
    with refused("TooLateToVoid"):
        desk.send("arbiter", posting.void_tx(desk.ledger, 1, "late"))


def test_a_kwh_is_paid_as_energy_or_as_one_reduction(desk):
    desk.publish("a", "b")
    desk.trade(("a", 96, 0.2))
    desk.request("a", 96, 1, baseline_kwh=0)
    desk.request("b", 40, 1, baseline_kwh=-100)
    desk.request("b", 40, 2, baseline_kwh=-100)
    desk.finish_rounds(newest_first=True)
    desk.meter(a=at_noon(actual(96)), b=at_noon(actual(-50)))
    assert desk.gain("a") == 19.2
    # It reduced by 50: 40 for the earlier request and 10 for the later, and it bought 50 at the tariff.
    assert desk.gain("b") == 40 + 20 - 15


def test_a_downward_request_pays_for_less_export(desk):
    desk.request("a", 40, 1, baseline_kwh=100, downward=True)
    desk.meter(NOON, a=[actual(70)])
    assert (desk.gain("a"), desk.gain("requester")) == (30, -30)


@pytest.mark.parametrize("wash_kwh", [0, 90])
def test_storage_that_does_nothing_keeps_none_of_its_uplift(desk, wash_kwh):
    desk.deposit("dso", 100)
    desk.send("dso", desk.ledger.exchange.tx("pledge", 100 * desk.token))
    orders = [
        Order("a", 0, Side.BUY, to_j(10), to_nano(0.1), 0, storage=True),
        Order("a", 0, Side.SELL, to_j(10), to_nano(0.9), 1, storage=True),
        Order("grid", 0, Side.SELL, to_j(10), to_nano(0.05), 0),
        Order("grid", 0, Side.BUY, to_j(10), to_nano(0.4), 1),
    ]
    if wash_kwh:
        orders += [Order("a", 0, side, to_j(wash_kwh), to_nano(0.05), 0, storage=True) for side in Side]
    positions = desk.clear(
        desk.open(Rule.DAY_AHEAD, bond=100, periods=2), orders, [to_nano(0.05), to_nano(0.4)]
    )
    assert positions["a"].cash_units == 8 * desk.token  # 3.5 from the trades, and 4.5 of uplift
    desk.meter(NOON, a=[actual(0), actual(0)])
    assert desk.gain("a") == 0


def test_proceeds_stay_locked_until_the_first_run_and_then_anyone_can_free_them(desk):
    desk.publish()
    desk.trade(("a", 10, 0.9))
    desk.finish_rounds()
    assert (desk.gain("a"), desk.gain("grid"), periods.held_count(desk.ledger, DAY)) == (0, -9, 1)
    early = periods.closing_txs(desk.ledger, desk.period(), desk.period().meter_deadline)
    with refused("NotMeter"):
        desk.send("stranger", *early)
    desk.chain.wait_until(desk.period().meter_deadline)
    desk.send("stranger", *early)
    assert (desk.gain("a"), periods.held_count(desk.ledger, DAY)) == (9, 0)
    desk.meter(a=at_noon(actual(0)))
    assert desk.gain("a") == 0
    desk.chain.wait_until(desk.period().final_at)
    with refused("PastFinalDate"):
        desk.meter(a=at_noon(actual(10)))
    desk.assert_whole()


def test_the_meter_bills_only_the_time_and_capacity_that_were_accepted(desk):
    desk.publish("a")
    desk.trade(("b", -1, 0.2))
    for name in "ab":
        desk.register(name, Role.PLAYER, 10**9)
    desk.meter(a=at_noon(actual(-(10**6))), b=[actual(-(10**6))] * 24)
    assert desk.gain("a") == -200 * 0.3
    assert desk.gain("b") == -59.9  # 1 kWh at 0.2 and 199 at 0.3, in the one hour that it bid for
    with refused("NothingToBill"):
        desk.meter(c=at_noon(actual(-1)))
    desk.act("a", "Leaving")
    desk.meter(DAY + DAY_S, a=at_noon(actual(-1)))  # It left during this day.
    with refused("NothingToBill"):
        desk.meter(DAY + 2 * DAY_S, a=at_noon(actual(-1)))


def test_a_days_prices_stay_within_the_bounds_and_never_change(desk):
    desk.publish("a")
    prices = Prices.flat(to_nano(-0.1), to_nano(-0.2), 24)
    with refused("PriceOutsideTariff"):
        desk.send("operator", tariffs.prices_tx(desk.ledger, DAY, Prices.flat(to_nano(1.01), 0, 24)))
    desk.send("operator", tariffs.prices_tx(desk.ledger, DAY, prices))
    with refused("PricesFixed"):
        desk.send("operator", tariffs.prices_tx(desk.ledger, DAY, prices))
    desk.meter(a=[actual(-10), actual(3), *[None] * 22])
    assert desk.gain("a") == 0.4


def test_fees_and_tax_reach_their_payees_and_follow_corrections(desk):
    desk.publish("a", fees=Fees(to_nano(0.5), to_nano(0.07), to_nano(0.02)))
    desk.trade(("a", -6, 0.2))
    desk.meter(a=at_noon(estimate(-20)))
    desk.meter(a=at_noon(actual(-10)))
    gains = {name: desk.gain(name) for name in ("a", "supplier", "dso", "tax")}
    assert gains == {"a": -3.8, "supplier": 1.7, "dso": 0.7, "tax": 0.2}
    assert desk.period().gains_units()[desk.address["supplier"]] == 1_700_000


def test_a_day_follows_the_clocks(desk):
    zone, first = ZoneInfo("Europe/Berlin"), date(2024, 10, 26)
    span = {"start_utc_s": midnight_utc_s(first, zone), "end_utc_s": midnight_utc_s(date(2025, 6, 1), zone)}
    desk.publish("a", odd_days=odd_days(first, date(2025, 6, 1), zone), **span)
    for day, hours in ((date(2024, 10, 27), 25), (date(2024, 10, 28), 24), (date(2025, 3, 30), 23)):
        before = desk.gain_units("a")
        desk.meter(midnight_utc_s(day, zone), a=[actual(-1)] * hours)
        assert desk.gain_units("a") - before == -300_000 * hours


def test_a_charge_comes_out_of_the_balance_and_the_rest_is_debt(desk):
    desk.publish("a", "b")
    desk.withdraw("a", 990)
    desk.meter(a=at_noon(actual(-100)), b=at_noon(actual(-0.001)))
    assert (desk.balances("a").free_units, desk.balances("a").debt_units) == (0, 20_000_000)
    assert (desk.balances("b").free_units, desk.balances("b").debt_units) == (999_999_700, 0)
    pair = (desk.address["a"], desk.address["supplier"])
    desk.deposit("a", 5)
    assert accounts.debts_units(desk.ledger) == {pair: 15_000_000}
    with refused("InDebt"):
        desk.withdraw("a", 0)
    desk.meter(DAY + DAY_S, a=at_noon(actual(100)))
    desk.send("supplier", desk.ledger.exchange.tx("forgive", desk.address["a"], 4_000_000))
    assert accounts.debts_units(desk.ledger) == {pair: 3_000_000}
    desk.deposit("a", 10)
    desk.withdraw("a", 7)
    assert desk.gain("supplier") == 18.0003
    desk.assert_whole()


def test_what_the_supplier_cannot_pay_is_owed_and_paid_oldest_first(desk):
    desk.publish("a", "b", "c")
    desk.withdraw("supplier", 99_999)
    desk.meter(**{name: at_noon(actual(100)) for name in "abc"})
    assert [desk.gain(name) for name in "abc"] == [1, 0, 0]
    desk.deposit("supplier", 10)
    assert [desk.gain(name) for name in "abc"] == [8, 3, 0]
    desk.deposit("supplier", 100)
    assert [desk.gain(name) for name in ("a", "b", "c", "supplier")] == [8, 8, 8, -24]


def test_cover_stays_until_the_member_has_left_and_its_days_are_final(desk):
    desk.publish("a", cover_micro=50_000_000)
    with refused("CoverNeeded"):
        desk.withdraw("a", 951)
    desk.withdraw("a", 950)
    desk.meter(a=at_noon(actual(-100)))
    desk.act("a", "Leaving")
    desk.chain.wait_until(DAY + 37 * DAY_S - 10)
    with refused("CoverNeeded"):
        desk.withdraw("a", 20)
    with refused("RejoinLeavesGap"):
        desk.join("a", DAY + 30 * DAY_S)
    desk.chain.wait_until(DAY + 38 * DAY_S)
    desk.withdraw("a", 20)


def test_a_correction_costs_gas_only_for_the_meters_that_changed(desk):
    desk.publish(*HOMES)
    readings = dict.fromkeys(HOMES, at_noon(actual(-1)))
    desk.meter(**readings)
    assert desk.meter(**readings) == 0
    desk.meter(**{**readings, "a": at_noon(actual(-2))})
    assert [len(runs) for runs in desk.period().runs.values()] == [2] + [1] * 9


def test_first_bills_on_actual_readings_are_corrected_by_their_proofs(desk):
    desk.publish(*HOMES)
    desk.trade(("a", -2, 0.2), ("c", -2, 0.2))
    desk.trade(("a", -1, 0.2))
    desk.meter(j=at_noon(estimate(-9)))
    # Two trees, of seven bills and of three. The first also holds a correction, and the second an estimate.
    desk.meter(**dict.fromkeys("abcjdef", at_noon(actual(-1))))
    desk.meter(g=at_noon(actual(-1)), h=at_noon(estimate(-1)), i=at_noon(actual(-1)))
    period = desk.period()
    assert {name for name in HOMES if period.is_in_tree(desk.address[name])} == set("abcdefgi")
    for names in ("fa", "ijh", "bcdeg", HOMES):
        desk.meter(**dict.fromkeys(names, at_noon(actual(-4 if names == HOMES else -2))))
    expected = {"a": -900_000, "c": -1_000_000}
    assert [desk.gain_units(name) for name in HOMES] == [expected.get(name, -1_200_000) for name in HOMES]
    desk.assert_whole()


def test_batches_allow_for_every_account_falling_into_debt(desk):
    desk.publish(*HOMES)
    desk.trade(*((name, -1, 0.2, hour) for name in HOMES for hour in range(8)), periods=8)
    for name in "abc":
        desk.request(name, 2, 1, -3)
    for name in HOMES:
        desk.withdraw(name, desk.balances(name).free_units // 10**6)
    for kwh in (-50, -90):
        used_gas = desk.meter(**{name: [actual(kwh)] * 24 for name in HOMES})
        period = desk.period()
        assert all(desk.balances(name).debt_units for name in HOMES)
        assert used_gas < sum(periods._most_gas(period, account) for account in period.accounts)


def _random_round(desk, chance, homes):
    period_s = chance.choice([60, 900, HOUR, 5000])
    count = chance.randint(1, 3)
    trades = [
        (
            name,
            chance.choice([-1, 1]) * chance.uniform(0.01, 1),
            chance.uniform(-1, 1),
            chance.randrange(count),
        )
        for name in homes
        for _ in range(chance.randint(0, 2))
    ]
    return desk.trade(*trades, start_utc_s=NOON + 60 * chance.randrange(60), period_s=period_s, periods=count)


@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_corrections_ends_where_one_bill_on_the_last_readings_would(desk, seed):
    chance, homes = random.Random(seed), "abcd"
    fees = Fees(*(chance.randrange(10**8) for _ in range(3)))
    desk.publish("a", "b", "c", interval_s=1800, fees=fees)
    desk.withdraw("a", 950)
    prices = Prices(*(tuple(chance.randint(-(10**9), 10**9) for _ in range(48)) for _ in range(2)))
    desk.send("operator", tariffs.prices_tx(desk.ledger, DAY, prices))
    rounds = [_random_round(desk, chance, homes) for _ in range(3)]
    rounds += [
        desk.request(
            name, 2, 1, chance.uniform(-3, 1), shortfall_price_nano=10**8, downward=chance.random() < 0.3
        )
        for name in "bbd"
    ]
    last = {}
    for _ in range(3):
        for name in homes:
            scale_j = chance.choice([to_j(1), to_j(150)])
            last[name] = [
                Reading(chance.randint(-scale_j, scale_j)) if chance.random() < 0.9 else None
                for _ in range(48)
            ]
        desk.meter(**dict(chance.sample(sorted(last.items()), len(last))))
    period = desk.period()
    for name in homes:
        held = [positions[name] for positions in rounds if name in positions]
        capacity = {"import_w": CAPACITY_W, "export_w": CAPACITY_W}
        readings = period.readings(desk.address[name])
        assert all(new is None or new == kept for new, kept in zip(last[name], readings, strict=True))
        bill = settlement.bill(
            period.span, prices, held, readings, member=name != "d", fees=fees, decimals=6, **capacity
        )
        assert period.runs[desk.address[name]][-1].bill == bill
        assert desk.gain_units(name) == sum(position.gain_units for position in held) + bill.total_units
        assert [replace(position, provider_units=0) for position in held] == period.positions[
            desk.address[name]
        ]
    desk.assert_whole()


@pytest.mark.parametrize("seed", range(2))
def test_selling_or_buying_what_is_not_delivered_never_gains(desk, seed):
    chance = random.Random(seed)
    desk.publish(interval_s=1800)
    prices = Prices(*(tuple(chance.randint(-(10**9), 10**9) for _ in range(48)) for _ in range(2)))
    desk.send("operator", tariffs.prices_tx(desk.ledger, DAY, prices))
    for _ in range(3):
        sides = ((name, (-1) ** index) for index, name in enumerate(HOMES))
        trades = [(name, sign * chance.uniform(0.1, 9), chance.uniform(-2, 2)) for name, sign in sides]
        desk.trade(*trades, start_utc_s=NOON + 60 * chance.randrange(60), period_s=chance.choice([900, 5000]))
    desk.meter(**{name: [actual(0)] * 48 for name in HOMES})
    assert max(desk.gain_units(name) for name in HOMES) <= 0
