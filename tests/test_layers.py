"""Imports run down the layers of docs/contributing.md, and never in a circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import msdwi

PACKAGE = Path(msdwi.__file__).parent
LAYERS = [  # a package may import from itself and from earlier rows
    "errors numerics",
    "files",
    "settings data",
    "io",
    "recon simulate preprocess",
    "calibration",
    "convert",
    "pipeline",
    "models",
    "report",
    "study",
    "paper",
    "cli",
    "__main__",
]
LEVEL = {name: level for level, row in enumerate(LAYERS) for name in row.split()}
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
del MODULES["__init__"]  # it only names the public interface, lazily


def imported_by(module):
    """Also those that are imported inside a function."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {name.removeprefix("msdwi.") for name in names if name.startswith("msdwi.")} & MODULES.keys()


IMPORTS = {module: imported_by(module) for module in MODULES}


def test_no_import_runs_upwards():
    pairs = {(module.split(".")[0], other.split(".")[0]) for module in IMPORTS for other in IMPORTS[module]}
    assert ("recon", "numerics") in pairs
    assert [(user, used) for user, used in pairs if user != used and LEVEL[used] >= LEVEL[user]] == []


def test_no_import_runs_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(MODULES)
    folder = {module: module.rpartition(".")[0] for module in MODULES if module.count(".") == 2}
    between = {name: set() for name in folder.values()}
    for module, own in folder.items():
        between[own] |= {folder[other] for other in IMPORTS[module] if other in folder} - {own}
    assert set(TopologicalSorter(between).static_order()) == set(between)


def test_a_class_name_has_one_meaning():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values()]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()


def test_the_tests_mirror_the_source():
    tested = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert tested - {"workflow"} <= {path.name for path in PACKAGE.iterdir()}
