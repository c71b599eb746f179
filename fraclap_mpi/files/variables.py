"""Finding the field and its coordinates in a file that holds several named arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files import cf_conventions
from fraclap_mpi.files.raster import Axis, LazyArray, Raster, ambiguity, axis_letter
from fraclap_mpi.grid.mesh import AXES, Array, Block

# The direction in the name of a declared coordinate, such as xh, y_rho, nav_lon or XLAT.
_DIRECTION = re.compile(r"(lon|lat)(?:g|gitude|itude)?(?:_|$)|^([xyz])(?:.|_.*)$")


@dataclass
class Variable:
    """A named array of a file, with the names of its dimensions and its attributes, if any."""

    array: Any
    dimensions: Sequence[str] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def squeezed_shape(self) -> list[int]:
        """The array's shape without the axes of length 1."""
        return [count for count in self.array.shape if count > 1]

    def attribute_text(self, attribute: str) -> str:
        """Return an attribute as a string, which is empty if the attribute is absent."""
        return cf_conventions.attribute_text(self.attributes, attribute)

    def decoded(self) -> Any:
        """Return the values as a lazy array, decoded by NetCDF's CF (Climate and Forecast) rules.

        Packed values become stored·scale_factor + add_offset, and missing ones NaN. Pairs of a real
        and an imaginary part become complex numbers.
        """
        if self.array.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
            return LazyArray(tuple(self.array.shape), self._read_complex, np.dtype(complex))
        if self.array.dtype.kind not in "iuf":
            return self.array
        return cf_conventions.unpacked(self.array, self.attributes)

    def _read_complex(self, block: Block) -> Array:
        """Read a block of (real, imaginary) pairs, as MATLAB stores them, as complex numbers."""
        pairs = self.array[block]
        return np.asarray(pairs[pairs.dtype.names[0]] + 1j * pairs[pairs.dtype.names[1]])

    def flat_values(self) -> Array:
        """Read all the decoded values into a vector. This is meant for coordinates."""
        return np.asarray(self.decoded()[tuple(slice(0, n) for n in self.array.shape)]).ravel()


def choose_variable(variables: Mapping[str, Variable], name: str | None) -> str:
    """Return the key of the variable that holds the field.

    It is `name` if that is given. Otherwise it is the only array of the highest dimension that is
    not a coordinate, and several such arrays are an error.
    """
    if name is not None:
        if name.lstrip("/") not in variables:
            raise InputError(f"It has no array '{name}'. {suggestion(name, variables)}")
        return name.lstrip("/")
    if not variables:
        raise InputError("It holds no array of numbers. Save the field as a numeric array.")
    cell_bounds = {variable.attribute_text("bounds") for variable in variables.values()}
    ndims = {key: len(variable.squeezed_shape) for key, variable in variables.items()}
    ndim = max(ndims.values())
    largest = [key for key in variables if ndims[key] == ndim and key not in cell_bounds]
    declared = " ".join(variable.attribute_text("coordinates") for variable in variables.values())
    coordinates = {*declared.split(), *(d for v in variables.values() for d in v.dimensions)}
    data = [key for key in largest if not axis_letter(_base_name(key)) and key not in coordinates]
    # If all are named like axes, the next letter holds the values: y(x) in 1D, Z(X, Y) in 2D.
    if not data and ndim < 3:
        data = [key for key in largest if axis_letter(_base_name(key)) == AXES[ndim]]
    candidates = data or largest
    if len(candidates) != 1:
        raise ambiguity("arrays", candidates)
    return candidates[0]


