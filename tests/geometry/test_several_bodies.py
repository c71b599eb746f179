"""An STL file with several bodies means the solid that its triangles' orientation says."""

import numpy as np
import pytest
import solids
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import fraclap_mpi as fl
from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.geometry.facets import Surface

UNIT_CUBE = [(0, 1)] * 3


def body(*sides):
    return solids.outwards(solids.brick(*(sides * 3 if len(sides) == 1 else sides)))


def within(low, high):
    return f"({low} < x < {high} and {low} < y < {high} and {low} < z < {high})"


def flipped(triangles, which=slice(None)):
    result = triangles.copy()
    result[which] = triangles[which, ::-1]
    return result


OUTER, INNER, HALF = body((0.12, 0.88)), body((0.38, 0.62)), slice(0, None, 2)
LOWER, UPPER = body((0.12, 0.62)), body((0.38, 0.88))
LEFT, RIGHT = (body(side, (0.12, 0.88), (0.12, 0.88)) for side in ((0.12, 0.5), (0.5, 0.88)))
WHOLE, UNION = within(0.12, 0.88), f"{within(0.12, 0.62)} or {within(0.38, 0.88)}"
HOLLOW = f"{WHOLE} and not {within(0.38, 0.62)}"
SOLIDS = {
    "overlapping": ([LOWER, UPPER], UNION),
    "overlapping, inside out": ([flipped(LOWER), flipped(UPPER)], UNION),
    "overlapping, one inside out": ([LOWER, flipped(UPPER)], UNION),
    "overlapping, with flipped triangles": ([flipped(LOWER, [3]), flipped(UPPER, [0, 7])], UNION),
    "overlapping, not oriented": ([flipped(LOWER, HALF), flipped(UPPER, HALF)], UNION),
    "touching": ([LEFT, RIGHT], WHOLE),
    "touching, one inside out": ([LEFT, flipped(RIGHT)], WHOLE),
    "touching, not oriented": ([flipped(LEFT, HALF), flipped(RIGHT, HALF)], WHOLE),
    "twice": ([OUTER, OUTER], WHOLE),
    "embedded": ([OUTER, INNER], WHOLE),
    "inside out": ([flipped(OUTER)], WHOLE),
    "hollow": ([OUTER, flipped(INNER)], HOLLOW),
    "hollow, inside out": ([flipped(OUTER), INNER], HOLLOW),
    "hollow, with flipped triangles": ([flipped(OUTER, [1]), flipped(INNER, slice(2, 12))], HOLLOW),
    "hollow, not oriented": ([flipped(OUTER, HALF), flipped(INNER, HALF)], HOLLOW),
    "filled": ([OUTER, flipped(INNER), INNER], WHOLE),
}


def sorted_crossings(domain):
    found = domain.crossings
    rows = np.c_[found.axes, found.points.T, found.normals.T]
    return rows[np.lexsort(rows.round(2).T)]


@pytest.mark.parametrize("name", SOLIDS)
def test_the_nodes_and_the_boundary_are_those_of_the_solid(name, caplog):
    bodies, formula = SOLIDS[name]
    grid = fl.Grid(UNIT_CUBE, 10)
    found = Domain(grid, solids.write_stl("a.stl", np.concatenate(bodies)))
    expected = Domain(grid, formula)
    np.testing.assert_array_equal(found.inside, expected.inside)
    np.testing.assert_allclose(sorted_crossings(found), sorted_crossings(expected), atol=1e-3)
    assert not caplog.text


@pytest.mark.slow
def test_the_correction_sees_no_wall_between_slanted_bodies_that_touch():
    grid, turn = fl.Grid([(-0.8, 0.8)] * 3, 16), Rotation.from_rotvec([0.3, 0.5, -0.2]).as_matrix()
    stub = body((0.5, 0.88), (0.3, 0.7), (0.3, 0.7))
    sunk = body((0.3, 0.88), (0.3, 0.7), (0.3, 0.7))
    for pair in (([LEFT, RIGHT], [OUTER]), ([LEFT, stub], [LEFT, sunk])):
        solutions = []
        for bodies in pair:
            path = solids.write_stl("a.stl", (np.concatenate(bodies) - 0.5) @ turn)
            A = fl.FractionalLaplacian(grid, 1.5, domain=path, boundary_correction=True)
            solutions.append(fl.solve_poisson(A, 1).u.gather())
        np.testing.assert_allclose(*solutions, atol=1e-3 * solutions[0].max())


@settings(max_examples=25)
@given(st.integers(0, 9999))
def test_bricks_on_the_grid_give_the_union_of_their_cells(seed):
    rng, cells, bodies = np.random.default_rng(seed), np.zeros((6, 6, 6), bool), []
    for _ in range(4):
        sides = [sorted(rng.choice(7, 2, replace=False)) for _ in range(3)]
        cells[tuple(slice(*side) for side in sides)] = True
        bodies.append(body(*sides))
    grid, surface = fl.Grid([(0, 6)] * 3, 6), Surface(np.concatenate(bodies).astype(float))
    around_nodes = np.lib.stride_tricks.sliding_window_view(cells, (2, 2, 2))
    inside = surface.nodes_inside(grid, grid.local_slices)
    np.testing.assert_array_equal(inside, around_nodes.all(axis=(3, 4, 5)))
    points = rng.uniform(0, 6, (3, 200))
    assert (surface.points_inside(grid, points) == cells[tuple(points.astype(int))]).all()


@pytest.mark.parametrize("name", ["a.stl", "no suffix"])
def test_a_binary_file_that_counts_no_triangles_is_counted_from_its_length(name):
    path = solids.write_stl(name, OUTER)
    path.write_bytes(path.read_bytes()[:80] + bytes(4) + path.read_bytes()[84:])
    assert Domain(fl.Grid(UNIT_CUBE, 10), path).size == 7**3
