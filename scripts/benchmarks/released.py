"""The first release, imported from git under another name, so that both run in one job."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from types import ModuleType

COMMIT = "b140353"
_folder = tempfile.TemporaryDirectory()


def load() -> ModuleType:
    command = ["git", "-C", str(Path(__file__).parents[2]), "archive", COMMIT, "fraclap_mpi"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in files:
            if member.name.endswith(".py"):
                path = Path(_folder.name, member.name.replace("fraclap_mpi", "fraclap_first"))
                path.parent.mkdir(parents=True, exist_ok=True)
                source = files.extractfile(member).read()
                path.write_bytes(source.replace(b"fraclap_mpi", b"fraclap_first"))
    sys.path.append(_folder.name)
    return importlib.import_module("fraclap_first")
