"""Carries a distributed array through the stages of a layout, and back."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.transforms.layout import Layout, Stage, blocks
from fraclap_mpi.transforms.lines import Lines

if TYPE_CHECKING:
    from fraclap_mpi.transforms.exchange import Exchange

_CACHE_BYTES = 2**21


class Rows(Protocol):
    """Lines along the last axis, read and written a block at a time, as a 2D array's are."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Array: ...
    def __setitem__(self, rows: slice, values: Array, /) -> None: ...


class Pipeline:
    """Transforms every axis but x with `lines[axis]`, and hands out the lines along x."""

    def __init__(self, grid: Grid, layout: Layout, lines: Sequence[Lines]) -> None:
        self._grid, self._stages, self._lines = grid, layout.stages, lines
        dtype = lines[-1].spectrum_dtype
        sizes = layout.buffer_items()
        self._spectra = [np.empty(spectrum, dtype) for spectrum, _ in sizes]
        self._received = [np.empty(received, dtype) for _, received in sizes]
        self._transfers: dict[tuple[int, ...], Exchange] = {}
        # Freeing MPI datatypes is not collective, so the garbage collector may do it.
        weakref.finalize(self, _free, self._transfers)

    def visit(self, source: Rows | None, target: Rows | None) -> Iterator[tuple[Any, Any]]:
        """Yield lines along x with the place for their results, from which `target` is made.

        Without a target the data only goes forward, and without a source only back. Collective,
        and to be run to its end.
        """
        return self._visit(0, source, target, self._grid.local_shape[:-1])

    def _visit(
        self, level: int, source: Rows | None, target: Rows | None, others: tuple[int, ...]
    ) -> Iterator[tuple[Any, Any]]:
        if level == len(self._stages):
            yield source, target
            return
        stage, count = self._stages[level], math.prod(others)
        lines = self._lines[stage.axis]
        spectrum = _shaped(self._spectra[level], (stage.frequencies, count))
        if source is not None:
            for rows in blocks(count, lines.block):
                _store_columns(spectrum[:, rows], lines.forward(source[rows]))
        for chunk in stage.chunks:
            mine = whole = spectrum[chunk].reshape(-1, *others)
            if stage.gathered is not None:
                transfer = self._transfer(stage, mine)
                whole = _shaped(self._received[level], transfer.subshapeB)
            if stage.gathered is not None and source is not None:
                with self._grid.timers.phase("communication"):
                    transfer.forward(mine, whole)
            inner = whole.reshape(-1, whole.shape[-1])
            given, wanted = (None if end is None else inner for end in (source, target))
            yield from self._visit(level + 1, given, wanted, whole.shape[:-1])
            if stage.gathered is not None and target is not None:
                with self._grid.timers.phase("communication"):
                    transfer.backward(whole, mine)
        if target is not None:
            for rows in blocks(count, lines.block):
                target[rows] = lines.backward(_load_columns(spectrum, rows))

    def _transfer(self, stage: Stage, chunk: Array) -> Exchange:
        """The exchange that shares out a chunk's frequencies and makes the cut axis whole."""
        key = (stage.axis, *chunk.shape)
        if key not in self._transfers:
            from fraclap_mpi.transforms.exchange import Exchange  # mpi4py-fft starts MPI

            assert stage.gathered is not None
            cut = chunk.ndim - stage.axis + stage.gathered  # untransformed axes are the last
            comm, shape = self._grid.axis_comms[stage.gathered], list(chunk.shape)
            shape[cut] = self._grid.shape[stage.gathered]
            self._transfers[key] = Exchange(comm, shape, cut, chunk.dtype)
        return self._transfers[key]


def _store_columns(columns: Array, lines: Array) -> None:
    """columns = lines.T. Lines a multiple of 4 KiB apart share a cache set, which has 8 ways."""
    if lines.strides[0] % 4096:
        columns[...] = lines.T
    else:
        for rows in blocks(len(lines), 8):
            columns[:, rows] = lines[rows].T


def _load_columns(spectrum: Array, rows: slice) -> Array:
    """spectrum[:, rows].T. From main memory, it pays to fetch them row by row first."""
    columns = spectrum[:, rows]
    return (columns.copy() if spectrum.nbytes > _CACHE_BYTES else columns).T


def _shaped(buffer: Array, shape: tuple[int, ...]) -> Array:
    return buffer[: math.prod(shape)].reshape(shape)


def _free(transfers: dict[tuple[int, ...], Exchange]) -> None:
    if not MPI.Is_finalized():
        for transfer in transfers.values():
            transfer.destroy()
