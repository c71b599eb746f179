"""Opening HDF5 files, and checking the version of the package's format. Needs no MPI."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Mesh, mesh_of_version_0_1

FORMAT = b"fraclap-mpi"
FORMAT_VERSION = 1


@functools.cache
def load_h5py() -> Any:
    """Import h5py, in its MPI build if there is a choice and mpi4py is loaded.

    Debian installs two builds. It picks the parallel one only under launchers that it knows, or if
    H5PY_ALWAYS_USE_MPI is set.
    """
    variable = "H5PY_ALWAYS_USE_MPI"
    forced = "mpi4py.MPI" in sys.modules and variable not in os.environ
    if forced:
        os.environ[variable] = "1"
    import h5py

    if forced:
        del os.environ[variable]
    return h5py


def has_parallel_hdf5() -> bool:
    """Tell whether h5py is built with MPI, and so can write through MPI-IO."""
    return bool(load_h5py().get_config().mpi)


def open_file(path: str | os.PathLike[str], mode: str = "r") -> Any:
    """Open an HDF5 file without HDF5's file lock, which fails on NFS and Lustre.

    The package's files need no lock, since none is written again once it has its final name.
    """
    try:
        return load_h5py().File(path, mode, locking=False)
    except ValueError as error:
        if "locking" not in str(error):
            raise
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # an older HDF5 has no option
    except OSError as error:
        # HDF5 refuses if the user's program has the file open with locking, so use that too.
        if "locking flag" not in str(error):
            raise
    return load_h5py().File(path, mode)


@contextmanager
def open_through_python(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Open one of the package's HDF5 files for reading, with Python doing the system calls.

    HDF5's own driver crashes if closing the file fails, and hides the errno of other failures.
    Users' files need `open_file`, since links to further files cannot be followed this way.
    """
    with open(path, "rb") as stream, load_h5py().File(stream, "r") as file:
        yield file


def has_signature(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is HDF5, by the signature at its start or after a user block.

    A user block has 512 bytes, or that times a power of two.
    """
    with open(path, "rb") as file:
        for offset in (0, *(512 << power for power in range(16))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def require_version(what: object, version: object, newest: int) -> None:
    """Refuse a stored format's version unless it lies between 1 and `newest`."""
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{newest}. Upgrade fraclap-mpi."
        )


def stored_mesh(file: Any, path: object) -> Mesh | None:
    """Return the mesh of an open file in the package's format, or None for any other file."""
    # If a NetCDF library has saved the file again, the attributes are text and arrays of length 1.
    mark = np.ravel(file.attrs.get("format", "")).tolist()
    if "format_version" not in file.attrs or mark not in ([FORMAT], [FORMAT.decode()]):
        return None
    require_version(path, file.attrs["format_version"].item(), FORMAT_VERSION)
    mesh = Mesh(file.attrs["box"].reshape(-1, 2).tolist(), file.attrs["n"].item())
    if (released := mesh_of_version_0_1(mesh)) is mesh:
        return mesh
    shapes = {getattr(item, "shape", ())[-mesh.ndim :] for item in file.values()}
    return released if released.shape in shapes else mesh
