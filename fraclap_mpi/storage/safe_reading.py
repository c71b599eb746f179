"""Reading one of our HDF5 files, and telling its damage from the system's faults. Needs no MPI."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fraclap_mpi.errors import FraclapError, InputError, StorageError
from fraclap_mpi.grid.mesh import Mesh
from fraclap_mpi.storage import file_system, hdf5

T = TypeVar("T")


class DamagedFileError(StorageError):
    """The file can be read, and its content is wrong."""


@dataclass
class Header:
    """The numbers are None where they do not apply."""

    mesh: Mesh
    fields: list[str]
    unknowns: list[str]  # the fields that were solved for, the main one first
    complex_fields: list[str]
    far_fields: dict[str, Any]
    alpha: float | None
    time: float | None
    step: int | None


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """The open file. Any failure in the body becomes a `SystemFault` or `DamagedFileError`."""
    with file_system.reporting(
        "read", path, passing=[errno.ENOENT]
    ):  # another host may see it late
        try:
            with hdf5.open_ours(path) as file:
                yield file
        except FraclapError:
            raise
        except Exception as error:  # h5py reports damage with half a dozen types
            if (code := file_system.error_code(error)) not in (None, errno.EINVAL):
                raise OSError(code, "") from None
            raise DamagedFileError(f"{path} is damaged: {error}.") from None


def confirmed(read: Callable[[], T]) -> T:
    """Retry passing faults, and believe in damage only if it shows again. May be collective."""
    try:
        return file_system.persist(read)
    except DamagedFileError:
        return file_system.persist(read)


def read_from(path: Path, read: Callable[[Any], T]) -> T:
    """What a function takes from the open file."""

    def once() -> T:
        with reading(path) as file:
            return read(file)

    return confirmed(once)


def read_header(path: Path) -> Header:
    def read(file: Any) -> Header:
        mesh = hdf5.stored_mesh(file, path)
        if mesh is None:
            raise InputError(f"{path} is no result of fraclap. Name a run's directory.")
        fields = [name for name in file if file[name].shape[-mesh.ndim :] == mesh.shape]
        far_fields = {name: far_field_of(file, name) for name in fields}
        numbers = (_number(file.attrs.get(name)) for name in ("alpha", "time", "step"))
        complex_fields = [name for name in fields if file[name].dtype.kind == "c"]
        return Header(mesh, fields, unknowns_of(file), complex_fields, far_fields, *numbers)

    return read_from(path, read)


def unknowns_of(file: Any) -> list[str]:
    (names,) = np.ravel(file.attrs.get("species", "u")).tolist()
    return str(names.decode() if isinstance(names, bytes) else names).split()


def far_field_of(file: Any, name: str) -> Any:
    """A dataset's value beyond the box, or None if that is not known or no one number."""
    return _number(file[name].attrs.get("far_field", file.attrs.get("far_field")))


def _number(attribute: Any) -> Any:
    return None if attribute is None or np.isnan(attribute) else attribute.item()
