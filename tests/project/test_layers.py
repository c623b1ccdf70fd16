"""A folder imports only from lower layers, and no modules import each other in a circle."""

import ast
import graphlib

import pytest
from support import ROOT

LAYERS = [
    ["_base"],
    ["_tables", "_polynomials"],
    ["_outputs", "_processes"],
    ["_solver"],
    ["_spaces", "_responses", "_identity"],
    ["_curves"],
    ["_calibration"],
    ["_equation", "_statistics", "models"],
    ["_design", "_reduced"],
    ["_migrations"],
    ["_fits", "_surrogate"],
    ["_sampling", "_storage", "_report"],
    ["_study"],
    ["trainers"],
    ["_public"],
    ["__init__"],
    ["_cli"],
    ["__main__"],
]
LEVEL = {folder: level for level, folders in enumerate(LAYERS) for folder in folders}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("nippas_torch."): path
    for folder in ("nippas_torch", "models", "trainers")
    for path in (ROOT / folder).rglob("*.py")
}


def imports(code):
    """Return the package's modules that the code imports anywhere, in functions too."""
    names = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    found = set()
    for top, *parts in (name.split(".") for name in names):
        paths = (parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"])
        if top == "nippas_torch":
            found.add(next(name for name in map(".".join, paths) if name in MODULES))
    return found


@pytest.fixture(scope="module")
def graph():
    return {name: imports(path.read_text()) for name, path in MODULES.items()}


def test_hidden_imports_are_seen():
    code = (
        "if TYPE_CHECKING:\n    from nippas_torch._study.study import Study\n"
        "def f():\n    import nippas_torch._cli.main\n    from nippas_torch import models, Box"
    )
    assert imports(code) == {"_study.study", "_cli.main", "models.__init__", "__init__"}


def test_imports_go_down(graph):
    folders = {(a.split(".")[0], b.split(".")[0]) for a in graph for b in graph[a]}
    assert [(a, b) for a, b in folders if a != b and LEVEL[b] >= LEVEL[a]] == []
    assert {a for a, b in folders if b == "models"} == {"models", "trainers", "_cli"}


def test_there_are_no_circles(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_only_the_sampler_knows_the_fits(graph):
    users = {a.split(".")[0] for a in graph for b in graph[a] if b.startswith("_fits.")}
    assert users == {"_fits", "_sampling"}


def test_each_folder_of_the_trainers_imports_only_earlier_ones(graph):
    order = [
        "_networks",
        "_loss",
        "_time",
        "_shocks",
        "_survey",
        "_estimates",
        "_steps",
        "_training",
        "_zoo",
    ]
    places = {f"trainers.{folder}": place for place, folder in enumerate(order)}
    pairs = {(a.rpartition(".")[0], b.rpartition(".")[0]) for a in graph for b in graph[a]}
    inner = [(a, b) for a, b in pairs if a in places and b in places]
    assert inner
    assert [(a, b) for a, b in inner if places[b] > places[a]] == []
