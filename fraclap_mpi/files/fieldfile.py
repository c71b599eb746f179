"""Fields that users bring in files. The content tells the format."""

from __future__ import annotations

import errno
import json
import os
import stat
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from fraclap_mpi.errors import FraclapError, InputError
from fraclap_mpi.files.formats import excel, image, matlab, netcdf, npy, stl, table
from fraclap_mpi.files.input_consistency import require_same_everywhere
from fraclap_mpi.files.placement import contour_of, place
from fraclap_mpi.files.raster import Raster, Request
from fraclap_mpi.geometry.contour import Contour
from fraclap_mpi.geometry.facets import Surface
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.storage import file_system, hdf5
from fraclap_mpi.storage.safe_reading import DamagedFileError, confirmed

T = TypeVar("T")

# Each reader, after a test on the path and its first bytes. The first that fits reads the file.
READERS: list[tuple[Callable[[Path, bytes], bool], Callable[[Path, Request], Raster]]] = [
    (lambda path, head: head.startswith(b"\x93NUMPY"), npy.read),
    (excel.recognises, excel.read),
    (lambda path, head: head.startswith(b"PK\x03\x04"), npy.read_archive),
    (matlab.recognises, matlab.read),
    (image.recognises, image.read),
    (lambda path, head: head.startswith((b"CDF\x01", b"CDF\x02")), netcdf.read_classic),
    (lambda path, head: hdf5.has_signature(path), netcdf.read_hdf5),
    (lambda path, head: True, table.read),
]
_NOT_READ = {
    b"\x80": "Pickles are never read. Save the array with numpy.save.",
    b"\xd0\xcf\x11\xe0": "Excel's old .xls is not read. Save the sheet as .xlsx or .csv.",
    b"CDF\x05": "NetCDF's CDF-5 is not read. Convert it with `nccopy -k nc4`.",
    b"PAR1": "Parquet is not read. Save the table as .csv.",
    **dict.fromkeys((b"# vtk", b"<?xml", b"<VTK"), "VTK and XML are not read. Save it as HDF5."),
}


@dataclass(frozen=True)
class FieldFile:
    """An array, a table or an image in a file, a folder of images, or an earlier run's result.

    `dataset` picks among several arrays, columns or sheets. `axes` names the file's axes in their
    order where it does not do so itself: "yx" for an array with a row for each y.
    """

    path: str | os.PathLike[str]
    dataset: str | None = None
    axes: str | None = None

    def read_block(self, grid: DistributedMesh, name: str, as_mask: bool = False) -> Array:
        """This rank's block. Collective."""
        require_same_everywhere(Path(self.path), grid.comm, name)
        with collective_errors(grid.comm):
            values = self.read(grid, grid.local_slices, name, as_mask)
        return values

    def read_boundary(
        self, grid: DistributedMesh, name: str, smooth: bool
    ) -> Surface | Contour | None:
        """As a domain: a surface, or a mask's contour if that is to be `smooth`. Collective."""
        path = Path(self.path)

        def outline(request: Request) -> Surface | Contour | None:
            if (head := _head(path)) is not None and stl.recognises(path, head):
                return stl.read(path)
            return (
                contour_of(_open(path, request), grid, grid.local_slices, self.axes)
                if smooth
                else None
            )

        require_same_everywhere(path, grid.comm, name)
        with collective_errors(grid.comm):
            found = self._guarded(outline, Request(grid, self.dataset, as_mask=True), name)
        return found

    def read(self, mesh: Mesh, block: Block, name: str, as_mask: bool = False) -> Array:
        """The values on a block of nodes, and little more of the file."""

        def placed(request: Request) -> Array:
            raster = _open(Path(self.path), request)
            if raster.far_field is not None and self.axes not in (None, AXES[: mesh.ndim]):
                raise InputError("A run's result knows its own axes. Leave out `axes`.")
            return place(raster, mesh, block, self.axes and str(self.axes), as_mask)

        return self._guarded(placed, Request(mesh, self.dataset, as_mask), name)

    def _guarded(self, task: Callable[[Request], T], request: Request, name: str) -> T:
        """Retries the system's passing faults, and gives every failure a message."""
        path = Path(self.path)

        def once() -> T:
            try:
                with request.files:
                    return task(replace(request))
            except FraclapError:
                raise
            except Exception as error:  # the libraries report damage with a dozen types
                if (code := file_system.error_code(error)) in (None, errno.EINVAL):
                    raise DamagedFileError(
                        f"cannot read {path} ({error}). Save it again."
                    ) from None
                with file_system.reporting("read", path):
                    raise OSError(code, "") from None

        try:
            return confirmed(once)
        except InputError as error:
            raise InputError(f"{name}: cannot use {path}. {error}") from None
        except DamagedFileError as error:
            raise InputError(f"{name}: {error}") from None
        except file_system.SystemFault as fault:
            if fault.code == errno.ENOENT:
                raise InputError(f"{name}: {path} does not exist. Check the path.") from None
            raise (fault if fault.is_passing else InputError(f"{name}: {fault}")) from None


def _head(path: Path) -> bytes | None:
    """A file's first bytes, or None for a folder."""
    if stat.S_ISDIR(path.stat().st_mode):
        return None
    with open(path, "rb") as file:
        return file.read(128)


def _open(path: Path, request: Request) -> Raster:
    if (head := _head(path)) is None:
        return _open_folder(path, request)
    if stl.recognises(path, head):
        raise InputError("An STL surface has no values. Give it as the domain.")
    for mark, refusal in _NOT_READ.items():
        if head.startswith(mark):
            raise InputError(refusal)
    return next(read for recognises, read in READERS if recognises(path, head))(path, request)


def _open_folder(folder: Path, request: Request) -> Raster:
    summary, solution = folder / "summary.json", folder / "solution.h5"
    if not file_system.exists(summary) and not file_system.exists(solution):
        return image.read(folder, request)
    # While a run is being extended, its solution.h5 is still the one of its earlier end.
    if file_system.exists(summary) and json.loads(summary.read_text()).get("status") != "finished":
        raise InputError("That run has not finished. Resume it, or name one of its .h5 files.")
    return _open(solution, request)
