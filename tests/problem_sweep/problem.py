"""A drawn problem: its case, its input files, and what is known of its solution."""

import dataclasses
import functools
import json
import math
from collections.abc import Callable

import dense_transport
import numpy as np
from scipy.interpolate import RegularGridInterpolator
from solids import write_stl

AXES = "xyz"
OPERATOR_KEYS = ("alpha", "coefficient", "gamma", "stencil", "tempering", "horizon")
FLOW_KEYS = ("drift", "velocity")
# The formulas that are drawn mean the same to NumPy as to the package. This abs is analytic on
# either side of 0, so that a complex step can differentiate it.
FUNCTIONS = {
    name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "sqrt", "mod", "where")
}
FUNCTIONS["abs"] = lambda value: value * np.sign(np.real(value))


class Dice(np.random.Generator):
    """Random choices, with numbers that are short enough to read in a case file."""

    def __init__(self, *seed):
        super().__init__(np.random.PCG64(seed))

    def between(self, low, high):
        return float(f"{self.uniform(low, high):.6g}")

    def magnitude(self, low, high):
        """A number whose logarithm is uniform."""
        return float(f"{low * (high / low) ** self.random():.6g}")

    def whole(self, low, high):
        return int(self.integers(low, high + 1))

    def chance(self, probability):
        return bool(self.random() < probability)

    def pick(self, *options):
        return options[self.integers(len(options))]

    def weighted(self, weights):
        """A key of `weights`, with a probability in proportion to its value."""
        shares = np.array(list(weights.values()), float)
        return list(weights)[self.choice(len(shares), p=shares / shares.sum())]


@dataclasses.dataclass
class Table:
    """A field in a file: at the nodes, or at the coordinates `axes`."""

    values: np.ndarray
    axes: list | None = None

    def write(self, stem):
        coordinates = dict(zip(AXES, self.axes or (), strict=False))
        np.savez(f"{stem}.npz", values=self.values, **coordinates)
        return {"file": f"{stem}.npz", "dataset": "values"}


@dataclasses.dataclass
class Surface:
    """A solid in an STL file, which is binary if single precision holds its corners exactly."""

    triangles: np.ndarray

    def write(self, stem):
        as_text = (self.triangles.astype("f4") != self.triangles).any()
        return {"file": str(write_stl(f"{stem}.stl", self.triangles, as_text))}


class Nodes:
    """The interior nodes of a case's grid, as the manual defines them."""

    def __init__(self, box, n):
        self.box, self.n, self.ndim = box, n, len(box)
        self.lower, self.upper = np.array(box, float).T
        self.sides = self.upper - self.lower
        self.h = float(self.sides.max() / n)
        self.shape = tuple(math.ceil(side / self.h - 1e-9) - 1 for side in self.sides)
        self.indices = np.indices(self.shape).reshape(self.ndim, -1).T
        self.points = self.lower + self.h * (self.indices + 1)


