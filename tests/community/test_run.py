"""The ledger's bills are those of the comparison."""

import numpy as np
import pytest

from te_chain import compare_scenario, run_scenario
from tests.community.streets import MARKETS, random_columns, random_homes, write_street


@pytest.mark.parametrize("market", [*MARKETS, "day-ahead+dlmp"])
def test_compare_and_run_give_the_same_bills(tmp_path, market):
    agents = random_homes()
    agents[0]["battery"], agents[3]["bids"] = {"capacity_kwh": 10, "charge_kw": 3}, False
    tariffs = {"import_price": 0.3, "export_price": 0.08, "standing_charge": 0.4, "network_fee": 0.07}
    keys = {"start": "2025-06-03 12:00", "days": None, "rounds": 2, "round_periods": 2, "tariffs": tariffs}
    columns = random_columns(np.random.default_rng(5), 48)
    path = write_street(tmp_path, agents, columns, market=market.split("+"), forecast="yesterday", **keys)
    design, document = compare_scenario(path, [market])["designs"][1], run_scenario(path)
    assert design["local_kwh"] > 0.5 and document["audit"]["ok"]
    assert document["bills"] == design["bills"]
