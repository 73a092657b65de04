"""A pilot of four homes."""

import os
import subprocess
import sys
from datetime import datetime

import numpy as np

from tests.community.streets import BERLIN, random_columns, random_homes, write_street

ENV = {name: value for name, value in os.environ.items() if not name.startswith("TE_CHAIN_PASSWORD")}


def table(heading, first, rows):
    """Returns hourly rows from the local midnight of `first`, as CSV."""
    start_s = datetime.fromisoformat(str(first)).replace(tzinfo=BERLIN).timestamp()
    times = (datetime.fromtimestamp(start_s + 3600 * hour, BERLIN).isoformat() for hour in range(len(rows)))
    return (
        "\n".join([f"time,{heading}", *(f"{time},{row}" for time, row in zip(times, rows, strict=True))])
        + "\n"
    )


def write_pilot(folder, days=2, **keys):
    """Writes a street whose series begin a day before its start, 2 June 2025. One home has a battery."""
    homes = [
        {**home, "name": f"house{n}", "import_kw": 10, "export_kw": 10}
        for n, home in enumerate(random_homes())
    ]
    homes[0]["battery"] = {"capacity_kwh": 6, "charge_kw": 3}
    homes[3]["bids"] = False
    import_price = {"file": "prices.csv", "add": 0.2}
    tariffs = {"import_price": import_price, "export_price": 0.08, "highest_price": 0.6, "lowest_price": 0}
    tariffs |= {"standing_charge": 0.3, "network_fee": 0.05, "tax": 0.01, "cover": 5}
    keys = {
        "start": "2025-06-02 00:00",
        "forecast": "yesterday",
        "currency": "EUR",
        "tariffs": tariffs,
        **keys,
    }
    columns = random_columns(np.random.default_rng(1), 24 * (days + 1))
    path = write_street(folder, homes, columns, "2025-06-01", days=days, **keys)
    prices = [60 + 5 * (hour % 24) for hour in range(24 * days)]
    (folder / "prices.csv").write_text(table("price (EUR/MWh)", "2025-06-02", prices))
    return path


def up(*arguments, **streams):
    command = [sys.executable, "-m", "te_chain", "up", *map(str, arguments)]
    return subprocess.Popen(command, env=ENV, text=True, **streams)
