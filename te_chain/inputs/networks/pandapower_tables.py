"""Checks a pandapower file's tables cell by cell, and builds a fresh pandapower network from them."""

import logging
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from te_chain.core.errors import InputError
from te_chain.inputs.messages import quoted, warn
from te_chain.inputs.networks.assemble import check_size
from te_chain.inputs.sheets import clean

PARAMETERS = ("version", "format_version", "sn_mva", "f_hz")

# The tables that the power flow reads, each with the columns that must hold a value.
_NEEDED = {
    "bus": "vn_kv in_service",
    "ext_grid": "bus vm_pu in_service",
    "load": "bus p_mw q_mvar scaling in_service",
    "sgen": "bus p_mw q_mvar scaling in_service",
    "storage": "bus p_mw q_mvar scaling in_service",
    "gen": "bus p_mw vm_pu scaling in_service",
    "motor": "bus pn_mech_mw cos_phi in_service",
    "asymmetric_load": "bus in_service",
    "asymmetric_sgen": "bus in_service",
    "shunt": "bus p_mw q_mvar step in_service",
    "ward": "bus in_service",
    "xward": "bus in_service",
    "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km parallel in_service",
    "trafo": "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent parallel in_service",
    "trafo3w": "hv_bus mv_bus lv_bus in_service",
    "impedance": "from_bus to_bus rft_pu xft_pu sn_mva in_service",
    "switch": "bus element et closed",
    "trafo_characteristic_table": "",
    "shunt_characteristic_table": "",
}
_UNSUPPORTED = ("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")
TABLES = (*_NEEDED, *_UNSUPPORTED, "controller")

SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_NUMERIC = re.compile(
    r"_(mw|mvar|mva|kv|ka|pu|km|kw|ohm|percent|degree|pos|neutral)$|^(scaling|df|step|parallel)$"
)
_POSITIVE = re.compile(r"^(vn_.*kv|sn_.*mva|length_km|parallel|df)$")
_FLAGS = re.compile(r"^(in_service|closed|slack|tap_phase_shifter|tap_at_star_point|.*_dependency_table)$")
_TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False, "none": False}


@dataclass
class Frame:
    columns: list[str]
    index: list[Any]
    rows: list[list[Any]]


@contextmanager
def explained(place: object) -> Iterator[None]:
    """Keeps pandapower quiet, and turns whatever it raises on a bad table into a message."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise InputError(f"{place}: pandapower cannot model this network: {error!r}") from error
    finally:
        logger.setLevel(level)


def build_net(frames: Mapping[str, Frame], parameters: Mapping[str, Any], place: object) -> Any:
    """Every table is numbered from zero, and its column `number` keeps the file's index."""
    check_size(place, len(frames["bus"].rows), len(frames["line"].rows) if "line" in frames else 0)
    version = str(parameters.get("format_version") or parameters.get("version"))
    found = re.match(r"(\d{1,3})\.\d{1,3}(\.\d{1,3})?", version)
    if not found or int(found[1]) < 2:
        raise InputError(
            f"{place}: its format is {quoted(version)}; save it again with pandapower 2 or later"
        )
    for name in (*_UNSUPPORTED, "controller"):
        if name in frames and _any_in_service(frames[name]):
            if name != "controller":
                raise InputError(
                    f"{place}: its table {name} has an element in service, which is not supported"
                )
            warn(f"{place}: its controllers are not run, so taps and set points stay as saved")
    numbers = {name: _numbers(frames[name], name, place) for name in _NEEDED if name in frames}
    tables = {name: _table(frames[name], name, numbers, place) for name in numbers if frames[name].rows}
    base = {name: _cell(name, parameters.get(name), True, f"{place}") for name in ("sn_mva", "f_hz")}

    import pandapower
    import pandas

    with explained(place):
        net = pandapower.create_empty_network(add_stdtypes=False, **base)
        empty = {name: net[name] for name in tables if name in net}
        for name, columns in tables.items():
            net[name] = pandas.DataFrame(columns)
        net.version = net.format_version = found[0]
        pandapower.convert_format(net, donot_open_newer=False)
        for name, template in empty.items():
            for column in template.columns.difference(net[name].columns):
                net[name][column] = False if template[column].dtype == bool else math.nan
    return net


def _any_in_service(frame: Frame) -> bool:
    rows = (dict(zip(frame.columns, row, strict=True)) for row in frame.rows)
    return any(row.get("in_service", True) for row in rows)


def _numbers(frame: Frame, name: str, place: object) -> dict[int, int]:
    numbers: dict[int, int] = {}
    for position, label in enumerate(frame.index):
        number = _whole(label)
        if number is None or numbers.setdefault(number, position) != position:
            raise InputError(
                f"{place}, table {name}: the index {quoted(label)} is repeated or not a whole number"
            )
    return numbers


def _whole(value: Any) -> int | None:
    found = re.fullmatch(r"(-?[0-9]{1,18})(\.0)?", str(value).strip())
    return int(found[1]) if found else None


def _table(
    frame: Frame, name: str, numbers: Mapping[str, dict[int, int]], place: object
) -> dict[str, list[Any]]:
    needed = _NEEDED[name].split()
    if missing := [column for column in needed if column not in frame.columns]:
        raise InputError(f"{place}, table {name}: it has no column {missing[0]}")
    columns: dict[str, list[Any]] = {
        column: [] for column in frame.columns if column not in ("geo", "coords")
    }
    for label, cells in zip(frame.index, frame.rows, strict=True):
        where, row = f"{place}, {name} {label}", dict(zip(frame.columns, cells, strict=True))
        for column, values in columns.items():
            if column in needed and column.endswith(("bus", "element")):
                target = "bus" if column.endswith("bus") else SWITCHED.get(str(row["et"]), "")
                number = _whole(row[column])
                if number is None or number not in numbers.get(target, ()):
                    raise InputError(
                        f"{where}: there is no {target or 'such element as'} {quoted(row[column])}"
                    )
                values.append(numbers[target][number])
            else:
                values.append(_cell(column, row[column], column in needed, where))
    return {**columns, "number": list(numbers[name])}


def _cell(column: str, value: Any, needed: bool, where: str) -> Any:
    if not isinstance(value, str | int | float) or value != value or value == "":
        if needed:
            raise InputError(f"{where}: {column} is empty")
        value = None
    if _FLAGS.match(column):
        if str(value).strip().lower() not in _TRUTH:
            raise InputError(f"{where}: {column} is {quoted(value)}, and must be true or false")
        return _TRUTH[str(value).strip().lower()]
    if column == "name" and value is not None:
        return clean(str(int(value) if isinstance(value, float) and value.is_integer() else value))
    if not _NUMERIC.search(column) and column != "f_hz":
        return value
    try:
        number = math.nan if value is None else float(value)
    except (ValueError, OverflowError):
        raise InputError(f"{where}: {column} is {quoted(value)}, which is not a number") from None
    if needed and (not math.isfinite(number) or (number <= 0 and _POSITIVE.match(column))):
        raise InputError(f"{where}: {column} cannot be {number:g}")
    return number
