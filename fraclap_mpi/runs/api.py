"""The solvers as scripts call them. All are collective.

They share these keywords:

- `exterior`: u outside the domain. A number, or any field on the box's nodes; in time-dependent
  problems a function may take t last. `far_field` is u beyond the box, if `exterior` is no number.
- `rtol`: the bound on the unpreconditioned residual, relative to the right-hand side.
- `max_iterations`: for one linear or eigenvalue solve. Reaching it raises `ConvergenceError`.
- `preconditioner`: "auto", "sine", "multigrid" or "none".
- `exact`: a known solution, against which the result's `errors` are measured.
- `output`: a directory or an `Output`. The same call then resumes an unfinished run there.
"""

from __future__ import annotations

import os

from fraclap_mpi.grid.sources import FieldSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, scheme_of
from fraclap_mpi.runs.evolution import EvolutionRun, Observer
from fraclap_mpi.runs.output import Output
from fraclap_mpi.runs.problem import Problem
from fraclap_mpi.runs.results import Eigenpairs, Evolution, Solution
from fraclap_mpi.runs.run import Launch
from fraclap_mpi.runs.steady import run_eigen, run_poisson
from fraclap_mpi.solvers.reaction import AllenCahn, GivenReaction
from fraclap_mpi.solvers.settings import MAX_ITERATIONS, RTOL, Schedule, Settings

Destination = Output | str | os.PathLike[str] | None


def solve_poisson(
    A: FractionalLaplacian,
    f: FieldSource,
    *,
    exterior: FieldSource = 0.0,
    far_field: float | None = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Solution:
    """Solve (−Δ)^(α/2) u = f in A's domain.

    On (−1, 1) with α = 1 and f = 1, the solution is sqrt(1 − x²):

    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=1000), alpha=1)
    >>> round(fl.solve_poisson(A, f=1).u.max(), 2)
    1.0
    """
    settings = Settings(rtol, max_iterations, preconditioner)
    problem = Problem("poisson", scheme_of(A), settings, exterior, far_field, exact)
    return run_poisson(problem, f, _launch(output))


def solve_allen_cahn(
    A: FractionalLaplacian,
    initial: FieldSource,
    *,
    delta: float,
    dt: float,
    end: float,
    damped_start: bool = False,
    observer: Observer | None = None,
    exterior: FieldSource = -1.0,
    far_field: float | None = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Evolution:
    """Step u_t = −(−Δ)^(α/2) u − u(u² − 1)/δ^α from t = 0 to `end` by Crank–Nicolson.

    `damped_start` smooths rough initial data. `observer` gets each `Step`, and True stops the run.
    """
    settings = Settings(rtol, max_iterations, preconditioner)
    schedule = Schedule(dt, end, damped_start)
    problem = Problem("allen-cahn", scheme_of(A), settings, exterior, far_field, exact, end)
    run = EvolutionRun(problem, initial, AllenCahn(delta, A.alpha), schedule, observer)
    return run.run(_launch(output))


def solve_reaction_diffusion(
    A: FractionalLaplacian,
    initial: FieldSource,
    reaction: FieldSource = 0.0,
    *,
    dt: float,
    end: float,
    damped_start: bool = False,
    observer: Observer | None = None,
    exterior: FieldSource = 0.0,
    far_field: float | None = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Evolution:
    """Step u_t = −(−Δ)^(α/2) u + r, as `solve_allen_cahn` does.

    `reaction` is r(u), r(u, t), r(u, x, y) or r(u, x, y, t), with z after y in 3D. It works node
    by node, and needs no derivative.
    """
    settings = Settings(rtol, max_iterations, preconditioner)
    schedule = Schedule(dt, end, damped_start)
    problem = Problem("reaction-diffusion", scheme_of(A), settings, exterior, far_field, exact, end)
    run = EvolutionRun(problem, initial, GivenReaction(A.grid, reaction), schedule, observer)
    return run.run(_launch(output))


def solve_eigen(
    A: FractionalLaplacian,
    count: int = 6,
    *,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    output: Destination = None,
) -> Eigenpairs:
    """The `count` smallest eigenvalues of A, repeated ones included. This needs SLEPc."""
    problem = Problem("eigen", scheme_of(A), Settings(rtol, max_iterations, preconditioner))
    return run_eigen(problem, count, _launch(output))


def _launch(output: Destination) -> Launch | None:
    if output is None:
        return None
    return Launch(output if isinstance(output, Output) else Output(output))
