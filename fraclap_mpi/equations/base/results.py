"""What the solvers return. Every rank gets the same numbers, and its own block of each field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from fraclap_mpi.equations.sensitivity.sensitivities import Sensitivities
from fraclap_mpi.equations.sensitivity.solved_problem import SolvedProblem
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.point_weights import point_weight
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.fields.validation import real_values, require_finite
from fraclap_mpi.grid.mesh import Array


@dataclass(eq=False)
class _PrintableResult:
    """A result that prints one attribute on each line."""

    def __repr__(self) -> str:
        """List the attributes. This is not collective, so one rank may print a result alone."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        lines = [f"  {name}: {_brief(v)}" for name, v in values.items() if v is not None]
        return "\n".join([type(self).__name__, *lines])


def _brief(value: object) -> str:
    """Describe an attribute's value in one line."""
    if isinstance(value, list):
        return f"{len(value)} fields"
    if isinstance(value, dict):
        entries = (f"{k} = {v:.6g}" if isinstance(v, int | float) else k for k, v in value.items())
        return ", ".join(entries)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class _WithSpecies(_PrintableResult):
    """A result whose species can be looked up by name."""

    u: Field

    def __getitem__(self, name: str) -> Field:
        """Return the field of the species with this name, or raise `InputError`."""
        fields = fields_of(self)
        if name not in fields:
            raise InputError(f"There is no species {name!r}. Choose from: {', '.join(fields)}.")
        return fields[name]


@dataclass(eq=False, repr=False)
class Solution(_WithSpecies):
    """The result of `solve_poisson` or `solve_steady`.

    Attributes
    ----------
    u : Field
        The solution on the whole box, with the exterior data outside the domain. In a system it is
        the species named u, or else the first.
    iterations : int
        The number of Krylov iterations, or for a steady problem of Newton's steps.
    residual : float
        The final residual's 2-norm, relative to that of the right-hand side.
    errors : dict or None
        The largest error "max" and the discrete L² error "l2" in the domain, if the solver
        was given an ``exact`` solution.
    trivial : bool or None
        For a steady problem, whether u is only the constant that it has outside the domain.
    species : dict
        The field of each species by its name. Only the solution of a system has this attribute.
        Indexing with a name gives one field.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=64), alpha=1)
    >>> solution = fl.solve_poisson(A, f=1, exact="sqrt(1 - x^2)")
    >>> solution.residual < 1e-8 and solution.errors["l2"] < 0.02
    True
    """

    u: Field
    iterations: int
    residual: float
    errors: dict[str, float] | None = None
    trivial: bool | None = None

    def sensitivities(self, weight: FieldSource, *, at: Any = None) -> Mapping[str, Any]:
        """Return the derivatives of ``J = ∫ weight·u`` with respect to the problem's data.

        They come from one adjoint solve, and are those of the computed J, which is
        ``u.dot(weight)``. The sensitivity to the data p is a field S with ``δJ = ∫ S·δp``, which
        is ``S.dot(δp)``. If an order or a coefficient p is one number, it is the number dJ/dp.

        The call is collective. A field is computed when it is first looked up, which is collective
        too. If a derivative does not exist, looking it up raises an `InputError`.

        Parameters
        ----------
        weight : field_like
            The weight on the whole box. With `at`, a number, or an array with one for each point.
        at : sequence of array_like, optional
            The coordinates x, y, z of points in the domain, the same on every rank. J is then
            ``sum(weight * u(*at))``.

        Returns
        -------
        mapping
            The sensitivities to "f", "potential", "exterior", "coefficient" and "alpha". In a
            steady problem, the first two are to terms f − V·u that are added to the reaction.
            "exterior" is to the data at the box's nodes outside the domain, at a fixed far field.

        Raises
        ------
        InputError
            If the weight cannot be used, or the solution is that of a system or from a pickle.
        ConvergenceError
            If the adjoint solve misses the tolerance.

        Examples
        --------
        On (−1, 1) with α = 1 and f = 1, the integral of u is π/(2κ).

        >>> import fraclap_mpi as fl
        >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=200), 1, boundary_correction=True)
        >>> found = fl.solve_poisson(A, f=1).sensitivities(1)
        >>> round(found["coefficient"], 2), round(found["f"].integral(), 2)
        (-1.57, 1.57)
        """
        solved: SolvedProblem | None = vars(self).get("_solved")
        if solved is None:
            raise InputError(
                "This solution has no sensitivities. They need the result of a Poisson or steady "
                "solve for one species that diffuses, and a pickle or a copy lacks their data. "
                "Solve again, which for a finished run directory only reads the result."
            )
        if at is not None:
            return Sensitivities(solved, point_weight(solved.u, weight, at))
        values = real_values(solved.grid, weight, "weight")
        require_finite(solved.grid, values, "weight")
        return Sensitivities(solved, values)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the problem out of a pickle, since its functions and plans cannot be stored."""
        return {name: value for name, value in vars(self).items() if name != "_solved"}


@dataclass(eq=False, repr=False)
class SystemSolution(Solution):
    """The `Solution` of a steady system.

    It is a class of its own because programs tell results apart by whether they have `species`.
    """

    species: dict[str, Field] = field(kw_only=True)


def fields_of(result: _WithSpecies) -> dict[str, Field]:
    """Return a result's fields by name, which are its species or else u alone."""
    return getattr(result, "species", None) or {"u": result.u}


