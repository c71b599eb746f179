"""What one would write without this package. Each gets the stencil for nothing."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from mpi4py_fft import PFFT, fftw
from scipy import fft

import fraclap_mpi as fl
from fraclap_mpi.operator.weights import Stencil
from fraclap_mpi.transforms.layout import fourier_frequencies, padded_length

Product = Callable[[np.ndarray], np.ndarray]
WORKERS = 2


def padded_pfft(grid: fl.Grid) -> Callable[[], None]:
    """Pad, transform, multiply, transform back and cut, with measured plans.

    In its favour, each rank pads its own block, where a real product would first move the data.
    """
    transform = PFFT(grid.comm, [padded_length(count) for count in grid.shape], dtype=float)
    padded, symbol = transform.forward.input_array, np.ones(transform.forward.output_array.shape)
    u, v = np.ones(grid.local_shape), np.ones(grid.local_shape)
    corner = tuple(slice(count) for count in grid.local_shape)

    def product() -> None:
        padded[...] = 0
        padded[corner] = u
        spectrum = transform.forward()
        spectrum *= symbol
        v[...] = transform.backward()[corner]

    return product


def ffts_alone(grid: fl.Grid) -> Callable[[], None]:
    """As many FFTs of the same lengths as our product makes, on one buffer that stays in cache."""
    frequencies, batches = fourier_frequencies(grid.shape), []
    for axis, count in enumerate(grid.shape):
        length, real = padded_length(count), axis == grid.ndim - 1
        block = max(1, 2**12 // length)
        lines = fftw.aligned((block, length), dtype=float if real else complex)
        forward = (fftw.rfftn if real else fftw.fftn)(lines, axes=(1,))
        backward = (fftw.irfftn if real else fftw.ifftn)(forward.output_array, axes=(1,))
        lines[...] = 0
        total = np.prod([*grid.shape[:axis], *frequencies[axis + 1 :]]) / grid.comm.size
        batches.append((forward, backward, round(total / block)))

    def transforms() -> None:
        for forward, backward, repeats in batches:
            for _ in range(repeats):
                forward()
                backward()

    return transforms


def stencil_of(box: list[tuple[float, float]], n: int, alpha: float) -> np.ndarray:
    grid = fl.Grid(box, n, comm=MPI.COMM_SELF)
    return Stencil(grid.ndim, alpha, 2.0, n).block(grid.local_slices) * grid.h**-alpha


def scipy_product(stencil: np.ndarray) -> tuple[Product, np.ndarray]:
    """The padded product on a square of side 2^k − 1, and the tau matrix's eigenvalues."""
    m = len(stencil)
    cosines = fft.dctn(np.pad(stencil, (0, 2)), type=1, workers=WORKERS)
    symbol, lengths = np.concatenate([cosines, cosines[-2:0:-1]]), (2 * m + 2,) * 2

    def product(u: np.ndarray) -> np.ndarray:
        spectrum = fft.rfftn(u, lengths, workers=WORKERS)
        spectrum *= symbol
        return fft.irfftn(spectrum, lengths, workers=WORKERS, overwrite_x=True)[:m, :m]

    return product, cosines[1:-1, 1:-1]


def conjugate_gradients(
    product: Product, precondition: Product, r: np.ndarray, tolerance: float
) -> np.ndarray:
    x, p, old = np.zeros_like(r), np.zeros_like(r), 1.0
    while np.linalg.norm(r) > tolerance:
        z = precondition(r)
        new = np.vdot(r, z)
        p *= new / old
        p += z
        q = np.ascontiguousarray(product(p))
        step, old = new / np.vdot(p, q), new
        x += step * p
        r -= step * q
    return x


def scipy_poisson(stencil: np.ndarray, rtol: float) -> np.ndarray:
    """f = 1, with the preconditioner in single precision like ours."""
    product, eigenvalues = scipy_product(stencil)
    inverse = (1 / eigenvalues).astype(np.float32)

    def precondition(r: np.ndarray) -> np.ndarray:
        spectrum = fft.dstn(r.astype(np.float32), type=1, workers=WORKERS, overwrite_x=True)
        spectrum *= inverse
        return fft.idstn(spectrum, type=1, workers=WORKERS, overwrite_x=True).astype(float)

    return conjugate_gradients(product, precondition, np.ones(stencil.shape), rtol * len(stencil))


def scipy_allen_cahn(
    stencil: np.ndarray, u: np.ndarray, strength: float, dt: float, steps: int, rtol: float
) -> np.ndarray:
    """Fixed-point iteration around plain CG, which starts from the last iterate."""
    product = scipy_product(stencil)[0]

    def implicit(v: np.ndarray) -> np.ndarray:
        return v + dt / 2 * product(v)

    def half_rate(v: np.ndarray) -> np.ndarray:
        return -dt / 2 * strength * (v - 1) * v * (v - 2)

    v = u + 1
    for _ in range(steps):
        rhs = 2 * v - implicit(v) + half_rate(v)
        tolerance = rtol * np.linalg.norm(rhs)
        while np.linalg.norm(residual := rhs + half_rate(v) - implicit(v)) > tolerance:
            v = v + conjugate_gradients(implicit, lambda r: r, residual, tolerance)
    return v - 1
