"""A dense solution with the error that the package may make, and those of stationary problems."""

import dataclasses

import numpy as np
from numpy.linalg import norm

from .discrete import MATRIX_ERROR, SOURCE_ERROR
from .solving import Failure, Undecided

EPSILON = np.finfo(float).eps


@dataclasses.dataclass
class Reference:
    """The expected `values` in the domain, and the `allowed` error of each, in the norm `order`.

    The bounds are about proportional to `tolerance`, the one that the package was given.
    `repeatable` bounds the difference of two runs, if that is not just twice `allowed`.
    """

    values: dict
    allowed: dict
    tolerance: float
    order: float = 2
    repeatable: dict | None = None
    excuse: str | None = None  # a warning that announces an error beyond `allowed`

    def between_runs(self, perturbation=0):
        """By how much two runs may differ, if their data differ by this relative amount."""
        bounds = self.repeatable or {name: 2 * bound for name, bound in self.allowed.items()}
        # The change acts like a larger tolerance, and u itself changes by that much at least.
        return {
            name: bound
            + perturbation * (bound / self.tolerance + norm(self.values[name], self.order))
            for name, bound in bounds.items()
        }

    def require_close(self, found, expected, allowed, problem=None):
        """Compare two dictionaries of values. An array in `allowed` has a bound for each entry."""
        for name, bound in allowed.items():
            error = found[name] - expected[name]
            error = abs(error) if np.ndim(bound) else norm(error, self.order)
            if not np.all(error <= bound):
                error, bound = np.atleast_1d(error, bound)
                worst, size = np.argmax(error - bound), abs(expected[name]).max()
                message = (
                    f"{name} is off by {error[worst]:.3g}, where {bound[worst]:.3g} is allowed"
                )
                raise Failure(f"{message}; its size is {size:.3g}", problem)


def inverse_norm(matrix):
    """A bound on the 2-norm of the inverse, which is cheaper than the singular values."""
    inverse = np.linalg.inv(matrix)
    return np.sqrt(norm(inverse, 1) * norm(inverse, np.inf))


def uncertain_residual(system, v):
    """The part of a residual that stems from the errors of the dense K and s themselves."""
    products = MATRIX_ERROR * norm(abs(system.matrix) @ abs(v))
    data = 10 * EPSILON * norm(abs(system.matrix) @ abs(system.constant))
    return products + data + SOURCE_ERROR * norm(system.exterior_source)


def second_eigenvalue(system):
    """The diffusion's least eigenvalue after those that closed walls make 0."""
    values = np.linalg.eigvalsh(symmetrised(system, system.unknowns[0].diffusion))
    return min(values[values > MATRIX_ERROR * values[-1]], default=0)


def symmetrised(system, matrix):
    """The similar matrix that is symmetric if this one is so with the volumes as weights."""
    return matrix * np.sqrt(system.volumes[:, None] / system.volumes)


def poisson(system, answer):
    """The error is at most ‖(K + V)⁻¹‖ times the residual, which is rtol·‖b‖."""
    rtol, potential = system.problem.case["solver"]["rtol"], system.field("potential")
    matrix = system.matrix + np.diag(potential)
    b = system.field("f") + system.source(0) - potential * system.constant
    if system.problem.is_closed and not potential.any():
        # The sources balance, so this term only selects the solution of mean zero.
        matrix = matrix + second_eigenvalue(system) * system.volumes / system.volumes.sum()
    v = np.linalg.solve(matrix, b)
    u, scale, gain = v + system.constant, norm(b) * system.distortion, inverse_norm(matrix)
    if system.problem.is_corrected and system.problem.has_varying_exterior:
        # The unknown is then u − G, so b has the term (K + V)·G, where G extends data in [0, 1].
        scale += norm(abs(matrix).sum(axis=1))
    # A high wall in V inflates ‖b‖, but leaves the problem well conditioned. So it is no excuse.
    allowed = min(gain * rtol * scale, 1e-3 * norm(u)) + gain * uncertain_residual(system, v)
    return Reference({"u": u}, {"u": allowed + 10 * EPSILON * norm(u)}, rtol)


