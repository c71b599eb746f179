"""The versions that produced a result."""

from __future__ import annotations

import platform
import sys

from fraclap_mpi.parallel.collective import mpi_library
from fraclap_mpi.storage.hdf5 import load_h5py
from fraclap_mpi.version import __version__


def versions() -> dict[str, str]:
    """Of the libraries that are loaded."""
    found = {"fraclap_mpi": __version__, "python": platform.python_version()}
    found.update(mpi=mpi_library(), hdf5=load_h5py().version.hdf5_version)
    for name in ("numpy", "mpi4py", "mpi4py_fft", "petsc4py", "slepc4py", "h5py"):
        if name in sys.modules:
            found[name] = sys.modules[name].__version__
    return found
