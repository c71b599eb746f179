"""Tells from a result whether the boundary correction would have reduced its error."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.equations.base.results import Eigenpairs, Result
from fraclap_mpi.operator.stencils import registry
from fraclap_mpi.parallel.collective import global_max


def would_gain_from_correction(case: Case, result: Result) -> bool:
    """Tell whether an uncorrected run's u has a boundary layer, as dist^(α/2) has. Collective.

    The symptom is a second difference that is larger at the boundary than anywhere else. It is
    taken along the last axis only, which is not split between ranks.
    """
    if case["domain.boundary_correction"] or case["stencil"] != registry.DEFAULT:
        return False
    definition = case.definition()
    if definition.is_no_flux or case.flow():
        return False
    if case.species or definition.has_varying_order or definition.kernel_range < 8 * case.mesh.h:
        return False
    u = result.functions[0] if isinstance(result, Eigenpairs) else result.u
    u = abs(u) if u.dtype == complex else u
    inside = np.ones(u.local.shape, bool) if u.inside is None else u.inside
    ends = [(0, 0)] * (u.ndim - 1) + [(1, 1)]
    at_boundary = elsewhere = 0.0
    # Working in eight pieces keeps the temporary arrays small.
    for values, mask in zip(np.array_split(u.local, 8), np.array_split(inside, 8), strict=True):
        bends = np.abs(np.diff(np.pad(values, ends, constant_values=u.far_field or 0), 2))
        padded_mask = np.pad(mask, ends)
        is_inner = mask & padded_mask[..., 2:] & padded_mask[..., :-2]
        if u.far_field is None:  # the values beyond the box are not at hand
            bends[..., [0, -1]] = 0
        if u.inside is not None and not case.has_exterior_data():
            # Near α = 2, u hardly bends at the boundary, but the mask's staircase causes an error
            # wherever u has a slope there. So the step to the exterior value counts instead.
            bends = np.abs(values - u.far_field) * ~is_inner
        at_boundary = max(at_boundary, bends.max(where=mask & ~is_inner, initial=0))
        elsewhere = max(elsewhere, bends.max(where=is_inner, initial=0))
    at_boundary, elsewhere = global_max(u.grid.comm, [at_boundary, elsewhere])
    # The size of u, one cell from the boundary, if it behaves as dist^(α/2).
    layer = (u.max() - u.min()) * u.grid.n ** (-definition.alpha / 2)
    return bool(at_boundary > max(1.5 * elsewhere, 0.02 * layer))
