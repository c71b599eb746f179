"""Draws the problem of a seed: a grid, a domain, an operator, exterior data and an equation."""

import math

import numpy as np

from . import draw_data as data
from . import draw_reactions as reactions
from .draw_domains import DOMAINS
from .draw_steady_systems import add_species, conserve_total
from .draw_transport import add_transport
from .draw_waves import add_waves
from .problem import Dice, Nodes, Problem, evaluate, is_number

# The range of n in 1D, 2D and 3D. A reference in time factorises many matrices, so those are small.
STATIONARY_SIZES = ((50, 300), (10, 24), (6, 10))
TIME_DEPENDENT_SIZES = ((8, 48), (6, 11), (5, 6))


def draw(seed, with_transport=True):
    dice = Dice(seed)
    equation = dice.weighted({name: weight for name, (weight, _) in EQUATIONS.items()})
    problem = grid_and_domain(dice, seed, equation)
    operator(dice, problem)
    problem.case["solver"] = {
        "rtol": dice.pick(1e-8, 1e-10),
        "preconditioner": dice.weighted({"auto": 6, "sine": 1, "multigrid": 2}),
    }
    EQUATIONS[equation][1](dice, problem)
    if with_transport:
        add_species(problem)
        add_transport(problem)
        add_waves(problem)
        conserve_total(problem)
    return problem


def grid_and_domain(dice, seed, equation):
    ndim = dice.weighted({1: 3, 2: 5, 3: 2})
    is_stationary = equation in ("poisson", "eigen", "steady")
    sizes = (STATIONARY_SIZES if is_stationary else TIME_DEPENDENT_SIZES)[ndim - 1]
    domain = dice.weighted({kind: weights[ndim - 1] for kind, weights in DOMAINS.items()})
    while True:
        side = dice.pick(2, dice.between(1, 8))
        sides = [side] + [dice.pick(side, side * dice.between(0.65, 1)) for _ in range(ndim - 1)]
        lowers = [dice.pick(0, -side / 2, dice.between(-3, 3)) for _ in sides]
        ends = zip(lowers, dice.permutation(sides).tolist(), strict=True)
        box = [[lower, round(lower + length, 7)] for lower, length in ends]
        nodes = Nodes(box, dice.whole(*sizes))
        keys, depth = domain(dice, nodes)
        depths = depth(nodes.points)
        # Round-off would decide the side of a node that is very near the boundary but not on it.
        is_doubtful = (abs(depths) > 1e-13) & (abs(depths) < 1e-3 * nodes.h)
        if (depths > 1e-9).sum() >= (40 if equation == "eigen" else 4) and not is_doubtful.any():
            case = {"equation": equation, "grid": {"box": box, "n": nodes.n}, "domain": keys}
            return Problem(seed, case, depth)


def operator(dice, problem):
    """Add an operator, within the table of docs/reference/operators.md."""
    case, nodes = problem.case, problem.nodes
    near_zero, near_two = dice.magnitude(0.005, 0.2), round(2 - dice.magnitude(1e-4, 0.1), 6)
    case["alpha"] = dice.weighted(
        {dice.between(0.2, 1.9): 8, near_zero: 1, near_two: 1, 1: 1, 2: 1}
    )
    if case["equation"] not in ("eigen", "schrodinger") and dice.chance(0.12):
        low, high = dice.between(0.2, 1), dice.between(1.1, 1.99)
        case["alpha"] = f"{low} + {high - low:.6g}*{data.formula(dice, nodes)}"
    if dice.chance(0.08):
        contrast = dice.magnitude(1, 100)
        smooth = f"1 + {contrast}*{data.localised(dice, nodes)}"
        case["coefficient"] = dice.pick(smooth, data.table(dice, nodes, 1, 1 + contrast))
    elif dice.chance(0.5):
        case["coefficient"] = dice.magnitude(1e-3, 3)
    if dice.chance(0.1):
        case["stencil"] = "spectral"
        return
    if dice.chance(0.35):
        case["domain"]["boundary_correction"] = True
    shortest = nodes.h * (4.01 if problem.is_corrected else 1.01)
    if dice.chance(0.15):
        case["tempering"] = dice.magnitude(0.1 / nodes.sides.max(), 1 / shortest)
    if dice.chance(0.15):
        case["horizon"] = dice.magnitude(shortest, 1.3 * nodes.sides.max())
    if is_number(case["alpha"]) and case["alpha"] < 1.9 and dice.chance(0.07):
        case["gamma"] = dice.between(case["alpha"] + 0.05, 2)


