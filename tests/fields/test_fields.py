"""Fields against NumPy on the whole array."""

import copy
import math
import pickle
from fractions import Fraction

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from support import on_ranks, script, snippets

import fraclap_mpi as fl

BOXES = [[(0, 1), (-1, 0.5)], [(0, 1), (-1, 0.5), (2, 3.2)]]
NODE_BY_NODE = """
    u**2; 2**u; abs(u); -u; +u; u % 0.3; u // 0.3; np.sin(u)**2; np.arctan2(u, v); u > v; 0 <= u
    u == u; u != v; (u > 0) & ~(v > 0); (u > 0) * 3; np.sin(u > 0); (u > 0) ^ (a > 0); u + a; a - u
    a * u; a / v; a < u; u * a[0]; u + a[..., :1]; u - a.tolist(); np.float32(2) * u
    np.where(u > 0, u, a); np.clip(u, -0.1, v); np.clip(u, None, 0.2); np.maximum(u, 0)
    np.round(u, 1); np.modf(3 * u)[1]; np.isclose(u, a); np.zeros_like(u); np.full_like(u, 2)
    (u > 0).astype(float); np.nan_to_num(np.where(u > 0, np.nan, u), nan=7); np.copy(u)
"""
COLLECTIVE = """
    np.mean(u); np.sum(u); u.sum(0); np.sum(u, axis=-1, keepdims=True); np.mean(u, (0, 1))
    np.min(u); np.max(u, axis=0); u.min(1); np.std(u); np.var(u, axis=1, ddof=1); np.ptp(u)
    np.any(u > 0.9); np.all(u > 0); (u > 0.5).any(0); (u > 0).sum(); np.count_nonzero(u > 0)
    np.argmax(u); u.argmin(); np.argmax(u > 0.9); np.vdot(u, v); np.vdot(a, u); np.linalg.norm(u)
    np.vdot(u > 0, 1.0 * (v > 0)); np.add.reduce(u); np.prod(1 + u / 9); np.allclose(u, v)
    np.allclose(u, u + 1e-3, atol=0.1); np.array_equal(u, u); np.asarray(u); np.array([u, v])
    np.asarray(u > 0); np.asarray(u, np.float32); np.shape(u); u.ndim; u.size; len(u); list(u)
    np.max(np.where(u == u.min(), np.nan, u)); np.nanmax(np.where(u > 0, np.nan, u))
    np.nanmean(np.where(u > 0, np.nan, u)); u[3]; u[-1, 2]; u[:, 1]; u[::-2, 1:4]; u[..., -1]
    u[None, 2]; u[[0, 4, 2], [1, 1, 3]]; u[u > 0.5]; u[a > 0]; u[4:4]; u[(1,) * u.ndim]
"""
UNSUPPORTED = """
    np.dot(u, u); u @ u; np.sort(u); np.cumsum(u); np.median(u); np.fft.fftn(u); np.diff(u)
    np.linalg.norm(u, 2); np.where(u > 0); np.add.accumulate(u); np.sum(u, where=u > 0)
    bool(u > 0); float(u); math.sin(u); u.T; u.reshape(-1); np.add(u, 1, out=a); u[u]
    np.concatenate([u, u]); np.argmax(u, axis=0); u.astype(int); np.average(u, weights=a)
"""


def namespaces():
    """For each box, the names that the snippets use: once as fields, and once as whole arrays."""
    for box in BOXES:
        grid = fl.Grid(box, 12, decomposition="pencil")
        u, v, a = grid.field("noise(1)"), grid.field("noise(2)"), grid.field("noise(3)").gather()
        fields = {"u": u, "v": v, "a": a, "np": np, "math": math}
        yield fields, {**fields, "u": u.gather(), "v": v.gather()}


def test_operations_node_by_node_give_fields_with_numpys_values():
    for fields, arrays in namespaces():
        for text in snippets(NODE_BY_NODE):
            computed, expected = eval(text, fields), eval(text, arrays)
            assert isinstance(computed, fl.Field), text
            assert computed.dtype == (bool if expected.dtype == bool else float), text
            if text == "np.sin(u > 0)":  # NumPy's own has 16 bits
                expected = np.sin(1.0 * (arrays["u"] > 0))
            np.testing.assert_allclose(computed.gather(), expected, rtol=1e-14, err_msg=text)


def test_reductions_and_indexing_give_numpys_values_on_every_rank():
    for fields, arrays in namespaces():
        grid = fields["u"].grid
        for text in snippets(COLLECTIVE):
            computed, expected = eval(text, fields), eval(text, arrays)
            assert not isinstance(computed, fl.Field) and np.shape(computed) == np.shape(
                expected
            ), text
            assert np.asarray(computed).dtype == np.asarray(expected).dtype, text
            np.testing.assert_allclose(computed, expected, rtol=1e-11, atol=1e-14, err_msg=text)
            np.testing.assert_array_equal(computed, grid.comm.bcast(computed), err_msg=text)


def test_what_fields_do_not_support_points_to_gather_and_local():
    for fields, _ in namespaces():
        for text in snippets(UNSUPPORTED):
            with pytest.raises((TypeError, AttributeError), match=r"gather\(\).*local"):
                eval(text, fields)


def test_assignment_changes_a_field_as_it_does_an_array():
    for fields, arrays in namespaces():
        u = fields["u"]
        for text in ("u[u < 0] = 0", "u[2, 1] = 5", "u[1:, ::2] = a[1:, ::2]", "np.exp(u, out=u)"):
            for names in (fields, arrays):
                exec(text, names)
            np.testing.assert_allclose(u.gather(), arrays["u"], rtol=1e-14, err_msg=text)


