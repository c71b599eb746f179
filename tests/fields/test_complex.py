"""Complex fields, and their refusal wherever a real one is needed."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.sparse import csc_matrix
from support import on_ranks, snippets

import fraclap_mpi as fl
from fraclap_mpi.runs.plots import drawing as pictures
from fraclap_mpi.runs.plots.stored_run import open_runs
from fraclap_mpi.storage.hdf5 import open_file

BOX, WAVE = [(-1, 1), (0, 1.5)], "(1 + x) * exp(2j*y)"
AS_FOR_AN_ARRAY = """
    u + 1; u * 1j; u**2; abs(u); u.real; u.imag; u.conj(); np.angle(u); np.exp(u); np.real(u) > 0
    u.sum(); u.mean(0); u.var(); np.vdot(u, 1j * u); np.linalg.norm(u); u[2, 3]; u[::2]; u == u
    np.where(u.real > 0, u, 0); np.iscomplexobj(u); np.allclose(u, u.real); u.real.astype(complex)
"""


def wave_as_array(grid):
    x, y = np.meshgrid(grid.axis(0), grid.axis(1), indexing="ij")
    return (1 + x) * np.exp(2j * y)


def test_a_complex_field_acts_like_an_array():
    grid = fl.Grid(BOX, 8)
    u, whole = grid.field(WAVE), wave_as_array(grid)
    for text in snippets(AS_FOR_AN_ARRAY):
        computed, expected = (
            np.asarray(eval(text, {"np": np, "u": values})) for values in (u, whole)
        )
        assert computed.dtype == expected.dtype and np.allclose(computed, expected), text


def test_a_complex_field_has_point_values_norms_and_a_hermitian_dot_product():
    u = fl.Grid(BOX, 8).field(WAVE)
    assert u(0.125, 0.25) == pytest.approx(1.125 * np.exp(0.5j)) and u.norm("max") == pytest.approx(
        1.75
    )
    assert u.dot(u) == pytest.approx(u.norm() ** 2) and u.dot(1j * u) == pytest.approx(
        1j * u.dot(u)
    )


def test_the_operator_acts_on_the_real_and_imaginary_parts():
    grid = fl.Grid(BOX, 8)
    u = grid.field(WAVE)
    A = fl.FractionalLaplacian(grid, 1.2)
    assert np.allclose(A @ u, A @ u.real + 1j * (A @ u.imag))


def test_a_complex_field_is_saved_and_read_back():
    grid = fl.Grid(BOX, 8)
    u, whole = grid.field(WAVE), wave_as_array(grid)
    for name in ("u.h5", "u.npy", "u.mat"):
        u.save(name)
        assert (grid.field(Path(name)) == u).all()
    assert np.allclose(np.load("u.npy"), whole) and np.allclose(loadmat("u.mat")["u"], whole)


def complex_fields_on_ranks():
    test_a_complex_field_acts_like_an_array()
    test_a_complex_field_has_point_values_norms_and_a_hermitian_dot_product()
    test_the_operator_acts_on_the_real_and_imaginary_parts()
    test_a_complex_field_is_saved_and_read_back()


@pytest.mark.mpi
def test_the_tests_above_hold_on_three_ranks():
    on_ranks(3, complex_fields_on_ranks)


def pairs_in_hdf5(path, values):
    """Write complex numbers as a compound type, with the member names that MATLAB uses."""
    with open_file(path, "w") as file:
        file["psi"] = np.rec.fromarrays([values.real, values.imag], names="real,imag")


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("f.npy", lambda p, a: np.save(p, np.asfortranarray(a, ">c8"))),
        ("f.npz", lambda p, a: np.savez_compressed(p, psi=a)),
        ("f.mat", lambda p, a: savemat(p, {"psi": a}, do_compression=True)),
        ("f.mat", lambda p, a: savemat(p, {"psi": a}, format="4")),
        ("f.mat", lambda p, a: savemat(p, {"psi": csc_matrix(a)})),
        ("f.h5", pairs_in_hdf5),
    ],
)
def test_complex_files_of_other_programs_are_read_as_complex(name, writer):
    grid = fl.Grid(BOX, 8)
    writer(name, grid.field(WAVE).local)
    assert np.allclose(grid.field(Path(name)), grid.field(WAVE))
    with pytest.raises(fl.InputError, match="f must give real numbers"):
        fl.solve_poisson(fl.FractionalLaplacian(grid, 1), Path(name))


@pytest.mark.parametrize("source", [1j, WAVE, lambda x, y: 1j * x, np.full((7, 5), 1j)])
def test_no_imaginary_part_is_dropped_in_silence(source):
    grid = fl.Grid(BOX, 8)
    A, u = fl.FractionalLaplacian(grid, 1, domain="x < 0"), grid.field()
    for call in (
        lambda: fl.solve_poisson(A, source),
        lambda: fl.solve_poisson(A, 1, exterior=source),
        lambda: fl.solve_poisson(A, 1, far_field=source),
        lambda: fl.solve_poisson(A, 1, potential=source),
        lambda: fl.solve_poisson(A, 1, exact=source),
        lambda: fl.solve_steady(A, source, 1),
        lambda: fl.solve_reaction_diffusion(A, 1, grid.field(source), dt=1, end=1),
        lambda: fl.FractionalLaplacian(grid, 1, domain=source),
        lambda: fl.FractionalLaplacian(grid, source),
        lambda: A.apply(grid.field(source), out=u),
        lambda: u.__setitem__((0, 0), 1j),
        lambda: np.add(u, grid.field(source), out=u),
        lambda: setattr(u, "local", grid.field(source).local),
        lambda: grid.field(source).astype(float),
        lambda: grid.field(source).save("u.csv"),
    ):
        with pytest.raises(fl.InputError, match=r"real|complex|finite number"):
            call()


@pytest.mark.parametrize("call", [np.max, np.argmin, lambda u: u > 0, lambda u: np.clip(u, 0, 1)])
def test_complex_numbers_have_no_order(call):
    with pytest.raises(fl.InputError, match="no order"):
        call(fl.Grid(BOX, 8).field(WAVE))


def test_the_real_and_imaginary_parts_are_copies():
    u = fl.Grid(BOX, 8).field("x")
    u.real[0, 0] = u.imag[0, 0] = 5
    assert u[0, 0] == -0.75


def test_paraview_gets_two_components():
    u = fl.Grid(BOX, 8).field(WAVE)
    u.save("u.vti")
    head, _, data = Path("u.vti").read_bytes().partition(b"\n  _")
    parts = np.frombuffer(data, "<f8", 2 * u.size, offset=8).reshape(5, 7, 2)
    assert b'NumberOfComponents="2"' in head
    np.testing.assert_array_equal(parts.T, [u.real, u.imag])


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [1, 2])
def test_pictures_show_the_modulus_and_the_phase(ndim):
    A = fl.FractionalLaplacian(fl.Grid([(-4, 4)] * ndim, 24), 1)
    output = fl.Output("out", snapshot_every=1)
    u = fl.solve_schrodinger(A, "exp(-x^2 + 2j*x)", dt=0.1, end=0.2, output=output).u
    figures = dict(pictures._figures(open_runs(["out"], None), 100, quick=False, level=None))
    labels = {name: {axes.get_ylabel() for axes in figure.axes} for name, figure in figures.items()}
    assert labels["solution"] >= {"|u|", "arg u"} and "drift of the mass" in labels["diagnostics"]
    panel = figures["solution"].axes[0]
    shown = panel.lines[0].get_ydata() if ndim == 1 else panel.images[0].get_array().T
    np.testing.assert_array_equal(shown, abs(u))
