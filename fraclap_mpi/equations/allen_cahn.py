"""The Allen–Cahn equation, u_t = −(−Δ)^(α/2) u − u(u² − 1)/δ^α, with u = −1 outside."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from fraclap_mpi.domain.boundary_condition import DefaultExterior, ExteriorData, FarField
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.parabolic import ParabolicEquation
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution
from fraclap_mpi.equations.base.time_dependent import Observer
from fraclap_mpi.errors import require_positive
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.mesh import Array, cache_blocked
from fraclap_mpi.operator.drift.flow import VectorSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.output import Destination, request_for
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme

_OUTER_PHASE = DefaultExterior(-1)


@with_shared_entries
def solve_allen_cahn(
    A: FractionalLaplacian,
    initial: FieldSource,
    *,
    delta: float,
    dt: float,
    end: float,
    drift: VectorSource = None,
    velocity: VectorSource = None,
    caputo: float | None = None,
    damped_start: bool = False,
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
    max_dt: float | None = None,
    observer: Observer | None = None,
    exterior: FieldSource = _OUTER_PHASE,
    far_field: FarField = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Evolution:
    """Solve the fractional Allen–Cahn equation from t = 0 to `end`.

    The equation in the domain, with u = −1 outside it by default, is::

        ∂u/∂t = −(−Δ)^(α/2) u − u·(u² − 1)/δ^α.

    Fixed steps are fully implicit Crank–Nicolson. With a `tolerance`, steps are backward
    differences of order 1 to 5, which mostly reach a given error much sooner.

    {field_like}

    Parameters
    ----------
    {A}
    initial : field_like
        The values of u at t = 0.
    delta : float
        The width δ of the interfaces between the phases u = −1 and u = 1.
    {dt_end}
    {flow}
    {caputo}
    {damped_start}
    {step_control}
    {observer}
    {exterior}
    {rtol}
    {solver}
    {exact}
    {output}

    Returns
    -------
    Evolution
        The final state ``u``, and ``diagnostics`` such as the mass and the energy of each step.

    {raises}

    Examples
    --------
    A bubble of the phase u = 1 shrinks, and the energy falls at every step.

    >>> import numpy as np
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1), (-1, 1)], n=32), alpha=1.5)
    >>> bubble = "tanh((0.5 - hypot(x, y))/0.1)"
    >>> run = fl.solve_allen_cahn(A, bubble, delta=0.1, dt=0.005, end=0.05)
    >>> bool((np.diff(run.diagnostics["energy"]) < 0).all())
    True
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    equation = AllenCahn(
        delta,
        initial=initial,
        dt=dt,
        end=end,
        tolerance=tolerance,
        absolute_tolerance=absolute_tolerance,
        max_dt=max_dt,
        observer=observer,
        drift=drift,
        velocity=velocity,
        caputo=caputo,
        damped_start=damped_start,
        exact=exact,
    )
    return equation.solve(
        discrete_operator(A), settings, request_for(output), ExteriorData(exterior, far_field)
    )


class AllenCahn(ParabolicEquation):
    """The equation "allen-cahn", whose reaction comes from a double-well potential."""

    name = "allen-cahn"
    keys: ClassVar[Mapping[str, Key]] = {
        "problem.delta": Key("number", is_constant=True),
        **ParabolicEquation.keys,
    }
    default_exterior = -1.0

    def __init__(self, delta: float, **shared: Any) -> None:
        super().__init__(**shared)
        self.delta = require_positive("delta", delta)

    def make_reaction(self, problem: Problem) -> Reaction:
        with np.errstate(over="ignore"):
            self._well = DoubleWell(np.power(self.delta, -problem.operator.order))
        return self._well

    def diagnostics(self, scheme: TimeScheme) -> dict[str, float]:
        system = scheme.system
        if not system.species[0].operator.is_self_adjoint:  # the equation is then no gradient flow
            return {}
        density = self._well.potential(scheme.v + system.background)
        return {"energy": system.energy(scheme.v, scheme.quadratic_form(), density, scheme.time)}


class DoubleWell(Reaction):
    """The reaction r = −W′(u) of the double-well potential W = strength·(u² − 1)²/4."""

    def __init__(self, strength: Array | float) -> None:
        self._strength = strength

    def rate(self, u: Array, time: float) -> Array:
        result = np.empty(u.shape)
        for rate, values, strength in self._cache_blocks(result, u):
            np.multiply(values, values, out=rate)
            np.subtract(1, rate, out=rate)
            rate *= values
            rate *= strength
        return result

    def jacobian(
        self, u: Array, time: float, rate: Array, scale: Array, relative_step: float = 0.0
    ) -> NodeMatrix:
        result = np.empty(u.shape)
        for derivative, values, strength in self._cache_blocks(result, u):
            np.multiply(values, values, out=derivative)
            derivative *= -3 * strength
            derivative += strength
        return {(0, 0): result[0]}

    def potential(self, u: Array) -> Array:
        """Return W(u) at each node."""
        result = np.empty(u.shape)
        for potential, values, strength in self._cache_blocks(result, u):
            np.multiply(values, values, out=potential)
            potential -= 1
            potential *= potential
            potential *= strength / 4
        return result

    def _cache_blocks(self, result: Array, u: Array) -> Iterator[list[Any]]:
        """Yield matching cache-sized pieces of the result, of u and of the strength."""
        if isinstance(self._strength, np.ndarray):
            return cache_blocked(result, u, self._strength.reshape(u.shape))
        return ([*pieces, self._strength] for pieces in cache_blocked(result, u))
