"""The part of the box on which an equation holds."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.errors import InputError, require_number, require_positive
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import AXES, Array, Mesh
from fraclap_mpi.grid.sources import FieldSource
from fraclap_mpi.parallel.collective import agreed

# A node this close to a curved boundary lies on it, but for round-off.
ON_BOUNDARY = 1e-11


class Ellipsoid:
    """Σ ((x_a − center_a)/radii_a)² < 1: an ellipse in 2D, an interval in 1D."""

    def __init__(self, center: Sequence[float], radii: Sequence[float]) -> None:
        self.center = tuple(require_number("center", c) for c in _listed("center", center))
        self.radii = tuple(require_positive("radii", r) for r in _listed("radii", radii))
        if len(self.center) != len(self.radii):
            raise InputError(f"center and radii need one entry an axis, not {center} and {radii}.")

    def depth(self, coordinates: Sequence[Array]) -> Array:
        """1 − Σ ((x_a − center_a)/radii_a)², which is positive inside."""
        axes = zip(coordinates, self.center, self.radii, strict=True)
        return np.asarray(1 - sum(((x - center) / radius) ** 2 for x, center, radius in axes))

    def contains(self, coordinates: Sequence[Array]) -> Array:
        return self.depth(coordinates) > ON_BOUNDARY

    def require_within(self, mesh: Mesh) -> None:
        kind = type(self).__name__.lower()
        if len(self.center) != mesh.ndim:
            raise InputError(
                f"The {kind}'s center has {len(self.center)} coordinates, and the box has "
                f"{mesh.ndim} axes. Give one for each."
            )
        axes = zip(AXES, mesh.box, self.center, self.radii, strict=False)
        for name, (lower, upper), center, radius in axes:
            if max(lower - center, center - upper) + radius > ON_BOUNDARY * (upper - lower):
                raise InputError(
                    f"The {kind} sticks out of the box: in {name} it spans [{center - radius:g}, "
                    f"{center + radius:g}] and the box [{lower:g}, {upper:g}]. Enlarge the box "
                    f"or shrink the {kind}."
                )

    def __repr__(self) -> str:
        return f"Ellipsoid(center={self.center}, radii={self.radii})"


class Ball(Ellipsoid):
    """|x − center| < radius: a disc in 2D."""

    def __init__(self, center: Sequence[float], radius: float) -> None:
        self.radius = require_positive("radius", radius)
        super().__init__(center, [radius] * len(_listed("center", center)))


Region = Ellipsoid | FieldSource | None


class Domain:
    """The nodes strictly inside a region. `inside` is None if those are all. Collective."""

    def __init__(self, grid: Grid, region: Region = None) -> None:
        self.grid = grid
        self.is_box = region is None
        self.ellipsoid = region if isinstance(region, Ellipsoid) else None
        self.inside: Array | None = None
        self.size = grid.size
        if region is None:
            return
        if isinstance(region, Ellipsoid):
            region.require_within(grid)
            inside = region.contains(grid.coordinates)
        else:
            inside = self._mask(region)
        self.size = grid.comm.allreduce(int(np.count_nonzero(inside)))
        if self.size == 0:
            raise InputError(
                "The domain is empty: no node of the grid lies inside it. Check the region "
                "against the box, or raise n."
            )
        self.inside = inside

    def restrict(self, values: Array) -> Array:
        """Set the values outside the domain to zero, in place."""
        if self.inside is not None:
            np.copyto(values, 0, where=~self.inside)
        return values

    def values(self, source: FieldSource, name: str) -> Array:
        """A source's values inside, which must be finite, and zero outside. Collective."""
        values = self.restrict(self.grid.field(source, name=name).local)
        require_finite(self.grid, values, name)
        return values

    def _mask(self, region: FieldSource) -> Array:
        name = "The domain's mask" if isinstance(region, os.PathLike | np.ndarray) else "The domain"
        values = self.grid.field(region, name=name).local
        complaint = "must be true or 1 inside and false or 0 outside, but is"
        require_everywhere(self.grid, np.isin(values, (0, 1, 255)), values, f"{name} {complaint}")
        return values != 0


def require_finite(grid: Grid, values: Array, name: str) -> None:
    require_everywhere(grid, np.isfinite(values), values, f"{name} must be finite, but is")


def require_everywhere(grid: Grid, good: Array, values: Array, complaint: str) -> None:
    """Refuse the input at the first node where `good` is false. Collective."""
    with agreed(grid.comm):
        if not good.all():
            node = np.unravel_index(np.argmin(good), good.shape)
            axes = zip(AXES, grid.coordinates, node, strict=False)
            place = ", ".join(f"{axis} = {x.flat[index]:g}" for axis, x, index in axes)
            raise InputError(f"{complaint} {values[node]:g} at {place}. Change it there.")


def _listed(name: str, values: Sequence[float]) -> list[float]:
    if np.ndim(values) != 1:
        raise InputError(f"{name} must be a list with one number an axis, not {values!r}.")
    return list(values)
