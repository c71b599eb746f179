"""Drift and velocity in stationary problems: the matrix, its accuracy and its preconditioner."""

import dense
import dense_transport
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_box, laplacian_on_cube
from scipy import special
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.operator.drift.flow import FlowData
from fraclap_mpi.operator.drift.operator import with_flow
from fraclap_mpi.operator.laplacian import discrete_operator

KEYS = ("drift", "velocity")
FLOWS = {
    "inwards": ["-3*x", "-3*y"],
    "constant": [10, -4.6],
    "double well": ["4*x - 16*x^3", "-3*y"],
}


def product_with_flow(A, u, **flow):
    operator = with_flow(discrete_operator(A), FlowData(**flow))
    operator.build()
    return fl.Field(A.grid, operator.product(A.grid.field(u).local)).gather().ravel()


def check_products(box, n, alpha, seed, is_closed, **options):
    """Both forms match the dense matrices, for a rough flow on a random mask or in a closed box."""
    grid, rng = fl.Grid(box, n), np.random.default_rng(seed)
    inside = rng.random(grid.shape) < (1 if is_closed else 0.85)
    inside.flat[0] = True
    options |= {"boundary": "no-flux"} if is_closed else {"domain": inside}
    A = laplacian_on_box(box, n, alpha, **options)
    b = rng.normal(size=(grid.ndim, *grid.shape)) * 10 ** rng.uniform(-1, 2)
    u, inside, whole = rng.normal(size=grid.shape), inside.ravel(), dense.matrix(grid, alpha)
    nearest = -dense.stencil(grid.ndim, n, alpha, 2.0).flat[1] * grid.h**-alpha
    volumes = dense_transport.box_volumes(grid) if is_closed else None
    diffusion = whole * np.outer(inside, inside)
    if is_closed:
        diffusion = dense_transport.regional(grid, whole, volumes)
    for key in KEYS:
        flat = b.reshape(grid.ndim, -1)
        term = dense_transport.flow(grid, inside, flat, nearest, key == "velocity", volumes)
        expected = (diffusion + term) @ u.ravel()
        found = product_with_flow(A, u, **{key: list(b)})
        np.testing.assert_allclose(found, expected, atol=1e-11 * abs(expected).max())


@given(st.integers(1, 3), st.sampled_from([0.4, 1.0, 2.0]), st.integers(0, 10**6), st.booleans())
def test_products_match_the_dense_matrix(ndim, alpha, seed, is_closed):
    check_products([(0, 1), (0, 0.77), (1, 1.3)][:ndim], 9, alpha, seed, is_closed)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_two_forms_are_each_others_transpose(alpha):
    A = laplacian_on_cube(2, 24, alpha, domain=fl.Ball([0, 0], 0.9))
    rng, b = np.random.default_rng(1), ["5*sin(3*y) - x", "4*(x > 0) - 2"]
    u, v = rng.normal(size=(2, *A.grid.shape))
    first = v.ravel() @ product_with_flow(A, u, drift=b)
    assert first == pytest.approx(u.ravel() @ product_with_flow(A, v, velocity=b), rel=1e-12)


def error_of_a_gaussian(ndim, n, alpha, key, **options):
    """The largest error for u = exp(−|x|²) in all of space, with a flow of divergence −ndim."""

    def f(*x):
        r2, a, half = sum(c**2 for c in x), (ndim + alpha) / 2, ndim / 2
        diffusion = 2**alpha * special.gamma(a) / special.gamma(half) * special.hyp1f1(a, half, -r2)
        along = -2 * np.exp(-r2) * sum((0.5 - c) * c for c in x)
        return diffusion + (-along if key == "drift" else along - ndim * np.exp(-r2))

    u = "exp(-" + " - ".join(f"{c}^2" for c in "xyz"[:ndim]) + ")"
    A, b = laplacian_on_cube(ndim, n, alpha, **options), [f"0.5 - {c}" for c in "xyz"[:ndim]]
    return fl.solve_poisson(A, f, far_field=u, exact=u, **{key: b}).errors["max"]


@pytest.mark.slow
@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize(("ndim", "n", "alpha"), [(2, 32, 0.5), (2, 32, 1.5), (3, 20, 1.0)])
def test_a_smooth_solution_has_order_two_up_to_the_boundary(key, ndim, n, alpha):
    coarse, fine = (error_of_a_gaussian(ndim, size, alpha, key) for size in (n, 2 * n))
    assert np.log2(coarse / fine) > 1.8


def test_the_classical_exit_time_and_a_dominant_drift():
    """−u″ − b·u′ = 1 has a closed form, whose layer the second grid does not resolve."""
    for b, n, allowed in ((3, 200, 1e-4), (1e6, 200, 1e-2)):
        A = laplacian_on_box([(0, 1)], n, 2)
        exact = A.grid.field(f"((1 - exp(-{b}*x))/(1 - exp(-{b})) - x)/{b}")
        assert (fl.solve_poisson(A, 1, drift=b).u - exact).norm("max") < allowed * exact.max()


