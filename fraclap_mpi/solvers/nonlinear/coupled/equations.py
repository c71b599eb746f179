"""The stationary equations K_i·v_i = r_i(u_1, u_2, …, x) + s_i of several species, on stacks.

A defect r + s − K·v is measured by the estimate ρ of the error that `newton_matrix` derives from
it, with each species relative to its own size. So no result depends on the species' units. An
iterate has converged if both ρ and Newton's next step are small.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.coupled.conservation import (
    ConservationLaw,
    find_laws,
    is_violated_near,
    with_pivots,
)
from fraclap_mpi.solvers.nonlinear.coupled.newton_matrix import (
    CoupledKrylovSolver,
    NodeApproximation,
    slowest_rates,
)
from fraclap_mpi.solvers.nonlinear.coupled.signs import PositivityGuard
from fraclap_mpi.solvers.nonlinear.newton_problem import (
    Iterate,
    LinearTerms,
    NewtonFailure,
    NewtonProblem,
)
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.nonlinear.reaction_jacobian import central_jacobian
from fraclap_mpi.solvers.species import Species, backgrounds

_EPSILON = float(np.finfo(float).eps)
# The linear solves' tolerance. A step must be this accurate to serve as an estimate of the error.
_FORCING = 1e-4
# A species' size is at least this fraction of what it would be if its terms did not cancel.
_CANCELLED = 1e-6
# A species that has shrunk to this fraction of its first nonzero size is set to v = 0, if that
# solves its equation.
_VANISHED = 1e-13


@dataclass
class Linearisation:
    """The Jacobian at an iterate, and the norms that it defines. Sizes are by species."""

    iterate: Iterate
    jacobian: NodeMatrix
    nodes: NodeApproximation
    sizes: Array  # each species' max |v|, with a floor; steps are measured relative to it
    scales: Array  # the larger of the size and max |ρ|; 0 for a species that is and stays 0
    inert: Array  # marks the nodes at which a species neither moves nor reacts
    step: Array | None = None  # Newton's undamped step, once it is known


class CoupledEquations(NewtonProblem[Linearisation]):
    """The terms of a system's equations, with its conserved sums. All methods are collective."""

    relaxation = 0.5

    def __init__(
        self,
        objects: PetscObjects,
        species: Sequence[Species],
        reaction: Reaction,
        guess: Array,
        settings: SolverSettings,
    ) -> None:
        super().__init__(species[0], reaction, settings.rtol)
        self._species, self._guess, self._background = species, guess, backgrounds(species)
        self._operators = [unknown.operator for unknown in species]
        self._terms = [LinearTerms(unknown) for unknown in species]
        self._signs = PositivityGuard(species, self._terms, reaction, guess)
        self._krylov = CoupledKrylovSolver(objects, self._operators, settings)
        self._rates = rates = slowest_rates(self._operators)
        self._slowest = float(rates.min(where=rates > 0, initial=rates.max() or 1))
        self._first_sizes = self._largest(guess) + abs(self._background.ravel())
        self._laws = find_laws(species, self._rate, guess, self._first_sizes)
        self._linearisation: Linearisation | None = None

    def evaluate(self, v: Array) -> Iterate:
        with np.errstate(all="ignore"):
            rate = self._rate(v)
            defect = rate + [
                terms.source - terms.product(v[i]) for i, terms in enumerate(self._terms)
            ]
            return self._measured(Iterate(v, rate, defect, math.inf, math.inf))

    def trial(self, current: Iterate, step: Array) -> Iterate:
        v = current.v + step
        with np.errstate(all="ignore"):
            held = self._signs.hold(current.v, v)
        # If the unclipped step almost solves the equations, they are nearly linear, and it is
        # accepted even though a species becomes negative.
        if held and self._reaction.is_smooth:
            free = self.evaluate(current.v + step)
            if free.norm < 10 * _FORCING * current.norm:
                return free
        # Reject a step that takes a species towards the solution u = 0 while it would grow in time,
        # since that solution is unstable.
        u = self._domain.apply_mask(current.v + self._background)
        for i in (i for i, is_solved_by_zero in held.items() if is_solved_by_zero):
            if self._domain.mean(u[i] * current.defect[i]) > 0 > self._domain.mean(u[i] * step[i]):
                return replace(current, norm=math.inf, residual=math.inf)
        return self.evaluate(v)

    def has_converged(self, iterate: Iterate) -> bool:
        self._remove_vanished(iterate)
        linearisation = self.jacobian(iterate)
        if iterate.residual < 1e-2:
            self._require_no_hidden_reaction(iterate.v)
        if iterate.residual > self._rtol:
            return False
        error = self.max_norm(self.newton_step(iterate, linearisation, 0.0))
        if not (self._krylov.has_converged and error <= 10 * self._rtol):
            return False
        self._require_balance(iterate.v, linearisation.sizes)
        return True

    def jacobian(self, iterate: Iterate) -> Linearisation:
        if self._linearisation is not None and self._linearisation.iterate is iterate:
            return self._linearisation
        self._linearisation, v = None, iterate.v
        u, largest, offsets = v + self._background, self._largest(v), abs(self._background.ravel())
        self._laws = with_pivots(self._laws, self._species, largest)
        defect = self._with_laws(iterate)
        # The finite-difference steps for ∂r/∂u depend on the species' sizes, and the size of a
        # small species is estimated from ∂r/∂u. So the two are iterated until they roughly agree.
        assumed = np.where(
            largest + offsets, largest + offsets, self._largest(defect) / self._slowest
        )
        for _ in range(3):
            jacobian = self._derivatives(u, iterate.rate, assumed)
            inert = self._hold_inert_nodes(jacobian, iterate.rate)
            nodes = NodeApproximation(self._operators, jacobian, 0.0)
            sizes = np.maximum(
                largest, _CANCELLED * (offsets + self._sizes_without_cancellation(jacobian, u))
            )
            scales = np.maximum(sizes, self._largest(nodes.solve(defect)))
            found = np.where(largest + offsets > 1e-3 * scales, largest + offsets, scales)
            if ((found <= 100 * assumed) & (assumed <= 100 * found)).all():
                break
            assumed = found
        self._linearisation = Linearisation(iterate, jacobian, nodes, sizes, scales, inert)
        self._measured(iterate)
        return self._linearisation

    def newton_step(self, iterate: Iterate, jacobian: Linearisation, damping: float) -> Array:
        if not damping and jacobian.step is not None:
            return jacobian.step
        entries, nodes, scales = jacobian.jacobian, jacobian.nodes, jacobian.scales
        if damping:
            nodes = NodeApproximation(self._operators, entries, damping)
        scales = np.where(scales > 0, scales, scales.max() or 1).reshape(self._background.shape)
        product, defect = partial(self._product, entries, damping), self._with_laws(iterate)
        with np.errstate(all="ignore"):
            step = self._krylov.solve(product, nodes, damping, scales, defect, _FORCING)
        step[jacobian.inert] = 0
        self.krylov_iterations += self._krylov.iterations
        jacobian.step = None if damping else step
        return step

    def is_isolated(self, root: Iterate) -> bool:
        """Tell whether Newton's matrix M is invertible, so that no other roots lie next to this.

        M·y = M·x has a solution in any case, but it is x only if M has no null space.
        """
        if not self._domain.is_closed and all(K.diagonal_entry for K in self._operators):
            return True
        found = self.jacobian(root)
        scales = np.where(found.scales > 0, found.scales, found.scales.max() or 1)
        scales = scales.reshape(self._background.shape)
        pattern = [2 + noise(*self._grid.coordinates, seed=i) for i in range(len(scales))]
        x = self._domain.apply_mask(scales * np.array(pattern))
        product = partial(self._product, found.jacobian, 0.0)

        def unrecovered(x: Array, rtol: float) -> Array:
            with np.errstate(all="ignore"):
                return x - self._krylov.solve(product, found.nodes, 0.0, scales, product(x), rtol)

        try:
            error = unrecovered(x, 1e-8)
            size = self._largest(error / scales).max()
            if size < 1e-2 or not self._krylov.has_converged:
                return True
            # If M is only ill-conditioned, a second pass recovers most of the rest.
            return bool(self._largest(unrecovered(error, 1e-5) / scales).max() < size / 2)
        except NewtonFailure:  # the user's max_iterations leaves the question open
            return True

    def max_norm(self, values: Array) -> float:
        """Return the largest absolute value, with each species relative to its size."""
        assert self._linearisation is not None
        sizes, scales = self._linearisation.sizes, self._linearisation.scales
        sizes = np.where(sizes > 0, sizes, np.where(scales > 0, scales, np.inf))
        return float((self._largest(values) / sizes).max())

    def safe_damping(self, jacobian: Linearisation) -> float:
        return 2 * max(jacobian.nodes.growth, self._slowest)

    def damping_of_bounded_step(self, jacobian: Linearisation) -> float:
        return 0.01 * jacobian.nodes.growth

    def trust_radius(self, iterate: Iterate, fallback: Array) -> float:
        """Return no limit far from a solution, where a species may have to grow enormously."""
        return 0.3 if iterate.residual < 1e-2 else math.inf

    def is_at_round_off(self, iterate: Iterate, jacobian: Linearisation) -> bool:
        pairs = zip(self._operators, self._rates, strict=True)
        condition = max((2 * K.diagonal_entry / rate for K, rate in pairs if rate), default=1.0)
        stiffness = min(jacobian.nodes.fastest / self._slowest, 1e9)
        return iterate.residual < 10 * _EPSILON * (condition + stiffness)

    def advice_at_round_off(self, iterate: Iterate) -> str:
        return (
            "Round-off allows no less on this grid and with reactions this fast. Set rtol = "
            f"{3 * iterate.residual:.0e}."
        )

    def advice_without_progress(self, iterate: Iterate) -> str:
        return (
            "There may be no solution. Try a guess that is nearer to one, such as the end of a run "
            "in time."
        )

    def _rate(self, v: Array) -> Array:
        return self._domain.apply_mask(self._reaction.rate(v + self._background, 0.0))

    def _with_laws(self, iterate: Iterate) -> Array:
        """Return the defect, less λ times the violation of each conservation law."""
        defect = iterate.defect.copy() if self._laws else iterate.defect
        for law in self._laws:
            defect[law.pivot] -= self._slowest * law.of(self._domain, iterate.v - self._guess)
        return defect

    def _measured(self, iterate: Iterate) -> Iterate:
        """Set an iterate's norm and residual, as the last linearisation defines them."""
        if (linearisation := self._linearisation) is None:
            return iterate
        scales = np.where(linearisation.scales > 0, linearisation.scales, np.inf)
        error = linearisation.nodes.solve(self._with_laws(iterate))
        error /= scales.reshape(self._background.shape)
        squares = self._grid.comm.allreduce(np.array([np.vdot(block, block) for block in error]))
        iterate.norm = iterate.residual = math.inf
        if np.isfinite(squares).all():
            iterate.norm = math.sqrt(squares.sum())
            iterate.residual = math.sqrt(squares.max() / self._domain.size)
        return iterate

    def _derivatives(self, u: Array, rate: Array, sizes: Array) -> NodeMatrix:
        """Return ∂r/∂u, with the terms of the local conservation laws."""
        diagonals = [K.diagonal_entry for K in self._operators]
        jacobian, _ = central_jacobian(self._reaction, self._domain, u, rate, sizes, diagonals)
        for law in self._laws:
            for j in np.flatnonzero(law.coefficients).tolist() if law.is_local else ():
                term = self._slowest * law.coefficients[j] * self._domain.mask
                jacobian[law.pivot, j] = jacobian.get((law.pivot, j), 0.0) - term
        return jacobian

    def _hold_inert_nodes(self, jacobian: NodeMatrix, rate: Array) -> Array:
        """Mark the nodes where a species neither moves nor reacts, and so must keep its value.

        Their rows of Newton's matrix would be zero, and get the diagonal entry λ.
        """
        inert = np.zeros(rate.shape, bool)
        for i in (i for i, K in enumerate(self._operators) if not K.diagonal_entry):
            row = [entry == 0 for (k, _), entry in jacobian.items() if k == i]
            inert[i] = np.all([self._domain.mask & (rate[i] == 0), *row], axis=0)
            jacobian[i, i] = jacobian.get((i, i), 0.0) - self._slowest * inert[i]
        return inert

    def _product(self, jacobian: NodeMatrix, damping: float, step: Array) -> Array:
        """Apply Newton's matrix to a step.

        The reactions' terms are summed first, so that the large terms of fast reactions cancel
        before the smaller ones are added.
        """
        product = np.zeros_like(step)
        for (i, j), entry in jacobian.items():
            product[i] -= entry * step[j]
        for i, terms in enumerate(self._terms):
            product[i] += terms.change(step[i]) + damping * step[i]
        for law in (law for law in self._laws if not law.is_local):
            product[law.pivot] += self._slowest * law.of(self._domain, step)
        return product

    def _sizes_without_cancellation(self, jacobian: NodeMatrix, u: Array) -> Array:
        """Return the size that each species would have if the others' terms did not cancel."""
        terms = np.zeros_like(u)
        for (i, j), entry in jacobian.items():
            if i != j:
                own_rate = np.abs(jacobian.get((i, i), 0.0)) + (self._rates[i] or self._slowest)
                terms[i] += abs(entry * u[j]) / own_rate
        return self._largest(terms)

    def _remove_vanished(self, iterate: Iterate) -> None:
        """Set v = 0 for the species that have almost vanished, if that solves their equations."""
        sizes, offsets = self._largest(iterate.v), abs(self._background.ravel())
        self._first_sizes = np.where(self._first_sizes > 0, self._first_sizes, sizes)
        is_vanishing = (sizes > 0) & (sizes <= _VANISHED * self._first_sizes)
        while is_vanishing.any():
            zeroed = self.evaluate(
                np.where(is_vanishing.reshape(self._background.shape), 0, iterate.v)
            )
            is_solved = self._largest(zeroed.defect) <= 4 * _EPSILON * offsets * self._slowest
            if is_solved[is_vanishing].all():
                iterate.v, iterate.rate, iterate.defect = zeroed.v, zeroed.rate, zeroed.defect
                self._linearisation = None
                return
            is_vanishing &= is_solved

    def _require_no_hidden_reaction(self, v: Array) -> None:
        """Fail if a very slow reaction changes a sum that was taken as conserved."""
        for law in self._laws:
            if is_violated_near(law, self._domain, self._rate, v):
                raise NewtonFailure(
                    "the reactions' rates differ too much",
                    f"A sum of {law.describe(self._species)} changes so slowly that round-off in "
                    "the fast reactions hides it. Lower the fast rates to at most 1e12 times the "
                    "slow ones, which will hardly change their equilibrium.",
                )

    def _require_balance(self, v: Array, sizes: Array) -> None:
        """Fail if a root violates a conservation law.

        The term that enforces the law is then cancelling a net source, so the root does not solve
        the original equations.
        """
        for law in self._laws:
            if self._violation(law, v) > max(1e3 * self._rtol, 1e-9) * (
                abs(law.coefficients) @ sizes
            ):
                where = "at each node" if law.is_local else "between the closed walls"
                raise NewtonFailure(
                    "the sources and sinks do not balance",
                    f"The reactions change a sum of {law.describe(self._species)} {where}, at a "
                    "rate that does not depend on the species. Add a term that balances it.",
                )

    def _violation(self, law: ConservationLaw, v: Array) -> float:
        """Return by how much a conserved sum differs from that of the guess."""
        return float(self._largest(law.of(self._domain, v - self._guess)[None])[0])

    def _largest(self, stack: Array) -> Array:
        """Return the largest absolute value of each species in a stack."""
        return global_max(self._grid.comm, abs(stack).reshape(len(stack), -1).max(axis=1))
