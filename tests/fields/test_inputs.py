"""Ordinary inputs that once gave a wrong number in silence, with their right values."""

import itertools
import logging
import math
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from PIL import Image, ImageDraw
from scipy.interpolate import interp1d
from scipy.io import savemat
from support import POISSON_CASE, TESTS, fraclap, on_ranks, run, solution, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.storage.hdf5 import open_file

SQUARE = [(-1, 1)] * 2
X = np.arange(-15, 16) / 16
RAMP = X[:, None] + 3 * X
BELL = np.exp(-20 * (X[:, None] ** 2 + X**2))
CORNER = (X[:, None] < 0.3) & (X > -0.1)


def inside(grid, region):
    return fl.Field(grid, Domain(grid, region).inside).gather()


def edges_on_ranks():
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


def times_on_ranks():
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 8, comm=MPI.COMM_SELF), 1)
    table = interp1d([0, 0.3], [1, 1])
    for reaction in ("1 if t <= 0.3 else 0", lambda u, t: t <= 0.3, lambda u, t: table(t)):
        u = fl.solve_reaction_diffusion(A, 0, reaction, dt=0.1, end=0.3).u
        assert u.max() == pytest.approx(0.2330, abs=1e-4)


def files_on_ranks():
    grid = fl.Grid(SQUARE, 32)
    for name in ("yx.nc", "3.nc", "index.csv", "header.csv", "points.csv", "f.npz", "struct.mat"):
        np.testing.assert_array_equal(grid.field(Path(name)), RAMP, err_msg=name)
    np.testing.assert_allclose(grid.field(Path("packed.nc")), 1, rtol=1e-15)
    for name in ("16.tif", "float.tif"):
        assert grid.field(Path(name)).integral() == pytest.approx(0.1571, abs=5e-5), name
    np.testing.assert_array_equal(grid.field(Path("grey.png")), np.round(255 * BELL[:, ::-1]) / 255)
    np.testing.assert_array_equal(grid.field(Path("float.tif")), BELL.astype("f4"))
    for name in ("labels.png", "labels.tif", "sparse.mat", "truth.csv"):
        np.testing.assert_array_equal(grid.field(Path(name)), CORNER, err_msg=name)
        np.testing.assert_array_equal(inside(grid, Path(name)), CORNER, err_msg=name)
    coarse = fl.Grid(SQUARE, 16)
    np.testing.assert_array_equal(
        inside(coarse, Path("drawing.png")), inside(coarse, "x < 0.3 and y > -0.1")
    )
    solid = fl.Grid([(0, 1)] * 3, 5)
    solid.field("x + 3*y + 9*z").save("solid.csv")
    finer = fl.Grid(solid.box, 8)
    assert np.allclose(finer.field(Path("solid.csv")), finer.field("x + 3*y + 9*z"))
    for name, message in (("bad.csv", "Line 2: 'oops' in cell 3"), ("long.txt", "limit")):
        with pytest.raises(fl.InputError, match=message):
            grid.field(Path(name))


def write_files():
    array = xr.DataArray(RAMP, {"x": X, "y": X}, ["x", "y"], "f")
    array.T.to_netcdf("yx.nc", engine="h5netcdf")
    array.T.to_netcdf("3.nc", engine="scipy")
    packing = {"scale_factor": 0.001, "add_offset": 0.5}
    xr.full_like(array, 500, "i2").assign_attrs(packing).to_netcdf("packed.nc", engine="h5netcdf")
    pd.DataFrame(RAMP).to_csv("index.csv")
    pd.DataFrame(RAMP).to_csv("header.csv", index=False)
    pd.DataFrame(CORNER).to_csv("truth.csv", index=False, header=False)
    array.to_dataframe().to_csv("points.csv")
    np.savez("f.npz", RAMP)
    savemat("struct.mat", {"s": {"f": RAMP}})
    savemat("sparse.mat", {"m": scipy.sparse.csc_matrix(CORNER)})
    Image.fromarray(np.round(255 * BELL).astype("u1")).save("grey.png")
    Image.fromarray(np.round(65535 * BELL).astype("u2")).save("16.tif")
    Image.fromarray(BELL.astype("f4")).save("float.tif")
    for name in ("labels.png", "labels.tif"):
        Image.fromarray(CORNER.T[::-1].astype("u1")).save(name)
    drawing = Image.new("RGB", (600, 600))
    ImageDraw.Draw(drawing).rectangle((0, 0, 390, 330), "white")
    drawing.save("drawing.png")
    write("1,2,3\n4,5,oops\n", "bad.csv")
    write("1 " * 5_000_000, "long.txt")


