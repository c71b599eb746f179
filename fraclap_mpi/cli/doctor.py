"""`fraclap doctor`, which checks the installation and says how to mend it.

It must run where a library is broken, so each probe imports what it needs by itself.
"""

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
# The words by which a launcher's or a library's version text reveals its MPI implementation.
_FAMILIES = {"Open MPI": ("open mpi", "openrte", "open-mpi"), "MPICH": ("mpich", "hydra", "intel")}


@dataclass
class Finding:
    """The result of one installation check, with any `fix`. It is fatal if no run can work."""

    text: str
    fix: str = ""
    fatal: bool = False


def doctor(_arguments: Namespace) -> int:
    """Run all probes and print their findings. Return the exit code 1 if any is fatal."""
    packages = ("numpy", "scipy", "mpi4py_fft", "matplotlib")
    probes: dict[str, Callable[[], Finding]] = {
        "fraclap-mpi": lambda: Finding(f"{__version__}, Python {platform.python_version()}"),
        "MPI library": _probe_mpi,
        "launcher": _probe_launcher,
        **{name: partial(_probe_package, name) for name in packages},
        "engine": _probe_engine,
        "FFTW": _probe_fftw,
        "PETSc": _probe_petsc,
        "SLEPc": _probe_slepc,
        "parallel HDF5": _probe_hdf5,
        "threads": _probe_threads,
        "machine": _probe_machine,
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


def _probe_package(name: str) -> Finding:
    """Import a package, and report its version."""
    return Finding(importlib.import_module(name).__version__)


def _probe_mpi() -> Finding:
    """Report the MPI library, mpi4py's version and the number of ranks."""
    from mpi4py import MPI

    from fraclap_mpi.parallel.collective import mpi_library

    version = _probe_package("mpi4py").text
    return Finding(f"{mpi_library()}, mpi4py {version}, {MPI.COMM_WORLD.size} rank(s)")


def _probe_launcher() -> Finding:
    """Check that the launcher in use, or else the mpirun on the PATH, suits the MPI library."""
    from fraclap_mpi.parallel.collective import check_launcher, mpi_library

    check_launcher()
    if launch := startup.launcher():
        return Finding(f"started by {launch[0]}")
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    if path is None:
        return Finding("no mpirun on the PATH", "Install it or load its module, or use srun.")
    command = [path, "--version"]
    # os.environ lacks the variables that MPI has set since Python started, which mpirun refuses.
    done = subprocess.run(command, capture_output=True, text=True, timeout=30, env=os.environ)
    family, library_family = _mpi_family(done.stdout + done.stderr), _mpi_family(mpi_library())
    text = f"{path} ({family or 'unknown make'})"
    if family and library_family and family != library_family:
        return Finding(text, f"Put the mpirun of {mpi_library()} first on the PATH.", fatal=True)
    if family == "Open MPI" and os.geteuid() == 0 and "OMPI_ALLOW_RUN_AS_ROOT" not in os.environ:
        fix = "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
        return Finding(f"{text}, which refuses to run as root", fix)
    return Finding(text)


def _mpi_family(text: str) -> str | None:
    """Name the MPI implementation that a version text belongs to, or None if it is unknown."""
    found = (name for name, words in _FAMILIES.items() if any(w in text.lower() for w in words))
    return next(found, None)


def _probe_engine() -> Finding:
    """Report whether the compiled transform kernel is available, and its vector instructions."""
    from fraclap_mpi.transforms.compiled import library
    from fraclap_mpi.transforms.engines import NOT_BUILT

    if widths := library.widths():
        return Finding(f"compiled, with {library.WIDTHS[widths[0]]}")
    return Finding("fftw, which is slower, because the kernel is not built, or is stale", NOT_BUILT)


def _probe_fftw() -> Finding:
    """Report whether FFTW has single precision as well as double."""
    from fraclap_mpi.transforms.planning import has_single_precision

    if has_single_precision():
        return Finding("double and single precision")
    text = "without single precision, so its preconditioners use double and are slower"
    return Finding(text, "Build FFTW with --enable-float too, and install mpi4py-fft again.")


def _probe_petsc() -> Finding:
    """Start PETSc, and report its version and the size of its indices."""
    import numpy as np
    from mpi4py import MPI

    from fraclap_mpi.fields.field import Grid
    from fraclap_mpi.petsc import objects as petsc

    if (launch := startup.launcher()) and launch[1] != MPI.COMM_WORLD.size:
        return Finding("not tried under this launcher")
    PETSc = petsc.start(Grid([(0, 1)], 2, comm=MPI.COMM_SELF))
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    return Finding(f"{version}, real doubles, {np.iinfo(PETSc.IntType).bits}-bit indices")


def _probe_slepc() -> Finding:
    """Report SLEPc's version. Its absence is not fatal."""
    try:
        return _probe_package("slepc4py")
    except ImportError:
        return Finding("missing, and only eigenvalue problems need it", _REINSTALL)


def _probe_hdf5() -> Finding:
    """Report the versions of h5py and HDF5, and whether they can write in parallel."""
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


def _probe_threads() -> Finding:
    """Report the threads of each rank, and how many cores they need under a launcher."""
    from threadpoolctl import threadpool_info

    from fraclap_mpi.transforms.compiled import library

    kernel = library.thread_count()
    blas = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    text = f"{kernel} a rank in the kernel, {blas} in BLAS"
    if max(kernel, blas) == 1 or startup.launcher() is None:
        return Finding(text)
    needed, cores = max(kernel, blas), len(machine.usable_cores())
    return Finding(text, f"Give each rank {needed} cores of its own; this one sees {cores}.")


def _probe_machine() -> Finding:
    """Report the processor, the usable cores and the free memory."""
    memory = machine.format_bytes(machine.available_memory())
    return Finding(f"{machine.processor()}, {len(machine.usable_cores())} core(s), {memory} free")
