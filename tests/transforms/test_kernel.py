"""The compiled kernel against FFTW's path. scripts/check-kernel runs these under the sanitizers."""

import os

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.transforms.compiled import axis, library, matrices, sine_plans, tiling
from fraclap_mpi.transforms.fftw import matrices as reference
from fraclap_mpi.transforms.fftw.lines import has_exact_sine_transform
from fraclap_mpi.transforms.planning import Planner, aligned

# The sanitizers' builds run on any processor.
WIDTHS = list(library.WIDTHS) if "FRACLAP_KERNELS" in os.environ else library.widths()
INTERPOLATION_ERROR = 3e-3  # of a sine inverse on an awkward length
LONGEST = {1: 3000, 2: 140, 3: 30}
shapes = st.integers(1, 3).flatmap(lambda d: st.tuples(*[st.integers(1, LONGEST[d])] * d))


def grid_of(shape, **options):
    """A grid with this many nodes along each axis."""
    return fl.Grid([(0, count + 1) for count in shape], max(shape) + 1, **options)


def compare(grid, width, dtype, seed):
    """Compare the engines' convolution and sine inverse, with vectors of `width` bytes.

    The stencil is random, and its heavy diagonal keeps the sine inverse well conditioned. The seed
    also chooses the optional weight and diagonal.
    """
    rng, shape = np.random.default_rng([seed, grid.comm.rank]), grid.local_shape
    stencil, u, diagonal = rng.normal(size=(3, *shape))
    if grid.comm.rank == 0:
        stencil.flat[0] = 40 * np.sqrt(grid.size)
    weight = (None, rng.random(shape), rng.random(shape) < 0.7)[seed % 3]
    diagonal = diagonal * 1e-3 if seed % 2 else None
    planner = Planner(grid, "repeatable")
    is_exact = all(sine_plans.computed_length(count + 1) == count + 1 for count in grid.shape)
    is_exact &= all(map(has_exact_sine_transform, grid.shape))
    for kind in ("Convolution", "SineInverse"):
        compiled = getattr(matrices, kind)(grid, stencil.copy(), planner, dtype, [width])
        fftw = getattr(reference, kind)(grid, stencil.copy(), planner, float)
        if kind == "SineInverse":
            compiled.set_shift(3.0)
            fftw.set_shift(3.0)
        expected, found, in_place = np.empty(shape), np.full(shape, np.nan), u.copy()
        fftw.apply(u, expected, weight, diagonal)
        compiled.apply(u, found, weight, diagonal)
        compiled.apply(np.full(shape, np.nan), np.empty(shape))  # which must leave no trace
        compiled.apply(in_place, in_place, weight, diagonal)
        error, size = (max(grid.comm.allgather(abs(a).max())) for a in (found - expected, expected))
        round_off = 1e-13 if dtype == np.float64 else 2e-6
        tolerance = round_off if is_exact or kind == "Convolution" else INTERPOLATION_ERROR
        assert error <= tolerance * size, (kind, grid.shape, width)
        np.testing.assert_array_equal(in_place, found)
    if dtype == np.float64 and seed % 4 == 0:
        compare_banks(grid, width, planner, rng.normal(size=(2, 2, *shape)), u, weight)


def compare_banks(grid, width, planner, pairs, u, weight):
    """Compare each engine's filter bank with a sum of single convolutions."""
    (stencils, factors), expected, part = pairs, u.copy(), np.empty_like(u)
    for stencil, factor in zip(stencils, factors, strict=True):
        reference.Convolution(grid, stencil, planner).apply(
            u * (1 if weight is None else weight), part
        )
        expected += factor * part
    for bank in (
        matrices.ConvolutionBank(grid, stencils, planner, [width]),
        reference.ConvolutionBank(grid, stencils, planner),
    ):
        bank.add(u, weight, factors, found := u.copy())
        error, size = (max(grid.comm.allgather(abs(a).max())) for a in (found - expected, expected))
        assert error <= 1e-13 * size, (bank, grid.shape, width)


