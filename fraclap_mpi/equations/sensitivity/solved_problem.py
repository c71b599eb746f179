"""What a solution keeps of its problem, so that sensitivities can be computed later."""

from __future__ import annotations

import weakref
import zlib
from typing import Any

import numpy as np

from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction, sample_beyond_box
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.operator import DriftOperator
from fraclap_mpi.operator.factory import make_operator
from fraclap_mpi.parallel.collective import collective_errors, global_max
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.nonlinear.reaction_jacobian import central_jacobian
from fraclap_mpi.solvers.nonlinear.reaction_noise import derivative_above_noise

# The one-sided derivatives of a reaction must agree to this fraction.
_KINK = 1e-3


class SolvedProblem:
    """The data of (K + V)·u = f or K·u = r(u), and a copy of its solution. Collective.

    It shares no array with the user. The operator's transforms take much memory, so only a weak
    reference to the operator is kept, and it is set up again if the user has dropped it. A Python
    function cannot be copied, so a checksum of its values tells whether it has changed.
    """

    def __init__(
        self, problem: Problem, u: Field, potential: Array | None, reaction: Reaction | None
    ) -> None:
        operator, diffusion = problem.operator, problem.operator.diffusion
        self.grid, self.domain, self.boundary = problem.grid, problem.domain, problem.boundary
        self.settings, self.u = problem.settings, u.copy()
        self.has_mean_zero = reaction is None  # Poisson's choice, if u is free up to a constant
        self.has_order_field = diffusion.has_order_field
        self._potential, self._reaction = potential, reaction
        self._diffusion, self._definition = weakref.ref(diffusion), diffusion.detached_definition()
        self._flow = operator.flow if isinstance(operator, DriftOperator) else None
        self._formula: NodeFunction | None = getattr(diffusion, "formula", None)
        self._checksums = self._checksums_of_functions()
        self.slope_error = 0.0  # the relative error that round-off in r leaves in ∂r/∂u

    def operator(self) -> DiscreteOperator:
        """Return K with its flow, ready for products."""
        diffusion = self._diffusion()
        if not self.grid.comm.allreduce(diffusion is not None, MPI.LAND):
            diffusion = make_operator(self.domain, self._definition)
        assert diffusion is not None
        operator = diffusion if self._flow is None else DriftOperator(diffusion, self._flow)
        operator.build()
        return operator

    def potential(self, operator: DiscreteOperator) -> Array | None:
        """Return the V of the linearised equation, which is −∂r/∂u, or None if that is 0."""
        if self._reaction is None:
            return self._potential
        u, level = self.u.local[None], self.boundary.far_field_level(0.0)
        ends = np.array(self.domain.extremes(u[0]))
        size, departure = abs(ends).max() or 1.0, abs(ends - self.boundary.background - level).max()
        variation = departure / size if departure > 1e-9 * size else 1.0
        with np.errstate(all="ignore"):
            point = u, self._reaction.rate(u, 0.0), np.array([size])
            rates = [operator.lowest_eigenvalue]
            entries, is_resolved = central_jacobian(
                self._reaction, self.domain, *point, rates, variation, _KINK
            )
        if not is_resolved:
            raise InputError(
                "There are no sensitivities: the reaction has no derivative at the solution, which "
                "lies on a kink or a singularity of it. Smooth the reaction there."
            )
        if not entries:
            return None
        slope = self._correct_noisy_slope(entries[0, 0], size, 1e-3 * operator.lowest_eigenvalue)
        return -slope if Field(self.grid, slope).any() else None

    def _correct_noisy_slope(self, slope: Array, size: float, slope_floor: float) -> Array:
        """Return ∂r/∂u, with `slope` replaced wherever an adaptive step shows it to be wrong.

        `slope_error` becomes the largest relative error of the replacements.
        """
        reaction = self._reaction
        assert reaction is not None

        def rate(u: Array) -> Array:
            return np.asarray(reaction.rate(u[None], 0.0)[0])

        with np.errstate(all="ignore"):
            found, error = derivative_above_noise(
                rate, self.u.local, size, slope_floor, self.domain.mask
            )
            is_spoilt = abs(slope - found) > error * (abs(found) + slope_floor)
        self.slope_error = float(global_max(self.grid.comm, error.max(where=is_spoilt, initial=0)))
        return np.where(is_spoilt, found, slope)

    def require_unchanged(self) -> None:
        """Refuse to go on if one of the user's functions gives other values than in the solve."""
        for name, checksum in self._checksums_of_functions().items():
            if self.grid.comm.allreduce(checksum != self._checksums[name], MPI.LOR):
                raise InputError(
                    f"The function for {name} gives other values than it did in the solve, as when "
                    "it uses a variable that has changed. Take the sensitivities before that."
                )

    def _checksums_of_functions(self) -> dict[str, int]:
        """Return checksums of this rank's values of the Python functions that are called again."""
        found = {}
        for function in filter(None, (self._formula, self.boundary.far_field_function)):
            if function.expression is None:
                with collective_errors(self.grid.comm):
                    in_box = function.at_points(self.grid.coordinates)
                found[function.name] = _checksum(in_box, sample_beyond_box(function))
        for function in self._reaction.functions if self._reaction else ():
            if function.expression is None and function.used_states:
                u = self.u.local * (1 + 0.01 * noise(*self.grid.coordinates))
                with collective_errors(self.grid.comm):
                    found[function.name] = _checksum(function(u[None]), function(u[None] + 0.01))
        return found


def _checksum(*arrays: Any) -> int:
    """Return a checksum of the bits of some arrays."""
    return hash(tuple(zlib.crc32(np.ascontiguousarray(array).data) for array in arrays))
