"""Dense solutions of time-dependent problems, with the error that the package may make."""

import itertools

import numpy as np
from numpy.linalg import norm
from scipy import integrate, linalg

from .reference import EPSILON, Reference, newton, uncertain_residual
from .solving import Undecided, is_second_release

ABOUT = 10  # the factor by which an error may exceed what the manual says it is "about"
MOST_EVALUATIONS = 20_000


def just_within(start, stop):
    """An interval's ends, moved inwards so that data that jumps there has its inner value."""
    return start + 1e-14 * stop, stop - 1e-14 * stop


def trajectory(problem, rate, initial, jacobian=None, **options):
    """The times and states of SciPy's integrator, which starts afresh at each switch and peak."""
    stops = sorted(
        {0, *problem.times_of(problem.switches | problem.peaks), problem.case["time"]["end"]}
    )
    times, states, calls = [0.0], [initial], itertools.count()

    def counted_rate(t, v):
        if next(calls) > MOST_EVALUATIONS:
            raise Undecided("the reference takes too many steps")
        return rate(t, v)

    options |= {"method": "Radau", "jac": jacobian} if jacobian else {"method": "DOP853"}
    for interval in itertools.pairwise(stops):
        part = integrate.solve_ivp(counted_rate, just_within(*interval), states[-1], **options)
        if not part.success:
            raise Undecided("the reference's integrator failed")
        times.extend(part.t[1:])
        states.extend(part.y.T[1:])
    return np.array(times), np.array(states)


def propagated(system, times, states):
    """How errors that are made on the way show at the end, in the largest value of each species.

    With Φ(s) the linearised flow from the time s to the end, this returns the largest over s of
    ‖Φ(s)‖ times the species' sizes at s, and the largest of ‖Φ(s)‖ itself. Φ is a product of
    exponentials of the mean Jacobian, over a few groups of the reference's steps.
    """
    count = len(system.names)
    sizes = abs(states + system.constant).reshape(len(times), count, -1).max(axis=2)
    sizes = np.maximum(sizes, abs(system.constant[:: system.size]))
    flow, relative, absolute = np.eye(states.shape[1]), sizes[-1], np.ones(count)
    marks = np.unique(np.linspace(0, len(times) - 1, 9).astype(int))
    for first, last in reversed(list(itertools.pairwise(marks))):
        samples = np.unique(np.linspace(first, last, 5).astype(int))
        exponent = sum(
            (times[b] - times[a]) * system.jacobian(times[b], states[b])
            for a, b in itertools.pairwise(samples)
        )
        flow = flow @ linalg.expm(exponent)
        gains = abs(flow).reshape(count, system.size, count, -1).sum(axis=3).max(axis=1)
        relative = np.maximum(relative, gains @ sizes[first : last + 1].max(axis=0))
        absolute = np.maximum(absolute, gains.sum(axis=1))
    if not np.isfinite(absolute).all():
        raise Undecided("the equation amplifies errors beyond any bound")
    return relative, absolute, sizes.max(axis=0)


def radau(system, rtol):
    """The final u by Radau's method, what `propagated` says of it, and its absolute error."""
    initial, atol = system.field("initial") - system.constant, 1e-5 * rtol
    times, states = trajectory(
        system.problem, system.rate, initial, system.jacobian, rtol=rtol, atol=atol
    )
    return states + system.constant, *propagated(system, times, states), ABOUT * atol + 1e-11


def adaptive(system, answer):
    """The error is about the tolerance, times the size of u and the growth of perturbations."""
    time, steps = system.problem.case["time"], len(answer.diagnostics["time"]) - 1
    tolerance = time["tolerance"]
    states, relative, absolute, _, floor = radau(system, tolerance / 30)
    factor = max(ABOUT, steps) if is_second_release() else ABOUT
    floor += steps * time.get("absolute_tolerance", 0)
    allowed = dict(zip(system.names, factor * tolerance * relative + floor * absolute, strict=True))
    return Reference(system.split(states[-1]), allowed, tolerance, order=np.inf)


def unannounced(system, answer):
    """Fixed steps warn if they estimate an error above 1 % of the largest norm that u has had."""
    states, _, growth, largest, _ = radau(system, 1e-4)
    rtol, steps = system.problem.case["solver"]["rtol"], len(answer.diagnostics["time"]) - 1
    scale = growth * max(norm(states, axis=1).max(), norm(system.constant)) + 1e-12
    # A step that is replaced by backward Euler is solved to 1e-6 at best.
    repeatable = ABOUT * steps * 1e-6 * growth * largest.max() * system.size**0.5 + 1e-12
    allowed, repeatable = (
        dict(zip(system.names, bounds, strict=True))
        for bounds in (ABOUT * 0.01 * scale, repeatable)
    )
    return Reference(system.split(states[-1]), allowed, rtol, 2, repeatable, "is too long")


def accumulated(steps):
    """The sum of the steps' residuals, each times the norm of its way to the end.

    A step is its implicit matrix, its explicit one and its residual. Gershgorin's bound does not
    serve with a flow, which can amplify errors itself.
    """
    way, total = np.eye(len(steps[0][0])), 0
    for implicit, explicit, residual in reversed(steps):
        way = np.linalg.solve(implicit.T, way.T).T
        total += residual * np.sqrt(norm(way, 1) * norm(way, np.inf))
        way = way @ explicit
    return total


