"""The services besides demand reduction, the penalty, and the price trace."""

import pytest

import te_chain
from te_chain.core.errors import InputError
from te_chain.inputs.scenario import load_scenario
from te_chain.markets.display import describe
from te_chain.scenarios import load_simulation

# The farm usually exports 50 kWh, and the shop draws 40. They ask 0.2 and 0.4.
OFFERS = "participant,alpha,beta,max_kwh,baseline_kwh\nfarm,0,0.2,30,-50\nshop,0,0.4,30,40\n"


def write(folder, keys):
    (folder / "offers.csv").write_text(OFFERS)
    path = folder / "scenario.yaml"
    path.write_text(f"market: flexibility\nbids: offers.csv\nrequest_kwh: 40\nreward: 1\n{keys}")
    return path


@pytest.mark.parametrize(
    ("service", "downward", "title", "unit"),
    [
        ("raise-generation", False, "Rise in generation", "kWh"),
        ("cut-generation", True, "Cut in generation", "kWh"),
        ("raise-demand", True, "Rise in demand", "kWh"),
        ("inject-reactive", False, "Reactive power injected", "kvarh"),
        ("absorb-reactive", True, "Reactive power absorbed", "kvarh"),
    ],
)
def test_each_service_has_its_direction_and_its_chart(tmp_path, service, downward, title, unit):
    simulation = load_simulation(load_scenario(write(tmp_path, f"service: {service}")))
    auction = simulation.auction(0)
    result = simulation.clear(auction)
    assert result.baselines_j["farm"] == 50 * 3_600_000 and auction.terms.downward is downward
    (chart,) = describe(auction, result).charts
    assert (chart.title, chart.y_label, chart.series[1].y) == (title, unit, [30, 10])


@pytest.mark.parametrize("service", ["raise-generation", "cut-generation"])
def test_the_chain_pays_for_delivery_and_charges_the_penalty(tmp_path, service):
    keys = f"service: {service}\npenalty: 0.5\ndelivered_kwh: {{farm: 20, shop: 10}}"
    outcome = te_chain.run_scenario(write(tmp_path, keys))
    assert outcome["audit"]["ok"]
    assert outcome["payouts"]["farm"] == 20 * 400_000 - 10 * 500_000
    assert outcome["payouts"]["shop"] == 10 * 400_000
    assert [row["penalty"] for row in outcome["commitments"]] == [5, 0]


@pytest.mark.parametrize(("pricing", "paid"), [("uniform", 16), ("pay-as-bid", 10), ("distributed", 16)])
def test_a_shift_returns_what_was_shed_and_pays_half_for_each_part(tmp_path, pricing, paid):
    path = write(tmp_path, f"service: shift-demand\nshift_periods: 3\npricing: {pricing}")
    outcome = te_chain.clear_scenario(path)
    assert [row["service"] for row in outcome["requests"]] == ["reduce-demand", "raise-demand"]
    assert [row["paid"] for row in outcome["requests"]] == pytest.approx([paid / 2] * 2)
    assert [row["committed_kwh"] for row in outcome["commitments"]] == [30, 10, 30, 10]
    first, second = (load_simulation(load_scenario(path)).auction(index) for index in range(2))
    assert second.terms.start_utc_s - first.terms.start_utc_s == 3 * 3600
    assert (first.terms.downward, second.terms.downward) == (False, True)


def test_a_shift_settles_on_a_chain(tmp_path):
    outcome = te_chain.run_scenario(write(tmp_path, "service: shift-demand\nshift_periods: 1"))
    assert outcome["audit"]["ok"] and outcome["payouts"]["farm"] == 30 * 400_000


def test_clear_lists_the_prices_that_the_search_tried(tmp_path):
    trace = te_chain.clear_scenario(write(tmp_path, "pricing: distributed"))["price_trace"]
    assert [(row["price"], row["offered_kwh"]) for row in trace[:2]] == [(1, 60), (0, 0)]
    assert trace[-1]["price"] == 0.4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("service: shift-demand", "go together"),
        ("shift_periods: 2", "go together"),
        ("service: curtail", "cut-generation"),
        ("penalty: -1", "penalty"),
        ("service: absorb-reactive\nmeters: offers.csv", "cannot be settled on meters"),
    ],
)
def test_a_wrong_service_is_explained(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_simulation(load_scenario(write(tmp_path, keys)))


def test_real_readings_are_refused_where_they_would_be_misread(tmp_path):
    with pytest.raises(InputError, match="cannot be settled on meters"):
        te_chain.run_scenario(write(tmp_path, "service: inject-reactive"), meters=tmp_path / "offers.csv")
