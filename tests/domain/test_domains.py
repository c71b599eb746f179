import math

import dense
import numpy as np
import pytest
from mpi4py import MPI
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.operator.boundary.closed_form import line_stencil
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.studies import exact


def operator(box, n, alpha, domain=None, corrected=False, **options):
    grid = fl.Grid(box, n, **options)
    options = {"domain": domain, "boundary_correction": corrected, "planning": "repeatable"}
    return fl.FractionalLaplacian(grid, alpha, **options)


def errors_on_ball(box, n, alpha, corrected):
    u, f = exact.on_unit_ball(alpha)
    A = operator(box, n, alpha, fl.Ball([0] * len(box), 1), corrected)
    return fl.solve_poisson(A, f, exact=u).errors


def pieces_with_a_hole(x, y):
    return ((np.hypot(x, y) < 0.7) & (np.hypot(x, y) > 0.3)) | (x > 0.8)


def masks_on_ranks():
    grid = fl.Grid([(-1, 1), (-1, 0.9)], 34)
    x, y = dense.coordinates(grid)
    mask, matrix = pieces_with_a_hole(x, y), dense.matrix(grid, 1.4)
    inside, expected = mask.ravel(), np.sin(x + 2 * y).ravel()
    pull = matrix[inside][:, ~inside] @ (expected[~inside] - 0.5)
    rhs = np.log(np.hypot(x, y)[mask] - 0.29) - pull
    expected[inside] = 0.5 + np.linalg.solve(matrix[inside][:, inside], rhs)
    for domain, kind in (
        (pieces_with_a_hole, "sine"),
        (mask, "multigrid"),
        ("0.3 < hypot(x, y) < 0.7 or x > 0.8", "auto"),
    ):
        result = fl.solve_poisson(
            fl.FractionalLaplacian(grid, 1.4, domain=domain),
            "log(hypot(x, y) - 0.29)",  # undefined in the hole
            exterior=np.where(mask, np.nan, np.sin(x + 2 * y)),
            far_field=0.5,
            rtol=1e-12,
            preconditioner=kind,
        )
        np.testing.assert_allclose(result.u.gather().ravel(), expected, atol=1e-10)
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        shape, box = fl.Ellipsoid((0, 0.1, 0), (0.8, 0.6, 0.7)), [(-1, 1)] * 3
        A = operator(box, 33, 1.7, shape, True, comm=comm, decomposition="pencil")
        results.append(
            fl.solve_poisson(A, 1, exterior="x*z", rtol=1e-11, preconditioner="multigrid")
        )
    assert results[0].iterations == results[1].iterations <= 20
    np.testing.assert_allclose(results[0].u.gather(), results[1].u.local, atol=1e-10)


@pytest.mark.parametrize("ranks", [1, 4])
def test_masks_and_exterior_data(ranks):
    on_ranks(ranks, masks_on_ranks)


@pytest.mark.parametrize(
    ("alpha", "largest", "l2"),
    [(0.5, 1.1e-3, 6.7e-5), (1.0, 4.6e-4, 3.2e-5), (1.5, 1.4e-4, 1.5e-5)],
)
def test_the_correction_gains_a_hundredfold_on_the_disc(alpha, largest, l2):
    plain, corrected = (errors_on_ball([(-1, 1)] * 2, 512, alpha, c) for c in (False, True))
    for norm, reference in (("max", largest), ("l2", l2)):
        assert float(f"{corrected[norm]:.1e}") <= reference  # which has two digits
        assert plain[norm] > 100 * corrected[norm]


@pytest.mark.parametrize(
    ("box", "n", "gain"), [([(-1.13, 1.31), (-1.27, 1.08)], 400, 25), ([(-1, 1)] * 3, 80, 10)]
)
def test_gain_off_centre_and_in_3d(box, n, gain):
    plain, corrected = (errors_on_ball(box, n, 1.0, c) for c in (False, True))
    assert min(plain[norm] / corrected[norm] for norm in plain) > gain


