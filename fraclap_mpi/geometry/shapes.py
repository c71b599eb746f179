"""The base class of domains with an exactly known boundary, and the ellipsoid and the ball."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, require_number, require_positive
from fraclap_mpi.grid.mesh import (
    AXES,
    COORDINATE_ERROR,
    Array,
    Block,
    Mesh,
    format_coordinate,
    uncertainty,
)

# A point this close to a boundary, relative to the shape's size, lies on it but for round-off.
_ON_BOUNDARY = 1e-11


class Shape(ABC):
    """A domain whose boundary is known exactly."""

    precision = 1e-13  # of the shape's coordinates, relative to their size
    rounding = 0.0  # how far the storage of its coordinates in a file may have moved them

    @abstractmethod
    def bounds(self) -> Array:
        """Return the smallest box that holds the shape.

        Returns
        -------
        numpy.ndarray
            One row (lower, upper) for each axis.
        """

    @abstractmethod
    def nodes_inside(self, mesh: Mesh, block: Block) -> Array:
        """Tell which nodes of a block lie strictly inside the shape.

        Parameters
        ----------
        mesh : Grid
            The grid that the nodes belong to.
        block : tuple of slice
            The range of nodes on each axis, such as ``grid.local_slices``.

        Returns
        -------
        numpy.ndarray of bool
            An entry for each node of the block. It is False for a node on the boundary.
        """

    @abstractmethod
    def points_inside(self, mesh: Mesh, points: Array) -> Array:
        """Tell which points lie strictly inside the shape, by the same test as for nodes.

        Parameters
        ----------
        mesh : Grid
            The grid whose box holds the points.
        points : numpy.ndarray
            The coordinates, indexed by axis and then by point.

        Returns
        -------
        numpy.ndarray of bool
            An entry for each point. It is False for a point on the boundary.
        """

    def outlines(self, cut: Mapping[int, float]) -> list[Array] | None:
        """Return the curves in which the boundary meets a coordinate plane, for drawing.

        Parameters
        ----------
        cut : mapping of int to float
            The coordinate that the plane fixes, by the index of its axis. It is empty in 2D.

        Returns
        -------
        list of numpy.ndarray, or None
            Closed curves with one row for each point, or None if the shape cannot give them.
        """
        return None

    def identity(self) -> dict[str, Any]:
        """Describe the shape as a run directory records it, so that it can be made again.

        Returns
        -------
        dict
            The shape's parameters, under the names of their keys in a case file.
        """
        return {}

    def require_within(self, mesh: Mesh) -> None:
        """Check that the shape fits into a grid's box, whose sides it may touch.

        Parameters
        ----------
        mesh : Grid
            The grid whose box must hold the shape.

        Raises
        ------
        InputError
            If the shape sticks out of the box, or has another number of dimensions.
        """
        kind, bounds = type(self).__name__.lower(), self.bounds()
        if len(bounds) != mesh.ndim:
            raise InputError(
                f"The {kind}'s points have {len(bounds)} coordinates, and the box has "
                f"{mesh.ndim} axes. Give one for each."
            )
        slack = max(mesh.h * uncertainty(mesh, self.precision), self.rounding)
        for name, (lower, upper), (low, high) in zip(AXES, mesh.box, bounds, strict=False):
            if max(lower - low, high - upper) > max(_ON_BOUNDARY * (upper - lower), slack):
                ends = [format_coordinate(x, upper - lower) for x in (low, high, lower, upper)]
                raise InputError(
                    f"The {kind} sticks out of the box: in {name} it spans [{ends[0]}, {ends[1]}] "
                    f"and the box [{ends[2]}, {ends[3]}]. Enlarge the box or shrink the {kind}."
                )


class Ellipsoid(Shape):
    """An ellipsoid with axes along those of the grid: an ellipse in 2D, an interval in 1D.

    With the centre c and the semi-axes r, it is the set of points x with::

        Σ ((x_a − c_a) / r_a)² < 1.

    Pass it as the ``domain`` of a `FractionalLaplacian`. It must lie within the grid's box.

    Parameters
    ----------
    center : sequence of float
        The centre, with one coordinate for each axis.
    radii : sequence of float
        The positive semi-axes, one for each axis.

    Attributes
    ----------
    center : tuple of float
        The centre.
    radii : tuple of float
        The semi-axes.

    Raises
    ------
    InputError
        If a semi-axis is not positive, or the two arguments are not lists of equal length.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> ellipse = fl.Ellipsoid(center=(0, 0), radii=(2, 1))
    >>> ellipse.bounds().tolist()
    [[-2.0, 2.0], [-1.0, 1.0]]
    >>> A = fl.FractionalLaplacian(fl.Grid([(-2, 2), (-1, 1)], n=32), alpha=1, domain=ellipse)
    """

    def __init__(self, center: Sequence[float], radii: Sequence[float]) -> None:
        self.center = tuple(require_number("center", c) for c in _require_list("center", center))
        self.radii = tuple(require_positive("radii", r) for r in _require_list("radii", radii))
        if len(self.center) != len(self.radii):
            raise InputError(f"center and radii need one entry an axis, not {center} and {radii}.")

    def depth(self, coordinates: Sequence[Array]) -> Array:
        """Evaluate the level-set function ``1 − Σ ((x_a − center_a) / radii_a)²``.

        Parameters
        ----------
        coordinates : sequence of numpy.ndarray
            The points' x, y, z, as arrays that broadcast against each other.

        Returns
        -------
        numpy.ndarray
            Values that are 1 at the centre, 0 on the boundary and negative outside.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> float(fl.Ball((0, 0), 2).depth([1, 0]))
        0.75
        """
        axes = zip(coordinates, self.center, self.radii, strict=True)
        return np.asarray(1 - sum(((x - center) / radius) ** 2 for x, center, radius in axes))

    def contains(self, coordinates: Sequence[Array]) -> Array:
        """Tell which points lie strictly inside the shape.

        Parameters
        ----------
        coordinates : sequence of numpy.ndarray
            The points' x, y, z, as arrays that broadcast against each other.

        Returns
        -------
        numpy.ndarray of bool
            An entry for each point. It is False within round-off of the boundary.

        Examples
        --------
        >>> import numpy as np
        >>> import fraclap_mpi as fl
        >>> fl.Ball((0, 0), 1).contains([np.array([0.5, 1, 2]), 0]).tolist()
        [True, False, False]
        """
        # On the boundary, an error δ in x_a changes the depth by at most 2δ/r_a.
        error = 2 * COORDINATE_ERROR * np.linalg.norm(np.divide(self.center, self.radii))
        return np.asarray(self.depth(coordinates) > max(_ON_BOUNDARY, float(error)))

    def outlines(self, cut: Mapping[int, float]) -> list[Array]:
        # The section is an ellipse, whose semi-axes are the ellipsoid's times √depth.
        depth = 1 - sum(((x - self.center[a]) / self.radii[a]) ** 2 for a, x in cut.items())
        in_plane = [axis for axis in range(len(self.radii)) if axis not in cut]
        if depth <= 0 or len(in_plane) != 2:
            return []
        angle = np.linspace(0, 2 * np.pi, 361)
        circle = np.sqrt(depth) * np.c_[np.cos(angle), np.sin(angle)]
        return [np.take(self.center, in_plane) + np.take(self.radii, in_plane) * circle]

    def bounds(self) -> Array:
        return np.array([(c - r, c + r) for c, r in zip(self.center, self.radii, strict=True)])

    def nodes_inside(self, mesh: Mesh, block: Block) -> Array:
        return self.contains(mesh.coordinates_of(block))

    def points_inside(self, mesh: Mesh, points: Array) -> Array:
        return self.contains(list(points))

    def identity(self) -> dict[str, Any]:
        return {
            "domain.shape": "a ball or an ellipsoid",
            "domain.center": list(self.center),
            "domain.radius (domain.radii)": list(self.radii),
        }

    def __repr__(self) -> str:
        return f"Ellipsoid(center={self.center}, radii={self.radii})"


class Ball(Ellipsoid):
    """The open ball ``|x − center| < radius``: a disc in 2D, an interval in 1D.

    Pass it as the ``domain`` of a `FractionalLaplacian`. It must lie within the grid's box.

    Parameters
    ----------
    center : sequence of float
        The centre, with one coordinate for each axis.
    radius : float
        The radius, which must be positive.

    Attributes
    ----------
    center : tuple of float
        The centre.
    radius : float
        The radius.
    radii : tuple of float
        The radius once for each axis, as for any `Ellipsoid`.

    Raises
    ------
    InputError
        If the radius is not positive, or the centre is not a list of numbers.

    Examples
    --------
    On the unit disc with α = 1 and f = 1, the solution's peak is 2/π.

    >>> import fraclap_mpi as fl
    >>> grid, disc = fl.Grid([(-1, 1), (-1, 1)], n=64), fl.Ball(center=(0, 0), radius=1)
    >>> A = fl.FractionalLaplacian(grid, alpha=1, domain=disc, boundary_correction=True)
    >>> round(fl.solve_poisson(A, f=1).u.max(), 2)
    0.64
    """

    def __init__(self, center: Sequence[float], radius: float) -> None:
        self.radius = require_positive("radius", radius)
        super().__init__(center, [radius] * len(_require_list("center", center)))


def _require_list(name: str, values: Sequence[float]) -> list[float]:
    """Return an argument as a list, and raise an error unless it is one-dimensional."""
    if np.ndim(values) != 1:
        raise InputError(f"{name} must be a list with one number an axis, not {values!r}.")
    return list(values)
