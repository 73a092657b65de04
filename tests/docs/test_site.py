"""The site's build catches what is broken, and its references leave nothing out."""

import inspect
import json
import re

import nbformat
import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort
from nbclient.exceptions import CellExecutionError

import te_chain
from te_chain.ledger import compiled
from tests.docs.test_pages import ROOT
from tools.manual import natspec, notebook

# From OpenZeppelin's Ownable2Step and EIP712, which the reference says that it leaves out.
INHERITED = {"owner", "pendingOwner", "transferOwnership", "acceptOwnership", "eip712Domain"}


def built(folder, page):
    """Builds a README and one page with the manual's own settings, and returns the site's folder."""
    (folder / "docs").mkdir()
    (folder / "README.md").write_text("# Home\n\n## Limits\n\n[Page](docs/page.md)\n")
    (folder / "LICENSE").write_text("MIT")
    (folder / "docs" / "page.md").write_text(f"# Page\n\n{page}\n")
    places = {"docs_dir": str(folder / "docs"), "site_dir": str(folder / "site")}
    build(load_config(str(ROOT / "mkdocs.yml"), nav=["index.md", "page.md"], **places))
    return folder / "site"


def test_links_out_of_docs_work_and_equations_need_no_script(tmp_path):
    site = built(
        tmp_path, "[Limits](../README.md#limits), [licence](../LICENSE), $a < b$\n\n$$\\frac{x}{2}$$"
    )
    html = (site / "page.html").read_text()
    assert 'href="index.html#limits"' in html
    assert 'href="LICENSE.txt"' in html and (site / "LICENSE.txt").read_text() == "MIT"
    assert html.count("<math") == 2 and "<mfrac>" in html and "arithmatex" not in html
    assert not re.search(r'<(script|link|img)[^>]+(src|href)="(https?:)?//', html)


@pytest.mark.parametrize(
    "page",
    ["[A](gone.md)", "[A](../gone.md)", "[A](../README.md#gone)", "[A](#gone)", "![A](gone.png)", r"$\gone$"],
)
def test_a_broken_link_anchor_or_equation_fails_the_build(tmp_path, page):
    with pytest.raises(Abort, match="strict mode"):
        built(tmp_path, page)


def test_a_notebook_that_fails_stops_the_build(tmp_path):
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("1 / 0")]), tmp_path / "a.ipynb")
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        notebook.page(tmp_path / "a.ipynb")


def test_the_contract_reference_has_every_function_of_the_shipped_abis():
    headings = set(re.findall(r"^### (\S+)$", natspec.reference(ROOT), re.MULTILINE))
    artifacts = [json.loads(path.read_text()) for path in compiled.FOLDER.glob("*.json")]
    functions = {
        f"{artifact['name']}.{item['name']}"
        for artifact in artifacts
        for item in artifact["abi"]
        if item["type"] == "function" and item["name"] not in INHERITED and artifact["name"] != "TestToken"
    }
    assert functions == {heading for heading in headings if "." in heading}


@pytest.mark.parametrize("name", te_chain.__all__)
def test_an_exported_name_is_in_the_reference_and_explains_its_parameters(name):
    page = (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")
    entry = re.search(
        rf"^::: te_chain\.{name}\n(?:    options:\n      members: \[(.*)\])?", page, re.MULTILINE
    )
    exported = getattr(te_chain, name)
    assert entry and exported.__doc__
    functions = [exported]
    if inspect.isclass(exported):
        members = entry[1].split(", ") if entry[1] else [each for each in vars(exported) if each[0] != "_"]
        functions = list(filter(inspect.isroutine, (getattr(exported, each) for each in members)))
    for function in functions:
        text = inspect.getdoc(function)
        assert text, function
        parameters = set(inspect.signature(function).parameters) - {"self"}
        assert not parameters - set(re.findall(r"\w+", text)), function
