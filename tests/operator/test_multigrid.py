"""The multigrid preconditioner's iteration counts."""

import json

import pytest
from mpi4py import MPI
from operators import laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.operator.laplacian import discrete_operator
from fraclap_mpi.operator.preconditioners.multigrid import MultigridLevel, multigrid
from fraclap_mpi.petsc.objects import PetscObjects


def multigrid_on_ranks(n):
    """Print the iterations, the coarsest grid's shape and max u: on all ranks, and on one."""
    found = []
    is_root = MPI.COMM_WORLD.rank == 0
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF) if is_root else (MPI.COMM_WORLD,):
        grid, disc = fl.Grid([(-1, 1)] * 2, n, comm=comm), fl.Ball((0, 0), 1)
        A = fl.FractionalLaplacian(
            grid, 1.8, domain=disc, boundary_correction=True, planning="repeatable"
        )
        result = fl.solve_poisson(A, "1 + x", preconditioner="multigrid")
        with PetscObjects(grid) as objects:
            K = discrete_operator(A)
            level = multigrid(objects, K.matrix, K.domain, K.correction)
            while isinstance(level, MultigridLevel):
                shape, level = level._coarse.split.shape, level.coarse_cycle
        found.append((result.iterations, shape, result.u.max()))
    if is_root:
        print(json.dumps(found))


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "n"), [(64, 256), (7, 20)])
def test_multigrid_does_not_depend_on_the_rank_count(ranks, n):
    many, one = json.loads(on_ranks(ranks, multigrid_on_ranks, n).out)
    assert many[0] <= one[0] + 1 and many[1] == one[1] and many[2] == pytest.approx(one[2], 1e-7)


@pytest.mark.parametrize(("n", "alpha"), [(64, 0.5), (64, 2), (256, 1.5), (511, 1.9)])
def test_multigrid_needs_at_most_twenty_iterations(n, alpha):
    A = laplacian_on_cube(2, n, alpha, domain=fl.Ball((0, 0), 1), boundary_correction=True)
    assert fl.solve_poisson(A, "1 + x", rtol=1e-10, preconditioner="multigrid").iterations <= 20
