"""YAML as plain values, with the line of each key. It cannot run, repeat a key or grow without end."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from te_chain.core.errors import InputError
from te_chain.inputs.files import decode, read_bytes
from te_chain.inputs.limits import MAX_NESTING, MAX_SCENARIO_BYTES, MAX_SCENARIO_VALUES

Key: TypeAlias = tuple[str | int, ...]

# YAML 1.1 reads 010 as 8, 1:30 as 90 and NO as false, so scalars are resolved here as in YAML 1.2.
_CONSTANTS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[+-]?(0|[1-9][0-9]{0,30})")
_FLOAT = re.compile(r"[+-]?((0|[1-9][0-9]{0,30})(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def read_yaml(path: Path) -> tuple[Any, dict[Key, int]]:
    text = decode(read_bytes(path, MAX_SCENARIO_BYTES), path, sure=True).replace("\xa0", " ")
    text = re.sub(r"[ \t]+$|(?<=:)\t+|\t+(?=#)", " ", text, flags=re.MULTILINE) if "\t" in text else text
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise InputError(f"{path}: it is nested deeper than the limit of {MAX_NESTING}")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: this is not valid YAML: {error.problem}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path}: this is not valid YAML: {str(error).splitlines()[0]}") from error
    builder = _Builder(path)
    return builder.value(root, ()) if root else None, builder.lines


class _Builder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Key, int] = {}
        self.count = 0

    def error(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {message}")

    def check_commas(self, node: yaml.SequenceNode) -> None:
        """Refuses a list such as `[0,6, 0,8]`, whose spacing shows that some commas are decimal marks."""
        pairs = list(pairwise(node.value)) if node.flow_style else []
        tight = [(one, two) for one, two in pairs if two.start_mark.index == one.end_mark.index + 1]
        spaced = any(two.start_mark.line == one.end_mark.line for one, two in set(pairs) - set(tight))
        for one, two in tight if spaced else ():
            if re.fullmatch(r"[+-]?\d+,\d+", text := f"{one.value},{two.value}"):
                raise self.error(one, f"{text} could be one number or two; write a point, or add a space")

    def value(self, node: yaml.Node, key: Key) -> Any:
        self.count += 1
        self.lines.setdefault(key, node.start_mark.line + 1)
        if len(key) > MAX_NESTING or self.count > MAX_SCENARIO_VALUES:
            raise self.error(
                node, f"it expands past the limit of {MAX_SCENARIO_VALUES:,} values or {MAX_NESTING} levels"
            )
        if node.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "seq", "map"):
            raise self.error(node, f"the tag {node.tag} is not allowed")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            self.check_commas(node)
            return [self.value(item, (*key, index)) for index, item in enumerate(node.value)]
        mapping: dict[str, Any] = {}
        for name, item in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self.error(name, "a key must be a plain word")
            inner = (*key, name.value)
            if name.value in mapping:
                raise self.error(name, f"{name.value} is already given in line {self.lines[inner]}")
            self.lines[inner] = name.start_mark.line + 1
            mapping[name.value] = self.value(item, inner)
        merged = mapping.pop("<<") if isinstance(mapping.get("<<"), dict) else {}
        return merged | mapping


def _scalar(text: str) -> Any:
    if text.lower() in _CONSTANTS:
        return _CONSTANTS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text
