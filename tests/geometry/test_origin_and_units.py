"""Domains and interpolation do not depend on where the origin lies, or on the unit of length."""

import numpy as np
import pytest
import solids

import fraclap_mpi as fl
from fraclap_mpi.domain.domain import Domain

MAP_ORIGIN = np.array([5e5, 5.4e6, 0])
# Pairs of an origin and a unit.
FRAMES = [
    (MAP_ORIGIN + 0.1, 0.3),
    (-1e3 * MAP_ORIGIN, 7.0),
    (np.zeros(3), 1e-12),
    (np.zeros(3), 1e12),
]
DIAMOND = np.array([(0.7, 0), (0, 0.6), (-0.7, 0), (0, -0.6)])


def domains(origin, unit):
    """A grid in 2D, and domains whose boundaries pass through some of its nodes."""
    (a, b), X, Y = origin[:2].tolist(), *(f"(x - {c!r})" for c in origin[:2].tolist())
    Y = Y.replace("x", "y")
    grid = fl.Grid([(a - unit, a + unit), (b - 0.7 * unit, b + 0.7 * unit)], 20)
    return grid, [
        None,
        fl.Ball((a, b), 0.5 * unit),
        fl.Polygon(origin[:2] + unit * DIAMOND),
        f"{X}^2 + {Y}^2 < {0.5 * unit}^2",
        f"{X} * {Y} > 0",
        f"({X} + {0.3 * unit}) * ({Y} - {0.1 * unit})^3 / {unit} > 0",
        lambda x, y: np.asarray(x) - a + np.asarray(y) - b < 0.3 * unit,
    ]


@pytest.mark.parametrize(("origin", "unit"), FRAMES)
def test_the_same_nodes_are_inside(origin, unit):
    (grid, moved), (reference, plain) = domains(origin, unit), domains(np.zeros(3), 1.0)
    assert grid.shape == (19, 13) and grid.fills_box
    for region, expected in zip(moved, plain, strict=True):
        assert (Domain(grid, region).mask == Domain(reference, expected).mask).all(), region


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "unit"), FRAMES)
def test_corrected_solutions_and_their_interpolants_are_the_same(origin, unit):
    points = np.array([(0, 0), (0.33, -0.17), (0.3, 0.4), (1, 0.2), (-0.2, 0.7), (0.14, 0.48)])

    def values(origin, unit):
        grid, regions = domains(origin, unit)
        for region in regions[:4]:
            A = fl.FractionalLaplacian(grid, 1.5, domain=region, boundary_correction=True)
            yield fl.solve_poisson(A, 1).u(*(origin[:2] + unit * points).T) / unit**1.5

    np.testing.assert_allclose([*values(origin, unit)], [*values(np.zeros(3), 1.0)], atol=1e-5)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_cube_in_map_coordinates_has_all_its_nodes(as_text):
    cube = solids.brick(*[(0.5, 15.5)] * 3) + MAP_ORIGIN
    grid = fl.Grid(np.c_[MAP_ORIGIN, MAP_ORIGIN + 16], 16)
    assert Domain(grid, solids.write_stl("a.stl", cube, as_text)).size == 15**3


@pytest.mark.parametrize(("origin", "unit"), [*FRAMES, (np.full(3, 1000.0), 1.0)])
def test_nodes_on_a_surface_are_outside_in_any_frame(origin, unit):
    grid = fl.Grid(np.c_[origin, origin + unit], 10)
    cube = origin + unit * solids.brick((0.1, 0.7), (0.3, 0.9), (0.2, 0.8))
    assert Domain(grid, solids.write_stl("a.stl", cube, as_text=True)).size == 5**3
    if np.abs(origin).max() <= 1000:  # single precision holds no more
        assert Domain(grid, solids.write_stl("a.stl", cube)).size == 5**3


def test_faults_in_map_coordinates_are_found_and_named():
    grid, cube = fl.Grid(np.c_[MAP_ORIGIN, MAP_ORIGIN + 16], 16), solids.brick(*[(1, 2.5)] * 3)
    with pytest.raises(fl.InputError, match=r"in y it spans \[5400015, 5400016.5\]"):
        Domain(grid, solids.write_stl("a.stl", cube + MAP_ORIGIN + [0.1, 14, 0], as_text=True))
    with pytest.raises(fl.InputError, match=r"not closed: the edge from \(50000[12]"):
        Domain(grid, solids.write_stl("a.stl", cube[1:] + MAP_ORIGIN, as_text=True))
    with pytest.raises(fl.InputError, match="cannot tell nodes apart"):
        fl.Grid([(1e16, 1e16 + 8)], 32)