def exterior(dice, problem):
    """Add exterior data with values in [0, 1], or none."""
    domain, nodes, inside = problem.case["domain"], problem.nodes, problem.inside
    indices = nodes.indices[inside]
    cells_to_wall = 1 + min(indices.min(), (np.array(nodes.shape) - 1 - indices).min())
    has_room = not inside.all() and (cells_to_wall > 3 or not problem.is_corrected)
    kind = dice.weighted({"none": 8, "number": 3, "box": 6 * has_room, "far": 1.2 / nodes.ndim})
    factor = ""
    # A far field that changes takes a quadrature in each step, which is dear in 3D.
    may_change = kind == "box" or (kind == "far" and nodes.ndim < 3)
    if may_change and "time" in problem.case and dice.chance(0.5 if kind == "box" else 0.25):
        problem.modulation = data.factor_in_time(dice, problem)
        factor = f"{problem.modulation}*"
    if kind == "number":
        domain["exterior"] = dice.pick(1, dice.between(0, 1))
    elif kind == "far":
        domain["far_field"] = factor + data.localised(dice, nodes)
    elif kind == "box":
        constant = domain["far_field"] = dice.pick(0, dice.between(0, 0.5))
        domain["exterior"] = f"{constant} + 0.5*{factor}{data.formula(dice, nodes)}"
        if not factor and dice.chance(0.3):
            domain["exterior"] = data.table(dice, nodes, 0, 1)


def steps(dice, problem, rate, may_adapt=True):
    """Choose fixed steps that are short enough for a reaction of this rate, or adaptive ones."""
    time = problem.case["time"]
    end = time["end"]
    if not may_adapt or (end * rate < 30 and dice.chance(0.45)):
        time["dt"] = dice.between(0.7, 1) * end / max(dice.whole(4, 30), 2 * end * rate)
        if problem.case["equation"] != "schrodinger" and dice.chance(0.4):
            time["damped_start"] = True
    else:
        time |= {"dt": dice.magnitude(1e-4 * end, end), "tolerance": dice.magnitude(1e-6, 1e-2)}
        if dice.chance(0.15):
            time["max_dt"] = dice.between(0.03 * end, 0.3 * end)
        if dice.chance(0.15):
            time["absolute_tolerance"] = dice.magnitude(1e-10, 1e-5)
    if dice.chance(0.15):
        problem.case["output"] = {"snapshot_times": [dice.between(0.1 * end, 0.9 * end)]}


def caputo(problem, growth):
    """Sometimes make the time derivative Caputo's. `growth` bounds the reaction's rate of growth.

    Disturbances then grow at the rate growth^(1/β), so β stays large enough for the steps.
    """
    dice, time = Dice(problem.seed, 2), problem.case["time"]
    fastest = 10 / time["end"] if problem.is_adaptive else 0.5 / time["dt"]
    orders = (dice.between(0.1, 0.95), dice.pick(0.01, 0.999, dice.between(0.5, 1)))
    allowed = [order for order in orders if growth <= fastest**order]
    # Adaptive steps are many after each event, and whenever a node runs into a pole or a root. A
    # far field that changes makes each one dear.
    events = len(problem.times_of(problem.switches | problem.peaks))
    has_many_steps = events > 2 or (problem.is_singular and problem.inside.sum() > 30)
    is_dear = problem.is_adaptive and (has_many_steps or problem.has_changing_far_field)
    if allowed and not is_dear and dice.chance(0.1 if problem.is_adaptive else 0.25):
        time["caputo"] = dice.pick(allowed[0], *allowed)
        if problem.is_adaptive:  # these steps have only order 2
            time["tolerance"] = dice.magnitude(2e-3, 1e-2)


def poisson(dice, problem):
    exterior(dice, problem)
    lowest = dice.pick(0, 0, -1)
    keys = problem.case["problem"] = {"f": data.field(dice, problem.nodes, lowest)}
    is_positive = True
    if dice.chance(0.5):
        keys["potential"], is_positive = data.potential(dice, problem.nodes)
    if problem.has_varying_exterior and "potential" not in keys and dice.chance(0.5):
        keys["f"], problem.bounds = 0, (0, 1)
    elif is_positive and lowest == 0:
        problem.bounds = reactions.NOT_NEGATIVE


