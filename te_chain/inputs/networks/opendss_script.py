"""Loads an OpenDSS model without running its script.

A script can start programs, load libraries and write files. So each line is taken apart here, and the engine
is given only commands that are rebuilt from the parts that describe a circuit.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from te_chain.core.errors import InputError
from te_chain.inputs.files import decode, read_bytes
from te_chain.inputs.limits import MAX_FILE_BYTES, MAX_NESTING
from te_chain.inputs.messages import quoted, warn
from te_chain.inputs.networks.assemble import check_size


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_CLASSES = _set(
    "circuit vsource line linecode linegeometry linespacing wiredata cndata tsdata transformer xfmrcode "
    "regcontrol load capacitor capcontrol reactor generator pvsystem storage xycurve swtcontrol autotrans "
    "invcontrol expcontrol"
)
_OPTIONS = _set(
    "voltagebases defaultbasefrequency basefrequency loadmult genmult controlmode earthmodel "
    "allocationfactors cfactors"
)
# These only report, draw, protect or vary over time, so the circuit is the same without them.
_PROTECTION = _set("fuse relay recloser")
_IDLE_CLASSES = _PROTECTION | _set(
    "loadshape growthshape tshape priceshape spectrum tcc_curve monitor energymeter sensor"
)
_IDLE_COMMANDS = _set(
    "calcv calcvoltagebases show plot export summary visualize buscoords latlongcoords setbusxy "
    "interpolate sample totals addbusmarker clearbusmarkers makebuslist reset help get fileedit closedi uuids"
)
_IDLE_OPTIONS = re.compile(
    r"m(ax|in)iter.*|maxcontrol.*|tolerance|algorithm|mark.*|.*marker.*|nodewidth|number|stepsize|hour"
    r"|casename|showexport|demand(interval)?|diverbose|voltexcept.*|overloadreport"
)
_IDLE_PROPERTIES = re.compile(r"t?(daily|yearly|duty)|growth|spectrum|cvrcurve|debugtrace|eventlog")
_UNSAFE_PROPERTY = re.compile(r"user(model|data)|shaft(model|data)|dyna.*|.*file|.*dll|action")
# The properties that name another object to take values from, and that object's class.
_REFERENCES = {
    "linecode": "linecode",
    "geometry": "linegeometry",
    "xfmrcode": "xfmrcode",
    **dict.fromkeys(("wire", "wires"), "wiredata"),
    **dict.fromkeys(("cncable", "cncables"), "cndata"),
    **dict.fromkeys(("tscable", "tscables"), "tsdata"),
}
_RATINGS = ("normamps", "normhkva")
_SMALL_COUNTS = _set("phases nphases nconds windings numsteps seasons")

_VALUE = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|(?![(\[])(?:(?!//)[^\s,=!"'{])+"""
_PART = re.compile(rf"[\s,]*(?:(!|//|$)|(?:([\w%.\-/][\w%.\-/:()\[\]]*)\s*=\s*)?({_VALUE}))")
_SAFE_VALUE = re.compile(r"""[\w\s.,+\-*/^|%#:&$"'()\[\]]*""", re.ASCII)
_OBJECT = re.compile(r"(\w+)\.((?:[\w.\-+#:&$()\[\]]|/(?!/))+)", re.ASCII)  # as in ACSR_4/0 or tr(r:a-b)
# BatchEdit takes any regular expression, and some would take for ever to match.
_PATTERN = re.compile(r"\^?[\w.\-/#:&]*(?:(?<=\.)[*+][\w.\-/#:&]*)?\$?", re.ASCII)
_MAX_FILES = 10_000
_MAX_SOLVES = 100
_MAX_BATCHED = 2_000_000

_Parts = list[tuple[str, str]]


