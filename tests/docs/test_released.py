"""The first release's manual must keep running unchanged, on new deployments.

`tests/data/released-manual` holds each of its pages' commands and snippets. Never edit them.
"""

import pytest

from tests.docs.test_pages import ROOT, run_page, scripts

RELEASED = ROOT / "tests" / "data" / "released-manual"


def not_run_by_todays_manual(page):
    """`test_pages` already runs a released page if today's page still begins with the same scripts."""
    today = ROOT / page.relative_to(RELEASED)
    current = scripts(today.read_text(encoding="utf-8")) if today.exists() else {}
    released = scripts(page.read_text(encoding="utf-8"))
    return not all(current.get(language, "").startswith(script) for language, script in released.items())


@pytest.mark.parametrize(
    "page",
    list(filter(not_run_by_todays_manual, sorted(RELEASED.rglob("*.md")))),
    ids=lambda page: page.relative_to(RELEASED).as_posix(),
)
def test_released_page(page, tmp_path):
    run_page(page.read_text(encoding="utf-8"), tmp_path)


def test_every_released_page_is_kept():
    assert len([page for page in RELEASED.rglob("*.md") if scripts(page.read_text(encoding="utf-8"))]) == 16
