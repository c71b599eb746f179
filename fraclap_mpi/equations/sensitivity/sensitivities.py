"""The derivatives of J = ∫ weight·u with respect to the data p of a stationary problem.

The discrete equations are F(u, p) = K·v + V·u − f − s = 0, where v is u minus the constant far
field, s is the exterior source term, and V is −∂r/∂u for a reaction r. With the solution z of the
adjoint equation (K + V)*·z = weight,

    δJ = −∫ z·(∂F/∂p)·δp.

So these are the derivatives of the discrete J, on any grid. `operator.adjoint` computes the terms
of z·∂F/∂p. In both places, `by_x` names a derivative with respect to x.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.equations.sensitivity.solved_problem import SolvedProblem
from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.adjoint import coefficient, flow, order
from fraclap_mpi.operator.adjoint.exterior import OperatorDerivatives, SourceDerivatives
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.operator import DriftOperator, nearest_coupling
from fraclap_mpi.operator.drift.source_term import flow_source, variation_of
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficientOperator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.solvers.linear.adjoint import solve_adjoint
from fraclap_mpi.solvers.linear.scaling import euclidean_norm

_NAMES = ("f", "potential", "exterior", "coefficient", "alpha")
# Where the slope limiters are not differentiable, the sensitivity to the exterior data is
# uncertain. A relative uncertainty above the first of these gives a warning, and one above the
# second an error.
_NOTABLE_KINK, _LARGEST_KINK = 1e-6, 1e-3


class UnknownSensitivity(InputError, KeyError):
    """The error for an unknown sensitivity's name. It is a `KeyError`, as a mapping requires."""

    __str__ = InputError.__str__


