"""Grids whose ranks lie on several machines, which here are mere groups of one machine's ranks."""

import os

import numpy as np
import pytest
from mpi4py import MPI
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.parallel import communicators
from fraclap_mpi.petsc.sparse import resample
from fraclap_mpi.transforms.compiled import tiling

WORLD = MPI.COMM_WORLD
CUBE = [(-1, 1), (-1, 0.9), (-1, 0.8)]


def dealt_out(deal):
    """A communicator whose ranks are on the machines that the letters of `deal` name."""
    communicators.split_by_machine = lambda comm: comm.Split(ord(deal[WORLD.rank]))
    return WORLD.Dup()


def assert_close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def products(box, n, **options):
    """Products by both engines, with one stencil and with several."""
    grid = fl.Grid(box, n, **options)
    u = grid.field("noise(1)")
    operators = [
        fl.FractionalLaplacian(grid, alpha, engine=engine, planning="repeatable")
        for engine in ("compiled", "fftw")
        for alpha in (1.3, "where(x > 0, 1.5, 0.5)")
    ]
    return np.array([(A @ u).gather() for A in operators])


def check_products():
    tiling.CHUNK_BYTES, tiling.MESSAGE_BYTES = 3000, 1  # so that small grids have many chunks
    layouts = (CUBE[:2], 61, "slab"), (CUBE, 15, "slab"), (CUBE, 15, "pencil")
    expected = [products(box, n, comm=MPI.COMM_SELF) for box, n, _ in layouts]
    for deal in ("aaabbb", "abcabc", "abbbbb", "abaabc"):
        comm = dealt_out(deal)
        if deal == "abcabc" and WORLD.rank == 1:  # then its machine sends plain messages
            os.environ["FRACLAP_SHARED_MEMORY"] = "0"
        for (box, n, kind), reference in zip(layouts, expected, strict=True):
            assert_close(products(box, n, comm=comm, decomposition=kind), reference)
        os.environ.pop("FRACLAP_SHARED_MEMORY", None)
        comm.Free()


def results(comm):
    """What depends on which rank holds a node: indexing, sparse matrices and multigrid."""
    # So thin a box has pencils on its coarse grid too.
    grid = fl.Grid([(0, 1), (0, 7), (0, 4.5)], 112, comm=comm, decomposition="pencil")
    u = grid.field("noise(2)")
    A = fl.FractionalLaplacian(grid, 1.5, domain="y + z < 9", planning="repeatable")
    solved = fl.solve_poisson(A, 1, preconditioner="multigrid", rtol=1e-2)
    coarser = fl.Grid(grid.box, 50, comm=comm, decomposition="pencil")
    points = np.random.default_rng(0).uniform(0, [1, 7, 4], (50, 3)).T
    return u(*points), resample(u, coarser).gather(), solved.u.gather()


def check_placed_ranks():
    comm = dealt_out("aabbcc")
    grid = fl.Grid(CUBE, 15, comm=comm, decomposition="pencil")
    assert grid.comm is comm and grid.decomposition.parts == (2, 3, 1)
    assert grid.axis_comms[0].allgather(comm.rank // 2) == [comm.rank // 2] * 2
    assert all(span.start == 0 for span in comm.bcast(grid.local_slices))
    expected = WORLD.bcast(results(MPI.COMM_SELF) if WORLD.rank == 0 else None)
    for found, reference in zip(results(comm), expected, strict=True):
        assert_close(found, reference, 1e-5)  # the preconditioner is in single precision

    def evolve(comm, end, output):
        grid = fl.Grid(CUBE, 15, comm=comm, decomposition="pencil")
        A = fl.FractionalLaplacian(grid, 1.5, planning="repeatable")
        return fl.solve_allen_cahn(
            A, "x*y + z", delta=1, dt=0.01, end=end, output=output
        ).u.gather()

    whole = evolve(comm, 0.04, None)
    for output in ("same", "other"):
        evolve(comm, 0.02, output)
    np.testing.assert_array_equal(evolve(comm, 0.04, "same"), whole)
    assert_close(evolve(dealt_out("abbbab"), 0.04, "other"), whole, 1e-7)


def checks_on_ranks():
    check_products()
    check_placed_ranks()


@pytest.mark.mpi
def test_results_do_not_depend_on_how_the_ranks_are_dealt_out():
    on_ranks(6, checks_on_ranks)
