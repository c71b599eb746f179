"""Solves to round-off where the process may be trapped, and a small residual proves nothing.

A *well* is a region on which the flow converges, and T is the mean time to leave it. Without long
jumps, T grows exponentially as the diffusion weakens. The matrix then has an eigenvalue 1/T that no
coarse grid reproduces, and a large error along its eigenvector leaves almost no residual. So the
preconditioner is replaced by a full solve, with iterative refinement until the corrections vanish.
A region of large κ that a layer of very small κ insulates is a trap too.
"""

from __future__ import annotations

import logging
from functools import cached_property
from typing import Any

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest, Shift
from fraclap_mpi.petsc import shells
from fraclap_mpi.petsc.objects import PetscObjects, writable_view

# A trap matters if it could hold the process for this many times as long as the flow takes to cross
# the box.
_LONG_STAY = 1e3
_HIGH_CONTRAST = 1e6
# Each pass lowers the residual by this factor, so three take it to round-off.
_PASS_RTOL, _LEAST_PASSES, _MOST_PASSES = 1e-6, 3, 5
_RESTART, _MAX_ITERATIONS = 50, 500
# The last correction estimates the relative error. Refinement stops once that is below the first of
# these, and a warning is logged if it ends above the second.
_TARGET_ERROR, _WARNING_ERROR = 1e-6, 1e-3


def refined_behind_insulation(
    request: PreconditionerRequest, operator: DiscreteOperator, inverse: Preconditioner
) -> Preconditioner:
    """Make a preconditioner safe for a solver that takes its corrections for the error."""
    is_needed = request.without_krylov and _may_be_insulated(operator, 0.0)
    return RefinementIfTrapped(request.objects, operator, inverse) if is_needed else inverse


def _may_be_insulated(operator: DiscreteOperator, least_shift: float) -> bool:
    """Tell whether κ has a high contrast, and the shift is too small to hide that. Collective."""
    if not isinstance(operator.coefficient, np.ndarray):
        return False
    least, most = operator.domain.extremes(operator.coefficient)
    return most > _HIGH_CONTRAST * least and _LONG_STAY * least_shift < operator.lowest_eigenvalue


def may_trap(operator: DiscreteOperator, least_shift: float) -> bool:
    """Tell whether the process might stay very long in a trap. Collective.

    A well is ruled out if diffusion dominates the flow, or if the rate of escape is large enough.
    That rate adds up the shift, which acts as a killing rate, the rate of long jumps, and the speed
    of a flow that keeps its sign along some axis, unless the boundary is no-flux.
    """
    if _may_be_insulated(operator, least_shift):
        return True
    if not operator.flow_field:
        return False
    grid, domain, order = operator.grid, operator.domain, operator.orders[1]
    side, ranges = grid.n * grid.h, [domain.extremes(b) for b in operator.flow_field]
    crossing_rate = np.abs(ranges).max() / side
    diagonal = np.broadcast_to(operator.diffusion.local_diagonal_entry, grid.local_shape)
    exponent = operator.definition.effective_order(grid, order)
    diffusion_rate = domain.extremes(diagonal)[0] * (2 / grid.n) ** exponent
    escape_rate = least_shift
    if not operator.definition.is_short_ranged:
        escape_rate += diffusion_rate * (2 - order)
    if not domain.is_closed:
        escape_rate += max(max(least, -most, 0) for least, most in ranges) / side
    return bool(crossing_rate > max(diffusion_rate, _LONG_STAY * escape_rate))


class RefinementIfTrapped:
    """The preconditioner `inverse`, or an exact solve if there may be a trap. Collective."""

    def __init__(
        self, objects: PetscObjects, operator: DiscreteOperator, inverse: Preconditioner
    ) -> None:
        self._objects, self._operator, self._inverse = objects, operator, inverse
        self._has_warned = False
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        self._inverse.set_shift(shift)
        self._shift = shift
        self._judged_flow: object = None

    def apply(self, source: Array, target: Array) -> None:
        operator = self._operator
        if self._judged_flow is not operator.flow_field:
            shifts = np.broadcast_to(self._shift, source.shape)
            least, self._largest_shift = operator.domain.extremes(shifts)
            self._may_trap, self._judged_flow = may_trap(operator, least), operator.flow_field
        if self._may_trap:
            self._solve(source, target)
        else:
            self._inverse.apply(source, target)

    def _solve(self, rhs: Array, u: Array) -> None:
        """Set u = (shift + K)⁻¹·rhs by iterative refinement, and warn if it stays inaccurate."""
        grid, residual, correction = self._operator.grid, rhs.copy(), np.empty_like(u)
        u[...] = 0
        with PetscObjects(grid) as scratch:
            vectors = scratch.vector(residual), scratch.vector(correction)
            for count in range(1, _MOST_PASSES + 1):
                unit = Field(grid, residual).norm("max")
                if not 0 < unit < np.inf:
                    return
                residual /= unit
                writable_view(vectors[0], residual.shape)  # tells PETSc that it has changed
                self._ksp.solve(*vectors)
                u += unit * correction
                error = unit * Field(grid, correction).norm("max") / Field(grid, u).norm("max")
                if count >= _LEAST_PASSES and error <= _TARGET_ERROR:
                    return
                self._multiply(u, residual)
                np.subtract(rhs, residual, out=residual)
        if error > _WARNING_ERROR and not self._has_warned and grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                "The flow or the coefficient traps the process for so long that the solver cannot "
                "tell how the solution is shared between the traps. It may be wrong by "
                f"{min(error, 1):.1%} or more. Raise the least coefficient, or weaken the flow."
            )
        self._has_warned |= error > _WARNING_ERROR

    def _multiply(self, source: Array, target: Array) -> None:
        """Set target = (shift + K)·source.

        With a no-flux boundary and no shift, that matrix is singular. Then a multiple of the mean
        of `source` is added, which makes it invertible.
        """
        operator, domain = self._operator, self._operator.domain
        operator.multiply_keeping_mass(source, target)
        target += self._shift * source
        if domain.is_closed and not self._largest_shift:
            target += operator.lowest_eigenvalue * domain.mean(source)

    def _fill_diagonal(self, target: Array) -> None:
        """Set target to about the diagonal of shift + K."""
        target[...] = self._shift + self._operator.local_diagonal_entry

    @cached_property
    def _ksp(self) -> Any:
        """Flexible GMRES, with the more stable orthogonalisation that a tiny eigenvalue needs."""
        objects, shape = self._objects, self._operator.grid.local_shape
        ksp = objects.manage(objects.PETSc.KSP().create(objects.grid.comm))
        ksp.setOperators(
            shells.shell_matrix(objects, shape, self._multiply, self._fill_diagonal, False)
        )
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(rtol=_PASS_RTOL, atol=0.0, divtol=1e100, max_it=_MAX_ITERATIONS)
        ksp.setOptionsPrefix("trap_")
        options, name = objects.PETSc.Options("trap_"), "ksp_gmres_modifiedgramschmidt"
        options[name] = True
        shells.attach(objects, objects.manage(ksp.getPC()), shape, self._inverse.apply)
        ksp.setFromOptions()
        del options[name]
        return ksp
