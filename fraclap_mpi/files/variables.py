"""Files that hold several named arrays: which one is meant, and which are its coordinates."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files.raster import Axis, Lazy, Raster, axis_letter
from fraclap_mpi.grid.mesh import Array, Block

# What NetCDF writes where a variable without a _FillValue was never given a value.
_UNWRITTEN = 9.969209968386869e36
# The direction in the name of a declared coordinate, such as xh, y_rho, nav_lon or XLAT.
_DIRECTION = re.compile(r"(lon|lat)(?:g|gitude|itude)?(?:_|$)|^([xyz])(?:.|_.*)$")


@dataclass
class Variable:
    """`dimensions` names its axes, where the format has such names."""

    array: Any
    dimensions: Sequence[str] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def lengths(self) -> list[int]:
        return [count for count in self.array.shape if count > 1]

    def text(self, attribute: str) -> str:
        value = self.attributes.get(attribute, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def decoded(self) -> Any:
        """Unpacked, and with NaN for missing values, as the CF conventions say."""
        if self.array.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
            return Lazy(tuple(self.array.shape), self._from_parts, np.dtype(complex))
        if self.array.dtype.kind not in "iuf":
            return self.array

        def numbers(name: str, *default: float) -> Array:
            return np.ravel(self.attributes.get(name, default))

        kind = self.array.dtype
        unsigned = self.text("_Unsigned").lower() == "true" and kind.kind == "i"
        meant = np.dtype(kind.str.replace("i", "u")) if unsigned else kind
        marks = np.r_[numbers("_FillValue"), numbers("missing_value")].astype(float)
        marks = (
            np.r_[marks, _UNWRITTEN].astype(kind)
            if kind.kind == "f" and kind.itemsize > 2
            else marks
        )
        valid = numbers(
            "valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf)
        )
        scale, offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
        # Limits in floating point on packed whole numbers can only mean the unpacked values.
        bounds_packed = kind.kind == "f" or all(
            numbers(name).dtype.kind != "f" or not numbers(name).size
            for name in ("valid_range", "valid_min", "valid_max")
        )

        def read(block: Block) -> Array:
            stored = np.asarray(self.array[block], kind)
            packed = stored.view(meant).astype(float)
            values = packed if (scale, offset) == (1, 0) else packed * float(scale) + float(offset)
            bounded = packed if bounds_packed else values
            values[np.isin(stored, marks) | (bounded < valid[0]) | (bounded > valid[1])] = np.nan
            return values

        return Lazy(tuple(self.array.shape), read)

    def _from_parts(self, block: Block) -> Array:
        """Complex numbers as MATLAB and others store them in HDF5."""
        pairs = self.array[block]
        return np.asarray(pairs[pairs.dtype.names[0]] + 1j * pairs[pairs.dtype.names[1]])

    def whole(self) -> Array:
        return np.asarray(self.decoded()[tuple(slice(0, n) for n in self.array.shape)]).ravel()


def choose(variables: Mapping[str, Variable], name: str | None) -> str:
    """The named one, or else the only one with the most axes that is no coordinate."""
    if name is not None:
        if name.lstrip("/") not in variables:
            raise InputError(f"It has no array '{name}'. {suggestion(name, variables)}")
        return name.lstrip("/")
    if not variables:
        raise InputError("It holds no array of numbers. Save the field as a numeric array.")
    bounds = {variable.text("bounds") for variable in variables.values()}
    most = max(len(variable.lengths) for variable in variables.values())
    largest = [k for k, v in variables.items() if len(v.lengths) == most and k not in bounds]
    # With nothing but X, Y and Z, or x and y, the last is the field.
    data = [key for key in largest if not axis_letter(_last_part(key))]
    data = data or [key for key in largest if axis_letter(_last_part(key)) == "xyz?"[min(most, 3)]]
    candidates = data or largest
    if len(candidates) != 1:
        raise InputError(
            f"It holds {len(candidates)} arrays that could be meant ({', '.join(candidates)}). "
            'Name one with dataset = "...".'
        )
    return candidates[0]


def raster_of(variables: Mapping[str, Variable], name: str | None) -> Raster:
    """A variable with the axes that its dimensions, or its neighbours x, y and z, describe."""
    name = choose(variables, name)
    chosen, group = variables[name], name.removesuffix(_last_part(name))
    neighbours = {
        _last_part(key): variable
        for key, variable in variables.items()
        if key == group + _last_part(key) and key != name
    }
    for key in chosen.text("coordinates").split():
        if (
            key in neighbours
            and not axis_letter(key)
            and (letter := _direction(key, neighbours[key]))
        ):
            neighbours.setdefault(letter, neighbours[key])
    axes = [Axis() for _ in chosen.array.shape]
    for axis, dimension in zip(axes, chosen.dimensions, strict=False):
        axis.name = _last_part(dimension)
        own = variables.get(dimension) if dimension != name else None
        if own is not None and own.array.dtype.kind in "iuf":
            axis.name, axis.coordinates = own.text("axis") or axis.name, own.whole()
    # Vectors come in the order x, y, z, and so fill the axes of a square array in that order.
    for key in sorted(filter(axis_letter, neighbours), key=lambda key: str(axis_letter(key))):
        taken = {axis_letter(axis.name) for axis in axes if axis.coordinates is not None}
        if axis_letter(key) not in taken and neighbours[key].array.dtype.kind in "iuf":
            _attach(axes, chosen, key, neighbours[key])
    return Raster(chosen.decoded(), axes)


def _direction(name: str, coordinate: Variable) -> str | None:
    found = _DIRECTION.search(name.lower())
    return axis_letter(coordinate.text("axis") or (found and (found[1] or found[2])))


def _attach(axes: Sequence[Axis], chosen: Variable, name: str, coordinate: Variable) -> None:
    shape = tuple(chosen.array.shape)
    free = [
        a for a, axis in enumerate(axes) if axis.coordinates is None or not axis_letter(axis.name)
    ]
    if len(coordinate.lengths) > 1:
        if tuple(coordinate.array.shape) == shape:
            index, values = _along_one_axis(name, coordinate.decoded())
            if index in free:
                axes[index].name, axes[index].coordinates = name, values
        return
    values = coordinate.whole()
    if coordinate.dimensions and chosen.dimensions:
        fitting = [a for a in free if chosen.dimensions[a] == coordinate.dimensions[0]]
    elif len(coordinate.array.shape) == len(shape) > 2:  # of a sparse meshgrid
        fitting = [a for a in free if coordinate.array.shape[a] == shape[a] > 1]
    else:
        fitting = [a for a in free if shape[a] == len(values) > 1]
        if not fitting:  # the edges of cells, as a histogram has them
            fitting, values = (
                [a for a in free if shape[a] == len(values) - 1],
                (values[1:] + values[:-1]) / 2,
            )
    if fitting:
        axes[fitting[0]].name, axes[fitting[0]].coordinates = name, values


def _along_one_axis(name: str, grid: Any) -> tuple[int | None, Array]:
    """The axis along which an array from meshgrid or ndgrid changes, and its values there."""

    def edge(axis: int, far: bool) -> Array:
        ends = [slice(count - 1, count) if far else slice(0, 1) for count in grid.shape]
        return np.ravel(grid[(*ends[:axis], slice(0, grid.shape[axis]), *ends[axis + 1 :])])

    edges = [(edge(axis, False), edge(axis, True)) for axis in range(len(grid.shape))]
    size = max(np.ptp(near) for near, _ in edges)
    changing = [axis for axis, pair in enumerate(edges) if max(map(np.ptp, pair)) > 1e-6 * size]
    if len(changing) > 1:
        raise InputError(
            f"Its coordinate {name} changes along several axes, so its grid is turned or curved. "
            "Interpolate it onto a rectangular grid, or save it without that array."
        )
    return (changing[0], edges[changing[0]][0]) if changing else (None, np.empty(0))


def _last_part(name: str) -> str:
    """Groups of HDF5 are joined by / and MATLAB's structs by a dot."""
    return name.replace(".", "/").rpartition("/")[2]
