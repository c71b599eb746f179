"""Tempered and truncated kernels, and a coefficient or an order that varies."""

import math
import pickle
from pathlib import Path

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from operators import laplacian_on_cube
from scipy import integrate
from support import (
    POISSON_CASE,
    fraclap,
    on_ranks,
    run,
    solution,
    summary,
    the_error,
    write,
)

import fraclap_mpi as fl
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.studies import exact_solutions

BOXES = {1: [(-1, 1)], 2: [(-1, 1), (0, 1.6)], 3: [(-1, 1), (0, 2), (0, 1.6)]}
SIZES = {1: 20, 2: 10, 3: 5}


def wavy_order(*x):
    return 1.05 + 0.85 * np.sin(2 * x[0] + 0.3 * x[-1])


def two_orders(*x):
    return np.where(x[0] + x[-1] > 0.35, 2.0, 0.4)


def bump(*x):
    """A coefficient that is 1 on the box's edge and beyond, where a dense matrix cannot see it."""
    edges = BOXES[len(x)]
    return 1 + 9 * math.prod(
        np.maximum((c - a) * (b - c) - 1e-9, 0) for c, (a, b) in zip(x, edges, strict=True)
    )


def dense_matrix(grid, alpha, tempering=0.0, horizon=math.inf, coefficient=1.0, gamma=2.0):
    """The dense matrix of any of these operators.

    With a coefficient a², the product is a·L(a·u) − a·u·L(a). A variable order takes each row from
    the matrix of that node's order.
    """
    x = [axis.ravel() for axis in dense.coordinates(grid)]
    if callable(alpha):
        orders = alpha(*x)
        rows = {a: dense_matrix(grid, a, tempering, horizon) for a in set(orders)}
        matrix = np.array([rows[a][index] for index, a in enumerate(orders)])
    elif tempering or horizon < math.inf:
        cells = tempering * grid.h, horizon / grid.h, gamma
        entries = dense.short_range_stencil(grid.ndim, grid.n, alpha, *cells)
        matrix = dense.from_stencil(grid, entries) * grid.h**-alpha
    else:
        matrix = dense.matrix(grid, alpha)
    if not callable(coefficient):
        return coefficient * matrix
    a = np.sqrt(coefficient(*x))
    return a[:, None] * matrix * a - np.diag(a * (matrix @ (a - 1)))


OPERATORS = {
    "tempered": {"alpha": 0.7, "tempering": 2.5},
    "truncated": {"alpha": 1.3, "horizon": 1.07},
    "nearest": {"alpha": 0.5, "horizon": 0.43, "gamma": 1.4},
    "both": {"alpha": 1.8, "tempering": 0.6, "horizon": 2.3, "coefficient": 0.3},
    "coefficient": {"alpha": 1.3, "coefficient": bump},
    "order": {"alpha": wavy_order},
    "jump": {"alpha": two_orders, "coefficient": bump},
}


def matches_dense(ndim, name, decomposition="auto", engines=("compiled", "fftw")):
    """Check the first engine on the whole box, and the second on a domain."""
    grid = fl.Grid(BOXES[ndim], SIZES[ndim], decomposition=decomposition)
    matrix = dense_matrix(grid, **OPERATORS[name])
    u = np.random.default_rng(1).normal(size=grid.shape)
    inside = sum(dense.coordinates(grid)).ravel() < 1.7
    for engine, mask in zip(engines, (None, inside), strict=False):
        domain = None if mask is None else mask.reshape(grid.shape)
        A = fl.FractionalLaplacian(grid, domain=domain, engine=engine, **OPERATORS[name])
        masked = matrix if mask is None else matrix * mask * mask[:, None]
        errors = (A @ u).gather().ravel() - masked @ u.ravel()
        assert np.abs(errors / np.diag(matrix)).max() < 1e-9, (ndim, name, engine)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("ndim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_products_match_the_dense_matrix(ndim, name):
    matches_dense(ndim, name)


def dense_on_ranks():
    for name in ("both", "coefficient", "order", "jump"):
        matches_dense(2, name, engines=("fftw", "compiled"))
    for name in ("truncated", "jump"):
        matches_dense(3, name, "pencil" if MPI.COMM_WORLD.size == 4 else "slab")


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "shared"), [(2, "1"), (3, "0"), (4, "0")])
def test_products_match_the_dense_matrix_on_ranks(ranks, shared):
    on_ranks(ranks, dense_on_ranks, env={"FRACLAP_SHARED_MEMORY": shared})


