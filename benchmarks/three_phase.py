"""The nodal auction by phase, from the files to the prices, with each dispatch replayed in OpenDSS.

`python -m benchmarks.three_phase FOLDER` also runs the large public feeders, from a clone of
github.com/dss-extensions/electricdss-tst.
"""

import csv
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks._stopwatch import peak_mb
from te_chain.cli.output import print_table
from te_chain.inputs.networks import read_network
from te_chain.inputs.scenario import load_scenario
from te_chain.markets import nodal
from te_chain.scenarios import load_simulation
from te_chain.simulation.offchain import clear_scenario
from tests.nodal.auctions import auction_of, grid
from tests.nodal.rules import prices
from tests.three_phase.feeders import DATA, IEEE13, Replay

# Each feeder's file, and the size of an order as a multiple of the load at its place.
PUBLIC = {
    "IEEE 123": ("123Bus/IEEE123Master.dss", 1.5),
    "European LV": ("LVTestCase/Master.dss", 12),
    "IEEE 8500": ("8500-Node/Master-unbal.dss", 0.3),
}


def write_scenario(folder: Path, feeder: Path, size: float) -> Path:
    """A buyer at every loaded place and a seller at every third, together more than the feeder can carry."""
    network, random = read_network(feeder, 3), np.random.default_rng(1)
    slack = network.buses[network.root].name
    rows = [f"grid,{slack},sell,inf,0.2", f"grid,{slack},buy,inf,0.1"]
    for number, place in enumerate(bus for bus in network.buses if bus.load_kw > 0):
        kwh = size * place.load_kw * random.uniform(0.5, 1.5)
        rows.append(f"buyer{number},{place.name},buy,{kwh:.3f},{random.uniform(0.2, 0.6):.4f}")
        if number % 3 == 0:
            rows.append(f"seller{number},{place.name},sell,{kwh / 2:.3f},{random.uniform(0, 0.4):.4f}")
    (folder / "bids.csv").write_text("\n".join(["participant,bus,side,quantity_kwh,price", *rows]))
    # The IEEE 8500-node feeder's own load is too much for some of its service cables.
    settings = f"market: dlmp\nphases: 3\nnetwork: {feeder}\nbids: bids.csv\nraise_overloaded_ratings: true\n"
    (folder / "scenario.yaml").write_text(settings)
    return folder / "scenario.yaml"


def measure(name: str, feeder: Path, size: float, folder: Path) -> dict:
    path = write_scenario(folder, feeder, size)
    start_s = time.process_time()
    document = clear_scenario(load_scenario(path))
    clear_s = time.process_time() - start_s

    auction = next(load_simulation(load_scenario(path)).plans()).auction
    result = nodal.clear(auction)
    start_s = time.process_time()
    verdict = nodal.verify(auction, result)
    verify_s = time.process_time() - start_s

    network, replay = auction.network, Replay.of(f'redirect "{feeder}"', auction, result)
    limited = [
        bus for bus, place in zip(network.buses, network.circuit.places, strict=True) if place.has_limits
    ]
    # A rating that was raised is compared with what it was raised to.
    stated = {wire.name: wire.limits_kva[0] for wire in read_network(feeder, 3).circuit.conductors}
    raised = {
        network.circuit.elements[wire.element].name: wire.limits_kva[0] / stated[wire.name]
        for wire in network.circuit.conductors
    }
    loading = max(share / raised.get(name.partition(".")[2], 1) for name, share in replay.loadings().items())
    voltages = [(replay.vm_pu(bus.name), bus) for bus in limited]
    return {
        "feeder": name,
        "phases": len(network.listed_places(())),
        "orders": len(document["fills"]),
        "binding": len(document["congested_lines"]) + len(document["voltage_limits"]),
        "clear_cpu_s": round(clear_s, 2),
        "verify_cpu_s": round(verify_s, 2),
        "faults": len(verdict.faults),
        "opendss_over_pu": f"{max(max(bus.vm_min_pu - vm, vm - bus.vm_max_pu) for vm, bus in voltages):.0e}",
        "opendss_loading": f"{loading:.6f}",
        "peak_mb": peak_mb(),
    }


def reference_gap(feeder: Path, table: str) -> float:
    """The largest difference between a price with no limit binding and OpenDSS's marginal loss factor."""
    network = read_network(feeder, 3)
    by_place = prices(nodal.clear(auction_of(network, grid(sell=1, buy=0.5))))
    return max(
        abs(
            by_place[network.bus_index[f"{row['bus']}.{'abc'.index(row['phase']) + 1}"]]
            - float(row["factor"])
        )
        for row in csv.DictReader((DATA / table).read_text().splitlines())
    )


def main(clone: Path | None) -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        (small := Path(temporary) / "ieee13.dss").write_text(IEEE13)
        feeders = {"IEEE 13": (small, 0.5)}
        for name, (file, size) in PUBLIC.items() if clone else ():
            feeders[name] = (clone.absolute() / "Version8/Distrib/IEEETestCases" / file, size)
        print_table("Three phases", [measure(name, *case, Path(temporary)) for name, case in feeders.items()])
        tables = {
            name: f"ieee{name[5:]}-loss-factors.csv" for name in ("IEEE 13", "IEEE 123") if name in feeders
        }
        rows = [
            {"feeder": name, "gap": f"{reference_gap(feeders[name][0], tables[name]):.0e}"} for name in tables
        ]
        print_table("Prices against OpenDSS's loss factors", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
