"""Makes synthetic villages. `python -m benchmarks._village` writes the files of the example `village`."""

from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

EXAMPLE = Path(__file__).parents[1] / "examples" / "village"
ZONE = ZoneInfo("Europe/Berlin")

# Relative demand by hour, for a household that is out by day and for one that is at home.
AWAY = [4, 3, 3, 3, 3, 4, 9, 13, 8, 4, 4, 4, 5, 4, 4, 5, 8, 14, 19, 19, 16, 13, 10, 6]
AT_HOME = [4, 3, 3, 3, 3, 4, 6, 9, 11, 10, 10, 13, 15, 11, 9, 9, 10, 13, 16, 15, 13, 11, 8, 5]
ROOFS = {"east": -1.5, "south": 0.0, "west": 1.5}  # hours by which each one's peak follows the sun's


def write_village(folder: Path, homes: int, first_day: datetime, days: int, seed: int = 1) -> None:
    """Writes network.m, homes.csv, profiles.csv and prices.csv, with hourly rows from `first_day`."""
    random = np.random.default_rng(seed)
    start_s, end_s = (
        int((first_day + timedelta(days=n)).replace(tzinfo=ZONE).timestamp()) for n in (0, days)
    )
    times = [datetime.fromtimestamp(utc_s, ZONE) for utc_s in range(start_s, end_s, 3600)]
    solar_kw = _solar_kw(times, random)
    columns = {f"home{n:02}_kw": _load_kw(times, random) for n in range(1, homes + 1)}
    columns |= {f"{roof}_roof_kw": values for roof, values in solar_kw.items()}
    folder.mkdir(parents=True, exist_ok=True)
    _write_series(folder / "profiles.csv", times, columns, 3)
    _write_series(folder / "prices.csv", times, {"price (EUR/MWh)": _prices(times, solar_kw, random)}, 1)
    streets = -(-homes // 15)
    (folder / "network.m").write_text(_network(streets))
    (folder / "homes.csv").write_text(_homes(homes, streets, random))


def _load_kw(times, random):
    """Between 2,200 and 5,500 kWh a year, with noise and the odd oven or washing machine."""
    weekday = AT_HOME if random.random() < 0.45 else AWAY
    shape = np.array([(AT_HOME if time.weekday() > 4 else weekday)[time.hour] for time in times], float)
    season = 1 + 0.2 * np.cos(2 * np.pi * np.array([time.timetuple().tm_yday for time in times]) / 365)
    base_kw = shape / shape.mean() * season * random.uniform(2200, 5500) / 8760
    bursts_kw = (random.random(len(times)) < shape / 160) * random.uniform(0.6, 1.8, len(times))
    return 0.85 * base_kw * random.lognormal(0, 0.2, len(times)) + bursts_kw


def _solar_kw(times, random):
    """For one kW of panels, at 50 degrees north. The whole village has the same clouds."""
    day = np.array([time.timetuple().tm_yday for time in times])
    hour = np.array([time.hour + 0.5 - time.dst().seconds / 3600 - 12.3 for time in times])
    latitude, declination = np.radians(50), np.radians(23.4) * np.sin(2 * np.pi * (day - 81) / 365)

    def height(shift_h):
        angle = np.radians(15 * (hour - shift_h))
        return np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(angle)

    weather = np.clip(0.7 + 0.22 * np.convolve(random.normal(size=368), [0.8, 0.6], "valid"), 0.15, 1)
    clear = np.clip(weather[day] * random.normal(1, 0.1, len(times)), 0.05, 1)
    daylight = np.clip(6 * height(0), 0, 1)
    return {roof: 0.9 * clear * daylight * height(shift_h).clip(0.05) for roof, shift_h in ROOFS.items()}


def _prices(times, solar_kw, random):
    """A wholesale price with a morning and an evening peak, which the sun lowers."""
    hour = np.array([time.hour for time in times])
    peaks = 35 * np.exp(-(((hour - 7.5) / 1.8) ** 2)) + 70 * np.exp(-(((hour - 19.5) / 2) ** 2))
    return 90 + peaks - 110 * solar_kw["south"] + random.normal(0, 6, len(times))


def _write_series(path, times, columns, places):
    rows = zip(times, np.column_stack(list(columns.values())).tolist(), strict=True)
    lines = [
        ",".join([time.isoformat(" ", "minutes"), *(f"{value:.{places}f}" for value in values)])
        for time, values in rows
    ]
    path.write_text("\n".join([",".join(["time", *columns]), *lines, ""]))


def _homes(count, streets, random):
    lines = ["name,bus,load,solar,solar_scale,battery_kwh,car_kwh,charger_kw,car_from_hour,trip_kwh,bids"]
    for number in range(1, count + 1):
        street, place = (number - 1) % streets, (number - 1) // streets
        has_solar = number % 5 in (1, 3)
        solar = f"{random.choice(list(ROOFS))}_roof_kw,{random.integers(4, 10)}" if has_solar else ","
        battery = random.choice([5, 8, 10]) if number % 5 == 1 else ""
        car = f"50,7.4,{random.integers(17, 21)},{random.integers(5, 11)}" if number % 7 == 0 else ",,,"
        bids = "no" if number % 15 == 0 else "yes"
        bus = 3 + 7 * street + place * 7 // 15
        lines.append(f"home{number:02},{bus},home{number:02}_kw,{solar},{battery},{car},{bids}")
    return "\n".join([*lines, ""])


def _network(streets):
    base_ohm, kva = 0.4**2 / 0.1, 50 * streets
    buses = [
        f"\t{n}\t{3 if n == 1 else 1}\t0\t0\t0\t0\t1\t1\t0\t{20 if n == 1 else 0.4}\t1\t1.05\t0.95;"
        for n in range(1, 3 + 7 * streets)
    ]
    branches = [(1, 2, 0.0175 * 100 / kva, 0.036 * 100 / kva, kva / 1000)]
    for bus in range(3, 3 + 7 * streets):
        branches.append(
            (2 if bus % 7 == 3 else bus - 1, bus, 0.05 * 0.443 / base_ohm, 0.05 * 0.08 / base_ohm, 0.1)
        )
    rows = [
        f"\t{a}\t{b}\t{r:.6f}\t{x:.6f}\t0\t{mva:g}\t0\t0\t0\t0\t1\t-360\t360;" for a, b, r, x, mva in branches
    ]
    return "\n".join(
        [
            "function mpc = village",
            f"% A synthetic low-voltage feeder. A transformer of {kva} kVA, from bus 1 to bus 2, supplies",
            f"% {streets} streets. Each has seven buses, 50 m apart on a cable of 0.443 + j0.08 ohm/km.",
            "% It has no load of its own: the homes are in homes.csv.",
            "",
            "mpc.version = '2';",
            "mpc.baseMVA = 0.1;",
            "",
            "%\tbus_i\ttype\tPd\tQd\tGs\tBs\tarea\tVm\tVa\tbaseKV\tzone\tVmax\tVmin",
            *("mpc.bus = [", *buses, "];", ""),
            "%\tbus\tPg\tQg\tQmax\tQmin\tVg\tmBase\tstatus\tPmax\tPmin",
            *("mpc.gen = [", "\t1\t0\t0\t1\t-1\t1\t0.1\t1\t1\t-1;", "];", ""),
            "%\tfbus\ttbus\tr\tx\tb\trateA\trateB\trateC\tratio\tangle\tstatus\tangmin\tangmax",
            *("mpc.branch = [", *rows, "];", ""),
        ]
    )


if __name__ == "__main__":
    # Two days come before the example's week, so that its first forecast has a record to go by.
    write_village(EXAMPLE, 30, datetime(2025, 5, 3), 9)
