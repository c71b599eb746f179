"""One field, saved in every format and layout by the libraries that users have.

Each writer gets a path, values indexed [ix, iy, iz] between 0 and 1 in steps of 1/255, and the
coordinates along each axis.
"""

import numpy as np
import pandas as pd
import scipy.sparse
import tifffile
import xarray as xr
from PIL import Image
from scipy.io import savemat

from fraclap_mpi.storage.hdf5 import load_h5py

# By file name: the writer, its numbers of axes, and whether the file has coordinates.
WRITERS = {}


def writer(name, ndims=(1, 2, 3), has_coordinates=False):
    """Register the decorated function in WRITERS."""

    def register(function):
        WRITERS[name] = function, ndims, has_coordinates
        return function

    return register


def named(axes):
    return dict(zip("xyz", axes, strict=False))


def labelled(u, axes):
    """The values as an xarray with named coordinates."""
    return xr.DataArray(u, named(axes), list(named(axes)), name="f")


def backwards(u, axes):
    """The labelled array with the last axis first, and x falling."""
    return labelled(u, axes).transpose().isel(x=slice(None, None, -1))


def points(u, axes):
    """A table with one row for each node: its coordinates and its value."""
    return labelled(u, axes).to_dataframe().reset_index()


def shuffled(u, axes):
    """The table of points with its rows in random order and its columns reversed."""
    return points(u, axes).sample(frac=1, random_state=0).iloc[:, ::-1]


def meshgrid(u, axes, **options):
    """The values and coordinates as MATLAB's meshgrid arranges them, with y first."""
    arrays = np.meshgrid(*axes, **options)
    return {"F": u.swapaxes(0, 1), **dict(zip("XYZ", arrays, strict=False))}


def as_seen(u, white=None):
    """An image stack: pages of rows, the top one first, scaled to `white` if given."""
    pages = np.atleast_3d(u).T[:, ::-1]
    return np.ascontiguousarray(
        pages if white is None else np.round(pages * white).astype(np.min_scalar_type(white))
    )


def images(u, white=255):
    return [Image.fromarray(page) for page in as_seen(u, white)]


def matlab_73(path, fill, title=b"MATLAB 7.3 MAT-file"):
    """Write an HDF5 file with MATLAB's header, which `fill` gives its contents."""
    with load_h5py().File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as file:
        file.write(title.ljust(124) + b"\0\2IM")


PACKED = {"dtype": "i2", "scale_factor": 1 / 255, "add_offset": 100 / 255, "_FillValue": -999}
TIME = {"time": [0.5]}


@writer("a.npy")
def _(p, u, x):
    np.save(p, np.asfortranarray(u))


@writer("a.npz")
def _(p, u, x):
    np.savez(p, u, alpha=1.5)


@writer("xyz.npz", has_coordinates=True)
def _(p, u, x):
    np.savez_compressed(p, u=u.T, **named(x))


@writer("meshgrid.npz", (2, 3), has_coordinates=True)
def _(p, u, x):
    np.savez(p, **meshgrid(u, x))


@writer("sparse meshgrid.npz", (3,), has_coordinates=True)
def _(p, u, x):
    np.savez(p, **meshgrid(u, x, sparse=True))


@writer("sparse.npz", (2,))
def _(p, u, x):
    scipy.sparse.save_npz(p, scipy.sparse.csr_matrix(u))


@writer("a.mat")
def _(p, u, x):
    savemat(p, {"u": u, "note": "text"})


@writer("v4.mat", (1, 2))
def _(p, u, x):
    savemat(p, {"u": u}, format="4")


@writer("meshgrid.mat", (2, 3), has_coordinates=True)
def _(p, u, x):
    savemat(p, meshgrid(u, x), do_compression=True)


@writer("struct.mat", has_coordinates=True)
def _(p, u, x):
    savemat(p, {"s": {"n": "a", "t": {"u": u, **named(x)}}}, do_compression=True)


@writer("cell.mat", (2, 3))
def _(p, u, x):
    savemat(p, {"c": np.array([u, "text"], object)})


@writer("sparse.mat", (2,))
def _(p, u, x):
    savemat(p, {"u": scipy.sparse.csc_matrix(u)})


@writer("struct 73.mat", (2, 3), has_coordinates=True)
def _(p, u, x):
    matlab_73(p, lambda f: f.create_group("s").update({k: v.T for k, v in meshgrid(u, x).items()}))


@writer("early 73.mat", (2, 3))
def _(p, u, x):
    matlab_73(p, lambda file: file.update(u=u.T), title=b"MATLAB 7.0 MAT-file")


@writer("4.nc", has_coordinates=True)
def _(p, u, x):
    backwards(u, x).to_netcdf(p, engine="h5netcdf")


@writer("3.nc", has_coordinates=True)
def _(p, u, x):
    backwards(u, x).to_netcdf(p, engine="scipy")


@writer("packed.nc", (2, 3), has_coordinates=True)
def _(p, u, x):
    backwards(u, x).expand_dims(TIME).to_netcdf(p, engine="h5netcdf", encoding={"f": PACKED})


@writer("packed 3.nc", (2, 3), has_coordinates=True)
def _(p, u, x):
    backwards(u, x).expand_dims(TIME).to_netcdf(p, engine="scipy", encoding={"f": PACKED})


