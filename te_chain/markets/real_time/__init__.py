"""Real and reactive power, traded in cycles of about a second. A window of cycles settles as one round."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from te_chain.core.errors import TeChainError
from te_chain.core.orders import Json
from te_chain.core.results import Fault, NodalPrice, Optimality, Result, Verdict
from te_chain.core.units import MAX_PRICE_NANO, NANO, to_kwh, to_price
from te_chain.grid.limits import violations
from te_chain.grid.linear import Floats
from te_chain.markets.auction import Auction
from te_chain.markets.price_table import parts_nano
from te_chain.markets.published import shape_faults
from te_chain.markets.quantise import balance_j
from te_chain.markets.real_time.record import RECORD_FORMAT, Decisions, Recorder, Replay, ReplayError
from te_chain.markets.real_time.traders import Product
from te_chain.markets.real_time.window import Cycle, Window

_REPORTED_CYCLES = 30
_MOST_PRICE_ROWS = 200_000


def cycles(auction: Auction) -> Iterator[Cycle]:
    """Every cycle's dispatch, prices and state, up to the first one in which the market stays at rest."""
    return Window(auction).run(Recorder())


def clear(auction: Auction) -> Result:
    recorder = Recorder()
    result, prices_nano = _result(auction, Window(auction), recorder)
    return replace(
        result,
        evidence={"format": RECORD_FORMAT, "cycles": recorder.cycles, **result.evidence},
        report={**result.report, "cycle_prices": _price_rows(auction.bus_names, prices_nano)},
    )


def end_power_w(auction: Auction, result: Result) -> dict[str, dict[Product, int]]:
    """Returns each participant's power as a verified window ends, for the next window's `start_w`."""
    window = Window(auction)
    (last,) = deque(window.run(Replay(result.evidence, window.model)), maxlen=1)
    return window.traders.by_participant(last.power_w)


def verify(auction: Auction, result: Result) -> Verdict:
    """Replays the published cycles, and checks that the result is what they add up to."""
    try:
        window = Window(auction)
        replay = Replay(result.evidence, window.model)
        replayed, _ = _result(auction, window, replay)
        replay.finish()
    except ReplayError as error:
        return Verdict((error.fault,), Optimality.UNPROVEN)
    except TeChainError as error:
        return Verdict((Fault("parameters", str(error)),), Optimality.UNPROVEN)
    faults = tuple(_differences(auction, result, replayed))
    return Verdict(faults, Optimality.UNPROVEN if faults else Optimality.REPLAYED)


