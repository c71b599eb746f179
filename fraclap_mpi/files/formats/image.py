"""Images, as they are seen: x to the right, y up, and white 1. Pages or files stack along z."""

from __future__ import annotations

import functools
import re
import stat
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.raster import Lazy, Raster, Request
from fraclap_mpi.grid.mesh import Array, Block, shape_of

# Every rank decodes one whole page at a time.
MAX_PAGE_PIXELS = 8192**2
MAX_STACK_PIXELS = 2048**3
# Smoothed edges and JPEG leave some grey, but a picture that is mostly grey is not a mask.
_MOST_GREY = 0.25
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MARKS = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{4}\0\0\0\0|P[1-6]\s|RIFF.{4}WEBP", re.DOTALL
)
_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".pbm", ".webp")


@dataclass
class _Pixels:
    """`levels` is indexed [row, column]. Types without a white, as floats are, have 1 for it."""

    levels: Array
    white: float
    loss: str | None = None  # what was given up on the way to grey


@dataclass
class _Page:
    size: tuple[int, int]
    decode: Callable[[], _Pixels]


def recognises(_path: Path, head: bytes) -> bool:
    return head.startswith(_TIFF_MARKS) or bool(_MARKS.match(head))


def read(path: Path, request: Request) -> Raster:
    pages = [page for file in _files(path) for page in _pages(file)]
    _require_limits(pages)
    decoded = functools.lru_cache(maxsize=1)(lambda index: pages[index].decode())
    white = _white(decoded, len(pages), request.as_mask)
    height, width = decoded(len(pages) - 1).levels.shape

    def read_block(block: Block) -> Array:
        values = np.empty(shape_of(block))
        for layer, index in enumerate(range(block[2].start, block[2].stop)):
            values[..., layer] = decoded(index).levels[::-1].T[block[:2]]
        values /= white
        return values

    return Raster(Lazy((width, height, len(pages)), read_block), is_picture=True)


def _files(path: Path) -> list[Path]:
    """A folder's images by the numbers in their names, so that 10 follows 9."""
    if not stat.S_ISDIR(path.stat().st_mode):
        return [path]
    files = [f for f in path.iterdir() if f.suffix.lower() in _SUFFIXES and f.name[0] != "."]
    if not files:
        raise InputError("That folder holds neither a run nor images. Name a file.")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


def _require_limits(pages: list[_Page]) -> None:
    width, height = pages[0].size
    if other := next((page.size for page in pages if page.size != (width, height)), None):
        raise InputError(
            f"Its images have {width} x {height} and {other[0]} x {other[1]} pixels. "
            "Those of a stack need one size."
        )
    if width * height > MAX_PAGE_PIXELS or width * height * len(pages) > MAX_STACK_PIXELS:
        raise _too_large(" x ".join(map(str, [width, height, len(pages)][: 2 + (len(pages) > 1)])))


def _too_large(size: str) -> InputError:
    return InputError(
        f"It has {size} pixels, and the limit is {MAX_PAGE_PIXELS:,} an image (8192 x 8192) and "
        f"{MAX_STACK_PIXELS:,} a stack. Scale it down, or save it as .npy or HDF5."
    )


def _white(decoded: Callable[[int], _Pixels], count: int, as_mask: bool) -> float:
    """The level that stands for 1, from a pass over all pages."""
    whites, brightest, grey, size = set(), 0.0, 0, 0
    for pixels in map(decoded, range(count)):
        if pixels.loss and not as_mask:
            raise InputError(f"It {pixels.loss}. Save it in plain grey, or as an array.")
        levels, white = pixels.levels, pixels.white
        whites.add(white)
        brightest, size = max(brightest, float(np.nanmax(levels))), size + levels.size
        if as_mask:
            grey += int(np.count_nonzero((levels >= white / 4) & (levels < 3 * white / 4)))
            if levels.dtype.kind == "f" and np.isnan(levels).any():
                raise InputError("It holds NaN, and a mask is 1 inside and 0 outside.")
    if len(whites) > 1:
        raise InputError("Its images differ in their bits a pixel. Save them all alike.")
    white = 1 if brightest == 1 else white  # the labels 0 and 1
    if as_mask and (grey > _MOST_GREY * size or not white / 2 < brightest <= max(white, 255)):
        raise InputError(
            f"It is not black and white: its brightest level is {brightest:g} of {white:g}, and "
            f"{grey / size:.0%} of it is grey. Paint the domain white and the rest black."
        )
    return max(white, brightest) if as_mask else white