class Sensitivities(Mapping[str, Any]):
    """The sensitivities of one functional, by name. See `Solution.sensitivities`.

    Each is computed when it is first looked up, which is collective. But one rank alone may want to
    print a number. So on several ranks, the constructor computes those that are single numbers.
    """

    def __init__(self, solved: SolvedProblem, weight: Array) -> None:
        solved.require_unchanged()
        self._solved, self._weight = solved, weight
        self._grid, self._domain, self._boundary = solved.grid, solved.domain, solved.boundary
        with _without_warnings():
            self._operator = operator = solved.operator()
            self._diffusion, potential = operator.diffusion, solved.potential(operator)
            self._has_free_constant = self._domain.is_closed and potential is None
            if self._has_free_constant and not (solved.has_mean_zero or operator.is_conservative):
                raise InputError(
                    'There are no sensitivities: with boundary = "no-flux", a drift and a reaction '
                    "that does not depend on u, nothing fixes the constant in u. Use solve_poisson."
                )
            adjoint, inside = operator.adjoint(), self._domain.apply_mask(weight.copy())
            self._transposed = adjoint.diffusion
            self._z = solve_adjoint(adjoint, inside, potential, solved.settings)
        if solved.slope_error > 1e-5:
            self._warn(
                f"The sensitivities may be off by {solved.slope_error:.0e}: round-off in the "
                "reaction blurs its derivative. Use double precision, and avoid cancellation."
            )
        self._v = self._domain.apply_mask(solved.u.local - self._boundary.background)
        self._found: dict[str, Any] = {}  # each value, or the error that refuses it
        is_number = {
            "coefficient": not isinstance(operator.coefficient, np.ndarray),
            "alpha": not solved.has_order_field,
        }
        for name in filter(is_number.get, is_number) if self._grid.comm.size > 1 else ():
            self._compute(name)

    def __getitem__(self, name: str) -> Any:
        if name not in _NAMES:
            raise UnknownSensitivity(
                f"There is no sensitivity {name!r}. {suggestion(str(name), _NAMES)}"
            )
        if name not in self._found:
            self._solved.require_unchanged()
            self._compute(name)
        if isinstance(found := self._found[name], InputError):
            raise found
        return found

    def __iter__(self) -> Iterator[str]:
        """Yield the names, but for those that a no-flux boundary rules out."""
        absent = {"exterior": self._domain.is_closed, "potential": self._has_free_constant}
        return (name for name in _NAMES if not absent.get(name))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in list(iter(self))

    def __repr__(self) -> str:
        return f"<Sensitivities to {', '.join(self)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a dictionary of all the values."""
        return dict, (dict(self),)

    def _compute(self, name: str) -> None:
        """Find one sensitivity, or the error that refuses it."""
        methods: dict[str, Callable[[], Any]] = {
            "f": lambda: self._as_field(self._z.copy()),
            "potential": self._to_potential,
            "exterior": self._to_exterior,
            "coefficient": self._to_coefficient,
            "alpha": self._to_order,
        }
        try:
            self._found[name] = methods[name]()
        except InputError as error:
            self._found[name] = error

    def _to_potential(self) -> Field:
        """Return −z·u."""
        if self._has_free_constant:
            raise InputError(
                'There is no sensitivity to potential: with boundary = "no-flux" and none so far, '
                "the least potential changes the constant in u. Start from a positive potential."
            )
        return self._as_field(-self._z * self._solved.u.local)

    def _to_exterior(self) -> Field:
        """Return the sensitivity to the exterior data at the box's nodes outside the domain."""
        if self._domain.is_closed:
            raise InputError(
                'There is no sensitivity to exterior, since boundary = "no-flux" has none.'
            )
        if self._domain.inside is None:
            self._warn(
                "The sensitivity to exterior is 0, since no node of the box lies outside the "
                "domain. It leaves out the data beyond the box."
            )
            return self._as_field(np.zeros(self._z.shape))
        _, by_data, uncertainty = self._exterior
        if uncertainty is None:
            self._warn(
                "The exterior data is constant, and its slope is limited where it is rough. So the "
                "sensitivity to exterior holds for changes that the grid resolves."
            )
        elif uncertainty > _NOTABLE_KINK:
            cause = (
                "the data lies on a kink of the limiter with which the boundary correction or the "
                f"flow treats rough data, and derivatives differ there by about {uncertainty:.0e}"
            )
            if uncertainty > _LARGEST_KINK:
                raise InputError(
                    f"There is no sensitivity to exterior: {cause}. Make the data smoother."
                )
            self._warn(f"The sensitivity to exterior is uncertain: {cause}.")
        return self._as_field(by_data + self._weight * ~self._domain.mask)

    def _to_order(self) -> Field | float:
        """Return the sensitivity to α: a field if α was given as one, and otherwise a number."""
        with _without_warnings():
            values = -order.derivative(self._diffusion, self._weighted_rows)
        return (
            self._as_field(values)
            if self._solved.has_order_field
            else self._domain.integral(values)
        )

    def _to_coefficient(self) -> Field | float:
        """Return the sensitivity to κ: a field if κ was given as one, and otherwise a number."""
        diffusion, kappa = self._diffusion, self._diffusion.coefficient
        if not isinstance(kappa, np.ndarray):  # the terms of F that κ enters are linear in it
            return -self._domain.integral(self._weighted_rows(diffusion)) / kappa
        if isinstance(diffusion, VaryingCoefficientOperator):
            with _without_warnings():
                values = self._by_varying_coefficient(diffusion)
        else:
            values = coefficient.no_flux_derivative(diffusion, self._z, self._v)
        if isinstance(self._operator, DriftOperator):
            values += self._by_coupling * nearest_coupling(diffusion) / np.where(kappa, kappa, 1)
        return self._as_field(-values)

    def _by_varying_coefficient(self, diffusion: VaryingCoefficientOperator) -> Array:
        """Return the derivative of zᵀ·(K·v − s) with respect to κ, without the flow's terms."""
        weights, far_field = OperatorDerivatives([(self._z, self._w)], self._z * self._w), None
        if not self._boundary.is_uniform:
            source = self._exterior[0]
            weights.products += [(-y, x) for y, x in source.by_operator.products]
            weights.correction -= source.by_operator.correction
            weights.far = -source.by_operator.far
            if self._boundary.has_far_formula:
                far_field = source.far_field, np.asarray(source.far_product)
        assert isinstance(self._transposed, VaryingCoefficientOperator)
        return coefficient.dirichlet_derivative(diffusion, self._transposed, weights, far_field)

    def _weighted_rows(self, diffusion: DiscreteOperator) -> Array:
        """Return z times the terms of F that depend on α and κ, at each node.

        `diffusion` is the problem's own operator, or one of a nearby order for a finite difference.
        """
        rows = diffusion.product(self._w)
        if not self._boundary.is_uniform:
            source = self._exterior[0]
            rows -= source.source if diffusion is self._diffusion else source.source_with(diffusion)
        rows *= self._z
        if isinstance(self._operator, DriftOperator):
            rows += self._by_coupling * nearest_coupling(diffusion)
        return rows

    @cached_property
    def _w(self) -> Array:
        """v minus a constant that does not affect the derivatives, and would only add round-off.

        That constant is the mean of v for a no-flux boundary, and otherwise the far field's level.
        """
        domain = self._domain
        constant = domain.mean(self._v) if domain.is_closed else self._boundary.far_field_level(0.0)
        return domain.apply_mask(self._v - constant) if constant else self._v

    @cached_property
    def _by_coupling(self) -> Array:
        """The derivative of z times the flow's terms with respect to `nearest_coupling`."""
        assert isinstance(self._operator, DriftOperator)
        return flow.by_coupling(self._operator, self._boundary, self._z, self._v)

    @cached_property
    def _exterior(self) -> tuple[SourceDerivatives, Array, float | None]:
        """The diffusion's `SourceDerivatives`, the gradient of zᵀ·s, and that gradient's error.

        The gradient is with respect to the exterior data, and includes the flow's part of s. The
        error is relative. It is None if the data is constant and a slope limiter is in use, since
        the gradient then holds only for smooth changes.
        """
        boundary, operator, z = self._boundary, self._operator, self._z
        has_nodes = self._domain.inside is not None
        if has_nodes and boundary.is_uniform:
            boundary = boundary.with_offset(np.zeros(z.shape))
        with PetscObjects(self._grid) as objects, _without_warnings():
            source = SourceDerivatives(objects, self._diffusion, self._transposed, boundary, z)
            by_data, is_flat, is_linear = source.by_data, source.is_flat, source.is_linear
            if isinstance(operator, DriftOperator) and has_nodes:
                carried, has_no_slope = flow.source_by_data(operator, boundary, z)
                variation = variation_of(operator, boundary, 0.0)
                by_data, is_flat = by_data + carried, is_flat or has_no_slope
                is_linear &= variation is not None and variation.smoothness == 1
            error = None if is_flat else 0.0
            if has_nodes and not (is_flat or is_linear):
                error = self._error_at_kinks(source, boundary, by_data)
            source.release()
        return source, by_data, error

    def _error_at_kinks(
        self, source: SourceDerivatives, boundary: BoundaryCondition, by_data: Array
    ) -> float:
        """Return the relative mismatch of `by_data` and a central difference of zᵀ·s.

        The difference is taken along a random change of the exterior data.
        """
        grid, offset = self._grid, np.asarray(boundary.offset(0.0))
        step = 1e-8 * (Field(grid, offset).norm("max") or 1.0)
        change = step * noise(*grid.coordinates, seed=1) * ~self._domain.mask
        mismatch = -float(np.vdot(by_data, change))
        for sign in (-1, 1):
            mismatch += sign / 2 * source.functional(sign * change)
            if isinstance(self._operator, DriftOperator):
                carried = flow_source(
                    self._operator, boundary.with_offset(offset + sign * change), 0.0
                )
                mismatch += sign / 2 * np.vdot(self._z, carried)
        size = step * euclidean_norm(grid, by_data)
        return abs(grid.comm.allreduce(mismatch)) / size if size else 0.0

    def _as_field(self, values: Array) -> Field:
        """Wrap a block as a field that has the domain's mask and volumes."""
        return self._domain.wrap_as_field(values, None)

    def _warn(self, text: str) -> None:
        """Log a warning on the first rank."""
        if self._grid.comm.rank == 0:
            logging.getLogger(__name__).warning(text)


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Keep operators that are set up again from repeating the warnings of the solve."""
    logger = logging.getLogger("fraclap_mpi")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
