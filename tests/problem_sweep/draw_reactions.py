"""Random reactions, for one field or several. All have bounded solutions for data in [0, 1]."""

import dataclasses
import math

from .draw_data import factor_in_time, formula

NOT_NEGATIVE = (0, math.inf)


@dataclasses.dataclass
class Kinetics:
    """The reaction of each species, and what is known of it. `Problem` explains some keys."""

    reactions: dict
    rate: float = math.inf  # a bound on |∂r/∂u|, if the reaction is mild enough for fixed steps
    starts_at_zero: tuple = ()
    bounds: tuple = NOT_NEGATIVE
    continued: dict = dataclasses.field(default_factory=dict)
    conserves_sum: bool = False
    growth: float = 0  # a bound on the μ with which disturbances grow, as in de/dt = μ·e


def source(dice, problem):
    """A term that is not negative, and may depend on the position and on the time."""
    shape, size = formula(dice, problem.nodes), dice.magnitude(0.1, 30)
    if "time" in problem.case and dice.chance(0.7):
        return f"{size}*{factor_in_time(dice, problem)}*{dice.pick(1, shape)}"
    return f"{size}*{shape}"


def heat(dice, problem):
    return Kinetics({"u": "0"}, rate=0, bounds=(0, 1))


def forced(dice, problem):
    rate = dice.magnitude(0.01, 10)
    reaction = f"{source(dice, problem)} - {rate}*u"
    return Kinetics({"u": reaction}, rate, starts_at_zero=dice.pick((), ("u",)))


def bistable(dice, problem):
    rate = dice.magnitude(0.3, 30)
    reaction = f"{rate}*u*(1 - u)*(u - {dice.between(0.2, 0.8)})"
    return Kinetics({"u": reaction}, rate, bounds=(0, 1), growth=rate / 3)


def stiff_relaxation(dice, problem):
    target = f"{formula(dice, problem.nodes)}*{factor_in_time(dice, problem)}"
    reaction = f"{dice.magnitude(1e2, 1e7)}*({target} - {dice.pick('u', 'u**3')})"
    return Kinetics({"u": reaction}, bounds=(0, 1))


def exchange(dice, problem):
    forward, back = dice.magnitude(0.1, 1e5), dice.magnitude(0.1, 100)
    flux = f"({forward}*p - {back}*q)"
    rate = forward + back if forward < 100 else math.inf
    return Kinetics({"p": f"-{flux}", "q": flux}, rate, dice.pick((), ("q",)), conserves_sum=True)


def chain(dice, problem):
    first, second = dice.magnitude(0.1, 10), dice.magnitude(1e-6, 10)
    reactions = {"p": f"{source(dice, problem)} - {first}*p", "q": f"{first}*p - {second}*q"}
    return Kinetics(reactions | {"w": f"{second}*q"}, first + second, ("q", "w"))


def logistic(dice, problem):
    rate = dice.magnitude(0.3, 20)
    return Kinetics({"u": f"{rate}*u*(1 - u)"}, 2 * rate, bounds=(0, 1), growth=rate)


def saturating(dice, problem):
    """Michaelis and Menten's uptake, whose pole lies just below 0."""
    uptake = f"{dice.pick(0, source(dice, problem))} - {dice.magnitude(0.3, 30)}*u"
    half = dice.magnitude(1e-5, 0.1)
    return Kinetics({"u": f"{uptake}/({half} + u)"}, continued={"u": f"{uptake}/({half} + abs(u))"})


def root(dice, problem):
    """Absorption of an order below 1, which can take u to 0 in a finite time."""
    uptake = f"{dice.pick(0, source(dice, problem))} - {dice.magnitude(0.1, 5)}"
    text, order = dice.pick(("sqrt(u)", 0.5), ("u**0.75", 0.75))
    smooth = f"u*(abs(u) + 1e-12)**({order - 1})"
    return Kinetics({"u": f"{uptake}*{text}"}, continued={"u": f"{uptake}*{smooth}"})


def predator_and_prey(dice, problem):
    rate = dice.magnitude(0.3, 3)
    reactions = {"p": f"{rate}*p*(1 - p - q)", "q": f"{rate}*q*(2*p - 1)"}
    return Kinetics(reactions, 5 * rate, growth=2 * rate)


def gray_scott(dice, problem):
    feed, kill = dice.between(0.02, 0.06), dice.between(0.08, 0.12)
    return Kinetics({"p": f"{feed}*(1 - p) - p*q**2", "q": f"p*q**2 - {kill}*q"}, 6, growth=2)


def robertson(dice, problem):
    reactions = {"p": "1e4*q*w - 0.04*p", "q": "0.04*p - 1e4*q*w - 3e7*q**2", "w": "3e7*q**2"}
    return Kinetics(reactions, starts_at_zero=("q", "w"), conserves_sum=True)


def monod(dice, problem):
    """A population q that eats its substrate p until none is left."""
    rate, half = dice.magnitude(0.5, 10), dice.magnitude(1e-4, 0.1)
    growth, smooth = (f"{rate}*q*p/({half} + {p})" for p in ("p", "abs(p)"))
    continued = {"p": f"-{smooth}", "q": smooth}
    reactions = {"p": f"-{growth}", "q": growth}
    return Kinetics(reactions, continued=continued, conserves_sum=True, growth=rate)


# How often each is drawn. The second kind may blow up below 0, so its scheme must keep signs.
FOR_ANY_SIGN = {heat: 2, forced: 4, bistable: 2, stiff_relaxation: 2, exchange: 2, chain: 1}
FOR_ONE_SIGN = {logistic: 2, saturating: 4, root: 3, predator_and_prey: 1, gray_scott: 1}
FOR_ONE_SIGN |= {robertson: 1, monod: 2}
