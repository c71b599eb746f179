"""Continues exterior data smoothly into a ball or an ellipsoid, from its outside nodes alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.sparse import Entry, multilinear, sparse_matrix


class Continuation:
    """Along each ray from the centre, G(ρ) = 2·g(ρ₀) − g(2ρ₀ − ρ) with ρ₀ just outside."""

    def __init__(self, objects: PetscObjects, domain: Domain) -> None:
        assert domain.ellipsoid is not None
        self._grid, self._ellipsoid = domain.grid, domain.ellipsoid
        self._matrix = sparse_matrix(objects, self._grid, self._grid.decomposition, self._entries)
        self._source, self._result = (np.zeros(self._grid.local_shape) for _ in range(2))
        self._vectors: list[Any] = [objects.vector(self._source), objects.vector(self._result)]

    def __call__(self, offset: Array) -> Array:
        """G − far_field inside the domain, and zero outside."""
        self._source[...] = offset
        self._matrix.mult(*self._vectors)
        return self._result.copy()

    def _entries(self, nodes: Sequence[Array]) -> list[Entry]:
        grid, shape = self._grid, self._ellipsoid
        place = np.broadcast_arrays(*self._coordinates(nodes))
        radii = np.reshape(shape.radii, (-1,) + (1,) * grid.ndim)
        arms = np.array([x - c for x, c in zip(place, shape.center, strict=True)])
        arms[0] += 1e-9 * grid.h  # gives the centre itself a direction
        scaled = arms / radii
        rho = np.linalg.norm(scaled, axis=0)
        # One cell's diagonal from the boundary, every node that is interpolated lies outside.
        pivot = 1 + grid.h * np.sum(np.abs(scaled) / radii, axis=0) / rho
        entries: list[Entry] = []
        for factor, radius in ((2, pivot), (-1, 2 * pivot - rho)):
            axes = zip(shape.center, arms * (radius / rho), grid.box, grid.shape, strict=True)
            position = [
                np.clip((center + arm - lower) / grid.h - 1, 0, count - 1)
                for center, arm, (lower, _), count in axes
            ]
            # Where the box leaves no room, fewer nodes serve, or none and so the far field.
            corners = [
                (index, weight * ~shape.contains(self._coordinates(index)))
                for index, weight in multilinear(grid.shape, position)
            ]
            total = np.maximum(np.sum([weight for _, weight in corners], axis=0), 1e-300)
            inside = shape.contains(place)
            entries += [(index, factor * inside * weight / total) for index, weight in corners]
        return entries

    def _coordinates(self, nodes: Sequence[Array]) -> list[Array]:
        axes = zip(self._grid.box, nodes, strict=True)
        return [lower + self._grid.h * (1 + index) for (lower, _), index in axes]