@pytest.mark.parametrize("alpha", [0.3, 2])
def test_a_strong_flow_carries_in_only_the_data_upstream(alpha):
    A = laplacian_on_box([(0, 1)], 64, alpha)
    for flow in ({"velocity": 1e9}, {"drift": -1e9}):
        u = fl.solve_poisson(A, 0, far_field="where(x < 0.5, 1, 7)", **flow).u
        assert (u - 1).norm("max") < 1e-5


def test_a_negative_exit_time_gets_a_warning(caplog):
    assert (
        fl.solve_poisson(
            laplacian_on_cube(1, 20, 2, coefficient=0.025), 1, drift="-x", rtol=1e-3
        ).u.min()
        < 0
    )
    assert "too coarse for this drift" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["no-flux", "dirichlet"])
def test_a_swirl_between_no_slip_walls_leaves_a_uniform_dye_alone(boundary):
    A = laplacian_on_box([(0, 1), (0, 1)], 64, 1.5, coefficient=1e-4, boundary=boundary)
    swirl = ["sin(pi*x)^2*sin(2*pi*y)", "-sin(pi*y)^2*sin(2*pi*x)"]
    outside = {"exterior": 1} if boundary == "dirichlet" else {}
    u = fl.solve_reaction_diffusion(A, 1, velocity=swirl, dt=0.3, end=3, **outside).u
    assert (u - 1).norm("max") < 0.03


@pytest.mark.parametrize("key", KEYS)
def test_a_dominant_flow_of_noise_converges(key):
    A = laplacian_on_cube(2, 16, 0.3)
    assert fl.solve_poisson(A, 1, **{key: ["10*noise(1)", "10*noise(2)"]}).iterations < 40


def test_a_velocity_that_jumps_in_the_first_cell_keeps_its_flux():
    A = laplacian_on_box([(0, 1)], 50, 2, coefficient=1e-12)
    u = fl.solve_poisson(A, 0, velocity="1 if x < 0.03 else 3", far_field="x < 0.5").u
    assert u(0.5) == pytest.approx(1 / 3)


def test_a_velocity_compresses_a_constant_far_field():
    A = laplacian_on_cube(2, 16, 1.2, domain=fl.Ball([0, 0], 0.8))
    u = fl.solve_poisson(A, -6, exterior=2, velocity=["y - x", "1 - 2*y"]).u  # ∇·(2b) = −6
    assert (u - 2).norm("max") < 1e-7


def test_the_boundary_correction_gains_with_a_drift():
    def solution(n, **options):
        A = laplacian_on_cube(1, n, 1.5, **options)
        return fl.solve_poisson(A, 1, drift=1).u(np.linspace(-1, 1, 65)[1:-1])

    reference = solution(8192)
    plain, corrected = solution(64), solution(64, boundary_correction=True)
    assert abs(corrected - reference).max() < abs(plain - reference).max() / 5


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_iterations_hardly_grow_with_n(flow):
    for n, key in ((32, "velocity"), (128, "drift")):
        A = laplacian_on_cube(2, n, 1.0)
        assert fl.solve_poisson(A, 1, **{key: FLOWS[flow]}).iterations <= 20


def test_a_steady_state_with_a_flow_solves_the_linear_problem_too():
    A, b = laplacian_on_cube(2, 16, 0.7), FLOWS["double well"]
    u = fl.solve_steady(A, 0, "1 - u^3", velocity=b, exterior=0.5, rtol=1e-11).u
    assert (fl.solve_poisson(A, 1 - u**3, velocity=b, exterior=0.5).u - u).norm("max") < 1e-6


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ({"drift": [1]}, "one field for each axis, which makes 2"),
        ({"velocity": "x"}, "one field for each axis"),
        ({"drift": [1, 0], "velocity": [1, 0]}, "drift does not go with velocity"),
        ({"drift": ["t", 0]}, "The drift depends on t"),
        ({"velocity": [0, "1/x"]}, "velocity along y must be finite"),
        ({"drift": ["1j", 0]}, "drift along x must give real numbers"),
    ],
)
def test_a_bad_flow_is_refused(flow, message):
    with pytest.raises(fl.InputError, match=message):
        fl.solve_poisson(laplacian_on_cube(2, 8, 1.0), 1, **flow)


def check_on_ranks():
    from mpi4py import MPI

    for is_closed in (False, True):
        check_products([(0, 1), (0, 0.8)], 7, 1.0, 1, is_closed)  # some ranks hold one layer
        check_products([(0, 1)] * 3, 8, 0.4, 2, is_closed, decomposition="pencil")
    # Between closed walls round-off stops the residual near 1e-10, where iterations are erratic.
    data = {"potential": 1, "velocity": FLOWS["constant"], "rtol": 1e-9}
    for options, outside in (({}, {"far_field": "exp(-x^2 - y^2)"}), ({"boundary": "no-flux"}, {})):
        shared, alone = (
            fl.solve_poisson(
                laplacian_on_cube(2, 140, 1.0, comm=comm, **options), 1, **data, **outside
            )
            for comm in (None, MPI.COMM_SELF)
        )
        np.testing.assert_allclose(shared.u.gather(), alone.u.gather(), atol=1e-8 * alone.u.max())
        assert shared.iterations <= 1.5 * alone.iterations


@pytest.mark.mpi
def test_four_ranks_agree_with_one():
    on_ranks(4, check_on_ranks)
