"""Reading the package's HDF5 files, and telling damage from file-system faults. Needs no MPI."""

from __future__ import annotations

import errno
from collections.abc import Callable, Collection, Iterator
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
    """What a stored result says about itself, apart from the values of its fields.

    A number is None where it does not apply. Pickles store these attributes by name.
    """

    mesh: Mesh
    fields: list[str]
    unknowns: list[str]  # the fields that were solved for, the main one first
    complex_fields: list[str]
    far_fields: dict[str, Any]  # each field's value beyond the box
    alpha: float | None
    time: float | None
    step: int | None


@contextmanager
def diagnosing(
    path: Path, damage_message: Callable[[Exception], str], transient: Collection[int] = ()
) -> Iterator[None]:
    """Turn a library's failure to read a file into a `FileSystemError` or a `DamagedFileError`.

    It is the system's fault if an errno lies behind it, other than EINVAL, which a corrupt offset
    in the file can cause. `transient` is as in `file_system.reporting_faults`.
    """
    with file_system.reporting_faults("read", path, transient):
        try:
            yield
        except FraclapError:
            raise
        except Exception as error:  # the libraries report damage with a dozen types
            if (code := file_system.error_code(error)) not in (None, errno.EINVAL):
                raise OSError(code, "") from None
            raise DamagedFileError(damage_message(error)) from None


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """Open a stored file. A failure becomes a `FileSystemError` or `DamagedFileError`."""
    # A missing file is worth a retry, since NFS shows a file from another host late.
    with diagnosing(path, lambda error: f"{path} is damaged: {error}.", transient=[errno.ENOENT]):
        with hdf5.open_through_python(path) as file:
            yield file


def retry_reading(read: Callable[[], T]) -> T:
    """Call `read` with retries, and report damage only if a second reading finds it too.

    A faulty file system can return wrong bytes once. `read` may be collective.
    """
    try:
        return file_system.retry_transient(read)
    except DamagedFileError:
        return file_system.retry_transient(read)


def read_stored_file(path: Path, read: Callable[[Any], T]) -> T:
    """Open a stored file and return `read(file)`, with the retries of `retry_reading`."""

    def once() -> T:
        with reading(path) as file:
            return read(file)

    return retry_reading(once)


def read_header(path: Path) -> Header:
    """Read a stored result's mesh, the names of its fields, and its time. Not collective."""

    def read(file: Any) -> Header:
        """Collect the header from the open file."""
        mesh = hdf5.stored_mesh(file, path)
        if mesh is None:
            raise InputError(f"{path} is no result of fraclap. Name a run's directory.")
        fields = [name for name in file if file[name].shape[-mesh.ndim :] == mesh.shape]
        far_fields = {name: stored_far_field(file, name) for name in fields}
        numbers = (_number_or_none(file.attrs.get(name)) for name in ("alpha", "time", "step"))
        complex_fields = [name for name in fields if file[name].dtype.kind == "c"]
        return Header(mesh, fields, unknown_names(file), complex_fields, far_fields, *numbers)

    return read_stored_file(path, read)


def unknown_names(file: Any) -> list[str]:
    """Return the names of the fields that were solved for: the species, or just "u"."""
    (names,) = np.ravel(file.attrs.get("species", "u")).tolist()
    return str(names.decode() if isinstance(names, bytes) else names).split()


def stored_far_field(file: Any, name: str) -> Any:
    """Return a dataset's value beyond the box, or None if that is unknown or not constant."""
    return _number_or_none(file[name].attrs.get("far_field", file.attrs.get("far_field")))


def _number_or_none(attribute: Any) -> Any:
    """Convert an HDF5 attribute to a Python number, or to None if it is absent or NaN."""
    return None if attribute is None or np.isnan(attribute) else attribute.item()
