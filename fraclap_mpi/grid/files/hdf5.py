"""Opening HDF5 files, and the version of ours. Reading needs no MPI."""

from __future__ import annotations

import functools
import math
import os
import sys
from collections.abc import Iterator
from typing import Any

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
    if "format_version" not in file.attrs or bytes(file.attrs.get("format", b"")) != FORMAT:
        return None
    require_version(file.filename, int(file.attrs["format_version"]), FORMAT_VERSION)
    return Mesh(file.attrs["box"].reshape(-1, 2).tolist(), int(file.attrs["n"]))


def pieces(shape: tuple[int, ...], items: int) -> Iterator[tuple[slice, ...]]:
    """Cut an array into consecutive blocks of at most `items` entries."""
    row = math.prod(shape[1:])
    if row <= items:
        rest, step = tuple(slice(0, count) for count in shape[1:]), items // row
        for start in range(0, shape[0], step):
            yield (slice(start, min(start + step, shape[0])), *rest)
    else:
        for index in range(shape[0]):
            for rest in pieces(shape[1:], items):
                yield (slice(index, index + 1), *rest)


def shifted(piece: tuple[slice, ...], block: tuple[slice, ...]) -> tuple[slice, ...]:
    """Where a piece of a block lies in the whole array."""
    pairs = zip(piece, block, strict=True)
    return tuple(slice(b.start + p.start, b.start + p.stop) for p, b in pairs)
