"""PNG files of every bit depth and kind of transparency are read as they look on black."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fraclap_mpi as fl

GREY, RGB, PALETTE, GREY_ALPHA, RGB_ALPHA = 0, 2, 3, 4, 6
GRID = [(0, 1), (0, 0.625)], 8


def write_png(samples, bits, colour_type, **chunks):
    """Write f.png from samples[row, column, channel]. Pillow cannot write most of these kinds."""
    digits = (samples.reshape(len(samples), -1, 1) >> np.arange(bits)[::-1]) & 1
    rows = np.packbits(digits.reshape(len(samples), -1), axis=1)
    header = struct.pack(">IIBBBBB", 7, 4, bits, colour_type, 0, 0, 0)
    data = zlib.compress(np.pad(rows, [(0, 0), (1, 0)]).tobytes())
    content = b"\x89PNG\r\n\x1a\n"
    for kind, body in {"IHDR": header, **chunks, "IDAT": data, "IEND": b""}.items():
        named = kind.encode() + body
        content += struct.pack(">I", len(body)) + named + struct.pack(">I", zlib.crc32(named))
    Path("f.png").write_bytes(content)


def levels(bits, seed=0):
    return np.random.default_rng(seed).integers(0, 2**bits, (4, 7))


def seen():
    """The field from f.png, indexed [row, column] as a viewer shows it."""
    return fl.Grid(*GRID).field(Path("f.png")).local.T[::-1]


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_a_transparent_grey_level_is_0(bits):
    grey = levels(bits)
    write_png(grey, bits, GREY)
    by_pillow = np.asarray(Image.open("f.png")) / {1: 1, 16: 65535}.get(bits, 255)
    np.testing.assert_array_equal(seen(), by_pillow)
    for level in np.unique(grey)[[0, 1, -1]]:
        write_png(grey, bits, GREY, tRNS=struct.pack(">H", level))
        np.testing.assert_array_equal(seen(), np.where(grey == level, 0, by_pillow))


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("alphas", [b"", b"\xff\0", b"\x80\x40"])
def test_a_palette_is_read_with_its_transparency(bits, alphas):
    palette = np.linspace(255, 40, 2**bits).astype("u1").repeat(3).tobytes()
    write_png(levels(bits), bits, PALETTE, PLTE=palette, **({"tRNS": alphas} if alphas else {}))
    rgba = np.asarray(Image.open("f.png").convert("RGBA")) / 255
    np.testing.assert_allclose(seen(), rgba[..., 0] * rgba[..., 3], rtol=0, atol=0.51 / 255)


@pytest.mark.parametrize(("colour_type", "channels"), [(GREY_ALPHA, 1), (RGB_ALPHA, 3)])
def test_an_alpha_channel_scales_the_levels(colour_type, channels):
    grey, alpha = levels(8), levels(8, seed=1)
    write_png(np.dstack([grey] * channels + [alpha]), 8, colour_type)
    np.testing.assert_allclose(seen(), grey * alpha / 255**2, rtol=0, atol=0.51 / 255)
    write_png(np.dstack([grey] * channels + [alpha]) * 257, 16, colour_type)
    with pytest.raises(fl.InputError, match="16 bits in several channels"):
        seen()


@pytest.mark.parametrize("bits", [8, 16])
def test_a_transparent_colour_lies_outside_a_domain(bits):
    inside, bright = levels(1) == 1, 240 << (bits - 8)
    samples = np.dstack([np.where(inside, 2**bits - 1, bright)] * 3)
    write_png(samples, bits, RGB, tRNS=struct.pack(">3H", *[bright] * 3))
    mask = fl.FieldFile("f.png").read_block(fl.Grid(*GRID), "domain", as_mask=True)
    np.testing.assert_array_equal(mask.T[::-1], inside)
