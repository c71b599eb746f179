"""The implementation of `Field.save`, which chooses the format by the file's suffix."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.formats import matlab, npy, table, vtk
from fraclap_mpi.grid.access import gather_block
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import BlockReader, Mesh
from fraclap_mpi.parallel.collective import collective_errors, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.storage import atomic, field_store, file_system
from fraclap_mpi.storage.parallel_writer import published_on_success

ENCODERS: dict[str, Callable[[Mesh, BlockReader], Iterator[bytes]]] = {
    ".npy": npy.encode,
    ".mat": matlab.encode,
    ".csv": partial(table.encode, separator=","),
    ".tsv": partial(table.encode, separator="\t"),
    ".txt": partial(table.encode, separator=" "),
    ".vti": vtk.encode_xml,
    ".vtk": vtk.encode_legacy,
}
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nc")
# These suffixes promise a format that cannot be written. Any unknown suffix gets HDF5.
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg", ".tif", ".tiff", ".gif")
_OTHER_SUFFIXES = (".npz", ".xlsx", ".xls", ".vtu", ".vts", ".vtr", ".xdmf", ".json", ".pkl", ".gz")


def save(u: FieldData, path: str | os.PathLike[str]) -> None:
    """Write a field to a file, in the format that the suffix names. Collective."""
    suffix = Path(path).suffix.lower()
    choices = ", ".join([".h5", *ENCODERS])
    if suffix in ENCODERS:
        encode = partial(ENCODERS[suffix], u.grid, partial(gather_block, u.grid, u.local))
        file_system.retry_transient(lambda: _write_stream(Path(path), u.grid.comm, encode()))
        return
    if suffix in (*_IMAGE_SUFFIXES, *_OTHER_SUFFIXES):
        hint = ", or draw the field with plot" if suffix in _IMAGE_SUFFIXES else ""
        raise InputError(f"Cannot save {path}: its format is not written. Use {choices}{hint}.")
    if suffix not in _HDF5_SUFFIXES and u.grid.comm.rank == 0:
        logging.getLogger(__name__).warning(f"{path} ends in none of {choices}, so it is HDF5.")
    attributes = {} if u.far_field is None else {"far_field": u.far_field}
    field_store.write_unknowns(Path(path), {"u": u}, {}, attributes=attributes)


def _write_stream(path: Path, comm: MPI.Comm, stream: Iterator[bytes]) -> None:
    """Write a stream of bytes to a file, which appears atomically. Collective.

    Every rank runs through the stream, since each piece is gathered, and rank 0 writes it.
    """

    def append(piece: bytes) -> None:
        with file_system.reporting_faults("write", path), open(hidden, "ab") as file:
            file.write(piece)

    with published_on_success(path, comm) as hidden:
        for piece in stream:
            on_root(comm, partial(append, piece))
        with collective_errors(comm), file_system.reporting_faults("write", path):
            if comm.rank == 0:
                atomic.sync(hidden)
