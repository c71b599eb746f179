"""Linear solves and eigenvalues with a no-flux boundary, where K is singular.

Without a potential, K·u = f has a solution only if the sources and sinks balance, and then it has
many. The solver takes the invertible problem

    K·u + λ·mean(u) = f

instead, with λ about K's smallest eigenvalue after 0. Its term λ·mean(u) is the *imbalance*: the
constant that must be taken from f so that there is a solution. That is the mean of f, or with a
drift the mean weighted by the process's stationary density.
"""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.resolution import warn_if_negative
from fraclap_mpi.operator.no_flux.symmetrised import SymmetrisedOperator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor
from fraclap_mpi.solvers.linear.contrast import check_contrast
from fraclap_mpi.solvers.linear.dense_eigen import node_indices
from fraclap_mpi.solvers.linear.eigen import EigenSolver
from fraclap_mpi.solvers.linear.krylov import KrylovSolver

# An imbalance above this fraction of the mean of |f| is never accepted as a quadrature error.
_LARGEST_IMBALANCE = 0.1
# With a drift, the tolerated imbalance is this many times the quadrature error. The error of the
# stationary density has the same order in h as that, but is often larger.
_FACTOR_WITH_DRIFT = 10


class NoFluxSolver(KrylovSolver):
    """Solves (K + V)·u = f in a closed domain. Without V, it gives the solution of mean zero."""

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        f: Array,
        potential: Array | None,
        settings: SolverSettings,
    ) -> None:
        self._domain = domain = operator.domain
        self._lift = operator.lowest_eigenvalue if potential is None else 0.0
        self._form = form = SymmetrisedOperator(operator, lift=self._lift)
        self.imbalance = 0.0
        self._has_drift, size = not operator.is_conservative, domain.mean(abs(f))
        error = _quadrature_error(domain, f) * (_FACTOR_WITH_DRIFT if self._has_drift else 1)
        self._tolerated = min(error, _LARGEST_IMBALANCE * size) + 10 * settings.rtol * size
        if potential is None and not self._has_drift:
            self.imbalance = domain.mean(f)
            # Accept f also if its unweighted mean is small, since a user may have subtracted that.
            self._require_balance(
                min(self.imbalance, Field(domain.grid, f).sum() / domain.size, key=abs)
            )
            f = domain.apply_mask(f - self.imbalance)
        is_definite = potential is None or domain.extremes(potential)[0] >= 0
        self._constant = 0.0
        if potential is not None and not (operator.flow_field and operator.is_conservative):
            # A weak potential gives u a large constant part, whose round-off would swamp the
            # residual. So the unknown is u minus an estimate of that constant.
            least, most = domain.extremes(potential)
            self._constant = (
                domain.mean(f) / domain.mean(potential)
                if least * most >= 0 and max(-least, most) < operator.lowest_eigenvalue
                else 0.0
            )
        is_nonnegative = potential is not None and is_definite and domain.extremes(f)[0] >= 0
        self._checks_sign = is_nonnegative and bool(operator.flow_field)
        f = f if potential is None else f - self._constant * potential
        super().__init__(objects, form, f * form.root, settings, potential is not None, is_definite)
        if potential is not None:
            depth = domain.mean(np.maximum(-potential, 0))
            self.set_potential(potential, np.maximum(potential, 0) + depth)
        if is_definite and may_be_disconnected(operator):
            self._require_one_solution()

    def solve(self, monitor: Monitor | None = None) -> bool:
        if not super().solve(monitor):
            return False
        check_contrast(self._form, self.iterate, self._diagonal, self.rtol)
        if self._checks_sign:
            warn_if_negative(self.solution(), "drift" if self._has_drift else "velocity")
        if self._lift and self._has_drift:
            self.imbalance = self._lift * self._domain.mean(self.iterate / self._form.root)
            self._require_balance(self.imbalance)
        if self._lift and self._domain.grid.comm.rank == 0:
            note = (
                'With boundary = "no-flux" and no potential there are many solutions. This is the '
                "one of mean zero."
            )
            if abs(self.imbalance) > 1e-6 * self._tolerated:
                note += (
                    f" To balance its sources and sinks, the constant {self.imbalance:.3g} was "
                    "taken from f, which is within the grid's error."
                )
            logging.getLogger(__name__).warning(note)
        return True

    def solution(self) -> Field:
        """Return the current u, with zeros outside the domain."""
        domain = self._domain
        u = domain.apply_mask(self.current() / self._form.root + self._constant)
        if self._lift:
            u = domain.apply_mask(u - domain.mean(u))
        return domain.wrap_as_field(u, None)

    def _require_balance(self, imbalance: float) -> None:
        """Refuse an f whose imbalance is more than the grid's error."""
        if abs(imbalance) > self._tolerated:
            weighted = ", weighted by the drift's stationary density," if self._has_drift else ""
            raise InputError(
                'There is no solution: with boundary = "no-flux" nothing leaves the domain, so '
                f"the mean of f{weighted} must be 0, but it is {self.imbalance:.12g}. Subtract "
                "that from f, or add a potential. If f is meant to balance, raise n to resolve it."
            )

    def _require_one_solution(self) -> None:
        """Refuse a domain with a part that exchanges nothing with the rest, and has no potential.

        A function that is 1 on that part and 0 elsewhere is then in the matrix's null space. The
        test multiplies a ramp by the matrix, and checks that a solve recovers the ramp.
        """
        grid, rhs, rtol = self._domain.grid, self.rhs, self.rtol
        ramp = sum((axis + 1.3) * i / grid.n for axis, i in enumerate(node_indices(grid)))
        probe = self._domain.apply_mask(np.exp(ramp / grid.ndim)) * self._form.root
        self.rhs, self.rtol = np.empty(probe.shape), 1e-10
        self._form.multiply(probe, self.rhs, self._diagonal)
        KrylovSolver.solve(self)
        if Field(grid, self.iterate - probe).norm("max") > 1e-3:
            raise InputError(
                "The domain falls into parts that exchange nothing, since the kernel does not "
                'reach from one to the other. With boundary = "no-flux" each has a constant of '
                "its own to fix. Solve on each part alone."
            )
        self.rhs, self.rtol, self.iterations = rhs, rtol, 0


