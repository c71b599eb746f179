"""Users' functions must work node by node, since each rank calls them on its own block."""

import itertools
import math

import numpy as np
import pytest
from mpi4py import MPI
from support import on_ranks

import fraclap_mpi as fl

SQUARE = [(-1, 1)] * 2


def step(reaction, grid, **options):
    """The state after four steps with this reaction."""
    A = fl.FractionalLaplacian(grid, 1.5, domain="x < 0.8")
    return fl.solve_reaction_diffusion(A, 0.5, reaction, dt=0.05, end=0.2, **options).u


def conserving(u):
    """A reaction that needs the mean over all nodes."""
    return u - u**3 - (u - u**3).mean()


def test_a_reaction_that_is_not_pointwise_works_on_one_rank_only():
    grid = fl.Grid(SQUARE, 16)
    weight, is_distributed = grid.field("1 + x"), grid.comm.size > 1
    for reaction in (
        conserving,
        lambda u: np.roll(u, 1, axis=0) - u,
        lambda u: weight.local * u / u.max(),
        lambda u, t: -u if t < 0.15 else -u.mean(),
        lambda u: -u if u.max() < 5 else 0 * u,
        lambda u: np.random.default_rng(0).random(u.shape),
    ):
        if is_distributed:
            with pytest.raises(fl.InputError, match=r"reaction does not work node by node.*mean"):
                step(reaction, grid)
        else:
            assert step(reaction, grid).max() > 0


def test_a_reaction_that_each_rank_can_evaluate_gives_the_serial_result():
    """It may use fields, their collective methods, and an axis that no rank divides."""
    grid, alone = fl.Grid(SQUARE, 16), fl.Grid(SQUARE, 16, comm=MPI.COMM_SELF)
    weight = grid.field("1 + x")
    with_global_mean = step(lambda u: u - u**3 - fl.Field(grid, u - u**3).mean(), grid)
    np.testing.assert_allclose(with_global_mean, step(conserving, alone), atol=1e-7)
    for pointwise in (
        lambda u: u * weight.local,
        lambda u: u * weight,
        lambda u, x, y: u * weight(x, y),
    ):
        np.testing.assert_allclose(step(pointwise, grid), step("u * (1 + x)", alone), atol=1e-7)
    np.testing.assert_allclose(
        step(lambda u: -u.mean(axis=1)[:, None], grid),
        step(lambda u: -u.mean(axis=1)[:, None], alone),
        atol=1e-7,
    )


def test_a_function_that_is_random_or_keeps_a_state_is_refused():
    grid, counter = fl.Grid(SQUARE, 16), itertools.count()
    for options in (
        {"reaction": lambda u: np.random.rand(*u.shape)},
        {"reaction": lambda u: next(counter) * u},
        {"reaction": 0, "exterior": lambda x, y, t: np.random.rand()},
    ):
        with pytest.raises(fl.InputError, match=r"random or keeps a state.*noise"):
            step(grid=grid, **options)


def test_a_source_that_is_not_pointwise_works_on_one_rank_only():
    grid = fl.Grid(SQUARE, 16)
    is_distributed = grid.comm.size > 1
    for source in (lambda x, y: x / x.max(), lambda x, y: np.random.rand(*x.shape)):
        if is_distributed:
            with pytest.raises(fl.InputError, match=r"node by node|random"):
                grid.field(source)
        else:
            assert grid.field(source).max() <= 1


def test_a_function_of_single_numbers_must_be_vectorised():
    grid = fl.Grid(SQUARE, 16)
    for source in (lambda x, y: math.exp(x), lambda x, y: 1 if x > 0 else 0):
        with pytest.raises(fl.InputError, match="one number at a time"):
            grid.field(source)
    assert grid.field(np.vectorize(lambda x, y: 1 if x < 0 else 0.5)).min() == 0.5


def functions_on_ranks():
    test_a_reaction_that_is_not_pointwise_works_on_one_rank_only()
    test_a_reaction_that_each_rank_can_evaluate_gives_the_serial_result()
    test_a_function_that_is_random_or_keeps_a_state_is_refused()
    test_a_source_that_is_not_pointwise_works_on_one_rank_only()
    test_a_function_of_single_numbers_must_be_vectorised()


@pytest.mark.mpi
def test_the_tests_above_hold_on_three_ranks():
    on_ranks(3, functions_on_ranks)


def one_row_on_ranks():
    with pytest.raises(fl.InputError, match="node by node"):
        fl.Grid(SQUARE, 4).field(lambda x, y: x - x.mean())
    assert fl.Grid(SQUARE, 4).field(lambda x, y: x + 1).sum() == 9


@pytest.mark.mpi
def test_a_mean_is_detected_when_each_rank_has_one_row():
    on_ranks(3, one_row_on_ranks)
