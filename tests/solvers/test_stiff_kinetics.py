"""The standard stiff problems against SciPy's Radau, as immobile species and with diffusion.

They are stated as in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.10.
"""

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from scipy import integrate
from support import on_ranks

import fraclap_mpi as fl

# For each species, its initial value and its reaction.
ROBERTSON = {
    "a": (1, "-0.04*a + 1e4*b*c"),
    "b": (0, "0.04*a - 1e4*b*c - 3e7*b**2"),
    "c": (0, "3e7*b**2"),
}
HIRES = {
    "a": (1, "-1.71*a + 0.43*b + 8.32*c + 0.0007"),
    "b": (0, "1.71*a - 8.75*b"),
    "c": (0, "-10.03*c + 0.43*d + 0.035*f"),
    "d": (0, "8.32*b + 1.71*c - 1.12*d"),
    "f": (0, "-1.745*f + 0.43*g + 0.43*k"),
    "g": (0, "-280*g*m + 0.69*d + 1.71*f - 0.43*g + 0.69*k"),
    "k": (0, "280*g*m - 1.81*k"),
    "m": (0.0057, "-280*g*m + 1.81*k"),
}
OREGONATOR = {
    "a": (1, "77.27*(b + a*(1 - 8.375e-6*a - b))"),
    "b": (2, "(c - (1 + a)*b)/77.27"),
    "c": (3, "0.161*(a - c)"),
}
VAN_DER_POL = {"a": (2, "b"), "b": (0, "((1 - a**2)*b - a)/1e-6")}


def largest_relative_error(kinetics, end, coefficient, n, tolerance):
    """Over the species, each relative to its own size. The initial values vary with x."""
    A = laplacian_on_cube(1, n, 1.5, coefficient=coefficient)
    matrix, profile = coefficient * dense.matrix(A.grid, 1.5), 1 + 0.1 * A.grid.axis(0)
    reactions = [compile(text, name, "eval") for name, (_, text) in kinetics.items()]

    def rate(_time, flat):
        u = flat.reshape(len(kinetics), -1)
        values = dict(zip(kinetics, u, strict=True))
        return (np.array([eval(code, {}, values) for code in reactions]) - u @ matrix).ravel()

    start = np.concatenate([value * profile for value, _ in kinetics.values()])
    atol = 1e-20 if kinetics is ROBERTSON else 1e-10
    radau = integrate.solve_ivp(rate, (0, end), start, "Radau", rtol=1e-7, atol=atol)
    species = {name: {"initial": v * profile, "reaction": r} for name, (v, r) in kinetics.items()}
    result = fl.solve_reaction_diffusion(A, species=species, dt=1e-3, end=end, tolerance=tolerance)
    pairs = zip(result.species.values(), radau.y[:, -1].reshape(len(kinetics), -1), strict=True)
    return max(np.abs(u.local - exact).max() / np.abs(exact).max() for u, exact in pairs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinetics", "end", "coefficient", "n"),
    [
        (ROBERTSON, 1e11, 0, 2),
        (ROBERTSON, 1e3, 1e-3, 16),
        (HIRES, 321.8122, 0, 2),
        (HIRES, 321.8122, 1e-3, 8),
        (OREGONATOR, 360, 0, 2),
        (OREGONATOR, 100, 1e-2, 4),
        (VAN_DER_POL, 2, 0, 2),
        (VAN_DER_POL, 1, 0.1, 3),
    ],
    ids=[
        f"{name}, {kind}"
        for name in ("Robertson", "HIRES", "Oregonator", "van der Pol")
        for kind in ("immobile", "diffusing")
    ],
)
def test_stiff_kinetics_agree_with_radau(kinetics, end, coefficient, n):
    assert largest_relative_error(kinetics, end, coefficient, n, tolerance=1e-4) < 3e-4


def robertson_to_its_end(ndim):
    A = laplacian_on_cube(ndim, 4, 2, coefficient=0)
    species = {name: {"initial": v, "reaction": r} for name, (v, r) in ROBERTSON.items()}
    result = fl.solve_reaction_diffusion(A, species=species, dt=1, end=1e11, tolerance=1e-3)
    assert result["a"].max() == pytest.approx(2.083e-8, rel=1e-3)
    assert (result["a"] + result["b"] + result["c"] - 1).norm("max") < 1e-9


def test_robertson_keeps_its_mass_and_the_digits_of_a_species_that_dies_out():
    robertson_to_its_end(1)


@pytest.mark.mpi
def test_robertson_in_2d_on_three_ranks():
    on_ranks(3, robertson_to_its_end, 2)


@pytest.mark.slow
def test_fast_exchange_beside_fast_diffusion_takes_few_iterations():
    """Both K and ∂r/∂u are stiff. The sum of the species decays like the first sine mode."""
    A, mode = laplacian_on_cube(2, 64, 2), "cos(pi*x/2)*cos(pi*y/2)"
    species = {
        "a": {"initial": mode, "reaction": "1e3*(b - a)"},
        "b": {"initial": 0, "reaction": "1e3*(a - b)"},
    }
    result = fl.solve_reaction_diffusion(A, species=species, dt=1, end=1, tolerance=1e-4)
    decay = 2 * (64 * np.sin(np.pi / 128)) ** 2
    assert result["b"].max() == pytest.approx(np.exp(-decay) / 2, rel=2e-4)
    assert result.iterations < 3 * result.steps