def eigen(system, answer):
    """Orthonormal vectors with the residuals R have eigenvalues within ‖R‖ of theirs (Kahan)."""
    rtol, potential = system.problem.case["solver"]["rtol"], system.field("potential")
    count = system.problem.case["problem"]["count"]
    matrix = system.matrix + np.diag(potential)
    values, vectors = np.linalg.eigh(symmetrised(system, matrix))
    values, vectors = values[:count], vectors[:, :count]
    scales = values + (abs(potential) - potential) @ vectors**2
    if system.problem.is_closed:
        scales += second_eigenvalue(system)
    round_off = MATRIX_ERROR * norm(system.matrix, 1) + 20 * EPSILON * abs(potential).max()
    allowed = rtol * norm(scales) + round_off + np.zeros(count)
    return Reference({"eigenvalues": values}, {"eigenvalues": allowed}, rtol)


def newton(function, jacobian, v):
    """A zero of `function` near v, to round-off, by Newton's method with a line search."""
    for _ in range(100):
        residual = function(v)
        step = np.linalg.solve(jacobian(v), residual)
        if norm(step) <= 1e-10 * norm(v):
            return v - step
        lengths = 0.5 ** np.arange(30)
        descents = (s for s in lengths if norm(function(v - s * step)) < norm(residual))
        v = v - next(descents, 1) * step
    raise Undecided("the dense Newton iteration did not converge")


def steady(system, answer):
    """The solution nearest to the answer. The error is ‖J⁻¹‖ times the residual, to first order."""
    rtol = system.problem.case["solver"]["rtol"]
    v = newton(lambda v: system.rate(0, v), lambda v: system.jacobian(0, v), system.joined(answer))
    u = v + system.constant
    round_off = 10 * EPSILON * norm(system.reaction_jacobian(0, v) @ u)
    # Cancellation within r, as in exp(u) − 1, shows in the residual that the reference has left.
    round_off += 2 * norm(system.rate(0, v))
    scale = norm(system.matrix @ v)
    if system.problem.is_closed:  # the size of the reaction's terms, and of Ku for a smooth u
        scale += norm(system.reaction(0, v)) + norm(system.reaction_jacobian(0, v) @ u)
        scale = system.distortion * (scale + second_eigenvalue(system) * norm(v))
    residual = rtol * scale + uncertain_residual(system, v) + round_off
    allowed = 2 * inverse_norm(system.jacobian(0, v)) * residual + 10 * EPSILON * norm(u)
    return Reference({"u": u}, {"u": allowed}, rtol)


def steady_system(system, answer):
    """Each species is within about 10·rtol of its size, apart from what round-off does."""
    rtol, lift = system.problem.case["solver"]["rtol"], np.zeros_like(system.matrix)
    start = system.field("initial") - system.constant
    if system.problem.keeps_total:  # this term vanishes only if the total is that of the guess
        lift += system.volumes / system.volumes.sum() * abs(system.matrix).max()
    v = newton(
        lambda v: system.rate(0, v) - lift @ (v - start),
        lambda v: system.jacobian(0, v) - lift,
        system.joined(answer),
    )
    u, inverse = v + system.constant, abs(np.linalg.inv(system.jacobian(0, v) - lift))
    noise = MATRIX_ERROR * abs(system.matrix) @ abs(v) + SOURCE_ERROR * abs(system.exterior_source)
    noise += 10 * EPSILON * (abs(system.reaction_jacobian(0, v)) + abs(system.matrix)) @ abs(u)
    sizes, errors = (
        system.split(abs(v) + 1e-6 * abs(system.constant)),
        system.split(inverse @ noise),
    )
    allowed = {
        name: 20 * rtol * size.max() * np.sqrt(system.size) + norm(errors[name])
        for name, size in sizes.items()
    }
    return Reference(system.split(u), allowed, rtol)
