"""A simulation goes through the live client and the verifying oracle."""

from dataclasses import replace

import pytest

from te_chain import MarketError, run_scenario
from te_chain.client.from_scenario import read_scenario_round
from te_chain.client.oracle import service
from te_chain.core.orders import UNLIMITED, Order, Side, within_capacity
from te_chain.core.results import Fill
from te_chain.scenarios.simulation import Simulation
from tests.client.cast import write_files


def test_a_run_refuses_a_result_that_only_verification_can_fault(tmp_path, monkeypatch):
    """No trade at all passes the contract's checks, and is not the best dispatch."""
    scenario, clear = write_files(tmp_path), Simulation.clear
    scenario.write_text(scenario.read_text().replace("dlmp", "double-auction"))

    def nothing_trades(self, auction):
        result = clear(self, auction)
        return replace(result, fills=tuple(Fill(0, 0) for _ in result.fills))

    monkeypatch.setattr(Simulation, "clear", nothing_trades)
    with pytest.raises(MarketError, match="does not verify"):
        run_scenario(scenario)


def test_the_second_oracle_verifies_for_itself(tmp_path, monkeypatch):
    verified, faults_of = [], service.faults_of
    monkeypatch.setattr(service, "faults_of", lambda *args: verified.append(args[1]) or faults_of(*args))
    assert run_scenario(write_files(tmp_path))["audit"]["ok"]
    assert len(verified) == 2 and verified[0] == verified[1] and verified[0] is not verified[1]


@pytest.mark.parametrize("example", ["ieee37-p2p", "ieee33-agents"])
def test_a_late_round_is_built_without_clearing_the_earlier_ones(example, monkeypatch):
    first = read_scenario_round(example)
    for method in ("clear", "observe"):
        monkeypatch.setattr(type(first.simulation), method, None)
    late = read_scenario_round(example, 20).auction
    assert late.terms.start_utc_s == first.auction.terms.start_utc_s + 19 * late.terms.period_s
    assert late.book.orders


def test_inf_is_what_the_other_orders_leave_for_the_best_price():
    orders = [Order("grid", 0, Side.SELL, *figures) for figures in ((UNLIMITED, 9), (30, 4), (UNLIMITED, 5))]
    assert [order.quantity_j for order in within_capacity(orders, {Side.SELL: 100})] == [0, 30, 70]
