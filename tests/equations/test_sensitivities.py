"""The sensitivities of stationary solutions, against central differences of further solves."""

import gc
import pickle
import weakref

import dense
import numpy as np
import pytest
from central_differences import both_derivatives
from operators import laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl

DISC, BLOB = fl.Ball((0.03, 0.01), 0.7), "x^2 + 1.5*y^2 + 0.3*x*y < 0.5"
SMOOTH, KAPPA, ORDER = (
    "0.5 + 0.4*x - 0.2*y + 0.1*x*y",
    "1 + 0.3*sin(x + 2*y)",
    "1.4 + 0.2*x + 0.1*y",
)
CORRECTED, CLOSED, FLOW = (
    {"boundary_correction": True},
    {"boundary": "no-flux"},
    ["6 + 3*y", "-7*x"],
)
ON_DISC, ON_BLOB = {"domain": DISC, **CORRECTED}, {"domain": BLOB, **CORRECTED}
# The options of the operator and of the solve. A string for α or κ becomes an array.
PROBLEMS = {
    "box": ({}, {}),
    "corrected box": (CORRECTED, {"potential": -1}),
    "disc": ({"domain": DISC}, {"exterior": SMOOTH}),
    "spectral": ({"domain": DISC, "stencil": "spectral"}, {"exterior": SMOOTH}),
    "corrected disc": (ON_DISC, {"exterior": SMOOTH}),
    "corrected disc, no data": (ON_DISC, {}),
    "corrected blob": (ON_BLOB, {"exterior": SMOOTH}),
    "half-resolved data": (
        ON_BLOB,
        {"exterior": "sin(2.9*x + 0.5*y + 0.1*x*y + 0.3)", "drift": FLOW},
    ),
    "rough data": (ON_BLOB, {"exterior": "noise(3)", "velocity": FLOW}),
    "drift": ({"domain": DISC}, {"drift": FLOW, "exterior": SMOOTH}),
    "drift, no data": ({"domain": DISC, "alpha": 0.7, "coefficient": 5}, {"drift": FLOW}),
    "velocity": (ON_DISC, {"velocity": FLOW, "exterior": SMOOTH, "far_field": 0.4}),
    "order": ({"alpha": ORDER, **ON_DISC}, {"exterior": SMOOTH}),
    "order and drift": ({"alpha": ORDER, "domain": BLOB}, {"drift": FLOW, "exterior": SMOOTH}),
    "order that jumps": ({"alpha": "0.8 + (x > 0.1)", "domain": DISC}, {}),
    "constant field of orders": ({"alpha": "1.2 + 0*x"}, {"drift": FLOW}),
    "tempering": ({"tempering": 1.5, **ON_DISC}, {"exterior": SMOOTH}),
    "horizon": ({"horizon": 0.6, "coefficient": KAPPA, "domain": DISC}, {"far_field": SMOOTH}),
    "far field": ({"alpha": 0.8, **ON_DISC}, {"far_field": "3 + exp(-(x^2 + y^2 + x)/4)"}),
    "coefficient": ({"coefficient": KAPPA, **ON_BLOB}, {"exterior": SMOOTH, "drift": FLOW}),
    "coefficient, low order": (
        {"coefficient": KAPPA, "alpha": 0.55},
        {"far_field": "1/(1 + x^2 + y^2)"},
    ),
    "coefficient and order": ({"coefficient": KAPPA, "alpha": ORDER, "horizon": 0.4}, {}),
    "no flux": ({"coefficient": KAPPA, **CLOSED}, {"drift": FLOW}),
    "no flux on a disc": ({"domain": DISC, **CLOSED}, {}),
    "no flux, no potential": (CLOSED, {"velocity": FLOW, "potential": None, "f": "sin(3*x)"}),
    "steady": (ON_DISC, {"reaction": lambda u: -(u**3), "exterior": SMOOTH, "drift": FLOW}),
    "steady, no flux": ({"coefficient": KAPPA, **CLOSED}, {"reaction": lambda u: -np.exp(u)}),
}


# The far-field quadrature is dear, so these problems check only what is new in them.
ONLY = {
    "coefficient, low order": ["coefficient"],
    "far field": ["alpha", "exterior"],
    "coefficient": ["coefficient"],
}