def require_connected(operator: DiscreteOperator) -> None:
    """Refuse a closed domain with parts that exchange nothing, for a built operator. Collective."""
    if may_be_disconnected(operator):
        with PetscObjects(operator.grid) as objects:  # making the solver checks that
            NoFluxSolver(
                objects, operator, np.zeros(operator.grid.local_shape), None, SolverSettings()
            )


def may_be_disconnected(operator: DiscreteOperator) -> bool:
    """Tell whether the domain could have parts between which the kernel does not reach."""
    is_local = operator.orders[0] == 2 or operator.definition.is_short_ranged
    return is_local and operator.domain.inside is not None


def _quadrature_error(domain: Domain, f: Array) -> float:
    """Estimate by how much the mean of f over the nodes can miss its true mean. Collective.

    Second differences bound the error within the domain, also at a jump. At a wall of the box it
    is half a first difference, and at the staircase boundary of a mask it is half of |f|.
    """
    error = np.zeros(f.shape)
    for axis in range(f.ndim):
        values, inside = (
            Neighbours(domain.grid, f, axis),
            Neighbours(domain.grid, domain.mask, axis),
        )
        left, right = ((values[side] - f) * inside[side] for side in (-1, 1))
        is_inner = inside[-1] & inside[1]
        error += abs(left + right) * np.where(is_inner, 0.25, 0.5)
        if not domain.is_box:
            error += 0.5 * abs(f) * ~is_inner
    return domain.mean(domain.apply_mask(error))


class NoFluxEigenSolver(EigenSolver):
    """The eigenpairs with a no-flux boundary, from a symmetrised K with a positive shift."""

    def __init__(self, objects: PetscObjects, operator: DiscreteOperator, *problem: Any) -> None:
        # A shift far above the wanted eigenvalues would shrink their relative gaps, and one far
        # below them would lose digits to round-off.
        kappa = np.broadcast_to(operator.coefficient, operator.grid.local_shape)
        least, most = operator.domain.extremes(kappa)
        fraction = max(
            least / most, min(3e-7 * operator.diagonal_entry / operator.lowest_eigenvalue, 1)
        )
        self._shift = fraction * operator.lowest_eigenvalue
        self._form = SymmetrisedOperator(operator, shift=self._shift)
        super().__init__(objects, self._form, *problem)

    def solve(self, monitor: Monitor | None = None) -> bool:
        has_finished = super().solve(monitor)
        self.values -= self._shift
        self.values[abs(self.values) < 1e-14 * self._form.diagonal_entry] = 0  # but for round-off
        return has_finished

    def _nodal_values(self, vector: Array) -> Array:
        return np.asarray(vector / self._form.root)
