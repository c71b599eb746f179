"""Grids whose ranks lie on several machines, which here are mere groups of one machine's ranks."""

import os

import numpy as np
import pytest
from mpi4py import MPI
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.parallel import communicators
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


def checks_on_ranks():
    check_products()


@pytest.mark.mpi
def test_results_do_not_depend_on_how_the_ranks_are_dealt_out():
    on_ranks(6, checks_on_ranks)
