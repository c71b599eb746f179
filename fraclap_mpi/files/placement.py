"""Putting a file's array on the grid: by its axes' names and coordinates, or node by node."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.raster import Axis, LazyArray, Raster, axis_letter
from fraclap_mpi.geometry.contour import Contour
from fraclap_mpi.grid.arrays import block_of_array, float_or_complex
from fraclap_mpi.grid.interpolation import interpolate_along, lower_neighbours
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, shape_of
from fraclap_mpi.parallel.startup import warn_on_first_process

# Names that libraries give to axes which have none.
_PLACEHOLDER_NAME = re.compile(r"((phony_)?dim_?\d+|axis_?\d+|level_\d+|index|[ijk])?", re.I)
# The most values of a file that are read at a time, unless the block itself has more.
_PIECE_ITEMS = 2**23


def node_values(raster: Raster, mesh: Mesh, block: Block, axes: str | None, as_mask: bool) -> Array:
    """Return a file's array on a block of nodes, interpolated if it has another grid.

    `axes` is the order of the array's axes, if the user has stated one. With `as_mask`, images and
    interpolated values are rounded to 0 and 1.
    """
    raster, fits = _oriented(raster, mesh, axes)
    has_coordinates = any(axis.coordinates is not None for axis in raster.axes)
    if raster.values.dtype.kind not in "biufc" or not (has_coordinates or raster.is_image):
        return block_of_array(raster.values, mesh, block, "The array")
    if raster.is_image and fits:
        values = block_of_array(raster.values, mesh, block, "The image")
    else:
        if as_mask and not raster.is_image:
            raster = replace(raster, values=_as_zeros_and_ones(raster))
        positions = _node_positions(raster, mesh, extrapolate=not as_mask)
        values = _interpolated(raster.values, [p[n] for p, n in zip(positions, block, strict=True)])
    # A node with the value 1/2 lies on the boundary, and counts as outside despite round-off.
    return (values > 0.5 + 1e-9).astype(float) if as_mask else values


def mask_contour(raster: Raster, mesh: Mesh, block: Block, axes: str | None) -> Contour | None:
    """Return a mask's smoothed outline near a block, or None if its pixels are just the nodes."""
    raster, fits = _oriented(raster, mesh, axes)
    if all(axis.coordinates is None for axis in raster.axes) and (fits or not raster.is_image):
        return None
    levels = raster.values if raster.is_image else _as_zeros_and_ones(raster)
    # The contour also needs the nodes on the box's faces, so clip the nodes to the mask and then
    # add a position at each end. The slices are p[1] and p[-2], but allow an axis of one node.
    positions = _node_positions(raster, mesh, extrapolate=False)
    positions = [np.r_[2 * p[0] - p[1:][:1], p, 2 * p[-1] - p[:-1][-1:]] for p in positions]

    def read(wanted: Block) -> Array:
        """Read a block of the mask, repeating the outermost pixels beyond its ends."""
        per_axis = zip(wanted, levels.shape, strict=True)
        indices = [np.arange(b.start, b.stop).clip(0, n - 1) for b, n in per_axis]
        stored = np.asarray(levels[tuple(slice(i[0], i[-1] + 1) for i in indices)])
        return stored[np.ix_(*(i - i[0] for i in indices))]

    return Contour(read, positions, block)


def _oriented(raster: Raster, mesh: Mesh, axes: str | None) -> tuple[Raster, bool]:
    """Return a file's array with its axes ordered x, y, z, and whether it has the grid's shape."""
    raster = _without_spare_axes(raster, mesh)
    raster = raster.transposed(_stated_order(raster, axes) if axes else _order_from_names(raster))
    fits = raster.values.shape in (mesh.shape, tuple(count + 2 for count in mesh.shape))
    if axes and fits and (gap := _coverage_gap(raster, mesh)):
        warn_on_first_process(f"{gap} As `axes` is given, the array is taken node by node.")
        raster = replace(raster, axes=())
    return raster, fits


def _without_spare_axes(raster: Raster, mesh: Mesh) -> Raster:
    """Drop axes of length 1, such as a single time, until the raster has as many as the grid."""
    shape = raster.values.shape
    names = [axis.name for axis in raster.axes]
    single = [index for index, count in enumerate(shape) if count == 1]
    # The last of these are dropped, so axes that the grid has are sorted to the front.
    single.sort(key=lambda index: (axis_letter(names[index]) or "?") not in AXES[: mesh.ndim])
    spare = len(shape) - mesh.ndim
    if not 0 <= spare <= len(single):
        named = f" with the axes {', '.join(map(str, names))}" if all(names) else ""
        raise InputError(
            f"The array has shape {tuple(shape)}{named}, and the grid needs {mesh.shape}. The "
            "number of axes must agree, so save one field, for one time, in each file."
        )
    for index in sorted(single[len(single) - spare :], reverse=True):
        raster = raster.squeezed(index)
    return raster


def _stated_order(raster: Raster, axes: str) -> list[int]:
    """Return the permutation to x, y, z from the order that the user states, such as "yx"."""
    names, order = AXES[: len(raster.axes)], axes.lower()
    if sorted(order) != sorted(names):
        raise InputError(f"axes = '{axes}' must name each of {', '.join(names)} once.")
    letters = [axis_letter(axis.name) for axis in raster.axes]
    if any(a in set(names) and a != b for a, b in zip(letters, order, strict=True)):
        in_file = ", ".join(str(axis.name) for axis in raster.axes)
        text = f"A file calls its axes {in_file}, and axes = '{axes}' overrides that."
        warn_on_first_process(text)
    return [order.index(name) for name in names]


