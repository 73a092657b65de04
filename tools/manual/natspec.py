"""The reference of the contracts, from their NatSpec. The compiler only parses, which takes a second."""

import json
import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from textwrap import dedent
from typing import Any

# The deployed contracts, in the order in which a round uses them.
CONTRACTS = (
    "Registry",
    "Exchange",
    "Accounts",
    "Periods",
    "Calendar",
    "Bidding",
    "Clearing",
    "NodalVerifier",
    "Settlement",
    "Metering",
)
_TAG = re.compile(r"@(title|notice|dev|param|return|inheritdoc)\b")


@dataclass(frozen=True)
class Declaration:
    """A node of the compiler's syntax tree, with the source file that it is in."""

    node: dict[str, Any]
    source: bytes

    @property
    def name(self) -> str:
        return self.node["name"]

    @property
    def kind(self) -> str:
        return self.node["nodeType"].removesuffix("Definition").removesuffix("Declaration")

    def members(self) -> list["Declaration"]:
        return [Declaration(node, self.source) for node in self.node["nodes"] if node.get("name")]

    def code(self) -> str:
        """Returns its source, without a function's body."""
        start, length, _ = map(int, self.node["src"].split(":"))
        end = int(self.node["body"]["src"].split(":")[0]) if self.node.get("body") else start + length
        line_start = self.source.rfind(b"\n", 0, start) + 1
        return dedent(self.source[line_start:end].decode()).rstrip("; \n")

    def tags(self) -> list[tuple[str, str]]:
        """Returns its NatSpec as pairs of a tag and its text. Text before any tag is a notice."""
        parts = ["notice", *_TAG.split((self.node.get("documentation") or {}).get("text", ""))]
        pairs = zip(parts[::2], (" ".join(text.split()) for text in parts[1::2]), strict=True)
        return [(tag, text) for tag, text in pairs if text]

    def prose(self) -> str:
        paragraphs = [
            text + "." * (tag == "title") for tag, text in self.tags() if tag in ("title", "notice", "dev")
        ]
        return "\n\n".join(paragraphs)


def reference(root: Path) -> str:
    """Returns a Markdown section for each deployed contract, and one for the types that they take."""
    files = _parse(root)
    declared = {each.name: each for file in files.values() for each in file.members()}
    blocks = [block for name in CONTRACTS for block in _contract(declared[name], declared)]
    blocks.append("## Types")
    for path, file in files.items():
        if re.search(r"/Types\.sol$|/I[A-Z]\w+\.sol$", path):
            for each in file.members():
                if each.kind in ("Struct", "Enum"):
                    blocks += _entry(each, each.name)
    return "\n\n".join(filter(None, blocks))


def _parse(root: Path) -> dict[str, Declaration]:
    paths = sorted((root / "contracts").rglob("*.sol"))
    sources = {path.relative_to(root).as_posix(): path.read_bytes() for path in paths}
    request = {
        "language": "Solidity",
        "sources": {name: {"content": source.decode()} for name, source in sources.items()},
        "settings": {"stopAfter": "parsing", "outputSelection": {"*": {"": ["ast"]}}},
    }
    command = [root / "tools" / "solc", "--standard-json"]
    run = subprocess.run(command, input=json.dumps(request), stdout=subprocess.PIPE, text=True, check=True)
    output = json.loads(run.stdout)
    if errors := [
        each["formattedMessage"] for each in output.get("errors", []) if each["severity"] == "error"
    ]:
        raise ValueError("\n".join(errors))
    return {name: Declaration(output["sources"][name]["ast"], source) for name, source in sources.items()}


def _lineage(contract: Declaration, declared: dict[str, Declaration]) -> Iterator[Declaration]:
    """Yields a contract's bases and then the contract. OpenZeppelin's are left out."""
    for base in contract.node["baseContracts"]:
        if (name := base["baseName"]["name"]) in declared:
            yield from _lineage(declared[name], declared)
    yield contract


def _contract(contract: Declaration, declared: dict[str, Declaration]) -> Iterator[str]:
    lineage = {each.name: each for each in _lineage(contract, declared)}.values()
    # An interface comes first, as it has the NatSpec that its implementation inherits.
    interfaces_first = sorted(lineage, key=lambda each: each.node["contractKind"] != "interface")
    members: dict[tuple[str, str], Declaration] = {}
    for base in interfaces_first:
        for member in base.members():
            if member.kind in ("Event", "Error"):
                members.setdefault((member.kind, member.name), member)
            elif member.node.get("visibility") in ("external", "public") and member.kind != "Struct":
                members.setdefault(("Function", member.name), member)

    yield f"## {contract.name}"
    yield contract.prose()
    for interface in interfaces_first:
        if interface.node["contractKind"] == "interface":
            yield f"**`{interface.name}`**: " + interface.prose().replace("\n\n", " ")
    for (kind, _), member in members.items():
        if kind == "Function":
            yield from _entry(member, f"{contract.name}.{member.name}")
    for wanted in ("Event", "Error"):
        if chosen := [member for (kind, _), member in members.items() if kind == wanted]:
            yield f"### {wanted}s of {contract.name}"
            lines = [line for member in chosen for line in (_comment(member), member.code() + ";") if line]
            yield "```solidity\n" + "\n".join(lines) + "\n```"


def _comment(member: Declaration) -> str:
    return "\n".join(f"// {line}" for line in member.prose().splitlines() if line)


def _entry(declaration: Declaration, title: str) -> Iterator[str]:
    yield f"### {title}"
    yield f"```solidity\n{declaration.code()}\n```"
    yield declaration.prose()
    returned = {each["name"] for each in declaration.node.get("returnParameters", {}).get("parameters", ())}
    items = []
    for tag, text in declaration.tags():
        name, _, meaning = text.partition(" ")
        if tag == "param":
            items.append(f"- `{name}`: {meaning}")
        elif tag == "return":
            items.append(f"- Returns `{name}`: {meaning}" if name in returned else f"- Returns: {text}")
    yield "\n".join(items)
