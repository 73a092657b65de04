from functools import cache

import pytest

from te_chain import Chain
from tests.client.cast import Shell, ready, write_files, write_keystores


@pytest.fixture(scope="session")
def _prepared(tmp_path_factory):
    @cache
    def prepare(version):
        market = ready(write_files(tmp_path_factory.mktemp("street")), version=version)
        return market, market.chain.snapshot()

    return prepare


@pytest.fixture
def version():
    """Of the contracts. `version_1` and `both_versions` override it."""
    return 2


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_files(tmp_path)


@pytest.fixture
def market(_prepared, version):
    market, snapshot = _prepared(version)
    market.chain.revert(snapshot)
    return market


@pytest.fixture
def shell(market, scenario, monkeypatch):
    """The commands, on the embedded chain of `market`."""
    monkeypatch.setattr(Chain, "connect", lambda *_, **__: market.chain)
    write_keystores(scenario.parent)
    market.save(scenario.with_name("deployment.json"))
    return Shell(scenario.parent, "embedded")
