import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from support import BUBBLES, POISSON_CASE, on_ranks, run, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.operator.stencils.spectral import SpectralStencil
from fraclap_mpi.studies import exact


def spectral(box, n, alpha, **options):
    return fl.FractionalLaplacian(fl.Grid(box, n), alpha, stencil="spectral", **options)


@settings(max_examples=10)
@given(st.floats(0.05, 2), st.integers(0, 400))
def test_entries_against_quadrature(alpha, m):
    expected = integrate.quad(
        lambda k: k**alpha, 0, np.pi, weight="cos", wvar=m, epsabs=1e-13, limit=500
    )[0]
    ours = SpectralStencil(1, alpha, 2.0, 512).block((slice(m, m + 1),))[0]
    assert ours == pytest.approx(expected / np.pi, abs=1e-10)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.1, 1, 1.9, 2])
def test_the_gaussian_to_eleven_digits(ndim, alpha):
    A, (u, image) = (
        spectral([(-6, 6)] * ndim, 48, alpha, planning="repeatable"),
        exact.gaussian(alpha),
    )
    assert (A @ A.grid.field(u) - A.grid.field(image)).norm("max") < 1e-11


def solves_on_ranks():
    u, f = exact.gaussian(1.7)
    for domain in (None, "hypot(x, y) < 2"):
        for kind in ("sine", "multigrid", "none"):
            A, options = (
                spectral([(-6, 6)] * 2, 64, 1.7, domain=domain),
                {"exterior": u} if domain else {},
            )
            result = fl.solve_poisson(A, f, exact=u, rtol=1e-12, preconditioner=kind, **options)
            assert result.errors["max"] < 1e-11 and (kind == "none" or result.iterations < 30)


def test_every_preconditioner():
    on_ranks(3, solves_on_ranks)


def test_eigenvalues_against_the_dense_matrix():
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    A = spectral([(0, 1), (0, 0.8)], 10, 1.3)
    matrix = A.as_linear_operator() @ np.eye(A.grid.size)
    np.testing.assert_allclose(fl.solve_eigen(A, 3).values, np.linalg.eigvalsh(matrix)[:3])


def test_the_bubbles_on_a_coarse_grid_beat_the_papers_finest():
    """Duo and Zhang's scheme gives 0.0216261 at n = 1024, and the limit is 0.0216198."""
    run = fl.solve_allen_cahn(
        spectral([(0, 1)] * 2, 64, 1.9), BUBBLES, delta=0.03, dt=0.0005, end=0.015
    )
    assert run.diagnostics["mass"][-1] == pytest.approx(0.0216198, abs=3e-7)


def test_what_does_not_go_with_it():
    for option in ({"boundary_correction": True}, {"gamma": 1.8}):
        with pytest.raises(fl.InputError, match=f"{next(iter(option))} belongs"):
            spectral([(0, 1)], 8, 1, **option)
    write(POISSON_CASE)
    run("--set", "stencil=spectral")
    assert "stencil is spectral there" in the_error(run(code=2))
