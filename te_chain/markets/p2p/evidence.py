"""What a result publishes besides its trades."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel

from te_chain.grid.constraints import Limit
from te_chain.markets.p2p.tariff import Nano
from te_chain.markets.published import Index


class _Charge(BaseModel):
    period: Literal[0] = 0
    sign: Literal[1, -1]
    charge_nano: Nano


class _LineCharge(_Charge):
    branch: Index


class _VoltageCharge(_Charge):
    bus: Index


class Evidence(BaseModel):
    format: Literal[1] = 1
    congested: list[_LineCharge] = []
    voltage_limited: list[_VoltageCharge] = []
    unsigned: list[Index] = []  # the orders of those who refused to sign

    @property
    def limits_nano(self) -> dict[Limit, int]:
        lines = {Limit("line", line.branch, line.sign): line.charge_nano for line in self.congested}
        return lines | {Limit("voltage", bus.bus, bus.sign): bus.charge_nano for bus in self.voltage_limited}


def limit_evidence(limits_nano: Mapping[Limit, int]) -> dict[str, Any]:
    found: dict[str, Any] = {"format": 1, "congested": [], "voltage_limited": []}
    for limit, charge_nano in sorted(limits_nano.items()):
        key, place = ("voltage_limited", "bus") if limit.kind == "voltage" else ("congested", "branch")
        found[key].append({"period": 0, place: limit.place, "sign": limit.side, "charge_nano": charge_nano})
    return found