def relative_errors(name, n=16):
    """Each sensitivity's relative difference from a central difference in a smooth direction."""
    options, keys = map(dict, PROBLEMS[name])
    grid = fl.Grid([(-1, 1), (-1, 1)], n)
    data = {"alpha": options.pop("alpha", 1.5), "coefficient": options.pop("coefficient", 0.8)}
    data |= {"f": keys.pop("f", "2 + x"), "potential": keys.pop("potential", "1 + y^2")}
    if "domain" in options and "boundary" not in options:
        data["exterior"] = keys.pop("exterior", keys.get("far_field", "0*x"))
    data = {k: grid.field(v) if isinstance(v, str) else v for k, v in data.items() if v is not None}
    reaction = keys.pop("reaction", None)

    def operator(p):
        kernel = {"alpha": p["alpha"], "coefficient": p["coefficient"], **options}
        return fl.FractionalLaplacian(grid, planning="repeatable", **kernel)

    def solve(changes):
        p = {key: value + changes.get(key, 0) for key, value in data.items()}
        A = operator(p) if changes.keys() & {"alpha", "coefficient"} else unchanged
        given = {**keys, **{key: p[key] for key in p.keys() & {"exterior"}}, "rtol": 1e-12}
        if reaction is None:
            return fl.solve_poisson(A, p["f"], potential=p.get("potential"), **given)

        f, V = p["f"].local, p["potential"].local

        def rate(u, x, y):
            return reaction(u) + f - V * u

        return fl.solve_steady(A, 0, rate, **given)

    unchanged, direction = operator(data), grid.field("0.6 + 0.5*x + 0.3*y - 0.1*y^2")
    directions = {
        k: direction if k not in ("alpha", "coefficient") or isinstance(v, fl.Field) else 1.0
        for k, v in data.items()
    }
    if "potential" not in data:  # the sources must go on balancing
        directions["f"] = grid.field("y^3 + x")
    directions = {key: directions[key] for key in ONLY.get(name, directions)}
    pairs = both_derivatives(solve, grid.field("exp(x - y^2)"), directions)
    return {key: abs(found / expected - 1) for key, (found, expected) in pairs.items()}


def check(*names):
    for name in names:
        errors = relative_errors(name)
        assert max(errors.values()) < 1e-6, (name, errors)


QUICK = ["corrected disc", "drift", "no flux"]
ON_RANKS = ["rough data", "coefficient and order", "no flux, no potential"]


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
        for name in PROBLEMS
        if name not in ON_RANKS
    ],
)
def test_all_agree_with_central_differences(name):
    check(name)


def check_points():
    """The sensitivity to f gives the values of any other solution at the points."""
    points, factors = ([0.31, -0.2, 0.0], [0.1, 0.45, -0.62]), np.array([1, -2, 0.5])
    for options in ({}, {"domain": DISC}, CLOSED, {"domain": DISC, **CLOSED}):
        A = laplacian_on_cube(2, 10, 1.2, **options)
        first, second = (fl.solve_poisson(A, f, potential=1, rtol=1e-12) for f in (1, "exp(x + y)"))
        found = first.sensitivities(factors, at=points)["f"].dot(A.grid.field("exp(x + y)"))
        assert found == pytest.approx(factors @ second.u(*points), rel=1e-9)


def test_values_at_points_have_sensitivities():
    check_points()


def check_on_ranks():
    check(*ON_RANKS)
    check_points()
    A = laplacian_on_cube(3, 8, 1.2, domain=fl.Ball((0, 0, 0), 0.9))
    solution = fl.solve_poisson(A, 1)
    found, integral = solution.sensitivities(1), solution.u.integral()
    if A.grid.comm.rank == 0:  # a number needs no other rank
        assert found["coefficient"] == pytest.approx(-integral)


@pytest.mark.mpi
def test_sensitivities_on_two_ranks():
    on_ranks(2, check_on_ranks)


@pytest.mark.parametrize("alpha", [0.4, 2])
def test_they_agree_with_dense_matrices_in_1d(alpha):
    """At α = 2 the derivative is that from below."""
    A = laplacian_on_cube(1, 12, alpha)
    J = [
        A.grid.h * np.linalg.solve(dense.matrix(A.grid, alpha - k * 1e-4), np.ones(11)).sum()
        for k in range(3)
    ]
    found = fl.solve_poisson(A, 1, rtol=1e-12).sensitivities(1)
    assert found["alpha"] == pytest.approx((1.5 * J[0] - 2 * J[1] + 0.5 * J[2]) / 1e-4, rel=1e-6)


def test_a_finished_run_gives_the_same_sensitivities():
    A = laplacian_on_cube(2, 10, 1.2, domain=DISC)
    first, again = (fl.solve_steady(A, 0, "1 - u^3", exterior=0.5, output="run") for _ in range(2))
    for name, value in first.sensitivities("x^2").items():
        assert np.allclose(again.sensitivities("x^2")[name], value, rtol=1e-12, atol=0)


