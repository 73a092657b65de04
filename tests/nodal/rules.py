"""What every honest result must satisfy, worked out apart from the market's own code."""

import json

import numpy as np
import pytest

from te_chain.core.orders import Role
from te_chain.core.units import to_kwh, to_price
from te_chain.markets import nodal
from tests.grid.feeders import pandapower_flow


def cleared(auction):
    """The result, once it has passed the contracts' rules, pandapower's power flow and the verifier."""
    result = nodal.clear(auction)
    assert_contract_rules(auction, result)
    if auction.network:
        assert_physical(auction, result)
    assert json.loads(json.dumps(result.evidence)) == result.evidence
    json.dumps(result.report, allow_nan=False)
    assert nodal.verify(auction, result).faults == ()
    return result


def assert_contract_rules(auction, result):
    balances_j = [0] * auction.terms.periods
    prices = {(price.period, price.bus): price.price_nano for price in result.prices}
    for order, fill in zip(auction.book.orders, result.fills, strict=True):
        assert type(fill.quantity_j) is type(fill.price_nano) is int
        assert 0 <= fill.quantity_j <= order.quantity_j
        assert fill.price_nano == prices[order.period, order.bus]
        gain = order.side.sign * (fill.price_nano - order.price_nano)
        assert gain >= 0 or fill.quantity_j == 0
        if gain > 0 or auction.book.roles[order.participant] is Role.RETAILER:
            assert fill.quantity_j == order.quantity_j
        balances_j[order.period] += order.side.sign * fill.quantity_j
    assert tuple(balances_j) == result.losses_j
    assert min(balances_j) >= -2 * len(auction.bus_names) * auction.terms.negative_rounding
    assert all(
        auction.terms.price_floor_nano <= own <= auction.terms.price_cap_nano for own in prices.values()
    )


def assert_physical(auction, result):
    network, hours = auction.network, auction.terms.period_s / 3600
    for period, losses_j in enumerate(result.losses_j):
        injection_kva = np.array([-1j * bus.load_kvar * auction.load_scale(period) for bus in network.buses])
        for order, fill in zip(auction.book.orders, result.fills, strict=True):
            if order.period == period:
                injection_kva[order.bus] += order.side.sign * to_kwh(fill.quantity_j) / hours
        voltage_pu, from_kva, losses_kw = pandapower_flow(network, injection_kva)
        assert to_kwh(losses_j) / hours == pytest.approx(losses_kw, rel=1e-5, abs=1e-3)
        for bus, vm_pu in zip(network.buses, abs(voltage_pu), strict=True):
            assert bus.vm_set_pu or bus.vm_min_pu - 1e-6 <= vm_pu <= bus.vm_max_pu + 1e-6
        for branch, kva in zip(network.branches, abs(from_kva), strict=True):
            scale = abs(voltage_pu[branch.from_bus]) if branch.limit_is_current else 1
            assert kva <= (branch.limit_from_kva or np.inf) * scale * (1 + 1e-5) + 1e-4


def welfare(auction, result):
    return -sum(
        order.side.sign * to_kwh(fill.quantity_j) * to_price(order.price_nano)
        for order, fill in zip(auction.book.orders, result.fills, strict=True)
        if auction.book.roles[order.participant] is not Role.RETAILER
    )


def fills_kwh(result):
    return [to_kwh(fill.quantity_j) for fill in result.fills]


def prices(result):
    return [to_price(price.price_nano) for price in result.prices]
