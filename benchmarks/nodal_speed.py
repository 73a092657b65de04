"""The nodal auction against Ipopt through CasADi, from the files to the prices on both sides.

te-chain's side is `clear_scenario`, with its checks of the files and of its own answer, its report and the
earn split. Ipopt's side reads the same two files with no checks, then builds and solves the exact branch-flow
model, which holds only for radial feeders. It is timed with each of CasADi's two kinds of expression, and the
faster counts. Libraries are loaded beforehand. Times are CPU seconds, the best of a few runs taken in turn.
"""

import csv
import re
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import casadi
import numpy as np

import te_chain
from benchmarks.clearing import case, market, timed
from te_chain.cli.output import print_table
from te_chain.core.orders import Role
from te_chain.core.units import to_kwh, to_price
from tests.nodal.auctions import reference

IPOPT_OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}


def run(runs: int = 7) -> list[dict]:
    case33, case141, case1197 = map(case, ("case33bw", "case141", "case1197"))
    auctions = {
        "33 buses, congested": reference("feeder33-congested").auction,
        "33 buses, solar surplus": reference("feeder33-solar-surplus").auction,
        "33 buses, negative price": market(case33, 60, level=-2),
        "69 buses, low voltage": reference("feeder69-low-voltage").auction,
        "141 buses": market(case141, 280),
        "141 buses, negative price": market(case141, 280, level=-2),
        "1,197 buses, 120 orders": market(case1197, 120),
        "1,197 buses, 1,200 orders": market(case1197, 1200),
    }
    with TemporaryDirectory() as folder:
        return [_race(name, write_files(auction, Path(folder)), runs) for name, auction in auctions.items()]


def write_files(auction, folder):
    """A scenario, a MATPOWER file and the bids. The network has plain lines, and its slack bus first."""
    network, buses = auction.network, auction.network.buses
    tables = {
        "bus": [
            (
                *(number, 3 if number == 1 else 1, bus.load_kw / 1000, bus.load_kvar / 1000, 0, 0, 1, 1, 0),
                *(bus.base_kv, 1, bus.vm_max_pu, bus.vm_min_pu),
            )
            for number, bus in enumerate(buses, 1)
        ],
        "gen": [(1, 0, 0, 999, -999, buses[0].vm_set_pu, 100, 1, 999, -999)],
        "branch": [
            (
                *(line.from_bus + 1, line.to_bus + 1, line.r_pu, line.x_pu, 0),
                *((line.limit_from_kva or 0) / 1000, 0, 0, 0, 0, 1, -360, 360),
            )
            for line in network.branches
        ],
    }
    text = f"function mpc = feeder\nmpc.version = '2';\nmpc.baseMVA = {network.base_kva / 1000};\n"
    for name, rows in tables.items():
        lines = "".join("".join(f"\t{value:.12g}" for value in row) + ";\n" for row in rows)
        text += f"mpc.{name} = [\n{lines}];\n"
    (folder / "network.m").write_text(text)
    rows = ["participant,bus,side,quantity_kwh,price"]
    for bid in auction.book.bids:
        for order in bid.orders if bid.role is not Role.RETAILER else ():
            kwh = "inf" if bid.role is Role.GRID else f"{to_kwh(order.quantity_j):.6f}"
            rows.append(
                f"{order.participant},{order.bus + 1},{order.side},{kwh},{to_price(order.price_nano)}"
            )
    (folder / "bids.csv").write_text("\n".join(rows) + "\n")
    (folder / "scenario.yaml").write_text("market: dlmp\nnetwork: network.m\nbids: bids.csv\n")
    return folder


def te_chain_prices(folder):
    return np.array([row["price"] for row in te_chain.clear_scenario(folder / "scenario.yaml")["prices"]])