class Script:
    def __init__(self, engine: Any, path: Path) -> None:
        self.engine, self._path = engine, path
        self.stated: set[tuple[str, str]] = set()  # each object, and a property that the file gives it
        self._spare = engine.NewContext()
        self._defined: dict[str, None] = {}
        self._active = self._selected = ""
        self._bases: list[str] = []
        self._solve_due = False
        self._mode = ""
        self._properties: dict[str, list[str]] = {}
        self._files = self._bytes = self._solves = self._batched = 0

    def load(self, path: Path, depth: int = 0) -> None:
        # Some exporters end a line with a zero byte, which the engine passes over.
        text = decode(re.sub(rb"(?<=[ -~])\0(?=\r\n)", b"", read_bytes(path)), path).replace("\xa0", " ")
        self._files, self._bytes = self._files + 1, self._bytes + len(text)
        if depth > MAX_NESTING or self._files > _MAX_FILES or self._bytes > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: its redirects pass the limit of {MAX_NESTING} levels, {_MAX_FILES:,} files "
                f"or {MAX_FILE_BYTES >> 20} MiB"
            )
        for number, line in _lines(text):
            try:
                parts = _parts(line)
                if len(parts) == 2 and parts[0] in (("", "redirect"), ("", "compile")):
                    self.load(_beside(path, parts[1][1]), depth + 1)
                elif parts:
                    self._command(parts)
            except (ValueError, self.engine.DSSException) as error:
                cause = " ".join(str(error).split())[:300]
                raise InputError(f"{path}, line {number}: {cause}: {quoted(line)}") from error

    def finish(self) -> None:
        """Solves the snapshot. Then, with the controls held, solves it closely enough to compare with."""
        if self._mode:
            warn(
                f"{self._path}: mode={self._mode} and its load shapes are not used, so loads and generators "
                "are at their nominal power; scale them with `Set LoadMult`, or load_scale in a scenario"
            )
        self.solve()
        if not self.engine.Solution.Converged():
            raise InputError(f"{self._path}: OpenDSS finds no power flow for this circuit")
        for command in ("set controlmode=off tolerance=1e-8 maxiterations=100", "solve"):
            self.engine.Text.Command(command)

    def solve(self) -> None:
        self._solve_due, self._solves = False, self._solves + 1
        self.engine.Text.Command("makebuslist")
        check_size(self._path, self.engine.Circuit.NumBuses())
        for command in (
            "set maxiterations=1000 maxcontroliter=100",
            "calcvoltagebases",
            *self._bases,
            "solve",
        ):
            self.engine.Text.Command(command)

    def _send(self, command: str) -> None:
        """A script may solve and then switch its controls off, to keep the taps where they went."""
        if self._solve_due:
            if self._solves == _MAX_SOLVES:
                raise ValueError(f"the script solves more than the limit of {_MAX_SOLVES} times")
            with suppress(self.engine.DSSException):  # only the last solution has to exist
                self.solve()
        self.engine.Text.Command(command)

    def _command(self, parts: _Parts) -> None:
        (key, verb), rest = parts[0], parts[1:]
        if key.count(".") >= 2:  # Line.L1.length=2
            target, _, name = key.rpartition(".")
            self._select(target)
            self._edit([(name, verb), *rest])
        elif key:
            raise ValueError("this command is not understood")
        elif verb in ("new", "edit") and rest:
            self._select(rest[0][1], verb == "new")
            self._edit(rest[1:], f"new {rest[0][1]}" if verb == "new" else None)
        elif verb == "batchedit" and rest:
            self._batch(rest[0][1], rest[1:])
        elif verb == "setkvbase" and [name for name, _ in rest] in (["bus", "kvll"], ["bus", "kvln"]):
            self._bases.append(" ".join([verb, *(f"{name}={_wrapped(value)}" for name, value in rest)]))
        elif verb in ("~", "more", "m"):
            self._edit(rest)
        elif verb in ("open", "close", "enable", "disable") and rest:
            if self._select(rest[0][1]):
                terminals = " ".join(str(int(value)) for _, value in rest[1:])
                self._send(f"{verb} {self._active} {terminals}")
            elif verb == "open":
                self._edit([("state", "open")])
        elif verb in ("set", "solve"):
            for name, value in rest:
                if name in _OPTIONS:
                    self._send(f"set {name}={_wrapped(value)}")
                elif name == "mode":
                    self._mode = "" if value.lower().startswith("sn") else value
                elif not _IDLE_OPTIONS.fullmatch(name):
                    raise ValueError(f"the option {quoted(name or value)} is not supported")
            self._solve_due |= verb == "solve"
        elif verb in ("clear", "clearall"):
            self._solve_due, self._bases, self._defined = False, [], {}
            self.engine.Text.Command("clear")
        elif verb not in _IDLE_COMMANDS:
            raise ValueError("this command is not supported")

    def _batch(self, target: str, parts: _Parts) -> None:
        kind, _, pattern = target.lower().partition(".")
        pattern = pattern.removeprefix(".*").removesuffix(".*")
        if kind not in _CLASSES | _IDLE_CLASSES or not _PATTERN.fullmatch(pattern):
            raise ValueError(f"{quoted(target)} is not a supported class and a simple pattern, as in Load..*")
        self._batched += len(self._defined)
        if self._batched > _MAX_BATCHED:
            raise ValueError(f"BatchEdit looks through more than the limit of {_MAX_BATCHED:,} elements")
        for each in self._defined:
            if each.startswith(f"{kind}.") and re.search(pattern, each.partition(".")[2][:100]):
                self._select(each)
                self._edit(parts)

    def _select(self, target: str, new: bool = False) -> bool:
        """Makes an object the one that properties apply to. Returns whether it matters to the circuit."""
        found = _OBJECT.fullmatch(target.lower())
        if not found or found[1] not in _CLASSES | _IDLE_CLASSES:
            raise ValueError(f"the element {quoted(target)} is not supported")
        self._active = (
            "" if found[1] in _IDLE_CLASSES else "vsource.source" if found[1] == "circuit" else found[0]
        )
        self._selected = self._active or found[0]
        if new:
            self._defined[self._selected] = None
        elif self._active and self._active not in self._defined:
            raise ValueError(f"there is no {target}")
        return bool(self._active)

    def _edit(self, parts: _Parts, command: str | None = None) -> None:
        if not self._active:
            opens = any(
                key[:2] in ("ac", "st", "no") and re.search(r"\b[ot]", value.lower()) for key, value in parts
            )
            if opens and self._selected.partition(".")[0] in _PROTECTION:
                raise ValueError("protection is left out, so open the line itself, as in `Open Line.tie 1`")
            return
        kind = self._active.partition(".")[0]
        known, at, settings = self._property_names(kind), -1, []
        for key, value in parts:
            # As in OpenDSS, a name may be cut short, and a value with no name goes to the next property.
            matches = [key] if key in known else [name for name in known if name.startswith(key)]
            if not (matches if key else known[at + 1 :]):
                raise ValueError(f"{kind} has no property {quoted(key or value)}")
            at = known.index(matches[0]) if key else at + 1
            name = known[at]
            if _UNSAFE_PROPERTY.fullmatch(name) and (kind, name) != ("swtcontrol", "action"):
                raise ValueError(f"{name} could load code or other files, so it is not allowed")
            if (name in _SMALL_COUNTS and not 0 < int(value) <= 24) or (
                name == "npts" and int(value) > 10_000
            ):
                raise ValueError(f"{name} cannot be {value}")
            if not _IDLE_PROPERTIES.fullmatch(name):
                settings.append(f"{name}={_wrapped(value)}")
                self.stated.add((self._active, name))
            if other := kind if name == "like" else _REFERENCES.get(name):
                self._inherit_ratings(f"{other}.{each}" for each in re.split(r"[\s,]+", value.lower()))
        self._send(" ".join([command or f"edit {self._active}", *settings]))

    def _inherit_ratings(self, others: Iterable[str]) -> None:
        """A rating that equals OpenDSS's default can only be told from it by who stated it."""
        for other in others:
            self.stated |= {(self._active, name) for name in _RATINGS if (other, name) in self.stated}

    def _property_names(self, kind: str) -> list[str]:
        if kind not in self._properties:
            self._spare.Text.Command("clear")
            self._spare.Text.Command("new circuit.spare")
            with suppress(self.engine.DSSException):  # a control complains that it controls nothing
                self._spare.Text.Command(f"new {kind}.spare")
            self._properties[kind] = [name.lower() for name in self._spare.Element.AllPropertyNames()]
        return self._properties[kind]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    commented = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        commented = commented or line.startswith("/*")
        if not commented:
            yield number, line
        commented = commented and "*/" not in line