def test_arrays_broadcast_against_a_field_or_are_refused():
    for fields, _ in namespaces():
        u, grid = fields["u"], fields["u"].grid
        x = grid.coordinates[0]
        np.testing.assert_array_equal(u * x * Fraction(1, 2), u * grid.field("x") / 2)
        with pytest.raises(fl.InputError, match="does not broadcast"):
            u + np.ones(50)


def test_a_gathered_slice_is_read_only():
    """Writing to it would not reach the field."""
    for fields, _ in namespaces():
        u = fields["u"]
        with pytest.raises(ValueError, match="read-only"):
            u[1][2] = 0


def like_numpy_on_ranks():
    test_operations_node_by_node_give_fields_with_numpys_values()
    test_reductions_and_indexing_give_numpys_values_on_every_rank()
    test_what_fields_do_not_support_points_to_gather_and_local()
    test_assignment_changes_a_field_as_it_does_an_array()
    test_arrays_broadcast_against_a_field_or_are_refused()
    test_a_gathered_slice_is_read_only()


@pytest.mark.mpi
def test_the_tests_above_hold_on_four_ranks():
    on_ranks(4, like_numpy_on_ranks)


def test_vectors_have_dot_products_and_norms():
    u = fl.Grid([(0, 1)], 4).field("x")
    assert np.dot(u, u) == 0.875 and u.dot(u) == 0.875 / 4
    assert [np.linalg.norm(u, order) for order in (1, np.inf)] == [1.5, 0.75]


def interpolation_on_ranks():
    for box in BOXES:
        grid = fl.Grid(box, 15, decomposition="pencil")
        u = fl.solve_poisson(fl.FractionalLaplacian(grid, 1), "1 + x", exterior=2).u
        axes = [np.linspace(*edges, n + 2) for edges, n in zip(box, grid.shape, strict=True)]
        padded = np.pad(u.gather(), 1, constant_values=2)
        interpolant = RegularGridInterpolator(axes, padded, bounds_error=False, fill_value=2)
        # Each rank asks for points of its own, some of them beyond the box.
        rng = np.random.default_rng(grid.comm.rank)
        points = np.array([rng.uniform(a - 0.1, b + 0.1, 50 + grid.comm.rank) for a, b in box])
        np.testing.assert_allclose(u(*points), interpolant(points.T), rtol=1e-13)
        assert np.exp(u)(*[9] * grid.ndim) == pytest.approx(math.exp(2))
        assert u(*(axis[3] for axis in axes)) == u[(2,) * grid.ndim]
        fine = fl.Grid(box, 30)
        np.testing.assert_allclose(
            fine.field(lambda *x, u=u: u(*x)),
            interpolant(tuple(dense.coordinates(fine))),
            rtol=1e-13,
        )
    plane = fl.Grid(BOXES[0], 9).field("x - 3*y")
    assert plane([0, 1], [[-1], [0.5]]) == pytest.approx(np.array([[3, 4], [-1.5, -0.5]]))
    for point, message in (((0.5, 0.6), "y = 0.6 lies outside"), (([0, 0],), r"u\(x, y\)")):
        with pytest.raises(fl.InputError, match=message):
            plane(*point)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 4])
def test_point_values_match_scipys_multilinear_interpolation(ranks):
    on_ranks(ranks, interpolation_on_ranks)


@given(st.integers(2, 20), st.floats(0, 1), st.floats(-1, 1))
def test_interpolation_stays_within_a_solutions_range(n, x, y):
    u = fl.solve_poisson(fl.FractionalLaplacian(fl.Grid([(0, 1), (0, 1)], n), 1), 1).u
    assert 0 <= u(x, y) <= u.max() * (1 + 1e-15)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_fields_and_results_can_be_copied_and_pickled(clone):
    grid = fl.Grid(BOXES[0], 16)
    A = fl.FractionalLaplacian(grid, 1, domain=fl.Ball((0.5, 0), 0.4), boundary_correction=True)
    for result in (fl.solve_poisson(A, 1), fl.solve_allen_cahn(A, 1, delta=1, dt=0.1, end=0.2)):
        twin = clone(result)
        assert repr(twin) == repr(result) and twin.u(9, 9) == result.u(9, 9)
        np.testing.assert_array_equal(clone(A) @ twin.u, A @ result.u)
        twin.u.local += 1
        assert (twin.u - result.u).min() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_process_pool_takes_and_returns_fields(method):
    source = f"""
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        def solve(f):
            return fl.solve_poisson(fl.FractionalLaplacian(f.grid, 1), f)

        if __name__ == "__main__":
            f = fl.Grid([(0, 1)] * 2, 16).field("x")
            here = solve(f)
            with ProcessPoolExecutor(2, multiprocessing.get_context("{method}")) as pool:
                for k, there in enumerate(pool.map(solve, [k * f for k in range(4)])):
                    print((there.u - k * here.u).norm() < 1e-8)
    """
    job = script(source)
    assert job.out.split() == ["True"] * 4 and not job.err


def copies_on_ranks():
    u = fl.Grid(BOXES[0], 9).field("x")
    assert (copy.deepcopy(u) == u).all()
    with pytest.raises(fl.InputError, match=r"gather\(\)"):
        pickle.dumps(u)
    if u.grid.comm.rank == 0:
        assert "2 ranks" in repr(u)


@pytest.mark.mpi
def test_a_distributed_field_is_copied_but_not_pickled():
    on_ranks(2, copies_on_ranks)


def test_reprs_say_what_is_there():
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 4), 2)
    text = repr(fl.solve_poisson(A, 8, exact="4*x*(1 - x)"))
    assert "shape (3,)" in text and "from 0.75 to 1>" in text and "errors: max = " in text
    assert "diagnostics: step, time, mass" in repr(fl.solve_reaction_diffusion(A, 1, dt=1, end=1))
