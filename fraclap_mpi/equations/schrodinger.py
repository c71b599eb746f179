"""The Schrödinger equation, i·ψ_t = (−Δ)^(α/2) ψ + V·ψ + g·|ψ|^(2p)·ψ, with ψ = 0 outside."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fraclap_mpi.domain.boundary_condition import ExteriorData
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution
from fraclap_mpi.equations.base.time_dependent import Observer, TimeDependentEquation
from fraclap_mpi.errors import require_number, require_positive
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, SolverSettings
from fraclap_mpi.runs.identity import Identity, fingerprint, fingerprint_in_time
from fraclap_mpi.runs.output import Destination, request_for
from fraclap_mpi.solvers.timestepping.adaptive.runge_kutta import DormandPrince
from fraclap_mpi.solvers.timestepping.fixed.conservative import ConservativeCrankNicolson
from fraclap_mpi.solvers.timestepping.potential import Potential
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.wave import Interaction, WaveSystem

# Mass and energy are conserved only up to each step's residual, hence the tight default.
_RTOL = 1e-13


@with_shared_entries
def solve_schrodinger(
    A: FractionalLaplacian,
    initial: FieldSource,
    *,
    dt: float,
    end: float,
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
    max_dt: float | None = None,
    potential: FieldSource | None = None,
    interaction: float = 0.0,
    power: float = 1.0,
    observer: Observer | None = None,
    rtol: float = _RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Evolution:
    """Solve the fractional Schrödinger equation from t = 0 to `end`.

    The equation in the domain, with ψ = 0 outside it, is::

        i·∂ψ/∂t = (−Δ)^(α/2) ψ + V·ψ + g·|ψ|^(2p)·ψ.

    Fixed steps are the form of Crank–Nicolson that conserves mass and energy, by Delfour, Fortin
    and Payre. With a `tolerance`, steps are explicit, by Dormand and Prince's pair of order 8.
    That is much faster on the coarse grids that smooth waves need, and a warning says where not.

    {field_like}

    Parameters
    ----------
    {A}
    initial : field_like
        The values of ψ at t = 0, which may be complex.
    {dt_end}
    {step_control}
    potential : field_like, optional
        The potential V, which may depend on t. The default is 0. It may be complex: a negative
        imaginary part absorbs the wave, and a positive one amplifies it, with a warning.
    interaction : float, default 0
        The strength g of the nonlinear term. It is negative for a focusing one.
    power : float, default 1
        The exponent p. The default gives the cubic equation.
    {observer}
    rtol : float, default 1e-13
        The bound on a fixed step's relative residual. With a real potential that does not change,
        mass and energy are conserved that well.
    {solver}
    {exact}
    {output}

    Returns
    -------
    Evolution
        The final ψ as the complex field ``u``, and the mass and the energy of each step.

    {raises}

    Examples
    --------
    >>> import numpy as np
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-8, 8)], n=64), alpha=1.5)
    >>> run = fl.solve_schrodinger(A, "exp(-x^2 + 2j*x)", interaction=-1, dt=0.1, end=1)
    >>> bool(np.ptp(run.diagnostics["energy"]) < 1e-11)
    True

    With an absorbing layer beyond x = 3, the packet leaves the box.

    >>> layer = "-0.3j * max(abs(x) - 3, 0)^2"
    >>> run = fl.solve_schrodinger(A, "exp(-x^2/2 + 4j*x)", potential=layer, dt=0.02, end=4)
    >>> bool(run.diagnostics["mass"][-1] < 1e-3)
    True
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    equation = Schrodinger(
        initial,
        potential,
        interaction,
        power,
        dt=dt,
        end=end,
        tolerance=tolerance,
        absolute_tolerance=absolute_tolerance,
        max_dt=max_dt,
        observer=observer,
        exact=exact,
    )
    return equation.solve(discrete_operator(A), settings, request_for(output), ExteriorData())


class Schrodinger(TimeDependentEquation):
    """The equation "schrodinger", for one complex wave function."""

    name = "schrodinger"
    keys: ClassVar[Mapping[str, Key]] = {
        "problem.initial": Key("field", may_be_complex=True),
        "problem.potential": Key("field", None, of_time=True, may_be_complex=True),
        "problem.interaction": Key("number", 0.0),
        "problem.power": Key("number", 1.0),
        "problem.exact": Key("field", None, of_time=True, may_be_complex=True),
        **TimeDependentEquation.keys,
    }
    default_rtol = _RTOL
    vanishes_outside = is_complex = needs_symmetry = True
    fields_in_memory = 88
    fields_in_state = 4

    def __init__(
        self,
        initial: FieldSource,
        potential: FieldSource | None,
        interaction: float,
        power: float,
        **stepping: Any,
    ) -> None:
        super().__init__(**stepping)
        self._initial, self._given_potential = initial, potential
        if self.schedule.tolerance:
            self.fields_in_memory, self.fields_in_state = 44, 2
        self.interaction = require_number("interaction", interaction)
        self.power = require_positive("power", power)

    def prepare(self, problem: Problem) -> None:
        wave = problem.domain.values(self._initial, "initial", may_be_complex=True)
        self.initial_state = np.stack([wave.real, wave.imag])
        self._potential = Potential(problem.domain, self._given_potential, problem.sample_times)

    def make_scheme(self, problem: Problem, objects: PetscObjects) -> TimeScheme:
        (wave,), interaction = problem.species, Interaction(self.interaction, self.power)
        system = WaveSystem(objects, wave, self._potential, interaction)
        if self.schedule.tolerance:
            return DormandPrince(system, self.schedule)
        return ConservativeCrankNicolson(system, self.schedule, problem.settings)

    def measure(self, scheme: TimeScheme) -> dict[str, float]:
        assert isinstance(scheme.system, WaveSystem)
        return scheme.system.invariants(scheme.v, scheme.quadratic_form(), scheme.time)

    def identity(self, problem: Problem) -> Identity:
        grid, potential = problem.grid, self._potential
        return {
            **super().identity(problem),
            "problem.initial (real part)": fingerprint(grid, self.initial_state[0]),
            "problem.initial (imaginary part)": fingerprint(grid, self.initial_state[1]),
            "problem.potential": fingerprint_in_time(
                grid, potential.signature, self.end * potential.uses_time, potential.formula
            ),
        }
