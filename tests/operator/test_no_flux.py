"""The regional operator, and the stationary equations with a no-flux boundary."""

import pickle
from pathlib import Path

import dense
import dense_transport
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_box, laplacian_on_cube
from scipy import linalg
from support import need_slepc

import fraclap_mpi as fl

DISC = fl.Ball([0, 0], 1)


def closed(ndim, n, alpha, **options):
    return laplacian_on_cube(ndim, n, alpha, boundary="no-flux", **options)


@given(st.integers(1, 3), st.sampled_from([0.1, 1.3, 2.0]), st.integers(0, 10**6), st.booleans())
def test_products_match_the_dense_matrix_and_keep_the_mass(ndim, alpha, seed, is_masked):
    box, rng = [(0, 1), (0, 0.77), (1, 1.2)][:ndim], np.random.default_rng(seed)
    grid = fl.Grid(box, 9)
    inside, kappa = rng.random(grid.shape) < 0.8, rng.uniform(1, 9, grid.shape)
    inside.flat[0] = True
    domain = inside if is_masked else None
    A = laplacian_on_box(box, 9, alpha, boundary="no-flux", coefficient=kappa, domain=domain)
    volumes = 1.0 * inside.ravel() if is_masked else dense_transport.box_volumes(grid)
    whole = dense.matrix(grid, alpha) * np.sqrt(np.outer(kappa, kappa))
    matrix, u = dense_transport.regional(grid, whole, volumes), rng.normal(size=grid.shape)
    found, atol = A.apply(u), 1e-12 * whole.max()
    np.testing.assert_allclose(found.gather().ravel(), matrix @ u.ravel(), atol=atol)
    np.testing.assert_allclose(A.as_linear_operator().T @ u.ravel(), u.ravel() @ matrix, atol=atol)
    assert abs(found.integral()) < atol


