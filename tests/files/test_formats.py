"""A file is read as it describes itself, or refused with the cause."""

import os
import signal
import struct
import sys
import tempfile
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.interpolate import RegularGridInterpolator
from support import FRACLAP, POISSON_CASE, Job, on_ranks, write
from writers import WRITERS, as_seen, labelled

import fraclap_mpi as fl
from fraclap_mpi.files import placement
from fraclap_mpi.grid.mesh import Mesh

GRID = [(0, 1), (0, 0.625)], 8
VALUES = np.arange(28.0).reshape(7, 4) / 4
AXES = np.arange(1, 8) / 8, np.arange(1, 5) / 8


def asymmetric_field(shape, seed):
    """A mesh, random values on it and its axes, so that any flip or transposition shows."""
    mesh = Mesh(
        [(a, a + (count + 1) / 10) for a, count in zip((-0.3, 2, 0), shape, strict=False)],
        max(shape) + 1,
    )
    values = np.random.default_rng(seed).integers(0, 256, shape) / 255
    return mesh, values, [mesh.axis(axis) for axis in range(mesh.ndim)]


def read(path, mesh, block=None, **options):
    """One block of a file's values on a mesh: by default, all of them."""
    block = block or tuple(slice(0, count) for count in mesh.shape)
    return fl.FieldFile(path, **options).read(mesh, block, "f")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.slow) if n.endswith(".xlsx") else n for n in WRITERS],
)
@settings(max_examples=8)
@given(
    st.lists(st.integers(3, 12), min_size=3, max_size=3, unique=True), st.integers(0, 99), st.data()
)
def test_an_asymmetric_field_reads_back_equal(name, counts, seed, data):
    """Whole, by the block, and interpolated to a finer mesh if the file has coordinates."""
    save, ndims, has_coordinates = WRITERS[name]
    for ndim in ndims:
        mesh, values, axes = asymmetric_field(counts[:ndim], seed)
        path = Path(tempfile.mkdtemp(dir="."), name)
        save(path, values, axes)
        starts = [data.draw(st.integers(0, count - 1)) for count in mesh.shape]
        block = tuple(
            slice(s, data.draw(st.integers(s + 1, n)))
            for s, n in zip(starts, mesh.shape, strict=True)
        )
        np.testing.assert_allclose(read(path, mesh), values, rtol=0, atol=3e-16)
        np.testing.assert_allclose(read(path, mesh, block), values[block], rtol=0, atol=3e-16)
        if has_coordinates:
            other = Mesh(mesh.box, data.draw(st.integers(mesh.n, 30)))
            shapes = [sorted(n + boundary for n in other.shape) for boundary in (0, 2)]
            if name == "labels.csv" and sorted(n + 1 for n in values.shape) in shapes:
                # With its labels the table has this grid's shape, so it could be values with a gap.
                with pytest.raises(fl.InputError, match="cell 1 is empty"):
                    read(path, other)
                continue
            nodes = tuple(np.meshgrid(*map(other.axis, range(ndim)), indexing="ij"))
            interpolant = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
            np.testing.assert_allclose(read(path, other), interpolant(nodes), atol=1e-12)


def every_format_on_ranks():
    placement._PIECE_ITEMS = 1
    for ndim in (2, 3):
        mesh, values, _ = asymmetric_field((9, 7, 5)[:ndim], seed=0)
        grid = fl.Grid(mesh.box, mesh.n, decomposition="pencil")
        for path in Path(str(ndim)).iterdir():
            np.testing.assert_allclose(grid.field(path), values, atol=1e-15, err_msg=path.name)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [3, 4])
def test_every_format_reads_back_equal_on_ranks(ranks):
    for name, (save, ndims, _) in WRITERS.items():
        for ndim in {2, 3} & set(ndims):
            Path(str(ndim)).mkdir(exist_ok=True)
            save(Path(str(ndim), name), *asymmetric_field((9, 7, 5)[:ndim], seed=0)[1:])
    on_ranks(ranks, every_format_on_ranks)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("suffix", ["h5", "npy", "mat", "csv", "tsv", "txt"])