@writer("names only.nc", (2, 3))
def _(p, u, x):
    xr.DataArray(u, dims=list(named(x))).transpose().to_netcdf(p, engine="h5netcdf")


@writer("earth.nc", (2,), has_coordinates=True)
def _(p, u, x):
    backwards(u, x).rename(x="lon", y="lat").to_netcdf(p, engine="h5netcdf")


@writer("units.nc", (2, 3), has_coordinates=True)
def _(p, u, x):
    array = backwards(u, x)
    for axis, units in zip(named(x), ("degrees_east", "degrees_north", "hPa"), strict=False):
        array[axis].attrs["units"] = units
    array.rename(dict(zip(named(x), "cab", strict=False))).to_netcdf(p, engine="h5netcdf")


@writer("standard names.nc", (1, 2), has_coordinates=True)
def _(p, u, x):
    array = backwards(u, x)
    for axis in named(x):
        array[axis].attrs["standard_name"] = f"projection_{axis}_coordinate"
    array.rename(dict(zip(named(x), "ba", strict=False))).to_netcdf(p, engine="scipy")


@writer("a.txt", (1, 2))
def _(p, u, x):
    np.savetxt(p, u, header="a title")


@writer("a.csv.gz", (1, 2))
def _(p, u, x):
    np.savetxt(p, u, delimiter=",")


@writer("index.csv", (1, 2))
def _(p, u, x):
    pd.DataFrame(u).to_csv(p)


@writer("index.tsv", (1, 2))
def _(p, u, x):
    pd.DataFrame(u).to_csv(p, sep="\t")


@writer("header.csv", (1, 2))
def _(p, u, x):
    pd.DataFrame(u).to_csv(p, index=False)


@writer("german.csv", (1, 2))
def _(p, u, x):
    pd.DataFrame(u).to_csv(p, sep=";", decimal=",")


@writer("names.csv", (2,))
def _(p, u, x):
    pd.DataFrame(u).add_prefix("c").to_csv(p)


@writer("pivot.csv", (2,), has_coordinates=True)
def _(p, u, x):
    backwards(u, x).to_pandas().to_csv(p)


@writer("x only.csv", (2,))
def _(p, u, x):
    pd.DataFrame(u, pd.Index(x[0], name="x")).to_csv(p)


@writer("remarks.csv", has_coordinates=True)
def _(p, u, x):
    header, *lines = points(u, x).assign(remark="fine").to_csv(index=False).splitlines()
    p.write_text("\n".join(["A title", header, "m," * u.ndim + "K,-", *lines]))


@writer("labels.csv", (2,), has_coordinates=True)
def _(p, u, x):
    pd.DataFrame(u, *x).to_csv(p)


@writer("points.csv", has_coordinates=True)
def _(p, u, x):
    points(u, x).to_csv(p, index=False)


@writer("shuffled.csv", has_coordinates=True)
def _(p, u, x):
    shuffled(u, x).to_csv(p)


@writer("points.txt", has_coordinates=True)
def _(p, u, x):
    np.savetxt(p, points(u, x), header=" ".join(f"{n} (m)" for n in points(u, x)))


@writer("index.xlsx", (1, 2))
def _(p, u, x):
    pd.DataFrame(u).to_excel(p)


@writer("bare.xlsx", (1, 2))
def _(p, u, x):
    pd.DataFrame(u).to_excel(p, header=False, index=False, startrow=2, startcol=1)


@writer("pivot.xlsx", (2,), has_coordinates=True)
def _(p, u, x):
    backwards(u, x).to_pandas().to_excel(p)


@writer("points.xlsx", has_coordinates=True)
def _(p, u, x):
    shuffled(u, x).to_excel(p, index=False)


@writer("8.png", (2,))
def _(p, u, x):
    images(u)[0].save(p)


@writer("16.png", (2,))
def _(p, u, x):
    images(u, 65535)[0].save(p)


@writer("rgba.png", (2,))
def _(p, u, x):
    images(u)[0].convert("RGBA").save(p)


@writer("a.bmp", (2,))
def _(p, u, x):
    images(u)[0].save(p)


@writer("a.pgm", (2,))
def _(p, u, x):
    images(u)[0].save(p)


@writer("a.gif", (2, 3))
def _(p, u, x):
    images(u)[0].save(p, save_all=True, append_images=images(u)[1:])


@writer("lzw.tif", (2, 3))
def _(p, u, x):
    images(u, 65535)[0].save(
        p, save_all=True, append_images=images(u, 65535)[1:], compression="tiff_lzw"
    )


@writer("imagej.tif", (2, 3))
def _(p, u, x):
    tifffile.imwrite(p, as_seen(u, 65535), imagej=True, metadata={"axes": "ZYX"})


@writer("float.tif", (2, 3))
def _(p, u, x):
    tifffile.imwrite(p, as_seen(u), photometric="minisblack", compression="zlib")


@writer("slices", (3,))
def slices(path, u, axes):
    path.mkdir()
    for index, image in enumerate(images(u), start=8):
        image.save(path / f"slice {index}.png")


@writer("sparse 73.mat", (2,))
def sparse_73(path, u, axes):
    def fill(file):
        matrix, group = scipy.sparse.csc_matrix(u), file.create_group("u")
        group.update(
            data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8")
        )
        group.attrs["MATLAB_sparse"] = len(u)

    matlab_73(path, fill)
