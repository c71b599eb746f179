"""The architecture page's rules. Imports inside functions and for annotations count too."""

import ast
import graphlib
import re

import pytest
from support import ROOT, script

from fraclap_mpi.equations.registry import EQUATIONS


@pytest.mark.slow
def test_heavy_libraries_are_imported_only_when_needed():
    source = """
        import sys
        assert not {"numpy", "mpi4py", "petsc4py"} & set(sys.modules)
        fl.solve_poisson(fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 8), 1), 1)
        print(*sys.modules)
    """
    assert not {"scipy", "matplotlib", "h5py", "tqdm", "slepc4py"} & set(script(source).out.split())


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
    """The modules that a source file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imports_by_layer():
    """Each import of each folder's files: the layer, the file, the package and the module in it."""
    for layer in LAYERS[2:]:  # the first two are single files
        paths = list((PACKAGE / layer).rglob("*.py"))
        assert paths
        for path in paths:
            for package, _, rest in (name.partition(".") for name in imports(path)):
                yield layer, path, package, rest


def test_every_folder_of_code_is_a_layer():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders - {"examples"} == set(LAYERS[2:])


def test_imports_point_down():
    for layer, path, package, rest in imports_by_layer():
        height = LAYERS.index(layer)
        if package == "fraclap_mpi" and rest:
            assert LAYERS.index(rest.split(".")[0]) <= height, path


def test_only_one_folder_imports_petsc():
    for layer, path, package, _ in imports_by_layer():
        assert layer == "petsc" or package not in ("petsc4py", "slepc4py"), path


def test_no_files_import_each_other_in_a_circle():
    """The topological sort raises an error that names the circle, if there is one."""
    graph = {name: set(imports(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_cases_runs_and_solvers_name_no_equation():
    # "eigen" is also what one of the solvers does, so that name counts in quotes only.
    names = [name.replace("-", ".?") if name != "eigen" else '"eigen"' for name in EQUATIONS]
    for layer in ("cases", "runs", "solvers"):
        for path in (PACKAGE / layer).rglob("*.py"):
            assert not re.search("|".join(names), path.read_text(), re.IGNORECASE), path