@pytest.mark.parametrize(("radii", "n"), [((1, 0.5), 128), ((1, 0.7, 0.5), 32)])
def test_plain_solutions_tend_to_the_corrected_one_on_an_ellipsoid(radii, n):
    """The plain scheme knows nothing of the ellipsoid's constant, and has order 1 in the mass."""

    def mass(size, corrected):
        shape = fl.Ellipsoid([0] * len(radii), radii)
        A = operator([(-r, r) for r in radii], size, 1.4, shape, corrected)
        return fl.solve_poisson(A, 1).u.integral()

    assert 2 * mass(2 * n, False) - mass(n, False) == pytest.approx(mass(n, True), rel=0.01)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_correction_with_exterior_data(alpha):
    """A Gaussian everywhere, plus a solution with a boundary layer in the disc."""
    (smooth, image), (layer, f) = exact.gaussian(alpha), exact.on_unit_ball(alpha)

    def error(corrected):
        A = operator([(-4, 4.8)] * 2, 512, alpha, fl.Ball((0, 0), 1), corrected)
        return fl.solve_poisson(
            A,
            lambda x, y: image(x - 0.5, y) + f(x, y),
            exterior=lambda x, y: np.where(np.hypot(x, y) < 0.999, np.nan, smooth(x - 0.5, y)),
            exact=lambda x, y: smooth(x - 0.5, y) + layer(x, y),
        ).errors["max"]

    assert error(False) > 25 * error(True)


@pytest.mark.parametrize("preconditioner", ["sine", "multigrid"])
def test_stepping_settles_on_the_corrected_poisson_solution(preconditioner):
    A = operator([(-1.5, 1.5)] * 2, 32, 1.0, fl.Ball((0.1, 0), 1), corrected=True)
    options = {"exterior": "x", "far_field": 0.2, "preconditioner": preconditioner}
    steady = fl.solve_poisson(A, 1, **options).u
    result = fl.solve_reaction_diffusion(A, 0, 1, dt=0.1, end=8, damped_start=True, **options)
    assert (result.u - steady).norm("max") < 1e-5


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_order_on_the_corrected_square(alpha):
    u = [
        fl.solve_poisson(operator([(-1, 1)] * 2, n, alpha, None, True), 1).u.local
        for n in (64, 128, 256)
    ]
    first, second = (np.linalg.norm(u[k] - u[k + 1][1::2, 1::2]) / 2**k for k in (0, 1))
    assert math.log2(first / second) > 1 + alpha / 2 - 0.15


def test_the_corrected_interval_is_exact_for_a_constant():
    result = fl.solve_poisson(
        operator([(0, 2)], 200, 1.0, None, True), 1, exact="sqrt(x*(2 - x))", rtol=1e-11
    )
    assert result.errors["max"] < 1e-7


@pytest.mark.parametrize(("ndim", "reach"), [(2, 4000), (3, 300)])
def test_the_line_stencil_against_a_long_sum(ndim, reach):
    stencil = DuoZhangStencil(ndim, 1.9, 2.0, reach)
    entries = stencil.block((slice(0, 4), *[slice(0, reach)] * (ndim - 1)))
    for _ in range(ndim - 1):
        entries = 2 * entries.sum(axis=-1) - entries[..., 0]
    np.testing.assert_allclose(line_stencil(stencil, 4), entries, atol=2e-8 if ndim == 3 else 1e-10)


@pytest.mark.parametrize(("n", "alpha"), [(64, 0.5), (64, 2), (256, 1.5), (511, 1.9)])
def test_multigrid_needs_at_most_twenty_iterations(n, alpha):
    A = operator([(-1, 1)] * 2, n, alpha, fl.Ball((0, 0), 1), corrected=True)
    assert fl.solve_poisson(A, "1 + x", rtol=1e-10, preconditioner="multigrid").iterations <= 20


@pytest.mark.parametrize(
    ("domain", "corrected", "message"),
    [
        ("x > 5", False, "domain is empty"),
        (fl.Ball((0.01, 0.01), 0.001), False, "domain is empty"),
        (fl.Ball((0.1, 0), 1), False, "sticks out of the box"),
        (fl.Ball((0, 0, 0), 1), False, "3 coordinates"),
        (np.ones((5, 7), bool), False, r"\(5, 7\).*\(7, 7\)"),
        ("x", False, "true or 1 inside"),
    ],
)
def test_bad_domains(domain, corrected, message):
    with pytest.raises(fl.InputError, match=message):
        operator([(-1, 1)] * 2, 8, 1, domain, corrected)


def test_exterior_data_needs_nodes_outside():
    with pytest.raises(fl.InputError, match="whole box"):
        fl.solve_poisson(operator([(-1, 1)] * 2, 8, 1), 1, exterior="x")