def _order_from_names(raster: Raster) -> list[int]:
    """Return the permutation to x, y, z that the names of the raster's axes imply.

    Axes without a name keep their order, in the places that the named ones leave free.
    """
    names, wanted = [axis.name for axis in raster.axes], AXES[: len(raster.axes)]
    letters = list(map(axis_letter, names))
    if all(letters) and len(set(letters)) == len(letters):  # also a section such as (z, x)
        return sorted(range(len(letters)), key=lambda index: str(letters[index]))
    known = [letter for letter in letters if letter]
    are_understood = all(axis_letter(n) or _PLACEHOLDER_NAME.fullmatch(n or "") for n in names)
    if len(names) > 1 and (not are_understood or len(set(known) & set(wanted)) < len(known)):
        raise InputError(
            f"Its axes are called {', '.join(map(str, names))}, which does not say which is "
            f'{" and which ".join(wanted)}. State their order, as in axes = "{wanted[::-1]}" '
            f'if {names[0]} is {wanted[-1]}, or axes = "{wanted}" if it is x.'
        )
    unnamed = (index for index, letter in enumerate(letters) if not letter)
    return [letters.index(name) if name in known else next(unnamed) for name in wanted]


def _coverage_gap(raster: Raster, mesh: Mesh) -> str | None:
    """Return a message if the coordinates of a file's array do not cover the grid, else None.

    The nodes may overhang them by one of the file's cells.
    """
    for index, axis in enumerate(raster.axes):
        if axis.coordinates is None or raster.is_stored_result:
            continue
        x, nodes = np.sort(axis.coordinates), mesh.axis(index)
        low, high = (x[1] - x[0], x[-1] - x[-2]) if len(x) > 1 else (mesh.h / 2, mesh.h / 2)
        # Allow an overhang of one of the file's cells at each end, but at most a third of the box,
        # so that data in the wrong units is refused.
        low, high = np.minimum([low, high], np.ptp(mesh.box[index]) / 3)
        if nodes[0] < x[0] - 1.01 * low or nodes[-1] > x[-1] + 1.01 * high:
            covered = f"Its {axis.name or AXES[index]} runs from {x[0]:g} to {x[-1]:g}"
            return f"{covered}, and the grid's nodes from {nodes[0]:g} to {nodes[-1]:g}."
    return None


def _node_positions(raster: Raster, mesh: Mesh, extrapolate: bool) -> list[Array]:
    """Return, for each axis, the grid's nodes as fractional indices into a file's array.

    They are clipped to the array's ends unless `extrapolate` is set. For an image, which spans the
    box, and a stored result, which ends in its far field, they always are.
    """
    if gap := _coverage_gap(raster, mesh):
        raise InputError(f"{gap} Give data that covers the box, in the box's units.")
    positions = []
    for index, (axis, count) in enumerate(zip(raster.axes, raster.values.shape, strict=True)):
        nodes, (lower, upper) = mesh.axis(index), mesh.box[index]
        if axis.coordinates is not None:
            position = _fractional_indices(axis, nodes)
        elif raster.is_image:
            position = (nodes - lower) / (upper - lower) * count - 0.5
        elif count in (len(nodes), len(nodes) + 2):
            position = np.arange(len(nodes)) + (count - len(nodes)) / 2
        else:
            raise InputError(
                f"It has {count} values along {AXES[index]} and no coordinates for them, and the "
                f"grid has {len(nodes)} nodes. Add the coordinates, or change n."
            )
        is_bounded = raster.is_image or raster.is_stored_result or not extrapolate
        positions.append(position.clip(0, count - 1) if is_bounded else position)
    return positions


def _fractional_indices(axis: Axis, nodes: Array) -> Array:
    """Locate nodes among an axis's monotonic coordinates: 2.5 is midway from entry 2 to entry 3."""
    x = np.asarray(axis.coordinates, float)
    if len(x) == 1:
        return np.zeros(len(nodes))
    if x[0] > x[-1]:
        return len(x) - 1 - _fractional_indices(Axis(axis.name, x[::-1]), nodes)
    steps = np.diff(x)
    if not (steps > 0).all():
        raise InputError(
            f"Its coordinates {axis.name or ''} neither rise nor fall throughout. Sort them."
        )
    left = (np.searchsorted(x, nodes) - 1).clip(0, len(x) - 2)
    position = left + (nodes - x[left]) / steps[left]
    # Coordinates that were rounded for saving should still hit the nodes exactly. The variation of
    # their spacing estimates that rounding error.
    jitter = min(2 * np.ptp(steps) / steps.mean(), 0.02)
    distance = np.abs(position - position.round())
    return np.where((distance < 1e-9) | (distance.max() < jitter), position.round(), position)


def _interpolated(values: LazyArray, positions: Sequence[Array]) -> Array:
    """Interpolate an array multilinearly at the tensor product of fractional indices.

    It is read a few rows at a time, since the file may be far finer than the grid.
    """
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
            fraction = (position - left)[wanted]
            part = interpolate_along(part, axis, left[wanted] - near[axis].start, fraction)
        parts.append(part)
    return np.concatenate(parts)


def _as_zeros_and_ones(raster: Raster) -> LazyArray:
    """Return a mask's values as a lazy boolean array, which refuses all but 0, 1 and 255."""

    def read(block: Block) -> Array:
        """Read and check a block of the mask."""
        values = np.asarray(raster.values[block])
        if (others := values[~np.isin(values, (0, 1, 255))]).size:
            raise InputError(
                f"A mask must be true or 1 inside and false or 0 outside, but it holds "
                f"{others[0]:g}. Save a comparison, such as labels == 1."
            )
        return np.asarray(values != 0)

    return LazyArray(raster.values.shape, read)