def functions_on_ranks():
    grid, alone = fl.Grid(SQUARE, 16), fl.Grid(SQUARE, 16, comm=MPI.COMM_SELF)
    weight, counter, is_cut = grid.field("1 + x"), itertools.count(), grid.comm.size > 1

    def step(reaction, on=grid, **options):
        A = fl.FractionalLaplacian(on, 1.5, domain="x < 0.8")
        return fl.solve_reaction_diffusion(A, 0.5, reaction, dt=0.05, end=0.2, **options).u

    def conserving(u):
        return u - u**3 - (u - u**3).mean()

    for reaction in (
        conserving,
        lambda u: np.roll(u, 1, axis=0) - u,
        lambda u: weight.local * u / u.max(),
        lambda u, t: -u if t < 0.15 else -u.mean(),
        lambda u: -u if u.max() < 5 else 0 * u,
        lambda u: np.random.default_rng(0).random(u.shape),
    ):
        if is_cut:
            with pytest.raises(fl.InputError, match=r"reaction does not work node by node.*mean"):
                step(reaction)
        else:
            assert step(reaction).max() > 0
    together = step(lambda u: u - u**3 - fl.Field(grid, u - u**3).mean())
    np.testing.assert_allclose(together, step(conserving, alone), atol=1e-7)
    for fair in (
        lambda u: u * weight.local,
        lambda u: u * weight,
        lambda u, x, y: u * weight(x, y),
    ):
        np.testing.assert_allclose(step(fair), step("u * (1 + x)", alone), atol=1e-7)
    np.testing.assert_allclose(
        step(lambda u: -u.mean(axis=1)[:, None]),
        step(lambda u: -u.mean(axis=1)[:, None], alone),
        atol=1e-7,
    )
    for options in (
        {"reaction": lambda u: np.random.rand(*u.shape)},
        {"reaction": lambda u: next(counter) * u},
        {"reaction": 0, "exterior": lambda x, y, t: np.random.rand()},
    ):
        with pytest.raises(fl.InputError, match=r"random or keeps a state.*noise"):
            step(**options)
    for source in (lambda x, y: x / x.max(), lambda x, y: np.random.rand(*x.shape)):
        if is_cut:
            with pytest.raises(fl.InputError, match=r"node by node|random"):
                grid.field(source)
        else:
            assert grid.field(source).max() <= 1
    for source in (lambda x, y: math.exp(x), lambda x, y: 1 if x > 0 else 0):
        with pytest.raises(fl.InputError, match="one number at a time"):
            grid.field(source)
    assert grid.field(np.vectorize(lambda x, y: 1 if x < 0 else 0.5)).min() == 0.5


def messages_on_ranks():
    seen, handler = [], logging.Handler()
    handler.emit = lambda record: seen.append(record.getMessage())
    logging.getLogger("fraclap_mpi").addHandler(handler)
    A = fl.FractionalLaplacian(fl.Grid([(-3, 3)] * 2, 24), 0.8, domain="hypot(x, y) < 1")
    fl.solve_poisson(A, 0, exterior="exp(-2*x^2 - 2*y^2)")
    assert not seen
    fl.solve_poisson(A, 0, exterior="(1 + x^2 + y^2)^-0.6")
    assert len(seen) == (A.grid.comm.rank == 0) and all(
        "cut off" in text and "formula as far_field" in text for text in seen
    )
    for text in ("x.^2", "x > 9 && y > 0 || 1 ? x^2 : 0", "if(heaviside(x) > 2, 0, x*x)"):
        assert (A.grid.field(text) == A.grid.field("x^2")).all()
    with pytest.raises(fl.InputError, match=r"character 4: this '\(' is never closed"):
        A.grid.field("sin(x")


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    "check", [edges_on_ranks, times_on_ranks, files_on_ranks, functions_on_ranks, messages_on_ranks]
)
def test_right_values(check, ranks):
    if check is files_on_ranks:
        write_files()
    if check is edges_on_ranks:
        pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    on_ranks(ranks, check)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("count", ["1e9", "1e6"])
def test_a_huge_count_is_named(count, ranks):
    write(POISSON_CASE.replace("poisson", "eigen").replace('f = "1 + x^2 - y"', f"count = {count}"))
    assert "ower count" in the_error(run("--set", "grid.n=3000", ranks=ranks, code=2))


def test_ranks_with_one_row_each_find_a_mean():
    on_ranks(3, one_row_on_ranks)


