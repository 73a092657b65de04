"""Reads a feeder from any supported format. No network file can run code."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.grid.network import Network
from te_chain.inputs import bundled

SIMBENCH = "simbench:"

# Each suffix's module and function. Most of them import something slow.
_READERS = {
    ".m": ("matpower", "read_m"),
    ".mat": ("matpower", "read_mat"),
    ".json": ("pandapower_files", "read_json"),
    ".xlsx": ("pandapower_files", "read_excel"),
    ".dss": ("opendss", "read_dss"),
}


def read_network(path: Path | str, phases: int = 1) -> Network:
    """Reads a network file, or `simbench:CODE`: balanced, or with `phases=3` conductor by conductor.

    Raises `InputError` if it cannot be read, and warns with `InputWarning` of what it assumes.
    """
    if str(path).startswith(SIMBENCH):
        from te_chain.inputs.networks.pandapower_files import read_simbench

        return read_simbench(str(path).removeprefix(SIMBENCH), phases)
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(f"{path}: a pickle can run code, so it is not read; save it with pandapower.to_json")
    if suffix not in _READERS:
        raise InputError(
            f"{path}: a network is a file that ends in {', '.join(_READERS)}, a bundled model "
            f"({', '.join(bundled.networks())}) or {SIMBENCH}CODE"
        )
    module, function = _READERS[suffix]
    reader: Callable[..., Network] = getattr(import_module(f"{__name__}.{module}"), function)
    if module != "matpower":
        return reader(path, phases)
    if phases == 1:
        return reader(path)
    from te_chain.inputs.networks.from_sequences import Unbalance, from_sequences

    return from_sequences(reader(path), path, Unbalance())


def locate_network(name: str, resolve: Callable[[str], Path] = Path) -> Path | str:
    """What a user's name for a network means: their own file if there is one, or else a bundled model."""
    if name.startswith(SIMBENCH):
        return name
    path = resolve(name)
    return path if path.is_file() else bundled.networks().get(name, path)