def eigen(dice, problem):
    most = min(40, int(problem.inside.sum()) // 8)
    keys = problem.case["problem"] = {"count": dice.whole(1, dice.pick(min(most, 6), most))}
    if dice.chance(0.7):
        keys["potential"], _ = data.potential(dice, problem.nodes)
    if dice.chance(0.08):
        keys["count"] = dice.whole(most, int(problem.inside.sum()))


def steady(dice, problem):
    """A reaction that falls with u, so that there is one solution, or else a bistable one."""
    exterior(dice, problem)
    source, rate = reactions.source(dice, problem), dice.magnitude(0.1, 1e4)
    keys = problem.case["problem"] = {"initial": data.field(dice, problem.nodes, 0.1, 1)}
    kind = dice.weighted({"falling": 3, "bistable": 1, "singular": 2 * problem.keeps_sign})
    if kind == "falling":
        sink = dice.pick("u", "u**3", "(exp(u) - 1)", "(u + tanh(20*u))")
        keys["reaction"], problem.bounds = f"{source} - {rate}*{sink}", reactions.NOT_NEGATIVE
    elif kind == "bistable":
        keys["reaction"] = f"0.1 + {dice.magnitude(0.1, 10)}*(u - u**3)"
        problem.is_unique = False
    else:
        kinetics = dice.pick(reactions.saturating, reactions.root)(dice, problem)
        supply = dice.between(0.05, 1)  # keeps the solution off the singularity at 0
        keys["reaction"] = f"{supply} + {kinetics.reactions['u']}"
        # Beyond a pole there are further solutions, but only one solution is positive.
        problem.bounds, problem.is_singular = kinetics.bounds, True
        problem.needs_sign = True


def allen_cahn(dice, problem):
    case, nodes = problem.case, problem.nodes
    rate = dice.magnitude(0.5, 300)
    orders = evaluate(case["alpha"], nodes.points)
    delta = float(f"{max(1e-3, rate ** (-1 / orders.max())):.6g}")
    rate = 2 * float((delta**-orders).max())
    case["time"] = {"end": dice.magnitude(1 / rate, 20 / rate)}
    case["problem"] = {"delta": delta, "initial": data.field(dice, nodes, -1, 1)}
    exterior(dice, problem)
    if not {"exterior", "far_field"} & set(case["domain"]):
        case["domain"]["exterior"] = -1
    problem.bounds = (-1, 1)
    steps(dice, problem, 2 * rate)
    caputo(problem, rate)


def reaction_diffusion(dice, problem):
    case, nodes = problem.case, problem.nodes
    case["time"] = {"end": dice.magnitude(0.1, 5)}
    exterior(dice, problem)
    choices = reactions.FOR_ANY_SIGN | (reactions.FOR_ONE_SIGN if problem.keeps_sign else {})
    kind = dice.weighted(choices)
    kinetics = kind(dice, problem)
    problem.needs_sign = kind in reactions.FOR_ONE_SIGN
    problem.has_no_source = kinetics.conserves_sum or kind is reactions.heat
    tables = {}
    for name, reaction in kinetics.reactions.items():
        initial = 0 if name in kinetics.starts_at_zero else data.field(dice, nodes)
        tables[name] = {"initial": initial, "reaction": reaction}
    if len(tables) == 1:
        case["problem"] = tables["u"]
    else:
        case["species"] = tables
        is_still = dice.chance(0.2)
        problem.conserves_sum = is_still and kinetics.conserves_sum
        for table in tables.values():
            if is_still or dice.chance(0.4):
                table["coefficient"] = 0 if is_still else dice.pick(0, dice.magnitude(1e-3, 1))
            if "gamma" not in case and dice.chance(0.3):
                table["alpha"] = dice.between(0.2, 2)
    problem.bounds, problem.continued = kinetics.bounds, kinetics.continued
    problem.is_singular = bool(kinetics.continued)
    # The manual promises that fixed steps of any length cope with poles and roots.
    steps(dice, problem, 0 if problem.is_singular else kinetics.rate)
    caputo(problem, kinetics.growth)


def schrodinger(dice, problem):
    case, nodes = problem.case, problem.nodes
    del case["solver"]["rtol"]
    phase = f"exp({dice.between(-1, 1) / nodes.h:.6g}j*(x - {nodes.box[0][0]}))"
    packet = f"{data.formula(dice, nodes)}*{phase}"
    keys = case["problem"] = {"initial": dice.pick(packet, packet, data.field(dice, nodes))}
    if dice.chance(0.6):
        keys |= {"interaction": dice.between(-2, 5), "power": dice.pick(1, 1, 2, 0.5)}
    if dice.chance(0.6):
        keys["potential"], _ = data.potential(dice, nodes, highest_wall=dice.pick(300, 1e6))
    # The end is chosen so that the fastest mode turns by a few hundred radians at most.
    largest = {
        key: abs(evaluate(table.get(key, 1), nodes.points)).max()
        for key, table in (("coefficient", case), ("potential", keys))
    }
    fastest = largest["coefficient"] * (math.pi * nodes.ndim**0.5 / nodes.h) ** case["alpha"]
    may_adapt = largest["potential"] < 1e4
    fastest += largest["potential"] * may_adapt
    case["time"] = {"end": float(f"{min(0.5, dice.magnitude(5, 200) / fastest):.6g}")}
    if isinstance(keys.get("potential"), str) and dice.chance(0.3):
        keys["potential"] = f"{data.factor_in_time(dice, problem)}*({keys['potential']})"
    steps(dice, problem, 10 * abs(keys.get("interaction", 0)), may_adapt)


# How often each equation is drawn, and the function that adds its keys.
EQUATIONS = {
    "poisson": (4, poisson),
    "eigen": (3, eigen),
    "steady": (2, steady),
    "allen-cahn": (1.5, allen_cahn),
    "reaction-diffusion": (7, reaction_diffusion),
    "schrodinger": (2.5, schrodinger),
}
