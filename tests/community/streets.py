"""Small communities on a street of four buses, written as users would write them."""

from datetime import datetime
from zoneinfo import ZoneInfo

import yaml

from te_chain.inputs.scenario import load_scenario
from te_chain.scenarios import load_simulation

BERLIN = ZoneInfo("Europe/Berlin")
MARKETS = ("dlmp", "day-ahead", "double-auction", "p2p")
STREET = """function mpc = street
mpc.version = '2';
mpc.baseMVA = 0.1;
mpc.bus = [
1 3 0 0 0 0 1 1 0 0.4 1 1.1 0.9;
2 1 0 0 0 0 1 1 0 0.4 1 1.1 0.9;
3 1 0 0 0 0 1 1 0 0.4 1 1.1 0.9;
4 1 0 0 0 0 1 1 0 0.4 1 1.1 0.9;
];
mpc.gen = [1 0 0 1 -1 1 0.1 1 1 -1];
mpc.branch = [
1 2 0.02 0.01 0 0.1 0 0 0 0 1 -360 360;
2 3 0.02 0.01 0 0.1 0 0 0 0 1 -360 360;
3 4 0.02 0.01 0 {last_mva} 0 0 0 0 1 -360 360;
];
"""


def series(column):
    return {"file": "series.csv", "column": f"{column}_kw"}


def home(name, bus, load=None, solar=None, **keys):
    """A profile that is a string names a column of the series."""
    load, solar = (series(each) if isinstance(each, str) else each for each in (load, solar))
    keys |= {} if load is None else {"load": {"critical_kw": load}}
    keys |= {} if solar is None else {"generators": [{"available_kw": solar}]}
    return {"name": name, "bus": bus, **keys}


def write_street(folder, agents, columns=None, first="2025-06-02", last_mva=0.1, **keys):
    """Returns the scenario's path. `columns` are hourly values from the local midnight of `first`."""
    folder.mkdir(exist_ok=True)
    (folder / "street.m").write_text(STREET.replace("{last_mva}", str(last_mva)))
    if columns:
        start_s = datetime.fromisoformat(first).replace(tzinfo=BERLIN).timestamp()
        lines = [",".join(["time", *(f"{name}_kw" for name in columns)])]
        for hour, values in enumerate(zip(*columns.values(), strict=True)):
            clock = datetime.fromtimestamp(start_s + 3600 * hour, BERLIN)
            lines.append(",".join([f"{clock:%Y-%m-%d %H:%M}", *map(str, values)]))
        (folder / "series.csv").write_text("\n".join(lines))
    document = {
        "market": "dlmp",
        "network": "street.m",
        "start": f"{first} 00:00",
        "timezone": "Europe/Berlin",
        "days": 1,
        "tariffs": {"import_price": 0.30, "export_price": 0.08},
        "agents": agents,
        **keys,
    }
    (path := folder / "street.yaml").write_text(
        yaml.safe_dump({key: value for key, value in document.items() if value is not None})
    )
    return path


def cleared(path):
    """Returns the simulation after all its rounds, and each round's auction and result."""
    simulation, rounds = load_simulation(load_scenario(path)), []
    for plan in simulation.plans():
        rounds.append((plan.auction, simulation.clear(plan.auction)))
        simulation.observe(*rounds[-1])
    return simulation, rounds


def readings_kwh(simulation, name):
    return [each / 3.6e6 for day in simulation.tariff.days for each in simulation.readings_j(day)[name]]


def by_design(document):
    return {each["design"]: each for each in document["designs"]}


def random_columns(random, hours, homes=4):
    """Loads for all homes, and solar for the first two."""
    columns = {f"load{n}": random.uniform(0.2, 2, hours).round(3).tolist() for n in range(homes)}
    for n in range(2):
        daylight = [max(0, 1 - abs(hour % 24 - 13) / 6) for hour in range(hours)]
        columns[f"solar{n}"] = (daylight * random.uniform(2, 7, hours)).round(3).tolist()
    return columns


def random_homes(homes=4):
    return [home(f"h{n}", 2 + n % 3, f"load{n}", f"solar{n}" if n < 2 else None) for n in range(homes)]


def nets_kwh(columns, homes=4):
    """Each home's net export in each hour, by hand."""
    none = [0] * len(columns["load0"])
    return {
        f"h{n}": [s - d for s, d in zip(columns.get(f"solar{n}", none), columns[f"load{n}"], strict=True)]
        for n in range(homes)
    }
