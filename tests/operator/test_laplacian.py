"""The fractional Laplacian on a box, against the dense matrix and against closed forms."""

import copy
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import fft
from scipy.sparse.linalg import cg, eigsh
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.operator.laplacian import discrete_operator
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.studies import exact_solutions
from fraclap_mpi.transforms.fftw import layout, lines


def test_the_operator_takes_arrays_and_serves_scipy():
    grid = fl.Grid([(0, 1), (-1, 0.5)], 12)
    A, matrix = fl.FractionalLaplacian(grid, 1.3), dense.matrix(grid, 1.3)
    a = np.random.default_rng(0).normal(size=grid.shape)
    np.testing.assert_allclose((A @ a).gather().ravel(), matrix @ a.ravel(), atol=1e-11)
    np.testing.assert_allclose(A @ a.ravel(), matrix @ a.ravel(), atol=1e-11)
    np.testing.assert_allclose(A @ (grid.field(a) > 0), A @ (a > 0))
    L, b = A.as_linear_operator(), np.ones(grid.size)
    np.testing.assert_allclose(cg(L, b, atol=0)[0], np.linalg.solve(matrix, b), rtol=1e-4)
    np.testing.assert_allclose(L.T @ (1j * b[:, None]), 1j * matrix @ b[:, None], atol=1e-11)
    assert eigsh(L, 1, which="SA", v0=b)[0] == pytest.approx(np.linalg.eigvalsh(matrix)[0])
    with pytest.raises(fl.InputError, match=r"\(11, 7\).*\(7, 11\)"):
        A @ a.T


@pytest.mark.mpi
def test_the_operator_takes_arrays_and_serves_scipy_on_three_ranks():
    on_ranks(3, test_the_operator_takes_arrays_and_serves_scipy)


BOXES = [
    ([(0, 1), (-0.2, 0.5)], 23),
    ([(0, 0.3), (0, 1)], 41),
    ([(0, 1), (-1, 0.3), (0, 0.8)], 13),
    ([(0, 1), (0, 1), (0, 0.2)], 11),
]
boxes = st.lists(st.floats(0.5, 1).map(lambda side: (0, side)), min_size=1, max_size=3)


def check_against_dense(grid, alpha, gamma=2.0, engine="auto"):
    u = np.random.default_rng(1).normal(size=grid.shape)
    expected = (dense.matrix(grid, alpha, gamma) @ u.ravel()).reshape(grid.shape)
    computed = (fl.FractionalLaplacian(grid, alpha, gamma, engine=engine) @ grid.field(u)).gather()
    assert np.abs(computed - expected).max() < 1e-12 * np.abs(expected).max()


def check_sine_inverse(grid, engine):
    """Compare the sine preconditioner with SciPy's DST and the cosine sums written out."""
    eigenvalues = dense.stencil(grid.ndim, grid.n, 1.3, 2.0)[tuple(map(slice, grid.shape))]
    for count in grid.shape:
        cosines = 2 * np.cos(
            np.outer(np.arange(count), np.arange(1, count + 1)) * np.pi / (count + 1)
        )
        cosines[0] = 1
        eigenvalues = np.tensordot(eigenvalues, cosines, axes=(0, 0))
    u, computed = np.random.default_rng(2).normal(size=grid.shape), grid.field()
    expected = fft.idstn(fft.dstn(u, type=1) / eigenvalues, type=1) * grid.h**1.3
    operator = discrete_operator(fl.FractionalLaplacian(grid, 1.3, engine=engine))
    operator.matrix.sine_inverse.apply(grid.field(u).local, computed.local)
    # The preconditioner works in single precision.
    assert np.abs(computed.gather() - expected).max() < 2e-6 * np.abs(expected).max()


