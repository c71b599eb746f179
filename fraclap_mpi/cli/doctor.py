"""`fraclap doctor`. It must run where the stack is broken, so each probe imports for itself."""

from __future__ import annotations

import importlib
import os
import platform
import shutil
import subprocess
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fraclap_mpi.errors import FraclapError
from fraclap_mpi.parallel import machine, startup
from fraclap_mpi.version import __version__

_REINSTALL = "Run scripts/setup, or follow docs/install.md."
_FAMILIES = {
    "Open MPI": ("open mpi", "openrte", "open-mpi"),
    "MPICH": ("mpich", "hydra", "intel"),
}


@dataclass
class Finding:
    """With a fix, something is amiss. It is fatal if no run can work."""

    text: str
    fix: str = ""
    fatal: bool = False


def doctor(_arguments: Namespace) -> int:
    probes: dict[str, Callable[[], Finding]] = {
        "fraclap-mpi": lambda: Finding(f"{__version__}, Python {platform.python_version()}"),
        "MPI library": _mpi,
        "launcher": _launcher,
        **{
            name: partial(_package, name) for name in ("numpy", "scipy", "mpi4py_fft", "matplotlib")
        },
        "engine": _engine,
        "FFTW": _fftw,
        "PETSc": _petsc,
        "SLEPc": _slepc,
        "parallel HDF5": _hdf5,
        "threads": _threads,
        "machine": _machine,
    }
    findings = {}
    for name, probe in probes.items():
        try:
            findings[name] = probe()
        except FraclapError as error:
            findings[name] = Finding("does not work", str(error), fatal=True)
        except Exception as error:  # a broken library can raise anything
            findings[name] = Finding(f"does not load: {error}", _REINSTALL, fatal=True)
    launch = startup.launcher()
    if launch is None or launch[2] == 0:
        for name, finding in findings.items():
            verdict = "FAULT" if finding.fatal else "note" if finding.fix else "ok"
            print(f"{verdict:<6}{name:<15}{finding.text}")
            if finding.fix:
                print(f"{'':<21}fix: {finding.fix}")
    return int(any(finding.fatal for finding in findings.values()))


def _package(name: str) -> Finding:
    return Finding(importlib.import_module(name).__version__)


def _mpi() -> Finding:
    from mpi4py import MPI

    from fraclap_mpi.parallel.collective import mpi_library

    return Finding(
        f"{mpi_library()}, mpi4py {_package('mpi4py').text}, {MPI.COMM_WORLD.size} rank(s)"
    )


def _launcher() -> Finding:
    from fraclap_mpi.parallel.collective import check_launcher, mpi_library

    check_launcher()
    if launch := startup.launcher():
        return Finding(f"started by {launch[0]}")
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    if path is None:
        return Finding("no mpirun on the PATH", "Install it or load its module, or use srun.")
    # The environment as Python saw it lacks what MPI has added since, which mpirun would refuse.
    done = subprocess.run(
        [path, "--version"], capture_output=True, text=True, timeout=30, env=os.environ
    )
    families = [_family(text) for text in (done.stdout + done.stderr, mpi_library())]
    text = f"{path} ({families[0] or 'unknown make'})"
    if all(families) and families[0] != families[1]:
        return Finding(text, f"Put the mpirun of {mpi_library()} first on the PATH.", fatal=True)
    if (
        families[0] == "Open MPI"
        and os.geteuid() == 0
        and "OMPI_ALLOW_RUN_AS_ROOT" not in os.environ
    ):
        return Finding(
            f"{text}, which refuses to run as root",
            "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
        )
    return Finding(text)


def _family(text: str) -> str | None:
    found = (name for name, words in _FAMILIES.items() if any(w in text.lower() for w in words))
    return next(found, None)


def _engine() -> Finding:
    from fraclap_mpi.transforms.compiled import library
    from fraclap_mpi.transforms.engines import NOT_BUILT

    if widths := library.widths():
        return Finding(f"compiled, with {library.WIDTHS[widths[0]]}")
    return Finding("fftw, which is slower, because the kernel is not built, or is stale", NOT_BUILT)


def _fftw() -> Finding:
    from fraclap_mpi.transforms.planning import has_single_precision

    if has_single_precision():
        return Finding("double and single precision")
    return Finding(
        "without single precision, so its preconditioners use double and are slower",
        "Build FFTW with --enable-float too, and install mpi4py-fft again.",
    )


def _petsc() -> Finding:
    import numpy as np
    from mpi4py import MPI

    from fraclap_mpi.fields.field import Grid
    from fraclap_mpi.petsc import objects as petsc

    if (launch := startup.launcher()) and launch[1] != MPI.COMM_WORLD.size:
        return Finding("not tried under this launcher")
    PETSc = petsc.start(Grid([(0, 1)], 2, comm=MPI.COMM_SELF))
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    return Finding(f"{version}, real doubles, {np.iinfo(PETSc.IntType).bits}-bit indices")


def _slepc() -> Finding:
    try:
        return _package("slepc4py")
    except ImportError:
        return Finding("missing, and only eigenvalue problems need it", _REINSTALL)


def _hdf5() -> Finding:
    from fraclap_mpi.storage import hdf5

    h5py = hdf5.load_h5py()
    text = f"h5py {h5py.__version__}, HDF5 {h5py.version.hdf5_version}"
    if hdf5.has_parallel_hdf5():
        return Finding(f"{text}, with MPI")
    return Finding(
        f"{text}, without MPI, so ranks write in turn",
        "CC=mpicc HDF5_MPI=ON pip install --force-reinstall --no-deps --no-binary=h5py "
        "--no-build-isolation h5py (see docs/install.md)",
    )


def _threads() -> Finding:
    from threadpoolctl import threadpool_info

    from fraclap_mpi.transforms.compiled import library

    kernel, cores = library.thread_count(), len(machine.usable_cores())
    blas = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    text = f"{kernel} a rank in the kernel, {blas} in BLAS"
    if max(kernel, blas) == 1 or startup.launcher() is None:
        return Finding(text)
    return Finding(
        text, f"Give each rank {max(kernel, blas)} cores of its own; this one sees {cores}."
    )


def _machine() -> Finding:
    memory = machine.format_bytes(machine.available_memory())
    return Finding(f"{machine.processor()}, {len(machine.usable_cores())} core(s), {memory} free")
