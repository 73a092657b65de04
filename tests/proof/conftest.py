import pytest

from tests.proof.bench import Bench


@pytest.fixture(scope="module")
def bench():
    return Bench()
