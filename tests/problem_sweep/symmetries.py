"""Changes of units and of origins, under which a problem's solution changes in a known way."""

import dataclasses
import re

import numpy as np

from .problem import AXES, FLOW_KEYS, Surface, Table, is_number, map_leaves


@dataclasses.dataclass
class Change:
    """x becomes length·x + shift, and u becomes amplitude·u + offset. All rates grow by `rate`.

    So t becomes t/rate^(1/order), where `order` is that of the time derivative.
    """

    length: float = 1.0
    shift: float = 0.0
    rate: float = 1.0
    amplitude: float = 1.0
    offset: float = 0.0
    order: float = 1.0

    def __str__(self):
        changed = (f for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        return ", ".join(f"{f.name} {getattr(self, f.name):.6g}" for f in changed)

    @property
    def frequency(self):
        return self.rate ** (1 / self.order)

    def moved(self, coordinates):
        return self.length * np.array(coordinates) + self.shift

    def field(self, value, names, factor=1.0, addend=0.0):
        """factor·value + addend, as a function of the new variables."""
        if is_number(value):
            return factor * value + addend
        if isinstance(value, Surface):
            return Surface(self.moved(value.triangles))
        if isinstance(value, Table):
            axes = value.axes and [self.moved(axis) for axis in value.axes]
            is_same = (factor, addend) == (1, 0)
            return Table(value.values if is_same else factor * value.values + addend, axes)
        old = dict.fromkeys(AXES, (self.shift, self.length)) | {"t": (0, 1 / self.frequency)}
        old |= dict.fromkeys(names, (self.offset, self.amplitude))

        def substitute(match):
            origin, unit = old.get(match[0], (0, 1))
            text = f"({match[0]} - {origin!r})" if origin else match[0]
            return f"({text}/{unit!r})" if unit != 1 else text

        text = re.sub(r"\b[a-z]\b", substitute, value)
        text = f"{factor!r}*({text})" if factor != 1 else text
        return f"{text} + {addend!r}" if addend else text

    def applied(self, problem):
        """The problem in the new variables."""
        unknowns, case = problem.unknowns(), problem.case
        explicit = {"coefficient": case.get("coefficient", 1)}
        for name in case.get("species", ()):
            explicit[f"species.{name}.coefficient"] = unknowns[name].get("coefficient", 1)
        if self.offset and not {"exterior", "far_field", "boundary"} & set(case["domain"]):
            explicit["domain.exterior"] = 0

        def new_value(path, value):
            key = path[-1]
            keys = unknowns[path[1]] if path[0] == "species" else case
            if key in ("box", "center", "vertices", "holes"):
                return self.moved(value).tolist()
            if key in ("radius", "radii", "horizon", "delta"):
                return (self.length * np.array(value)).tolist()
            if key in ("dt", "end", "max_dt", "snapshot_times"):
                return (np.array(value) / self.frequency).tolist()
            if key in ("initial", "exterior", "far_field"):
                return self.field(value, unknowns, self.amplitude, self.offset)
            if key in FLOW_KEYS:
                return [self.field(b, unknowns, self.rate * self.length) for b in value]
            if key == "coefficient":
                stretch = self.length ** keys["alpha"] if self.length != 1 else 1
                return self.field(value, unknowns, float(f"{self.rate * stretch:.15g}"))
            if key == "mass":
                return value * self.amplitude**2 * self.length**problem.nodes.ndim
            if key == "interaction":
                return value * self.rate / self.amplitude ** (2 * case["problem"]["power"])
            factors = dict.fromkeys(("f", "reaction"), self.rate * self.amplitude)
            factors |= {"potential": self.rate, "tempering": 1 / self.length}
            factors |= {"absolute_tolerance": self.amplitude, "alpha": 1, "inside": 1, "mask": 1}
            return self.field(value, unknowns, factors[key]) if key in factors else value

        new_case = map_leaves(problem.changed(explicit).case, new_value)
        return dataclasses.replace(problem, case=new_case)

    def undone(self, values):
        """The values of an answer to the changed problem, in the original variables."""
        if "eigenvalues" in values:
            return {"eigenvalues": values["eigenvalues"] / self.rate}
        return {name: (u - self.offset) / self.amplitude for name, u in values.items()}
