"""What every exact shape has, and the round ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, require_number, require_positive
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh

# A node this close to a curved boundary lies on it, but for round-off.
ON_BOUNDARY = 1e-11


class Shape(ABC):
    """A domain whose boundary is known exactly."""

    precision = 1e-13  # of its coordinates, relative to their size

    @abstractmethod
    def bounds(self) -> Array:
        """[axis, side]."""

    @abstractmethod
    def nodes_inside(self, mesh: Mesh, block: Block) -> Array: ...

    def outlines(self, cut: Mapping[int, float]) -> list[Array] | None:
        """Its boundary as curves [point, axis] in the plane that `cut` fixes, if it can tell."""
        return None

    def identity(self) -> dict[str, Any]:
        """Its keys in a case, from which a stored run's shape is made again."""
        return {}

    def require_within(self, mesh: Mesh) -> None:
        kind, bounds = type(self).__name__.lower(), self.bounds()
        if len(bounds) != mesh.ndim:
            raise InputError(
                f"The {kind}'s points have {len(bounds)} coordinates, and the box has "
                f"{mesh.ndim} axes. Give one for each."
            )
        for name, (lower, upper), (low, high) in zip(AXES, mesh.box, bounds, strict=False):
            slack = max(ON_BOUNDARY * (upper - lower), self.precision * max(-low, high))
            if max(lower - low, high - upper) > slack:
                raise InputError(
                    f"The {kind} sticks out of the box: in {name} it spans [{low:g}, {high:g}] "
                    f"and the box [{lower:g}, {upper:g}]. Enlarge the box or shrink the {kind}."
                )


class Ellipsoid(Shape):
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
        left = 1 - sum(((x - self.center[a]) / self.radii[a]) ** 2 for a, x in cut.items())
        shown = [axis for axis in range(len(self.radii)) if axis not in cut]
        if left <= 0 or len(shown) != 2:
            return []
        angle = np.linspace(0, 2 * np.pi, 361)
        circle = np.sqrt(left) * np.c_[np.cos(angle), np.sin(angle)]
        return [np.take(self.center, shown) + np.take(self.radii, shown) * circle]

    def bounds(self) -> Array:
        return np.array([(c - r, c + r) for c, r in zip(self.center, self.radii, strict=True)])

    def nodes_inside(self, mesh: Mesh, block: Block) -> Array:
        return self.contains(mesh.coordinates_of(block))

    def identity(self) -> dict[str, Any]:
        return {
            "domain.shape": "a ball or an ellipsoid",
            "domain.center": list(self.center),
            "domain.radius (domain.radii)": list(self.radii),
        }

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
