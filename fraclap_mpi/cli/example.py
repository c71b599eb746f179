"""`fraclap example`, which lists the bundled cases and writes them out."""

from __future__ import annotations

import re
from argparse import Namespace
from importlib import resources
from pathlib import Path

from fraclap_mpi.errors import InputError, quoted, require_choice
from fraclap_mpi.storage import atomic, file_system

_NOTEBOOK = "notebook"
_PACKAGE = "fraclap_mpi.examples"


def bundled_cases() -> dict[str, str]:
    """Return the text of each bundled case by name. Its first line says what it is."""
    files = resources.files(_PACKAGE).iterdir()
    cases = sorted((file for file in files if file.name.endswith(".toml")), key=lambda f: f.name)
    return {file.name.removesuffix(".toml"): file.read_text(encoding="utf-8") for file in cases}


def example(arguments: Namespace) -> None:
    """List the examples, or write the named one to a file or to standard output."""
    cases = bundled_cases()
    if arguments.name is None:
        for name, text in cases.items():
            print(f"{name:<18} {text.splitlines()[0].lstrip('# ')}")
        print("\nWrite one with: fraclap example NAME")
        print(f"For a first solve in Jupyter: fraclap example {_NOTEBOOK}")
        return
    cases[_NOTEBOOK] = (resources.files(_PACKAGE) / "notebook.ipynb").read_text(encoding="utf-8")
    name = require_choice("example", re.sub(r"\.(toml|ipynb)$", "", arguments.name), list(cases))
    if arguments.output == "-":
        print(cases[name], end="")
        return
    path = Path(arguments.output or ".")
    if path.is_dir():
        path /= f"{name}.ipynb" if name == _NOTEBOOK else f"{name}.toml"
    if path.exists() and path.read_bytes() != cases[name].encode():
        raise InputError(f"{path} exists and differs. Move it away, or choose a name with -o.")
    file_system.make_folder(path.parent)
    atomic.write_text(path, cases[name])
    run = f"mpirun -n 2 fraclap run {quoted(path)} -o results/{name}"
    command = f"jupyter lab {quoted(path)}" if name == _NOTEBOOK else run
    print(f"wrote {path}; run it with: {command}")
