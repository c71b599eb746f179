"""The boundary correction on balls, ellipsoids and boxes, where it has a closed form."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from operators import errors_on_unit_ball, laplacian_on_box, laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.studies import exact_solutions


def ball_errors(box, n, alpha, corrected):
    """The errors of a Poisson solve on the unit ball, which lies in `box`."""
    return errors_on_unit_ball(
        laplacian_on_box(
            box, n, alpha, domain=fl.Ball([0] * len(box), 1), boundary_correction=corrected
        )
    )


def ellipsoid_on_ranks():
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        shape, box = fl.Ellipsoid((0, 0.1, 0), (0.8, 0.6, 0.7)), [(-1, 1)] * 3
        A = laplacian_on_box(
            box, 33, 1.7, domain=shape, boundary_correction=True, comm=comm, decomposition="pencil"
        )
        results.append(
            fl.solve_poisson(A, 1, exterior="x*z", rtol=1e-11, preconditioner="multigrid")
        )
    assert results[0].iterations == results[1].iterations <= 20
    np.testing.assert_allclose(results[0].u.gather(), results[1].u.local, atol=1e-10)


@pytest.mark.mpi
def test_the_corrected_ellipsoid_gives_the_same_on_one_rank_and_on_four():
    on_ranks(4, ellipsoid_on_ranks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "largest", "l2"),
    [(0.5, 1.1e-3, 6.7e-5), (1.0, 4.6e-4, 3.2e-5), (1.5, 1.4e-4, 1.5e-5)],
)
def test_the_correction_gains_a_hundredfold_on_the_disc(alpha, largest, l2):
    plain, corrected = (ball_errors([(-1, 1)] * 2, 512, alpha, c) for c in (False, True))
    for norm, reference in (("max", largest), ("l2", l2)):
        assert float(f"{corrected[norm]:.1e}") <= reference  # which has two digits
        assert plain[norm] > 100 * corrected[norm]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("box", "n", "gain"), [([(-1.13, 1.31), (-1.27, 1.08)], 400, 25), ([(-1, 1)] * 3, 80, 10)]
)
def test_the_correction_gains_off_centre_and_in_3d(box, n, gain):
    plain, corrected = (ball_errors(box, n, 1.0, c) for c in (False, True))
    assert min(plain[norm] / corrected[norm] for norm in plain) > gain


@pytest.mark.parametrize(("radii", "n"), [((1, 0.5), 128), ((1, 0.7, 0.5), 32)])
def test_plain_solutions_tend_to_the_corrected_one_on_an_ellipsoid(radii, n):
    """Without the correction, the mass has order 1, so 2·m(h/2) − m(h) is an independent limit."""

    def mass(size, corrected):
        shape = fl.Ellipsoid([0] * len(radii), radii)
        A = laplacian_on_box(
            [(-r, r) for r in radii], size, 1.4, domain=shape, boundary_correction=corrected
        )
        return fl.solve_poisson(A, 1).u.integral()

    assert 2 * mass(2 * n, False) - mass(n, False) == pytest.approx(mass(n, True), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_correction_gains_with_exterior_data(alpha):
    """A Gaussian everywhere, plus a solution with a boundary layer in the disc."""
    (smooth, image), (layer, f) = (
        exact_solutions.gaussian(alpha),
        exact_solutions.on_unit_ball(alpha),
    )

    def error(corrected):
        A = laplacian_on_box(
            [(-4, 4.8)] * 2, 512, alpha, domain=fl.Ball((0, 0), 1), boundary_correction=corrected
        )
        return fl.solve_poisson(
            A,
            lambda x, y: image(x - 0.5, y) + f(x, y),
            exterior=lambda x, y: np.where(np.hypot(x, y) < 0.999, np.nan, smooth(x - 0.5, y)),
            exact=lambda x, y: smooth(x - 0.5, y) + layer(x, y),
        ).errors["max"]

    assert error(False) > 25 * error(True)


@pytest.mark.parametrize("preconditioner", ["sine", "multigrid"])
def test_stepping_settles_on_the_corrected_poisson_solution(preconditioner):
    A = laplacian_on_box(
        [(-1.5, 1.5)] * 2, 32, 1.0, domain=fl.Ball((0.1, 0), 1), boundary_correction=True
    )
    options = {"exterior": "x", "far_field": 0.2, "preconditioner": preconditioner}
    steady = fl.solve_poisson(A, 1, **options).u
    result = fl.solve_reaction_diffusion(A, 0, 1, dt=0.1, end=8, damped_start=True, **options)
    assert (result.u - steady).norm("max") < 1e-5


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_the_corrected_square_has_order_one_plus_half_alpha(alpha):
    """The order comes from the differences between three grids, at the nodes that they share."""
    u = [
        fl.solve_poisson(laplacian_on_cube(2, n, alpha, boundary_correction=True), 1).u.local
        for n in (64, 128, 256)
    ]
    first, second = (np.linalg.norm(u[k] - u[k + 1][1::2, 1::2]) / 2**k for k in (0, 1))
    assert math.log2(first / second) > 1 + alpha / 2 - 0.15


def test_the_corrected_interval_is_exact_for_a_constant():
    result = fl.solve_poisson(
        laplacian_on_box([(0, 2)], 200, 1.0, boundary_correction=True),
        1,
        exact="sqrt(x*(2 - x))",
        rtol=1e-11,
    )
    assert result.errors["max"] < 1e-7
