"""Potentials, and steady nonlinear problems."""

import dense
import numpy as np
import pytest
from scipy import optimize
from support import fraclap, run, solution, summary, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.cli.example import bundled
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.studies import exact


def cube(ndim, n, alpha, reach=1.0, **options):
    return fl.FractionalLaplacian(
        fl.Grid([(-reach, reach)] * ndim, n), alpha, planning="repeatable", **options
    )


@pytest.mark.parametrize("potential", ["3 + x", "x - 9", "1e6*(x < -0.4)"])
@pytest.mark.parametrize(("ndim", "n"), [(1, 40), (2, 12), (3, 6)])
def test_a_potential_against_a_dense_matrix(ndim, n, potential):
    A = cube(ndim, n, 1.4, domain="x < 0.6")
    inside = dense.coordinates(A.grid)[0].ravel() < 0.6
    values = A.grid.field(potential).local.ravel()[inside]
    matrix = dense.matrix(A.grid, 1.4)[np.ix_(inside, inside)] + np.diag(values)
    u = fl.solve_poisson(
        A, 1, potential=potential, exterior=0.5, rtol=1e-13 if "e6" in potential else 1e-11
    ).u
    np.testing.assert_allclose(
        u.local.ravel()[inside], 0.5 + np.linalg.solve(matrix, 1 - 0.5 * values), atol=1e-7
    )
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    ours = fl.solve_eigen(A, 3, potential=potential, rtol=1e-7).values
    np.testing.assert_allclose(ours, np.linalg.eigvalsh(matrix)[:3], rtol=1e-9)


@pytest.mark.slow
def test_a_potential_with_the_correction_and_exterior_data():
    (smooth, image), (layer, f) = exact.slowly_decaying(1.2), exact.on_unit_ball(1.2)

    def u(x, y):
        return smooth(x, y) + layer(x, y)

    A = cube(2, 64, 1.2, 1.2, domain=fl.Ball((0, 0), 1), boundary_correction=True)
    keys = {"far_field": smooth, "exact": u}
    linear = fl.solve_poisson(
        A, lambda x, y: image(x, y) + f(x, y) - 3 * u(x, y), potential=-3, **keys
    )
    steady = fl.solve_steady(
        A, 0, lambda w, x, y: image(x, y) + f(x, y) + u(x, y) ** 3 - w**3, **keys
    )
    assert max(linear.errors["max"], steady.errors["max"]) < 0.01


def test_the_oscillators_levels_and_a_level_at_zero():
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    levels, A = np.array([1.018793, 2.338107, 3.248198]), cube(1, 4096, 1, 12)
    np.testing.assert_allclose(fl.solve_eigen(A, 3, potential="x^2").values, levels, atol=1e-4)
    first = fl.solve_eigen(A, 1, potential="x^2").values[0]
    assert abs(fl.solve_eigen(A, 2, potential=f"x^2 - {first:.17g}").values[0]) < 1e-10


def test_a_potential_that_leaves_no_solution():
    A = cube(1, 8, 2)
    with pytest.raises(fl.ConvergenceError, match="eigenvalue to 0"):
        fl.solve_poisson(A, 1, potential=-np.linalg.eigvalsh(dense.matrix(A.grid, 2))[0])


@pytest.mark.slow
def test_iterations_do_not_grow():
    def counts(n):
        A = cube(2, n, 1.5, 6)
        yield from (
            fl.solve_poisson(A, "exp(-x^2 - (y - 1)^2)", potential=V).iterations
            for V in ("x^2", -0.5)
        )
        before = A.applications
        fl.solve_steady(A, "3*exp(-(x^2 + y^2)/2)", "u^2 - u")
        yield A.applications - before

    assert all(fine <= 1.25 * coarse for coarse, fine in zip(counts(64), counts(256), strict=True))


def test_the_soliton():
    Q = "2/(1 + x^2)"
    result = fl.solve_steady(cube(1, 4096, 1, 8), "2*exp(-x^2)", "u^2 - u", far_field=Q, exact=Q)
    assert result.errors["max"] < 1e-4 and result.trivial is False and result.iterations < 12


def test_both_of_bratus_solutions_in_3d():
    A = cube(3, 6, 1.5)
    matrix = dense.matrix(A.grid, 1.5)
    found = [
        fl.solve_steady(A, guess, "exp(u)", rtol=1e-11).u
        for guess in (0, "3*exp(-6*(x^2 + y^2 + z^2))")
    ]
    for u in (each.local.ravel() for each in found):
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
def test_guesses_from_which_full_steps_fail(guess, reaction):
    A = cube(2, 12, 1.2)
    result = fl.solve_steady(A, guess, reaction, exterior=0.2, rtol=1e-10)
    rate = Expression(reaction, ["u"])

    def defect(u):
        return dense.matrix(A.grid, 1.2) @ (u - 0.2) - rate(u)

    np.testing.assert_allclose(
        result.u.local.ravel(), optimize.root(defect, result.u.local.ravel()).x, atol=1e-8
    )


@pytest.mark.parametrize(
    ("guess", "reaction", "outside"), [(0.1, "u^2 - u", 0), (0, "u^2", 0), (-0.8, "u - u^3", -1)]
)
def test_the_trivial_solution_is_named(guess, reaction, outside, caplog):
    result = fl.solve_steady(cube(2, 16, 1), guess, reaction, exterior=outside)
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
def test_failures(reaction, keys, error, message):
    with pytest.raises(error, match=message):
        fl.solve_steady(cube(2, 12, 1), 0, reaction, **keys)


def test_a_run_stops_resumes_and_reports():
    write(bundled()["soliton"].replace("n = 256", "n = 48"))
    run("--wall-time", "0.001", ranks=2, code=75)
    assert "problem.initial" in the_error(run("--set", "problem.initial=2", code=2))
    assert "resuming" in fraclap("resume", "out", "--no-plot", ranks=3).out
    alone = fl.run_case("case.toml")
    np.testing.assert_allclose(solution(), alone.u.local, atol=1e-7)
    assert (summary()["iterations"], summary()["trivial"]) == (alone.iterations, False)
    job = run("--set", "problem.initial=0.1", to="zero", ranks=2)
    assert job.err.count("trivial solution") == 1 and summary("zero")["trivial"]


@pytest.mark.parametrize("guess", ["10*exp(-x^2)", "1.5*exp(-(x - 1)^2)"])
def test_a_ground_state_from_a_guess_that_is_too_high_or_out_of_place(guess):
    A = cube(1, 256, 1.5, 10)
    ours, expected = (
        fl.solve_steady(A, g, "u^3 - u", rtol=1e-11).u for g in (guess, "1.5*exp(-x^2)")
    )
    assert (ours - expected).norm("max") < 1e-4