def products_on_ranks():
    for engine, small_buffers in (("compiled", False), ("fftw", False), ("fftw", True)):
        if small_buffers:  # so that small grids take the many-chunk paths of large ones
            layout.CHUNK_ITEMS, layout.MESSAGE_ITEMS, layout.MIRRORED_PLANE_ITEMS = 50, 2, 1
            lines.BUFFER_BYTES, lines.TRANSPOSED_LINES = 1500, 3
        for box, n in BOXES:
            for kind in ("auto", "slab", "pencil"):
                grid = fl.Grid(box, n, decomposition=kind)
                check_against_dense(grid, 1.3, engine=engine)
                check_against_dense(grid, 0.4, 1.1, engine)
                check_sine_inverse(grid, engine)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 6])
def test_products_match_the_dense_matrix(ranks):
    on_ranks(ranks, products_on_ranks)


@given(boxes, st.integers(3, 11), st.floats(0.01, 1.99), st.just(1.0) | st.floats(0.05, 1))
def test_any_small_operator_matches_the_dense_matrix(box, n, alpha, fraction):
    """`fraction` places the splitting parameter γ in its range, (α, 2]."""
    check_against_dense(fl.Grid(box, n), alpha, 2 - (1 - fraction) * (2 - alpha))


@pytest.mark.parametrize("ndim", [2, 3])
def test_long_lines_match_a_direct_sum(ndim):
    grid = fl.Grid([(0, 1)] + [(0, 4 / 2053)] * (ndim - 1), 2053)
    u = grid.field("noise(1)")
    stencil = DuoZhangStencil(ndim, 1.0, 2.0, grid.n).block(grid.local_slices)
    computed = (fl.FractionalLaplacian(grid, 1.0, planning="repeatable") @ u).local
    for node in np.array([(0, 0, 2), (1000, 1, 1), (2051, 2, 0)])[:, :ndim]:
        offsets = np.abs(np.indices(grid.shape).T - node).T
        expected = np.sum(stencil[tuple(offsets)] * u.local) / grid.h
        assert computed[tuple(node)] == pytest.approx(expected, rel=1e-11)


@given(boxes, st.integers(5, 30), st.floats(0.05, 2), st.booleans(), st.booleans())
def test_the_operator_is_symmetric_and_positive_definite(box, n, alpha, ball, corrected):
    grid = fl.Grid(box, n)
    domain = fl.Ball([0.25] * grid.ndim, 0.24) if ball else None
    A = fl.FractionalLaplacian(grid, alpha, domain=domain, boundary_correction=corrected)
    u, v = grid.field("noise(1)"), grid.field("1 + noise(2)")
    assert (
        abs(u.dot(A @ v) - v.dot(A @ u))
        < 1e-12 * (A @ u).norm() * v.norm() + 1e-12 * (A @ v).norm()
    )
    assert v.dot(A @ v) > 0


@pytest.mark.parametrize(("ndim", "n"), [(1, 6144), (2, 96), (3, 48)])
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_order_two_on_the_gaussian(ndim, n, alpha):
    (u, image), errors = exact_solutions.gaussian(alpha), []
    for grid in (fl.Grid([(-6, 6)] * ndim, size) for size in (n, 2 * n)):
        A = fl.FractionalLaplacian(grid, alpha, planning="repeatable")
        errors.append((A @ grid.field(u) - grid.field(image)).norm("max"))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.12)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize(("alpha", "tolerance"), [(2, 1e-14), (2 - 1e-7, 1e-6)])
def test_alpha_2_gives_the_classical_finite_difference_laplacian(ndim, alpha, tolerance):
    grid = fl.Grid([(0, 1)] * ndim, 9)
    u = grid.field("noise(3)")
    padded, inner = np.pad(u.local, 1), (slice(1, -1),) * ndim
    around = sum(np.roll(padded, step, axis)[inner] for axis in range(ndim) for step in (-1, 1))
    expected = (2 * ndim * u.local - around) * 81
    computed = (fl.FractionalLaplacian(grid, alpha) @ u).local
    assert np.abs(computed - expected).max() < tolerance * np.abs(expected).max()


