"""The audit's second power flow, which is pandapower's."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from te_chain.audit import audit_ledger
from te_chain.audit.crosscheck import PandapowerModel, cross_check
from te_chain.cli import main
from te_chain.core.units import to_j
from te_chain.grid.limits import loading_kva
from te_chain.grid.powerflow import PowerFlow
from te_chain.markets import market
from tests.audit.rounds import example, play, stage_for
from tests.audit.test_results import cleared, rerated, scaled
from tests.day_ahead import cases as day_ahead
from tests.double_auction import books
from tests.grid.feeders import random_feeder
from tests.nodal import auctions as nodal
from tests.p2p import days
from tests.real_time import cases as real_time


@pytest.mark.parametrize("seed", range(12))
def test_the_model_is_the_same_network(seed):
    rng = np.random.default_rng(seed)
    network = random_feeder(rng, 12)
    first, *middle, last = network.branches
    uneven = {"g_from_pu": first.b_to_pu / 3, "b_from_pu": 2 * first.b_to_pu + 1e-5}
    branches = (replace(first, **uneven), *middle, replace(last, tap_ratio=1.01, x_pu=-last.x_pu))
    flow = PowerFlow(network := replace(network, branches=branches))
    ours, theirs = flow.solve(-flow.load_kva / 2), PandapowerModel(network).solve(-flow.load_kva / 2)
    assert theirs.voltages_pu == pytest.approx(ours.vm_pu, abs=1e-8)
    assert theirs.loadings_kva.ravel() == pytest.approx(loading_kva(ours), rel=1e-6, abs=1e-4)
    assert theirs.losses_kw == pytest.approx(ours.losses_kw, rel=1e-6, abs=1e-4)


def honest_rounds(folder):
    yield from ((cases.random_auction(seed), None) for cases in (nodal, day_ahead) for seed in range(3))
    yield real_time.random_auction(1), None
    yield days.first_round(days.seeded(folder, 0))
    orders = (books.sell("a", 900, 1, bus=2), books.buy("b", 900, 2))
    yield books.auction_of(*orders, network=books.feeder()), None


def test_honest_results_of_every_market_with_a_network_pass(tmp_path):
    counts = {}
    for auction, result in honest_rounds(tmp_path):
        count, faults = cross_check(auction, result or market(auction.market).clear(auction))
        assert faults == [], auction.market
        counts[auction.market] = counts.get(auction.market, 0) + count
    assert len(counts) == 5 and all(counts.values())


def test_it_measures_an_overload_and_false_losses():
    feeder = example("ieee33-dlmp")
    (fault,) = cross_check(feeder, cleared(feeder, network=rerated(feeder.network, 1.01)))[1]
    assert (fault.amount, fault.unit) == (pytest.approx(0.01 * 3060, rel=1e-3), "kVA")
    honest = cleared(feeder)
    fills = (replace(honest.fills[0], quantity_j=honest.fills[0].quantity_j + to_j(2)), *honest.fills[1:])
    (fault,) = cross_check(feeder, replace(honest, fills=fills))[1]
    assert (fault.amount, fault.unit) == (pytest.approx(2, abs=1e-3), "kW")


def test_a_mistake_that_the_oracle_and_the_auditor_share_is_caught(monkeypatch, tmp_path):
    feeder, build = example("ieee33-dlmp"), PowerFlow.__init__
    # A power flow that takes every resistance to be 1% too high.
    monkeypatch.setattr(PowerFlow, "__init__", lambda flow, net: build(flow, scaled(net, r_pu=1.01)))
    feeder = replace(feeder, network=replace(feeder.network, aliases={"mistaken": 0}))  # Misses any cache.
    stage, state = stage_for(feeder), tmp_path / "state.json"
    play(stage, feeder)
    assert audit_ledger(stage.ledger, state=state).ok
    report = audit_ledger(stage.ledger, state=state, cross_check=True)
    assert [(found.rule, found.unit) for found in report.findings] == [("cross-check", "kW")]
    assert "were not cross-checked" in report.notes[0]


def test_the_command(tmp_path):
    runner, out = CliRunner(), str(tmp_path / "run")
    assert runner.invoke(main, ["run", "ieee33-dlmp", "--out", out]).exit_code == 0
    assert (
        "1 dispatch also run through pandapower"
        in runner.invoke(main, ["audit", out, "--cross-check"]).stdout
    )
