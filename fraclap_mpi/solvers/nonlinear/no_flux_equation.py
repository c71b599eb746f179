"""The stationary equation K·v = r with a no-flux boundary, where diffusion maps constants to 0.

A solution may be a constant, for which both sides vanish, so they cannot set the residual's scale.
And the mean of v is fixed by the reaction alone, however weak that is against K. So the defect's
mean and the rest of it are each measured against a scale of their own.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.linear.no_flux import require_connected
from fraclap_mpi.solvers.nonlinear.newton_problem import Iterate
from fraclap_mpi.solvers.nonlinear.stationary_equation import ScalarNewtonProblem

# The relative step of the difference quotient for |v·∂r/∂u|. That measures the size of r's terms
# even where they cancel.
_PROBE = 1e-6
_EPSILON = float(np.finfo(float).eps)


class NoFluxEquation(ScalarNewtonProblem):
    """The terms of K·v = r with a no-flux boundary. All methods are collective."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if not self._reaction.depends_on_unknowns:  # the guess fixes only the whole domain's mass
            require_connected(self.operator)

    def evaluate(self, v: Array) -> Iterate:
        iterate, domain, operator = super().evaluate(v), self._domain, self.operator
        if not 0 < iterate.norm < math.inf:
            return iterate
        with np.errstate(all="ignore"):
            change = np.nan_to_num(self._rate((1 - _PROBE) * v) - iterate.rate, posinf=0, neginf=0)
        terms, product = abs(iterate.rate) + abs(change) / _PROBE, iterate.rate - iterate.defect
        imbalance, scale = domain.mean(iterate.rate), domain.mean(terms)
        if not operator.is_conservative:  # with a drift, the mean of K·v is not 0
            imbalance, scale = domain.mean(iterate.defect), scale + domain.mean(abs(product))
        rest = domain.apply_mask(iterate.defect - imbalance)
        sizes = map(self._norm, (product, iterate.rate, operator.lowest_eigenvalue * v))
        iterate.residual = max(self._norm(rest) / max(sizes), abs(imbalance) / (scale or 1))
        scaled = self._scaled_residual(iterate, operator.lowest_eigenvalue * self._norm(v))
        iterate.residual = max(iterate.residual, scaled)
        if self._row_weights is not None:
            rest *= self._row_weights
        # Where K is much larger than r, the round-off of K·v must not hide progress in the mean.
        noise = 4 * _EPSILON * operator.diagonal_entry * self._norm(v)
        beyond_noise = max(self._norm(rest) - noise, 0), imbalance * math.sqrt(domain.size)
        iterate.norm = math.hypot(*beyond_noise)
        return iterate

    def residual_beyond_round_off(self, iterate: Iterate) -> float:
        return iterate.residual  # whose scales allow for the rounding of u already

    def advice_at_round_off(self, iterate: Iterate) -> str:
        if iterate.residual < 1e-4:
            return super().advice_at_round_off(iterate)
        return self.advice_without_progress(iterate)

    def advice_without_progress(self, iterate: Iterate) -> str:
        return (
            'With boundary = "no-flux" the mean of the reaction must be 0, and it is '
            f"{self._domain.mean(iterate.defect):.3g} where u is about "
            f"{self._domain.mean(iterate.v):.3g}. There may be no solution, or only one at which "
            "∂r/∂u = 0. Run the equation in time to see where it goes."
        )

    def has_no_solution(self, iterate: Iterate) -> bool:
        """Tell whether r is independent of u and leaves a constant defect, which no v removes."""
        if self._reaction.depends_on_unknowns:
            return False
        mean = self._domain.mean(iterate.defect)
        rest = self._domain.apply_mask(iterate.defect - mean)
        return self.max_norm(rest) < 1e-2 * abs(mean) and iterate.residual > self._rtol

    def least_damping(self, jacobian: Array) -> float:
        """Return a small shift if ∂r/∂u is 0 everywhere, since the Jacobian is then singular.

        Otherwise return 0, and also if r is a source that is known to allow a solution.
        """
        is_balanced = not self._reaction.depends_on_unknowns and self._is_balanced
        return (
            0.0
            if is_balanced or self.max_norm(jacobian)
            else 1e-3 * self.operator.lowest_eigenvalue
        )

    @cached_property
    def _is_balanced(self) -> bool:
        """Whether a source that does not depend on u is known to allow a solution."""
        source = self._rate(np.zeros(self._grid.local_shape))
        slack = 1e-12 * self.max_norm(source)
        return not slack or (
            self.operator.is_conservative and abs(self._domain.mean(source)) < slack
        )
