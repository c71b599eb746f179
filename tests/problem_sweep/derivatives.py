"""The checks of a stationary solution's gradient and of its sensitivities."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from numpy.linalg import norm

import fraclap_mpi as fl

from .discrete import MATRIX_ERROR, System
from .problem import AXES, Dice, Table, evaluate, is_number
from .reference import second_eigenvalue
from .solving import Failure, Undecided, collected_warnings

STEP = 2e-5


def has_derivatives(problem):
    is_stationary = problem.case["equation"] in ("poisson", "steady")
    return is_stationary and "species" not in problem.case and hasattr(fl.Solution, "sensitivities")


def solution_of(problem):
    with tempfile.TemporaryDirectory() as folder, collected_warnings():
        return fl.run_case(problem.with_files(Path(folder)))


def gradient(trial):
    """On each run of nodes along a line that lie all inside or all outside, it is NumPy's."""
    problem, nodes = trial.problem, trial.problem.nodes
    u = solution_of(problem).u
    found = u.gradient() if nodes.ndim > 1 else [u.gradient()]
    for axis, slopes in enumerate(found):
        arrays = u.gather(), problem.inside.reshape(nodes.shape), slopes.gather()
        lines = (np.moveaxis(array, axis, -1).reshape(-1, nodes.shape[axis]) for array in arrays)
        for values, inside, line in zip(*lines, strict=True):
            ends = [0, *np.flatnonzero(np.diff(inside)) + 1, len(inside)]
            for run in (slice(a, b) for a, b in itertools.pairwise(ends) if b - a > 1):
                error = abs(line[run] - np.gradient(values[run], nodes.h)).max()
                if not error <= 1e-12 * abs(values).max() / nodes.h:
                    raise Failure(f"the gradient along {AXES[axis]} is off by {error:.3g}")


def sensitivity(trial):
    """One sensitivity is z·δF, with the dense adjoint z and a difference of dense residuals F."""
    problem, system, dice = trial.problem, trial.system, Dice(trial.problem.seed, 6)
    nodes, inside = problem.nodes, problem.inside
    u, potential = trial.reference.values["u"], system.field("potential")
    v, matrix = u - system.constant, system.matrix + np.diag(potential)
    if problem.case["equation"] == "steady":
        matrix = -system.jacobian(0, v)
    weight = dice.uniform(-0.5, 1, len(inside))
    rhs = system.volumes * weight[inside]
    is_floating = (
        problem.is_closed and problem.case["equation"] == "poisson" and not potential.any()
    )
    if is_floating:  # u has the mean zero, and a constant is taken from f
        mean = system.volumes / system.volumes.sum()
        matrix, rhs = matrix + second_eigenvalue(system) * mean, rhs - rhs.sum() * mean
    z = np.linalg.solve(matrix.T, rhs) * nodes.h**nodes.ndim
    if is_floating:
        z -= z.sum() * mean
    orders = evaluate(problem.case["alpha"], nodes.points)
    names = {"f": 1, "potential": 1 - is_floating, "coefficient": 2}
    names["alpha"] = 3 * (orders.max() < 2 - STEP)
    names["exterior"] = 3 * (not problem.is_closed and not inside.all())
    name, direction = dice.weighted(names), dice.uniform(0, 1, len(inside))
    expected = noise = 0
    if name in ("f", "potential"):
        change = direction[inside] * (1 if name == "f" else -u)
    else:
        direction, variants = changed(trial, name, direction)
        systems = [System(variant) for variant in variants]
        below, above = (each.source(0) - each.matrix @ v for each in systems)
        change = (above - below) / (2 * STEP)
        noise = MATRIX_ERROR / STEP * abs(z) @ (abs(system.matrix) @ abs(v) + abs(system.source(0)))
    if name == "exterior":
        expected = (weight * direction)[~inside].sum() * nodes.h**nodes.ndim
    expected += z @ change
    found = derivative(problem, name, weight, direction)
    solve_error = trial.reference.allowed["u"] / (norm(v) or np.inf)
    allowed = (1e-6 + 10 * solve_error) * (norm(z) * norm(change) + abs(expected)) + noise
    if not abs(found - expected) <= allowed:
        raise Failure(f"the sensitivity to {name} gives {found:.9g}, and not {expected:.9g}")


def changed(trial, name, direction):
    """A direction for the data, and the problems a step before and after it."""
    problem, nodes = trial.problem, trial.problem.nodes
    key, value, fixed = name, problem.case.get(name, 1), {}
    if name == "exterior":
        domain = problem.case["domain"]
        key, value = "domain.exterior", Table(trial.answer.values["u"].reshape(nodes.shape))
        fixed["domain.far_field"] = domain.get("far_field", domain.get("exterior", 0))
    if is_number(value):
        direction = value if name == "coefficient" else 1
        values = [value + step * direction for step in (-STEP, STEP)]
    elif isinstance(value, Table) and value.axes is None:
        table = direction.reshape(nodes.shape)
        values = [Table(value.values + step * table) for step in (-STEP, STEP)]
    elif isinstance(value, Table):
        direction = np.ones(len(direction))
        values = [Table(value.values + step, value.axes) for step in (-STEP, STEP)]
    else:  # a bump that is 0 beyond the box, where a formula is held fixed
        sides = zip(AXES, nodes.box, strict=False)
        bump = "*".join(
            f"({x} > {a})*({x} < {b})*sin(3*({x} - {a})/{b - a})" for x, (a, b) in sides
        )
        direction = evaluate(bump, nodes.points)
        values = [f"{value} + {step}*{bump}" for step in (-STEP, STEP)]
    return direction, [problem.changed({key: each, **fixed}) for each in values]


def derivative(problem, name, weight, direction):
    """The package's derivative in a direction."""
    shape, solution = problem.nodes.shape, solution_of(problem)
    with collected_warnings() as warnings:
        try:
            found = solution.sensitivities(weight.reshape(shape))[name]
        except fl.InputError as error:
            if "faded" not in str(error) and "kink of the limiter" not in str(error):
                raise
            raise Undecided("the package says that there is no derivative") from None
    if warnings:
        raise Undecided("a warning says that the derivative is uncertain")
    return found * direction if is_number(found) else found.dot(direction.reshape(shape))
