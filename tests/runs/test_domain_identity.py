"""A run directory knows where a corrected domain's boundary runs between the nodes."""

import numpy as np
import pytest
from operators import laplacian_on_cube

import fraclap_mpi as fl


def solve_on_disc(radius):
    A = laplacian_on_cube(
        2, 24, 1, domain=lambda x, y: np.hypot(x, y) < radius, boundary_correction=True
    )
    return fl.solve_poisson(A, 1, output="out").u(0, 0)


@pytest.mark.slow
def test_a_boundary_that_moves_between_the_nodes_makes_another_case():
    first = solve_on_disc(0.792)
    for radius in (0.794, 0.793, 0.7921, 0.79201):
        with pytest.raises(fl.InputError, match="holds another case: domain"):
            solve_on_disc(radius)
    assert solve_on_disc(0.792) == pytest.approx(first, rel=1e-8)
