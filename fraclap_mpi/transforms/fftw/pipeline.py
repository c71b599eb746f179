"""The distributed transform by FFTW: it takes an array through the stages of a layout, and back."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.transforms.fftw.layout import Layout, Stage, blocks
from fraclap_mpi.transforms.fftw.lines import LineTransform

if TYPE_CHECKING:
    from fraclap_mpi.transforms.pencil_transpose import PencilTranspose

# A larger array is taken to lie in main memory.
_CACHE_BYTES = 2**21


class Rows(Protocol):
    """The interface through which the FFT reads its input field and writes its output field.

    It is indexed by a slice of rows, like a 2D array whose rows are the lines along the last axis.
    An implementation may apply pointwise weights on the way.
    """

    def __getitem__(self, rows: slice, /) -> Array: ...
    def __setitem__(self, rows: slice, values: Array, /) -> None: ...


class Pipeline:
    """Transforms every axis but x with `transforms[axis]`, and yields the lines along x."""

    def __init__(self, grid: Grid, layout: Layout, transforms: Sequence[LineTransform]) -> None:
        self._grid, self._layout, self.transforms = grid, layout, transforms
        dtype, sizes = transforms[-1].spectrum_dtype, layout.buffer_items()
        self._spectra = [np.empty(spectrum, dtype) for spectrum, _ in sizes]
        self._received = [np.empty(received, dtype) for _, received in sizes]
        self._transposes: dict[tuple[int, ...], PencilTranspose] = {}
        # Freeing MPI datatypes is not collective, so the garbage collector may do it.
        weakref.finalize(self, _free_datatypes, self._transposes)

    def lines_along_x(self, source: Rows | None, target: Rows | None) -> Iterator[tuple[Any, ...]]:
        """Transform `source` along all axes but x, yield its lines along x, and transform back.

        Each item is (lines, results, block, rows). `lines[block]` is a few lines, and `rows`
        selects their eigenvalues. The caller fills `results[block]`, whose backward transform goes
        to `target`. Without a target the data only goes forward, and without a source only
        backward. Collective, and to be run to its end.
        """
        first_row = 0
        for lines, results, count in self._run(0, source, target, self._grid.local_shape[:-1]):
            for block, rows in self._layout.blocks_along_x(count, self.transforms[0].block):
                yield lines, results, block, slice(first_row + rows.start, first_row + rows.stop)
            first_row += self._layout.multiplier_rows(count)

    def _run(
        self, level: int, source: Rows | None, target: Rows | None, outer_shape: tuple[int, ...]
    ) -> Iterator[tuple[Rows | None, Rows | None, int]]:
        """Transform and transpose the axes from stage `level` on, recursively, and then undo that.

        In between, yield (lines, results, count) for each group of `count` lines along x, for the
        caller to fill `results`. The rows of `source` and `target` are numbered by the axes of
        `outer_shape`.
        """
        if level == len(self._layout.stages):
            yield source, target, math.prod(outer_shape)
            return
        stage, count = self._layout.stages[level], math.prod(outer_shape)
        transform = self.transforms[stage.axis]
        spectrum = _view(self._spectra[level], (stage.frequencies, count))
        if source is not None:
            for rows in blocks(count, transform.block):
                _store_columns(spectrum[:, rows], transform.forward(source[rows]))
        for chunk in stage.chunks:
            local = gathered = spectrum[chunk].reshape(-1, *outer_shape)
            if stage.gathered is not None:
                transpose = self._transpose(stage, local)
                gathered = _view(self._received[level], transpose.subshapeB)
                if source is not None:
                    with self._grid.timers.phase("communication"):
                        transpose.forward(local, gathered)
            lines = gathered.reshape(-1, gathered.shape[-1])
            next_source, next_target = (None if end is None else lines for end in (source, target))
            yield from self._run(level + 1, next_source, next_target, gathered.shape[:-1])
            if stage.gathered is not None and target is not None:
                with self._grid.timers.phase("communication"):
                    transpose.backward(gathered, local)
        if target is not None:
            for rows in blocks(count, transform.block):
                target[rows] = transform.backward(_load_columns(spectrum, rows))

    def _transpose(self, stage: Stage, chunk: Array) -> PencilTranspose:
        """The cached all-to-all that splits `chunk`'s frequencies and gathers a grid axis."""
        key = (stage.axis, *chunk.shape)
        if key not in self._transposes:
            # Importing mpi4py-fft starts MPI.
            from fraclap_mpi.transforms.pencil_transpose import PencilTranspose

            assert stage.gathered is not None
            axis = chunk.ndim - stage.axis + stage.gathered  # the untransformed axes come last
            self._transposes[key] = PencilTranspose(self._grid, stage.gathered, chunk, axis)
        return self._transposes[key]


def _store_columns(columns: Array, lines: Array) -> None:
    """Copy the lines into the columns of an array: columns = lines.T."""
    if lines.strides[0] % 4096:
        columns[...] = lines.T
    else:  # lines that lie a multiple of 4 KiB apart share one cache set, which has 8 ways
        for rows in blocks(len(lines), 8):
            columns[:, rows] = lines[rows].T


def _load_columns(spectrum: Array, rows: slice) -> Array:
    """Return spectrum[:, rows].T: a view, unless the spectrum is too large for the cache.

    In that case the columns are copied first, which is faster.
    """
    columns = spectrum[:, rows]
    return (columns.copy() if spectrum.nbytes > _CACHE_BYTES else columns).T


def _view(buffer: Array, shape: tuple[int, ...]) -> Array:
    """The start of a flat buffer, as an array of the given shape."""
    return buffer[: math.prod(shape)].reshape(shape)


def _free_datatypes(transposes: dict[tuple[int, ...], PencilTranspose]) -> None:
    """Free the MPI datatypes of a pipeline's transposes, unless MPI has ended."""
    if not MPI.Is_finalized():
        for transpose in transposes.values():
            transpose.destroy()