def test_apply_works_in_place_and_allocates_no_field():
    grid = fl.Grid([(0, 1)] * 2, 1024)
    A, u, v = fl.FractionalLaplacian(grid, 1, planning="repeatable"), grid.field("x"), grid.field()
    tracemalloc.start()
    assert A.apply(u, out=v) is v
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < u.local.nbytes / 8
    np.testing.assert_array_equal(A.apply(u, out=u).local, v.local)


@pytest.mark.parametrize(("alpha", "gamma"), [(0, 2), (2.1, 2), (1.5, 1.5), (1, 2.5), (np.nan, 2)])
def test_exponents_out_of_range_are_refused(alpha, gamma):
    with pytest.raises(fl.InputError, match="alpha" if gamma == 2 else "gamma"):
        fl.FractionalLaplacian(fl.Grid([(0, 1)], 4), alpha, gamma)


def communicators_on_ranks():
    world = MPI.COMM_WORLD
    if world.rank == 0:  # PETSc starts here before the other ranks know of it
        fl.solve_poisson(fl.FractionalLaplacian(fl.Grid([(0, 1)], 9, comm=MPI.COMM_SELF), 1), 1)
    tops = []
    for comm in (world.Split(world.rank % 2), world.Create_cart([2, 2]), world):
        grid = fl.Grid(*BOXES[2], comm=comm)
        check_against_dense(grid, 1.3)
        tops.append(fl.solve_poisson(fl.FractionalLaplacian(grid, 1.3), 1, rtol=1e-12).u.max())
    assert np.ptp(tops) < 1e-11
    # MPI gives out the lowest free handle, so a leak shows as a higher one.
    handles = []
    for _ in range(3):
        for comm in (world, world.Dup()):
            fl.solve_poisson(fl.FractionalLaplacian(fl.Grid(*BOXES[0], comm=comm), 1), 1)
        comm.Free()
        probes = [world.Dup() for _ in range(20)]
        handles.append(max(probe.py2f() for probe in probes))
        for probe in probes:
            probe.Free()
    assert handles[1] == handles[2]


@pytest.mark.mpi
def test_any_communicator_works_and_none_leaks():
    on_ranks(4, communicators_on_ranks)


def memory_on_ranks():
    """The set-up's peak bytes per unknown, on four ranks and on two: bounded, and falling."""
    fl.FractionalLaplacian(fl.Grid([(0, 1)] * 3, 16), 1.5)  # so that no import counts below
    for box, n in (([(0, 1)] * 3, 96), ([(0, 256), (0, 1), (0, 1)], 4096)):
        peaks = []
        for comm in (MPI.COMM_WORLD, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)):
            tracemalloc.start()
            grid = fl.Grid(box, n, comm=comm)
            fl.FractionalLaplacian(grid, 1.5, planning="repeatable")
            peaks.append(tracemalloc.get_traced_memory()[1] / grid.size)
            tracemalloc.stop()
        assert peaks[1] < 60 and peaks[0] < 0.7 * peaks[1], peaks


@pytest.mark.mpi
def test_set_up_memory_is_divided_among_ranks_also_for_a_thin_rod():
    on_ranks(4, memory_on_ranks, env={"FRACLAP_SHARED_MEMORY": "0"})  # or tracemalloc misses some


def test_an_operator_keeps_its_own_coefficient_and_serves_several_threads():
    grid = fl.Grid([(0, 1)] * 2, 64)
    kappa, fields = grid.field("1 + x").gather(), [grid.field(f"noise({k})") for k in range(16)]
    A = fl.FractionalLaplacian(grid, 1.2, coefficient=kappa)
    expected = [(A @ u).local for u in fields]
    kappa[...] = 3
    with ThreadPoolExecutor(4) as pool:
        found = [product.local for product in pool.map(copy.deepcopy(A).apply, fields)]
    np.testing.assert_allclose(found, expected, atol=1e-9)
