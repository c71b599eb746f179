"""Sometimes turns a steady problem into a system with one solution, with dice of their own."""

from . import draw_data as data
from .draw_reactions import NOT_NEGATIVE, source
from .draw_transport import may_fall_apart
from .problem import Dice

MOST_NODES = 300  # the reference inverts the matrix of all species


def add_species(problem):
    """Replace the reaction by one between two or three species, each of which decays."""
    dice, case = Dice(problem.seed, 4), problem.case
    if case["equation"] != "steady" or problem.inside.sum() > MOST_NODES or dice.chance(0.45):
        return
    kinds = {exchange: 3, chain: 2, binding: 2 * problem.keeps_sign, uptake: 2 * problem.keeps_sign}
    kind = dice.weighted(kinds)
    del case["problem"]
    case["species"] = {}
    for name, reaction in kind(dice, problem).items():
        table = case["species"][name] = {
            "initial": dice.pick(0, data.field(dice, problem.nodes, 0.1, 1)),
            "reaction": f"{reaction} - {dice.magnitude(0.01, 10)}*{name}",
        }
        if dice.chance(0.4):
            table["coefficient"] = dice.pick(0, dice.magnitude(1e-3, 1))
        if "gamma" not in case and dice.chance(0.3):
            table["alpha"] = dice.between(0.2, 2)
    problem.bounds, problem.is_unique = NOT_NEGATIVE, True
    problem.is_singular, problem.needs_sign = kind is uptake, kind in (binding, uptake)


def conserve_total(problem):
    """Between closed walls, sometimes leave a system only an exchange, which keeps its total."""
    dice, species = Dice(problem.seed, 5), problem.case.get("species")
    if not (species and problem.case["equation"] == "steady" and problem.is_closed):
        return
    moves = any(keys.get("coefficient", 1) != 0 for keys in problem.unknowns().values())
    if len(species) == 2 and moves and "drift" not in problem.flows and not may_fall_apart(problem):
        flux = f"{dice.magnitude(0.1, 1e5)}*(p - {dice.magnitude(0.01, 100)}*q)"
        species["p"] |= {"reaction": f"-{flux}", "initial": data.field(dice, problem.nodes, 0.1, 1)}
        species["q"]["reaction"], problem.keeps_total = flux, True


def exchange(dice, problem):
    flux = f"{dice.magnitude(0.1, 1e7)}*(p - {dice.magnitude(0.01, 100)}*q)"
    return {"p": f"{source(dice, problem)} - {flux}", "q": flux}


def chain(dice, problem):
    """Each species feeds the next, which may be many orders smaller or larger."""
    first, second = dice.magnitude(1e-8, 1e8), dice.magnitude(1e-8, 1e8)
    return {"p": f"{source(dice, problem)} - p**3", "q": f"{first}*p**2", "w": f"{second}*q"}


def binding(dice, problem):
    flux = f"{dice.magnitude(0.1, 1e5)}*p*q"
    return {name: f"{source(dice, problem)} - {flux}" for name in "pq"}


def uptake(dice, problem):
    flux = f"{dice.magnitude(0.3, 30)}*p/({dice.magnitude(1e-5, 0.1)} + p)"
    return {"p": f"{dice.between(0.05, 1)} - {flux}", "q": flux}