def one_row_on_ranks():
    with pytest.raises(fl.InputError, match="node by node"):
        fl.Grid(SQUARE, 4).field(lambda x, y: x - x.mean())
    assert fl.Grid(SQUARE, 4).field(lambda x, y: x + 1).sum() == 9


@given(
    st.integers(-3000, 3000), st.sampled_from([10, 20, 50, 100]), st.integers(1, 4), st.booleans()
)
def test_edges_agree_with_whole_numbers(shift, n, reach, closed):
    """In whole multiples of h, the same conditions are exact."""
    middle, sign = shift / 10, "<=" if closed else "<"
    grid = fl.Grid([(middle - 0.5, middle + 0.5), (-0.5, 0.5)], n)
    i, j = np.ix_(*[np.arange(1, n) - n // 2] * 2)
    r, k, x = reach / 10, reach * n // 10, f"(x - {middle})"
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


@given(st.integers(1, 9), st.integers(1, 12), st.sampled_from([10, 7, 3000]), st.booleans())
def test_no_function_is_called_outside_the_run(stride, steps, unit, damped):
    dt, end, times = stride / unit, stride * steps / unit, []

    def timed(x, t):
        times.append(t)
        return 0 * x

    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 6), 1, domain="x < 0.7")
    options = {"exterior": timed, "exact": timed, "output": fl.Output("out", overwrite=True)}
    fl.solve_allen_cahn(A, 0, delta=9, dt=dt, end=end, damped_start=damped, far_field=0, **options)
    fl.solve_reaction_diffusion(A, 0, lambda u, t: timed(u, t), dt=dt, end=end, **options)
    assert (min(times), max(times)) == (0, end)


@pytest.mark.parametrize("by_script", [False, True])
def test_a_stored_run_goes_on_with_the_nodes_that_it_began_with(by_script):
    """The first release stopped it after one step, with the edge's nodes inside on one side."""
    shutil.copytree(TESTS / "data" / "format-1" / "lopsided", "out")
    with open_file("out/checkpoints/step-0000000001.h5") as file:
        mask = file["inside"][...]
    assert (mask != mask[::-1]).any()
    grid, stepping = fl.Grid(SQUARE, 20), {"dt": 0.1, "end": 0.3}
    source = np.broadcast_to(grid.coordinates[0] > 0.2, grid.shape)
    expected = fl.solve_reaction_diffusion(
        fl.FractionalLaplacian(grid, 1.5, domain=mask), 1, source, **stepping
    )
    if by_script:
        A = fl.FractionalLaplacian(grid, 1.5, domain=lambda x, y: (abs(x) < 0.3) & (abs(y) < 0.3))
        fl.solve_reaction_diffusion(A, 1, lambda u, x, y: x > 0.2, output="out", **stepping)
    else:
        fraclap("resume", "out", "--wall-time", "0.001", ranks=3, code=75)
        fraclap("resume", "out", "--no-plot")
    np.testing.assert_allclose(solution(), expected.u, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reaction": "sqrt(0.25 - t)"}, r"At t = 0\.3, the reaction must be finite"),
        ({"exterior": "log(0.25 - t)"}, r"At t = 0\.3, exterior must be finite"),
        ({"reaction": "u^2", "max_iterations": 1}, "Raise max_iterations"),
        ({"reaction": "u^2", "rtol": 1e-19}, "Set rtol"),
        ({"reaction": "-9*sign(u)"}, "fail too.*jumps"),
        ({"reaction": "100*u^3"}, "fail too.*blows up"),
    ],
)
def test_a_smaller_dt_is_advised_only_where_it_helps(options, message):
    A = fl.FractionalLaplacian(fl.Grid(SQUARE, 16), 1, domain="x < 0.5")
    with pytest.raises(fl.ConvergenceError, match=message) as failure:
        fl.solve_reaction_diffusion(A, 1, dt=0.1, end=1, **options)
    assert "Try dt" not in str(failure.value)


def test_printed_commands_can_be_pasted():
    write(POISSON_CASE)
    name = "it's a $run"
    run("--wall-time", "0.001", to=name, code=75)
    queued = ("--slurm", "--no-submit", "--launcher", "srun")
    for printed, path in (
        (fraclap("status", name).out, name),
        (
            fraclap("scaling", "run", "case.toml", "-o", "a study", "--ranks", 1, *queued).out,
            "a study",
        ),
        (fraclap("example", "drum", "-o", "my case.toml").out, "my case.toml"),
    ):
        assert path in shlex.split(printed.rpartition(": ")[2])