def smooth_order(*x):
    return 1.1 + 0.6 * np.tanh(x[0] - 0.3 * x[1])


CLOSED_FORMS = {
    "tempered": (
        {"alpha": 0.8, "tempering": 1.5},
        exact_solutions.short_range_gaussian(0.8, 1.5, math.inf),
    ),
    "truncated": (
        {"alpha": 1.4, "horizon": 1.3},
        exact_solutions.short_range_gaussian(1.4, 0, 1.3),
    ),
    "coefficient": (
        {"alpha": 1.2, "coefficient": exact_solutions.gaussian_in_a_lens(1.2, 2)[0]},
        exact_solutions.gaussian_in_a_lens(1.2, 2)[1],
    ),
    "order": ({"alpha": smooth_order}, exact_solutions.gaussian(smooth_order)[1]),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
@pytest.mark.parametrize(("ndim", "n"), [(2, 80), pytest.param(3, 48, marks=pytest.mark.slow)])
def test_order_two_on_a_gaussian(ndim, n, name):
    (options, image), errors = CLOSED_FORMS[name], []
    for size in (n, 2 * n):
        A = laplacian_on_cube(ndim, size, half_width=4.5, **options)
        errors.append(
            (A @ A.grid.field(exact_solutions.gaussian(1)[0]) - A.grid.field(image)).norm("max")
        )
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_order_two_with_exterior_data_in_all_of_space(name):
    """The box cuts through the Gaussian and through the coefficient's bump."""
    (options, image), u = CLOSED_FORMS[name], exact_solutions.gaussian(1)[0]
    coarse, fine = (
        fl.solve_poisson(
            laplacian_on_cube(2, n, domain="x + y < 1.01", **options), image, far_field=u, exact=u
        ).errors["max"]
        for n in (32, 64)
    )
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_limits_are_the_plain_operator(ndim):
    """A horizon beyond the box only removes the kernel's tail, which is a multiple of u."""
    grid = fl.Grid(BOXES[ndim], 40)
    u, alpha = grid.field("noise(2)"), 1.3
    plain = fl.FractionalLaplacian(grid, alpha) @ u
    sphere = 2 * math.pi ** (ndim / 2) / math.gamma(ndim / 2)
    for options, expected in (
        ({"tempering": 1e-13}, plain),
        ({"tempering": 1e-200, "horizon": math.inf}, plain),
        ({"horizon": 4}, plain - dense.constant(ndim, alpha) * sphere * 4**-alpha / alpha * u),
        ({"coefficient": np.full(grid.shape, 3.0)}, 3 * plain),
        ({"coefficient": "3 + 0*x"}, 3 * plain),
        ({"alpha": np.full(grid.shape, alpha)}, plain),
        ({"alpha": f"{alpha} + 1e-13*x"}, plain),
    ):
        computed = fl.FractionalLaplacian(grid, **{"alpha": alpha, **options}) @ u
        assert (computed - expected).norm("max") < 1e-12 * plain.norm("max"), options


def test_the_manuals_factors_give_the_laplacian():
    """With them, a short-range kernel tends to −Δ, which is 36 at this Gaussian's centre."""
    alpha, size, grid = 0.7, 0.02, fl.Grid([(-1, 1)] * 2, 200)
    scale = 4 / (dense.constant(2, alpha) * 2 * math.pi * size ** (2 - alpha))
    u = grid.field("exp(-9*(x^2 + y^2))")
    for options in (
        {"horizon": size, "coefficient": scale * (2 - alpha)},
        {"tempering": 3 / size, "coefficient": scale * 3 ** (2 - alpha) / math.gamma(2 - alpha)},
    ):
        assert (fl.FractionalLaplacian(grid, alpha, **options) @ u)(0, 0) == pytest.approx(
            36, rel=5e-3
        )


@given(st.floats(0.1, 2), st.floats(0, 30), st.floats(0.25, 4), st.integers(0, 99))
def test_the_matrix_is_a_symmetric_m_matrix(alpha, tempering, horizon, seed):
    options = {"tempering": tempering, "horizon": horizon, "coefficient": f"2 + 1.9*noise({seed})"}
    matrix = laplacian_on_cube(2, 8, alpha, **options).as_linear_operator() @ np.eye(49)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-13 * matrix.max())
    assert (matrix - np.diag(np.diag(matrix))).max() < 1e-13 * matrix.max()
    assert matrix.sum(axis=1).min() > -1e-12 * matrix.max() and np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.slow
