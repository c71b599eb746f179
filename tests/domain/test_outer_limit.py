"""Data that jumps exactly on the boundary counts with the value that it has just outside."""

import numpy as np
import pytest
from operators import laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("data", ["x > 1", lambda x: x > 1])
def test_a_flight_from_the_centre_leaves_to_the_right_half_of_the_time(data, corrected):
    A = laplacian_on_cube(1, 32, 1.8, boundary_correction=corrected)
    assert fl.solve_poisson(A, 0, far_field=data).u(0) == pytest.approx(0.5, abs=1e-3)


def check_square_within_the_box():
    A = laplacian_on_cube(2, 16, 2, domain="max(abs(x), abs(y)) < 0.5")
    u = fl.solve_poisson(A, 0, far_field="max(abs(x), abs(y)) > 0.5").u.gather()
    np.testing.assert_allclose(u[4:-4, 4:-4], 1, rtol=1e-7)


def test_data_that_is_one_strictly_outside_gives_one_inside():
    check_square_within_the_box()


@pytest.mark.mpi
def test_the_same_holds_on_three_ranks():
    on_ranks(3, check_square_within_the_box)
