"""The preconditioner for a coefficient that jumps: its iterations, and what CG needs of it."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from operators import laplacian_on_box, laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.operator.laplacian import discrete_operator
from fraclap_mpi.operator.preconditioners.base import PreconditionerRequest
from fraclap_mpi.petsc.objects import PetscObjects

INCLUSION = "1 + 99*(hypot(x, y) < 0.5)"
DISC = {"domain": fl.Ball((0, 0), 0.95), "boundary_correction": True}


def dense(apply, inside):
    """The matrix of apply(source, target), on the nodes of the domain."""
    columns = []
    for node in np.argwhere(inside):
        source, target = np.zeros(inside.shape), np.empty(inside.shape)
        source[tuple(node)] = 1
        apply(source, target)
        assert not target[~inside].any()
        columns.append(target[inside])
    return np.transpose(columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ndim", "n", "alpha", "coefficient", "options"),
    [
        (2, 128, 0.3, INCLUSION, {}),
        (2, 128, 0.7, INCLUSION, {}),
        (2, 128, 1.2, INCLUSION, {}),
        (2, 101, 2, INCLUSION, {}),
        (2, 128, 1.7, "100 - 99*(hypot(x, y) < 0.5)", {}),
        (2, 128, 1.5, "1 + 99*(sin(7*x)*sin(7*y) > 0)*(hypot(x, y) < 2)", {}),
        (2, 128, 1.5, "1 + 1e4*(hypot(x, y) < 0.5)", {}),
        (2, 100, 1.9, "1 + 99*(x > 0.1)", DISC),
        (2, 100, 0.5, INCLUSION, {"tempering": 5}),
        (1, 1000, 1.2, "1 + 99*(abs(x) < 0.4)", {}),
        (3, 24, 1.9, "1 + 99*(x^2 + y^2 + z^2 < 0.25)", {}),
    ],
)
def test_a_jump_needs_at_most_thirty_iterations(ndim, n, alpha, coefficient, options):
    A = laplacian_on_cube(ndim, n, alpha, coefficient=coefficient, **options)
    result = fl.solve_poisson(A, 1)
    assert result.iterations <= 30
    expected = fl.solve_poisson(A, 1, preconditioner="sine").u
    assert (result.u - expected).norm("max") < 1e-6 * expected.max()


def test_a_barrier_across_the_jump_costs_few_iterations():
    A = laplacian_on_cube(2, 64, 1.9, coefficient=INCLUSION)
    assert fl.solve_poisson(A, 1, potential="1e10*(hypot(x - 0.5, y) < 0.3)").iterations <= 30


def test_the_iterations_do_not_depend_on_the_units():
    counts = []
    for length, size in [(1, 1), (1e-9, 1e-30), (1e9, 1e30)]:
        coefficient = f"{size}*(1 + 99*(hypot(x, y) < {0.49 * length}))"
        A = laplacian_on_cube(2, 64, 1.5, half_width=length, coefficient=coefficient)
        counts.append(fl.solve_poisson(A, 1).iterations)
    assert max(counts) <= min(min(counts) + 1, 30)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_cycle_is_symmetric_and_definite_for_any_coefficient_mask_and_shift(seed):
    random = np.random.default_rng(seed)
    box, n = [([(0, 1)], 900), ([(0, 1), (0, 0.7)], 20), ([(0, 1), (0, 0.05)], 80)][seed % 3]
    grid = fl.Grid(box, n)
    inside = random.random(grid.shape) < (0.3 if grid.ndim == 1 else 0.9)
    coefficient = 10 ** random.uniform(0, 5, grid.shape)
    A = laplacian_on_box(box, n, random.uniform(1, 2), coefficient=coefficient, domain=inside)
    K = discrete_operator(A)
    K.build()
    shift = (seed > 2) * K.diagonal_entry * 10 ** random.uniform(-12, -4, grid.shape)
    with PetscObjects(K.grid) as objects:
        inverse = K.preconditioner(PreconditionerRequest(objects, "auto", double_precision=True))
        inverse.set_shift(shift)
        B = dense(inverse.apply, inside)
    assert np.abs(B - B.T).max() < 1e-9 * np.abs(B).max()
    assert np.linalg.eigvalsh(B).min() > 0


def jumps_on_ranks():
    """Print the iterations and max u of a few problems, on all ranks and on one."""
    found = []
    for ndim, n, options in [(2, 150, DISC), (2, 12, {}), (3, 20, {})]:
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
            A = laplacian_on_cube(ndim, n, 1.8, comm=comm, coefficient=INCLUSION, **options)
            result = fl.solve_poisson(A, 1, potential="x^2")
            found.append((result.iterations, result.u.max()))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


@pytest.mark.mpi
def test_the_iterations_do_not_depend_on_the_rank_count():
    found = json.loads(on_ranks(4, jumps_on_ranks).out)
    for many, one in zip(found[::2], found[1::2], strict=True):
        assert many[0] <= min(one[0] + 1, 30) and many[1] == pytest.approx(one[1], 1e-7)


def test_round_off_behind_an_insulating_layer_is_announced(caplog):
    def solve(kappa):
        layer = f"{kappa} if abs(abs(x) - 0.525) < 0.175 else 1"
        return fl.solve_poisson(
            fl.FractionalLaplacian(fl.Grid([(-1, 1)], 503), 2, coefficient=layer), 1, rtol=1e-5
        )

    solve(1e-9)
    assert "Round-off in the matrix" in caplog.text
    with pytest.raises(fl.ConvergenceError, match="contrast"):
        solve(1e-12)


@pytest.mark.slow
def test_adaptive_steps_grow_long_with_an_island_of_large_coefficient():
    ring = "1e6 if abs(hypot(x, y) - 0.575) < 0.125 else 1"
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 2, 29), 1.9, coefficient=ring)
    steps = {"dt": 0.01, "end": 10, "tolerance": 1e-3, "observer": lambda step: step.step > 200}
    u = fl.solve_reaction_diffusion(A, 0, 1, **steps).u
    assert (u - fl.solve_poisson(A, 1, rtol=1e-6).u).norm("max") < 1e-3 * u.max()


def test_a_steady_state_is_not_hidden_by_the_rows_of_a_large_coefficient():
    clay = "(x > 0.4)*(x < 0.7)"
    A = fl.FractionalLaplacian(
        fl.Grid([(0, 1)], 211), 2, coefficient=f"1e-8 if {clay} else 1", domain="x > 0.1"
    )
    head = {"exterior": "(x <= 0.1)*(x > 0.05)", "far_field": 0}
    u = fl.solve_steady(A, fl.solve_poisson(A, 0, **head).u, f"-1e-5*u*{clay}", **head).u
    assert (u - fl.solve_poisson(A, 0, potential=f"1e-5*{clay}", **head).u).norm("max") < 1e-4


def test_round_off_at_a_large_jump_is_named_as_the_cause_of_a_failed_step():
    grid = fl.Grid([(-1, 1)], 601)
    A = fl.FractionalLaplacian(grid, 2, coefficient=np.where(abs(grid.axis(0)) < 0.4, 1e8, 1))
    with pytest.raises(fl.ConvergenceError, match=r"Round-off.*Set rtol"):
        fl.solve_reaction_diffusion(A, "1 - x^2", dt=0.01, end=0.05, damped_start=True)


@pytest.mark.parametrize("preconditioner", ["sine", "auto"])
def test_adaptive_steps_without_multigrid_warn_at_a_large_jump(preconditioner, caplog):
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], 33), 2, coefficient="1 + 1e4*(abs(x) < 0.4)")
    keys = {"dt": 1e-4, "end": 1e-3, "tolerance": 1e-2, "preconditioner": preconditioner}
    fl.solve_reaction_diffusion(A, "1 - x^2", **keys)
    assert ("may stay very short" in caplog.text) == (preconditioner == "sine")
