"""Puts a file's array on the grid: by its axes' names and coordinates, or else node by node."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.raster import Axis, Lazy, Raster, axis_letter
from fraclap_mpi.geometry.contour import Contour
from fraclap_mpi.grid.arrays import block_of_array, float_or_complex
from fraclap_mpi.grid.interpolation import interpolate_along, lower_neighbours
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, shape_of
from fraclap_mpi.parallel.startup import is_first_process

# Names that a library made up, and that say nothing.
_NO_NAME = re.compile(r"((phony_)?dim_?\d+|axis_?\d+|level_\d+|index|[ijk])?", re.IGNORECASE)
# So many values of a finer file are read at once, or as many as the block has.
_PIECE_ITEMS = 2**23


def place(raster: Raster, mesh: Mesh, block: Block, axes: str | None, as_mask: bool) -> Array:
    """The values on a block of nodes. `axes` is the user's word on the order."""
    raster, fits = _oriented(raster, mesh, axes)
    has_coordinates = any(axis.coordinates is not None for axis in raster.axes)
    if raster.values.dtype.kind not in "biufc" or not (has_coordinates or raster.is_picture):
        return block_of_array(raster.values, mesh, block, "The array")
    if raster.is_picture and fits:
        values = block_of_array(raster.values, mesh, block, "The image")
    else:
        if as_mask and not raster.is_picture:
            raster = replace(raster, values=_as_zeros_and_ones(raster))
        positions = _positions(raster, mesh, extrapolate=not as_mask)
        values = _interpolated(raster.values, [p[n] for p, n in zip(positions, block, strict=True)])
    # Half way between inside and outside is on the edge, and so outside on every side.
    return (values > 0.5 + 1e-9).astype(float) if as_mask else values


def contour_of(raster: Raster, mesh: Mesh, block: Block, axes: str | None) -> Contour | None:
    """A mask's smoothed outline near a block, unless its pixels are the grid's own nodes."""
    raster, fits = _oriented(raster, mesh, axes)
    if all(axis.coordinates is None for axis in raster.axes) and (fits or not raster.is_picture):
        return None
    levels = raster.values if raster.is_picture else _as_zeros_and_ones(raster)
    # The outer nodes lie on the box's edge, and take the outermost pixels' values.
    positions = [
        np.r_[2 * p[0] - p[1:][:1], p, 2 * p[-1] - p[:-1][-1:]]
        for p in _positions(raster, mesh, False)
    ]

    def read(wanted: Block) -> Array:
        axes = [
            np.arange(b.start, b.stop).clip(0, n - 1)
            for b, n in zip(wanted, levels.shape, strict=True)
        ]
        return np.asarray(levels[tuple(slice(i[0], i[-1] + 1) for i in axes)])[
            np.ix_(*(i - i[0] for i in axes))
        ]

    return Contour(read, positions, block)


def _oriented(raster: Raster, mesh: Mesh, axes: str | None) -> tuple[Raster, bool]:
    """With its axes in the order x, y, z, and whether it has one value a node."""
    raster = _without_spare_axes(raster, mesh)
    raster = raster.transposed(_stated_order(raster, axes) if axes else _own_order(raster))
    fits = raster.values.shape in (mesh.shape, tuple(count + 2 for count in mesh.shape))
    if axes and fits and (gap := _gap(raster, mesh)):
        _warn(f"{gap} As `axes` is given, the array is taken node by node.")
        raster = replace(raster, axes=())
    return raster, fits


def _without_spare_axes(raster: Raster, mesh: Mesh) -> Raster:
    """Such as a single time, or the second axis of a column."""
    shape, names = raster.values.shape, [axis.name for axis in raster.axes]
    single = [index for index, count in enumerate(shape) if count == 1]
    single.sort(key=lambda index: (axis_letter(names[index]) or "?") not in AXES[: mesh.ndim])
    spare = len(shape) - mesh.ndim
    if not 0 <= spare <= len(single):
        named = f" with the axes {', '.join(map(str, names))}" if all(names) else ""
        raise InputError(
            f"The array has shape {tuple(shape)}{named}, and the grid needs {mesh.shape}. The "
            "number of axes must agree, so save one field, for one time, in each file."
        )
    for index in sorted(single[len(single) - spare :], reverse=True):
        raster = raster.without(index)
    return raster


def _stated_order(raster: Raster, axes: str) -> list[int]:
    names, order = AXES[: len(raster.axes)], axes.lower()
    if sorted(order) != sorted(names):
        raise InputError(f"axes = '{axes}' must name each of {', '.join(names)} once.")
    letters = [axis_letter(axis.name) for axis in raster.axes]
    if any(own in set(names) and own != stated for own, stated in zip(letters, order, strict=True)):
        own = ", ".join(str(axis.name) for axis in raster.axes)
        _warn(f"A file calls its axes {own}, and axes = '{axes}' overrides that.")
    return [order.index(name) for name in names]


