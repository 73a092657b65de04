"""How the explorer shows a real-time round."""

from collections.abc import Iterator

from te_chain.core.results import Result
from te_chain.core.units import NANO
from te_chain.markets.auction import Auction
from te_chain.markets.display import Description, Wording
from te_chain.markets.operations import Operation
from te_chain.markets.real_time.dispatch import BALANCE_TOLERANCE
from te_chain.markets.real_time.record import Replay
from te_chain.markets.real_time.window import Window

WORDING = Wording(
    "Real-time market",
    prices="Prices are averages over the cycles. Each order is paid for its own cycles.",
    unfilled="only what the cycles dispatched is traded",
    step="Cycle",
    convergence="Each cycle prices the network again, from the state that the last one left.",
)


def describe(auction: Auction, result: Result) -> Description:
    """Replays the published cycles, for their prices, volumes and voltages."""
    window = Window(auction)
    selling = (window.traders.sign > 0) & ~window.traders.is_reactive
    return Description(
        convergence=[
            {
                "iteration": number,
                "highest_price": round(cycle.prices_nano[0].max()) / NANO,
                "lowest_price": round(cycle.prices_nano[0].min()) / NANO,
                "sold_kw": round(float(cycle.power_w[selling].sum()) / 1000, 3),
                "lowest_voltage_pu": round(float(cycle.state.vm_pu.min()), 5),
            }
            for number, cycle in enumerate(window.run(Replay(result.evidence, window.model)), 1)
        ]
    )


def operations(auction: Auction, result: Result) -> Iterator[Operation]:
    """Yields each cycle's dispatch, since the fills are only their sum."""
    window = Window(auction)
    for number, cycle in enumerate(window.run(Replay(result.evidence, window.model)), 1):
        powers_kw = cycle.power_w / 1000
        tolerance_kw = BALANCE_TOLERANCE * float(powers_kw.sum()) / 2
        yield Operation(f"cycle {number}", 0, dict(enumerate(powers_kw.tolist())), {}, tolerance_kw)
