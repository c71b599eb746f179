"""The operators that many tests build, with FFT plans that give the same bits in every run."""

import fraclap_mpi as fl
from fraclap_mpi.studies import exact_solutions

UNIT_SQUARE = [(0, 1), (0, 1)]


def laplacian_on_box(box, n, alpha, *, comm=None, decomposition="auto", **options):
    """The operator on a new grid of `box`. The options are those of `FractionalLaplacian`."""
    grid = fl.Grid(box, n, comm=comm, decomposition=decomposition)
    return fl.FractionalLaplacian(grid, alpha, planning="repeatable", **options)


def laplacian_on_cube(ndim, n, alpha, *, half_width=1, **options):
    """The operator on the box (−half_width, half_width)^ndim."""
    return laplacian_on_box([(-half_width, half_width)] * ndim, n, alpha, **options)


def errors_on_unit_ball(A):
    """The error norms of a Poisson solve with A against a closed-form solution on the unit ball."""
    u, f = exact_solutions.on_unit_ball(A.alpha)
    return fl.solve_poisson(A, f, exact=u).errors
