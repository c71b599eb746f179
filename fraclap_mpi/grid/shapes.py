"""Balls and ellipsoids: the domains that the boundary correction knows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fraclap_mpi.errors import InputError, require_number, require_positive
from fraclap_mpi.grid.mesh import AXES, Array, Mesh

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

    def outlines(self, cut: Mapping[int, float]) -> list[Array]:
        """The boundary as curves [point, axis], in the plane that fixes the axes of `cut`."""
        left = 1 - sum(((x - self.center[a]) / self.radii[a]) ** 2 for a, x in cut.items())
        shown = [axis for axis in range(len(self.radii)) if axis not in cut]
        if left <= 0 or len(shown) != 2:
            return []
        angle = np.linspace(0, 2 * np.pi, 361)
        circle = np.sqrt(left) * np.c_[np.cos(angle), np.sin(angle)]
        return [np.take(self.center, shown) + np.take(self.radii, shown) * circle]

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


def _listed(name: str, values: Sequence[float]) -> list[float]:
    if np.ndim(values) != 1:
        raise InputError(f"{name} must be a list with one number an axis, not {values!r}.")
    return list(values)
