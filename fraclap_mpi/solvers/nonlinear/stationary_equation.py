"""The stationary equation K·v = r(u, x) + s, as Newton's method needs to evaluate it.

Here v = u − background, where background is the constant far field, or 0 if that is a formula. r is
the reaction, and s the exterior data's source term.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.solvers.linear.scaling import euclidean_norm
from fraclap_mpi.solvers.nonlinear.positivity import has_crossed_singularity
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species

_EPSILON = float(np.finfo(float).eps)
# Pairs (step, share) for the finite differences of r, whose increment is step·(|u| + share·max|u|).
# The next pair is used at nodes where the forward and backward quotients disagree, as at a kink.
_DIFFERENCE_STEPS = ((1e-6, 1.0), (1e-9, 1e-3), (1e-12, 1e-4))
_LEAST_STEP = 1e-13


@dataclass
class Iterate:
    """One Newton iterate v, with the equation's terms and residual there."""

    v: Array
    rate: Array  # r
    defect: Array  # r + s − K·v
    norm: float  # the defect's 2-norm
    residual: float  # that norm, relative to the larger of K·v and r + s


class StationaryEquation:
    """The terms of K·v = r + s for one species, on this rank's block. All methods are collective.

    `size_of_guess` is the largest |v| of the guess plus the absolute value of the background.
    """

    def __init__(self, unknown: Species, reaction: Reaction, guess: Array) -> None:
        self.operator, self.background = unknown.operator, unknown.boundary.background
        self._reaction = reaction
        self._grid, self._domain = self.operator.grid, self.operator.domain
        self._norm = partial(euclidean_norm, self._grid)
        self._source: Array | float = 0.0
        if unknown.has_source:
            with PetscObjects(self._grid) as scratch:
                self._source = ExteriorSource(scratch, self.operator, unknown.boundary).total(0.0)
        # The level c of a far-field formula adds K·c to both sides, which must not count as size.
        self._level = unknown.boundary.far_field_level(0.0)
        if self._level:
            self._source = self._source - self.operator.product(self._level * self._domain.mask)
        self.size_of_guess = self.max_norm(guess) + abs(self.background)
        self._stays_nonnegative = not reaction.is_smooth and self._is_above_a_subsolution(guess)

    def evaluate(self, v: Array) -> Iterate:
        """Compute the residual at v. It is infinite where the terms overflow or are NaN."""
        with np.errstate(all="ignore"):
            rate, product = self._rate(v), self._product_above_level(v)
            defect = rate + self._source
            terms = self._norm(product), self._norm(defect)
            defect -= product
            norm = self._norm(defect)
        if not math.isfinite(norm):
            return Iterate(v, rate, defect, math.inf, math.inf)
        return Iterate(v, rate, defect, norm, norm and norm / max(terms))

    def jacobian(self, iterate: Iterate) -> Array:
        """Return ∂r/∂u at each node by central differences.

        A one-sided difference would hide the sign of an eigenvalue near 0.
        """
        u = (iterate.v + self.background)[None]
        scale, rate = (
            np.array([self.max_norm(u[0]) or self.size_of_step(iterate)]),
            iterate.rate[None],
        )
        jacobian, is_unresolved = np.zeros_like(iterate.v), np.ones(iterate.v.shape, bool)
        # On top of a large constant, r changes on the scale of u's departure from that constant.
        departure = self.max_norm(iterate.v - self._level * self._domain.mask)
        ratio = (departure or self.size_of_step(iterate)) / scale[0] if scale[0] else 1.0
        for usual_step, share in _DIFFERENCE_STEPS:
            step = max(usual_step * min(1.0, 100 * ratio), _LEAST_STEP)
            forward, backward = (
                self._reaction.jacobian(u, 0.0, rate, share * scale, side).get((0, 0), 0 * u[0])
                for side in (step, -step)
            )
            np.copyto(jacobian, (forward + backward) / 2, where=is_unresolved)
            diagonal = abs(jacobian) + self.operator.diagonal_entry
            is_unresolved &= self._domain.mask & (abs(forward - backward) > 0.1 * diagonal)
            if self._reaction.is_smooth or not self._grid.comm.allreduce(int(is_unresolved.any())):
                break
        return self._domain.apply_mask(jacobian)

    def residual_beyond_round_off(self, iterate: Iterate) -> float:
        """Return the relative residual, less what rounding u does, to a steep r or at a level."""
        if not 0 < iterate.norm < math.inf:
            return iterate.residual
        rounding = 2 * _EPSILON * (abs(iterate.v) + abs(self.background))
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(abs(self._rate(iterate.v + rounding) - iterate.rate), posinf=0)
        noise += 2 * _EPSILON * abs(self._level) * self.operator.diagonal_entry
        excess = np.maximum(abs(iterate.defect) - noise, 0)
        diffusion = self._norm(iterate.rate + self._source - iterate.defect)  # free of that noise
        return self._norm(excess) / diffusion if diffusion else iterate.residual

    def is_at_round_off(self, iterate: Iterate, jacobian: Array) -> bool:
        """Tell whether the residual is so near round-off that it cannot fall."""
        size = self.max_norm(iterate.v) + abs(self.background)
        noise = _EPSILON * size * (2 * self.operator.diagonal_entry + abs(jacobian))
        return self._norm(iterate.defect / (noise + 1e-300)) < 10 * math.sqrt(self._domain.size)

    def advice_at_round_off(self, iterate: Iterate) -> str:
        """Say what to do about a residual that round-off keeps above the tolerance."""
        if iterate.residual > 0.1:
            return "Round-off in u hides the solution. Take a large constant out of u."
        return f"Round-off allows no less on this grid. Set rtol = {3 * iterate.residual:.0e}."

    def advice_without_progress(self, iterate: Iterate) -> str:
        """Say what to do if Newton's method has come near no solution."""
        return "There may be no solution. Try a guess that is nearer to one."

    def has_no_solution(self, iterate: Iterate, rtol: float) -> bool:
        """Tell whether an iterate that has not converged proves that there is no solution."""
        return False

    def least_damping(self, jacobian: Array) -> float:
        """Return a shift that keeps K − ∂r/∂u invertible, if it is known not to be."""
        return 0.0

    def is_solved_by_zero(self) -> bool:
        """Tell whether v = 0 solves the equation, to round-off."""
        zero = self.evaluate(np.zeros(self._grid.local_shape))
        noise = 4 * _EPSILON * abs(self.background) * self.max_norm(self.jacobian(zero))
        return self.max_norm(zero.defect) <= noise < math.inf

    def hold_at_zero(self, v: Array) -> bool:
        """Raise u to 0 in place, if it has left a solution u ≥ 0 through a singularity of r.

        Return whether it had. Beyond the pole of u/(c + u), for instance, lie roots of no meaning.
        """
        if not self._stays_nonnegative:
            return False
        u = (v + self.background)[None]
        if has_crossed := has_crossed_singularity(self._reaction, self._domain, u, 0, 0.0):
            self._domain.apply_mask(np.maximum(v, -self.background, out=v))
        return has_crossed

    def has_pole_between(self, first: Array, second: Array) -> bool:
        """Tell whether r is unbounded, at some node, between two values of v.

        Each node's interval is narrowed again and again around the largest |r| in it.
        """
        if self._reaction.is_smooth:
            return False
        centre, reach = (first + second) / 2, 0.499 * (second - first)
        low, high = (
            np.minimum(centre - reach, centre + reach),
            np.maximum(centre - reach, centre + reach),
        )
        peaks = []
        with np.errstate(all="ignore"):
            for count in (65, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9):
                peak, around = np.zeros_like(centre), centre.copy()
                for offset in np.linspace(-1, 1, count):
                    v = np.clip(around + offset * reach, low, high)
                    size = abs(self._rate(v))
                    np.copyto(centre, v, where=size > peak)
                    np.fmax(peak, size, out=peak)
                peaks.append(peak)
                reach = 2 * reach / (count - 1)
        # A bounded r has levelled off in the last rounds, which narrow the interval 256-fold.
        return bool(self._grid.comm.allreduce(int((peaks[-1] > 10 * peaks[-5]).any())))

    def projected_defects(self, start: Array, direction: Array) -> Callable[[float], float]:
        """Return the function t ↦ d·defect(start + t·d)/max|d|, where d is `direction`.

        K is applied twice here, so that calling the function needs no further product.
        """
        along = Field(self._grid, direction / (self.max_norm(direction) or 1))
        constant = along.dot(Field(self._grid, self._product_above_level(start)))
        slope = along.dot(Field(self._grid, self.operator.product(direction)))

        def projected_defect(t: float) -> float:
            with np.errstate(all="ignore"):
                forcing = Field(self._grid, self._rate(start + t * direction) + self._source)
                return float(along.dot(forcing) - constant - t * slope)

        return projected_defect

    def max_norm(self, values: Array) -> float:
        """Return the largest absolute value of a block, over all ranks."""
        return Field(self._grid, values).norm("max")

    def size_of_step(self, iterate: Iterate) -> float:
        """Return about the size of K⁻¹·defect, as a scale for an iterate that is zero."""
        lowest = self.operator.lowest_eigenvalue
        return float(self.max_norm(iterate.defect) / lowest) if lowest else 0.0

    def _product_above_level(self, v: Array) -> Array:
        """Return K·(v − c), where c is the level of a far-field formula."""
        return self.operator.product(v - self._level * self._domain.mask if self._level else v)

    def _rate(self, v: Array) -> Array:
        """Return the reaction at u = v + background, with zeros outside the domain."""
        return self._domain.apply_mask(self._reaction.rate((v + self.background)[None], 0.0)[0])

    def _is_above_a_subsolution(self, guess: Array) -> bool:
        """Tell whether the guess is not negative, and u = 0 is a subsolution: K·v ≤ r + s there.

        The solution that is meant is then not negative either.
        """
        zero = self._domain.apply_mask(np.full(guess.shape, -self.background))
        defect = self.evaluate(zero).defect
        noise = 1e-9 * (self.max_norm(defect) + self.operator.diagonal_entry * abs(self.background))
        is_violated = ((guess < zero) | ~(defect >= -noise)).any()
        return not self._grid.comm.allreduce(int(is_violated))