def _result(auction: Auction, window: Window, source: Decisions) -> tuple[Result, list[Floats]]:
    """Runs the window. Returns its result, and each cycle's prices."""
    traders, names = window.traders, auction.bus_names
    weighted_nano, weight_w = np.zeros((2, 4, len(names))), 0.0
    congested: set[int] = set()
    rows, prices_nano = [], []
    for number, cycle in enumerate(window.run(source), 1):
        weighted_nano += cycle.price_parts_nano * cycle.power_w.sum()
        weight_w += cycle.power_w.sum()
        congested |= cycle.congested
        rows.append(_row(number, cycle, window))
        prices_nano.append(cycle.prices_nano)
    # The table is the mean over the cycles by the power traded, or else the prices at rest.
    real, reactive = weighted_nano / weight_w if weight_w else cycle.price_parts_nano
    real = real.clip(-MAX_PRICE_NANO // 4 + 1, MAX_PRICE_NANO // 4)
    fills = traders.fills()
    result = Result(
        fills=fills,
        losses_j=(balance_j(zip(auction.book.orders, (fill.quantity_j for fill in fills), strict=True)),),
        prices=tuple(NodalPrice(0, bus, *map(round, parts)) for bus, parts in enumerate(real.T.tolist())),
        evidence={"congested": [{"period": 0, "branch": branch} for branch in sorted(congested)]},
        report={
            "cycles": rows[: -1 : len(rows) // _REPORTED_CYCLES + 1] + rows[-1:],
            "reactive_prices": [
                {"bus": name, "price": round(price_nano) / NANO}
                for name, price_nano in zip(names, reactive.sum(axis=0).tolist(), strict=True)
            ],
            "background_violations": [
                {"limit": str(broken)} for broken in violations(window.model.background.state)
            ],
        },
    )
    return result, prices_nano


def _price_rows(buses: Sequence[str], prices_nano: list[Floats]) -> list[Json]:
    """Returns every bus's prices in every cycle, or in evenly spaced cycles if those would be too many."""
    every = -(-len(prices_nano) * len(buses) // _MOST_PRICE_ROWS)
    return [
        {"cycle": index + 1, "bus": bus, "price": price, "reactive_price": reactive_price}
        for index in range(0, len(prices_nano), every)
        for bus, price, reactive_price in zip(
            buses, *(prices_nano[index].round() / NANO + 0.0).tolist(), strict=True
        )
    ]


def _row(number: int, cycle: Cycle, window: Window) -> Json:
    traders = window.traders
    real_kw = traders.sign * cycle.power_w * ~traders.is_reactive / 1000
    prices_nano = cycle.prices_nano
    return {
        "cycle": number,
        "sold_kw": float(real_kw.clip(0).sum()),
        "bought_kw": abs(float(real_kw.clip(None, 0).sum())),
        "reactive_kvar": float(cycle.power_w @ traders.is_reactive) / 1000,
        "lowest_price": round(prices_nano[0].min()) / NANO,
        "highest_price": round(prices_nano[0].max()) / NANO,
        "highest_reactive_price": round(prices_nano[1].max()) / NANO,
        "lowest_vm_pu": float(cycle.state.vm_pu.min()),
        "root_gap_kw": cycle.root_gap_kw,
    }


def _differences(auction: Auction, posted: Result, replayed: Result) -> Iterator[Fault]:
    if faults := shape_faults(auction, posted):
        yield from faults
        return
    slack_nano = _slack_nano(replayed.prices)
    for order, fill, due in zip(auction.book.orders, posted.fills, replayed.fills, strict=True):
        name, unit = order.participant, "kvarh" if order.reactive else "kWh"
        if fill.quantity_j != due.quantity_j:
            gap = to_kwh(fill.quantity_j - due.quantity_j)
            yield Fault(
                "dispatch", f"{name}'s fill is {gap:+.6g} {unit} from its cycles' sum", name, gap, unit
            )
        elif abs(fill.price_nano - due.price_nano) > slack_nano + abs(due.price_nano) // 10**7:
            gap = to_price(fill.price_nano - due.price_nano)
            yield Fault(
                "price", f"{name}'s price is {gap:+.6g} from its cycles' mean", name, gap, f"per {unit}"
            )
    if posted.losses_j != replayed.losses_j:
        gap = to_kwh(sum(posted.losses_j) - replayed.losses_j[0])
        yield Fault(
            "losses", f"the declared losses are {gap:+.6g} kWh from the cycles' sum", None, gap, "kWh"
        )
    is_off = (np.abs(parts_nano(posted.prices) - parts_nano(replayed.prices)) > slack_nano).any(axis=0)
    if is_off.any():
        name = auction.bus_names[is_off.argmax()]
        yield Fault("price", f"the price posted for bus {name} is not the mean of its cycles' prices")
    if posted.evidence.get("congested") != replayed.evidence["congested"]:
        yield Fault("evidence", "the lines listed as congested are not those that the cycles priced")


def _slack_nano(prices: Sequence[NodalPrice]) -> int:
    """Prices come from derivatives, whose last digits differ between machines, most of all for a limit."""
    plain_nano = max(abs(price.energy_nano) + abs(price.loss_nano) for price in prices)
    limits_nano = max(abs(price.congestion_nano) + abs(price.voltage_nano) for price in prices)
    return 2 + plain_nano // 10**7 + limits_nano // 10**4
