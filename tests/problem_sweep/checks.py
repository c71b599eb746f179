"""The checks of an answer. Each takes a `Trial`, and raises `Failure` or `Undecided`, or passes."""

import contextlib
import dataclasses
import functools
import tempfile

import numpy as np
from numpy.linalg import norm

import fraclap_mpi as fl

from . import reference, reference_caputo, reference_in_time
from .derivatives import gradient, has_derivatives, sensitivity
from .discrete import System
from .problem import FLOW_KEYS, OPERATOR_KEYS, Dice, Problem, Table, evaluate, flow_key, is_number
from .reference import EPSILON
from .reference_ground_state import ground_state, least_energy
from .reference_in_time import ABOUT
from .refinement import can_refine, check_refinement
from .solving import ROUND_OFF, Answer, Failure, Undecided, solve
from .symmetries import Change

REFERENCES = {
    "poisson": reference.poisson,
    "eigen": reference.eigen,
    "steady": reference.steady,
    "ground-state": ground_state,
    "allen-cahn": reference_in_time.reaction_diffusion,
    "reaction-diffusion": reference_in_time.reaction_diffusion,
    "schrodinger": reference_in_time.schrodinger,
}


@dataclasses.dataclass
class Trial:
    """A problem, the package's answer to it, and the dice for the checks' own choices."""

    problem: Problem
    answer: Answer
    dice: Dice

    @functools.cached_property
    def system(self):
        return System(self.problem)

    @functools.cached_property
    def reference(self):
        if self.problem.caputo < 1:
            return reference_caputo.reaction_diffusion(self.system, self.answer)
        if self.problem.case["equation"] == "steady" and "species" in self.problem.case:
            return reference.steady_system(self.system, self.answer)
        return REFERENCES[self.problem.case["equation"]](self.system, self.answer)

    def require_agreement(self, expected):
        found = self.answer.values
        if "eigenvalues" not in found:
            found = self.system.split(self.system.joined(self.answer) + self.system.constant)
        try:
            expected.require_close(found, expected.values, expected.allowed)
        except Failure:
            if expected.excuse and self.answer.warns(expected.excuse):
                raise Undecided("a warning announced the error of the fixed steps") from None
            raise

    def require_same(self, variant, values, perturbation=0):
        allowed = self.reference.between_runs(perturbation)
        for name in allowed.keys() - {"eigenvalues"}:  # the exterior data is compared too
            allowed[name] += perturbation * np.abs(self.answer.values[name]).max()
        self.reference.require_close(values, self.answer.values, allowed, variant)

    def require_symmetry(self, change, perturbation):
        variant = change.applied(self.problem)
        try:
            values = change.undone(solve(variant).values)
            if change.offset and self.problem.is_closed:  # the zeros beyond the wall are no data
                values = {name: u * self.problem.inside for name, u in values.items()}
            self.require_same(variant, values, perturbation)
        except Failure as failure:
            raise Failure(f"with {change}: {failure}", variant) from None


def domain(trial):
    """Outside the domain, u is the exterior data."""
    problem = trial.problem
    outside, end = ~problem.inside, problem.case.get("time", {}).get("end", 0)
    fields = [(function, {}) for function in trial.answer.functions]
    if not fields:
        fields = [(trial.answer.values[name], keys) for name, keys in problem.unknowns().items()]
    for u, keys in fields:
        data = evaluate(keys.get("exterior", keys.get("far_field", 0)), problem.nodes.points, t=end)
        if wrong := np.count_nonzero(~(abs(u - data) <= 1e-12)[outside]):
            raise Failure(f"u is not the exterior data at {wrong} nodes outside the domain")


def step_times(trial):
    """Steps end on every switch, snapshot time and the end, and none is longer than allowed."""
    problem, times = trial.problem, trial.answer.diagnostics["time"]
    time = problem.case["time"]
    stops = [time["end"], *problem.case.get("output", {}).get("snapshot_times", ())]
    # An adaptive step is judged by its error alone, since a switch may not matter in the domain.
    for stop in stops + ([] if problem.is_adaptive else problem.times_of(problem.switches)):
        if abs(times - stop).min() > 1e-9 * time["end"]:
            raise Failure(f"no step ends at t = {stop}")
    longest = time.get("max_dt", np.inf) if problem.is_adaptive else time["dt"]
    if np.diff(times).max() > longest * (1 + 1e-6):
        raise Failure(f"a step of {np.diff(times).max():.6g} is longer than {longest:.6g}")


