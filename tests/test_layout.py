"""Imports point one way."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "te_chain"
# Each package may import those on earlier lines only.
LAYERS = (
    ("core",),
    ("grid", "chain"),
    ("markets", "ledger", "inputs"),
    ("agents",),
    ("scenarios",),
    ("client",),
    ("audit",),
    ("simulation",),
    ("web", "fleet"),
    ("api", "pilot"),
    ("cli", "__init__"),
    ("__main__",),
)
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports():
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                    if parts[0] == "te_chain" and len(parts) > 1 and parts[1] != owner:
                        yield path, owner, parts[1]


def test_no_package_imports_its_own_layer_or_one_above():
    assert [f"{path.name} in {a} imports {b}" for path, a, b in imports() if RANK[b] >= RANK[a]] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import, which this test cannot follow"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else node.module for name in names}
    TopologicalSorter(graph).prepare()  # Raises CycleError, which lists the circle.


def test_the_ledger_knows_no_power_systems():
    assert {used for _, owner, used in imports() if owner == "ledger"} == {"core", "chain"}


def test_help_loads_no_heavy_library():
    code = "import sys, te_chain.cli as c; c.main(['-h'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "pydantic", "web3", "eth", "rich"} & set(loaded.split())
