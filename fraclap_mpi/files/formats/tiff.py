"""Decoding the pages of a TIFF file to grey levels.

tifffile reads the tags and the pages of plain numbers, since it knows every type and byte order.
Pillow takes colours, palettes, JPEG and pixels of fewer than 8 bits. It cannot take the numbers: it
has no 64-bit types, and swaps the bytes of compressed big-endian ones twice.
"""

from __future__ import annotations

import io
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.formats import pillow
from fraclap_mpi.files.formats.pillow import Page, Pixels
from fraclap_mpi.grid.mesh import Array

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Codes from the TIFF 6.0 specification and its supplements.
_WHITE_IS_ZERO, _BLACK_IS_ZERO = 0, 1
_HORIZONTAL_PREDICTOR, _FLOAT_PREDICTOR = 2, 3
_GDAL_NODATA = 42113
# These compress bytes, whatever they mean: none, LZW, Deflate twice, PackBits, LZMA and Zstandard.
_BYTE_COMPRESSIONS = (1, 5, 8, 32946, 32773, 34925, 50000)
# By orientation tag, the axes to flip in the stored [row, column]. Tags 5 to 8 then transpose it.
_FLIPPED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 6: (0,), 7: (0, 1), 8: (1,)}


def pages(path: Path) -> list[Page]:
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
        return [Page(size, partial(_decode, path, index)) for index, size in sizes.items()]


def _decode(path: Path, index: int) -> Pixels:
    """Decode one page to grey levels, upright, and mark the pixels that have no data."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[index]
        is_grey = page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO)
        samples = _samples(page) if is_grey and page.samplesperpixel == 1 else None
        if samples is None:
            return _decode_with_pillow(path, index, page)
        if samples.dtype.kind not in "biuf":
            raise InputError(f"It holds {samples.dtype} values, and real numbers are needed.")
        orientation = page.tags.valueof("Orientation", 1)
        samples = np.flip(samples, _FLIPPED_AXES.get(orientation, ()))
        samples = samples.T if orientation in (5, 6, 7, 8) else samples
        has_white = samples.dtype.kind in "bu" and samples.itemsize <= 2
        white = 2**page.bitspersample - 1 if has_white else 1
        is_inverted = has_white and page.photometric == _WHITE_IS_ZERO and not _is_boolean(page)
        levels = white - samples if is_inverted else samples
        return _mark_missing(Pixels(levels, white), samples, page)


def _is_boolean(page: Any) -> bool:
    """Tell whether tifffile wrote a page from booleans, which it marks as having white at 0."""
    return bool(page.parent.is_shaped and page.bitspersample == 1)


def _mark_missing(pixels: Pixels, samples: Array, page: Any) -> Pixels:
    """Mark the pixels whose stored `samples` all equal the page's tag GDAL_NODATA, if it has it."""
    if not (text := page.tags.valueof(_GDAL_NODATA, "").strip()):
        return pixels
    nodata = float(text.replace(",", "."))
    if samples.dtype.kind == "f":
        # A common choice is the type's extreme value, which the text may give to only 6 digits.
        extreme = np.copysign(float(np.finfo(samples.dtype).max), nodata)
        nodata = samples.dtype.type(extreme if abs(nodata / extreme - 1) < 1e-5 else nodata)
    missing = np.atleast_3d((samples == nodata) | np.isnan(samples)).all(axis=2)
    return Pixels(np.where(missing, 0, pixels.levels), pixels.white, pixels.loss, missing)