def _parts(line: str) -> _Parts:
    """Each name, if any, and its value. The command's own word comes first, in lower case."""
    parts: _Parts = []
    line, at = re.sub("^~", "~ ", line), 0
    while (found := _PART.match(line, at)) and found[1] is None:
        name, value, at = (found[2] or "").lower(), found[3], found.end()
        value = value[1:-1] if value[0] in "\"'([{" else value
        parts.append((name, value if parts or name else value.lower()))
    if found is None:
        raise ValueError("a value is missing, or a bracket is not closed")
    return parts


def _wrapped(value: str) -> str:
    """A value that the engine can only read as one value. With no `=` in it, it cannot name a file."""
    if not _SAFE_VALUE.fullmatch(value):
        raise ValueError(f"the value {quoted(value)} is not allowed")
    return value if re.fullmatch(r"[\w.+\-]+", value) else f"{{{value}}}"


def _beside(path: Path, name: str) -> Path:
    """A redirect's file. Models are mostly written on Windows, where letter case does not count."""
    found = path.parent
    for part in Path(name.replace("\\", "/")).parts:
        similar = (other for other in found.glob("*") if other.name.lower() == part.lower())
        found = found / part if (found / part).exists() else next(similar, found / part)
    if not found.is_file():
        raise ValueError(f"there is no file {name}")
    return found
