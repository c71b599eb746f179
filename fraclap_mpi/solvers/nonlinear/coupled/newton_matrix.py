"""Newton's matrix σ + K − J of a system, and the scaling under which GMRES solves with it.

Here σ is the damping, and J is ∂r/∂u. A defect says little about the error if a fast reaction
dominates it, or if the species differ in size. So each K_i is replaced by an estimate λ_i of its
least eigenvalue, which leaves a small system at each node:

    ρ = (σ + λ − J)⁻¹·defect.

ρ has the units of u, and roughly bounds the error. Each species of it is then divided by its size.
Where J has a positive growth rate, its diagonal is lowered by twice that rate. That turns the
growth into an equally fast decay, and keeps the pivots positive.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import PreconditionerRequest
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.petsc import methods, shells
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.adi import AlternatingDirections
from fraclap_mpi.solvers.nonlinear.linear_part import LinearPart
from fraclap_mpi.solvers.nonlinear.newton_problem import NewtonFailure
from fraclap_mpi.solvers.nonlinear.node_matrix import (
    NodeMatrix,
    largest_entries,
    pivot_deficits,
    solve_shifted,
)

# After this many iterations GMRES has stalled, and a damped step is cheaper.
_STALLED_ITERATIONS = 400
# GMRES restarts when its basis holds this many numbers, summed over all ranks.
_BASIS_ENTRIES = 2**23
# An immobile species has no λ. It gets this fraction of the smaller of its own |∂r_i/∂u_i| and the
# least λ of the others.
_IMMOBILE = 1e-6


def slowest_rates(operators: Sequence[DiscreteOperator]) -> Array:
    """Return each species' λ, an estimate of its operator's least eigenvalue.

    Without diffusion it is about the rate at which the flow crosses the box, or 0 without a flow.
    """
    return np.array([K.lowest_eigenvalue or K.diagonal_entry / K.grid.n for K in operators])


class NodeApproximation:
    """The matrix σ + λ − J at each node, with J's growth rates turned into decay. Collective.

    `decaying` is that modified J, and `growth` is the largest growth rate that was reversed.
    `fastest` estimates the largest modulus of an eigenvalue of J.
    """

    def __init__(
        self, operators: Sequence[DiscreteOperator], jacobian: NodeMatrix, sigma: float
    ) -> None:
        grid, count = operators[0].grid, len(operators)
        rates, largest = slowest_rates(operators), largest_entries(grid.comm, jacobian, count)
        self.fastest = float((np.sqrt(largest) * np.sqrt(largest.T)).max())
        reference = rates.min(where=rates > 0, initial=rates.max() or self.fastest or 1)
        own_rates = np.minimum(np.where(largest.diagonal(), largest.diagonal(), np.inf), reference)
        floors = np.where(rates > 0, 0, _IMMOBILE * own_rates)
        diffusion = [_local_rate(K, rate) for K, rate in zip(operators, rates, strict=True)]
        self._shifts = [sigma + rate + floor for rate, floor in zip(diffusion, floors, strict=True)]
        self._shifts = [np.broadcast_to(shift, grid.local_shape) for shift in self._shifts]
        deficits = pivot_deficits(self._shifts, jacobian)
        self.growth = min(float(global_max(grid.comm, np.max(deficits))), 2 * self.fastest)
        self.decaying, self._matrix = dict(jacobian), dict(jacobian)
        for i, deficit in enumerate(deficits):
            entry = jacobian.get((i, i), 0.0) - 2 * deficit
            self.decaying[i, i], self._matrix[i, i] = entry - floors[i], entry - self._shifts[i]

    def solve(self, defect: Array) -> Array:
        """Return ρ for a defect, as a new stack."""
        error = defect.copy()
        solve_shifted([0.0] * len(error), self._matrix, error)
        return error

    def product(self, error: Array) -> Array:
        """Return the defect that belongs to a ρ, as a new stack."""
        defect = np.zeros_like(error)
        for (i, j), entry in self._matrix.items():
            defect[i] -= entry * error[j]
        return defect


def _local_rate(operator: DiscreteOperator, rate: float) -> Array | float:
    """Return λ at each node: `rate` times κ/max κ, plus the boundary correction where positive."""
    kappa, correction = operator.coefficient, operator.correction
    local: Array | float = rate
    if isinstance(kappa, np.ndarray):
        local = rate * np.where(operator.domain.mask, kappa / operator.domain.extremes(kappa)[1], 1)
    return local if correction is None else local + np.maximum(correction, 0)


class CoupledKrylovSolver:
    """FGMRES on the scaled Newton matrix, preconditioned by alternating directions. Collective.

    `iterations` and `has_converged` describe the last solve.
    """

    def __init__(
        self, objects: PetscObjects, operators: Sequence[DiscreteOperator], settings: SolverSettings
    ) -> None:
        self._objects, self._operators, self._settings = objects, operators, settings
        linear = LinearPart(operators)
        self._ksp = ksp = objects.manage(objects.PETSc.KSP().create(linear.grid.comm))
        ksp.setOperators(
            shells.shell_matrix(objects, linear.shape, self._multiply, lambda d: d.fill(1), False)
        )
        methods.configure(objects, ksp, settings, "fgmres")
        ksp.setTolerances(max_it=min(settings.max_iterations, _STALLED_ITERATIONS))
        restart = _BASIS_ENTRIES // (len(operators) * linear.grid.size)
        ksp.setGMRESRestart(int(np.clip(restart, 30, _STALLED_ITERATIONS)))
        request = PreconditionerRequest(objects, settings.preconditioner)
        self._inverse: AlternatingDirections | None = None
        if shells.uses_shell_preconditioner(objects, pc := objects.manage(ksp.getPC()), settings):
            self._inverse = AlternatingDirections(linear, request)
            shells.attach(objects, pc, linear.shape, self._precondition)
        with objects.reporting_bad_options():
            ksp.setFromOptions()
        # The preconditioner needs a positive shift if a species' K may be singular: with a no-flux
        # boundary, or with a flow and no diffusion.
        rates, is_closed = slowest_rates(operators), linear.domain.is_closed
        singular = rates[[is_closed or not K.lowest_eigenvalue for K in operators]]
        self._least_shift = (0.1 if is_closed else 1e-3) * min(filter(None, singular), default=0.0)
        self.iterations, self.has_converged = 0, True

    def solve(
        self,
        product: Callable[[Array], Array],
        nodes: NodeApproximation,
        sigma: float,
        sizes: Array,
        defect: Array,
        rtol: float,
    ) -> Array:
        """Solve product(δ) = defect, where `nodes` approximates that matrix, and return δ.

        `sizes` holds the size of each species of δ, shaped to broadcast over a stack.
        """
        self._product, self._nodes, self._sizes = product, nodes, sizes
        if self._inverse is not None:
            scaled = {(i, j): J * (sizes[j] / sizes[i]) for (i, j), J in nodes.decaying.items()}
            self._inverse.set_jacobian(max(sigma, self._least_shift), scaled, nodes.fastest)
        rhs, step = nodes.solve(defect) / sizes, np.zeros_like(defect)
        self._ksp.setTolerances(rtol=rtol)
        with PetscObjects(self._objects.grid) as scratch, self._objects.reporting_bad_options():
            self._ksp.solve(scratch.vector(rhs), scratch.vector(step))
        self.iterations = self._ksp.getIterationNumber()
        self.has_converged = self._ksp.getConvergedReason() > 0
        if not self.has_converged and self.iterations >= self._settings.max_iterations:
            raise NewtonFailure("a linear solve reached max_iterations")
        return self._operators[0].domain.apply_mask(step * sizes)

    def _multiply(self, source: Array, target: Array) -> None:
        """Apply the scaled matrix."""
        np.divide(self._nodes.solve(self._product(source * self._sizes)), self._sizes, out=target)

    def _precondition(self, source: Array, target: Array) -> None:
        """Apply the preconditioner of the scaled matrix."""
        assert self._inverse is not None
        self._inverse.apply(self._nodes.product(source * self._sizes) / self._sizes, target)
