"""Anderson's acceleration of a fixed-point iteration v ← v + z(v).

Of the corrections z seen so far, it takes the combination with the least norm. For a linear
problem that is GMRES. See Walker and Ni, SIAM J. Numer. Anal. 49 (2011).
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI

DEPTH = 6  # the differences that are kept, each of two stacks


class Anderson:
    """The history of one iteration on stacks. Norms divide each species by its entry in `units`."""

    def __init__(self, comm: MPI.Comm, units: Array) -> None:
        # A species that is zero throughout has a tiny unit, whose square must not overflow.
        self._comm, self._weights = comm, np.maximum(units, 1e-140) ** -2.0
        self._history: list[tuple[Array, Array]] = []  # Δz, made orthonormal, and Δv + Δz
        # The largest ‖Δv‖/‖Δz‖ so far. A correction may understate the error by this factor.
        self.amplification = 1.0

    def add(self, change_in_v: Array, change_in_z: Array) -> None:
        """Store the changes from one iterate to the next, orthogonalised against the earlier ones.

        Both arrays are overwritten. Collective.
        """
        dz, dv = change_in_z, change_in_v
        before = math.sqrt(self._dot(dz, dz))
        del self._history[: 1 - DEPTH]
        for old_dz, old_sum in self._history:
            overlap = self._dot(old_dz, dz)
            dz -= overlap * old_dz
            dv -= overlap * (old_sum - old_dz)
        norm = math.sqrt(self._dot(dz, dz))
        if not before:
            self.amplification = math.inf
        elif norm > 1e-4 * before:  # or else it holds nothing new
            self.amplification = max(self.amplification, math.sqrt(self._dot(dv, dv)) / norm)
            self._history.append((dz / norm, (dv + dz) / norm))

    def accelerate(self, z: Array) -> tuple[Array, Array]:
        """Return the step to take in place of z, and the correction that is left. Collective."""
        step, left = z.copy(), z.copy()
        for dz, change in self._history:
            coefficient = self._dot(dz, left)
            left -= coefficient * dz
            step -= coefficient * change
        return step, left

    def _dot(self, first: Array, second: Array) -> float:
        local = [np.vdot(a, b) for a, b in zip(first, second, strict=True)]
        return float(self._comm.allreduce(float(self._weights @ local)))
