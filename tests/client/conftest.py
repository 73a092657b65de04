import pytest

from te_chain import Chain
from tests.client.cast import Shell, ready, write_files, write_keystores


@pytest.fixture(scope="session")
def _prepared(tmp_path_factory):
    market = ready(write_files(tmp_path_factory.mktemp("street")))
    return market, market.chain.snapshot()


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_files(tmp_path)


@pytest.fixture
def market(_prepared):
    market, snapshot = _prepared
    market.chain.revert(snapshot)
    return market


@pytest.fixture
def shell(market, scenario, monkeypatch):
    """The commands, on the embedded chain of `market`."""
    monkeypatch.setattr(Chain, "connect", lambda *_, **__: market.chain)
    write_keystores(scenario.parent)
    market.save(scenario.with_name("deployment.json"))
    return Shell(scenario.parent, "embedded")