def test_the_kernel_is_built():
    assert WIDTHS[-1] == 16
    assert library.load("double", 16) and library.load("float", 16)


@settings(max_examples=120)
@given(
    shapes,
    st.sampled_from(list(library.WIDTHS)),
    st.sampled_from([np.float64, np.float32]),
    st.integers(0, 99),
)
@example((2047, 3), 16, np.float64, 0)
@example((5, 1499), 16, np.float64, 1)
@example((2, 3 * 7 * 61 - 1, 2), 16, np.float64, 2)
@example((60, 7 * 11 * 16 - 1), 16, np.float64, 2)
def test_the_engines_agree(shape, width, dtype, seed):
    # The draw ignores which widths there are, so every processor gets the same grids.
    width = max(available for available in WIDTHS if available <= width)
    compare(grid_of(shape), width, dtype, seed)


def agreement_on_ranks(ranks):
    rng = np.random.default_rng(ranks)
    for seed in range(24):
        if seed == 8:  # from here on, small grids take the paths of large ones
            tiling.CHUNK_BYTES, tiling.MESSAGE_BYTES, axis.STREAMED_BYTES = 3000, 1, 0
        os.environ["FRACLAP_SHARED_MEMORY"] = "1" if seed % 3 == 0 else "0"
        ndim = 2 + seed % 2
        shape = rng.integers(ranks, LONGEST[ndim], ndim).tolist()
        grid = grid_of(shape, decomposition=rng.choice(["slab", "pencil"]))
        # The draw ignores how many widths there are, so every processor gets the same grids.
        width = WIDTHS[rng.integers(6) % len(WIDTHS)]
        compare(grid, width, np.float32 if seed % 5 == 4 else np.float64, seed // 2)


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "threads"), [(1, 2), (2, 1), (3, 1), (4, 1), (6, 1)])
def test_the_engines_agree_on_any_number_of_ranks(ranks, threads):
    env = {"OMP_NUM_THREADS": str(threads), "OMPI_MCA_hwloc_base_binding_policy": "none"}
    on_ranks(ranks, agreement_on_ranks, ranks, env=env)


def test_arrays_of_the_wrong_layout_never_reach_the_kernel():
    along = axis.Axis(10, False, np.float64, 16)
    tiles = aligned((along.length // 2, 3, 2, 2), float)
    rows, field = along.rows(tiles), np.zeros((3, 10))
    lines, symbol = (
        aligned((1, 1, 10, 2, 2), float),
        aligned((1, 1, along.length, 1, 2), float),
    )
    shifted = aligned((41,), float)[1:].reshape(lines.shape)
    rows(axis.FORWARD, field, field, None, None)
    along.lines(axis.ROUND_TRIP, [lines], [symbol])()
    for wrong in (
        field[:2],
        field.astype("f4"),
        field.T,
        field[::-1],
        np.broadcast_to(field, (3, 10)),
    ):
        with pytest.raises(ValueError, match="kernel cannot take"):
            rows(axis.BACKWARD, field, wrong, None, None)
    for wrong in (lines[:, :, 1:], lines[:, :, ::-1], lines.astype("f4"), lines[..., :1], shifted):
        with pytest.raises(ValueError, match="kernel cannot take"):
            along.lines(axis.ROUND_TRIP, [wrong], [symbol])
    with pytest.raises(ValueError, match="kernel cannot take"):
        along.lines(axis.ROUND_TRIP, [lines], [symbol[:, :, 1:]])
    with pytest.raises(ValueError, match="kernel cannot take"):
        along.rows(tiles[1:])


def test_a_build_of_other_sources_is_not_used(monkeypatch):
    assert library.load.__wrapped__("double", 16) is not None
    monkeypatch.setattr(library, "INTERFACE_VERSION", 1)
    assert library.load.__wrapped__("double", 16) is None
