"""Domains inside the box, and the exterior data on the nodes outside them."""

import logging

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl


def pieces_with_a_hole(x, y):
    return ((np.hypot(x, y) < 0.7) & (np.hypot(x, y) > 0.3)) | (x > 0.8)


def test_masks_with_exterior_data_match_a_dense_solve():
    grid = fl.Grid([(-1, 1), (-1, 0.9)], 34)
    x, y = dense.coordinates(grid)
    mask, matrix = pieces_with_a_hole(x, y), dense.matrix(grid, 1.4)
    inside, expected = mask.ravel(), np.sin(x + 2 * y).ravel()
    exterior_source = matrix[inside][:, ~inside] @ (expected[~inside] - 0.5)
    rhs = np.log(np.hypot(x, y)[mask] - 0.29) - exterior_source
    expected[inside] = 0.5 + np.linalg.solve(matrix[inside][:, inside], rhs)
    for domain, kind in (
        (pieces_with_a_hole, "sine"),
        (mask, "multigrid"),
        ("0.3 < hypot(x, y) < 0.7 or x > 0.8", "auto"),
    ):
        result = fl.solve_poisson(
            fl.FractionalLaplacian(grid, 1.4, domain=domain),
            "log(hypot(x, y) - 0.29)",  # undefined in the hole
            exterior=np.where(mask, np.nan, np.sin(x + 2 * y)),
            far_field=0.5,
            rtol=1e-12,
            preconditioner=kind,
        )
        np.testing.assert_allclose(result.u.gather().ravel(), expected, atol=1e-10)


@pytest.mark.mpi
def test_masks_with_exterior_data_match_a_dense_solve_on_four_ranks():
    on_ranks(4, test_masks_with_exterior_data_match_a_dense_solve)


@pytest.mark.parametrize(
    ("domain", "corrected", "message"),
    [
        ("x > 5", False, "domain is empty"),
        (fl.Ball((0.01, 0.01), 0.001), False, "domain is empty"),
        (fl.Ball((0.1, 0), 1), False, "sticks out of the box"),
        (fl.Ball((0, 0, 0), 1), False, "3 coordinates"),
        (np.ones((5, 7), bool), False, r"\(5, 7\).*\(7, 7\)"),
        ("x", False, "true or 1 inside"),
    ],
)
def test_bad_domains_are_refused(domain, corrected, message):
    with pytest.raises(fl.InputError, match=message):
        laplacian_on_cube(2, 8, 1, domain=domain, boundary_correction=corrected)


def test_exterior_data_needs_nodes_outside():
    with pytest.raises(fl.InputError, match="whole box"):
        fl.solve_poisson(laplacian_on_cube(2, 8, 1), 1, exterior="x")


def cut_off_warning_on_ranks():
    seen, handler = [], logging.Handler()
    handler.emit = lambda record: seen.append(record.getMessage())
    logging.getLogger("fraclap_mpi").addHandler(handler)
    A = fl.FractionalLaplacian(fl.Grid([(-3, 3)] * 2, 24), 0.8, domain="hypot(x, y) < 1")
    fl.solve_poisson(A, 0, exterior="exp(-2*x^2 - 2*y^2)")
    assert not seen
    fl.solve_poisson(A, 0, exterior="(1 + x^2 + y^2)^-0.6")
    assert len(seen) == (A.grid.comm.rank == 0) and all(
        "cut off" in text and "formula as far_field" in text for text in seen
    )


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 3])
def test_exterior_data_that_the_box_cuts_off_gets_one_warning(ranks):
    on_ranks(ranks, cut_off_warning_on_ranks)