def test_what_a_field_saves_is_read_back(ndim, suffix):
    u = fl.Grid([(0, 1)] * ndim, 6).field("noise(1)")
    u.save(f"u.{suffix}")
    np.testing.assert_array_equal(u.grid.field(Path(f"u.{suffix}")), u)


@pytest.mark.slow
def test_files_of_the_netcdf_library_are_read_with_their_missing_values():
    """They are written in a process of its own, since that library brings another HDF5."""
    program = """if True:
        import netCDF4, numpy as np
        for kind in ("NETCDF4", "NETCDF3_64BIT_OFFSET"):
            with netCDF4.Dataset(kind, "w", format=kind) as file:
                for name, count in (("time", None), ("row", 4), ("column", 7), ("sides", 2)):
                    file.createDimension(name, count)
                for name, letter, count in (("row", "Y", 4), ("column", "X", 7)):
                    axis = file.createVariable(name, "f4", name)
                    axis[:] = np.arange(1, count + 1) / 8
                    axis.axis, axis.bounds = letter, name + "s"
                    file.createVariable(name + "s", "f4", (name, "sides"))
                u = file.createVariable("u", "f4", ("time", "row", "column"), zlib=True)
                u.valid_max, u.missing_value = np.float32(6.6), np.float32(0.25)
                u[0, :, :6] = np.arange(24.0).reshape(6, 4).T / 4
                u[0, 1:, 6] = [6.25, 6.5, 6.75]
    """
    Job(sys.executable, "-c", program).finish()
    expected = np.where(np.isin(VALUES, (0.25, 6, 6.75)), np.nan, VALUES)
    for name in ("NETCDF4", "NETCDF3_64BIT_OFFSET"):
        np.testing.assert_array_equal(read(name, Mesh(*GRID)), expected)
    with pytest.raises(
        fl.InputError, match=r"f must be finite, but is nan at x = 0\.125, y = 0\.25"
    ):
        fl.solve_poisson(fl.FractionalLaplacian(fl.Grid(*GRID), 1), Path("NETCDF4"))


def test_explicit_axes_override_names_and_coordinates(caplog):
    mesh, array = Mesh(*GRID), labelled(VALUES, AXES)
    array.T.to_netcdf("named.nc", engine="h5netcdf")
    array.rename(x="r", y="s").T.to_netcdf("strange.nc", engine="h5netcdf")
    for name in ("named.nc", "strange.nc"):
        np.testing.assert_array_equal(read(name, mesh, axes="yx"), VALUES)
    assert not caplog.text
    array.assign_coords(x=1000 * array.x).to_netcdf("millimetres.nc", engine="h5netcdf")
    np.testing.assert_array_equal(read("millimetres.nc", mesh, axes="xy"), VALUES)
    assert "node by node" in caplog.text


def test_a_result_transposed_by_xarray_is_read_from_a_file_and_from_memory():
    grid = fl.Grid(*GRID)
    grid.field(VALUES).save("u.h5")
    with xr.open_dataset("u.h5", engine="h5netcdf") as data:
        turned = data[["u"]].transpose().load()
    turned.to_netcdf("turned.nc", engine="h5netcdf")
    for source in (Path("turned.nc"), turned.u):
        np.testing.assert_array_equal(grid.field(source), VALUES)


def test_rounded_coordinates_still_mean_the_nodes():
    mesh, values, _ = asymmetric_field((11, 6), seed=1)
    mesh = Mesh([(0, 1), (0, 7 / 12)], 12)
    table = labelled(values, [mesh.axis(axis).round(4) for axis in (0, 1)]).to_dataframe()
    table.to_csv("f.csv")
    np.testing.assert_array_equal(read("f.csv", mesh), values)