def remember_problem(solution: Solution, solved: SolvedProblem) -> None:
    """Give a solution what its sensitivities need."""
    vars(solution)["_solved"] = solved


@dataclass(eq=False, repr=False)
class Evolution(_WithSpecies):
    """The result of a run in time.

    Attributes
    ----------
    u : Field
        The state at `time`. In a system it is the species named u, or else the first.
    time : float
        The time that the run has reached.
    steps : int
        The number of time steps.
    iterations : int
        The number of Krylov iterations in all steps together.
    finished : bool
        False if an observer stopped the run before its end.
    diagnostics : dict of str to numpy.ndarray
        Columns such as "time", "mass", "min" and "max", with one entry for the initial state
        and one for each step.
    errors : dict or None
        The largest error "max" and the discrete L² error "l2" in the domain, if the solver
        was given an ``exact`` solution.
    species : dict or None
        In a system, the field of each species by its name. Indexing with a name gives one.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=64), alpha=1)
    >>> run = fl.solve_reaction_diffusion(A, "1 - x^2", dt=0.25, end=1)
    >>> run.steps, run.diagnostics["time"].tolist()
    (4, [0.0, 0.25, 0.5, 0.75, 1.0])
    """

    u: Field
    time: float
    steps: int
    iterations: int
    finished: bool
    diagnostics: dict[str, Array]
    errors: dict[str, float] | None = None
    species: dict[str, Field] | None = None


@dataclass(eq=False, repr=False)
class Eigenpairs(_PrintableResult):
    """The result of `solve_eigen`.

    Attributes
    ----------
    values : numpy.ndarray
        The eigenvalues in increasing order, with repeated ones repeated.
    functions : list of Field
        Their eigenfunctions, normalised so that ``u.norm()`` is 1.
    iterations : int
        The number of LOBPCG iterations.
    residual : float
        The largest relative residual among the pairs.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=64), alpha=1)
    >>> modes = fl.solve_eigen(A, count=2)
    >>> round(modes.functions[0].norm(), 12), modes.values.round(1).tolist()
    (1.0, [1.2, 2.8])
    """

    values: Array
    functions: list[Field]
    iterations: int
    residual: float


Result = Solution | Evolution | Eigenpairs


@dataclass(eq=False, repr=False)
class Step(_WithSpecies):
    """The state of a run in time, as its observer sees it.

    Attributes
    ----------
    step : int
        The number of steps so far, which is 0 for the initial state.
    time : float
        The current time.
    diagnostics : dict of str to float
        This step's diagnostics, such as "mass", "min" and "max".
    u : Field
        A copy of the current state. In a system it is the species named u, or else the first.
    species : dict or None
        In a system, the field of each species by its name. Indexing with a name gives one.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=64), alpha=1)
    >>> def has_halved(step):
    ...     return step.u.max() < 0.5
    >>> run = fl.solve_reaction_diffusion(A, "1 - x^2", dt=0.1, end=5, observer=has_halved)
    >>> run.finished, run.time
    (False, 0.6)
    """

    step: int
    time: float
    diagnostics: dict[str, float]
    u: Field
    species: dict[str, Field] | None = None
