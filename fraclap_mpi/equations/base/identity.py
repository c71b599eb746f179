"""The values that make two problems the same, apart from their equation's own."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.node_function import far_samples
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.base import Scheme
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficient
from fraclap_mpi.parallel.collective import agreed
from fraclap_mpi.runs.identity import Identity, fingerprint, fingerprint_in_time
from fraclap_mpi.solvers.nonlinear.reaction import GivenReaction
from fraclap_mpi.solvers.species import Species


def of_setting(scheme: Scheme, is_corrected: bool) -> Identity:
    """What all species share. Keys that the first release lacks stand only where they are set."""
    grid, domain, ours = scheme.grid, scheme.domain, scheme.definition
    identity: Identity = {
        "gamma": ours.gamma,
        "grid.box": [list(edges) for edges in grid.box],
        "grid.n": grid.n,
        "domain.shape": "box",
        "domain.boundary_correction": is_corrected,
    }
    stencil = None if ours.stencil == stencils.DEFAULT else ours.stencil
    options = {"stencil": stencil, "tempering": ours.tempering, "horizon": ours.horizon}
    identity |= {key: value for key, value in options.items() if value}
    if domain.shape is not None and (keys := domain.shape.identity()):
        identity |= keys
    elif domain.inside is not None:
        identity["domain.inside (domain.mask)"] = fingerprint(grid, _outline(scheme, is_corrected))
    return identity


def of_species(each: Species, owner: str, end: float) -> Iterator[tuple[str, Any]]:
    """`owner` stands before its keys in a system, and is empty otherwise."""
    scheme, grid, outside = each.scheme, each.scheme.grid, owner or "domain."
    for key, value in (("alpha", scheme.order), ("coefficient", scheme.coefficient)):
        if isinstance(value, np.ndarray):
            yield owner + key, fingerprint(grid, value)
        elif (key, value) != ("coefficient", 1):
            yield owner + key, value
    if isinstance(scheme, VaryingCoefficient) and scheme.formula is not None:
        yield f"{owner}coefficient (beyond the box)", fingerprint(grid, far_samples(scheme.formula))
    yield f"{outside}far_field ({outside}exterior)", each.exterior.far_field
    for key, values_at, is_timed, formula in each.exterior.parts():
        yield outside + key, fingerprint_in_time(grid, values_at, end * is_timed, formula)


def of_reactions(reaction: GivenReaction, scheme: Scheme, u: Array, end: float) -> list[Any]:
    """Each is known by its values on a state near u."""
    grid = scheme.grid
    nearby = u + [0.01 * noise(*grid.coordinates, seed=seed + 1) for seed in range(len(u))]

    def values(index: int, time: float) -> Array:
        with agreed(grid.comm):
            rate = np.array(reaction.functions[index](nearby.copy(), time), float)
        return scheme.domain.restrict(rate)

    return [
        fingerprint_in_time(grid, partial(values, index), end * each.uses_time, each.formula)
        for index, each in enumerate(reaction.functions)
    ]


def of_potential(grid: Grid, potential: Array | None) -> Identity:
    return {} if potential is None else {"problem.potential": fingerprint(grid, potential)}


def _outline(scheme: Scheme, is_corrected: bool) -> Array:
    """The mask. The correction also depends on where the boundary runs between the nodes."""
    outline = scheme.domain.mask.astype(float)
    if is_corrected:
        # Whole numbers add up alike in any order.
        ticks = np.rint(scheme.domain.crossings.points * 2**16).astype(np.int64)
        outline *= 1 + scheme.grid.comm.allreduce(int((ticks % 1009).sum())) % 1009 / 1009
    return outline
