"""The entries that the docstrings of the `solve_*` functions have in common."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_ENTRIES = {
    "A": """A : FractionalLaplacian
    The operator, which also sets the grid and the domain.""",
    "field_like": """A *field_like* argument is a number, an expression such as ``"exp(-x^2)"``,
a function of x, y, z, an array over all nodes, a `Field`, a `pathlib.Path` or a
`FieldFile`. The call is collective: every rank of the grid must make it.""",
    "dt_end": """dt : float
    The length of a time step. With a `tolerance`, it is only the first that is tried.
end : float
    The final time. The run starts at t = 0, and its last step ends exactly here.""",
    "caputo": """caputo : float, optional
    An order β in (0, 1]. Caputo's derivative of that order then takes the place of ∂u/∂t,
    as in subdiffusion. Below 1, all steps are by an L-stable Runge–Kutta method of order 2,
    and each unknown keeps 40 fields of history, however long the run is.""",
    "damped_start": """damped_start : bool, default False
    With fixed steps, replace each of the first two by two backward Euler steps of half the
    length. This damps the oscillations that Crank–Nicolson shows on rough initial data.""",
    "step_control": """tolerance : float, optional
    Let the steps adapt, so that the error is roughly this fraction of the largest absolute
    value of each unknown. Without it, the steps have the length `dt`, and a warning says
    if their estimated error exceeds 1 %.
absolute_tolerance : float, optional
    With a `tolerance`, an error that is accepted in any step, in the units of the unknown.
    The default is round-off, relative to the largest size that the unknown reaches,
    or none for an unknown that could grow again after it has all but died out.
max_dt : float, optional
    The longest step. Give one if a Python function of t has a pulse shorter than `dt`,
    or than a thousandth of the run.""",
    "observer": """observer : callable, optional
    Called on every rank with a `Step`, at t = 0 and after each step. If it returns
    True on any rank, the run stops, and the result's ``finished`` is False.""",
    "exterior": """exterior : field_like, optional
    The values of u on the box's nodes outside the domain. Where the equation has a
    time, a function may take t last. The default is `far_field` if that is a formula.
far_field : float, str or callable, optional
    The values of u beyond the box: a number, an expression or a function. The default
    is `exterior` if that is a number.""",
    "flow": """drift : list of field_like, optional
    A vector field b, with one entry for each axis. The term ``−b·∇u`` is added to the operator,
    as for exit times and escape probabilities of the process dX = b dt + jumps. In a
    time-dependent equation, a function may take t as its last argument.
velocity : list of field_like, optional
    A vector field b likewise, in place of `drift`. The term ``∇·(b·u)`` is added to the
    operator, which carries a density along b, as in the Fokker–Planck equation.""",
    "rtol": """rtol : float, default 1e-8
    The bound on the residual's 2-norm, relative to that of the right-hand side.""",
    "solver": """max_iterations : int, default 10000
    The most iterations of one linear or eigenvalue solve.
preconditioner : {"auto", "sine", "multigrid", "none"}, default "auto"
    The sine transform suits boxes and short time steps. Multigrid suits other domains
    at larger α, and a coefficient that jumps. "auto" chooses between the two.""",
    "exact": """exact : field_like, optional
    A known solution, which may depend on t. The result's ``errors`` then holds the
    largest error and the discrete L² error in the domain.""",
    "output": """output : str, path or Output, optional
    A run directory for results and checkpoints. The same call then resumes an
    unfinished run there, or returns the finished result. By default nothing is written.""",
    "raises": """Raises
------
InputError
    If an argument cannot be used, or the directory holds another problem.
ConvergenceError
    If a solve or a time step misses its tolerance.
StorageError
    If a result or a checkpoint cannot be written or read back.
Interrupted
    If a signal or the budget of wall time has stopped the run at a checkpoint.""",
}


def with_shared_entries(function: Function) -> Function:
    """Replace each line "{name}" in a function's docstring by the shared entry of that name."""
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = re.sub(r"(?m)^\{(\w+)\}$", lambda line: _ENTRIES[line[1]], text)
    return function
