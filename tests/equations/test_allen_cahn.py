"""The Allen–Cahn equation, against an ODE solver and on Duo and Zhang's two bubbles."""

import dense
import numpy as np
import pytest
from operators import UNIT_SQUARE, laplacian_on_box
from scipy import integrate, ndimage
from support import BUBBLES

import fraclap_mpi as fl


def test_the_solution_and_its_energy_match_an_ode_solver_in_3d():
    grid = fl.Grid([(0, 1), (0, 1), (0, 0.8)], 7)
    start, matrix = grid.field("cos(3*x) * y - z"), dense.matrix(grid, 0.8)

    def rate(_, u):
        return -matrix @ (u + 1) - u * (u**2 - 1) / 0.2**0.8

    u = integrate.solve_ivp(rate, (0, 0.1), start.local.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    result = fl.solve_allen_cahn(
        fl.FractionalLaplacian(grid, 0.8), start, delta=0.2, dt=1e-3, end=0.1
    )
    np.testing.assert_allclose(result.u.local.ravel(), u, atol=1e-5)
    energy = (u + 1) @ matrix @ (u + 1) / 2 + np.sum((u**2 - 1) ** 2) / (4 * 0.2**0.8)
    assert result.diagnostics["energy"][-1] == pytest.approx(energy * grid.h**3, rel=1e-5)


@pytest.mark.parametrize(
    ("alpha", "mass"), [(1.9, 0.021724), (1.5, 0.133839), (1.0, 0.178099), (0.7, 0.183829)]
)
@pytest.mark.slow
def test_the_bubbles_lose_energy_and_end_with_the_reference_mass(alpha, mass):
    A = laplacian_on_box(UNIT_SQUARE, 256, alpha)
    diagnostics = fl.solve_allen_cahn(A, BUBBLES, delta=0.03, dt=0.0005, end=0.015).diagnostics
    assert diagnostics["mass"][-1] == pytest.approx(mass, abs=1e-6)
    assert (np.diff(diagnostics["energy"]) < 0).all()
    assert diagnostics["operator_applications"][1:].mean() <= 13


@pytest.mark.parametrize(("alpha", "merge"), [(1.9, True), (1.5, True), (0.7, False)])
def test_the_bubbles_merge_only_for_large_alpha(alpha, merge):
    """They have merged if u turns positive midway between them before both have vanished."""
    centres = []

    def observer(step):
        centres.append(step.u.local[63, 63])
        return ndimage.label(step.u.local > 0)[1] == 0

    dt = 0.0005 if merge else 0.005
    result = fl.solve_allen_cahn(
        laplacian_on_box(UNIT_SQUARE, 128, alpha),
        BUBBLES,
        delta=0.03,
        dt=dt,
        end=9,
        observer=observer,
    )
    assert not result.finished and (max(centres) > 0) == merge
