"""`FieldFile`, a user's file with a field or a domain, and the choice of a reader for it."""

from __future__ import annotations

import errno
import json
import os
import stat
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from fraclap_mpi.errors import InputError, require_number, require_positive
from fraclap_mpi.files.formats import excel, geojson, image, matlab, netcdf, npy, stl, table
from fraclap_mpi.files.input_consistency import require_same_everywhere
from fraclap_mpi.files.placement import mask_contour, node_values
from fraclap_mpi.files.raster import Raster, ReadRequest
from fraclap_mpi.geometry.contour import Contour
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.storage import file_system, hdf5
from fraclap_mpi.storage.safe_reading import DamagedFileError, diagnosing, retry_reading

T = TypeVar("T")

# Pairs of a test on the path and the file's first bytes, and a reader. The first match is used.
READERS: list[tuple[Callable[[Path, bytes], bool], Callable[[Path, ReadRequest], Raster]]] = [
    (lambda path, head: head.startswith(b"\x93NUMPY"), npy.read),
    (excel.recognises, excel.read),
    (lambda path, head: head.startswith(b"PK\x03\x04"), npy.read_archive),
    (matlab.recognises, matlab.read),
    (image.recognises, image.read),
    (lambda path, head: head.startswith((b"CDF\x01", b"CDF\x02")), netcdf.read_classic),
    (lambda path, head: hdf5.has_signature(path), netcdf.read_hdf5),
    (lambda path, head: True, table.read),
]
# The first bytes of formats that cannot be read, and the message for each.
_REFUSED_FORMATS = {
    b"\x80": "Pickles are never read. Save the array with numpy.save.",
    b"\xd0\xcf\x11\xe0": "Excel's old .xls is not read. Save the sheet as .xlsx or .csv.",
    b"CDF\x05": "NetCDF's CDF-5 is not read. Convert it with `nccopy -k nc4`.",
    b"PAR1": "Parquet is not read. Save the table as .csv.",
    **dict.fromkeys((b"# vtk", b"<?xml", b"<VTK"), "VTK and XML are not read. Save it as HDF5."),
}


