"""Checked calls into the kernel.

The C code trusts its arguments, so every shape, stride and alignment is checked here, before a
pointer is passed. A call is checked once, when it is made ready, and holds on to its arrays.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64, c_void_p
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled import library, plans
from fraclap_mpi.transforms.planning import aligned

FORWARD, BACKWARD, THERE_AND_BACK = 1, 2, 3
Call = Callable[[], object]

# Beyond this size, tiles are written past the caches, which saves reading them first.
STREAMED_BYTES = 2**21


def _structure(*fields: tuple[str, Any]) -> Any:
    spread = [(name, kind) for names, kind in fields for name in names.split()]
    return type("Structure", (ctypes.Structure,), {"_fields_": spread})


_Level = _structure(("radix span", c_int64), ("twiddles roots", c_void_p))
_Plan = _structure(("length depth", c_int64), ("levels", c_void_p))
_Axis = _structure(
    ("count length is_sine threads room", c_int64),
    ("plans places work", c_void_p),
    ("scale shift", c_double),
)
_Rows = _structure(("count", c_int64), ("source target mask weight diagonal", c_void_p))
_Lines = _structure(("data", c_void_p), ("shape stride", c_int64 * 3))


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(f"The kernel cannot take {otherwise}.")


class Axis:
    """The transform along one axis. Its arrays end in [part, lane], which make a pair.

    A pair holds the two parts of a complex number in each lane, or in a sine transform twice as
    many lanes.
    """

    def __init__(self, count: int, is_sine: bool, dtype: DTypeLike, width: int) -> None:
        self._count, self._is_sine = count, is_sine
        self._dtype, self._width = np.dtype(dtype), width
        self._library = library.load("double" if self._dtype == np.float64 else "float", width)
        self._lanes = width // self._dtype.itemsize
        self._kept: list[Any] = []  # all that the C code has a pointer to
        if is_sine:
            self.length = count + 1
            all_plans, places = plans.sine_plans(self.length)
        else:
            self.length = plans.toeplitz_length(count)
            all_plans, places = [plans.plan(self.length)], np.zeros(0)
        levels = [level for plan in all_plans for level in plan.levels]
        _require(all(level.radix <= plans.LARGEST_RADIX for level in levels), "so large a radix")
        _require(is_sine or (len(levels) > 1 and levels[0].roots is None), "a plan of one level")
        threads, room = library.thread_count(), self.length + 4 * self._lanes
        self._struct = _Axis(
            count, self.length, is_sine, threads, room,
            self._address((_Plan * len(all_plans))(*map(self._plan, all_plans))),
            self._address(places.astype(np.int64)),
            self._address(aligned((threads, 3 * room, 2, self._lanes), dtype)),
        )  # fmt: skip

    def set_inverse(self, scale: float, shift: float) -> None:
        """A sine filter multiplies by scale/(eigenvalue + shift)."""
        self._struct.scale, self._struct.shift = scale, shift

    def rows(self, tiles: Array) -> Callable[..., None]:
        """A function between a field's rows and the tiles [block, row]."""
        blocks = -(-self.length // (self._lanes * (1 + self._is_sine)))
        _require(tiles.flags.c_contiguous and len(tiles) == blocks, "these tiles")
        lines, size = self._lines([tiles[None]]), tiles.shape[1] * self._count
        streams = c_int64(tiles.nbytes > STREAMED_BYTES)

        def address(array: Array | None, dtype: type = float) -> int | None:
            if array is None:
                return None
            fits = array.dtype == dtype and array.size == size and array.flags.c_contiguous
            _require(fits and array.flags.aligned, "rows of this type, size or layout")
            return int(array.ctypes.data)

        def call(
            way: int, source: Array, target: Array, weight: Array | None, diagonal: Array | None
        ) -> None:
            _require(target.flags.writeable, "a read-only target")
            is_mask = weight is not None and weight.dtype == bool
            weights = (address(weight, bool), None) if is_mask else (None, address(weight))
            rows = _Rows(
                tiles.shape[1], address(source), address(target), *weights, address(diagonal)
            )
            self._call("transform_rows", c_int64(way), ctypes.byref(rows), lines, streams)

        return call

    def lines(
        self,
        way: int,
        pieces: Sequence[Array],
        others: Sequence[Array],
        factors: Array | None = None,
    ) -> Call:
        """A call on the lines [outer, inner, entry] that `pieces` make up, end to end.

        `others` are their spectra, one for each part or a sine transform's one, or the multiplier.
        With `factors`, the way back multiplies a copy of the spectra.
        """
        multiplies = way == THERE_AND_BACK
        arrays = [*pieces, *others]
        written = pieces if multiplies else arrays
        _require(len(others) == (1 if self._is_sine or multiplies else 2), "so many spectra")
        _require(len({array.shape[:2] for array in arrays}) == 1, "unequal numbers of lines")
        _require(sum(piece.shape[2] for piece in pieces) == self._count, "lines of this length")
        _require(all(other.shape[2] == self.length for other in others), "spectra of this length")
        _require(not multiplies or others[0][0, 0].flags.c_contiguous, "a scattered multiplier")
        _require(
            all(a.strides[2] >= 2 * self._width or a.shape[2] == 1 for a in written), "overlaps"
        )
        _require(all(array.flags.writeable for array in written), "read-only lines")
        parts = 1 if multiplies and not self._is_sine else 2
        arguments = (
            self._lines(pieces),
            c_int64(len(pieces)),
            self._lines(others, parts),
        )
        by = None
        if factors is not None:
            fits = factors.shape[:3] == others[0].shape[:3] and factors[0, 0].flags.c_contiguous
            _require(fits and way == BACKWARD and not self._is_sine, "these factors")
            by = self._lines([factors], parts=1)
        return lambda: self._call("transform_lines", c_int64(way), *arguments, by)

    def _call(self, name: str, *arguments: object) -> None:
        if library.is_forked():
            self._struct.threads = 1
        getattr(self._library, name)(ctypes.byref(self._struct), *arguments)

    def _lines(self, arrays: Sequence[Array], parts: int = 2) -> Any:
        for array in arrays:
            is_pairs = array.dtype == self._dtype and array.shape[3:] == (parts, self._lanes)
            _require(is_pairs and array.size and array[0, 0, 0].flags.c_contiguous, "these pairs")
            offsets = (array.ctypes.data, *array.strides[:3])
            _require(all(at >= 0 and at % self._width == 0 for at in offsets), "unaligned pairs")
        self._kept += arrays
        described = (_Lines(a.ctypes.data, a.shape[:3], a.strides[:3]) for a in arrays)
        return (_Lines * len(arrays))(*described)

    def _plan(self, plan: plans.Plan) -> Any:
        def table(values: Array | None) -> int | None:
            return None if values is None else self._address(values.view(float).astype(self._dtype))

        levels = [
            _Level(at.radix, at.span, table(at.twiddles), table(at.roots)) for at in plan.levels
        ]
        return _Plan(plan.length, len(levels), self._address((_Level * len(levels))(*levels)))

    def _address(self, memory: Any) -> int:
        self._kept.append(memory)
        is_array = isinstance(memory, np.ndarray)
        return int(memory.ctypes.data if is_array else ctypes.addressof(memory))
