"""`python -m benchmarks._village_three_phase` makes the example `village-three-phase` from `village`."""

import csv
import json
import shutil
from pathlib import Path

VILLAGE = Path(__file__).parents[1] / "examples" / "village"
EXAMPLE = VILLAGE.with_name("village-three-phase")
BUSES = 16


def network() -> str:
    """The village's feeder as a pandapower file, with only the tables and columns that it uses."""
    limits = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    source = {"bus": 1, "vm_pu": 1.0, "va_degree": 0.0, "s_sc_max_mva": 100.0, "rx_max": 0.1}
    transformer = {
        **{"name": "transformer", "hv_bus": 1, "lv_bus": 2, "sn_mva": 0.1, "vn_hv_kv": 20.0, "vn_lv_kv": 0.4},
        **{"vk_percent": 4.0, "vkr_percent": 1.75, "pfe_kw": 0.0, "i0_percent": 0.0, "shift_degree": 150.0},
        **{"vector_group": "Dyn", "vk0_percent": 4.0, "vkr0_percent": 1.75, "mag0_percent": 1e4},
        **{"mag0_rx": 0.0, "si0_hv_partial": 0.9, "max_loading_percent": 100.0, "parallel": 1, "df": 1.0},
    }
    cable = {
        **{"length_km": 0.05, "r_ohm_per_km": 0.443, "x_ohm_per_km": 0.08, "c_nf_per_km": 0.0},
        **{"g_us_per_km": 0.0, "r0_ohm_per_km": 1.772, "x0_ohm_per_km": 0.32, "c0_nf_per_km": 0.0},
        **{"max_i_ka": 0.144, "parallel": 1, "df": 1.0},
    }
    ends = [(2 if bus % 7 == 3 else bus - 1, bus) for bus in range(3, BUSES + 1)]
    tables = {
        "bus": [{"name": str(n), "vn_kv": 20.0 if n == 1 else 0.4, **limits} for n in range(1, BUSES + 1)],
        "ext_grid": [{**source, "x0x_max": 1.0, "r0x0_max": 0.1}],
        "trafo": [transformer],
        "line": [{"name": f"{a}-{b}", "from_bus": a, "to_bus": b, **cable} for a, b in ends],
    }
    net = {"version": "3.0.0", "format_version": "3.0.0", "sn_mva": 0.1, "f_hz": 50.0}
    for name, rows in tables.items():
        table = {
            "columns": [*rows[0], "in_service"],
            "index": list(range(1, len(rows) + 1)),
            "data": [[*row.values(), True] for row in rows],
        }
        net[name] = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
        net[name]["_object"] = json.dumps(table)
    return json.dumps(
        {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}, indent=1
    )


def homes() -> list[dict]:
    """A home with a car has all three phases. The others take turns, street by street."""
    with (VILLAGE / "homes.csv").open() as file:
        rows = list(csv.DictReader(file))
    for number, row in enumerate(rows):
        row["bus"] += "" if row["car_kwh"] else f".{number // 2 % 3 + 1}"
    return rows


if __name__ == "__main__":
    EXAMPLE.mkdir(exist_ok=True)
    for name in ("profiles.csv", "prices.csv"):
        shutil.copy(VILLAGE / name, EXAMPLE)
    (EXAMPLE / "network.json").write_text(network() + "\n")
    with (EXAMPLE / "homes.csv").open("w") as file:
        writer = csv.DictWriter(file, homes()[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(homes())
