"""Imports point one way, and importing the package is light."""

import ast
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import networkx

import indirect_nb as inb

ROOT = Path(__file__).parent.parent
FLOORS = [
    ["findings"], ["errors", "aliases"], ["numerics"], ["core"], ["r"], ["data"], ["models"],
    ["adapters"], ["causal"], ["estimators", "datasets"], ["inference"],
    ["stages", "networks"], ["phases"],
    ["latent"], ["corrections"], ["report", "bridges"], ["plots"], ["widgets"],
]  # fmt: skip
RANK = {name: rank for rank, floor in enumerate(FLOORS) for name in floor}


# An Estimate's methods for a report import their code when they are called.
REPORTS = {
    ("core/estimate.py", f"indirect_nb.report.{name}")
    for name in (
        *("prediction.predict", "standardising.standardise", "survival.survival"),
        *("e_values.e_value", "e_values.tipping_points", "to_r.to_r", "methods.methods"),
        "confounding.confounding",
    )
}


def sources():
    paths = [*ROOT.glob("indirect_nb/**/*.py"), *ROOT.glob("widgets/*.py")]
    files = {p.relative_to(ROOT).as_posix().removeprefix("indirect_nb/"): p for p in paths}
    # The first gathers every floor, and the second only points a checkout to widgets/.
    return {f: p.read_text() for f, p in files.items() if f not in ("__init__.py", "widgets.py")}


def imports(sources):
    """Every import, wherever in its file it stands, but those that only annotations use."""
    for file, text in sources.items():
        package = ".".join(["indirect_nb", *file.split("/")[:-1]])
        body = [
            n
            for n in ast.parse(text).body
            if not isinstance(n, ast.If) or ast.unparse(n.test) != "TYPE_CHECKING"
        ]
        for node in (node for top in body for node in ast.walk(top)):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                yield from ((file, f"{module}.{alias.name}") for alias in node.names)


def upward(sources):
    for file, module in imports(sources):
        own, parts = file.split("/")[0].removesuffix(".py"), module.split(".")
        inward = parts[0] == "indirect_nb" and len(parts) > 1 and parts[1] != own
        if (parts[0] == "rpy2" and own != "r") or (inward and RANK[parts[1]] >= RANK[own]):
            yield file, module


def test_imports_point_one_way():
    assert set(upward(sources())) == REPORTS


def test_an_import_inside_a_function_counts():
    hidden = {"core/scale.py": "def predict():\n    from ..report import prediction"}
    assert list(upward(hidden)) == [("core/scale.py", "indirect_nb.report.prediction")]


def test_no_files_import_each_other_in_a_circle():
    graph = networkx.DiGraph()
    for file, module in set(imports(sources())) - REPORTS:
        own = "indirect_nb." + file.removesuffix(".py").replace("/", ".")
        graph.add_edges_from([(own, module), (own, module.rpartition(".")[0])])
    assert list(networkx.simple_cycles(graph)) == []


def test_the_word_law_is_left_to_the_checks():
    ours = {file: text for file, text in sources().items() if file != "core/paragraph.py"}
    assert [f for f, text in ours.items() if re.search(r"(?i)(\b|_)laws?(\b|_)", text)] == []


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
