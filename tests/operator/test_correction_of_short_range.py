"""The boundary correction for tempered and truncated kernels."""

import numpy as np
import pytest
from operators import laplacian_on_cube

import fraclap_mpi as fl


def solved(ndim, n, alpha, corrected, **options):
    A = laplacian_on_cube(ndim, n, alpha, boundary_correction=corrected, **options)
    return fl.solve_poisson(A, 1, rtol=1e-7).u


def test_a_tempered_kernel_of_small_order_gains_on_the_interval():
    """The plain scheme has 401.5 at n = 32, and 419.314 at n = 65536."""
    assert solved(1, 32, 0.05, True, tempering=4)(0) == pytest.approx(419.3, abs=2.5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [{"tempering": 4}, {"horizon": 0.25}, {"tempering": 1e-4}])
@pytest.mark.parametrize("alpha", [0.05, 0.7, 1.4, 1.9])
def test_the_correction_gains_wherever_the_boundary_lies_between_nodes(alpha, kernel):
    """The reference is the plain scheme on a grid that is 128 times as fine."""
    for domain in (None, fl.Ball((0,), 12.25 / 16), "abs(x) < 12.75/16"):
        reference = solved(1, 4096, alpha, False, domain=domain, **kernel).local[127::128]
        corrected, plain = (
            np.abs(solved(1, 32, alpha, flag, domain=domain, **kernel).local - reference).max()
            for flag in (True, False)
        )
        assert corrected < plain / 3


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [{"tempering": 2}, {"horizon": 0.5}])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_correction_gains_on_the_square_and_the_cube(ndim, kernel):
    """Without the correction the centre's value has order 1, so extrapolation gives a limit."""
    centre = [0] * ndim
    coarse, middle, fine = (solved(ndim, n, 0.1, False, **kernel)(*centre) for n in (16, 32, 64))
    limit = 2 * fine - middle
    assert abs(solved(ndim, 16, 0.1, True, **kernel)(*centre) - limit) < abs(coarse - limit) / 3