@dataclasses.dataclass
class Problem:
    """A case, in which tables and surfaces stand for files, and the facts that the checks need."""

    seed: int
    case: dict
    # At points in the domain, a lower bound on the distance to its boundary. Negative outside.
    depth: Callable | None = None
    # The factor through which the exterior data depends on t.
    modulation: str | None = None
    # The factor through which some components of the flows depend on t.
    flow_factor: str | None = None
    # By formula in t: the times at which it jumps, and those around which it has a short pulse.
    switches: dict = dataclasses.field(default_factory=dict)
    peaks: dict = dataclasses.field(default_factory=dict)
    # The interval that the solution cannot leave, if the scheme has a maximum principle.
    bounds: tuple = (-math.inf, math.inf)
    # Whether a reaction has a pole or a root near 0, and formulas that go on smoothly below 0.
    is_singular: bool = False
    continued: dict = dataclasses.field(default_factory=dict)
    is_unique: bool = True
    conserves_sum: bool = False
    # The extreme value of a complex potential's imaginary part, which is negative for a loss.
    gain: float = 0.0
    # Whether the reactions add up to 0, and whether they are safe only for u ≥ 0.
    has_no_source: bool = False
    needs_sign: bool = False
    # Whether a steady system's solution is the one with the total mass of its guess.
    keeps_total: bool = False

    @property
    def nodes(self):
        return Nodes(self.case["grid"]["box"], self.case["grid"]["n"])

    @property
    def inside(self):
        """Which nodes lie strictly inside the domain, as a flat mask."""
        return self.depth(self.nodes.points) > 1e-9

    @property
    def is_corrected(self):
        return self.case["domain"].get("boundary_correction", False)

    @property
    def is_closed(self):
        return "boundary" in self.case["domain"]

    @property
    def volumes(self):
        """The volume of each node in cells, which is 0 outside the domain."""
        if self.is_closed and not {"shape", "inside", "mask"} & set(self.case["domain"]):
            return dense_transport.box_volumes(self.nodes)
        return 1.0 * self.inside

    @property
    def flows(self):
        """Which of the keys drift and velocity apply to any unknown that has been drawn."""
        if not {"problem", "species"} & set(self.case):
            return set()
        return {flow_key(keys) for keys in self.unknowns().values()} - {None}

    @property
    def is_adaptive(self):
        return "tolerance" in self.case.get("time", {})

    @property
    def caputo(self):
        """The order of the time derivative."""
        return self.case.get("time", {}).get("caputo", 1)

    @property
    def has_varying_exterior(self):
        domain = self.case["domain"]
        return any(not is_number(domain.get(key, 0)) for key in ("exterior", "far_field"))

    @property
    def has_changing_far_field(self):
        return bool(self.modulation) and isinstance(self.case["domain"]["far_field"], str)

    @property
    def keeps_sign(self):
        """Whether the scheme maps data that is not negative to a solution that is not.

        The spectral weights change sign, and so do those that extrapolate exterior data and
        those of a flow.
        """
        has_data = self.has_varying_exterior or self.case["domain"].get("exterior", 0) != 0
        return not ("stencil" in self.case or self.flows or (self.is_corrected and has_data))

    def times_of(self, events):
        """The times in `switches` or `peaks` that the run reaches, for formulas that it uses."""
        used = (times for formula, times in events.items() if formula in str(self.case))
        return [time for times in used for time in times if 0 < time < self.case["time"]["end"]]

    def unknowns(self):
        """For each species, or for u alone, all the keys that apply to it."""
        shared = {key: self.case[key] for key in OPERATOR_KEYS if key in self.case}
        domain = self.case["domain"]
        shared |= {key: domain[key] for key in ("exterior", "far_field") if key in domain}
        tables = self.case.get("species") or {"u": self.case["problem"]}
        flow = {key: b for key, b in self.case.get("problem", {}).items() if key in FLOW_KEYS}
        return {
            name: shared | ({} if flow_key(table) else flow) | table
            for name, table in tables.items()
        }

    def changed(self, keys):
        """A copy with other values for some keys, which are given as in ``{"grid.n": 8}``."""
        case = map_leaves(self.case, lambda path, value: value)
        for key, value in keys.items():
            *tables, name = key.split(".")
            functools.reduce(lambda at, table: at.setdefault(table, {}), tables, case)[name] = value
        return dataclasses.replace(self, case=case)

    def with_files(self, folder):
        """The case that the package takes, after writing its input files to `folder`."""

        def write(path, value):
            if path[-1] in FLOW_KEYS:
                return [write((*path, axis), b) for axis, b in zip(AXES, value, strict=False)]
            is_file = isinstance(value, Table | Surface)
            return value.write(folder / "-".join(path)) if is_file else value

        return map_leaves(self.case, write)

    def save(self, folder):
        """Write case.toml and its input files to `folder`, and return the text of the case."""
        folder.mkdir(parents=True, exist_ok=True)
        text = "".join(toml_lines(self.with_files(folder))).replace(f"{folder}/", "")
        (folder / "case.toml").write_text(text)
        return text


def is_number(value):
    return isinstance(value, int | float)


def flow_key(keys):
    return next((key for key in FLOW_KEYS if key in keys), None)


def map_leaves(table, function, path=()):
    """A copy of nested dictionaries, with ``function(path, value)`` in place of each value."""
    return {
        key: map_leaves(value, function, (*path, key))
        if isinstance(value, dict)
        else function((*path, key), value)
        for key, value in table.items()
    }


def toml_lines(table, prefix=""):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from toml_lines(value, f"{prefix}{key}.")
        else:
            # A file in a list is an inline table, which has = where JSON has a colon.
            yield f"{prefix}{key} = {json.dumps(value, separators=(', ', ' = '))}\n"


@functools.lru_cache(maxsize=64)
def compiled(formula):
    return compile(formula, "<formula>", "eval")


def evaluate(field, points, **variables):
    """A number, formula or table at these points, without the package's code.

    A table without coordinates has values only at all the nodes together.
    """
    if isinstance(field, Table):
        if field.axes is None:
            return field.values.ravel()
        return RegularGridInterpolator(field.axes, field.values)(points)
    if isinstance(field, str):
        variables.update(zip(AXES, points.T, strict=False))
        field = eval(compiled(field), FUNCTIONS, variables)
    return field + np.zeros(len(points))