def test_weak_tempering_gives_the_plain_operator_on_a_long_thin_box():
    """A sum over the 2000³ cells of the enclosing cube would be far too large to finish here."""
    grid = fl.Grid([(0, 1), (0, 0.002), (0, 0.002)], 2000)
    u = grid.field("noise(1)")
    plain, tempered = (fl.FractionalLaplacian(grid, 1.5, tempering=rate) @ u for rate in (0, 1e-9))
    assert (tempered - plain).norm("max") < 1e-7 * plain.norm("max")


def test_an_array_has_its_nearest_value_beyond_the_box():
    grid = fl.Grid([(-1, 1)] * 2, 32)
    formula, edge = "2 + sin(clip(x, -E, E) + clip(y, -E, E))", str(1 - grid.h)
    sources = formula.replace("E", edge), grid.field(formula.replace("E", "9"))
    from_formula, from_array = (
        fl.FractionalLaplacian(grid, 0.8, coefficient=k) @ grid.field(1) for k in sources
    )
    assert (from_array - from_formula).norm("max") < 1e-4 * from_formula.norm("max")


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["2 + sin(pi*x)", "2 + tanh(5*x - 1)"])
def test_a_coefficient_that_varies_far_away_matches_quadrature(formula, caplog):
    """The coefficient a² depends on x alone, so L(a) is an integral in one dimension.

    The product with 1 is a times the integral of a·kernel outside the box.
    """
    A, alpha = laplacian_on_cube(2, 128, 0.6, coefficient=formula), 0.6
    root = Expression(f"sqrt({formula})", ["x"])
    centre, wave = float(root(0)), np.linspace(200, 202, 100, endpoint=False)

    def near(x):
        return (2 * centre - root(x) - root(-x)) / x ** (1 + alpha)

    image = sum(integrate.quad(near, start, start + 2)[0] for start in range(0, 200, 2))
    image += np.mean(2 * centre - root(wave) - root(-wave)) * 200**-alpha / alpha
    plain = laplacian_on_cube(2, 128, alpha) @ A.grid.field(f"sqrt({formula})")
    expected = centre * (plain(0, 0) - dense.constant(1, alpha) * image)
    assert (A @ A.grid.field(1))(0, 0) == pytest.approx(expected, rel=5e-4) and not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"alpha": 0.4, "tempering": 10}, 15),
        ({"alpha": 1.2, "horizon": 0.2}, 15),
        ({"alpha": 1.0, "coefficient": "10^(sin(pi*x)*cos(pi*y))"}, 15),
        ({"alpha": "1.05 + 0.85*sin(pi*x)*sin(pi*y)"}, 25),
        ({"alpha": "1.9 if hypot(x, y) < 0.5 else 0.2"}, 25),
        ({"alpha": 1.9, "coefficient": "1 + 3*(hypot(x, y) < 0.5)"}, 25),
    ],
)
def test_iterations_hardly_grow_with_the_grid(options, most):
    coarse, fine = (
        fl.solve_poisson(laplacian_on_cube(2, n, **options), 1).iterations for n in (128, 384)
    )
    assert fine <= min(coarse + 2, most)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 1.2, "tempering": 2},
        {"alpha": 0.8, "horizon": 0.6},
        {"alpha": 1.2, "coefficient": "3 + 2*sin(2*x)*exp(-y^2)"},
        {"alpha": "1.1 + 0.4*x"},
    ],
)
@pytest.mark.parametrize("domain", [None, "hypot(x, y) < 0.9"])
def test_the_correction_gains_against_a_finer_grid(options, domain):
    def solved(n, corrected):
        A = laplacian_on_cube(2, n, domain=domain, boundary_correction=corrected, **options)
        return fl.solve_poisson(A, 1).u.local

    reference = solved(192, True)[3::4, 3::4]
    plain, corrected = (np.linalg.norm(solved(48, flag) - reference) for flag in (False, True))
    assert corrected < plain / (20 if domain else 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["both", "coefficient", "jump"])
