"""An agent's devices serve each other first. What is left is its position in the market."""

from collections.abc import Sequence
from dataclasses import replace

from te_chain.agents.clock import Period
from te_chain.agents.device import Device, Flow
from te_chain.agents.needs import Need, Priority, share_out
from te_chain.core.orders import Member, Side


class Position:
    """One period's plan. `needs` is what goes to market, within the connection and the price bounds."""

    def __init__(
        self, devices: Sequence[Device], period: Period, member: Member, range_nano: tuple[int, int]
    ) -> None:
        blocks = [(owner, need) for owner, device in enumerate(devices) for need in device.needs(period)]
        blocks = sorted((block for block in blocks if block[1].quantity_j > 0), key=lambda b: b[1].merit)
        self._device_count = len(devices)
        self._owners = [owner for owner, _ in blocks]
        self._wanted = [need for _, need in blocks]
        self._served_j = [0] * len(blocks)
        self._costs = [0] * len(blocks)
        self.could_serve_itself = False
        self._serve_itself(*range_nano)

        terms = period.terms
        room_j = {Side.BUY: member.import_w * terms.period_s, Side.SELL: member.export_w * terms.period_s}
        self.needs: list[Need] = []
        self._places: list[int] = []
        for place, need in enumerate(self._wanted):
            quantity_j = min(self._open_j(place), room_j[need.side])
            limit_nano = min(max(need.limit_nano, terms.price_floor_nano), terms.price_cap_nano)
            # A bid under the floor, or an offer over the cap, could never trade.
            if quantity_j and need.bounded(limit_nano) == limit_nano:
                room_j[need.side] -= quantity_j
                self.needs.append(replace(need, quantity_j=quantity_j, limit_nano=limit_nano))
                self._places.append(place)

    def settle(self, bought_j: int, sold_j: int, price_nano: int) -> tuple[list[Flow], int]:
        """Returns each device's flow once these amounts have traded, and the critical demand unserved."""
        served_j, costs = list(self._served_j), list(self._costs)
        for side, energy_j in ((Side.BUY, bought_j), (Side.SELL, sold_j)):
            for place, part_j in zip(self._places, share_out(self.needs, side, energy_j), strict=True):
                served_j[place] += part_j
                costs[place] += part_j * price_nano
        flows, unserved_j = [Flow()] * self._device_count, 0
        for owner, need, energy_j, cost in zip(self._owners, self._wanted, served_j, costs, strict=True):
            flow = flows[owner]
            if need.side is Side.BUY:
                flows[owner] = replace(flow, drawn_j=flow.drawn_j + energy_j, cost=flow.cost + cost)
            else:
                flows[owner] = replace(flow, supplied_j=flow.supplied_j + energy_j)
            if need.priority is Priority.CRITICAL:
                unserved_j += need.quantity_j - energy_j
        return flows, unserved_j

    def _serve_itself(self, low_nano: int, high_nano: int) -> None:
        """Matches the agent's supply to its demand in merit order, unless the tariff suits one better."""
        for buyer, buy in enumerate(self._wanted):
            for seller, sell in enumerate(self._wanted):
                if (buy.side, sell.side) != (Side.BUY, Side.SELL) or sell.limit_nano > buy.limit_nano:
                    continue
                if self._owners[buyer] == self._owners[seller]:
                    continue
                self.could_serve_itself = True
                if sell.limit_nano <= high_nano and buy.limit_nano >= low_nano:
                    energy_j = min(self._open_j(buyer), self._open_j(seller))
                    self._served_j[buyer] += energy_j
                    self._served_j[seller] += energy_j
                    self._costs[buyer] += energy_j * sell.limit_nano

    def _open_j(self, place: int) -> int:
        return self._wanted[place].quantity_j - self._served_j[place]
