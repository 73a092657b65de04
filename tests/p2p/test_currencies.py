"""The tables of a peer-to-peer scenario share one currency."""

import shutil

import pytest

from te_chain import InputError, clear_scenario
from te_chain.inputs.bundled import example_path


def test_tables_in_two_currencies_are_refused_though_the_scenario_names_none(tmp_path):
    folder = shutil.copytree(example_path("ieee37-p2p").parent, tmp_path / "day")
    scenario, profiles = folder / "scenario.yaml", folder / "profiles.csv"
    lines = scenario.read_text().splitlines(keepends=True)
    scenario.write_text("".join(line for line in lines if not line.startswith("currency")))
    text = profiles.read_text().replace("import_price", "import_price (EUR/kWh)")
    profiles.write_text(text.replace("export_price", "export_price (GBP/kWh)"))
    with pytest.raises(InputError, match=r"profiles.csv: its prices are in GBP, .* in EUR"):
        clear_scenario(scenario)
