"""Opening HDF5 files, and the version of ours. Reading needs no MPI."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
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
    except ValueError as error:
        if "locking" not in str(error):
            raise
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # an older one's only switch
    except OSError as error:
        if "locking flag" not in str(error):  # or else the user holds it open with other flags
            raise
    return load_h5py().File(path, mode)


@contextmanager
def open_ours(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Read through Python's file, whose errors keep their cause. HDF5 crashes if a close fails.

    Other people's files may refer to further files, which this way cannot follow.
    """
    with open(path, "rb") as stream, load_h5py().File(stream, "r") as file:
        yield file


def has_signature(path: str | os.PathLike[str]) -> bool:
    """It may follow a user's block of 512 bytes, or of twice or four times as many, and so on."""
    with open(path, "rb") as file:
        for offset in (0, *(512 << power for power in range(16))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def require_version(what: object, version: object, newest: int) -> None:
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{newest}. Upgrade fraclap-mpi."
        )


def stored_mesh(file: Any, path: object) -> Mesh | None:
    """The mesh of a file that we wrote, or None for anyone else's."""
    # A NetCDF library saves our attributes again as text and as arrays of one number.
    mark = np.ravel(file.attrs.get("format", "")).tolist()
    if "format_version" not in file.attrs or mark not in ([FORMAT], [FORMAT.decode()]):
        return None
    require_version(path, file.attrs["format_version"].item(), FORMAT_VERSION)
    return Mesh(file.attrs["box"].reshape(-1, 2).tolist(), file.attrs["n"].item())