def _decode_with_pillow(path: Path, index: int, page: Any) -> Pixels:
    """Decode a page that is not plain numbers. Pillow turns it upright while it loads it."""
    from PIL import UnidentifiedImageError

    try:
        with open(path, "rb") as file, pillow.opened(file) as image:
            image.seek(index)
            samples = np.asarray(image)
            if image.mode.startswith("I;16"):  # 12 bits
                pixels = Pixels(samples, 2**page.bitspersample - 1)
            else:
                pixels = pillow.to_grey(image, np.max(page.bitspersample) > 8)
            is_grey = image.mode in ("1", "L")
    except UnidentifiedImageError:
        raise InputError(
            f"Its pixels are {page.samplesperpixel} x {page.bitspersample} bits, compressed by "
            f"{getattr(page.compression, 'name', page.compression)}, which is not read. Save one "
            "channel of 8, 16, 32 or 64 bits, with Deflate, LZW or no compression."
        ) from None
    if is_grey:  # undo Pillow's inversion and its scaling to 8 bits
        samples = 255 - pixels.levels if page.photometric == _WHITE_IS_ZERO else pixels.levels
        pixels.levels = samples if _is_boolean(page) else pixels.levels
        samples = samples // (255 // (2**page.bitspersample - 1))
    return _mark_missing(pixels, samples, page)


def _samples(page: Any) -> Array | None:
    """Return the stored numbers of a page with one channel, or None if Pillow must decode it."""
    try:
        return np.asarray(page.asarray())
    except (ValueError, NotImplementedError, AttributeError, ImportError, KeyError):
        # tifffile lacks a codec. If the page is damaged instead, the next decoder fails too.
        has_whole_bytes = page.bitspersample in (8, 16, 32, 64)
        if has_whole_bytes and page.compression in _BYTE_COMPRESSIONS:
            return _samples_by_libtiff(page)
        return None


def _samples_by_libtiff(page: Any) -> Array:
    """Decode a page's strips or tiles with the libtiff in Pillow.

    For LZW and the floating-point predictor, tifffile needs imagecodecs, which Debian 12 lacks.
    """
    samples = np.zeros((page.imagelength, page.imagewidth), page.dtype)
    height, width = page.chunks[-2:]
    across = -(-page.imagewidth // width)
    segments = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    for data, index in segments:
        top, left = index // across * height, index % across * width
        target = samples[top : top + height, left : left + width]
        if data is None:  # GDAL leaves out tiles that have no data
            target[...] = page.nodata
            continue
        rows = _decompressed(data, page, (len(target), width * samples.itemsize))
        target[...] = _undo_predictor(rows, page)[:, : target.shape[1]]
    return samples


def _decompressed(data: bytes, page: Any, shape: tuple[int, int]) -> Array:
    """Decompress a strip or a tile into rows of bytes, by wrapping it in a TIFF file of 8 bits."""
    tags = {
        256: shape[1],  # ImageWidth
        257: shape[0],  # ImageLength
        258: 8,  # BitsPerSample
        259: page.compression,
        262: _BLACK_IS_ZERO,
        266: page.fillorder,
        273: 8,  # StripOffsets: the data follows the header
        279: len(data),  # StripByteCounts
    }
    header = b"II*\0" + struct.pack("<I", 8 + len(data))
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    file = io.BytesIO(header + data + struct.pack("<H", len(tags)) + entries + bytes(4))
    with pillow.opened(file) as image:
        try:
            return np.asarray(image)
        except OSError:  # Pillow's message is only a number
            name = page.compression.name
            raise ValueError(f"its {name} data is damaged, or Pillow lacks that codec") from None


def _undo_predictor(rows: Array, page: Any) -> Array:
    """Turn rows of decompressed bytes into numbers, summing the differences of a predictor."""
    order, size = page.parent.byteorder, page.dtype.itemsize
    if page.predictor == _FLOAT_PREDICTOR:
        # A row has all the most significant bytes first, each less the byte before it.
        planes = rows.cumsum(axis=1, dtype=np.uint8).reshape(len(rows), size, -1)
        return planes.swapaxes(1, 2).copy().view(page.dtype.newbyteorder(">"))[..., 0]
    if page.predictor == _HORIZONTAL_PREDICTOR:
        return rows.view(f"{order}u{size}").cumsum(axis=1, dtype=f"u{size}").view(page.dtype)
    if page.predictor != 1:
        raise InputError(f"Its predictor {page.predictor} is not read. Save it without one.")
    return rows.view(page.dtype.newbyteorder(order))
