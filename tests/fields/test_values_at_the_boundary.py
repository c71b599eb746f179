"""On and beyond an exact boundary, a solution interpolates to its exterior data."""

import numpy as np
import pytest
import solids

import fraclap_mpi as fl

ANGLES = np.linspace(0, 2 * np.pi, 50)
CIRCLE = np.array([np.cos(ANGLES), np.sin(ANGLES)])
DIAMOND = CIRCLE / np.abs(CIRCLE).sum(axis=0)


def solve(box, domain=None, n=16, **options):
    A = fl.FractionalLaplacian(fl.Grid(box, n), 1.2, domain=domain, boundary_correction=True)
    return fl.solve_poisson(A, 1, **options).u


def test_a_wall_between_grid_lines_has_the_far_field():
    u = solve([(-1, 1), (0, 0.73)], n=32, exterior=2, output="out")
    last = u.grid.axis(1)[-1]
    for field in (u, fl.load("out").u):
        assert field(0, [0, 0.73, 0.74, 5]).tolist() == [2] * 4
        assert field(0, (last + 0.73) / 2) == pytest.approx((u[15, -1] + 2) / 2)
        assert field(0, last) == u[15, -1]


@pytest.mark.parametrize(
    ("domain", "outline"),
    [
        (fl.Ball((0, 0), 0.7), 0.7 * CIRCLE),
        (fl.Ellipsoid((0, 0), (1, 0.6)), [[1], [0.6]] * CIRCLE),
        (fl.Polygon([(0.7, 0), (0, 0.7), (-0.7, 0), (0, -0.7)]), 0.7 * DIAMOND),
    ],
)
def test_a_solution_vanishes_on_the_boundary_and_not_within(domain, outline):
    u = solve([(-1, 1)] * 2, domain)
    assert not u(*outline).any() and not u(*1.02 * outline).any()
    assert (u(*0.9 * outline) > 0).all() and (1j * u + 3)(*outline) == pytest.approx(3)


def test_so_it_does_in_one_and_three_dimensions_and_in_a_slit():
    assert solve([(-1, 1)], fl.Ball([0], 0.7))([-0.7, 0.7, 0.72]).tolist() == [0, 0, 0]
    u = solve([(-1, 1)] * 3, solids.write_stl("a.stl", solids.brick(*[(-0.6, 0.6)] * 3)), n=8)
    assert u(0.6, 0.1, 0.2) == u(0.1, 0.2, -0.6) == u(0.6, 0.6, 0.6) == 0 < u(0.59, 0.1, 0.2)
    slit = [(0.03, -0.5), (0.06, -0.5), (0.06, 0.5), (0.03, 0.5)]
    u = solve([(-1, 1)] * 2, fl.Polygon([(-1, -1), (1, -1), (1, 1), (-1, 1)], [slit]))
    assert u(0.04, 0.1) == 0 < u(0.07, 0.1)


def test_linear_exterior_data_is_exact_and_a_jump_does_not_overshoot():
    grid, (x, y) = fl.Grid([(-1, 1)] * 2, 24), 0.52 * CIRCLE
    A = fl.FractionalLaplacian(grid, 1, domain=fl.Ball((0, 0), 0.52))
    u = fl.solve_poisson(A, 1, exterior="x - 2*y").u
    np.testing.assert_allclose(u(x, y), x - 2 * y, atol=1e-13)
    values = fl.solve_poisson(A, 1, exterior="hypot(x, y) > 0.62", far_field=1).u(x, y)
    assert 0 <= values.min() <= values.max() <= 1