def raster_from_variables(variables: Mapping[str, Variable], name: str | None) -> Raster:
    """Return the field among a file's variables, with its axes' names and coordinates.

    These come from the variable's dimensions, or else from arrays x, y and z in the same group.
    """
    name = choose_variable(variables, name)
    chosen = variables[name]
    group = name.removesuffix(_base_name(name))
    in_group = [key for key in variables if key == group + _base_name(key) and key != name]
    siblings = {_base_name(key): variables[key] for key in in_group}
    # A coordinate that the CF attribute declares also goes by its axis's letter.
    for key in chosen.attribute_text("coordinates").split():
        is_unlettered = key in siblings and not axis_letter(key)
        if is_unlettered and (letter := _coordinate_letter(key, siblings[key])):
            siblings.setdefault(letter, siblings[key])
    axes = [Axis() for _ in chosen.array.shape]
    for axis, dimension in zip(axes, chosen.dimensions, strict=False):
        axis.name = _base_name(dimension)
        coordinate = variables.get(dimension) if dimension != name else None
        if coordinate is not None and coordinate.array.dtype.kind in "iuf":
            if not axis_letter(axis.name):
                axis.name = cf_conventions.declared_axis(coordinate.attributes) or axis.name
            axis.name = coordinate.attribute_text("axis") or axis.name
            axis.coordinates = coordinate.flat_values()
    # Vectors come in the order x, y, z, and so fill the axes of a square array in that order.
    for key in sorted(filter(axis_letter, siblings), key=lambda key: str(axis_letter(key))):
        taken = {axis_letter(axis.name) for axis in axes if axis.coordinates is not None}
        if axis_letter(key) not in taken and siblings[key].array.dtype.kind in "iuf":
            _attach_coordinate(axes, chosen, key, siblings[key])
    return Raster(chosen.decoded(), axes)


def _coordinate_letter(name: str, coordinate: Variable) -> str | None:
    """Return x, y or z for a declared coordinate, from its attributes or its name."""
    found = _DIRECTION.search(name.lower())
    letter = axis_letter(coordinate.attribute_text("axis") or (found and (found[1] or found[2])))
    declared = cf_conventions.declared_axis(coordinate.attributes)
    # A height that is no dimension of its own is usually that of the terrain, and not an axis.
    return letter or (declared if declared != "z" else None)


def _attach_coordinate(axes: list[Axis], chosen: Variable, name: str, coordinate: Variable) -> None:
    """Give a coordinate's name and values to the first free axis of `chosen` that it fits.

    The coordinate is a vector or an array from meshgrid. An axis is free until it has both
    coordinates and a name that means x, y or z. If none fits, nothing changes.
    """
    shape = tuple(chosen.array.shape)
    free = [a for a, ax in enumerate(axes) if ax.coordinates is None or not axis_letter(ax.name)]
    if len(coordinate.squeezed_shape) > 1:
        if tuple(coordinate.array.shape) == shape:
            index, values = _meshgrid_axis(name, coordinate.decoded())
            if index in free:
                axes[index].name, axes[index].coordinates = name, values
        return
    values = coordinate.flat_values()
    if coordinate.dimensions and chosen.dimensions:
        fitting = [a for a in free if chosen.dimensions[a] == coordinate.dimensions[0]]
    elif len(coordinate.array.shape) == len(shape) > 2:  # from meshgrid(..., sparse=True)
        fitting = [a for a in free if coordinate.array.shape[a] == shape[a] > 1]
    else:
        fitting = [a for a in free if shape[a] == len(values) > 1]
        if not fitting:  # perhaps the edges of cells, as in a histogram: take their midpoints
            fitting = [a for a in free if shape[a] == len(values) - 1]
            values = (values[1:] + values[:-1]) / 2
    if fitting:
        axes[fitting[0]].name, axes[fitting[0]].coordinates = name, values


def _meshgrid_axis(name: str, grid: Any) -> tuple[int | None, Array]:
    """Return the axis along which an array from meshgrid changes, and its values along it.

    Only two opposite edges of the array are read for each axis. A constant array has no such axis.
    """

    def edge(axis: int, far: bool) -> Array:
        ends = [slice(count - 1, count) if far else slice(0, 1) for count in grid.shape]
        return np.ravel(grid[(*ends[:axis], slice(0, grid.shape[axis]), *ends[axis + 1 :])])

    edges = [(edge(axis, False), edge(axis, True)) for axis in range(len(grid.shape))]
    span = max(np.ptp(near) for near, _ in edges)
    changing = [axis for axis, pair in enumerate(edges) if max(map(np.ptp, pair)) > 1e-6 * span]
    if len(changing) > 1:
        raise InputError(
            f"Its coordinate {name} changes along several axes, so its grid is turned or curved. "
            "Interpolate it onto a rectangular grid, or save it without that array."
        )
    return (changing[0], edges[changing[0]][0]) if changing else (None, np.empty(0))


def _base_name(name: str) -> str:
    """Return a variable's name without its HDF5 groups (a/b) or MATLAB structs (a.b)."""
    return name.replace(".", "/").rpartition("/")[2]