def test_a_solution_keeps_neither_the_users_arrays_nor_the_operator():
    kappa, orders, V = 1 + np.linspace(0, 1, 11), np.full(11, 1.3), np.ones(11)
    A = laplacian_on_cube(1, 12, orders, coefficient=kappa, horizon=0.5)
    solution = fl.solve_poisson(A, 1, potential=V)
    before, operator = dict(solution.sensitivities(1)), weakref.ref(A._operator)
    del A
    gc.collect()
    assert operator() is None
    kappa[:] = orders[:] = V[:] = solution.u.local = 0.5
    for name, value in solution.sensitivities(1).items():
        assert np.allclose(value, before[name], rtol=1e-9, atol=0)


def test_a_pickle_has_the_solution_alone():
    solution = fl.solve_steady(laplacian_on_cube(1, 8, 1), 0, lambda u: 1 - u)
    loaded = pickle.loads(pickle.dumps(solution))
    assert (loaded.u == solution.u).all()
    with pytest.raises(fl.InputError, match="pickle"):
        loaded.sensitivities(1)


def test_a_function_that_has_changed_is_noticed():
    rates = [1]
    solution = fl.solve_steady(laplacian_on_cube(1, 8, 1), 0, lambda u: 1 - rates[0] * u)
    rates[0] = 2
    with pytest.raises(fl.InputError, match="reaction gives other values"):
        solution.sensitivities(1)


@pytest.mark.parametrize(
    ("options", "keys", "name", "message"),
    [
        ({}, {}, "kappa", "no sensitivity 'kappa'"),
        (CLOSED, {}, "exterior", "no-flux"),
        (CLOSED, {}, "potential", "Start from a positive potential"),
        ({"domain": DISC}, {"exterior": "x > 0", "drift": FLOW}, "exterior", "kink of the limiter"),
        ({"coefficient": "1 + (x > 0)", "horizon": 0.7, **ON_DISC}, {}, "coefficient", "faded"),
        ({"alpha": "1 + 0.15*(x > 0)", **ON_DISC}, {}, "alpha", "faded"),
    ],
)
def test_a_derivative_that_does_not_exist_is_refused(options, keys, name, message):
    A = laplacian_on_cube(2, 12, **{"alpha": 1.5, **options})
    found = fl.solve_poisson(A, "x", **keys).sensitivities("1 + x")
    with pytest.raises(fl.InputError, match=message):
        found[name]
    assert found["f"].norm() > 0


@pytest.mark.parametrize(
    ("weight", "at", "message"),
    [
        ("1/(x - x)", None, "weight must be finite"),
        (1j, None, "real numbers"),
        (1, [0.1], "one entry for each axis"),
        ([1, 2, 3], ([0, 0.1], [0, 0.1]), "one entry for each point"),
        (1, (0.9, 0), r"\(0.9, 0\), which is outside"),
    ],
)
def test_a_bad_weight_is_named(weight, at, message):
    solution = fl.solve_poisson(laplacian_on_cube(2, 8, 1, domain=DISC), 1)
    with pytest.raises(fl.InputError, match=message):
        solution.sensitivities(weight, at=at)


def test_a_kink_of_the_reaction_and_a_system_are_refused():
    A = laplacian_on_cube(1, 8, 1)
    with pytest.raises(fl.InputError, match="kink"):
        fl.solve_steady(A, 0, "-abs(u)").sensitivities(1)
    species = {name: {"initial": 0, "reaction": "1 - a*b"} for name in "ab"}
    with pytest.raises(fl.InputError, match="one species"):
        fl.solve_steady(A, species=species).sensitivities(1)


@pytest.mark.parametrize(
    ("reaction", "slope"),
    [
        ("1e-7 - log(1 + u)", lambda u: -1 / (1 + u)),
        ("1e-8*x + 1 - exp(u)", lambda u: -np.exp(u)),
        ("1e-3*x + 1e-7*(300^4 - (300 + u)^4)", lambda u: -4e-7 * (300 + u) ** 3),
        (lambda u: (1 - u**3).astype("float32"), lambda u: -3 * u**2),
        # A dead zone is flat like a stair, but its slope is truly 0.
        ("x - 5*(max(u - 1e-3, 0) + min(u + 1e-3, 0))", lambda u: -5.0 * (abs(u) > 1e-3)),
    ],
)
def test_round_off_in_a_reaction_does_not_spoil_its_derivative(reaction, slope):
    A = laplacian_on_cube(1, 40, 1.5)
    solution = fl.solve_steady(A, 0, reaction, rtol=3e-7)  # above the round-off in r
    matrix = dense.matrix(A.grid, 1.5) - np.diag(slope(solution.u.gather()))
    expected = np.linalg.solve(matrix, np.ones(39))
    np.testing.assert_allclose(solution.sensitivities(1)["f"], expected, rtol=1e-5)
