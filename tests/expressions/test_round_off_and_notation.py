"""Formulas as users write them, where round-off in a coordinate or a time must not decide."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.interpolate import interp1d
from support import need_slepc, on_ranks

import fraclap_mpi as fl

SQUARE = [(-1, 1)] * 2


def test_nodes_on_an_edge_are_outside_on_every_side():
    """The reference is the same square as a box of its own, on the same nodes."""
    need_slepc()
    box = fl.FractionalLaplacian(fl.Grid([(-0.3, 0.3)] * 2, 30), 1.5)
    expected = fl.solve_poisson(box, 1).u.max()
    for domain in (
        "abs(x)<0.3 and abs(y)<0.3",
        lambda x, y: (abs(x) < 0.3) & (abs(y) < 0.3),
        lambda x, y: np.linalg.norm([x, y], np.inf, axis=0) < 0.3,
        np.vectorize(lambda x, y: max(abs(x), abs(y)) < 0.3),
    ):
        A = fl.FractionalLaplacian(fl.Grid(SQUARE, 100), 1.5, domain=domain)
        u = fl.solve_poisson(A, 1).u.gather()
        assert np.abs(u - u[::-1, ::-1]).max() < 1e-8 and u.max() == pytest.approx(expected, 1e-4)
    assert fl.solve_eigen(A, 1, rtol=1e-5).values[0] == pytest.approx(17.797, abs=1e-3)
    grid = fl.Grid(SQUARE, 100)
    assert [grid.field(f).sum() for f in ("x == 0.2", lambda x, y: x == 0.2)] == [99, 99]


@pytest.mark.mpi
def test_nodes_on_an_edge_are_outside_on_every_side_on_three_ranks():
    need_slepc()
    on_ranks(3, test_nodes_on_an_edge_are_outside_on_every_side)


def test_the_last_step_ends_exactly_at_the_end_time():
    """In floating point, 3·0.1 > 0.3, which would switch each of these sources off or fail."""
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 8, comm=MPI.COMM_SELF), 1)
    table = interp1d([0, 0.3], [1, 1])
    for reaction in ("1 if t <= 0.3 else 0", lambda u, t: t <= 0.3, lambda u, t: table(t)):
        u = fl.solve_reaction_diffusion(A, 0, reaction, dt=0.1, end=0.3).u
        assert u.max() == pytest.approx(0.2330, abs=1e-4)


def test_formulas_in_matlabs_and_cs_notation_give_fields():
    A = fl.FractionalLaplacian(fl.Grid([(-3, 3)] * 2, 24), 0.8)
    for text in ("x.^2", "x > 9 && y > 0 || 1 ? x^2 : 0", "if(heaviside(x) > 2, 0, x*x)"):
        assert (A.grid.field(text) == A.grid.field("x^2")).all()


def test_a_fields_syntax_error_names_its_place():
    A = fl.FractionalLaplacian(fl.Grid([(-3, 3)] * 2, 24), 0.8)
    with pytest.raises(fl.InputError, match=r"character 4: this '\(' is never closed"):
        A.grid.field("sin(x")


def notation_on_ranks():
    test_the_last_step_ends_exactly_at_the_end_time()
    test_formulas_in_matlabs_and_cs_notation_give_fields()
    test_a_fields_syntax_error_names_its_place()


@pytest.mark.mpi
def test_end_times_and_notation_hold_on_three_ranks():
    on_ranks(3, notation_on_ranks)


@given(
    st.integers(-3000, 3000), st.sampled_from([10, 20, 50, 100]), st.integers(1, 4), st.booleans()
)
def test_edges_agree_with_whole_numbers(shift, n, tenths, closed):
    """In whole multiples of h, the same conditions are exact."""
    middle, sign = shift / 10, "<=" if closed else "<"
    grid = fl.Grid([(middle - 0.5, middle + 0.5), (-0.5, 0.5)], n)
    i, j = np.ix_(*[np.arange(1, n) - n // 2] * 2)
    r, k, x = tenths / 10, tenths * n // 10, f"(x - {middle})"
    for formula, exact in {
        f"abs({x}) + abs(y) {sign} {r}": f"abs(i) + abs(j) {sign} k",
        f"{x}**2 + y**2 - {r}**2 {sign} 0": f"i**2 + j**2 {sign} k**2",
        f"hypot({x}, y) {sign} {r}": f"i**2 + j**2 {sign} k**2",
        f"0 {sign} sin(5*pi*{x})": f"(0 {sign} i % (0.4*n)) & (i % (0.4*n) {sign} 0.2*n)",
        f"floor({x}/{r}) + sign(y - {r})": "i // k + sign(j - k)",
        f"({x} % {r} == 0) + heaviside(y + {r}, 0.5)": "(i % k == 0) + heaviside(j + k, 0.5)",
        f"1/hypot({x}, y) > 1/{r}": "i**2 + j**2 < k**2",
    }.items():
        expected = np.broadcast_to(
            eval(exact, vars(np), {"i": i, "j": j, "k": k, "n": n}), grid.shape
        )
        np.testing.assert_array_equal(grid.field(formula), expected, err_msg=formula)
        function = eval(f"lambda x, y: {formula}", dict(vars(np)))
        np.testing.assert_array_equal(grid.field(function), expected, err_msg=formula)