@pytest.mark.parametrize(
    "y",
    [np.geomspace(1, 1.625, 30) - 1, (np.arange(10) + 0.5) / 16, np.arange(-3, 9) / 8],
    ids=["stretched", "cell centres", "ghost cells"],
)
def test_the_grids_of_other_codes_are_interpolated(y):
    x, grid = np.linspace(0, 1, 50), fl.Grid(GRID[0], 40)
    labelled(x[:, None] * y, (x, y)).T.to_netcdf("f.nc", engine="h5netcdf")
    np.savez("edges.npz", f=x[:, None] * np.convolve(y, [0.5, 0.5], "valid"), x=x, y=y)
    np.testing.assert_allclose(grid.field(Path("f.nc")), grid.field("x*y"), atol=1e-15)
    coarse = fl.Grid(*GRID)
    np.testing.assert_allclose(coarse.field(Path("edges.npz")), coarse.field("x*y"), atol=1e-15)


def test_a_mask_with_coordinates_fits_any_grid():
    x = np.linspace(-1, 1, 200)
    np.savez("disc.npz", x=x, y=x, inside=np.hypot(*np.meshgrid(x, x)) < 0.8)
    grid = fl.Grid([(-1, 1)] * 2, 14)
    u = fl.solve_poisson(fl.FractionalLaplacian(grid, 1, domain=Path("disc.npz")), 1).u
    assert ((u > 0) == grid.field("hypot(x, y) < 0.8")).all()


def test_a_stack_of_truth_values_is_a_mask():
    grid = fl.Grid([(0, 1), (0, 1), (0, 0.75)], 8)
    inside = grid.field("x + 2*y < 3*z").gather() == 1
    tifffile.imwrite("mask.tif", as_seen(inside))
    u = fl.solve_poisson(fl.FractionalLaplacian(grid, 1, domain=Path("mask.tif")), 1).u
    np.testing.assert_array_equal(u > 0, inside)


def test_a_column_or_a_sheet_is_chosen_by_name():
    table = labelled(VALUES, AXES).to_dataframe().reset_index().assign(g=lambda t: 2 * t.f)
    table.to_csv("f.csv")
    with pd.ExcelWriter("f.xlsx") as book:
        table.to_excel(book, sheet_name="points")
        pd.DataFrame(2 * VALUES).to_excel(book, sheet_name="matrix")
    for name, dataset in (("f.csv", "g"), ("f.xlsx", "points/g"), ("f.xlsx", "matrix")):
        np.testing.assert_array_equal(read(name, Mesh(*GRID), dataset=dataset), 2 * VALUES)
        with pytest.raises(fl.InputError, match="dataset ="):
            read(name, Mesh(*GRID))


def png_header(path, side):
    """Write a PNG file that declares side × side pixels, and holds hardly any."""

    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(bytes(side))))


def netcdf(array):
    return lambda path: array.to_netcdf(path, engine="h5netcdf")


def text(*lines):
    return lambda path: path.write_text("\n".join(lines) + "\n")


