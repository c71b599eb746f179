"""Reading images as they are seen: x to the right, y up, black 0 and white 1.

A *page* is one two-dimensional image. A file's pages, or a folder's files, stack along z.
"""

from __future__ import annotations

import re
import stat
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.raster import LazyArray, Raster, ReadRequest
from fraclap_mpi.grid.mesh import Array, Block, format_shape, shape_of

# Every rank decodes one whole page at a time.
MAX_PAGE_PIXELS = 8192**2
MAX_STACK_PIXELS = 2048**3
# Smoothed edges and JPEG leave some grey, but a picture that is mostly grey is not a mask.
_MAX_GREY_FRACTION = 0.25
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SIGNATURES = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{4}\0\0\0\0|P[1-6]\s|RIFF.{4}WEBP", re.DOTALL
)
_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".pbm", ".webp")


@dataclass
class _Pixels:
    """One decoded 2D image: its grey levels, indexed [row, column], and the level of white.

    For floats and for signed or 32-bit integers `white` is 1, so their values pass unscaled.
    """

    levels: Array
    white: float
    loss: str | None = None  # what the conversion to grey has lost, worded for an error message


@dataclass
class _Page:
    """The size of one image of a stack, and a function that decodes it."""

    size: tuple[int, int]  # width and height
    decode: Callable[[], _Pixels]


def recognises(_path: Path, head: bytes) -> bool:
    """Tell from a file's first bytes whether it is an image."""
    return head.startswith(_TIFF_SIGNATURES) or bool(_SIGNATURES.match(head))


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
            values[..., layer] = decoded(index).levels[::-1].T[block[:2]]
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


def _require_limits(pages: list[_Page]) -> None:
    """Refuse a stack of 2D images that differ in size, or that have too many pixels."""
    width, height = pages[0].size
    if other := next((page.size for page in pages if page.size != (width, height)), None):
        raise InputError(
            f"Its images have {width} x {height} and {other[0]} x {other[1]} pixels. "
            "Those of a stack need one size."
        )
    if width * height > MAX_PAGE_PIXELS or width * height * len(pages) > MAX_STACK_PIXELS:
        shape = (width, height, len(pages)) if len(pages) > 1 else (width, height)
        raise _too_large(format_shape(shape))


def _too_large(size: str) -> InputError:
    """Make the error for an image of `size` pixels, which is over the limit."""
    return InputError(
        f"It has {size} pixels, and the limit is {MAX_PAGE_PIXELS:,} an image (8192 x 8192) and "
        f"{MAX_STACK_PIXELS:,} a stack. Scale it down, or save it as .npy or HDF5."
    )


def _white_level(decoded: Callable[[int], _Pixels], count: int, as_mask: bool) -> float:
    """Return the grey level that stands for 1, after checking every page.

    A field must be plain grey. A mask may have colours, but must be mostly dark or bright.
    """
    whites = set()
    brightest = 0.0
    grey = size = 0  # counts of pixels
    for pixels in map(decoded, range(count)):
        if pixels.loss and not as_mask:
            raise InputError(f"It {pixels.loss}. Save it in plain grey, or as an array.")
        levels, white = pixels.levels, pixels.white
        whites.add(white)
        brightest = max(brightest, float(np.nanmax(levels)))
        size += levels.size
        if as_mask:
            grey += int(np.count_nonzero((levels >= white / 4) & (levels < 3 * white / 4)))
            if levels.dtype.kind == "f" and np.isnan(levels).any():
                raise InputError("It holds NaN, and a mask is 1 inside and 0 outside.")
    if len(whites) > 1:
        raise InputError("Its images differ in their bits a pixel. Save them all alike.")
    white = 1 if brightest == 1 else whites.pop()  # an image of 0s and 1s keeps its values
    is_too_grey = grey > _MAX_GREY_FRACTION * size
    # A mask of 0 and 255 is accepted also in a type, such as float, whose white is 1.
    if as_mask and (is_too_grey or not white / 2 < brightest <= max(white, 255)):
        raise InputError(
            f"It is not black and white: its brightest level is {brightest:g} of {white:g}, and "
            f"{grey / size:.0%} of it is grey. Paint the domain white and the rest black."
        )
    return max(white, brightest) if as_mask else white


