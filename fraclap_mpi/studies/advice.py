"""Whether the boundary correction would have helped a run."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.equations.base.results import Eigenpairs, Result
from fraclap_mpi.operator.stencils import registry
from fraclap_mpi.parallel.collective import global_max


def misses_the_correction(case: Case, result: Result) -> bool:
    """It would help if u bends more at the boundary than anywhere else, as dist^(α/2) does.

    Only the last axis is looked along, which no rank cuts. Collective.
    """
    if case["domain.boundary_correction"] or case["stencil"] != registry.DEFAULT:
        return False
    ours = case.definition()
    if case.species or ours.has_varying_order or ours.kernel_range < 8 * case.mesh.h:
        return False
    u = result.functions[0] if isinstance(result, Eigenpairs) else result.u
    u = abs(u) if u.dtype == complex else u
    inside = np.ones(u.local.shape, bool) if u.inside is None else u.inside
    ends = [(0, 0)] * (u.ndim - 1) + [(1, 1)]
    at_rim = elsewhere = 0.0
    for values, mask in zip(np.array_split(u.local, 8), np.array_split(inside, 8), strict=True):
        padded, around = np.pad(values, ends, constant_values=u.far_field or 0), np.pad(mask, ends)
        bends, is_inner = np.abs(np.diff(padded, 2)), mask & around[..., 2:] & around[..., :-2]
        if u.far_field is None:  # the values beyond the box are not at hand
            bends[..., [0, -1]] = 0
        if u.inside is not None and not case.has_exterior_data():
            # Near α = 2 the layer hardly bends, but any slope feels the mask's staircase.
            bends = np.abs(values - u.far_field) * ~is_inner
        at_rim = max(at_rim, bends.max(where=mask & ~is_inner, initial=0))
        elsewhere = max(elsewhere, bends.max(where=is_inner, initial=0))
    at_rim, elsewhere = global_max(u.grid.comm, [at_rim, elsewhere])
    layer = (u.max() - u.min()) * u.grid.n ** (-ours.alpha / 2)
    return bool(at_rim > max(1.5 * elsewhere, 0.02 * layer))
