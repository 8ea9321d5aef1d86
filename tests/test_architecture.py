"""Imports point one way, and importing the package is light."""

import ast
import importlib.util
import inspect
import subprocess
import sys
from pathlib import Path

import networkx

import indirect_nb as inb

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["errors", "aliases"], ["numerics"], ["sampling"], ["estimate"], ["r", "equations"],
    ["formula"], ["models"], ["importers"],
    ["indirect", "estimators", "tables", "datasets"], ["laws"],
    ["graphs", "bridges"], ["plots"], ["widgets"],
]  # fmt: skip
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
# Estimate's to_r, predict, standardise and survival import what they need when they are called.
DEFERRED = {("estimate/core.py", layer) for layer in ("importers", "models", "laws")}


def imports():
    for path in [
        *ROOT.glob("indirect_nb/*/**/*.py"),
        ROOT / "indirect_nb/errors.py",
        *ROOT.glob("widgets/*.py"),
    ]:
        name = path.relative_to(ROOT).as_posix().removeprefix("indirect_nb/")
        package = ".".join(["indirect_nb", *name.split("/")[:-1]])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((name, alias.name, node.col_offset) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                yield from (
                    (name, f"{module}.{alias.name}", node.col_offset) for alias in node.names
                )


def test_imports_point_one_way():
    wrong = []
    for file, module, indent in imports():
        own, parts = file.split("/")[0].removesuffix(".py"), module.split(".")
        if parts[0] == "rpy2" and own != "r":
            wrong.append((file, module))
        inward = parts[0] == "indirect_nb" and len(parts) > 1 and parts[1] != own
        if inward and RANK[parts[1]] >= RANK[own] and not (indent and (file, parts[1]) in DEFERRED):
            wrong.append((file, module))
    assert wrong == []


def test_no_folder_has_an_import_circle():
    graph = networkx.DiGraph()
    for file, module, _ in imports():
        own = "indirect_nb." + file.removesuffix(".py").replace("/", ".")
        if not any(file == early and module.split(".")[1:2] == [late] for early, late in DEFERRED):
            graph.add_edges_from([(own, module), (own, module.rpartition(".")[0])])
    assert list(networkx.simple_cycles(graph)) == []


def test_the_catalogue_has_one_file_for_each_bridge():
    homes = [getattr(inb.bridges, name).__module__ for name in inb.bridges.__all__]
    files = {
        f"indirect_nb.bridges.{path.stem}" for path in ROOT.glob("indirect_nb/bridges/[!_]*.py")
    }
    assert sorted(home for home in homes if home.startswith("indirect_nb.bridges.")) == sorted(
        files
    )


def test_importing_loads_nothing_heavy():
    heavy = "{'rpy2', 'matplotlib', 'ipywidgets', 'numba', 'networkx', 'joblib'}"
    code = f"import sys, indirect_nb; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_has_a_docstring_and_every_function_an_example():
    for module in (inb, inb.bridges, inb.estimators, inb.datasets, inb.plots, inb.widgets):
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__, name
            assert ">>>" in value.__doc__ or not inspect.isfunction(value), name
