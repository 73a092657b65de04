"""pandapower's JSON and Excel files, as plain tables.

pandapower's own loaders import the modules that a file names and build its objects. They are never called.
"""

import io
import json
import re
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

from te_chain.core.errors import InputError
from te_chain.grid.network import Network
from te_chain.inputs.files import check_archive, read_bytes, read_text
from te_chain.inputs.limits import MAX_BRANCHES, MAX_COLUMNS, MAX_NESTING
from te_chain.inputs.messages import quoted, some, warn
from te_chain.inputs.networks.pandapower_net import from_net
from te_chain.inputs.networks.pandapower_tables import PARAMETERS, TABLES, Frame, build_net

_OPTIONS = "user_pf_options"
# The options that change a power flow's answer, each with the value that holds here.
_FIXED_OPTIONS = {
    "trafo_model": "t",
    "enforce_q_lims": False,
    "enforce_p_lims": False,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "tdpf": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
}


def read_json(path: Path, phases: int = 1) -> Network:
    document = _loads(read_text(path), path)
    if isinstance(document, dict) and "_object" in document:
        document = document["_object"]
    if isinstance(document, str):
        document = _loads(document, path)
    if not isinstance(document, dict) or "bus" not in document:
        raise InputError(f"{path}: this is not a network saved by pandapower.to_json")
    frames = {name: _frame(document[name], name, path) for name in TABLES if name in document}
    parameters = {name: _plain(document.get(name)) for name in PARAMETERS}
    if isinstance(options := document.get(_OPTIONS), dict):
        _check_options(options, path)
    return from_net(build_net(frames, parameters, path), path, phases)


def read_excel(path: Path, phases: int = 1) -> Network:
    from openpyxl import load_workbook

    data = read_bytes(path)
    check_archive(data, path)
    frames = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for name in (name for name in (*TABLES, "parameters", _OPTIONS) if name in book):
            book[name].reset_dimensions()
            frames[name] = _sheet(book[name].values, name, path)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its XML and zip parsers' own errors through
        raise InputError(f"{path}: the workbook is damaged or is not an .xlsx file") from error
    if "bus" not in frames or "parameters" not in frames or not frames["parameters"].rows:
        raise InputError(f"{path}: this is not a network saved by pandapower.to_excel")
    if (saved := frames.pop(_OPTIONS, None)) and saved.rows:
        _check_options(dict(zip(saved.columns, saved.rows[0], strict=True)), path)
    sheet = frames.pop("parameters")
    if sheet.columns == ["parameter"]:  # older files run down the sheet
        parameters = {str(name): row[0] for name, row in zip(sheet.index, sheet.rows, strict=True)}
    else:
        parameters = dict(zip(sheet.columns, sheet.rows[0], strict=True))
    return from_net(build_net(frames, parameters, path), path, phases)


@lru_cache(maxsize=1)
def simbench_net(code: str) -> Any:
    """Returns a SimBench grid with its profiles, as pandapower holds it. Callers must not change it."""
    try:
        import simbench
    except ImportError:
        raise InputError("SimBench grids need an extra: pip install 'te-chain[simbench]'") from None
    if code not in simbench.collect_all_simbench_codes():
        raise InputError(f"there is no SimBench code {quoted(code)}; one example is 1-LV-rural1--0-sw")
    with warnings.catch_warnings(action="ignore"):
        return simbench.get_simbench_net(code)


def read_simbench(code: str, phases: int = 1) -> Network:
    net = simbench_net(code)
    frames = {
        name: Frame(list(net[name].columns), list(net[name].index), net[name].to_numpy(object).tolist())
        for name in TABLES
        if name in net
    }
    place = f"simbench:{code}"
    return from_net(build_net(frames, {name: net[name] for name in PARAMETERS}, place), place, phases)


def _check_options(options: dict[str, Any], path: Path) -> None:
    if other := [name for name, value in _FIXED_OPTIONS.items() if options.get(name, value) != value]:
        warn(f"{path}: these saved power flow options are not used, so results will differ: {some(other)}")


def _loads(text: str, place: object) -> Any:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        cause = re.sub(r"( starting)? at$", "", error.msg)
        raise InputError(f"{place}, line {error.lineno}: this is not valid JSON: {cause}") from error
    except ValueError as error:
        raise InputError(f"{place}: a number in it is too long") from error
    except RecursionError:
        raise InputError(f"{place}: it is nested deeper than the limit of {MAX_NESTING}") from None
    level = [document]
    for _ in range(MAX_NESTING + 1):
        nested = (
            each.values() if isinstance(each, dict) else each
            for each in level
            if isinstance(each, dict | list)
        )
        level = [inner for each in nested for inner in each if isinstance(inner, dict | list)]
    if level:
        raise InputError(f"{place}: it is nested deeper than the limit of {MAX_NESTING}")
    return document


def _plain(value: Any) -> Any:
    """A numpy number is saved inside a wrapper that names its class."""
    return value.get("_object") if isinstance(value, dict) else value


def _frame(saved: Any, name: str, path: Path) -> Frame:
    table = _plain(saved)
    if isinstance(table, str):
        table = _loads(table, f"{path}, table {name}")
    try:
        if saved.get("orient", "split") == "columns":
            index = list(next(iter(table.values()), ()))
            return Frame(list(table), index, [[column[key] for column in table.values()] for key in index])
        frame = Frame(list(map(str, table["columns"])), list(table["index"]), list(map(list, table["data"])))
        if len(frame.index) == len(frame.rows) and all(len(row) == len(frame.columns) for row in frame.rows):
            return frame
    except (AttributeError, KeyError, TypeError):
        pass
    raise InputError(f"{path}: {name} is not a table as pandapower 2 or later saves one")


def _sheet(lines: Any, name: str, path: Path) -> Frame:
    filled = (line[:MAX_COLUMNS] for line in lines if any(cell is not None for cell in line))
    frame = Frame([str(cell).strip().lower() for cell in next(filled, ())[1:]], [], [])
    for line in filled:
        if len(frame.rows) == 4 * MAX_BRANCHES:
            raise InputError(f"{path}: sheet {name} has more than the limit of {len(frame.rows):,} rows")
        frame.index.append(line[0])
        frame.rows.append([*line[1:], *[None] * len(frame.columns)][: len(frame.columns)])
    return frame
