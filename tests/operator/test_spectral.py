"""The spectral stencil, whose symbol is exactly |k|^α up to the grid's highest wavenumber."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operators import laplacian_on_cube
from scipy import integrate
from support import BUBBLES, POISSON_CASE, need_slepc, on_ranks, run, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.operator.stencils.spectral import SpectralStencil
from fraclap_mpi.studies import exact_solutions


def spectral(box, n, alpha, **options):
    return fl.FractionalLaplacian(fl.Grid(box, n), alpha, stencil="spectral", **options)


@settings(max_examples=10)
@given(st.floats(0.05, 2), st.integers(0, 400))
def test_entries_match_quadrature_of_the_symbol(alpha, m):
    expected = integrate.quad(
        lambda k: k**alpha, 0, np.pi, weight="cos", wvar=m, epsabs=1e-13, limit=500
    )[0]
    computed = SpectralStencil(1, alpha, 2.0, 512).block((slice(m, m + 1),))[0]
    assert computed == pytest.approx(expected / np.pi, abs=1e-10)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.1, 1, 1.9, 2])
def test_the_product_with_a_gaussian_has_eleven_digits(ndim, alpha):
    A = laplacian_on_cube(ndim, 48, alpha, half_width=6, stencil="spectral")
    u, image = exact_solutions.gaussian(alpha)
    assert (A @ A.grid.field(u) - A.grid.field(image)).norm("max") < 1e-11


def solves_on_ranks():
    u, f = exact_solutions.gaussian(1.7)
    for domain in (None, "hypot(x, y) < 2"):
        for kind in ("sine", "multigrid", "none"):
            A = spectral([(-6, 6)] * 2, 64, 1.7, domain=domain)
            options = {"exterior": u} if domain else {}
            result = fl.solve_poisson(A, f, exact=u, rtol=1e-12, preconditioner=kind, **options)
            assert result.errors["max"] < 1e-11 and (kind == "none" or result.iterations < 30)


@pytest.mark.mpi
def test_every_preconditioner_solves_to_eleven_digits():
    on_ranks(3, solves_on_ranks)


def test_eigenvalues_match_the_dense_matrix():
    need_slepc()
    A = spectral([(0, 1), (0, 0.8)], 10, 1.3)
    matrix = A.as_linear_operator() @ np.eye(A.grid.size)
    np.testing.assert_allclose(fl.solve_eigen(A, 3).values, np.linalg.eigvalsh(matrix)[:3])


def test_the_bubbles_on_a_coarse_grid_beat_the_papers_finest():
    """Duo and Zhang's scheme gives 0.0216261 at n = 1024, and the limit is 0.0216198."""
    result = fl.solve_allen_cahn(
        spectral([(0, 1)] * 2, 64, 1.9), BUBBLES, delta=0.03, dt=0.0005, end=0.015
    )
    assert result.diagnostics["mass"][-1] == pytest.approx(0.0216198, abs=3e-7)


def test_options_of_the_other_stencil_are_refused():
    for option in ({"boundary_correction": True}, {"gamma": 1.8}):
        with pytest.raises(fl.InputError, match=f"{next(iter(option))} belongs"):
            spectral([(0, 1)], 8, 1, **option)


@pytest.mark.slow
def test_a_run_is_not_resumed_with_another_stencil():
    write(POISSON_CASE)
    run("--set", "stencil=spectral")
    assert "stencil is spectral there" in the_error(run(code=2))


@pytest.mark.parametrize("seed", range(6))
def test_a_coefficient_that_gives_negative_eigenvalues_is_warned_of(seed, caplog):
    grid, contrast = fl.Grid([(-1, 1)], 25), 2.0 ** (seed + 1)
    kappa = np.where(np.random.default_rng(seed).random(24) < 0.5, contrast, 1)
    A = fl.FractionalLaplacian(grid, 2, stencil="spectral", coefficient=kappa)
    lowest = np.linalg.eigvalsh([A.apply(unit).gather() for unit in np.eye(24)])[0]
    assert ("negative eigenvalues" in caplog.text) == (contrast > 2)
    assert lowest > 0 or contrast > 2
