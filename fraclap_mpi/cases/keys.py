"""The keys that every equation has. Each equation declares the rest in its own file."""

from __future__ import annotations

import difflib
from typing import Any

from fraclap_mpi.cases.shapes import SHAPES
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.registry import EQUATIONS
from fraclap_mpi.grid.decomposition import KINDS
from fraclap_mpi.operator import stencils
from fraclap_mpi.runs.output import Output
from fraclap_mpi.solvers.settings import PRECONDITIONERS, Settings
from fraclap_mpi.transforms import ENGINES, PLANNING_MODES

FORMAT_VERSION = 1

_SETTING = {
    "alpha": Key("number"),
    "gamma": Key("number", 2.0),
    "stencil": Key("choice", stencils.DEFAULT, tuple(stencils.STENCILS)),
    "grid.box": Key("box"),
    "grid.n": Key("integer"),
    "grid.decomposition": Key("choice", "auto", KINDS),
    "domain.shape": Key("choice", None, tuple(SHAPES)),
    "domain.center": Key("numbers", None),
    "domain.radius": Key("number", None),
    "domain.radii": Key("numbers", None),
    "domain.vertices": Key("points", None),
    "domain.holes": Key("points", None),
    "domain.inside": Key("field", None),
    "domain.mask": Key("field", None),
    "domain.exterior": Key("field", None, of_time=True),
    "domain.far_field": Key("formula", None, of_time=True),
    "domain.boundary_correction": Key("flag", False),
}
_RUNNING = {
    "solver.rtol": Key("number", Settings.rtol),
    "solver.max_iterations": Key("integer", Settings.max_iterations),
    "solver.preconditioner": Key("choice", Settings.preconditioner, PRECONDITIONERS),
    "solver.engine": Key("choice", "auto", ENGINES),
    "solver.planning": Key("choice", "measure", PLANNING_MODES),
    "output.snapshot_every": Key("integer", Output.snapshot_every),
    "output.checkpoint_every": Key("integer", Output.checkpoint_every),
    "output.checkpoint_seconds": Key("number", Output.checkpoint_seconds),
    "output.keep_checkpoints": Key("integer", Output.keep_checkpoints),
    "output.wall_seconds": Key("number", Output.wall_seconds),
}


def keys_of(*equations: type[Equation[Any]]) -> dict[str, Key]:
    """The shared keys with those of some equations, in the order of a written case."""
    return {
        "format_version": Key("integer", FORMAT_VERSION),
        "equation": Key("choice", choices=tuple(EQUATIONS)),
        **_SETTING,
        **{name: key for equation in equations for name, key in equation.keys.items()},
        **_RUNNING,
    }


def all_keys() -> dict[str, Key]:
    return keys_of(*EQUATIONS.values())


def nearest_key(key: str) -> str:
    """The same name in another section, or else the nearest spelling."""
    section, _, name = key.rpartition(".")

    def likeness(known: str) -> float:
        known_section, _, known_name = known.rpartition(".")
        same_section = difflib.SequenceMatcher(None, section, known_section).ratio()
        return difflib.SequenceMatcher(None, name, known_name).ratio() + 0.3 * same_section

    if difflib.get_close_matches(section, ["parameters", "params", "constants"], cutoff=0.75):
        return f"parameters.{name}"
    return max(all_keys(), key=likeness)
