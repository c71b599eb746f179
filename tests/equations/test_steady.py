"""Steady nonlinear problems, by Newton's method."""

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from scipy import optimize
from support import fraclap, on_ranks, run, solution, summary, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.cli.example import bundled_cases
from fraclap_mpi.expressions.expression import Expression


@pytest.mark.slow
def test_iterations_hardly_grow_with_the_grid():
    """For two linear problems with a potential, and for the products of a nonlinear one."""

    def counts(n):
        A = laplacian_on_cube(2, n, 1.5, half_width=6)
        yield from (
            fl.solve_poisson(A, "exp(-x^2 - (y - 1)^2)", potential=V).iterations
            for V in ("x^2", -0.5)
        )
        before = A.applications
        fl.solve_steady(A, "3*exp(-(x^2 + y^2)/2)", "u^2 - u")
        yield A.applications - before

    assert all(fine <= 1.25 * coarse for coarse, fine in zip(counts(64), counts(256), strict=True))


def test_the_benjamin_ono_soliton_is_found():
    """Q = 2/(1 + x²) solves (−Δ)^(1/2) Q + Q = Q²."""
    Q = "2/(1 + x^2)"
    result = fl.solve_steady(
        laplacian_on_cube(1, 4096, 1, half_width=8), "2*exp(-x^2)", "u^2 - u", far_field=Q, exact=Q
    )
    assert result.errors["max"] < 1e-4 and result.trivial is False and result.iterations < 12


def test_both_of_bratus_solutions_are_found_in_3d():
    A = laplacian_on_cube(3, 6, 1.5)
    matrix = dense.matrix(A.grid, 1.5)
    found = [
        fl.solve_steady(A, guess, "exp(u)", rtol=1e-11).u
        for guess in (0, "3*exp(-6*(x^2 + y^2 + z^2))")
    ]
    for u in (field.local.ravel() for field in found):
        np.testing.assert_allclose(matrix @ u, np.exp(u), rtol=1e-9)
    assert found[1].max() > 2 > 1 > found[0].max()


@pytest.mark.parametrize(
    ("guess", "reaction"),
    [
        (50, "-100*atan(u - 1)"),
        (30, "1 - exp(u)"),
        ("noise(1)", "200*(u - u^3)"),
        (9, "-40*log(u/2 + 0.1)"),
    ],
)
def test_poor_guesses_lead_to_a_solution(guess, reaction):
    A = laplacian_on_cube(2, 12, 1.2)
    result = fl.solve_steady(A, guess, reaction, exterior=0.2, rtol=1e-10)
    rate = Expression(reaction, ["u"])

    def residual(u):
        return dense.matrix(A.grid, 1.2) @ (u - 0.2) - rate(u)

    np.testing.assert_allclose(
        result.u.local.ravel(), optimize.root(residual, result.u.local.ravel()).x, atol=1e-8
    )
    # Where SciPy's method makes no progress it returns its start, so check the equation too.
    assert np.abs(residual(result.u.local.ravel())).max() < 1e-6


@pytest.mark.parametrize(
    ("guess", "reaction", "outside"), [(0.1, "u^2 - u", 0), (0, "u^2", 0), (-0.8, "u - u^3", -1)]
)
def test_the_trivial_solution_is_named(guess, reaction, outside, caplog):
    result = fl.solve_steady(laplacian_on_cube(2, 16, 1), guess, reaction, exterior=outside)
    assert result.trivial and (result.u == outside).all()
    assert f"trivial solution, u = {outside}" in caplog.text


@pytest.mark.parametrize(
    ("reaction", "keys", "error", "message"),
    [
        ("5*exp(u)", {}, fl.ConvergenceError, "may be no solution"),
        ("1 - u^3", {"rtol": 1e-18}, fl.ConvergenceError, "Round-off allows no less"),
        ("1 - u^3", {"max_iterations": 1}, fl.ConvergenceError, "max_iterations"),
        ("t - u", {}, fl.InputError, "has no time"),
        ("1/u", {}, fl.InputError, "must be finite"),
    ],
)
def test_failures_name_their_cause(reaction, keys, error, message):
    with pytest.raises(error, match=message):
        fl.solve_steady(laplacian_on_cube(2, 12, 1), 0, reaction, **keys)


@pytest.mark.mpi
def test_a_run_stops_and_resumes_on_other_ranks():
    write(bundled_cases()["soliton"].replace("n = 256", "n = 48"))
    run("--wall-time", "0.001", ranks=2, code=75)
    assert "problem.initial" in the_error(run("--set", "problem.initial=2", code=2))
    assert "resuming" in fraclap("resume", "out", "--no-plot", ranks=3).out
    alone = fl.run_case("case.toml")
    np.testing.assert_allclose(solution(), alone.u.local, atol=1e-7)
    assert (summary()["iterations"], summary()["trivial"]) == (alone.iterations, False)


@pytest.mark.mpi
def test_a_run_that_finds_the_trivial_solution_says_so_once():
    write(bundled_cases()["soliton"].replace("n = 256", "n = 48"))
    job = run("--set", "problem.initial=0.1", to="zero", ranks=2)
    assert job.err.count("trivial solution") == 1 and summary("zero")["trivial"]


@pytest.mark.parametrize("guess", ["10*exp(-x^2)", "1.5*exp(-(x - 1)^2)"])
def test_the_ground_state_is_found_from_a_guess_too_high_or_out_of_place(guess):
    A = laplacian_on_cube(1, 256, 1.5, half_width=10)
    computed, expected = (
        fl.solve_steady(A, g, "u^3 - u", rtol=1e-11).u for g in (guess, "1.5*exp(-x^2)")
    )
    assert (computed - expected).norm("max") < 1e-4