@dataclass(frozen=True)
class FieldFile:
    """A file from which to read a field or a domain.

    It is accepted wherever a *field_like* is, and as a domain. A plain `pathlib.Path` does the
    same if no other argument is needed. The file is opened only when it is used, and
    each rank then keeps just its own block of the values.

    The content decides the format: NumPy's ``.npy`` and ``.npz``, HDF5, NetCDF, MATLAB, a table
    as text or as Excel's ``.xlsx``, or an image. An STL surface or the polygons of a GeoJSON file
    can serve as a domain.

    An array with coordinates is interpolated multilinearly onto the grid, and an image is
    stretched over the box. Any other array needs one value for each interior node, or two more
    along every axis if it includes the boundary nodes.

    Parameters
    ----------
    path : str or path
        A file, a folder of images that stack along z, or the directory of a finished run.
    dataset : str, optional
        The array, column or sheet to read, if the file holds several that could be meant.
    axes : str, optional
        The order of the file's axes, such as ``"yx"`` for an array with a row for each y.
        It overrides the names in the file. Axes without names are taken as x, y, z.
    scale : float, optional
        For STL or GeoJSON, the file's unit of length in the grid's units, such as ``1e-3`` for
        millimetres on a grid in metres. The default is 1.
    shift : sequence of float, optional
        For STL or GeoJSON, a displacement in the grid's units, with one number for each axis.
        The file's point x lies at ``scale*x + shift``.

    Attributes
    ----------
    path, dataset, axes, scale, shift
        The arguments, with `shift` as a tuple. They cannot be changed.

    Raises
    ------
    InputError
        If `scale` is not a positive number, or `shift` is not a list of numbers.

    Examples
    --------
    An archive holds two arrays, each with a row for each y.

    >>> import numpy as np
    >>> import fraclap_mpi as fl
    >>> rows = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9]])
    >>> np.savez("data.npz", source=rows, potential=-rows)
    >>> grid = fl.Grid([(0, 1), (0, 1)], n=4)
    >>> f = grid.field(fl.FieldFile("data.npz", dataset="source", axes="yx"))
    >>> f.gather().tolist()
    [[1.0, 4.0, 7.0], [2.0, 5.0, 8.0], [3.0, 6.0, 9.0]]
    """

    path: str | os.PathLike[str]
    dataset: str | None = None
    axes: str | None = None
    scale: float | None = None
    shift: Sequence[float] | None = None

    def __post_init__(self) -> None:
        """Check `scale` and `shift`, and convert them to plain floats."""
        if self.scale is not None:
            object.__setattr__(self, "scale", require_positive("scale", self.scale))
        if self.shift is not None:
            if not isinstance(self.shift, list | tuple) and np.ndim(self.shift) != 1:
                raise InputError(f"shift must list one number an axis, not {self.shift!r}.")
            object.__setattr__(self, "shift", tuple(require_number("shift", x) for x in self.shift))

    def read_block(self, grid: DistributedMesh, name: str, as_mask: bool = False) -> Array:
        """Read the values on this rank's nodes. Collective.

        `Grid.field` calls this, and is the usual way to read a file.

        Parameters
        ----------
        grid : Grid
            The grid onto which the file is read.
        name : str
            What error messages call this input, such as ``"f"``.
        as_mask : bool, default False
            Read the file as a domain's mask: interpolated values are rounded to 0 and 1.

        Returns
        -------
        numpy.ndarray
            Real or complex values, of the shape ``grid.local_shape``.

        Raises
        ------
        InputError
            If the file is missing or damaged, does not fit the grid, or differs between hosts.
        StorageError
            If a fault of the file system outlasts the retries.
        """
        require_same_everywhere(Path(self.path), grid.comm, name)
        with collective_errors(grid.comm):
            return self.read(grid, grid.local_slices, name, as_mask)

    def read_boundary(
        self, grid: DistributedMesh, name: str, smooth: bool
    ) -> Shape | Contour | None:
        """Read the boundary of the domain that the file describes. Collective.

        `FractionalLaplacian` calls this for a file that is given as its domain. It raises the
        same errors as `read_block`.

        Parameters
        ----------
        grid : Grid
            The grid on which the domain lies.
        name : str
            What error messages call this input.
        smooth : bool
            Whether a mask's outline is to be smoothed, and so located between the nodes.

        Returns
        -------
        Shape, Contour or None
            The shape in an STL or GeoJSON file, or a mask's smoothed outline. None means that the
            mask is to be read node by node: `smooth` is false, or its pixels are the grid's nodes.
        """
        path = Path(self.path)

        def read_outline(request: ReadRequest) -> Shape | Contour | None:
            """Make one attempt to read the shape or the contour."""
            if (shape := read_shape(self)) is not None or not smooth:
                return shape
            return mask_contour(self._open_array(request), grid, grid.local_slices, self.axes)

        require_same_everywhere(path, grid.comm, name)
        with collective_errors(grid.comm):
            return self._read_with_retries(read_outline, grid, name, as_mask=True)

    def read(self, mesh: Mesh, block: Block, name: str, as_mask: bool = False) -> Array:
        """Read the values on any block of nodes, and little more of the file. Not collective.

        It raises the same errors as `read_block`, but does not compare the hosts' files.

        Parameters
        ----------
        mesh : Grid
            The grid onto which the file is read.
        block : tuple of slice
            For each axis, a range of interior nodes, with its start and its stop.
        name, as_mask
            As for `read_block`.

        Returns
        -------
        numpy.ndarray
            The real or complex values on those nodes.
        """

        def read_values(request: ReadRequest) -> Array:
            """Make one attempt to open the file and put its array on the block."""
            raster = self._open_array(request)
            if raster.is_stored_result and self.axes not in (None, AXES[: mesh.ndim]):
                raise InputError("A run's result knows its own axes. Leave out `axes`.")
            return node_values(raster, mesh, block, self.axes and str(self.axes), as_mask)

        return self._read_with_retries(read_values, mesh, name, as_mask)

    def _open_array(self, request: ReadRequest) -> Raster:
        """Open the file as an array of values, to which `scale` and `shift` do not apply."""
        raster = _open_raster(Path(self.path), request)
        if self.scale is not None or self.shift is not None:
            raise InputError("Only STL and GeoJSON take `scale` and `shift`. Leave them out.")
        return raster

    def _read_with_retries(
        self, task: Callable[[ReadRequest], T], mesh: Mesh, name: str, as_mask: bool
    ) -> T:
        """Run a reading task with retries, and name the input and the file in its errors."""
        path = Path(self.path)

        def once() -> T:
            """Run the task, and close the files that it has opened."""
            with diagnosing(path, lambda error: f"cannot read {path} ({error}). Save it again."):
                with ExitStack() as files:
                    return task(ReadRequest(mesh, self.dataset, as_mask, files))

        try:
            return retry_reading(once)
        except InputError as error:
            raise InputError(f"{name}: cannot use {path}. {error}") from None
        except DamagedFileError as error:
            raise InputError(f"{name}: {error}") from None
        except file_system.FileSystemError as fault:
            if fault.code == errno.ENOENT:
                raise InputError(f"{name}: {path} does not exist. Check the path.") from None
            raise (fault if fault.is_transient else InputError(f"{name}: {fault}")) from None


