"""The checked wrapper of the C kernel's transforms along one axis.

The C code trusts its arguments, so every shape, stride and alignment is checked here, before a
pointer is passed. A call is checked once, when it is prepared, and its arrays are kept alive.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64, c_void_p
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled import library, plans, sine_plans
from fraclap_mpi.transforms.planning import aligned

# The directions are bit flags. Both together transform, multiply, and transform back.
FORWARD, BACKWARD, ROUND_TRIP = 1, 2, 3
# One step of a product, with all its arguments bound.
Call = Callable[[], object]
# Arrays whose lines, joined end to end, make whole lines. They come from different ranks.
Pieces = Sequence[Array]
# A function that returns an aligned array of a shape and a type.
Allocate = Callable[[Sequence[int], DTypeLike], Array]

# Beyond this size, tiles are written past the caches, which saves reading them first.
STREAMED_BYTES = 2**21


def _structure(*fields: tuple[str, Any]) -> Any:
    """A ctypes structure, from pairs of space-separated field names and their common type."""
    members = [(name, kind) for names, kind in fields for name in names.split()]
    return type("Structure", (ctypes.Structure,), {"_fields_": members})


# These repeat `fft_level`, `fft_plan`, `sparse_matrix`, `axis_plan`, `field_rows` and `line_array`
# of the C code, and its `enum transform`.
_FFT, _SINE, _INTERPOLATED_SINE = range(3)
_Level = _structure(("radix span", c_int64), ("twiddles roots", c_void_p))
_Plan = _structure(("length depth", c_int64), ("levels", c_void_p))
_Sparse = _structure(("rows width", c_int64), ("columns values", c_void_p))
_Axis = _structure(
    ("count length transform threads capacity", c_int64),
    ("plans positions work", c_void_p),
    ("scale shift", c_double),
    ("interpolation", c_void_p),
)
_Rows = _structure(("count", c_int64), ("source target mask weight diagonal", c_void_p))
_Lines = _structure(("data", c_void_p), ("shape stride", c_int64 * 3))


def _require(condition: object, fault: str) -> None:
    """Unless the condition holds, raise a ValueError that names the faulty argument."""
    if not condition:
        raise ValueError(f"The kernel cannot take {fault}.")


class Axis:
    """The kernel's FFT or sine transform along an axis of `count` nodes.

    Its arrays end in the axes [part, lane], which make a pair: two SIMD vectors of `width` bytes.
    A pair holds a complex number in each lane, or in a sine transform two real numbers.
    `allocate` provides its work buffers, which hold nothing between calls.
    """

    def __init__(
        self, count: int, is_sine: bool, dtype: DTypeLike, width: int, allocate: Allocate = aligned
    ) -> None:
        self._count, self._is_sine = count, is_sine
        self._dtype, self._width = np.dtype(dtype), width
        self._library = library.load("double" if self._dtype == np.float64 else "float", width)
        self._lanes = width // self._dtype.itemsize
        self._keep_alive: list[Any] = []  # all that the C code has a pointer to
        self.length = plans.transform_length(count, is_sine)
        transform, longer, matrices = _FFT, self.length, []
        if is_sine:
            transform, longer = _SINE, sine_plans.computed_length(self.length)
            all_plans, positions = sine_plans.fft_plans(longer, width)
        else:
            all_plans, positions = [plans.plan(self.length, width)], np.zeros(0)
        if longer != self.length:
            transform, matrices = _INTERPOLATED_SINE, sine_plans.interpolation(self.length, width)
        levels = [level for plan in all_plans for level in plan.levels]
        _require(all(level.radix <= plans.LARGEST_RADIX for level in levels), "so large a radix")
        _require(is_sine or (len(levels) > 1 and levels[0].roots is None), "a plan of one level")
        threads, capacity = library.thread_count(), longer + 4 * self._lanes
        _require(not matrices or len(positions) <= longer, "an odd length to interpolate from")
        self._struct = _Axis(
            count, self.length, transform, threads, capacity,
            self._address((_Plan * len(all_plans))(*map(self._c_plan, all_plans))),
            self._address(positions.astype(np.int64)),
            self._address(allocate((threads, 3 * capacity, 2, self._lanes), dtype)),
            0.0, 0.0, self._address((_Sparse * len(matrices))(*map(self._c_sparse, matrices))),
        )  # fmt: skip

    def set_inverse(self, scale: float, shift: float) -> None:
        """Make the sine transform's round trip multiply by scale/(eigenvalue + shift)."""
        self._struct.scale, self._struct.shift = scale, shift

    def rows(self, tiles: Array) -> Callable[..., None]:
        """Prepare the transform along the last axis, between a field and its spectra, `tiles`.

        `tiles` is indexed [block of frequencies, row of the field]. The result is a function of
        (direction, u, out, weight, diagonal). FORWARD transforms weight·u into the tiles. BACKWARD
        writes out = weight·result + diagonal·u.
        """
        blocks = -(-self.length // (2 * self._lanes if self._is_sine else self._lanes))
        _require(tiles.flags.c_contiguous and len(tiles) == blocks, "these tiles")
        lines, row_count = self._describe([tiles[None]]), tiles.shape[1]
        streaming = c_int64(tiles.nbytes > STREAMED_BYTES)

        def address(array: Array | None, dtype: type = float) -> int | None:
            """The checked address of an array with one entry for each node, or None for None."""
            if array is None:
                return None
            fits = array.dtype == dtype and array.size == row_count * self._count
            is_dense = array.flags.c_contiguous and array.flags.aligned
            _require(fits and is_dense, "rows of this type, size or layout")
            return int(array.ctypes.data)

        def call(
            direction: int, u: Array, out: Array, weight: Array | None, diagonal: Array | None
        ) -> None:
            """Check the field's arrays, and transform its rows in one direction."""
            _require(out.flags.writeable, "a read-only target")
            is_mask = weight is not None and weight.dtype == bool
            weights = (address(weight, bool), None) if is_mask else (None, address(weight))
            rows = _Rows(row_count, address(u), address(out), *weights, address(diagonal))
            self._call("transform_rows", direction, ctypes.byref(rows), lines, streaming)

        return call

    def lines(
        self,
        direction: int,
        pieces: Pieces,
        spectral: list[Array],
        factors: Array | None = None,
        part: int | None = None,
    ) -> Call:
        """Return a call that transforms lines along this axis, each joined from `pieces`.

        The pieces are arrays [outer, inner, entry], one from each rank. For FORWARD or BACKWARD,
        `spectral` holds the spectra: one array for the lines' real parts and one for their
        imaginary parts, or a single one for a sine transform. For ROUND_TRIP, it holds the
        eigenvalues to multiply by. With `factors`, BACKWARD works on a copy of the spectra,
        multiplied by these. With `part`, an FFT transforms only the real (0) or the imaginary (1)
        parts, and `spectral` holds one array.
        """
        round_trip = direction == ROUND_TRIP
        arrays = [*pieces, *spectral]
        has_two_spectra = not (self._is_sine or round_trip)
        _require(part is None or (has_two_spectra and part in (0, 1)), "this part")
        _require(len(spectral) == (2 if has_two_spectra and part is None else 1), "so many spectra")
        _require(len({array.shape[:2] for array in arrays}) == 1, "unequal numbers of lines")
        _require(sum(piece.shape[2] for piece in pieces) == self._count, "lines of this length")
        _require(all(a.shape[2] == self.length for a in spectral), "spectra of this length")
        _require(not round_trip or spectral[0][0, 0].flags.c_contiguous, "a scattered multiplier")
        for array in pieces if round_trip else arrays:  # those that the kernel writes to
            _require(array.strides[2] >= 2 * self._width or array.shape[2] == 1, "overlaps")
            _require(array.flags.writeable, "read-only lines")
        parts = 1 if round_trip and not self._is_sine else 2
        spectra = self._describe(spectral, parts)
        if part is not None:  # the C code skips the part whose array has no data
            given, spectra = spectra[0], (_Lines * 2)()
            spectra[part] = given
        arguments = self._describe(pieces), c_int64(len(pieces)), spectra
        factor_lines = None
        if factors is not None:
            fits = factors.shape[:3] == spectral[0].shape[:3] and factors[0, 0].flags.c_contiguous
            _require(fits and direction == BACKWARD and not self._is_sine, "these factors")
            factor_lines = self._describe([factors], parts=1)
        return lambda: self._call("transform_lines", direction, *arguments, factor_lines)

    def _call(self, name: str, direction: int, *arguments: object) -> None:
        """Call one of the kernel's entry points for this axis."""
        if library.is_forked():
            self._struct.threads = 1
        getattr(self._library, name)(ctypes.byref(self._struct), c_int64(direction), *arguments)

    def _describe(self, arrays: Sequence[Array], parts: int = 2) -> Any:
        """Check arrays [outer, inner, entry, part, lane], and describe them as C `line_array`s."""
        for array in arrays:
            is_pairs = array.dtype == self._dtype and array.shape[3:] == (parts, self._lanes)
            _require(is_pairs and array.size and array[0, 0, 0].flags.c_contiguous, "these pairs")
            offsets = (array.ctypes.data, *array.strides[:3])
            _require(all(at >= 0 and at % self._width == 0 for at in offsets), "unaligned pairs")
        self._keep_alive += arrays
        described = (_Lines(a.ctypes.data, a.shape[:3], a.strides[:3]) for a in arrays)
        return (_Lines * len(arrays))(*described)

    def _c_plan(self, plan: plans.Plan) -> Any:
        """Convert an FFT plan to its C structure, with twiddle factors in the working precision."""

        def table(values: Array | None) -> int | None:
            return None if values is None else self._address(values.view(float).astype(self._dtype))

        levels = [_Level(p.radix, p.span, table(p.twiddles), table(p.roots)) for p in plan.levels]
        return _Plan(plan.length, len(levels), self._address((_Level * len(levels))(*levels)))

    def _c_sparse(self, matrix: sine_plans.SparseMatrix) -> Any:
        """Convert a sparse matrix to its C structure, with values in the working precision."""
        columns, values = matrix.columns.astype(np.int32), matrix.values.astype(self._dtype)
        return _Sparse(*columns.shape, self._address(columns), self._address(values))

    def _address(self, memory: Any) -> int:
        """The address of a NumPy or ctypes array, which is kept alive as long as this object."""
        self._keep_alive.append(memory)
        is_array = isinstance(memory, np.ndarray)
        return int(memory.ctypes.data if is_array else ctypes.addressof(memory))
