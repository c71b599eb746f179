"""The entries of Duo and Zhang's stencil, against independent quadrature and sums."""

import dense
import numpy as np
import pytest

from fraclap_mpi.operator.boundary.closed_form import line_stencil
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil


@pytest.mark.parametrize(("ndim", "extent"), [(2, 4000), (3, 300)])
def test_the_line_stencil_is_the_sum_over_the_other_axes(ndim, extent):
    stencil = DuoZhangStencil(ndim, 1.9, 2.0, extent)
    entries = stencil.block((slice(0, 4), *[slice(0, extent)] * (ndim - 1)))
    for _ in range(ndim - 1):
        entries = 2 * entries.sum(axis=-1) - entries[..., 0]
    np.testing.assert_allclose(line_stencil(stencil, 4), entries, atol=2e-8 if ndim == 3 else 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("ndim", "n"), [(1, 5000), (2, 300), (3, 36)])
@pytest.mark.parametrize(("alpha", "gamma"), [(1e-3, 2), (1.0, 2), (1.5, 1.7), (1.999, 2)])
def test_entries_far_from_the_origin_match_gauss_quadrature(ndim, n, alpha, gamma):
    offsets = (slice(0, n - 1),) * ndim
    expected = dense.stencil(ndim, n, alpha, gamma)[offsets]
    np.testing.assert_allclose(
        DuoZhangStencil(ndim, alpha, gamma, n).block(offsets), expected, rtol=1e-12
    )
