"""How the explorer shows a real-time round."""

from collections.abc import Iterator

import numpy as np

from te_chain.core.results import Result
from te_chain.core.units import NANO
from te_chain.markets.auction import Auction
from te_chain.markets.display import Chart, Description, Series, Wording
from te_chain.markets.operations import Operation
from te_chain.markets.real_time.dispatch import BALANCE_TOLERANCE
from te_chain.markets.real_time.record import Replay
from te_chain.markets.real_time.window import Cycle, Window

WORDING = Wording(
    "Real-time market",
    prices="Prices are averages over the cycles. Each order is paid for its own cycles.",
    unfilled="only what the cycles dispatched is traded",
    step="Cycle",
    convergence="Each cycle prices the network again, from the state that the last one left.",
)
_MOST_SERIES, _MOST_POINTS = 8, 300


def describe(auction: Auction, result: Result) -> Description:
    """Replays the published cycles, for their prices, volumes and voltages."""
    window = Window(auction)
    selling = (window.traders.sign > 0) & ~window.traders.is_reactive
    cycles = list(window.run(Replay(result.evidence, window.model)))
    return Description(
        charts=_price_charts(auction, window, cycles),
        convergence=[
            {
                "iteration": number,
                "highest_price": round(cycle.prices_nano[0].max()) / NANO,
                "lowest_price": round(cycle.prices_nano[0].min()) / NANO,
                "sold_kw": round(float(cycle.power_w[selling].sum()) / 1000, 3),
                "lowest_voltage_pu": round(float(cycle.state.vm_pu.min()), 5),
            }
            for number, cycle in enumerate(cycles, 1)
        ],
    )


def operations(auction: Auction, result: Result) -> Iterator[Operation]:
    """Yields each cycle's dispatch, since the fills are only their sum."""
    window = Window(auction)
    for number, cycle in enumerate(window.run(Replay(result.evidence, window.model)), 1):
        powers_kw = cycle.power_w / 1000
        tolerance_kw = BALANCE_TOLERANCE * float(powers_kw.sum()) / 2
        yield Operation(f"cycle {number}", 0, dict(enumerate(powers_kw.tolist())), {}, tolerance_kw)


def _price_charts(auction: Auction, window: Window, cycles: list[Cycle]) -> list[Chart]:
    """Charts the buses that have orders, those that traded most first. Reactive prices need such orders."""
    traders, every = window.traders, -(-len(cycles) // _MOST_POINTS)
    traded_w = np.bincount(traders.bus, np.sum([cycle.power_w for cycle in cycles], axis=0))
    buses = sorted(set(traders.bus.tolist()), key=lambda bus: (-traded_w[bus], bus))[:_MOST_SERIES]
    prices = np.array([cycle.prices_nano for cycle in cycles[::every]]).round() / NANO
    products = (("Bus prices by cycle", "{price}"), ("Reactive prices by cycle", "Price of a kvarh"))
    return [
        Chart(
            title,
            "At the buses that traded most.",
            "Cycle",
            unit,
            list(range(1, len(cycles) + 1, every)),
            [Series(f"Bus {auction.bus_names[bus]}", prices[:, product, bus].tolist()) for bus in buses],
            "steps",
        )
        for product, (title, unit) in enumerate(products[: 1 + bool(traders.is_reactive.any())])
        if buses
    ]
