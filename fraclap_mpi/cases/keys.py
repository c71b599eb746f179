"""The keys that every equation has. Each equation declares the rest in its own file.

`Key`, in equations/base/keys.py, explains the kinds of value and the flags.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fraclap_mpi.cases import species
from fraclap_mpi.cases.shapes import SHAPES
from fraclap_mpi.cases.text import normal_key
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.registry import EQUATIONS, SYSTEMS
from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.decomposition import DECOMPOSITION_KINDS
from fraclap_mpi.operator.definition import BOUNDARIES
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.petsc.settings import PRECONDITIONERS, SolverSettings
from fraclap_mpi.runs.output import Output
from fraclap_mpi.transforms import ENGINES, PLANNING_MODES

FORMAT_VERSION = 1

_OPERATOR_AND_DOMAIN_KEYS = {
    "alpha": Key("quantity"),
    "gamma": Key("number", 2.0),
    "stencil": Key("choice", stencils.DEFAULT, tuple(stencils.STENCILS)),
    "tempering": Key("number", None),
    "horizon": Key("number", None, is_a_bound=True),
    "coefficient": Key("quantity", None),
    "grid.box": Key("box"),
    "grid.n": Key("integer"),
    "grid.decomposition": Key("choice", "auto", DECOMPOSITION_KINDS),
    "domain.shape": Key("choice", None, tuple(SHAPES)),
    "domain.center": Key("numbers", None),
    "domain.radius": Key("number", None),
    "domain.radii": Key("numbers", None),
    "domain.vertices": Key("points", None),
    "domain.holes": Key("points", None),
    "domain.inside": Key("field", None),
    "domain.mask": Key("field", None),
    "domain.boundary": Key("choice", None, BOUNDARIES),
    "domain.exterior": Key("field", None, of_time=True),
    "domain.far_field": Key("formula", None, of_time=True),
    "domain.boundary_correction": Key("flag", False),
}
_SOLVER_AND_OUTPUT_KEYS = {
    "solver.rtol": Key("number", SolverSettings.rtol),
    "solver.max_iterations": Key("integer", SolverSettings.max_iterations),
    "solver.preconditioner": Key("choice", SolverSettings.preconditioner, PRECONDITIONERS),
    "solver.engine": Key("choice", "auto", ENGINES),
    "solver.planning": Key("choice", "measure", PLANNING_MODES),
    "output.snapshot_every": Key("integer", Output.snapshot_every),
    "output.checkpoint_every": Key("integer", Output.checkpoint_every),
    "output.checkpoint_seconds": Key("number", Output.checkpoint_seconds),
    "output.keep_checkpoints": Key("integer", Output.keep_checkpoints),
    "output.wall_seconds": Key("number", Output.wall_seconds),
}


def keys_of(equation: type[Equation[Any]], names: Iterable[str]) -> dict[str, Key]:
    """Return all keys of a case with this equation and these species, in the order of a file."""
    per_species = equation.species_keys.items()
    return {
        "format_version": Key("integer", FORMAT_VERSION),
        "equation": Key("choice", choices=tuple(EQUATIONS)),
        **_OPERATOR_AND_DOMAIN_KEYS,
        **{f"{species.PREFIX}{name}.{key}": spec for name in names for key, spec in per_species},
        **equation.keys,
        **_SOLVER_AND_OUTPUT_KEYS,
        "solver.rtol": Key("number", equation.default_rtol),
    }


def all_keys() -> dict[str, Key]:
    """Return the keys of all equations together, with "NAME" standing for any species."""
    kinds = (*EQUATIONS.values(), *SYSTEMS.values())
    return {name: key for kind in kinds for name, key in keys_of(kind, ["NAME"]).items()}


def flattened(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each entry in nested tables, with keys normalised."""
    seen, keys = set(), all_keys()
    sections = {key.partition(".")[0] for key in keys if "." in key} | {"parameters"}

    def entries(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
        """Yield one entry, or all those below it if it is a section or a species."""
        is_species = name.startswith(species.PREFIX) and not species.split(name)[0]
        is_section = depth == 0 and species.template(name) not in keys
        is_table = isinstance(value, Mapping)
        # Any other table is a key's value, such as { file = "f.npy" }.
        if not is_table or not (is_species or (is_section and (value or name in sections))):
            yield name, value
        elif is_species and not value:
            raise InputError(f"[{name}] is empty. Give it `initial = ...`.")
        else:
            for key, entry in value.items():
                yield from entries(f"{name}.{normal_key(key)}", entry, depth + 1)

    for name, value in tables.items():
        for key, entry in entries(normal_key(name), value, 0):
            if key in seen:
                raise InputError(f"The key '{key}' is set twice, in different spellings. Keep one.")
            seen.add(key)
            yield key, entry


def nearest_key(key: str) -> str:
    """Guess which key an unknown one means: its name in another section, or a near spelling."""
    section, _, name = key.rpartition(".")

    def likeness(known: str) -> float:
        """Score a known key by how similar its name is, and to a lesser degree its section."""
        known_section, _, known_name = known.rpartition(".")
        same_section = difflib.SequenceMatcher(None, section, known_section).ratio()
        return difflib.SequenceMatcher(None, name, known_name).ratio() + 0.3 * same_section

    if difflib.get_close_matches(section, ["parameters", "params", "constants"], cutoff=0.75):
        return f"parameters.{name}"
    # The keys of a species are candidates only if the key seems meant for one.
    known = [candidate for candidate in all_keys() if "NAME" not in candidate or "spec" in key]
    species_name = species.split(key)[0] or "NAME"
    return max((candidate.replace("NAME", species_name) for candidate in known), key=likeness)
