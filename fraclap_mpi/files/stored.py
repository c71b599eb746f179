"""Looking into one of our HDF5 files from a single process. This needs no MPI."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import InputError, StorageError
from fraclap_mpi.files import hdf5
from fraclap_mpi.grid.mesh import Mesh


@dataclass
class Header:
    """The numbers are None where they do not apply."""

    mesh: Mesh
    fields: list[str]
    alpha: float | None
    far_field: float | None
    time: float | None
    step: int | None


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, Header]]:
    try:
        file = hdf5.open_file(path)
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error}. Restore it, or run again.") from None
    with file:
        mesh = hdf5.stored_mesh(file)
        if mesh is None:
            raise InputError(f"{path} is no result of fraclap. Name a run's directory.")
        fields = [name for name, item in file.items() if item.shape[-mesh.ndim :] == mesh.shape]
        names = ("alpha", "far_field", "time", "step")
        numbers = {name: file.attrs[name].item() if name in file.attrs else None for name in names}
        yield file, Header(mesh, [n for n in fields if n not in ("x", "inside")], **numbers)


def read_header(path: Path) -> Header:
    with opened(path) as (_, header):
        return header
