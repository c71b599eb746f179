"""The last release, imported from git under another name, so that both run in one job."""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
from pathlib import Path
from types import ModuleType

COMMIT = "7152ef2"
ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "build" / f"release-{COMMIT}"


@functools.cache
def load() -> ModuleType:
    """Import the release as `fraclap_released`. The first call compiles its kernel. Collective."""
    from mpi4py import MPI  # the driver, which needs only `build`, has no MPI of its own

    if MPI.COMM_WORLD.rank == 0:
        build()
    MPI.COMM_WORLD.Barrier()
    sys.path.append(str(FOLDER))
    return importlib.import_module("fraclap_released")


def build() -> None:
    """Unpack the release into FOLDER and compile its kernel, unless that has been done."""
    if (FOLDER / "ready").exists():
        return
    command = ["git", "-C", str(ROOT), "archive", COMMIT, "fraclap_mpi", "setup.py"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            path = FOLDER / member.name.replace("fraclap_mpi", "fraclap_released")
            path.parent.mkdir(parents=True, exist_ok=True)
            source = files.extractfile(member).read()
            path.write_bytes(source.replace(b"fraclap_mpi", b"fraclap_released"))
    command = [sys.executable, "setup.py", "build_ext", "--inplace"]
    subprocess.run(command, cwd=FOLDER, capture_output=True, check=True)
    (FOLDER / "ready").touch()
