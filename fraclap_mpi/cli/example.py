"""`fraclap example`."""

from __future__ import annotations

import re
from argparse import Namespace
from importlib import resources
from pathlib import Path

from fraclap_mpi.errors import InputError, quoted, require_choice
from fraclap_mpi.storage import atomic, file_system

NOTEBOOK = "notebook"
_FOLDER = "fraclap_mpi.examples"


def bundled() -> dict[str, str]:
    """The cases' texts by name. Each opens with a line that says what it is."""
    files = (file for file in resources.files(_FOLDER).iterdir())
    cases = sorted((file for file in files if file.name.endswith(".toml")), key=lambda f: f.name)
    return {file.name.removesuffix(".toml"): file.read_text(encoding="utf-8") for file in cases}


def example(arguments: Namespace) -> None:
    cases = bundled()
    if arguments.name is None:
        for name, text in cases.items():
            print(f"{name:<18} {text.splitlines()[0].lstrip('# ')}")
        print("\nWrite one with: fraclap example NAME")
        print(f"For a first solve in Jupyter: fraclap example {NOTEBOOK}")
        return
    cases[NOTEBOOK] = (resources.files(_FOLDER) / f"{NOTEBOOK}.ipynb").read_text(encoding="utf-8")
    name = require_choice("example", re.sub(r"\.(toml|ipynb)$", "", arguments.name), list(cases))
    if arguments.output == "-":
        print(cases[name], end="")
        return
    path = Path(arguments.output or ".")
    path = path / (name + (".ipynb" if name == NOTEBOOK else ".toml")) if path.is_dir() else path
    if path.exists() and path.read_bytes() != cases[name].encode():
        raise InputError(f"{path} exists and differs. Move it away, or choose a name with -o.")
    file_system.make_folder(path.parent)
    atomic.write_text(path, cases[name])
    run = f"mpirun -n 2 fraclap run {quoted(path)} -o results/{name}"
    print(
        f"wrote {path}; run it with: {f'jupyter lab {quoted(path)}' if name == NOTEBOOK else run}"
    )