ROW = "1.5,2,3,4"
TABLE = labelled(VALUES, AXES).to_dataframe().reset_index()
REFUSALS = {
    "runs from 0.125 to 0.5.*covers the box": netcdf(labelled(VALUES, AXES)[:4]),
    "axes time, x, y": netcdf(labelled(VALUES, AXES).expand_dims(time=2)),
    "called r, s.*axes = .yx. if r is y": netcdf(labelled(VALUES, AXES).rename(x="r", y="s")),
    "neither rise nor fall": netcdf(labelled(VALUES, AXES)[[0, 2, 1, 3, 4, 5, 6]]),
    "turned or curved": lambda p: np.savez(p.open("wb"), u=VALUES, x=VALUES),
    "27 points do not fill": lambda p: TABLE.drop(5).to_csv(p),
    "Line 30 repeats": lambda p: pd.concat([TABLE, TABLE[5:6]]).to_csv(p),
    "numbered out of order": lambda p: pd.DataFrame(VALUES)[::-1].to_csv(p),
    "Line 3: 'x7' in cell 2": text(ROW, ROW, "1,x7,3,4", *[ROW] * 4),
    "Line 4: '#N/A' in cell 4": text(*[ROW] * 3, "1,2,3,#N/A", *[ROW] * 3),
    "Line 7 .* cell 4 is empty": text(*[ROW] * 6, "1,2,3,"),
    "Line 2: cell 2 is empty": text("1\t2\t3\t4", "1\t\t3\t4", *["1\t2\t3\t4"] * 5),
    "Line 1: cell 1 is empty": text(",2.5,3,4", *[ROW] * 6),
    "Line 1: 'NA' in cell 1": text("NA,NA,NA,4", *[ROW] * 6),
    "Line 2: '1_0'": text(ROW, "1_0,2,3,4", *[ROW] * 5),
    "Line 7: '12.000' may hold a decimal point": text(*["1,5;2;3;4"] * 6, "1;12.000;3;4"),
    "in colour": lambda p: Image.new("RGB", (7, 4), "red").save(p, "png"),
    "one channel": lambda p: tifffile.imwrite(p, np.zeros((2, 4, 7), "u1"), imagej=True),
    r"\(7, 4, 5\).*number of axes": lambda p: tifffile.imwrite(p, np.zeros((5, 4, 7))),
    "900000000 pixels, and the limit": lambda p: png_header(p, 30000),
    "12000 x 12000 pixels, and the limit": lambda p: png_header(p, 12000),
    "cannot read .* Save it again": lambda p: png_header(p, 100),
    "Line 1 is longer than the limit": lambda p: p.write_bytes(b"1," * 15_000_000),
    "Save the sheet as .xlsx": lambda p: p.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause_in_little_memory(message):
    REFUSALS[message](Path("f"))
    tracemalloc.start()
    with pytest.raises(fl.InputError, match=message):
        read("f", Mesh(*GRID))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6


def test_labels_other_than_0_and_1_are_no_mask():
    Image.fromarray(np.arange(28, dtype="u1").reshape(4, 7) % 4).save("labels.png")
    with pytest.raises(fl.InputError, match="brightest level is 3 of 255"):
        fl.FractionalLaplacian(fl.Grid(*GRID), 1, domain=Path("labels.png"))


@pytest.mark.slow
def test_sigterm_ends_the_reading_of_a_slow_file():
    os.mkfifo("f.csv")
    write(POISSON_CASE.replace('"1 + x^2 - y"', '{ file = "f.csv" }'))
    job = Job(*FRACLAP, "run", "case.toml")
    with open("f.csv", "w"):  # returns once the job reads
        job.process.send_signal(signal.SIGTERM)
        assert "while reading" in job.finish(75).err


@pytest.mark.parametrize("names", [("xh", "yh"), ("nav_lon", "nav_lat"), ("XLONG", "XLAT")])
def test_coordinates_that_a_variable_declares_are_used(names):
    grid = fl.Grid([(0, 1)] * 2, 8)
    x, y = np.meshgrid(grid.axis(0), grid.axis(1)[::-1])

    def read(x):
        axes = {name: (("ny", "nx"), values) for name, values in zip(names, (x, y), strict=True)}
        others = {"area": (("ny", "nx"), x * y), "year": 2000}
        data = xr.Dataset({"s": (("ny", "nx"), x + 10 * y)}, {**axes, **others})
        data.to_netcdf("s.nc", engine="scipy")
        return grid.field(fl.FieldFile("s.nc", dataset="s")).local

    np.testing.assert_allclose(read(x), grid.field("x + 10*y").local)
    with pytest.raises(fl.InputError, match="turned or curved"):
        read(x + 0.1 * y)
