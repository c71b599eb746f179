"""Random data: fields in space, potentials, and factors in time."""

import math

import numpy as np

from .problem import AXES, Table


def point(dice, nodes):
    """A point in the middle of the box."""
    corners = zip(nodes.lower + 0.25 * nodes.sides, nodes.upper - 0.25 * nodes.sides, strict=True)
    return [dice.between(low, high) for low, high in corners]


def squared_distance(centre, width):
    terms = (f"(({axis} - {at})/{width})**2" for axis, at in zip(AXES, centre, strict=False))
    return f"({' + '.join(terms)})"


def localised(dice, nodes):
    """A formula with values in [0, 1] that is smooth, and decays far from the box."""
    r2 = squared_distance(point(dice, nodes), dice.between(*nodes.sides.max() * np.r_[0.2, 0.6]))
    return dice.pick(f"exp(-{r2})", f"1/(1 + {r2})")


def formula(dice, nodes):
    """A formula with values in [0, 1]: smooth, oscillating, steep, or with a jump or a cusp."""
    centre, side = point(dice, nodes), nodes.sides.max()
    index = dice.whole(0, nodes.ndim - 1)
    offset = f"({AXES[index]} - {centre[index]})"
    return dice.pick(
        localised(dice, nodes),
        f"exp(-{squared_distance(centre, dice.between(nodes.h, 2 * nodes.h))})",
        f"cos({dice.magnitude(1 / side, 1 / nodes.h)}*{offset})**2",
        f"(0.5 + 0.5*tanh({offset}/{dice.magnitude(0.1 * nodes.h, side)}))",
        f"where({offset} > 0, 1, 0)",
        f"where({squared_distance(centre, dice.between(0.3 * side, 0.5 * side))} < 1, 1, 0)",
        f"exp(-abs({offset})**0.5)",
    )


def table(dice, nodes, low, high):
    """Noise in a file: at the nodes, or on coarse coordinates that cover the box."""
    if dice.chance(0.6):
        return Table(dice.uniform(low, high, nodes.shape))
    ends = zip(nodes.lower - nodes.h, nodes.upper + nodes.h, strict=True)
    axes = [np.linspace(first, last, dice.whole(3, 6)) for first, last in ends]
    return Table(dice.uniform(low, high, [len(axis) for axis in axes]), axes)


def field(dice, nodes, low=0.0, high=1.0):
    """A number, a formula or a file, with values from `low` to `high`."""
    kind = dice.weighted({"number": 1, "formula": 3, "file": 1})
    if kind == "number":
        return dice.between(low, high)
    if kind == "file":
        return table(dice, nodes, low, high)
    return f"{low} + {high - low:.6g}*{formula(dice, nodes)}"


def potential(dice, nodes, highest_wall=1e10):
    """A potential, and whether it is nowhere negative."""
    centre, side = point(dice, nodes), nodes.sides.max()
    r2 = squared_distance(centre, dice.between(0.3 * side, 0.5 * side))
    height = dice.magnitude(1, min(1e3, highest_wall))
    wave_number = dice.between(2 * math.pi / side, max(8 / side, 0.8 / nodes.h))
    lattice = " + ".join(f"sin({wave_number}*{axis})**2" for axis in AXES[: nodes.ndim])
    return dice.pick(
        (f"{height}*{r2}", True),
        (f"where({r2} < 1, 0, {dice.magnitude(100, highest_wall)})", True),
        (f"{height}*({lattice})", True),
        (f"{height}*(abs((x - {centre[0]})/{side / 4:.6g}) - 1)**2", True),
        (field(dice, nodes, 0, height), True),
        (f"-{dice.magnitude(0.1, 100)}*{formula(dice, nodes)}", False),
    )


def factor_in_time(dice, problem):
    """A formula in t with values in [0, 1]. Its switches and peaks are noted in `problem`."""
    end = problem.case["time"]["end"]
    start, width = dice.between(0.1 * end, 0.7 * end), dice.magnitude(1e-3 * end, 0.2 * end)
    kind = dice.pick("wave", "ramp", "switch", "pulse", "train", "peak")
    if kind == "wave":
        return f"(sin({dice.between(1 / end, 6 / end)}*t)**2)"
    if kind == "ramp":
        return f"(1 - exp(-t/{start}))"
    if kind == "peak":
        text = f"(exp(-((t - {start})/{width})**2))"
        problem.peaks[text] = [start - 5 * width, start, start + 5 * width]
        return text
    if kind == "switch":
        text, times = f"(where(t > {start}, 1, 0))", [start]
    elif kind == "pulse":
        stop = float(f"{start + width:.6g}")
        text, times = f"(where(t > {start}, 1, 0)*where(t < {stop}, 1, 0))", [start, stop]
    else:
        period = dice.between(0.3 * end, 0.6 * end)
        text = f"(where(mod(t, {period}) < {width}, 1, 0))"
        times = [k * period + lag for k in range(4) for lag in (0, width)]
    problem.switches[text] = times
    return text