def read_shape(file: FieldFile) -> Shape | None:
    """Read the shape in an STL or GeoJSON file on this rank, or return None for another format."""
    path = Path(file.path)
    if (head := _first_bytes(path)) is None:
        return None
    reader = next((module for module in (stl, geojson) if module.recognises(path, head)), None)
    if reader is None:
        return None
    if reader is geojson and (file.dataset or file.axes):
        raise InputError("GeoJSON is read whole, as x and y. Leave out `dataset` and `axes`.")
    shift = (0.0,) * reader.NDIM if file.shift is None else file.shift
    if len(shift) != reader.NDIM:
        raise InputError(f"shift needs {reader.NDIM} numbers, one for each axis, not {len(shift)}.")
    shape: Shape = reader.read(path, file.scale or 1.0, shift)
    return shape


def is_geojson(path: Path) -> bool:
    """Tell whether a file exists and is GeoJSON."""
    head = file_system.exists(path) and file_system.with_retries(
        "read", path, lambda: _first_bytes(path)
    )
    return bool(head and geojson.recognises(path, head))


def _first_bytes(path: Path) -> bytes | None:
    """Return enough of a file's start to recognise its format, or None for a folder."""
    if stat.S_ISDIR(path.stat().st_mode):
        return None
    with open(path, "rb") as file:
        return file.read(128)


def _open_raster(path: Path, request: ReadRequest) -> Raster:
    """Open a file or a folder with the reader that its content calls for."""
    if (head := _first_bytes(path)) is None:
        return _open_folder(path, request)
    if stl.recognises(path, head):
        raise InputError("An STL surface has no values. Give it as the domain.")
    if geojson.recognises(path, head):
        raise InputError("JSON is read only as GeoJSON's polygons. Give those as the domain.")
    for signature, refusal in _REFUSED_FORMATS.items():
        if head.startswith(signature):
            raise InputError(refusal)
    return next(read for recognises, read in READERS if recognises(path, head))(path, request)


def _open_folder(folder: Path, request: ReadRequest) -> Raster:
    """Open the solution in a finished run's directory, or else a folder's images as a stack."""
    summary, solution = folder / "summary.json", folder / "solution.h5"
    if not file_system.exists(summary) and not file_system.exists(solution):
        return image.read(folder, request)
    # While a run is being extended, its solution.h5 is still the one of its earlier end.
    if file_system.exists(summary) and json.loads(summary.read_text()).get("status") != "finished":
        raise InputError("That run has not finished. Resume it, or name one of its .h5 files.")
    return _open_raster(solution, request)
