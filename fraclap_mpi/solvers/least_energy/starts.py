"""The states from which the search for the least energy starts.

Without focusing, the energy is convex in the density. It then has one minimum, and any positive
start will do. With focusing, each well of the potential, each wide part of the domain and each
corner between closed walls may hold a local minimum. So bumps of many widths are tried in such
places, at one product each, and the best of them become starts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import Preconditioner
from fraclap_mpi.solvers.least_energy.energy import Energy
from fraclap_mpi.solvers.linear.dense_eigen import node_indices

MOST_PLACES = 8
# A bump that is narrower than this many cells could collapse through the grid's error alone.
_NARROWEST = 2
_MOST_LANDSCAPE_STEPS = 20


class Bump(NamedTuple):
    """A trial state, about exp(−r²/(2·width²)), and its energy. Lengths are in cells."""

    energy: float
    width: float
    centre: list[float]


class Starts:
    """Makes the starts for one problem. All methods are collective.

    `broad` is positive in all the domain, and small where V is high and near Dirichlet walls. It is
    roughly (K + V)⁻¹·1, the landscape function of Filoche and Mayboroda.
    """

    def __init__(self, energy: Energy, inverse: Preconditioner) -> None:
        self._energy, self._inverse = energy, inverse
        self._domain, self._grid = energy.domain, energy.grid
        shift = self._domain.apply_mask(energy.potential + energy.operator.lowest_eigenvalue)
        # One CG iteration is enough, unless bumps are to be compared. Then the ripples that it
        # leaves would look like wells.
        broad = abs(self._landscape(shift, _MOST_LANDSCAPE_STEPS if energy.strength < 0 else 1))
        self.broad = broad / energy.norm(broad)

    def from_guess(self, guess: Array, rtol: float) -> Array:
        """Turn a non-negative guess into a start.

        The guess is scaled down where V or the boundary correction is very large. A small multiple
        of `broad` is added, so that every well holds enough mass to show in a residual of the size
        `rtol`.
        """
        values = guess / self._domain.extremes(guess)[1] * self._energy.row_weights()
        trace = min(max(1e-5, 1e3 * rtol), 1)
        return np.asarray(values / self._energy.norm(values) + trace * self.broad)

    def bump(self, width: float, centre: list[float]) -> Array:
        """Return the broad start times a bump, whose algebraic tail is nowhere zero."""
        squares = sum((i - at) ** 2 for i, at in zip(node_indices(self._grid), centre, strict=True))
        return np.asarray(self.broad / (1 + squares / (2 * width) ** 2) ** 2)

    def tilted(self, v: Array) -> Array:
        """Return a state with its mass shifted in a direction that no symmetry of a box keeps."""
        offsets = zip(node_indices(self._grid), self._centroid(v), (1, 0.62, 0.27), strict=False)
        ramp = sum(weight * (i - at) for i, at, weight in offsets) + np.zeros_like(v)
        return np.asarray(v * (1 + 0.2 * np.tanh(ramp / (self._energy.norm(ramp * v) or 1))))

    def bumps(self, probes_collapse: bool) -> tuple[list[Bump], bool]:
        """Return the bumps to start from, and whether they include every promising one.

        The first lies at the centroid of the places where V is low. So a soliton that is free to
        move stays in the middle of a symmetric domain. `probes_collapse` adds a narrow bump, to
        test for collapse at the critical power.
        """
        energy, longest = self._energy, max(self._grid.shape)
        # Unlike the broad start, this keeps a symmetry to round-off.
        low = self._domain.mask / (1 + energy.potential / energy.operator.lowest_eigenvalue)
        centroid = self._centroid(low / energy.norm(low))
        central, others = [self._trial(longest, centroid)], []
        width = longest / 2
        while width >= _NARROWEST:
            central.append(self._trial(width, centroid))
            wells = {at for cost in self._costs(width) for at in self._wells(cost, centroid)}
            places = [list(at) for at in sorted(wells) if math.dist(at, centroid) > 1]
            others += [self._trial(width, at) for at in places]
            width /= 2
        chosen, trials = [min(central)], sorted(central + others)
        for bump in trials:
            is_beaten = any(other < bump and _are_alike(bump, other) for other in trials)
            if len(chosen) <= MOST_PLACES and not is_beaten and self._is_new(bump, chosen):
                chosen.append(bump)
        is_complete, chosen = len(chosen) <= MOST_PLACES, chosen[:MOST_PLACES]
        if probes_collapse:
            narrow = max(2 * _NARROWEST, longest / 64)
            chosen += [b for b in trials if narrow <= b.width < 2 * narrow and b not in chosen][:1]
        return chosen, is_complete

    def _is_new(self, bump: Bump, chosen: list[Bump]) -> bool:
        """Tell whether a bump may lead to a minimum that none of the `chosen` ones leads to.

        It does not if a chosen bump has the same width and energy, as a mirror image has. Nor does
        it if the nearest chosen bump lies elsewhere, and the energy does not rise on the way there.
        That rejects the spurious wells that the preconditioner's errors make where the energy is
        flat.
        """
        peers = (other for other in chosen if other.width == bump.width)
        if any(math.isclose(bump.energy, other.energy, rel_tol=1e-8) for other in peers):
            return False
        nearest = min(chosen, key=lambda other: math.dist(bump.centre, other.centre))
        distance = math.dist(bump.centre, nearest.centre)
        if distance < nearest.width / 2:  # a wide and a narrow minimum may share one place
            return True
        way = np.subtract(nearest.centre, bump.centre)
        for fraction in (1, min(bump.width / distance, 0.2), 0.38, 0.71):
            point = self._energy.at(self.bump(bump.width, (bump.centre + fraction * way).tolist()))
            if point.energy > bump.energy + 1e-6 * point.scale:
                return True
        return False

    def _trial(self, width: float, centre: list[float]) -> Bump:
        """Evaluate a bump's energy, rounded so that round-off does not affect the ranking."""
        energy = self._energy.at(self.bump(width, centre)).energy
        return Bump(float(f"{energy:.9e}"), width, centre)

    def _centroid(self, v: Array) -> list[float]:
        """Return the centre of mass of a state of mean square 1, in node indices."""
        return [self._energy.inner(i * v, v) for i in node_indices(self._grid)]

    def _landscape(self, shift: Array, most_steps: int) -> Array:
        """Return a multiple of (shift + K)⁻¹·1, by preconditioned conjugate gradients."""
        inner, residual = self._energy.inner, self._domain.mask.astype(float)
        solution, direction, search = (np.zeros_like(residual) for _ in range(3))
        self._inverse.set_shift(shift)
        sizes = [math.inf]
        for _ in range(most_steps):
            self._inverse.apply(residual, search)
            sizes.append(inner(residual, search))
            if sizes[-1] <= 1e-16 * sizes[1]:
                break
            direction = search + sizes[-1] / sizes[-2] * direction
            image = self._energy.operator.product(direction) + shift * direction
            length = sizes[-1] / inner(direction, image)
            solution += length * direction
            residual -= length * image
        return solution

    def _smoothed(self, values: Array, shift: float) -> Array:
        """Return roughly (shift + K)⁻¹·values."""
        result = np.empty_like(values)
        self._inverse.set_shift(shift)
        self._inverse.apply(values, result)
        return self._domain.apply_mask(result)

    def _wells(self, cost: Array, centroid: list[float]) -> Iterator[tuple[float, ...]]:
        """Yield the nodes of the lowest local minima of a positive cost."""
        grid = self._grid
        # A small quadratic term gives a flat region a single minimum. It is off centre, so that
        # mirror-image minima are always ranked in the same way.
        offsets = zip(node_indices(grid), centroid, (0.1, 0.17, 0.29), strict=False)
        bowl = 1e-5 * sum(((i - at + shift) / grid.n) ** 2 for i, at, shift in offsets)
        depth = self._domain.apply_mask(1 / (1 + np.maximum(cost, 0) + bowl))
        is_peak = self._domain.mask.copy()
        for axis in range(grid.ndim):
            beside = Neighbours(grid, depth, axis)
            is_peak &= (depth >= beside[-1]) & (depth >= beside[1])
        nodes = np.argwhere(is_peak) + [span.start for span in grid.local_slices]
        deepest = np.argsort(-depth[is_peak])[: 2 * MOST_PLACES]
        found = list(zip((-depth[is_peak][deepest]).tolist(), nodes[deepest].tolist(), strict=True))
        peaks = sorted(peak for part in grid.comm.allgather(found) for peak in part)
        for _, node in peaks[: 2 * MOST_PLACES]:
            yield tuple(map(float, node))

    def _costs(self, width: float) -> Iterator[Array]:
        """Yield two fields that are low where a bump of this width would have a low energy.

        The first is a local mean of the potential and the coefficient. The second adds the effect
        of the boundary, and overestimates its range. A Dirichlet boundary raises the cost, and a
        no-flux boundary lowers it.
        """
        domain, grid, operator = self._domain, self._grid, self._energy.operator
        mask = domain.mask.astype(float)
        kappa = operator.coefficient * mask
        least = domain.extremes(kappa)[0]
        kinetic = least * (width * grid.h) ** -operator.orders[1]
        # The logarithm is monotone, and stops very large values of V from dominating the local
        # mean.
        cost = domain.apply_mask(np.log1p(self._energy.potential / kinetic + kappa / least))
        weight = np.maximum(kinetic * self._smoothed(mask, kinetic), 1e-12)
        cost = 1 + kinetic * self._smoothed(cost, kinetic) / weight
        yield cost
        if domain.is_closed:
            sides = (Neighbours(grid, mask, axis) for axis in range(grid.ndim))
            walls = self._smoothed(mask * sum(2 - side[-1] - side[1] for side in sides), kinetic)
            yield cost - walls / domain.extremes(walls)[1] / 2
        else:
            yield cost + 1 / weight


def _are_alike(first: Bump, second: Bump) -> bool:
    """Tell whether two bumps overlap so well that they would descend to the same minimum."""
    narrower, wider = sorted((first.width, second.width))
    return wider <= 2 * narrower and math.dist(first.centre, second.centre) < narrower / 2 + 1