def _own_order(raster: Raster) -> list[int]:
    """Axes without a name keep their order, in the places that the named ones leave."""
    names, wanted = [axis.name for axis in raster.axes], AXES[: len(raster.axes)]
    letters = list(map(axis_letter, names))
    if all(letters) and len(set(letters)) == len(letters):  # also a section such as (z, x)
        return sorted(range(len(letters)), key=lambda index: str(letters[index]))
    known = [letter for letter in letters if letter]
    strange = [
        n
        for n, letter in zip(names, letters, strict=True)
        if not letter and not _NO_NAME.fullmatch(n or "")
    ]
    if len(names) > 1 and (strange or len(set(known) & set(wanted)) < len(known)):
        raise InputError(
            f"Its axes are called {', '.join(map(str, names))}, which does not say which is "
            f'{" and which ".join(wanted)}. State their order, as in axes = "{wanted}".'
        )
    unnamed = (index for index, letter in enumerate(letters) if not letter)
    return [letters.index(name) if name in known else next(unnamed) for name in wanted]


def _gap(raster: Raster, mesh: Mesh) -> str | None:
    """A sentence on nodes that lie over one cell beyond the file's coordinates."""
    for index, axis in enumerate(raster.axes):
        if axis.coordinates is None or raster.far_field is not None:
            continue
        x, nodes = np.sort(axis.coordinates), mesh.axis(index)
        low, high = (x[1] - x[0], x[-1] - x[-2]) if len(x) > 1 else (mesh.h / 2, mesh.h / 2)
        low, high = np.minimum([low, high], np.ptp(mesh.box[index]) / 3)  # as in other units
        if nodes[0] < x[0] - 1.01 * low or nodes[-1] > x[-1] + 1.01 * high:
            return (
                f"Its {axis.name or AXES[index]} runs from {x[0]:g} to {x[-1]:g}, and the grid's "
                f"nodes from {nodes[0]:g} to {nodes[-1]:g}."
            )
    return None


def _positions(raster: Raster, mesh: Mesh, extrapolate: bool) -> list[Array]:
    """For each axis, where the grid's nodes lie among the file's entries."""
    if gap := _gap(raster, mesh):
        raise InputError(f"{gap} Give data that covers the box, in the box's units.")
    positions = []
    for index, (axis, count) in enumerate(zip(raster.axes, raster.values.shape, strict=True)):
        nodes, (lower, upper) = mesh.axis(index), mesh.box[index]
        if axis.coordinates is not None:
            position = _among(axis, nodes)
        elif raster.is_picture:
            position = (nodes - lower) / (upper - lower) * count - 0.5
        elif count in (len(nodes), len(nodes) + 2):
            position = np.arange(len(nodes)) + (count - len(nodes)) / 2
        else:
            raise InputError(
                f"It has {count} values along {AXES[index]} and no coordinates for them, and the "
                f"grid has {len(nodes)} nodes. Add the coordinates, or change n."
            )
        is_bounded = raster.is_picture or raster.far_field is not None or not extrapolate
        positions.append(position.clip(0, count - 1) if is_bounded else position)
    return positions


def _among(axis: Axis, nodes: Array) -> Array:
    x = np.asarray(axis.coordinates, float)
    if len(x) == 1:
        return np.zeros(len(nodes))
    if x[0] > x[-1]:
        return len(x) - 1 - _among(Axis(axis.name, x[::-1]), nodes)
    steps = np.diff(x)
    if not (steps > 0).all():
        raise InputError(
            f"Its coordinates {axis.name or ''} neither rise nor fall throughout. Sort them."
        )
    left = (np.searchsorted(x, nodes) - 1).clip(0, len(x) - 2)
    position = left + (nodes - x[left]) / steps[left]
    # Coordinates that were rounded for saving still mean the nodes. Their jitter tells how much.
    jitter = min(2 * np.ptp(steps) / steps.mean(), 0.02)
    is_near = np.abs(position - position.round())
    return np.where((is_near < 1e-9) | (is_near.max() < jitter), position.round(), position)


def _interpolated(values: Lazy, positions: Sequence[Array]) -> Array:
    """Multilinearly, and a few rows at a time, since the file may be far finer than the grid."""
    lefts = list(map(lower_neighbours, positions, values.shape))

    def span(left: Array, axis: int) -> slice:
        return slice(int(left.min()), min(int(left.max()) + 2, values.shape[axis]))

    spans = [span(left, axis) for axis, left in enumerate(lefts)]
    budget = max(_PIECE_ITEMS, math.prod(map(len, positions)))
    count = min(math.ceil(math.prod(shape_of(tuple(spans))) / budget), len(lefts[0]))
    parts = []
    for rows in np.array_split(np.arange(len(lefts[0])), count):
        near = (span(lefts[0][rows], 0), *spans[1:])
        part = np.asarray(values[near], float_or_complex(values.dtype))
        for axis, (position, left) in enumerate(zip(positions, lefts, strict=True)):
            wanted = rows if axis == 0 else slice(None)
            part = interpolate_along(
                part, axis, left[wanted] - near[axis].start, (position - left)[wanted]
            )
        parts.append(part)
    return np.concatenate(parts)


def _as_zeros_and_ones(raster: Raster) -> Lazy:
    def read(block: Block) -> Array:
        values = np.asarray(raster.values[block])
        if (others := values[~np.isin(values, (0, 1, 255))]).size:
            raise InputError(
                f"A mask must be true or 1 inside and false or 0 outside, but it holds "
                f"{others[0]:g}. Save a comparison, such as labels == 1."
            )
        return np.asarray(values != 0)

    return Lazy(raster.values.shape, read)


def _warn(text: str) -> None:
    if is_first_process():
        logging.getLogger(__name__).warning(text)
