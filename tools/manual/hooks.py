"""The hooks that mkdocs.yml names.

Pages link to each other by their paths in the repository, so that they can be read there too. The site moves
`docs/` to its top, takes in the other files that are linked, and corrects the links to match.
"""

import logging
import posixpath
import re
from html import unescape
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

from tools.manual import commands, natspec, notebook

GENERATORS = {"commands": commands.reference, "contracts": natspec.reference}

_log = logging.getLogger("mkdocs.hooks")
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
_GENERATED = re.compile(r"^<!-- generated: (\w+) -->$", re.MULTILINE)
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def site_path(source: str) -> str:
    """Returns where a file of the repository goes in the site."""
    path = Path(source.removeprefix("docs/"))
    if path.name == "README.md":
        return path.with_name("index.md").as_posix()
    # A browser would download these, where a reader wants to see them.
    if path.suffix in ("", ".toml", ".sol"):
        return f"{path.as_posix()}.txt"
    return (path.with_suffix(".md") if path.suffix == ".ipynb" else path).as_posix()


def on_files(files, config):
    """Adds the README and every file that a page links to, and runs the notebooks."""
    root = Path(config.docs_dir).parent
    waiting = ["README.md", *(f"docs/{file.src_uri}" for file in files if file.src_dir == config.docs_dir)]
    seen = set()
    while waiting:
        source = waiting.pop()
        if source in seen or not (root / source).is_file():
            continue  # MkDocs reports a link to a file that is missing.
        seen.add(source)
        path = site_path(source)
        if source.endswith((".md", ".ipynb")):
            text = _page_text(root, source)
            waiting += [_resolved(link, source) for link in _LINK.findall(text)]
            content = _with_site_links(text, source).encode()
        elif source.startswith("docs/") and path == source.removeprefix("docs/"):
            continue
        else:
            content = (root / source).read_bytes()
        if replaced := files.get_file_from_path(path):
            files.remove(replaced)
        files.append(File.generated(config, path, content=content))
    files.append(File.generated(config, notebook.PLOTLY_SCRIPT, content=notebook.plotly_script()))
    return files


def on_page_content(html, **_):
    """Turns LaTeX into MathML, which browsers draw with no script and no network."""
    return _EQUATION.sub(_mathml, html)


def _mathml(match: re.Match[str]) -> str:
    latex = unescape(match[2])
    mathml = convert(latex, display="block" if match[1] == "div" else "inline")
    # The converter passes a command that it does not know through as text.
    if "\\" in mathml:
        _log.warning("This equation has an unknown command: %s", latex)
    return mathml


def _page_text(root: Path, source: str) -> str:
    if source.endswith(".ipynb"):
        return notebook.page(root / source)
    text = (root / source).read_text(encoding="utf-8")
    return _GENERATED.sub(lambda match: GENERATORS[match[1]](root), text)


def _resolved(link: str, source: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _with_site_links(text: str, source: str) -> str:
    folder = posixpath.dirname(site_path(source)) or "."
    return _LINK.sub(lambda link: posixpath.relpath(site_path(_resolved(link[0], source)), folder), text)
