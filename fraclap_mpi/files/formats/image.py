"""Reading images as they are seen: x to the right, y up, black 0 and white 1.

A *page* is one two-dimensional image. A file's pages, or a folder's files, stack along z.
"""

from __future__ import annotations

import re
import stat
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.formats import pillow, tiff
from fraclap_mpi.files.formats.pillow import MAX_PAGE_PIXELS, MAX_STACK_PIXELS, Page, Pixels
from fraclap_mpi.files.raster import LazyArray, Raster, ReadRequest
from fraclap_mpi.grid.mesh import Array, Block, format_shape, shape_of

# Smoothed edges and JPEG leave some grey, but a picture that is mostly grey is not a mask.
_MAX_GREY_FRACTION = 0.25
_SIGNATURES = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{4}\0\0\0\0|P[1-6]\s|RIFF.{4}WEBP", re.DOTALL
)
_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".pbm", ".webp")


def recognises(_path: Path, head: bytes) -> bool:
    """Tell from a file's first bytes whether it is an image."""
    return head.startswith(tiff.SIGNATURES) or bool(_SIGNATURES.match(head))


def read(path: Path, request: ReadRequest) -> Raster:
    """Open an image file, or a folder of them, as an array [x, y, page] in which white is 1."""
    pages = [page for file in _image_files(path) for page in _pages(file)]
    _require_limits(pages)
    decoded = lru_cache(maxsize=1)(lambda index: pages[index].decode())
    white = _white_level(decoded, len(pages), request.as_mask)
    height, width = decoded(len(pages) - 1).levels.shape

    def read_block(block: Block) -> Array:
        """Decode the block's pages, and turn each so that its rows run upwards."""
        values = np.empty(shape_of(block))
        for layer, index in enumerate(range(block[2].start, block[2].stop)):
            pixels = decoded(index)
            values[..., layer] = pixels.levels[::-1].T[block[:2]]
            if pixels.missing is not None and not request.as_mask:  # in a mask, they are outside
                values[pixels.missing[::-1].T[block[:2]], layer] = np.nan
        values /= white
        return values

    return Raster(LazyArray((width, height, len(pages)), read_block), is_image=True)


def _image_files(path: Path) -> list[Path]:
    """List the file itself, or a folder's images by the numbers in their names (9 before 10)."""
    if not stat.S_ISDIR(path.stat().st_mode):
        return [path]
    files = [f for f in path.iterdir() if f.suffix.lower() in _SUFFIXES and f.name[0] != "."]
    if not files:
        raise InputError("That folder holds neither a run nor images. Name a file.")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


def _require_limits(pages: list[Page]) -> None:
    """Refuse a stack of 2D images that differ in size, or that have too many pixels."""
    width, height = pages[0].size
    if other := next((page.size for page in pages if page.size != (width, height)), None):
        raise InputError(
            f"Its images have {width} x {height} and {other[0]} x {other[1]} pixels. "
            "Those of a stack need one size."
        )
    if width * height > MAX_PAGE_PIXELS or width * height * len(pages) > MAX_STACK_PIXELS:
        shape = (width, height, len(pages)) if len(pages) > 1 else (width, height)
        raise pillow.too_large(format_shape(shape))


def _white_level(decoded: Callable[[int], Pixels], count: int, as_mask: bool) -> float:
    """Return the grey level that stands for 1, after checking every page.

    A field must be plain grey. A mask may have colours, but must be mostly dark or bright.
    """
    whites, shapes = set(), set()
    brightest = 0.0
    grey = size = 0  # counts of pixels
    for pixels in map(decoded, range(count)):
        if pixels.loss and not as_mask:
            raise InputError(f"It {pixels.loss}. Save it in plain grey, or as an array.")
        levels, white = pixels.levels, pixels.white
        whites.add(white)
        shapes.add(levels.shape)
        brightest = max(brightest, float(np.nanmax(levels)))
        size += levels.size
        if as_mask:
            grey += int(np.count_nonzero((levels >= white / 4) & (levels < 3 * white / 4)))
            if levels.dtype.kind == "f" and np.isnan(levels).any():
                raise InputError("It holds NaN, and a mask is 1 inside and 0 outside.")
    if len(whites) > 1 or len(shapes) > 1:
        difference = "bits a pixel" if len(whites) > 1 else "orientation"
        raise InputError(f"Its images differ in their {difference}. Save them all alike.")
    white = 1 if brightest == 1 else whites.pop()  # an image of 0s and 1s keeps its values
    is_too_grey = grey > _MAX_GREY_FRACTION * size
    # A mask of 0 and 255 is accepted also in a type, such as float, whose white is 1.
    if as_mask and (is_too_grey or not white / 2 < brightest <= max(white, 255)):
        raise InputError(
            f"It is not black and white: its brightest level is {brightest:g} of {white:g}, and "
            f"{grey / size:.0%} of it is grey. Paint the domain white and the rest black."
        )
    return max(white, brightest) if as_mask else white


def _pages(path: Path) -> list[Page]:
    """List the 2D images (pages) in a file from its headers, without decoding any."""
    with open(path, "rb") as file:
        is_tiff = file.read(4) in tiff.SIGNATURES
    return tiff.pages(path) if is_tiff else pillow.pages(path)
