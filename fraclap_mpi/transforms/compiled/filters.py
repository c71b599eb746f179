"""The filters of `transforms/filters.py`, on the kernel. Their calls are made ready once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled.axis import BACKWARD, FORWARD, THERE_AND_BACK, Call
from fraclap_mpi.transforms.compiled.route import Place, Route
from fraclap_mpi.transforms.planning import Planner, aligned


class Filter:
    """Collective."""

    _is_sine: bool

    def __init__(
        self, grid: Grid, stencil: Array, planner: Planner, dtype: DTypeLike, widths: list[int]
    ) -> None:
        route = Route(grid, self._is_sine, dtype, widths)
        multiplier = route.multiplier(stencil, planner)

        def along_x(lines: Sequence[Array], place: Place) -> Call:
            factors = _for_each(multiplier[place], lines)
            return route.along_x.lines(THERE_AND_BACK, lines, [factors])

        self._route, self._rows = route, route.rows
        self._calls = route.calls(THERE_AND_BACK, along_x)

    def apply(
        self,
        source: Array,
        target: Array,
        weight: Array | None = None,
        diagonal: Array | None = None,
    ) -> None:
        """target = weight·F(weight·source) + diagonal·source. The two may be the same array."""
        source = np.ascontiguousarray(source, float)
        self._rows(FORWARD, source, target, weight, diagonal)
        for call in self._calls:
            call()
        self._rows(BACKWARD, source, target, weight, diagonal)


class Convolution(Filter):
    _is_sine = False


class SineInverse(Filter):
    _is_sine = True

    def set_shift(self, shift: float) -> None:
        self._route.along_x.set_inverse(self._route.normalisation, shift)


class Bank:
    """Convolutions that share the forward transform, whose result it keeps. Collective."""

    def __init__(
        self, grid: Grid, stencils: Iterable[Array], planner: Planner, widths: list[int]
    ) -> None:
        route = Route(grid, False, float, widths)
        multipliers = [route.multiplier(stencil, planner) for stencil in stencils]
        blocks, rows, length, _, lanes = route.tiling.multiplier_shape()
        spectra = aligned((2, blocks, rows, grid.ndim // 3 + 1, length, 2, lanes), float)

        def along_x(multiplier: Array | None, lines: Sequence[Array], place: Place) -> Call:
            parts = [part[place] for part in spectra]
            if multiplier is None:
                return route.along_x.lines(FORWARD, lines, parts)
            return route.along_x.lines(BACKWARD, lines, parts, _for_each(multiplier[place], lines))

        self._rows, self._ones = route.rows, np.ones(grid.local_shape)
        self._forward = route.calls(FORWARD, partial(along_x, None))
        self._backward = [route.calls(BACKWARD, partial(along_x, each)) for each in multipliers]

    def add(
        self, source: Array, weight: Array | None, shares: Sequence[Array], total: Array
    ) -> None:
        self._rows(FORWARD, np.ascontiguousarray(source, float), total, weight, None)
        for call in self._forward:
            call()
        for calls, share in zip(self._backward, shares, strict=True):
            for call in calls:
                call()
            self._rows(BACKWARD, total, total, share, self._ones)


def _for_each(multiplier: Array, lines: Sequence[Array]) -> Array:
    """In 3D, the two spectra along y share their factors."""
    return np.broadcast_to(multiplier[:, None], (*lines[0].shape[:2], *multiplier.shape[1:]))
