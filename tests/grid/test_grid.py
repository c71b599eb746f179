"""Grids: their nodes, their decomposition among ranks, and the fields that they make."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.grid.decomposition import best_decomposition, decompose


def test_nodes_follow_the_longest_side():
    grid = fl.Grid([(0, 0.3), (1, 2), (0, 0.25)], n=10)
    assert grid.shape == (2, 9, 2)
    np.testing.assert_allclose(grid.axis(2), [0.1, 0.2])


@pytest.mark.parametrize(
    ("box", "n", "message"),
    [
        ([(1, 1), (0, 1)], 8, "empty"),
        ([(0, 1), (0, 0.01)], 8, "Raise n above 100"),
        ([(0, 1)] * 4, 8, "1 to 3 axes"),
        ([0, 1], 8, "pair"),
        ([(0, math.inf)], 8, "finite"),
        ([(0, 1)], 2.5, "whole number"),
        ([(0, 1)] * 3, 10**5, "memory"),
    ],
)
def test_bad_grids_are_refused(box, n, message):
    with pytest.raises(fl.InputError, match=message):
        fl.Grid(box, n)


@given(
    st.lists(st.integers(1, 12), min_size=2, max_size=3),
    st.integers(1, 24),
    st.sampled_from(["auto", "slab", "pencil"]),
)
def test_blocks_cover_the_grid_once(shape, ranks, kind):
    split = best_decomposition(tuple(shape), ranks, kind)
    if split is None:
        with pytest.raises(fl.InputError, match="counts that work"):
            decompose(tuple(shape), ranks, kind)
        return
    owners = np.zeros(shape, int)
    for rank in range(ranks):
        assert owners[split.block(rank)].size > 0
        owners[split.block(rank)] += 1
    assert (owners == 1).all()


def test_slabs_are_chosen_until_they_run_out():
    assert decompose((127,) * 3, 8).parts == (8, 1, 1)
    assert decompose((127,) * 3, 4, "pencil").parts == (2, 2, 1)
    assert decompose((2047,) * 3, 4096).parts == (64, 64, 1)
    with pytest.raises(fl.InputError, match=r"7, 6, 5, 4.*pencil"):
        decompose((7, 7, 7), 9, "slab")


def fields_on_ranks():
    for kind in ("slab", "pencil"):
        grid = fl.Grid([(0, 1), (0, 2), (0, 1.5)], 12, decomposition=kind)
        x, y, z = np.ix_(*(np.arange(1, count + 1) / 6 for count in (5, 11, 8)))
        whole = x - 10 * y + 100 * z
        u = grid.field(lambda x, y, z: x - 10 * y + 100 * z)
        assert u.local.size < whole.size
        np.testing.assert_allclose(u.gather(), whole, atol=1e-13)
        np.testing.assert_array_equal(grid.field(whole).gather(), whole)
        np.testing.assert_allclose((2 * u - u / 2 + 1).gather(), 1.5 * whole + 1, atol=1e-12)
        expected = [whole.min(), whole.max(), whole.sum() / 216, np.linalg.norm(whole) / 216**0.5]
        np.testing.assert_allclose([u.min(), u.max(), u.integral(), u.norm()], expected)
        alone = fl.Grid(grid.box, 12, comm=MPI.COMM_SELF)
        np.testing.assert_array_equal(
            grid.field("noise(7)").gather(), alone.field("noise(7)").local
        )
        u.plot(f"{kind}.png")


@pytest.mark.mpi
def test_fields_do_not_depend_on_the_decomposition(tmp_path):
    on_ranks(4, fields_on_ranks)
    assert (tmp_path / "pencil.png").read_bytes() == (tmp_path / "slab.png").read_bytes()


def test_noise_is_uniform_and_uncorrelated():
    grid = fl.Grid([(0, 1)] * 2, 301)
    a, b = (grid.field(f"noise({seed})").local for seed in (1, 2))
    assert -1 <= a.min() < -0.99 and 0.99 < a.max() < 1
    assert a.var() == pytest.approx(1 / 3, rel=0.02)
    for first, second in itertools.combinations((a, b, a.T, np.roll(a, 1, 0), np.roll(a, 1, 1)), 2):
        assert abs(np.mean(first * second)) < 0.007


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda x: x, r"function of \(x, y\)"),
        (lambda x, y: None, "real numbers"),
        (lambda x, y: x.ravel(), "node by node"),
        (np.ones((4, 7)), r"\(4, 7\).*\(7, 7\)"),
    ],
)
def test_bad_sources_are_refused(source, message):
    with pytest.raises(fl.InputError, match=message):
        fl.Grid([(0, 1)] * 2, 8).field(source)


def test_fields_of_different_grids_do_not_mix():
    u, v = (fl.Grid([(0, side)] * 2, 8).field(1) for side in (1, 2))
    with pytest.raises(fl.InputError, match="different grids"):
        u + v
