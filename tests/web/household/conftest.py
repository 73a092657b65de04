from functools import cache

import pytest

from tests.web.household.market import Site, street_with_tariff


@cache
def _street():
    street = street_with_tariff()
    street.register("rose")
    return street


@pytest.fixture
def street():
    """The newcomer is registered, and has done nothing else. Whatever a test does is undone."""
    street = _street()
    snapshot = street.chain.snapshot()
    yield street
    street.chain.revert(snapshot)


@pytest.fixture
def site(street, tmp_path):
    return Site(street, tmp_path)