def _pages(path: Path) -> list[_Page]:
    """List the 2D images (pages) in a file from its headers, without decoding any."""
    with open(path, "rb") as file:
        is_tiff = file.read(4) in _TIFF_SIGNATURES
    if is_tiff:
        return _tiff_pages(path)
    with _open_with_pillow(path) as image:
        # The further frames of a multi-picture JPEG are only previews.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        return [_Page(image.size, partial(_decode_with_pillow, path, i)) for i in range(count)]


def _open_with_pillow(path: Path) -> Any:
    """Open an image with Pillow, replacing its complaints about size by the limits here."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # MAX_PAGE_PIXELS is lower
        try:
            return Image.open(path)
        except Image.DecompressionBombError as error:
            raise _too_large(re.sub(r"\D*(\d+).*", r"\1", str(error))) from None


def _decode_with_pillow(path: Path, index: int) -> _Pixels:
    """Decode one page to grey levels, turned upright as its EXIF orientation says."""
    from PIL import Image, ImageOps

    with _open_with_pillow(path) as stored:
        stored.seek(index)
        has_16_bits = ";16" in str(stored.tile)
        image = ImageOps.exif_transpose(stored) or stored
        if image.mode == "F" or image.mode.startswith("I"):
            # Pillow may widen 16 bits to mode I, but in a TIFF that mode means true integers.
            is_widened = image.mode == "I" and stored.format != "TIFF"
            has_white = image.mode.startswith("I;16") or is_widened
            return _Pixels(np.asarray(image), 65535 if has_white else 1)
        if image.mode in ("1", "L") and "transparency" not in image.info:
            return _Pixels(np.asarray(image.convert("L")), 255)
        canvas = Image.new("RGBA", image.size, "black")  # transparent counts as 0
        flattened = Image.alpha_composite(canvas, image.convert("RGBA"))
    red, green, blue, _ = map(np.asarray, flattened.split())
    in_colour = (red != green).any() or (green != blue).any()
    loss = "has 16 bits in several channels" if has_16_bits else None
    return _Pixels(np.asarray(flattened.convert("L")), 255, "is in colour" if in_colour else loss)


def _tiff_pages(path: Path) -> list[_Page]:
    """List a TIFF file's pages without its thumbnails. They must form a single stack."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        # In tifffile's letters, Y and X span a page, S is a pixel's samples and C the channels.
        lengths = zip(series.axes, series.shape, strict=True)
        stacked = [n for axis, n in lengths if axis not in "YXS" and n > 1]
        if len(stacked) > 1 or "C" in series.axes or len(file.pages) < max(stacked, default=1):
            raise InputError(
                f"It has the axes {series.axes}, with the lengths {series.shape}. Save one channel "
                "at one time, with a page for each z."
            )
        headers: list[Any] = [file.pages[index].keyframe for index in range(len(file.pages))]
        full = {index: header for index, header in enumerate(headers) if not header.is_reduced}
        sizes = {index: (header.imagewidth, header.imagelength) for index, header in full.items()}
        return [_Page(size, partial(_decode_tiff, path, index)) for index, size in sizes.items()]


def _decode_tiff(path: Path, index: int) -> _Pixels:
    """Decode one page of a TIFF file to grey levels.

    tifffile reads plain grey pages, since it knows every type of number. Pillow takes the others,
    since it handles colours, orientations and LZW compression.
    """
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[index]
        # tifffile marks its own boolean arrays as white on black, and reads them back unchanged.
        is_plain = page.photometric == 1 or (file.is_shaped and page.dtype == bool)
        is_upright = "Orientation" not in page.tags or page.tags["Orientation"].value == 1
        # Without further codecs, tifffile reads raw and deflated data, and no float predictor.
        is_decodable = page.compression in (1, 8, 32946) and page.predictor < 3
        if not (is_plain and is_upright and is_decodable and page.samplesperpixel == 1):
            return _decode_with_pillow(path, index)
        levels = page.asarray()
    if levels.dtype.kind not in "biuf":
        raise InputError(f"It holds {levels.dtype} values, and real numbers are needed.")
    has_white = levels.dtype.kind == "u" and levels.itemsize <= 2
    return _Pixels(levels, 2**page.bitspersample - 1 if has_white else 1)
