"""TIFF files of every type, byte order, compression and orientation give what was saved in them."""

import io
import itertools
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import fraclap_mpi as fl
from fraclap_mpi.grid.mesh import Mesh

ROWS, COLUMNS = 19, 35  # so that strips and tiles end beyond the image
TYPES = ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]
LAYOUTS = [{"rowsperstrip": 8}, {"tile": (16, 32)}]
CODES = {"tiff_lzw": 5, "tiff_adobe_deflate": 8, "packbits": 32773}


def pixels(dtype):
    """Random pixels from the whole range of a type."""
    random, shape = np.random.default_rng(0), (ROWS, COLUMNS)
    if dtype[0] == "f":
        return random.normal(size=shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def levels(array):
    """The values that the manual gives to pixels."""
    return array / {"u1": 255, "u2": 65535}.get(array.dtype.str[1:], np.float64(1))


def seen(path, shape=(ROWS, COLUMNS), as_mask=False):
    """The field from an image of this shape, indexed [row, column] as a viewer shows it."""
    mesh = Mesh([(0, shape[1] + 1), (0, shape[0] + 1)], max(shape) + 1)
    block = tuple(slice(0, count) for count in mesh.shape)
    return fl.FieldFile(path).read(mesh, block, "f", as_mask).T[::-1]


def compress_with_libtiff(path, compression):
    """Compress the strips or tiles of a file that tifffile has deflated, with another codec."""
    with tifffile.TiffFile(path, mode="r+b") as file:
        page, offsets, counts = file.pages[0], [], []
        for data, _ in list(file.filehandle.read_segments(page.dataoffsets, page.databytecounts)):
            raw, packed = zlib.decompress(data), io.BytesIO()
            Image.frombytes("L", (len(raw), 1), raw).save(packed, "tiff", compression=compression)
            tags = Image.open(packed).tag_v2
            file.filehandle.seek(0, 2)
            offsets.append(file.filehandle.tell())
            counts.append(tags[279][0])
            file.filehandle.write(packed.getvalue()[tags[273][0] :][: counts[-1]])
        kind = "Tile" if page.is_tiled else "Strip"
        page.tags[f"{kind}Offsets"].overwrite(offsets)
        page.tags[f"{kind}ByteCounts"].overwrite(counts)
        page.tags["Compression"].overwrite(CODES[compression])


@pytest.mark.parametrize("dtype", TYPES)
def test_every_type_is_read_in_every_byte_order_and_compression(dtype):
    array = pixels(dtype)
    predictors = [None] if dtype[0] == "f" or dtype[1] == "8" else [None, True]
    for order, layout, predictor in itertools.product("<>", LAYOUTS, predictors):
        tifffile.imwrite("f.tif", array, byteorder=order, bigtiff=True, **layout)
        np.testing.assert_array_equal(seen("f.tif"), levels(array))
        options = {"byteorder": order, "predictor": predictor, **layout}
        tifffile.imwrite("f.tif", array, compression="zlib", **options)
        expected = levels(tifffile.imread("f.tif"))
        np.testing.assert_array_equal(seen("f.tif"), expected)
        compress_with_libtiff("f.tif", "tiff_lzw")
        np.testing.assert_array_equal(seen("f.tif"), expected, err_msg=str(options))


@pytest.mark.parametrize("compression", CODES)
@pytest.mark.parametrize("predictor", [1, 2, 3])
def test_the_predictors_of_libtiff_are_undone_on_floats(compression, predictor):
    tags = {} if compression == "packbits" else {317: predictor}
    Image.fromarray(pixels("f4")).save("f.tif", compression=compression, tiffinfo=tags)
    np.testing.assert_array_equal(seen("f.tif"), pixels("f4"))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_oriented_page_is_read_as_viewers_show_it(orientation):
    grey = pixels("u1")
    image = Image.fromarray(grey)
    image.getexif()[274] = orientation
    image.info["exif"] = image.getexif().tobytes()
    upright = np.asarray(ImageOps.exif_transpose(image))
    tag = {"extratags": [(274, "H", 1, orientation)]}
    tifffile.imwrite("grey.tif", grey, **tag)
    tifffile.imwrite("double.tif", grey / 255, byteorder=">", compression="zlib", **tag)
    tifffile.imwrite("rgb.tif", np.dstack([grey] * 3), photometric="rgb", **tag)
    for mode, compression in (("L", "tiff_lzw"), ("RGBA", "tiff_lzw"), ("P", None)):
        plain = Image.fromarray(grey).convert(mode)
        plain.save(f"{mode}.tif", compression=compression, tiffinfo={274: orientation})
    for path in Path().glob("*.tif"):
        np.testing.assert_array_equal(seen(path, upright.shape), upright / 255, err_msg=path.name)


@pytest.mark.parametrize(
    ("dtype", "value", "text"),
    [
        ("f4", -9999, "-9999"),
        ("f4", -9999.9, "-9999,9"),
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
        ("f8", np.finfo("f8").min, "-1.7976931348623157e+308"),
        ("f8", np.nan, "nan"),
        ("i2", -9999, "-9999.0"),
        ("u2", 0, "0"),
    ],
)
def test_gdals_nodata_is_missing_in_a_field_and_outside_in_a_mask(dtype, value, text):
    array = np.ones((ROWS, COLUMNS), dtype)
    array[2, 3:7] = value
    has_data = array == 1
    tifffile.imwrite("f.tif", array, extratags=[(42113, "s", 0, text)])
    np.testing.assert_array_equal(seen("f.tif"), np.where(has_data, 1, np.nan))
    np.testing.assert_array_equal(seen("f.tif", as_mask=True), has_data)


def test_white_at_zero_is_inverted():
    for dtype in ("u1", "u2"):
        tifffile.imwrite("f.tif", pixels(dtype), photometric="miniswhite")
        np.testing.assert_allclose(seen("f.tif"), 1 - levels(pixels(dtype)), atol=1e-15)


def test_pixels_of_one_bit_keep_their_values():
    bits = pixels("u1") > 99
    for compression in (None, "group4", "tiff_lzw"):
        Image.fromarray(bits).save("f.tif", compression=compression)
        np.testing.assert_array_equal(seen("f.tif"), bits)
    tifffile.imwrite("f.tif", bits)
    np.testing.assert_array_equal(seen("f.tif"), bits)


def test_several_bands_of_numbers_and_damaged_strips_are_refused():
    bands = np.zeros((ROWS, COLUMNS, 2), "f4")
    tifffile.imwrite("f.tif", bands, photometric="minisblack", planarconfig="contig")
    with pytest.raises(fl.InputError, match=r"2 x 32 bits.*Save one channel"):
        seen("f.tif")
    for compression in (None, "zlib"):
        tifffile.imwrite("f.tif", pixels("f8"), compression=compression)
        Path("f.tif").write_bytes(Path("f.tif").read_bytes()[:-900])
        with pytest.raises(fl.InputError, match="Save it again"):
            seen("f.tif")
