"""Sometimes turns a drawn problem into a ground state, or adds an absorber, with its own dice."""

from . import draw_data as data
from .problem import Dice, Table, evaluate


def add_waves(problem):
    dice, equation = Dice(problem.seed, 7), problem.case["equation"]
    if equation == "eigen" and dice.chance(0.35):
        ground_state(dice, problem)
    elif equation == "schrodinger" and dice.chance(0.45):
        absorber(dice, problem)


def ground_state(dice, problem):
    """Keep the potential. A focusing term is subcritical, and binds over a few cells or more."""
    case, nodes = problem.case, problem.nodes
    case["equation"], keys = "ground-state", case["problem"]
    del keys["count"]
    problem.is_unique = dice.chance(0.5)
    side, critical = nodes.sides.max(), case["alpha"] / nodes.ndim
    power = dice.pick(1, 0.5, dice.between(0.1, 3))
    width, strength = side, dice.pick(0, dice.magnitude(0.1, 1e4), dice.magnitude(0.1, 1e4))
    if not problem.is_unique:
        power = dice.between(0.2 * critical, 0.8 * critical)
        width, strength = dice.magnitude(4 * nodes.h, side), -dice.between(1, 5)
    mass = dice.pick(1, dice.magnitude(1e-3, 1e3))
    kinetic = evaluate(case.get("coefficient", 1), nodes.points).min() * width ** -case["alpha"]
    interaction = float(f"{strength * kinetic / (mass / width**nodes.ndim) ** power:.6g}")
    keys |= {"interaction": interaction, "power": power, "mass": mass}
    if dice.chance(0.25):
        keys["initial"] = data.field(dice, nodes, 0.01, 1)


def absorber(dice, problem):
    """Add a loss, which is stiff only with fixed steps, or now and then a slight gain."""
    keys, nodes, end = problem.case["problem"], problem.nodes, problem.case["time"]["end"]
    strongest = 100 if problem.is_adaptive else dice.pick(10, 1e6)
    rate = dice.between(0, 1) if dice.chance(0.15) else -dice.magnitude(0.1, strongest)
    real, problem.gain = keys.get("potential", 0), rate / end
    if isinstance(real, Table):
        imaginary = problem.gain * dice.uniform(0, 1, real.values.shape)
        keys["potential"] = Table(real.values + 1j * imaginary, real.axes)
    else:
        factor = data.factor_in_time(dice, problem) if dice.chance(0.3) else 1
        keys["potential"] = f"{real} + 1j*({problem.gain:.6g})*{factor}*{data.formula(dice, nodes)}"