# The second eigenvalue on (−1, 1), by Rayleigh–Ritz in polynomials.
@pytest.mark.parametrize(
    ("alpha", "value"), [(0.5, 0.44993884), (1, 0.93610001), (1.5, 1.57939216), (1.9, 2.26670400)]
)
def test_the_intervals_eigenvalues(alpha, value):
    need_slepc()
    modes = fl.solve_eigen(closed(1, 256, alpha), 2)
    assert modes.values.tolist() == [0, pytest.approx(value, rel=1e-4)]
    constant, first = modes.functions
    assert (constant - 0.5**0.5).norm("max") < 1e-6 and abs(constant.dot(first)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_order_on_the_square_is_at_least_one_and_a_half(alpha):
    need_slepc()
    values = [fl.solve_eigen(closed(2, n, alpha), 2, rtol=1e-6).values[1] for n in (32, 64, 128)]
    coarse, fine = np.diff(values)
    assert np.log2(coarse / fine) >= 1.5


def test_the_solution_of_mean_zero_is_given_and_announced(caplog):
    """The box's upper wall lies between two grid lines."""
    A = laplacian_on_box([(0, 1), (0, 0.61)], 64, 2, boundary="no-flux")
    u = "cos(pi*x)*cos(pi*y/0.61) + x^2*(1 - x)^2 - 1/30"
    f = "pi^2*(1 + 1/0.61^2)*cos(pi*x)*cos(pi*y/0.61) - 2 + 12*x - 12*x^2"
    solution = fl.solve_poisson(A, f, exact=u)
    assert solution.errors["max"] < 4e-3 and abs(solution.u.integral()) < 1e-14
    assert "mean zero" in caplog.text and "was taken from f" in caplog.text
    assert (0 * solution.u + 1).integral() == pytest.approx(0.61)


@pytest.mark.parametrize("flow", [{}, {"velocity": "-x"}, {"drift": "-x"}])
@pytest.mark.parametrize("f", ["1", "0.01 + sin(x)", "1e-30*(x > 0.9)"])
def test_sources_that_do_not_balance_are_refused(f, flow):
    with pytest.raises(fl.InputError, match=r"no solution.*mean of f"):
        fl.solve_poisson(closed(1, 64, 1.5), f, **flow)


def test_with_a_drift_the_stationary_density_weights_the_balance():
    """For −u″ − b·u′ = f on (0, 1), that density is exp(b·x)."""
    A, b = laplacian_on_box([(0, 1)], 200, 2, boundary="no-flux"), 3
    f = f"pi^2*cos(pi*x) + {b}*pi*sin(pi*x)"
    assert fl.solve_poisson(A, f, drift=b, exact="cos(pi*x)").errors["max"] < 1e-3
    with pytest.raises(fl.InputError, match="stationary density"):
        fl.solve_poisson(A, "cos(pi*x)", drift=b)
    density = fl.solve_steady(A, 1, velocity=b).u
    assert (density - A.grid.field(f"{b}*exp({b}*x)/(exp({b}) - 1)")).norm("max") < 1e-3


def test_parts_that_exchange_nothing_are_refused():
    parts = "abs(x) > 0.3"
    for potential in (None, "x > 0"):
        with pytest.raises(fl.InputError, match="falls into parts"):
            fl.solve_poisson(closed(2, 16, 2, domain=parts), "y", potential=potential)
    for A, potential in (
        (closed(2, 16, 2, domain=parts), 1),
        (closed(2, 16, 2, domain=DISC), None),
    ):
        assert fl.solve_poisson(A, "y", potential=potential).residual < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("domain", [None, DISC])
@pytest.mark.parametrize("alpha", [0.3, 1.9])
def test_iterations_do_not_grow_with_n(alpha, domain):
    coarse, fine = (fl.solve_poisson(closed(2, n, alpha, domain=domain), "x") for n in (32, 128))
    assert fine.iterations <= coarse.iterations + 1 <= 11


@pytest.mark.parametrize("rate", [1e-10, 1, 1e6])
def test_a_steady_state_may_be_a_constant_however_weak_the_reaction(rate):
    u = fl.solve_steady(closed(1, 32, 1.5), "0.8 + 0.1*x", f"{rate}*u*(1 - u)").u
    assert (u - 1).norm("max") < 1e-7


@pytest.mark.parametrize("reaction", ["1 - u^2", "1 - u^3", "min(1, 2 - 2*u^9)"])
def test_a_guess_at_which_newtons_matrix_is_singular(reaction):
    assert (fl.solve_steady(closed(1, 16, 1.5), 0, reaction).u - 1).norm("max") < 1e-7


def test_a_steady_problem_without_a_solution_names_the_cause():
    with pytest.raises(fl.ConvergenceError, match="mean of the reaction must be 0"):
        fl.solve_steady(closed(1, 16, 1.5), 1, "1e-12")


@pytest.mark.parametrize("outside", [{"exterior": 0}, {"far_field": "x"}])
def test_exterior_data_is_refused(outside):
    with pytest.raises(fl.InputError, match=f"{next(iter(outside))} does not go with boundary"):
        fl.solve_poisson(closed(1, 8, 1), 1, potential=1, **outside)


@pytest.mark.parametrize("domain", [None, fl.Polygon([(-1, -1), (0.5, -1), (0.5, 1), (-1, 1)])])
def test_a_solution_keeps_its_volumes_and_its_values_at_the_walls(domain):
    A = pickle.loads(pickle.dumps(closed(2, 8, 1, domain=domain)))
    u = fl.solve_poisson(A, 6, potential=2, output="out").u
    for field in (u, fl.load("out").u, pickle.loads(pickle.dumps(u))):
        np.testing.assert_allclose(field([-1, 0.4, 0.5], [1, 0.1, -0.9]), 3)
        assert field.integral() == pytest.approx(3 * (4 if domain is None else 35 / 16))


@pytest.mark.parametrize(("kappa", "is_resolved"), [(0.011, True), (0.006, False)])
def test_deep_wells_share_the_density_as_boltzmann_says_or_there_is_a_warning(
    kappa, is_resolved, caplog
):
    A = closed(1, 400, 2, half_width=2, coefficient=kappa)
    u = fl.solve_steady(A, 0.25, 0, velocity="x - x^3 - 0.01").u
    exact, left = A.grid.field(f"exp(-(x^4/4 - x^2/2 + 0.01*x)/{kappa})"), A.grid.field("x < 0")
    assert ("traps the process" in caplog.text) != is_resolved
    assert not is_resolved or u.dot(left) == pytest.approx(
        exact.dot(left) / exact.integral(), abs=0.01
    )


@pytest.mark.parametrize("potential", [1e-9, -1e-4])
def test_a_weak_potential_gives_a_large_constant(potential):
    u = fl.solve_poisson(closed(1, 1024, 2), "1 + cos(pi*x)", potential=potential).u
    assert u.integral() / 2 == pytest.approx(1 / potential, rel=1e-7)
    assert (u - u.integral() / 2 - u.grid.field("cos(pi*x)/pi^2")).norm("max") < 1e-5


def test_a_well_mixed_vessel_has_the_steady_state_of_its_mean_reaction():
    u = fl.solve_steady(closed(1, 512, 2, coefficient=1e5), 0.5, "u*(0.2 + x - u)").u
    assert (u - 0.2).norm("max") < 1e-4


def test_a_steady_state_is_refused_where_the_guess_cannot_fix_each_parts_mass():
    A = closed(1, 16, 2, domain="abs(x) > 0.3")
    pair = {
        "a": {"initial": "x > 0", "reaction": "b - a"},
        "b": {"initial": 0, "reaction": "a - b"},
    }
    for problem in ({"initial": "x > 0", "reaction": 0}, {"species": pair}):
        with pytest.raises(fl.InputError, match="falls into parts"):
            fl.solve_steady(A, **problem)


@pytest.mark.slow
def test_a_reaction_that_only_fades_is_not_blamed_on_round_off():
    with pytest.raises(fl.ConvergenceError, match="may be no solution"):
        fl.solve_steady(closed(1, 16, 1.5), 0, "exp(u)")


@pytest.mark.slow
def test_the_eigenvalue_of_two_chambers_behind_an_insulating_strip():
    need_slepc()
    kappa = "1e-6 if abs(x) < 0.2 else 1"
    line = fl.solve_eigen(closed(1, 40, 2, coefficient=kappa), 2).values[1]
    modes = fl.solve_eigen(closed(2, 40, 2, coefficient=kappa), 2, max_iterations=150)
    assert modes.values[1] == pytest.approx(line, rel=1e-6)


def test_a_coefficient_that_jumps_on_a_mask():
    A = closed(2, 16, 1.5, domain=fl.Ball([0, 0], 0.8), coefficient="1 + 99*(x > 0)")
    assert fl.solve_steady(A, 0, "1 - u").u(0.1, 0.1) == pytest.approx(1)
    assert fl.solve_poisson(A, 2, potential=1).u(0.1, 0.1) == pytest.approx(2)


def test_a_stored_result_starts_a_finer_run_without_the_zeros_outside():
    coarse, fine = (closed(2, n, 1.5, domain=fl.Ball([0, 0], 0.8)) for n in (12, 31))
    fl.solve_poisson(coarse, 1, potential=1, output="out")
    start = fl.solve_reaction_diffusion(fine, Path("out"), dt=1, end=0).diagnostics
    assert (start["min"][0], start["max"][0]) == pytest.approx((1, 1))


@pytest.mark.slow
def test_adaptive_steps_follow_the_slow_exchange_through_a_membrane():
    A = closed(1, 60, 2, coefficient="1e-10 if abs(x) < 0.11 else 1")
    kappa, volumes = (
        A.grid.field("1e-10 if abs(x) < 0.11 else 1").local,
        dense_transport.box_volumes(A.grid),
    )
    matrix = dense_transport.regional(
        A.grid, dense.matrix(A.grid, 2) * np.sqrt(np.outer(kappa, kappa)), volumes
    )
    u = fl.solve_reaction_diffusion(A, "x < 0", dt=1, end=3e8, tolerance=1e-3).u
    assert u.gather()[-1] == pytest.approx(
        (linalg.expm(-3e8 * matrix) @ (A.grid.axis(0) < 0))[-1], abs=3e-3
    )
