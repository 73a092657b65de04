"""Runs a notebook, and gives it with its outputs as a page. The repository holds it with no outputs."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import plotly.io
from nbclient import NotebookClient
from plotly.offline import get_plotlyjs
from traitlets.config import Config

PLOTLY_SCRIPT = "plotly.min.js"
_PLOTLY_TYPE = "application/vnd.plotly.v1+json"
_CELL_TIMEOUT_S = 600


def plotly_script() -> str:
    """Returns the script that draws the charts, so that the site needs no network."""
    return get_plotlyjs()


def page(path: Path) -> str:
    """Returns the notebook as Markdown, after running it in an empty folder. A cell that fails raises."""
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        # The kernel listens on sockets in the private folder, and on no port.
        sockets = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, config=sockets, timeout=_CELL_TIMEOUT_S, resources=resources).execute()
    download = f'<a href="{path.name}" download>Download this notebook</a>'
    blocks = [block for cell in notebook.cells for block in _blocks(cell)]
    return "\n\n".join([blocks[0], download, f'<script src="{PLOTLY_SCRIPT}"></script>', *blocks[1:]])


def _blocks(cell) -> Iterator[str]:
    if cell.cell_type == "markdown":
        yield cell.source
        return
    yield f"```python\n{cell.source}\n```"
    for output in cell.outputs:
        data = output.get("data", {})
        if _PLOTLY_TYPE in data:
            figure = {key: data[_PLOTLY_TYPE][key] for key in ("data", "layout")}
            yield plotly.io.to_html(figure, full_html=False, include_plotlyjs=False, validate=False).strip()
        elif "text/html" in data:
            # The theme styles only tables that have no class.
            yield data["text/html"].replace(' border="1" class="dataframe"', "")
        else:
            yield f"```text\n{output.get('text') or data['text/plain']}\n```"
