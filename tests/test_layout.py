"""The package's folders are layers, and each public name in it has one job."""

import ast
from collections import defaultdict
from pathlib import Path

from ranks import run_script

PACKAGE = Path(__file__).parents[1] / "grfmpi"
LAYERS = "base parallel linalg domains ordering models io covariance methods inference plotting cli".split()  # noqa: SIM905
MODULES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.glob("*/**/*.py")}


def imported_layers(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                package, layer, *_ = f"{getattr(node, 'module', '')}.{alias.name}.".lstrip(".").split(".")
                if package == "grfmpi" and layer != "__version__":
                    yield layer


def test_each_folder_imports_only_those_below_it():
    assert {path.relative_to(PACKAGE).parts[0] for path in MODULES} == set(LAYERS)
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {layer}"
        for path, tree in MODULES.items()
        for layer in imported_layers(tree)
        if layer not in LAYERS[: LAYERS.index(path.relative_to(PACKAGE).parts[0]) + 1]
    ]
    assert not wrong


def test_base_does_not_start_mpi():
    modules = ", ".join(f"grfmpi.base.{path.stem}" for path in (PACKAGE / "base").glob("[a-z]*.py"))
    assert run_script(1, f"import sys, {modules}; print('mpi4py' in sys.modules)") == "False\n"


def test_no_two_classes_or_functions_share_a_name():
    homes = defaultdict(list)
    for path, tree in MODULES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and not node.name.startswith("_"):
                homes[node.name].append(str(path.relative_to(PACKAGE)))
    del homes["run"], homes["Options"]  # what every command declares
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}