def test_time_dependent_and_steady_solutions_match_an_ode_solver(name):
    grid = fl.Grid(BOXES[2], 10)
    x, y = (axis.ravel() for axis in dense.coordinates(grid))
    inside, matrix = np.hypot(x, y - 0.8) < 0.7, dense_matrix(grid, **OPERATORS[name])
    A = fl.FractionalLaplacian(grid, domain=inside.reshape(grid.shape), **OPERATORS[name])
    outside = {"exterior": (0.5 + x * ~inside).reshape(grid.shape), "far_field": 0.5}

    def rate(_, u):
        return inside * (1 - u**3 - matrix @ (np.where(inside, u, 0.5 + x) - 0.5))

    ends = integrate.solve_ivp(rate, (0, 60), y, "BDF", [0.1, 60], rtol=1e-10, atol=1e-11).y.T
    moving = fl.solve_reaction_diffusion(
        A, "y", "1 - u^3", dt=1e-3, end=0.1, tolerance=1e-6, **outside
    )
    steady = fl.solve_steady(A, "y", "1 - u^3", rtol=1e-11, preconditioner="multigrid", **outside)
    for computed, expected, bound in zip((moving, steady), ends, (5e-5, 1e-8), strict=True):
        assert np.abs(computed.u.local.ravel() - expected)[inside].max() < bound


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficient": -1}, "coefficient = -1 is negative"),
        ({"coefficient": "x"}, "coefficient must be positive.* -0.75 at x = -0.75, y = -0.75"),
        ({"coefficient": "2 + x"}, "not be negative, but is .* at x = -.*beyond the box"),
        ({"coefficient": "1 + x^4"}, "coefficient grows too fast"),
        ({"coefficient": "1 + 1j*x"}, "real numbers"),
        ({"alpha": "1.5 + y"}, r"alpha must lie in \(0, 2\], but is 2.25 at x = -0.75, y = 0.75"),
        ({"alpha": "abs(x)"}, "but is 0 at x = 0, "),
        ({"alpha": "sqrt(x)"}, "but is nan at"),
        ({"horizon": 0.2}, "horizon = 0.2 is below the spacing h = 0.25"),
        ({"horizon": 9, "coefficient": "2 + sin(x)"}, "horizon = 9 is over 2 times"),
        ({"horizon": 0.7, "boundary_correction": True}, "a range of 2.8 cells"),
        ({"tempering": -1}, "tempering = -1 is out of range"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fl.InputError, match=message):
        laplacian_on_cube(2, 8, **{"alpha": 1.0, **options})


def test_an_order_that_is_in_range_only_in_the_domain_works_and_pickles():
    A = laplacian_on_cube(2, 8, "1 + 2*x", domain="abs(x) < 0.4")
    again = pickle.loads(pickle.dumps(A))
    assert (
        A.alpha(0.25, 0) == 1.5 and (again @ again.grid.field("y") == A @ A.grid.field("y")).all()
    )


@pytest.mark.mpi
def test_a_case_with_files_stops_and_resumes():
    grid = fl.Grid([(-1, 1), (-1, 0.5)], 24)
    np.save("k.npy", grid.field("2 + sin(3*x*y)").local)
    keys = 'alpha = "1 + 0.5*x"\ncoefficient = { file = "k.npy" }\nhorizon = 0.5'
    write(POISSON_CASE.replace("alpha = 1.5", keys).replace("1 + x^2 - y", "alpha^2"))
    run("--wall-time", "0.001", ranks=2, code=75)
    for setting in ("alpha=1 + 0.4*x", "coefficient=2", "tempering=1"):
        assert setting.partition("=")[0] in the_error(
            run("--set", setting, "--set", "problem.f=(1 + 0.5*x)^2", code=2)
        )
    kappa = np.load("k.npy")
    Path("k.npy").unlink()
    assert "alpha = 0.542 to 1.46" in fraclap("resume", "out", ranks=3).out
    A = fl.FractionalLaplacian(grid, "1 + 0.5*x", coefficient=kappa, horizon=0.5)
    np.testing.assert_allclose(solution(), fl.solve_poisson(A, "(1 + 0.5*x)^2").u, atol=1e-7)
    assert summary()["alpha"] is None and "stencils" in fraclap("plan", "out/case.toml").out


def test_a_constant_coefficient_multiplies_the_operator():
    options = {"domain": "hypot(x, y) < 0.8", "boundary_correction": True}
    plain, scaled = (
        fl.solve_poisson(
            laplacian_on_cube(2, 24, 1.5, coefficient=k, **options),
            k,
            far_field="1/(1 + x^2)",
            rtol=1e-12,
        ).u
        for k in (1, 3e-5)
    )
    assert (plain - scaled).norm("max") < 1e-10
