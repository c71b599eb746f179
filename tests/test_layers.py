import ast

from support import ROOT

LAYERS = [
    "errors",
    "parallel",
    "grid",
    "transforms",
    "operator",
    "solvers",
    "runs",
    "studies",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_and_only_solvers_know_petsc():
    for height, layer in enumerate(LAYERS[1:], start=1):
        paths = list((ROOT / "fraclap_mpi" / layer).rglob("*.py"))
        assert paths
        for path in paths:
            for package, _, rest in (name.partition(".") for name in imports(path)):
                assert layer == "solvers" or package not in ("petsc4py", "slepc4py"), path
                if package == "fraclap_mpi" and rest:
                    assert LAYERS.index(rest.split(".")[0]) <= height, path
