"""Steady states of several species, against dense solutions."""

import dense
import dense_transport
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_cube
from support import run, solution, summary, write

import fraclap_mpi as fl


def species(**given):
    """The tables of species that are given as (initial, reaction, further keys…)."""
    return {
        name: {"initial": initial, "reaction": reaction, **dict(*keys)}
        for name, (initial, reaction, *keys) in given.items()
    }


@given(rate=st.integers(-3, 11), unit=st.integers(-20, 20), kappa=st.sampled_from([0, 1e-3, 1]))
def test_an_exchange_of_any_speed_between_species_of_any_size(rate, unit, kappa):
    A, k, c = laplacian_on_cube(1, 16, 1.5), 10.0**rate, 10.0**unit
    own = {"alpha": 0.6, "coefficient": kappa}
    pair = species(u=(0, f"1 + {k}*(v/{c} - u)"), v=(0, f"{c}*{k}*(u - v/{c})", own))
    K, M = dense.matrix(A.grid, 1.5), kappa * dense.matrix(A.grid, 0.6)
    v = np.linalg.solve(K + M + K @ M / k, np.ones(15))  # after eliminating u = v + M·v/k
    result = fl.solve_steady(A, species=pair)
    np.testing.assert_allclose(result["v"] / c, v, atol=1e-6 * v.max())
    np.testing.assert_allclose(result.u, v + M @ v / k, rtol=1e-6)


@pytest.mark.parametrize(
    ("rates", "guess"),
    [
        (
            {
                "a": lambda a, b, x: (x > 0) - 1e6 * a * b,
                "b": lambda a, b, x: (x < 0) - 1e6 * a * b,
            },
            1,
        ),
        ({"a": lambda a, b: 3 - 9 * b * a / (a + 0.01), "b": lambda a, b: 1 + a / (a + 0.01)}, 1),
        ({"a": lambda a, b: 1 - 50 * np.sqrt(a), "b": lambda a, b: 50 * np.sqrt(a) - b}, 1),
        ({"a": lambda a, b: 1e3 - a**3, "b": lambda a, b: a**4 - b}, 1e-3),
    ],
)
def test_hard_kinetics_end_at_a_positive_solution(rates, guess):
    A = laplacian_on_cube(1, 24, 1.5)
    result = fl.solve_steady(
        A, species=species(**{k: (guess, r) for k, r in rates.items()}), rtol=1e-10
    )
    arguments = result["a"].local, result["b"].local, A.grid.axis(0)
    for name, rate in rates.items():
        r = rate(*arguments[: rate.__code__.co_argcount])
        np.testing.assert_allclose(
            dense.matrix(A.grid, 1.5) @ result[name].local, r, atol=1e-6 * abs(r).max()
        )
        assert result[name].min() > 0


def test_each_species_has_its_own_flow_and_exterior_data():
    """The first does not depend on the second, so two solves for one field give the answer."""
    A = laplacian_on_cube(2, 12, 1.5, domain=fl.Ball((0, 0), 0.7), boundary_correction=True)
    first, second = {"drift": ["y", 2], "exterior": 2}, {"velocity": [1, "x"], "exterior": "x/9"}
    pair = fl.solve_steady(A, species=species(a=(0, "-a^3", first), b=(0, "a - b", second)))
    a = fl.solve_steady(A, 0, "-u^3", **first).u
    b = fl.solve_poisson(A, a, potential=1, **second).u
    assert np.allclose(pair.u, a, atol=1e-6) and np.allclose(pair["b"], b, atol=1e-6)


def test_closed_walls_keep_the_conserved_sums_of_the_guess():
    A, flux = laplacian_on_cube(1, 16, 1.2, boundary="no-flux"), "1e7*(a*b - (2 + x)*c)"
    given = species(a=("1 + x", f"-{flux}"), b=(2, f"-{flux}"), c=(0, flux, {"coefficient": 0.1}))
    a, b, c = fl.solve_steady(A, species=given).species.values()
    assert (a + c).integral() == pytest.approx(2) and (b + c).integral() == pytest.approx(4)
    assert np.allclose(a * b, (2 + A.grid.axis(0)) * c, atol=1e-6)
    K = dense_transport.regional(
        A.grid, dense.matrix(A.grid, 1.2), dense_transport.box_volumes(A.grid)
    )
    assert abs(K @ (a + 0.1 * c).local).max() < 1e-6


def test_species_that_do_not_move_keep_their_sum_at_each_node():
    still = {"coefficient": 0}
    given = species(
        s=(0, "5 - 9*s*f"), f=("1 + x^2", "3*c - 9*s*f", still), c=(0, "9*s*f - 3*c", still)
    )
    s, f, c = fl.solve_steady(laplacian_on_cube(1, 16, 1), species=given).species.values()
    assert np.allclose(f + c, s.grid.field("1 + x^2")) and np.allclose(c, 3 * s * f)


def test_a_species_dies_out_exactly():
    A = laplacian_on_cube(1, 16, 1.5)
    pair = fl.solve_steady(A, species=species(p=(9, "p*(9 - p - q)"), q=(1, "q*(0.1*p - 1)")))
    assert not pair["q"].any() and not pair.trivial
    assert np.allclose(pair["p"], fl.solve_steady(A, 9, "u*(9 - u)").u)


