from functools import cache

import pytest

from tests.audit.street import three_days
from tests.ledger.conftest import deployed, stage

__all__ = ["deployed", "stage"]
_street = cache(three_days)


@pytest.fixture
def street():
    """Three days under a tariff, shared by all tests, which must leave it as it is."""
    return _street()
