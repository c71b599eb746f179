"""Opening HDF5 files, and the version of ours. Reading needs no MPI."""

from __future__ import annotations

import functools
import os
import sys
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Mesh

FORMAT = b"fraclap-mpi"
FORMAT_VERSION = 1


@functools.cache
def load_h5py() -> Any:
    """h5py, with MPI where there is a choice: Debian's takes it only under launchers it knows."""
    switch = "H5PY_ALWAYS_USE_MPI"
    forced = "mpi4py.MPI" in sys.modules and switch not in os.environ
    if forced:
        os.environ[switch] = "1"
    import h5py

    if forced:
        del os.environ[switch]
    return h5py


def has_parallel_hdf5() -> bool:
    return bool(load_h5py().get_config().mpi)


def open_file(path: str | os.PathLike[str], mode: str = "r") -> Any:
    """Open without HDF5's lock, which fails on NFS and Lustre. No published file is rewritten."""
    try:
        return load_h5py().File(path, mode, locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
        return load_h5py().File(path, mode)  # the user holds it open, and the flags must agree


def require_version(what: object, version: object, newest: int) -> None:
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{newest}. Upgrade fraclap-mpi."
        )


def stored_mesh(file: Any) -> Mesh | None:
    """The mesh of a file that we wrote, or None for anyone else's."""
    # A NetCDF library saves our attributes again as text and as arrays of one number.
    mark = np.ravel(file.attrs.get("format", "")).tolist()
    if "format_version" not in file.attrs or mark not in ([FORMAT], [FORMAT.decode()]):
        return None
    require_version(file.filename, file.attrs["format_version"].item(), FORMAT_VERSION)
    return Mesh(file.attrs["box"].reshape(-1, 2).tolist(), file.attrs["n"].item())