def dense_solution(trial):
    trial.require_agreement(trial.reference)


def eigenfunctions(trial):
    """They are orthonormal, and each satisfies its equation."""
    system, values = trial.system, trial.answer.values["eigenvalues"]
    vectors = np.array(trial.answer.functions).T * system.nodes.h ** (system.nodes.ndim / 2)
    vectors = vectors[system.inside]
    if (
        not (defect := abs(vectors.T * system.volumes @ vectors - np.eye(len(values))).max())
        <= EPSILON**0.5
    ):
        raise Failure(f"the eigenfunctions are orthonormal only to {defect:.3g}")
    residuals = system.matrix @ vectors + (system.field("potential")[:, None] - values) * vectors
    residuals *= np.sqrt(system.volumes)[:, None]
    found, allowed = norm(residuals, axis=0).max(), trial.reference.allowed["eigenvalues"].max()
    if not found <= allowed:
        raise Failure(f"an eigenpair has the residual {found:.3g}, where {allowed:.3g} is allowed")


def has_maximum_principle(problem):
    """Crank–Nicolson has none for long steps."""
    is_fixed = "time" in problem.case and not problem.is_adaptive
    return problem.keeps_sign and not is_fixed and np.isfinite(problem.bounds[0])


def maximum_principle(trial):
    """u stays within the bounds that its data and its reaction set."""
    problem, (low, high) = trial.problem, trial.problem.bounds
    if problem.is_corrected:  # a row of K may then have a negative sum, so only the sign is kept
        low, high = (0 if low == 0 else -np.inf), np.inf
    # The quadrature beyond the box is good to 1e-6.
    is_integrated = any(isinstance(k.get("far_field"), str) for k in problem.unknowns().values())
    for name, u in trial.answer.values.items():
        slack = trial.reference.allowed[name] + 1e-6 * is_integrated
        if not low - slack <= u.min() <= u.max() <= high + slack:
            raise Failure(f"{name} spans [{u.min():.6g}, {u.max():.6g}], beyond [{low}, {high}]")


def conservation(trial):
    """Schrödinger's equation keeps the mass, and reactions that only convert keep the sum."""
    system, allowed = trial.system, sum(trial.reference.allowed.values())
    initial, final = system.field("initial"), system.joined(trial.answer) + system.constant
    if trial.problem.conserves_sum:
        drift = abs(sum(system.split(final - initial).values())).max()
    else:
        roots = np.sqrt(system.volumes)
        drift = abs(norm(roots * final) - norm(roots * initial))
    if not drift <= allowed:
        raise Failure(f"the conserved quantity drifts by {drift:.3g}, beyond {allowed:.3g}")


def keeps_mass(problem):
    return problem.is_closed and problem.has_no_source and "drift" not in problem.flows


def closed_mass(trial):
    """Closed walls keep the total mass: to round-off without a reaction, whatever the tolerance."""
    system, expected = trial.system, trial.reference
    initial, final = system.field("initial"), system.joined(trial.answer)
    # Round-off in the products grows with the number of times that diffusion crosses a cell.
    crossings = (
        norm(system.matrix, np.inf) * trial.problem.case["time"]["end"] ** trial.problem.caputo
    )
    steps = len(trial.answer.diagnostics["time"])
    allowed = ABOUT * EPSILON * (steps + crossings) * (system.volumes @ abs(initial))
    if len(system.names) > 1:
        volumes = system.volumes[: system.size]
        allowed += sum(expected.allowed.values()) * norm(volumes, 2 if expected.order == 2 else 1)
    if not (change := abs(system.volumes @ (final - initial))) <= allowed:
        raise Failure(f"the mass changes by {change:.3g}, where {allowed:.3g} is allowed")