def test_uptake_does_not_end_at_a_root_beyond_its_pole():
    A = laplacian_on_cube(1, 32, 2)
    u = fl.solve_steady(A, 1, "-10*u/(u + 0.01)", exterior=1, rtol=1e-12).u.local
    np.testing.assert_allclose(dense.matrix(A.grid, 2) @ (u - 1), -10 * u / (u + 0.01), atol=1e-9)
    assert u.min() == pytest.approx(5.1e-9, rel=0.01)


@pytest.mark.parametrize("guess", [1e-30, 1e-6, 1e9])
def test_a_sublinear_source_gives_the_positive_solution_from_a_guess_of_any_size(guess):
    A, exact = laplacian_on_cube(1, 32, 1.5), np.ones(31)
    for _ in range(60):  # a contraction
        exact = np.linalg.solve(dense.matrix(A.grid, 1.5), np.sqrt(exact))
    np.testing.assert_allclose(fl.solve_steady(A, guess, "sqrt(u)").u.local, exact, rtol=1e-6)


def test_a_dead_core_has_its_classical_profile():
    """u″ = 100·√u has the solution (25/3)²·(|x| − x₀)₊⁴."""
    exact = "(25/3)^2 * max(abs(x) - 1 + sqrt(3)/5, 0)^4"
    A = laplacian_on_cube(1, 100, 2)
    result = fl.solve_steady(A, 1, "-100*sqrt(u)", exterior=1, exact=exact)
    assert result.errors["max"] < 1e-3 and result.u.min() >= 0


def check_obstacle(ndim, n):
    A = laplacian_on_cube(ndim, n, 1.5)
    factor = np.linalg.cholesky(dense.matrix(A.grid, 1.5)).T
    load = np.linalg.solve(factor.T, np.full(A.grid.size, 10.0))
    exact = optimize.lsq_linear(factor, load, (-np.inf, 1), "bvls").x
    u = fl.solve_steady(A, 0, "10 - 1e12*max(u - 1, 0)").u
    np.testing.assert_allclose(u.gather().ravel(), exact, atol=1e-7)


def test_a_stiff_penalty_solves_the_obstacle_problem():
    check_obstacle(1, 24)


@pytest.mark.mpi
def test_the_obstacle_problem_in_2d_on_three_ranks():
    on_ranks(3, check_obstacle, 2, 8)


def test_a_root_beyond_a_pole_gets_a_warning(caplog):
    """The grid has one node, where K = 2."""
    A = laplacian_on_cube(1, 2, 2)
    assert fl.solve_steady(A, 0, "0.32/(1 - u)").u.max() == pytest.approx(0.2)
    assert not caplog.text
    assert fl.solve_steady(A, 0, "10 + 0.01/(1 - u)").u.max() > 1
    assert "pole" in caplog.text


def test_a_large_level_in_a_far_field_formula_does_not_end_the_iteration_early():
    A = laplacian_on_cube(1, 64, 1.5)
    raised = fl.solve_steady(A, 101325, "exp(u - 101325)/2", far_field="101325 + 0*x").u
    np.testing.assert_allclose(raised - 101325, fl.solve_steady(A, 0, "exp(u)/2").u, atol=1e-7)


@pytest.mark.slow
def test_near_a_resonance_the_solution_is_right_and_at_it_there_is_none():
    A = laplacian_on_cube(1, 32, 1.5)
    matrix = dense.matrix(A.grid, 1.5)
    lowest = np.linalg.eigvalsh(matrix)[0]
    near = lowest * (1 - 1e-6)
    exact = np.linalg.solve(matrix - near * np.eye(31), np.ones(31))
    np.testing.assert_allclose(fl.solve_steady(A, 0, lambda u: near * u + 1).u, exact, rtol=1e-5)
    with pytest.raises(fl.ConvergenceError):
        fl.solve_steady(A, 0, lambda u: lowest * u + 1)


def test_a_huge_constant_or_a_huge_penalty_changes_nothing_but_round_off():
    A = laplacian_on_cube(1, 32, 1.5)
    raised = fl.solve_steady(A, 1e9, "1 - (u - 1e9)^3", exterior=1e9).u
    np.testing.assert_allclose(raised - 1e9, fl.solve_steady(A, 0, "1 - u^3").u, atol=1e-6)
    pinned, exact = (fl.solve_steady(A, 0, f"1 - {k}*(x > 0)*(u - 1)").u for k in (1e30, 1e10))
    np.testing.assert_allclose(pinned, exact, atol=1e-6)


def test_cancellation_within_the_reaction_does_not_prevent_convergence():
    A = laplacian_on_cube(1, 64, 1.5, coefficient=0.01)
    noisy, exact = (
        fl.solve_steady(A, 1, f"exp(-(x/0.1)^2) - 4000*{term}", rtol=1e-11).u
        for term in ("(exp(u) - 1)", "expm1(u)")
    )
    assert (noisy - exact).norm("max") < 1e-10 * exact.max()


@pytest.mark.parametrize("reaction", ["9e-11 + 1 - exp(u)", "9e-11 - log(1 + u)"])
def test_cancellation_in_the_reaction_is_named_with_a_tolerance_that_works(reaction):
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], 40), 1.5)
    with pytest.raises(fl.ConvergenceError, match="round-off in the reaction") as failure:
        fl.solve_steady(A, 0, reaction)
    rtol = float(str(failure.value).rstrip(".").split()[-1])
    linearised = fl.solve_poisson(A, 9e-11, potential=1).u
    np.testing.assert_allclose(fl.solve_steady(A, 0, reaction, rtol=rtol).u, linearised, rtol=1e-4)