def ipopt_prices(folder, kind):
    """Each bus's price. Power is in units of the whole fixed load, which Ipopt solves in the fewest steps."""
    text = (folder / "network.m").read_text()
    bus, gen, branch = (
        np.loadtxt(
            re.search(rf"mpc.{name} = \[(.*?)\]", text, re.S)[1].replace(";", "").splitlines(), ndmin=2
        )
        for name in ("bus", "gen", "branch")
    )
    with (folder / "bids.csv").open() as file:
        bids = list(csv.DictReader(file))
    unit_mw, count, lines = bus[:, 2].sum(), len(bus), len(branch)
    r, x = branch[:, 2:4].T * unit_mw / float(re.search(r"baseMVA = (.*);", text)[1])
    starts, stops = branch[:, :2].T.astype(int) - 1
    signs = np.array([1.0 if bid["side"] == "sell" else -1.0 for bid in bids])
    sizes = np.minimum([float(bid["quantity_kwh"]) / 1000 / unit_mw for bid in bids], 100)
    costs = signs * [float(bid["price"]) for bid in bids]

    def incidence(rows, values):
        return casadi.DM.triplet(list(map(int, rows)), list(range(len(rows))), values, count, len(rows))

    leaving, arriving = (incidence(ends, np.ones(lines)) for ends in (starts, stops))
    at_buses = incidence([int(bid["bus"]) - 1 for bid in bids], signs)
    sizes_of = {"p": lines, "q": lines, "current": lines, "v": count, "fill": len(bids)}
    p, q, current, v, fill = unknowns = [kind.sym(name, size) for name, size in sizes_of.items()]
    p_out, q_out, v_from = p - r * current, q - x * current, v[starts.tolist()]
    equalities = casadi.vertcat(
        leaving @ p - arriving @ p_out - at_buses @ fill + bus[:, 2] / unit_mw,
        (leaving @ q - arriving @ q_out + bus[:, 3] / unit_mw)[1:],
        v[stops.tolist()] - v_from + 2 * (r * p + x * q) - (r**2 + x**2) * current,
        current * v_from - p**2 - q**2,
    )
    rated = np.flatnonzero(branch[:, 5]).tolist()
    limits = [(p**2 + q**2)[rated], (p_out**2 + q_out**2)[rated]] if rated else []
    problem = {
        "x": casadi.vertcat(*unknowns),
        "f": casadi.dot(costs, fill),
        "g": casadi.vertcat(equalities, *limits),
    }
    solver = casadi.nlpsol("opf", "ipopt", problem, IPOPT_OPTIONS)
    lowest, highest, zeros = bus[:, 12] ** 2, bus[:, 11] ** 2, np.zeros(equalities.shape[0])
    lowest[0] = highest[0] = gen[0, 5] ** 2
    answer = solver(
        x0=np.concatenate([np.zeros(3 * lines), np.ones(count), np.zeros(len(bids))]),
        lbx=np.concatenate([np.full(3 * lines, -np.inf), lowest, np.zeros(len(bids))]),
        ubx=np.concatenate([np.full(3 * lines, np.inf), highest, sizes]),
        lbg=np.append(zeros, np.full(2 * len(rated), -np.inf)),
        ubg=np.append(zeros, np.tile((branch[rated, 5] / unit_mw) ** 2, 2)),
    )
    assert solver.stats()["success"]
    return np.array(answer["lam_g"]).ravel()[:count]


def _race(name, folder, runs):
    sides = [
        partial(te_chain_prices, folder),
        *(partial(ipopt_prices, folder, k) for k in (casadi.MX, casadi.SX)),
    ]
    ours, peers = sides[0](), sides[1]()
    seconds = np.min([[timed(side, 1)[0] for side in sides] for _ in range(runs)], axis=0)
    return {
        "case": name,
        "te_chain_ms": seconds[0] * 1000,
        "ipopt_ms": seconds[1:].min() * 1000,
        "times_faster": seconds[1:].min() / seconds[0],
        "price_gap": float(abs(ours - peers).max() / abs(ours).max()),
    }


if __name__ == "__main__":
    print_table("The nodal auction against Ipopt, from files to prices", run())