def carried_symmetrically(problem):
    """The keys of the unknowns that have a flow, and a diffusion that is symmetric."""
    carried = (keys for keys in problem.unknowns().values() if flow_key(keys))
    return [keys for keys in carried if is_number(keys["alpha"]) and keys.get("coefficient") != 0]


def duality(trial):
    """∫ g·u = ∫ f·v, if Poisson's u has the source f and a drift, and v has g and that velocity."""
    problem, dice = trial.problem, trial.dice
    keys = dice.pick(*carried_symmetrically(problem))
    factor = problem.flow_factor or "1"
    flow = [b.replace(factor, "1") if isinstance(b, str) else b for b in keys[flow_key(keys)]]
    case = {key: keys[key] for key in OPERATOR_KEYS if key in keys}
    case |= {"equation": "poisson", "grid": problem.case["grid"], "solver": {"rtol": 1e-8}}
    walls = problem.case["domain"].items()
    case["domain"] = {key: value for key, value in walls if key not in ("exterior", "far_field")}
    potential = norm(trial.system.matrix, np.inf) * dice.magnitude(1e-3, 1)
    sources, products, allowed = dice.uniform(-1, 1, (2, *problem.nodes.shape)), [], 0
    for key, f, g in zip(FLOW_KEYS, sources, sources[::-1], strict=True):
        table = {"f": Table(f), "potential": float(potential), key: flow}
        variant = Problem(problem.seed, case | {"problem": table}, problem.depth)
        answer, weights = solve(variant), problem.volumes * g.ravel()
        products.append(weights @ answer.values["u"])
        allowed += norm(weights) * Trial(variant, answer, dice).reference.allowed["u"]
    if not (gap := abs(products[0] - products[1])) <= allowed:
        raise Failure(f"the two forms differ by {gap:.3g}, where {allowed:.3g} is allowed", variant)


def error_warning(trial):
    """Fixed steps are accurate, or else a warning says that they are not."""
    references = reference_caputo if trial.problem.caputo < 1 else reference_in_time
    trial.require_agreement(references.unannounced(trial.system, trial.answer))


def scaling(trial):
    case, factor = trial.problem.case, 10.0 ** (trial.dice.whole(1, 12) * trial.dice.pick(1, -1))
    changes, order = [], trial.problem.caputo
    # An order that varies ties the operator to the unit of length.
    if all(is_number(keys["alpha"]) for keys in (case, *trial.problem.unknowns().values())):
        length = factor**order
        changes.append(Change(length=length, rate=length ** -case["alpha"], order=order))
    if case["equation"] != "allen-cahn":
        changes.append(Change(rate=factor**order, order=order))
    if case["equation"] not in ("allen-cahn", "eigen"):
        changes.append(Change(amplitude=factor))
    if not changes:
        raise Undecided("the problem has no scaling")
    trial.require_symmetry(trial.dice.pick(*changes), coordinate_round_off(trial.problem, 10))


def coordinate_round_off(problem, distance):
    """The relative change of data that round-off in coordinates of this size can cause.

    The steepest data changes within a tenth of a cell. The correction depends on a node's distance
    from the boundary, which is drawn down to a thousandth of a cell.
    """
    return EPSILON * distance / problem.nodes.h * (1e3 if problem.is_corrected else 10)


def translation(trial):
    shift = 10.0 ** trial.dice.whole(2, 6) * trial.dice.pick(1, -1)
    trial.require_symmetry(Change(shift=shift), coordinate_round_off(trial.problem, abs(shift)))


def takes_offset(problem):
    """The promise to keep clear of poles and roots holds only for those near u = 0.

    A velocity compresses a constant, and a closed Poisson problem has no data to add one to.
    """
    if "velocity" in problem.flows or (problem.is_closed and problem.case["equation"] == "poisson"):
        return False
    is_free = "potential" not in problem.case.get("problem", {}) and not problem.is_singular
    return is_free and problem.case["equation"] in ("poisson", "steady", "reaction-diffusion")