def crank_nicolson(system, answer):
    """The same steps with dense matrices. Each adds its residual, times the norm of the inverse."""
    case, v = system.problem.case, system.field("initial") - system.constant
    rtol, identity, bound, steps = case["solver"]["rtol"], np.eye(len(v)), 0, []
    for index, (start, stop) in enumerate(itertools.pairwise(answer.diagnostics["time"])):
        if index < 2 and case["time"].get("damped_start"):
            steps += [(start, (start + stop) / 2, 1), ((start + stop) / 2, stop, 1)]
        else:
            steps.append((start, stop, 0.5))
    linearised, is_dissipative = [], not (system.problem.flows or system.problem.is_closed)
    for start, stop, implicit_share in steps:
        (early, late), weight = just_within(start, stop), implicit_share * (stop - start)
        known = v + (stop - start - weight) * system.rate(early, v)
        before = v
        scale = norm(known) + weight * (norm(system.reaction(late, v)) + norm(system.source(late)))
        v = newton(
            lambda v, t=late, w=weight, b=known: v - w * system.rate(t, v) - b,
            lambda v, t=late, w=weight: identity - w * system.jacobian(t, v),
            v,
        )
        # Gershgorin's bound on the rate at which the reaction amplifies errors in the 2-norm.
        slopes = system.reaction_jacobian(late, v)
        slopes = (slopes + slopes.T) / 2
        growth = (abs(slopes).sum(axis=1) - abs(slopes.diagonal()) + slopes.diagonal()).max()
        residual = rtol * (scale + norm(v)) + (stop - start) * uncertain_residual(system, v)
        # The steps are short enough for the inverse of the step's Jacobian to have a norm below 2.
        bound = bound * np.exp((stop - start) * max(growth, 0)) + 2 * residual
        bound += 10 * EPSILON * norm(system.constant)
        if not is_dissipative:
            explicit = identity + (stop - start - weight) * system.jacobian(early, before)
            linearised.append((identity - weight * system.jacobian(late, v), explicit, residual))
    if not is_dissipative:
        bound = 2 * accumulated(linearised) + 10 * len(steps) * EPSILON * norm(system.constant)
    return Reference(system.split(v + system.constant), dict.fromkeys(system.names, bound), rtol)


def reaction_diffusion(system, answer):
    if system.problem.is_adaptive:
        return adaptive(system, answer)
    # Near a pole or a root the package may replace a step, so there the scheme is not known.
    return (unannounced if system.problem.is_singular else crank_nicolson)(system, answer)


def conservative_step(hamiltonian, u, tau, g, p):
    """A step of Delfour, Fortin and Payre's scheme, by fixed-point iteration."""
    factors = linalg.lu_factor(np.eye(len(u)) + 0.5j * tau * hamiltonian)
    old, new = abs(u) ** 2, u
    for _ in range(200):
        # (F(ρ⁺) − F(ρ))/(ρ⁺ − ρ), in a form without cancellation for 2p = 1, 2 or 4.
        a, b, terms = np.sqrt(old), abs(new), round(2 * p) + 2
        quotient = sum(a**k * b ** (terms - 1 - k) for k in range(terms)) / (a + b + 1e-300)
        nonlinear = g / (p + 1) * quotient * (u + new) / 2
        previous, new = new, 2 * linalg.lu_solve(factors, u - 0.5j * tau * nonlinear) - u
        if norm(new - previous) <= 1e-14 * norm(u):
            return new
    raise Undecided("the dense step of Schrödinger's equation did not converge")


def schrodinger(system, answer):
    """The linear flow keeps the 2-norm of an error. The nonlinear term adds the rate 2p|g|ρ^p."""
    problem, times = system.problem, answer.diagnostics["time"]
    keys, time = problem.case["problem"], problem.case["time"]
    g, p, initial = keys.get("interaction", 0), keys.get("power", 1), system.field("initial") + 0j
    steps, matrix = len(times) - 1, system.matrix + 0j

    def rate(t, u):
        return -1j * (matrix @ u + (system.field("potential", t=t) + g * abs(u) ** (2 * p)) * u)

    if problem.is_adaptive:
        tolerance = time["tolerance"]
        accuracy = {"rtol": tolerance / 1e3, "atol": tolerance / 1e3 * abs(initial).max() + 1e-300}
        times, states = trajectory(problem, rate, initial, **accuracy)
        error = ABOUT * tolerance * abs(states).max() + steps * time.get("absolute_tolerance", 0)
        error *= system.size**0.5
    else:
        tolerance, states, error = 1e-13, [initial], 0
        for start, stop in itertools.pairwise(times):
            middle = system.field("potential", t=(start + stop) / 2)
            hamiltonian, u = system.matrix + np.diag(middle), states[-1]
            states.append(conservative_step(hamiltonian, u, stop - start, g, p))
            scale = norm(u) + (stop - start) * norm(hamiltonian, 1) * norm(u)
            error += ABOUT * tolerance * scale + (stop - start) * uncertain_residual(system, u)
    rates = 2 * p * abs(g) * abs(np.array(states)).max(axis=1) ** (2 * p)
    growth = np.exp(np.diff(times) @ np.maximum(rates[1:], rates[:-1]))
    growth *= np.exp(2 * max(problem.gain, 0) * time["end"])
    return Reference({"u": states[-1]}, {"u": error * growth * system.distortion}, tolerance)
