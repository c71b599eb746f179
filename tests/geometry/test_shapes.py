"""Polygons and triangulated surfaces as domains: which nodes are inside, and what is refused."""

import re
from pathlib import Path

import numpy as np
import pytest
import solids
from operators import laplacian_on_cube
from solids import L_SHAPE, UNIT_DISC
from support import write

import fraclap_mpi as fl
from fraclap_mpi.domain.domain import Domain


@pytest.mark.parametrize("as_text", [False, True])
def test_nodes_on_a_facet_are_outside_on_every_side(as_text):
    solid, plane = fl.Grid([(-1, 1)] * 3, 20), fl.Grid([(-1, 1)] * 2, 20)
    brick = solids.write_stl("brick", solids.brick((-0.3, 0.3), (-0.7, 1), (-0.1, 0.6)), as_text)
    for grid, shape, formula in (
        (solid, brick, "abs(x) < 0.3 and y > -0.7 and -0.1 < z < 0.6"),
        (plane, fl.Polygon(L_SHAPE[::-1]), "x < 0 or y < 0"),
        (
            plane,
            fl.Polygon([(0.7, 0), (0, 0.7), (-0.7, 0), (0, -0.7), (0.7, 0)]),
            "abs(x) + abs(y) < 0.7",
        ),
    ):
        np.testing.assert_array_equal(Domain(grid, shape).inside, Domain(grid, formula).inside)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fl.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"itself at \(0.5, 0.5\)"),
        (
            lambda: fl.Polygon(L_SHAPE, [[(0.5, 0.5), (0.9, 0.5), (0.5, 0.9)]]),
            r"outside.*\(0.5, 0.5\)",
        ),
        (lambda: fl.Polygon([(0, 0), (1, 1)]), "at least three"),
        (
            lambda: laplacian_on_cube(
                2, 8, 1, half_width=0.5, domain=fl.Polygon(L_SHAPE), boundary_correction=True
            ),
            "sticks out",
        ),
        (
            lambda: laplacian_on_cube(
                3, 8, 1, domain=fl.Polygon(L_SHAPE), boundary_correction=True
            ),
            "2 coordinates",
        ),
        (
            lambda: laplacian_on_cube(
                3,
                8,
                1,
                domain=solids.write_stl("a.stl", solids.brick(*[(0, 1)] * 3)[1:]),
                boundary_correction=True,
            ),
            r"not closed: the edge from \(., ., .\)",
        ),
        (
            lambda: laplacian_on_cube(
                3,
                8,
                1,
                domain=Path(write("solid\nvertex 1 2 x", "a.stl")),
                boundary_correction=True,
            ),
            "Line 2",
        ),
        (
            lambda: laplacian_on_cube(
                2, 8, 1, domain=lambda x, y: np.ones((7, 7)), boundary_correction=True
            ),
            "between the nodes",
        ),
    ],
)
def test_bad_shapes_are_refused_with_the_place(make, message):
    with pytest.raises(fl.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "domain",
    [
        "abs(x) > 0.5 or abs(y - 0.1*x) < 0.02",
        "abs(y - 0.03) > 0.005 or x > 0.6",
        fl.Polygon(
            [(-1, -1), (1, -1), (1, 0.02), (0, 0.02), (0, 0.04), (1, 0.04), (1, 1), (-1, 1)]
        ),
    ],
    ids=["a neck", "a slit between nodes", "a polygon's slit"],
)
def test_a_thin_feature_gets_a_warning_with_an_n_that_resolves_it(domain, caplog):
    laplacian_on_cube(2, 32, 1, domain=domain, boundary_correction=True)
    (n,) = re.findall(r"too thin.*n = (\d+) would do", caplog.text)
    caplog.clear()
    for shape in (domain, UNIT_DISC, fl.Polygon(L_SHAPE), "y > 2*abs(x) - 0.9"):
        laplacian_on_cube(2, int(n), 1, domain=shape, boundary_correction=True)
    assert int(n) < 700 and not caplog.text
