import pytest

from tests.audit.conftest import street
from tests.audit.history import eventful
from tests.ledger.conftest import deployed, stage
from tests.web.browser import DESKTOP, Viewer, chromium
from tests.web.support import reported

__all__ = ["deployed", "stage", "street"]


@pytest.fixture(scope="session")
def history():
    return eventful()


@pytest.fixture(scope="module")
def browser():
    with chromium() as own:
        yield own


@pytest.fixture
def view(browser, tmp_path):
    """Opens a URL, or else a ledger's report."""
    opened = []

    def show(target, size=DESKTOP, **options):
        url = target if isinstance(target, str) else reported(target, tmp_path, **options).as_uri()
        opened.append(Viewer(browser, url, size))
        return opened[-1]

    yield show
    for viewer in opened:
        viewer.page.close()
    assert [error for viewer in opened for error in viewer.errors] == []
