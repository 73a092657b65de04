import gc
import os

import pytest

from tests.chain.processes import run_anvil, run_node


def pytest_collection_finish():
    """Spares the garbage collector the libraries and the collected tests, which live until the end."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _state_folder(tmp_path_factory):
    """Keeps the commands' indexes and journals out of the home folder."""
    os.environ["TE_CHAIN_STATE"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def anvil():
    """The URL of a new anvil."""
    with run_anvil() as server:
        yield server.url


@pytest.fixture
def node(tmp_path_factory):
    """The URL of a new `te-chain node`, whose clock may be moved forward."""
    with run_node(tmp_path_factory.mktemp("node"), "--allow-jumps") as server:
        yield server.url