def _pages(path: Path) -> list[_Page]:
    """From the headers alone."""
    with open(path, "rb") as file:
        is_tiff = file.read(4) in _TIFF_MARKS
    if is_tiff:
        return _tiff_pages(path)
    with _opened(path) as image:
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a JPEG's previews
        return [_Page(image.size, functools.partial(_decode, path, i)) for i in range(count)]


def _opened(path: Path) -> Any:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            return Image.open(path)
        except Image.DecompressionBombError as error:
            raise _too_large(re.sub(r"\D*(\d+).*", r"\1", str(error))) from None


def _decode(path: Path, index: int) -> _Pixels:
    from PIL import Image, ImageOps

    with _opened(path) as stored:
        stored.seek(index)
        is_deep = ";16" in str(stored.tile)
        image = ImageOps.exif_transpose(stored) or stored
        if image.mode == "F" or image.mode.startswith("I"):
            has_white = image.mode.startswith("I;16") or (
                image.mode == "I" and stored.format != "TIFF"
            )
            return _Pixels(np.asarray(image), 65535 if has_white else 1)
        if image.mode in ("1", "L") and "transparency" not in image.info:
            return _Pixels(np.asarray(image.convert("L")), 255)
        canvas = Image.new("RGBA", image.size, "black")  # transparent counts as 0
        seen = Image.alpha_composite(canvas, image.convert("RGBA"))
    red, green, blue, _ = map(np.asarray, seen.split())
    in_colour = (red != green).any() or (green != blue).any()
    loss = "is in colour" if in_colour else "has 16 bits in several channels" if is_deep else None
    return _Pixels(np.asarray(seen.convert("L")), 255, loss)


def _tiff_pages(path: Path) -> list[_Page]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        stacked = [
            n
            for n, axis in zip(series.shape, series.axes, strict=True)
            if axis not in "YXS" and n > 1
        ]
        if len(stacked) > 1 or "C" in series.axes or len(file.pages) < max(stacked, default=1):
            raise InputError(
                f"It has the axes {series.axes}, with the lengths {series.shape}. Save one channel "
                "at one time, with a page for each z."
            )
        pages: list[Any] = [file.pages[index] for index in range(len(file.pages))]
        return [
            _Page(
                (page.keyframe.imagewidth, page.keyframe.imagelength),
                functools.partial(_decode_tiff, path, index),
            )
            for index, page in enumerate(pages)
            if not page.keyframe.is_reduced
        ]


def _decode_tiff(path: Path, index: int) -> _Pixels:
    """tifffile knows every type of number, and Pillow colours, orientations and LZW."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[index]
        # tifffile marks its own boolean arrays as white on black, and reads them back unchanged.
        is_plain = page.photometric == 1 or (file.is_shaped and page.dtype == bool)
        is_upright = "Orientation" not in page.tags or page.tags["Orientation"].value == 1
        is_decodable = page.compression in (1, 8, 32946) and page.predictor < 3
        if not (is_plain and is_upright and is_decodable and page.samplesperpixel == 1):
            return _decode(path, index)
        levels = page.asarray()
    if levels.dtype.kind not in "biuf":
        raise InputError(f"It holds {levels.dtype} values, and real numbers are needed.")
    has_white = levels.dtype.kind == "u" and levels.itemsize <= 2
    return _Pixels(levels, 2**page.bitspersample - 1 if has_white else 1)
