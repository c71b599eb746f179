"""What data g beyond the box adds to the operator on the box's nodes.

A partition of unity splits g into a near part and rings (see `rings`). The near part goes through
the stencil, on a padded grid. Each ring is integrated by the midpoint rule for a few Chebyshev
points in the box, and interpolated to the nodes. The farthest rings are the `tail`.

Which rules serve is decided anew for each g, so no result depends on an earlier one.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction, PaddedGrid, margin_for_far_field
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.validation import require_finite_at
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior import refinement
from fraclap_mpi.operator.exterior.rings import OBLONG_CELLS, SQUARE_CELLS, Lattice, Rings
from fraclap_mpi.operator.exterior.tail import Tail, growth_error
from fraclap_mpi.operator.toeplitz import Product, ToeplitzMatrix
from fraclap_mpi.parallel.collective import collective_errors, global_max

_RINGS = 34  # they reach 10¹⁰ padding widths, where the tail begins
_MOST_REFINED_RINGS = 8
# Above the relative error _RULES_DISAGREE, the median of three quadrature rules is taken. Above
# _WARNING_THRESHOLD the rules are refined, and a warning is given if the error stays above it.
_RULES_DISAGREE, _WARNING_THRESHOLD = 1e-5, 1e-3
_NEGLIGIBLE = 1e-13  # a ring's size, relative to that of the largest
_LONGEST_HORIZON = 2  # in units of the box's side


class FarFieldQuadrature:
    """Quadrature for the part of the operator's integral that lies beyond the box. Collective.

    `product_on` makes the product with `matrix` on a padded grid. Messages call the data `name`.
    """

    def __init__(
        self, matrix: ToeplitzMatrix, product_on: Callable[[Grid], Product], name: str
    ) -> None:
        self._grid, self._stencil = grid, stencil = matrix.grid, matrix.stencil
        self.coefficient, self.name = matrix.definition.coefficient, name
        if _LONGEST_HORIZON * grid.n < stencil.horizon < math.inf:
            raise InputError(
                f"horizon = {stencil.horizon * grid.h:g} is over {_LONGEST_HORIZON} times the "
                "box's side, which does not go with a formula in far_field or with a coefficient "
                "that varies. Lower the horizon, or leave it out."
            )
        margin = margin_for_far_field(grid.shape, stencil.least_margin, stencil.horizon)
        self.padding, self.rings = PaddedGrid(grid, margin), Rings(matrix, margin)
        self._product_on = product_on
        self._padded_product: Product | None = None
        self.warns = True

    def product(self, data: ExteriorFunction) -> Array:
        """Apply the operator to data that is given beyond the box, and return this rank's block."""
        padded, stencil, rings = self.padding.grid, self._stencil, self.rings
        near = self.padding.evaluate_in_margin(data, self.name)
        if stencil.horizon < math.inf:  # the kernel reaches no further than the margin
            return self.padding.from_padded(self.padded_product(near))
        ring_sum = self.ring_sum(data, near) if stencil.far_terms else None
        near *= rings.window(rings.offsets(padded.coordinates), 0)
        near_part = self.padding.from_padded(self.padded_product(near))
        if ring_sum is None:
            return near_part
        far_part, uncertainty = ring_sum.total()
        if uncertainty and self.warns:
            self.warns = False
            if self._grid.comm.rank == 0:
                logging.getLogger(__name__).warning(
                    f"{self.name} changes too quickly far from the box, so its part in the "
                    f"equation is uncertain by about {self.coefficient * uncertainty:.1g}, on any "
                    "n. A larger box lessens that."
                )
        far_part = rings.interpolate(far_part, rings.offsets(self._grid.coordinates))
        return np.asarray(near_part + self.coefficient * far_part)

    def padded_product(self, values: Array) -> Array:
        """Apply the stencil on the padded grid."""
        self._padded_product = self._padded_product or self._product_on(self.padding.grid)
        return self._padded_product(values)

    def ring_sum(self, data: ExteriorFunction, near: Array) -> RingSum:
        """Prepare the integral over the rings, given the data in the padded grid's margin."""
        largest = float(global_max(self._grid.comm, np.abs(near).max()))
        size = largest / self.rings.half_sides.min() ** self._stencil.alpha
        return RingSum(self.rings, data, self.name, size)

    def release(self) -> None:
        """Free the operator on the padded grid, until it is needed again."""
        self._padded_product = None


