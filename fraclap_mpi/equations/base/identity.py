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
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficientOperator
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.runs.identity import Identity, fingerprint, fingerprint_in_time
from fraclap_mpi.solvers.nonlinear.reaction import UserReaction
from fraclap_mpi.solvers.species import Species


def of_setting(operator: DiscreteOperator, is_corrected: bool) -> Identity:
    """What all species share. Keys that release 0.1.0 lacks stand only where they are set."""
    grid, domain, ours = operator.grid, operator.domain, operator.definition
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
        identity["domain.inside (domain.mask)"] = fingerprint(
            grid, _outline(operator, is_corrected)
        )
    return identity


def of_species(each: Species, owner: str, end: float) -> Iterator[tuple[str, Any]]:
    """`owner` stands before its keys in a system, and is empty otherwise."""
    operator, grid, outside = each.operator, each.operator.grid, owner or "domain."
    for key, value in (("alpha", operator.order), ("coefficient", operator.coefficient)):
        if isinstance(value, np.ndarray):
            yield owner + key, fingerprint(grid, value)
        elif (key, value) != ("coefficient", 1):
            yield owner + key, value
    if isinstance(operator, VaryingCoefficientOperator) and operator.formula is not None:
        yield (
            f"{owner}coefficient (beyond the box)",
            fingerprint(grid, far_samples(operator.formula)),
        )
    yield f"{outside}far_field ({outside}exterior)", each.boundary.background
    for key, values_at, is_timed, formula in each.boundary.parts():
        yield outside + key, fingerprint_in_time(grid, values_at, end * is_timed, formula)


def of_reactions(
    reaction: UserReaction, operator: DiscreteOperator, u: Array, end: float
) -> list[Any]:
    """Each is known by its values on a state near u."""
    grid = operator.grid
    nearby = u + [0.01 * noise(*grid.coordinates, seed=seed + 1) for seed in range(len(u))]

    def values(index: int, time: float) -> Array:
        with collective_errors(grid.comm):
            rate = np.array(reaction.functions[index](nearby.copy(), time), float)
        return operator.domain.apply_mask(rate)

    return [
        fingerprint_in_time(grid, partial(values, index), end * each.uses_time, each.formula)
        for index, each in enumerate(reaction.functions)
    ]


def of_potential(grid: Grid, potential: Array | None) -> Identity:
    return {} if potential is None else {"problem.potential": fingerprint(grid, potential)}


def _outline(operator: DiscreteOperator, is_corrected: bool) -> Array:
    """The mask. The correction also depends on where the boundary runs between the nodes."""
    outline = operator.domain.mask.astype(float)
    if is_corrected:
        # Whole numbers add up alike in any order.
        ticks = np.rint(operator.domain.crossings.points * 2**16).astype(np.int64)
        outline *= 1 + operator.grid.comm.allreduce(int((ticks % 1009).sum())) % 1009 / 1009
    return outline
