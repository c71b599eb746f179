"""The parts of a run's identity: the data, by case key, that a resumed run must match.

Error messages print these keys, so brackets name another case key that can set the value, or the
part of the value that is meant.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.node_function import sample_beyond_box
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.operator import DriftOperator
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficientOperator
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.runs.identity import Identity, fingerprint, fingerprint_in_time
from fraclap_mpi.solvers.nonlinear.reaction import UserReaction
from fraclap_mpi.solvers.species import Species


def of_grid_and_domain(operator: DiscreteOperator, is_corrected: bool) -> Identity:
    """Return the grid's, domain's and kernel's settings that a resumed run must match, by key.

    Keys that the first release did not have are left out unless they are set, so its runs resume.
    """
    grid, domain, definition = operator.grid, operator.domain, operator.definition
    identity: Identity = {
        "gamma": definition.gamma,
        "grid.box": [list(edges) for edges in grid.box],
        "grid.n": grid.n,
        "domain.shape": "box",
        "domain.boundary_correction": is_corrected,
    }
    stencil = None if definition.stencil == stencils.DEFAULT else definition.stencil
    options = {"stencil": stencil, "tempering": definition.tempering, "horizon": definition.horizon}
    identity |= {key: value for key, value in options.items() if value}
    if definition.is_no_flux:
        identity["domain.boundary"] = definition.boundary
    if domain.shape is not None and (keys := domain.shape.identity()):
        identity |= keys
    elif domain.inside is not None:
        identity["domain.inside (domain.mask)"] = _domain_fingerprint(domain, is_corrected)
    return identity


def of_species(unknown: Species, prefix: str, end: float) -> Iterator[tuple[str, Any]]:
    """Yield (key, value) for a species' operator and exterior data, to compare on resuming.

    `prefix` is "species.NAME." in a system, and empty otherwise.
    """
    operator, grid, outside = unknown.operator, unknown.operator.grid, prefix or "domain."
    if isinstance(operator, DriftOperator):
        flow, operator = operator.flow, operator.diffusion
        for axis in range(grid.ndim):
            function, component = flow.functions.get(axis), partial(flow.component, axis)
            until, formula = (end, function.formula) if function else (0.0, None)
            key = f"{prefix or 'problem.'}{flow.key} (along {AXES[axis]})"
            yield key, fingerprint_in_time(grid, component, until, formula)
    for key, value in (("alpha", operator.order), ("coefficient", operator.coefficient)):
        if isinstance(value, np.ndarray):
            yield prefix + key, fingerprint(grid, value)
        elif (key, value) != ("coefficient", 1):
            yield prefix + key, value
    if isinstance(operator, VaryingCoefficientOperator) and operator.formula is not None:
        samples = sample_beyond_box(operator.formula)
        yield f"{prefix}coefficient (beyond the box)", fingerprint(grid, samples)
    yield f"{outside}far_field ({outside}exterior)", unknown.boundary.background
    for key, values_at, is_timed, formula in unknown.boundary.identifying_data():
        yield outside + key, fingerprint_in_time(grid, values_at, end * is_timed, formula)


def of_reactions(
    reaction: UserReaction, operator: DiscreteOperator, u: Array, end: float
) -> list[Any]:
    """Return a fingerprint of each species' reaction, from its values on a state near u."""
    grid = operator.grid
    nearby = u + [0.01 * noise(*grid.coordinates, seed=seed + 1) for seed in range(len(u))]

    def values(index: int, time: float) -> Array:
        with collective_errors(grid.comm):
            rate = np.array(reaction.functions[index](nearby.copy(), time), float)
        return operator.domain.apply_mask(rate)

    fingerprints = []
    for index, function in enumerate(reaction.functions):
        rate_at, until = partial(values, index), end * function.uses_time
        fingerprints.append(fingerprint_in_time(grid, rate_at, until, function.formula))
    return fingerprints


def of_potential(grid: Grid, potential: Array | None) -> Identity:
    """Return a steady potential's fingerprint by its case key, or nothing without a potential."""
    return {} if potential is None else {"problem.potential": fingerprint(grid, potential)}


def _domain_fingerprint(domain: Domain, is_corrected: bool) -> dict[str, Any]:
    """Return the fingerprint of a domain's mask, and with the correction of its boundary too.

    The boundary correction depends on where the boundary runs between the nodes. So a hash of its
    crossings with the grid's lines, to 2⁻¹⁶ cells, is a further sample. Only the samples that two
    fingerprints share are compared, so a stored run without this one resumes.
    """
    grid, mask = domain.grid, domain.mask.astype(float)
    if not is_corrected:
        return fingerprint(grid, mask)
    # Whole numbers add up alike in any order.
    ticks = np.rint(domain.crossings.points * 2**16).astype(np.int64)
    # The mask is scaled by this checksum only to match the fingerprints of stored runs. Symmetric
    # shifts of the boundary cancel in it, so the hash below is needed as well.
    checksum = grid.comm.allreduce(int((ticks % 1009).sum())) % 1009
    found = fingerprint(grid, mask * (1 + checksum / 1009))
    hashes = (noise(*ticks) * 2**31).astype(np.int64)
    found["samples"]["boundary"] = [1.0, grid.comm.allreduce(int(hashes.sum())) % 2**32 / 2**32]
    return found