class RingSum:
    """The integral of kernel times one function over all the rings, with error control. Collective.

    Errors count relative to the integral or to `size`, whichever is larger. Arrays of the rings'
    integrals are [ring − 1, *point], at the first ring's Chebyshev points.
    """

    def __init__(self, rings: Rings, data: ExteriorFunction, name: str, size: float) -> None:
        self._rings, self._data, self._name, self._size = rings, data, name, size
        self._comm = rings.grid.comm
        self._search = cache(partial(refinement.roughness, rings, data=data))
        self._shape = [len(rings.targets(axis, 1)) for axis in range(rings.grid.ndim)]
        self.tail: Tail | None = None  # set by `total`, if the kernel passes the last ring
        self._tried: list[tuple[int, Lattice, Array]] = []  # each rule, and its integral of a ring
        self._bounds: list[float] = []  # on each ring's integral, by the first rule
        self._count = sum(rings.tempering * rings.margin(k + 1) <= 400 for k in range(_RINGS))

    def total(self) -> tuple[Array, float]:
        """Return the integral at the Chebyshev points, and its uncertainty, or 0 if that is small.

        One rule serves if a search on other points confirms it. Otherwise each ring takes the
        median of three rules. If errors remain large, the worst rings get graded rules.
        """
        integrals, errors = self._rule_on_first_ring()
        if errors.sum() > _RULES_DISAGREE * self._scale(integrals):
            misses = np.where(self._is_aliasing(errors), 0.0, errors)
            others = (self._by_rule(cells) for cells in SQUARE_CELLS[1:])
            integrals, errors = self._median([integrals, *others])
            if max(misses.sum(), math.hypot(*errors)) > _WARNING_THRESHOLD * self._scale(integrals):
                integrals, errors = self._median([self._by_rule(cells) for cells in OBLONG_CELLS])
                searched = slice(refinement.SEARCHED_RINGS)
                errors[searched] = np.maximum(errors, misses)[searched]
                self._refine(integrals, errors)
        tail, tail_error = 0.0, 0.0
        if len(integrals) == _RINGS:
            self.tail = Tail(self._rings, _RINGS + 1, self._name)
            tail, tail_error = self.tail.integral(self._data, self._scale(integrals))
        self._chosen = integrals
        total, uncertainty = integrals.sum(axis=0) + tail, math.hypot(tail_error, *errors)
        is_small = uncertainty <= _WARNING_THRESHOLD * max(self._size, np.abs(total).max())
        return total, 0.0 if is_small else uncertainty

    def chosen_rules(self) -> Iterator[tuple[int, Lattice, Array]]:
        """Yield (ring, lattice, share) for each quadrature rule whose result `total` has used.

        At each Chebyshev point, the share is 1 if this rule's integral was chosen and 0 if not.
        Rules that gave the same value share equally.
        """
        for ring, chosen in enumerate(self._chosen, start=1):
            rules = [(lattice, found == chosen) for k, lattice, found in self._tried if k == ring]
            count = sum(is_chosen for _, is_chosen in rules)
            yield from ((ring, lattice, used / count) for lattice, used in rules if used.any())

    def _scale(self, integrals: Array) -> float:
        """Return the size that errors are compared with."""
        return max(self._size, float(np.abs(integrals.sum(axis=0)).max()))

    def _rule_on_first_ring(self) -> tuple[Array, Array]:
        """Return the rings' integrals by one rule, and rough errors from a search of each ring."""
        rings, integrals, misses = self._rings, [], []
        for ring in range(1, self._count + 1):
            offsets, masses = self._weighted_samples(ring, rings.lattice(ring, SQUARE_CELLS[0]))
            bound = self._comm.allreduce(self._local_bound(ring, masses))
            if not math.isfinite(bound):
                break
            self._bounds.append(bound)
            integrals.append(self._convolve(ring, offsets, masses))
            found = self._weighted_samples(ring, refinement.search_lattice(rings, ring))
            moment = partial(refinement.moment, rings, ring)
            misses.append(moment(*found) - moment(offsets, masses))
        self._count = len(integrals)
        integral, miss = np.reshape(integrals, (-1, *self._shape)), np.array(misses)
        integral = self._comm.allreduce(integral)
        for ring, found in enumerate(integral.copy(), start=1):
            self._tried.append((ring, rings.lattice(ring, SQUARE_CELLS[0]), found))
        return integral, np.nan_to_num(np.abs(self._comm.allreduce(miss)))

    def _by_rule(self, spacings: Sequence[float]) -> Array:
        """Return the rings' integrals by the rule with these factors on the usual spacing."""
        rings = range(1, self._count + 1)
        return self._integrals((ring, self._rings.lattice(ring, spacings)) for ring in rings)

    def _median(self, by_rule: Sequence[Array]) -> tuple[Array, Array]:
        """Return the median of three rules' integrals of each ring, and its error.

        The error is the range of the three values, since a narrow feature may have been sampled by
        one rule alone. Where the data oscillates, the outlier is put down to aliasing, and the
        error is twice the distance between the other two.
        """
        low, middle, high = np.sort(by_rule, axis=0)
        gaps = np.array([high - low, 2 * np.minimum(middle - low, high - middle)])
        ranges, of_closest = gaps.reshape(2, self._count, -1).max(axis=2)
        return middle, np.where(self._is_aliasing(ranges), of_closest, ranges)

    def _is_aliasing(self, errors: Array) -> Array:
        """Tell for each ring whether oscillating data explains a difference between rules.

        The ring's own search may alias the data too, so its neighbours' count as well.
        """
        least = _RULES_DISAGREE * self._size / _RINGS  # a smaller one is not worth a search
        return np.array(
            [
                error > least
                and any(
                    error <= self._search(k).oscillation for k in self._neighbouring_rings(ring)
                )
                for ring, error in enumerate(errors, start=1)
            ]
        )

    def _neighbouring_rings(self, ring: int, inwards: int = 1) -> list[int]:
        """List `ring`, the `inwards` rings inside it and the next one outside, if they exist."""
        return [k for k in (*range(ring, ring - inwards - 1, -1), ring + 1) if 0 < k <= self._count]

    def _refine(self, integrals: Array, errors: Array) -> None:
        """Integrate the rings with the largest errors by graded rules, and update both arrays.

        A feature lies in up to three rings, of which only one may have seen it. So the neighbours
        of the worst ring follow it, as do those of a ring that changes by more than expected.
        """
        refined: list[int] = []
        waiting: list[int] = []
        while len(refined) < min(_MOST_REFINED_RINGS, self._count):
            threshold = _WARNING_THRESHOLD * self._scale(integrals)
            if not waiting:
                if math.hypot(*errors) <= threshold:
                    return
                by_error = (np.argsort(-errors, kind="stable") + 1).tolist()
                waiting = self._neighbouring_rings(next(k for k in by_error if k not in refined))
            ring = waiting.pop(0)
            if ring in refined:
                continue
            refined.append(ring)
            searches = [self._search(k) for k in self._neighbouring_rings(ring, inwards=2)]
            lattices = refinement.graded_lattices(self._rings, ring, searches)
            low, value, high = np.sort(self._integrals((ring, x) for x in lattices), axis=0)
            error, change = (high - low).max(), np.abs(value - integrals[ring - 1]).max()
            if change > max(errors[ring - 1], error, threshold):
                waiting += self._neighbouring_rings(ring)
            if error < max(errors[ring - 1], change):
                integrals[ring - 1], errors[ring - 1] = value, error

    def _integrals(self, rules: Iterable[tuple[int, Lattice]]) -> Array:
        """Integrate each of some rings by the midpoint rule on the lattice that comes with it."""
        rules = list(rules)
        local = [self._convolve(ring, *self._weighted_samples(ring, x)) for ring, x in rules]
        integrals = np.asarray(self._comm.allreduce(np.array(local)))
        self._tried += [(*rule, found) for rule, found in zip(rules, integrals.copy(), strict=True)]
        return integrals

    def _weighted_samples(self, ring: int, lattice: Lattice) -> tuple[list[Array], Array]:
        """Return this rank's points of a ring's rule, and the data times the weights there.

        The data must be finite unless it has decayed, since a formula can give 0·∞ after that.
        """
        rings, nearer = self._rings, self._bounds[: ring - 1]
        offsets, weights = rings.local_rule(ring, lattice)
        values = rings.sample(self._data, offsets, weights)
        if not (nearer and nearer[-1] < _NEGLIGIBLE * max(nearer)):
            with collective_errors(self._comm):
                if np.isinf(values).any():
                    growth = "beyond what double precision holds"
                    raise growth_error(self._name, growth, rings.stencil.alpha)
                require_finite_at(rings.points(offsets), values, self._name)
        return offsets, np.multiply(values, weights, out=values)

    def _local_bound(self, ring: int, masses: Array) -> float:
        """Return the size of this rank's part of a ring's integral, if nothing in it cancelled."""
        return float(np.abs(masses).sum()) * self._rings.kernel(self._rings.margin(ring))

    def _convolve(self, ring: int, offsets: Sequence[Array], masses: Array) -> Array:
        """Return this rank's part of a ring's integral, or 0 without the work if it is tiny."""
        least = 1e-3 * _NEGLIGIBLE * max(self._bounds[:ring])
        if least < self._local_bound(ring, masses) < math.inf:
            return self._rings.convolve(ring, offsets, masses)
        return np.zeros(self._shape)
