"""The latest states of a multistep method, and the polynomials through them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array

# This many nodes of all stored states fit in the cache together.
CACHED_NODES = 2**15


class StateHistory:
    """A ring of stacks, with the lengths of the steps between them. State 0 is the newest.

    One further place in the ring holds the `trial` state of the step that is being tried. No state
    is ever moved, and any combinations of them take one pass through memory.
    """

    def __init__(self, shape: tuple[int, ...], capacity: int) -> None:
        self._ring = np.zeros((capacity + 1, *shape))
        self.newest = 0  # its place in the ring, which fixes the order of all sums
        self.lengths: list[float] = []  # from the newest step back

    def __len__(self) -> int:
        return len(self.lengths) + 1

    def __getitem__(self, age: int) -> Array:
        state: Array = self._ring[(self.newest - age) % len(self._ring)]
        return state

    @property
    def trial(self) -> Array:
        """The stack for the next state."""
        return self[-1]

    def accept_trial(self, length: float) -> None:
        """Make the trial state the newest, after a step of this length."""
        self.newest = (self.newest + 1) % len(self._ring)
        self.lengths = [length, *self.lengths][: len(self._ring) - 2]

    def distances(self, length: float, count: int) -> Array:
        """Return how far the `count` newest states lie before the end of a step of this length."""
        return np.cumsum([length, *self.lengths[: count - 1]])

    def combine(self, weights: Sequence[Array], targets: Array) -> None:
        """Set targets[m] = weights[m][0]·trial + Σ_j weights[m][j + 1]·(state j), for each m."""
        matrix = np.zeros((len(weights), len(self._ring)))
        for row, by_age in zip(matrix, weights, strict=True):
            row[(self.newest + 1 - np.arange(len(by_age))) % len(row)] = by_age
        states, results = self._ring.reshape(len(self._ring), -1), targets.reshape(len(matrix), -1)
        for start in range(0, states.shape[1], CACHED_NODES):
            nodes = slice(start, start + CACHED_NODES)
            np.matmul(matrix, states[:, nodes], out=results[:, nodes])


def extrapolation_weights(distances: Array) -> tuple[Array, Array]:
    """Return the weights of the value and of the slope of the polynomial through some states.

    Both are taken at a time that lies these distances after the states.
    """
    gaps = distances - distances[:, None]
    np.fill_diagonal(gaps, distances)
    value = (distances / gaps).prod(axis=1)
    return value, value * ((1 / distances).sum() - 1 / distances)
