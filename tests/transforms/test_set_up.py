"""The short cuts of a solve: the compressed stencil, awkward lengths, and shared buffers."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.operator.stencils import compression
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.transforms.engines import choose_engine

shapes = st.one_of(
    st.tuples(st.integers(1, 600), st.integers(1, 100)),
    st.tuples(st.integers(1, 90), st.integers(1, 50), st.integers(1, 10)),
)


@settings(max_examples=15)
@given(shapes, st.floats(0.01, 1.99), st.booleans())
def test_the_compressed_stencil_is_exact_to_round_off(shape, alpha, has_default_gamma):
    """The errors' sum bounds the error of every eigenvalue."""
    gamma = 2.0 if has_default_gamma else 1 + alpha / 2
    stencil = DuoZhangStencil(len(shape), alpha, gamma, max(shape) + 1)
    offsets = tuple(slice(0, count) for count in shape)
    errors = compression.compress(stencil, shape, 1.0).block(offsets) - stencil.block(offsets)
    assert abs(errors).sum() < 1e-15 * stencil.diagonal


def compressed_symbols_on_ranks():
    """Each engine's matrices from the compressed stencil, against FFTW's from the plain one.

    The compiled matrices take turns in the same buffers.
    """
    for shape, decomposition in (((95, 79), "slab"), ((47, 8, 59), "slab"), ((9, 47, 5), "pencil")):
        box = [(0, count + 1) for count in shape]
        grid = fl.Grid(box, max(shape) + 1, decomposition=decomposition)
        stencil = DuoZhangStencil(grid.ndim, 0.7, 2.0, grid.n)
        compressed, u = compression.compress(stencil, shape, 1.0), grid.field("noise(1)").local
        results = []
        for name, entries in (
            ("fftw", stencil.block(grid.local_slices)),
            ("fftw", compressed),
            ("compiled", compressed),
        ):
            engine, result = choose_engine(grid, name, "repeatable"), u.copy()
            product = engine.convolution(grid, entries)
            for matrix in (product, engine.sine_inverse(grid, entries, float), product):
                matrix.apply(result, result)
            results.append(result)
        np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=0, atol=1e-13)


def test_compressed_symbols_give_the_same_matrices():
    compressed_symbols_on_ranks()


@pytest.mark.mpi
def test_compressed_symbols_give_the_same_matrices_on_slabs_and_pencils():
    on_ranks(4, compressed_symbols_on_ranks)


@pytest.mark.parametrize("engine", ["compiled", "fftw"])
def test_the_sine_inverse_of_a_prime_length_is_symmetric_and_close_to_scipys(engine):
    grid = fl.Grid([(0, 1)] * 2, 131)
    entries = DuoZhangStencil(2, 1.9, 2.0, grid.n).block(grid.local_slices)
    inverse = choose_engine(grid, engine, "repeatable").sine_inverse(grid, entries, float)
    vectors = np.random.default_rng(0).normal(size=(3, *grid.shape))
    images = np.empty_like(vectors)
    for vector, image in zip(vectors, images, strict=True):
        inverse.apply(vector, image)
    products = np.tensordot(vectors, images, axes=((1, 2), (1, 2)))
    np.testing.assert_allclose(products, products.T, atol=1e-12 * products.max())
    eigenvalues = fft.dctn(np.pad(entries, (0, 2)), type=1)[1:-1, 1:-1]
    errors = fft.dstn(images[0], type=1) * eigenvalues - (expected := fft.dstn(vectors[0], type=1))
    weights = eigenvalues**-0.5  # of the energy norm, in which a preconditioner must be accurate
    assert np.linalg.norm(weights * errors) < 3e-3 * np.linalg.norm(weights * expected)


@pytest.mark.parametrize("alpha", [0.5, 1.5, 1.9])
def test_a_prime_length_takes_as_many_iterations_as_its_neighbour(alpha):
    grids = (fl.Grid([(-1, 1)] * 2, n) for n in (127, 128))
    prime, smooth = (fl.solve_poisson(fl.FractionalLaplacian(g, alpha), "exp(x)") for g in grids)
    assert prime.iterations <= smooth.iterations + 1


def test_a_solve_holds_five_and_a_half_arrays_besides_those_of_petsc():
    """They are f, u, the tiles of twice their size, the symbol, and τ's eigenvalues in float32."""
    fl.solve_poisson(fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 2, 8), 1.5), 1)  # for the imports
    grid = fl.Grid([(-1, 1)] * 2, 1024)
    tracemalloc.start()
    fl.solve_poisson(fl.FractionalLaplacian(grid, 0.5), 1, rtol=1e-3)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 6.2 * 8 * grid.size  # with the factors of the symbol, while that is computed