def test_a_solution_may_change_its_sign():
    A = laplacian_on_cube(1, 16, 1.5)
    K = dense.matrix(A.grid, 1.5)
    u = np.linalg.solve(K - 7 * np.eye(15) + np.linalg.inv(K), np.ones(15))
    found = fl.solve_steady(A, species=species(u=(0, "7*u + 1 - v"), v=(0, "u")))
    np.testing.assert_allclose(found.u, u, atol=1e-6)
    assert u.min() < 0


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        (
            {"species": species(a=(1, "1 + b - a"), b=(0, "a - b"))},
            fl.ConvergenceError,
            "sum of a and b",
        ),
        (
            {"species": species(a=(1, "b - a"), b=(0, "a - b")), "drift": "x"},
            fl.InputError,
            "a drift does not",
        ),
        ({"species": species(a=(1, "t"), b=(0, 0))}, fl.InputError, "has no time"),
        (
            {"species": species(a=(1, "-a", {"velocity": "t"}))},
            fl.InputError,
            "velocity depends on t",
        ),
        ({"species": species(iterate=(1, 0))}, fl.InputError, "another name"),
        ({"species": {"a": {"reaction": 1}}}, fl.InputError, "Give it a guess"),
        ({"species": species(a=(1, 0)), "initial": 1}, fl.InputError, "Give either"),
        ({"reaction": 1}, fl.InputError, "Give either"),
    ],
)
def test_failures_name_their_cause(keys, error, message):
    with pytest.raises(error, match=message):
        fl.solve_steady(laplacian_on_cube(1, 8, 1, boundary="no-flux"), **keys)


CASE = """
equation = "steady"
alpha = 1.5
grid = { box = [[-1, 1], [-1, 1]], n = 16 }
domain.boundary = "no-flux"
species.w = { initial = "1 + x", reaction = "u - (2 + y)*w^2" }
species.u = { initial = 0, reaction = "(2 + y)*w^2 - u", coefficient = 0 }
"""


@pytest.mark.mpi
def test_a_run_stops_resumes_on_other_ranks_and_is_read_back():
    write(CASE)
    with pytest.raises(fl.Interrupted):
        fl.run_case("case.toml", "out", overrides={"output.wall_seconds": 1e-6})
    assert fl.load("out")["w"].min() > 0
    assert "resuming" in run(ranks=2).out
    alone, stored = fl.run_case("case.toml"), fl.run_case("case.toml", "out")
    assert list(stored.species) == summary()["species"] == ["u", "w"]
    assert stored.iterations == alone.iterations
    for name in "uw":
        np.testing.assert_allclose(solution(name=name), alone[name].local, atol=1e-7)
        assert (fl.load("out")[name] == stored[name]).all()
    with pytest.raises(fl.InputError, match=r"species\.w\.initial"):
        fl.run_case("case.toml", "out", overrides={"species.w.initial": 2})


@pytest.mark.parametrize(("fast", "slow"), [(1e8, 1e-6), (1e14, 1), (1e10, 1e-5)])
def test_a_reaction_that_round_off_hides_is_not_taken_for_a_conservation_law(fast, slow):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 32), 1.5, boundary="no-flux")
    pair = species(a=(1, f"{fast}*(b - a) + {slow}*(2 - a)"), b=(0, f"{fast}*(a - b)"))
    with pytest.raises(fl.ConvergenceError, match="rates differ too much"):
        fl.solve_steady(A, species=pair)


@pytest.mark.parametrize("speed", [-3, 0, 6])
@pytest.mark.parametrize("saturation", [1, 3, 6])
def test_saturated_enzymes_keep_their_total(speed, saturation):
    """Their terms round differently, which must neither hide the law nor pass for a reaction."""
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 16), 1.5, boundary="no-flux")
    V, K = 10.0**speed, 10.0**-saturation
    pair = species(
        a=(0.7, f"{V}*b/({K} + b) - {V}*a/({K} + a)"), b=(0.3, f"{V}*(a/(a + {K}) - b/(b + {K}))")
    )
    result = fl.solve_steady(A, species=pair, rtol=1e-6)
    np.testing.assert_allclose([result["a"](0.5), result["b"](0.5)], 0.5, rtol=1e-5)


@pytest.mark.parametrize("rate", [1e-3, 1e3])
def test_a_species_keeps_its_guess_where_it_neither_moves_nor_reacts(rate, caplog):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 40), 1.5, boundary="no-flux")
    x, volumes = A.grid.axis(0), dense_transport.box_volumes(A.grid) * A.grid.h
    release = f"{rate}*(x < 0.51)*(b - 2*a)"
    pair = species(a=(1, release), b=("x", f"-{release}", {"coefficient": 0}))
    result, reacts = fl.solve_steady(A, species=pair), x < 0.51
    a = (1 + volumes @ (x * reacts)) / (1 + 2 * volumes @ reacts)  # from the balance of mass
    np.testing.assert_allclose(result["b"], np.where(reacts, 2 * a, x), rtol=1e-7)
    assert result.iterations < 10 and not caplog.text


@pytest.mark.parametrize("capacity", ["1 + x", "1.5"])
@pytest.mark.parametrize("rate", [1, 1e4])
def test_a_conserved_sum_with_varying_weights_is_warned_of(rate, capacity, caplog):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 40), 1.5, boundary="no-flux")
    sorbed = (0, f"{rate}*(2*a - b)/({capacity})", {"coefficient": 0})
    result = fl.solve_steady(A, species=species(a=(1, f"{rate}*(b - 2*a)"), b=sorbed))
    assert ("one of a family" in caplog.text) == ("x" in capacity)
    assert "x" in capacity or result["a"](0.5) == pytest.approx(0.25)


@pytest.mark.slow
def test_competing_reactions_are_warned_of(caplog):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 20), 1.5, boundary="no-flux")
    fl.solve_steady(A, species=species(a=(1, "-a - a^2"), b=(0, "a"), c=(0, "a^2")))
    assert "one of a family" in caplog.text
