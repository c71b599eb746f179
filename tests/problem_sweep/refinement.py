"""Errors on two grids against the continuous problem, on the domain and for the order drawn."""

import dataclasses
import math

import numpy as np
from scipy import special

from . import draw_data as data
from .problem import Table, evaluate, is_number
from .solving import Failure, Undecided, solve

WALKS, PROBES = 1500, 12
EXCUSES = ("a part or a gap", "changes too quickly")


def torsion_constant(ndim, alpha):
    """(−Δ)^(α/2) of (1 − |x|²)₊^(α/2) in the unit ball (Getoor)."""
    gamma = math.gamma
    return 2**alpha * gamma(1 + alpha / 2) * gamma((ndim + alpha) / 2) / gamma(ndim / 2)


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def error_against(exact):
    """The function that measures an answer's error at all nodes of its domain."""

    def error(problem, u):
        return rms(u[problem.inside] - exact(problem.nodes.points[problem.inside]))

    return error


def modes_of_a_ball(dice, problem):
    """u = (1 − |ξ|²)^(α/2)·(1 + ξ₁) with ξ = (x − centre)/radius (Dyda)."""
    alpha, ndim = problem.case["alpha"], problem.nodes.ndim
    centre, radius = problem.case["domain"]["center"], problem.case["domain"]["radius"]
    even, odd = (torsion_constant(d, alpha) / radius**alpha for d in (ndim, ndim + 2))

    def exact(points):
        xi = (points - centre) / radius
        return (1 - (xi**2).sum(axis=1)) ** (alpha / 2) * (1 + xi[:, 0])

    return {"problem.f": f"{even} + {odd}*(x - {centre[0]})/{radius}"}, error_against(exact), 0


def gaussian(dice, problem):
    """u = exp(−|ξ|²) in all of space, whose image is a confluent hypergeometric function."""
    alpha, nodes = problem.case["alpha"], problem.nodes
    width = dice.between(*nodes.sides.max() * np.r_[0.3, 0.6])
    r2 = data.squared_distance(data.point(dice, nodes), width)
    a, b = (nodes.ndim + alpha) / 2, nodes.ndim / 2
    f = f"{(2 / width) ** alpha * special.gamma(a) / special.gamma(b)}*hyp1f1({a}, {b}, -{r2})"
    error = error_against(lambda points: evaluate(f"exp(-{r2})", points))
    return {"problem.f": f, "domain.far_field": f"exp(-{r2})"}, error, 1e-6


def walk_on_spheres(dice, problem, starts, exterior):
    """Samples of u for f = 1: the stable process's exit time, plus the data where it lands.

    From the centre of a ball of radius r, the process needs the mean time r^α over Getoor's
    constant to leave it, and lands at the distance r/√B, with B from Beta(α/2, 1 − α/2).
    """
    alpha, ndim = problem.case["alpha"], problem.nodes.ndim
    at = np.repeat(starts, WALKS, axis=0)
    samples, walking = np.zeros(len(at)), np.arange(len(at))
    while len(walking):
        radii = problem.depth(at[walking])
        walking, radii = walking[radii > 0], radii[radii > 0]
        samples[walking] += radii**alpha / torsion_constant(ndim, alpha)
        directions = dice.normal(size=(len(walking), ndim))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        jumps = np.maximum(radii, 1e-12) / np.sqrt(dice.beta(alpha / 2, 1 - alpha / 2, len(radii)))
        at[walking] += jumps[:, None] * directions
    return (samples + evaluate(exterior, at)).reshape(len(starts), WALKS)


def monte_carlo(dice, problem):
    """f = 1 on any domain, at a few nodes of the coarse grid, which the fine one has too."""
    nodes, keys = problem.nodes, {"problem.f": 1}
    if nodes.ndim < 3 and dice.chance(0.4):
        keys["domain.far_field"] = data.localised(dice, nodes)
    starts = dice.permutation(nodes.points[problem.inside])[:PROBES]
    samples = walk_on_spheres(dice, problem, starts, keys.get("domain.far_field", 0))

    def error(problem, u):
        nodes = problem.nodes
        indices = np.rint((starts - nodes.lower) / nodes.h).astype(int) - 1
        return rms(u.reshape(nodes.shape)[tuple(indices.T)] - samples.mean(axis=1))

    return keys, error, 3 * rms(samples.std(axis=1)) / math.sqrt(WALKS)


def can_refine(problem):
    is_mask = any(isinstance(problem.case["domain"].get(key), Table) for key in ("inside", "mask"))
    return is_number(problem.case["alpha"]) and not (is_mask or problem.is_closed or problem.flows)


def shares_an_end(fine, coarse):
    """Whether an interval without the correction ends at the same outer node on two grids.

    That node is the plain scheme's boundary, so the finer grid leaves that error as it is.
    """
    if fine.nodes.ndim > 1 or fine.is_corrected or fine.nodes.n == coarse.nodes.n:
        return False
    ends = [p.nodes.points[p.inside][[0, -1], 0] + [-p.nodes.h, p.nodes.h] for p in (fine, coarse)]
    return bool((abs(ends[0] - ends[1]) < fine.nodes.h / 2).any())


def check_refinement(dice, drawn):
    """The error falls on a finer grid. With a boundary layer, the correction does not raise it."""
    domain = {k: v for k, v in drawn.case["domain"].items() if k not in ("exterior", "far_field")}
    case = {key: drawn.case[key] for key in ("alpha", "grid")}
    problem = dataclasses.replace(drawn, case={"equation": "poisson", **case, "domain": domain})
    alpha, nodes = case["alpha"], problem.nodes
    if domain.get("shape") == "ball":
        solution = modes_of_a_ball
    else:
        solution = monte_carlo if 0.3 < alpha < 1.8 and dice.chance(0.75) else gaussian
    keys, error, noise = solution(dice, problem)

    def measured(n, is_corrected):
        variant = problem.changed(keys | {"grid.n": n, "domain.boundary_correction": is_corrected})
        answer = solve(variant)
        return variant, answer, error(variant, answer.values["u"])

    def require_no_larger(better, worse, complaint):
        (variant, answer, found), (_, _, bound) = better, worse
        # The other error may be small by luck. None need be below that of the corrected rate.
        expected = abs(answer.values["u"]).max() * (2 / variant.nodes.n) ** (1 + alpha / 2)
        if not found <= max(bound + noise, expected):
            if answer.warns(*EXCUSES):
                raise Undecided("a warning announced an error in space")
            if shares_an_end(variant, worse[0]):
                raise Undecided("the plain scheme ends at the same node on both grids")
            message = f"against {solution.__name__}, {complaint} from {bound:.3g} to {found:.3g}"
            raise Failure(message, variant)

    fine_n = nodes.n * (3 if nodes.ndim == 3 else 4)
    fine = measured(fine_n, problem.is_corrected)
    coarse = measured(nodes.n, problem.is_corrected)
    if fine[2] > coarse[2] and nodes.n < 8:  # so few nodes may lie well by luck
        finer = measured(2 * fine_n, problem.is_corrected)
        require_no_larger(finer, fine, f"refining from n = {fine_n} raises the error")
    else:
        require_no_larger(fine, coarse, f"refining from n = {nodes.n} raises the error")
    if solution is not gaussian:
        other = measured(fine_n, not problem.is_corrected)
        corrected, plain = (fine, other) if problem.is_corrected else (other, fine)
        require_no_larger(corrected, plain, "the boundary correction raises the error")
