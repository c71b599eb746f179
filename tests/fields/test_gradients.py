"""Gradients of fields: NumPy's, and that per unit of length which respects the domain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl


def assert_as_numpy(u, *spacings, **options):
    found, expected = (np.gradient(x, *spacings, **options) for x in (u, u.gather()))
    if isinstance(expected, np.ndarray):
        found, expected = [found], [expected]
    for field, array in zip(found, expected, strict=True):
        assert isinstance(field, fl.Field)
        np.testing.assert_allclose(field.gather(), array, atol=1e-12 * abs(array).max())


def check_all_arguments(ndim, n, decomposition="auto"):
    grid = fl.Grid([(0, 1), (0, 0.9), (0, 0.8)][:ndim], n, decomposition=decomposition)
    u = grid.field("noise(1)") + 1j * grid.field("noise(2)")
    uneven = [grid.axis(axis) ** 2 for axis in range(ndim)]
    for order in (1, 2):
        assert_as_numpy(u.real, edge_order=order)
        assert_as_numpy(u, 0.3, edge_order=order)
        assert_as_numpy(u, *uneven, edge_order=order)
        assert_as_numpy(u, uneven[0], axis=-ndim, edge_order=order)
        assert_as_numpy(u, *uneven[::-1], axis=tuple(range(ndim))[::-1], edge_order=order)
        np.testing.assert_allclose(
            u.gradient(edge_order=order),
            np.gradient(u.gather(), grid.h, edge_order=order),
            atol=1e-12,
        )


@given(ndim=st.integers(1, 3), n=st.integers(5, 9))
def test_numpys_gradient_takes_all_its_arguments(ndim, n):
    check_all_arguments(ndim, n)


def check_domains():
    """Differences of order 2 are exact for a quadratic, whatever lies beyond the boundary."""
    for boundary in ("dirichlet", "no-flux"):
        A = laplacian_on_cube(2, 20, 1, domain="max(abs(x), abs(y)) < 0.55", boundary=boundary)
        x, y = A.grid.field("x"), A.grid.field("y")
        inside = np.maximum(abs(x), abs(y)) < 0.55
        u = 0 * (A @ x) + np.where(inside, x**2 + x * y, 7 + 3 * x)
        outside = 3 if boundary == "dirichlet" else 0
        along_x, along_y = u.gradient(edge_order=2)
        assert np.allclose(along_x, np.where(inside, 2 * x + y, outside))
        assert np.allclose(along_y, np.where(inside, x, 0))
        assert (along_x.volumes is None) == (boundary == "dirichlet")
        assert_as_numpy(u)


def test_no_difference_reaches_across_the_boundary():
    check_domains()


def check_on_ranks():
    check_all_arguments(2, 6)  # blocks of one and two rows
    check_all_arguments(3, 6, "pencil")
    check_domains()


@pytest.mark.mpi
def test_gradients_on_four_ranks():
    on_ranks(4, check_on_ranks)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: np.gradient(u, 1, 2, 3), "each of its 2 axes"),
        (lambda u: np.gradient(u, [1, 2], axis=0), "along x.*must match"),
        (lambda u: np.gradient(u, edge_order=2), "along y.*too small"),
        (lambda u: np.gradient(u, axis=2), "axis"),
        (lambda u: u.gradient(edge_order=3), "1 or 2"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(fl.InputError, match=message):
        call(fl.Grid([(0, 4), (0, 3)], 4).field("x"))