def offset(trial):
    """A constant added to all data is added to u, but errors relative to |u| grow with it."""
    problem, tolerance = trial.problem, trial.reference.tolerance
    constant = 10.0 ** trial.dice.whole(0, 2 if problem.is_adaptive else 6) * trial.dice.pick(1, -1)
    relative_error = tolerance if problem.is_adaptive else ABOUT * EPSILON
    if problem.is_closed:  # there is no far field to subtract, so rtol is relative to all of u
        relative_error += problem.case["solver"]["rtol"]
    if isinstance(problem.case["domain"].get("far_field"), str):
        relative_error += 1e-6  # of the quadrature, for data that does not decay
    # Some bounds follow the size of u, and others that of u minus its far field.
    v = trial.system.split(trial.system.joined(trial.answer))
    size = min(abs(field).max() for field in (*v.values(), *trial.reference.values.values()))
    if size < 1e-9 * abs(constant):
        raise Undecided("the offset would drown the solution")
    try:
        trial.require_symmetry(Change(offset=constant), relative_error * abs(constant) / size)
    except Failure as failure:
        # r sees u only to ε·|constant|, and the residual of a steady state can be no better.
        if problem.case["equation"] == "steady" and ROUND_OFF in str(failure):
            raise Undecided("round-off in the reaction does not allow this offset") from None
        raise


def rerun(trial, keys):
    variant = trial.problem.changed(keys)
    trial.require_same(variant, solve(variant).values)


def engine(trial):
    rerun(trial, {"solver.engine": "fftw", "solver.planning": "repeatable"})


def first_step(trial):
    end = trial.problem.case["time"]["end"]
    rerun(trial, {"time.dt": end * trial.dice.pick(1, 1e-3, 1e-9)})


def resume(trial):
    """Run half way, extend the run, stop it after each of a few steps or iterations, and finish."""
    problem, times = trial.problem, trial.answer.diagnostics.get("time", ())
    launches = [problem.changed({"output.wall_seconds": 1e-6})] * trial.dice.whole(1, 3)
    if len(times) > 2 and "output" not in problem.case:
        launches.insert(0, problem.changed({"time.end": float(times[len(times) // 2])}))
    with tempfile.TemporaryDirectory() as output:
        for launch in launches:
            with contextlib.suppress(fl.Interrupted):
                solve(launch, output)
        trial.require_same(problem, solve(problem, output).values)


def refinement(trial):
    check_refinement(trial.dice, trial.problem)


def has_plain_fixed_steps(problem):
    is_fixed = "time" in problem.case and not problem.is_adaptive
    return is_fixed and problem.case["equation"] != "schrodinger" and not problem.is_singular


# These draw nothing from the trial's dice, and each is made wherever its condition holds.
ALWAYS = {
    domain: lambda problem: True,
    step_times: lambda problem: "time" in problem.case,
    dense_solution: lambda problem: True,
    eigenfunctions: lambda problem: problem.case["equation"] == "eigen",
    maximum_principle: has_maximum_principle,
    conservation: lambda p: p.conserves_sum or (p.case["equation"] == "schrodinger" and not p.gain),
    least_energy: lambda problem: problem.case["equation"] == "ground-state",
    closed_mass: keeps_mass,
    gradient: lambda problem: has_derivatives(problem) and problem.seed % 4 == 1,
    sensitivity: lambda problem: has_derivatives(problem) and problem.seed % 2 == 0,
}
# Of these, one or two are drawn. Each has a weight, which is 0 where it does not apply.
SOMETIMES = {
    scaling: lambda problem: 5 * problem.is_unique,
    translation: lambda problem: 2 * problem.is_unique,
    offset: lambda problem: 3 * (problem.is_unique and takes_offset(problem)),
    engine: lambda problem: 1 * (problem.is_unique and problem.nodes.ndim > 1),
    first_step: lambda problem: 2 * problem.is_adaptive,
    resume: lambda problem: 2 * problem.is_unique,
    error_warning: lambda problem: 3 * has_plain_fixed_steps(problem),
    duality: lambda problem: 3 * bool(carried_symmetrically(problem)),
    refinement: lambda problem: 1.5 * can_refine(problem),
}
