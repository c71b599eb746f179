"""The architecture page's rules. Imports inside functions and for annotations count too."""

import ast
import graphlib
import re

from support import ROOT

from fraclap_mpi.equations.registry import EQUATIONS

PACKAGE = ROOT / "fraclap_mpi"
LAYERS = [
    "version",
    "errors",
    "parallel",
    "grid",
    "expressions",
    "geometry",
    "storage",
    "files",
    "plotting",
    "fields",
    "domain",
    "transforms",
    "petsc",
    "operator",
    "solvers",
    "runs",
    "equations",
    "cases",
    "studies",
    "cli",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_and_only_one_folder_imports_petsc():
    for height, layer in enumerate(LAYERS[2:], start=2):
        paths = list((ROOT / "fraclap_mpi" / layer).rglob("*.py"))
        assert paths
        for path in paths:
            for package, _, rest in (name.partition(".") for name in imports(path)):
                assert layer == "petsc" or package not in ("petsc4py", "slepc4py"), path
                if package == "fraclap_mpi" and rest:
                    assert LAYERS.index(rest.split(".")[0]) <= height, path


def test_no_files_import_each_other_in_a_circle():
    graph = {name: set(imports(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_cases_runs_and_solvers_name_no_equation():
    # "eigen" is also what one of the solvers does, so that name counts in quotes only.
    names = [name.replace("-", ".?") if name != "eigen" else '"eigen"' for name in EQUATIONS]
    for layer in ("cases", "runs", "solvers"):
        for path in (PACKAGE / layer).rglob("*.py"):
            assert not re.search("|".join(names), path.read_text(), re.IGNORECASE), path
