"""Sometimes closes the walls of a drawn problem, or adds a flow to it, with dice of their own."""

import numpy as np
from scipy import linalg, ndimage

from . import draw_data as data
from .discrete import System
from .problem import AXES, FLOW_KEYS, Dice, Table, evaluate, is_number


def add_transport(problem):
    """Change a problem within the second table of docs/reference/operators.md."""
    dice, case = Dice(problem.seed, 3), problem.case
    if "stencil" in case:
        return
    is_box = not {"shape", "inside", "mask"} & set(case["domain"])
    is_ambiguous = case["equation"] == "poisson" and may_fall_apart(problem)
    if dice.chance(0.22 if is_box else 0.12) and is_number(case["alpha"]) and not is_ambiguous:
        for key in ("exterior", "far_field", "boundary_correction"):
            case["domain"].pop(key, None)
        case["domain"]["boundary"], problem.modulation = "no-flux", None
        if case["equation"] == "steady" and problem.is_singular and "species" not in case:
            # An uptake that saturates need not keep up with the source if nothing leaves.
            case["problem"]["reaction"] += f" - {dice.magnitude(0.01, 1)}*u"
    takes_flow = case["equation"] not in ("eigen", "schrodinger")
    if takes_flow and dice.chance(0.6 * is_box if problem.is_closed else 0.2):
        add_flows(dice, problem)
    if problem.is_closed and case["equation"] == "poisson":
        balance(dice, problem)


def is_local(problem):
    """Whether long jumps are rare or absent."""
    case = problem.case
    highest = evaluate(case["alpha"], problem.nodes.points).max()
    return highest > 1.9 or "horizon" in case or "tempering" in case


def may_fall_apart(problem):
    return is_local(problem) and ndimage.label(problem.inside.reshape(problem.nodes.shape))[1] > 1


def balance(dice, problem):
    """Give a closed Poisson problem without a potential sources and sinks that balance."""
    keys, inside, points = problem.case["problem"], problem.inside, problem.nodes.points
    if evaluate(keys.get("potential", 0), points)[inside].any():
        return
    keys.pop("potential", None)
    density = linalg.svd(System(problem).matrix)[0][:, -1]
    f = evaluate(keys["f"], points) + dice.uniform(0, 0.1, len(points))
    keys["f"] = Table((f - density @ f[inside] / density.sum()).reshape(problem.nodes.shape))
    problem.bounds = (-np.inf, np.inf)


def add_flows(dice, problem):
    """Add a flow for all unknowns, or flows for some species, or both."""
    case, nodes, unknowns = problem.case, problem.nodes, problem.unknowns()
    orders = [evaluate(keys["alpha"], nodes.points) for keys in (case, *unknowns.values())]
    if np.min(orders) <= 1:
        case["domain"].pop("boundary_correction", None)
    # The source of exterior data that varies comes from one Poisson solve, which needs diffusion.
    is_dear = problem.caputo < 1 and problem.is_adaptive
    if "time" in case and not problem.has_varying_exterior and dice.chance(0.2 if is_dear else 0.4):
        problem.flow_factor = data.factor_in_time(dice, problem)
    species = case.get("species", {})
    is_shared = not species or dice.chance(0.6)
    if is_shared:
        case.setdefault("problem", {}).update(flow(dice, problem, list(unknowns.values())))
    for name, table in species.items():
        if dice.chance(0.15) or (problem.has_varying_exterior and table.get("coefficient") == 0):
            table[dice.pick(*FLOW_KEYS)] = [0] * nodes.ndim
        elif dice.chance(0.3 if is_shared else 0.8):
            table |= flow(dice, problem, [unknowns[name]])
    problem.conserves_sum = False


def flow(dice, problem, carried):
    """A drift or a velocity for these unknowns: uniform, linear, or rough and in files."""
    nodes, kind = problem.nodes, dice.pick("uniform", "linear", "rough", "rough")
    speed = float(f"{flow_speed(dice, problem, carried, kind == 'uniform'):.6g}")
    centre, side = data.point(dice, nodes), nodes.sides.max()
    components = []
    for _ in range(nodes.ndim):
        if kind == "uniform":
            component = dice.between(-speed, speed)
        elif kind == "linear":
            slopes = [dice.between(-speed / side, speed / side) for _ in centre]
            terms = zip(slopes, AXES, centre, strict=False)
            component = " + ".join(f"{slope}*({axis} - {at})" for slope, axis, at in terms)
        else:
            component = data.field(dice, nodes, -speed, speed)
        if problem.flow_factor and not isinstance(component, Table) and dice.chance(0.8):
            component = f"{problem.flow_factor}*({component})"
        components.append(component)
    return {dice.pick(*FLOW_KEYS): components}


def flow_speed(dice, problem, carried, is_uniform):
    """A speed from far below that of diffusion over a cell to far above it."""
    nodes = problem.nodes
    diffusive = min(
        (
            evaluate(keys.get("coefficient", 1), nodes.points)
            * nodes.h ** (1 - evaluate(keys["alpha"], nodes.points))
        ).min()
        for keys in carried
    )
    speed = diffusive * dice.magnitude(0.03, 100)
    if "time" in problem.case:
        crossing = nodes.sides.max() / problem.case["time"]["end"] ** problem.caputo
        speed = min(dice.pick(speed, np.inf) or np.inf, crossing * dice.magnitude(0.1, 10))
    elif is_local(problem) and not is_uniform:
        # Against a flow that converges, the time to leave grows like exp(|b|·side/κ).
        speed = min(speed, 5 * diffusive / nodes.n)
    # A dominant flow overshoots, and some reactions are not defined below 0 or blow up there.
    return min(speed, 0.03 * diffusive) if problem.needs_sign else speed