def test_a_long_chain_fills_from_its_first_species():
    """Species k holds the Poisson probability of k decays."""
    from scipy import stats

    species = {"s0": {"initial": 1, "reaction": "-s0"}}
    species |= {f"s{k}": {"initial": 0, "reaction": f"s{k - 1} - s{k}"} for k in range(1, 12)}
    A = laplacian_on_cube(1, 2, 1, coefficient=0)
    result = fl.solve_reaction_diffusion(A, species=species, dt=1, end=3, tolerance=1e-3)
    found = [u.max() for u in result.species.values()]
    np.testing.assert_allclose(found, stats.poisson.pmf(range(12), 3), rtol=1e-3)


def test_the_work_does_not_grow_with_the_rate_of_a_reversible_binding():
    A, results = laplacian_on_cube(1, 16, 1.5, coefficient=0.1), []
    for rate in (1e6, 1e10):
        binding = f"{rate}*(a*b - 0.01*c)"
        species = {
            "a": {"initial": "2*(x < 0)", "reaction": f"-{binding}"},
            "b": {"initial": "x > -0.3", "reaction": f"-{binding}", "coefficient": 0},
            "c": {"initial": 0, "reaction": f"{binding} - 0.1*c", "coefficient": 0},
        }
        results.append(fl.solve_reaction_diffusion(A, species=species, dt=1, end=3, tolerance=1e-3))
    assert results[1].iterations < 1.3 * results[0].iterations
    assert results[1]["a"].max() == pytest.approx(results[0]["a"].max(), rel=1e-3)


@pytest.mark.parametrize(
    ("species", "end", "exact"),
    [
        ({"a": (1, "where(t < 10, -6, 6)*a")}, 20, 1),
        # A drug d wears off. The exponent is 50 − 50·(1 − exp(−50)).
        ({"a": (1, "(1 - 50*d)*a"), "d": (1, "-d")}, 50, 1),
        # Each breeds only the other.
        ({"a": (1, "b - where(t < 4, 11, 0)*a"), "b": (1, "a - where(t < 4, 11, 0)*b")}, 44, 1),
    ],
    ids=["season", "drug", "pair"],
)
@pytest.mark.slow
def test_a_species_grows_again_from_far_below_round_off(species, end, exact):
    A = laplacian_on_cube(1, 2, 1, coefficient=0)
    keys = {name: {"initial": v, "reaction": r} for name, (v, r) in species.items()}
    result = fl.solve_reaction_diffusion(A, species=keys, dt=1, end=end, tolerance=1e-4)
    assert result["a"].max() == pytest.approx(exact, rel=3e-3)


def test_a_species_that_cannot_grow_again_is_not_followed_to_underflow():
    A = laplacian_on_cube(1, 2, 1, coefficient=0)
    species = {n: {"initial": v, "reaction": "-1e6*a*b"} for n, v in (("a", 1), ("b", 2))}
    result = fl.solve_reaction_diffusion(A, species=species, dt=1, end=1, tolerance=1e-3)
    assert result["b"].max() == pytest.approx(1, rel=1e-6)
    assert result.steps < 300


@pytest.mark.parametrize("damped_start", [False, True])
@pytest.mark.slow
def test_fixed_steps_solve_a_decay_chain_with_very_different_rates(damped_start):
    rates = [1e-9, 10, 1e5, 1e-3, 1e7, 0]
    flows = ["0", *(f"{rate}*c{k}" for k, rate in enumerate(rates))]
    species = {
        f"c{k}": {"initial": 6e23 * (k == 0), "reaction": f"{flows[k]} - {flows[k + 1]}"}
        for k in range(6)
    }
    A = laplacian_on_cube(1, 2, 1, coefficient=0)
    result = fl.solve_reaction_diffusion(
        A, species=species, dt=1e7, end=1e8, damped_start=damped_start
    )
    assert result["c5"].max() == pytest.approx(-6e23 * np.expm1(-0.1), rel=1e-3)


def test_ignition_does_not_run_backwards_at_a_loose_tolerance():
    A, rate = laplacian_on_cube(1, 4, 1.5, coefficient=1e-4), "1e12*fuel*exp(-15000/heat)"
    species = {
        "heat": {"initial": "450 + 10*(abs(x) < 0.3)", "exterior": 450, "reaction": f"1500*{rate}"},
        "fuel": {"initial": 1, "exterior": 1, "reaction": f"-{rate}"},
    }
    result = fl.solve_reaction_diffusion(A, species=species, dt=0.1, end=5, tolerance=1e-2)
    np.testing.assert_allclose(result["heat"].local, [1950, 1960, 1950], rtol=1e-2)


@pytest.mark.parametrize(("shift", "exterior"), [(0, 1), (1, 1), (1, 0)])
def test_a_small_seed_grows_beside_a_large_far_field_or_on_a_large_state(shift, exterior):
    A, w = laplacian_on_cube(1, 4, 2, coefficient=1e-14), f"(u - {shift})"
    result = fl.solve_reaction_diffusion(
        A, shift + 1e-6, f"{w}*(1 - {w})", exterior=exterior, dt=0.1, end=14, tolerance=1e-4
    )
    assert result.u.max() - shift == pytest.approx(1 / (1 + 1e6 * np.exp(-14)), rel=3e-3)
