"""Decoding the pages of an image file to grey levels with Pillow. A *page* is one 2D image."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array

# Every rank decodes one whole page at a time.
MAX_PAGE_PIXELS = 8192**2
MAX_STACK_PIXELS = 2048**3
# The largest stored level of a grey PNG with under 8 bits, by Pillow's name for its layout.
_LARGEST_LEVEL = {"1": 1, "L;2": 3, "L;4": 15}


@dataclass
class Pixels:
    """One decoded 2D image: its grey levels, indexed [row, column], and the level of white.

    For floats and for signed or 32-bit integers `white` is 1, so their values pass unscaled.
    """

    levels: Array
    white: float
    loss: str | None = None  # what the conversion to grey has lost, worded for an error message
    missing: Array | None = None  # true where the file says that it has no data. The level is 0.


@dataclass
class Page:
    """The size of one image of a stack, and a function that decodes it."""

    size: tuple[int, int]  # width and height, as stored
    decode: Callable[[], Pixels]


def too_large(size: str) -> InputError:
    """Make the error for an image of `size` pixels, which is over the limit."""
    return InputError(
        f"It has {size} pixels, and the limit is {MAX_PAGE_PIXELS:,} an image (8192 x 8192) and "
        f"{MAX_STACK_PIXELS:,} a stack. Scale it down, or save it as .npy or HDF5."
    )


def pages(path: Path) -> list[Page]:
    """List the 2D images in a file other than TIFF from its headers, without decoding any."""
    with open(path, "rb") as file, opened(file) as image:
        # The further frames of a multi-picture JPEG are only previews.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        return [Page(image.size, partial(_decode, path, index)) for index in range(count)]


@contextmanager
def opened(file: BinaryIO) -> Iterator[Any]:
    """Open an image with Pillow, replacing its complaints about size by the limits here.

    Pillow gets no path, since it may then map a turned TIFF into memory with the wrong width.
    """
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # MAX_PAGE_PIXELS is lower
        try:
            with Image.open(file) as image:
                yield image
        except Image.DecompressionBombError as error:
            raise too_large(re.sub(r"\D*(\d+).*", r"\1", str(error))) from None


def to_grey(image: Any, has_16_bits: bool) -> Pixels:
    """Convert an image of 8 bits a channel to grey levels, with transparent pixels black.

    `has_16_bits` says that Pillow has dropped the lower 8 bits of the file's values.
    """
    from PIL import Image

    if image.mode in ("1", "L") and "transparency" not in image.info:
        return Pixels(np.asarray(image.convert("L")), 255)
    flattened = Image.alpha_composite(Image.new("RGBA", image.size, "black"), image.convert("RGBA"))
    red, green, blue, _ = map(np.asarray, flattened.split())
    in_colour = (red != green).any() or (green != blue).any()
    loss = "has 16 bits in several channels" if has_16_bits else None
    return Pixels(np.asarray(flattened.convert("L")), 255, "is in colour" if in_colour else loss)


def _decode(path: Path, index: int) -> Pixels:
    """Decode one page to grey levels, turned upright as its EXIF orientation says."""
    from PIL import ImageOps

    with open(path, "rb") as file, opened(file) as stored:
        stored.seek(index)
        layout = str(stored.tile[0][3]) if stored.tile else ""
        image = ImageOps.exif_transpose(stored)
        # Pillow scales a PNG's pixels to 8 bits, but not the level that is named as transparent.
        transparent = image.info.get("transparency")
        if image.mode.startswith("I"):  # 16 bits, which Pillow may have widened to 32
            levels = np.asarray(image)
            return Pixels(np.where(levels == (transparent or 0), 0, levels), 65535)
        if transparent is not None and layout in _LARGEST_LEVEL:
            image.info["transparency"] = min(transparent * 255 // _LARGEST_LEVEL[layout], 255)
        elif transparent is not None and layout == "RGB;16B":
            image.info["transparency"] = tuple(level >> 8 for level in transparent)
        return to_grey(image, ";16" in layout)
