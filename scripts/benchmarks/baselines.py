"""What one would write without this package. Each gets the stencil for nothing."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy import fft

import fraclap_mpi as fl
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil

Product = Callable[[np.ndarray], np.ndarray]
WORKERS = 2


def stencil_of(box: list[tuple[float, float]], n: int, alpha: float) -> np.ndarray:
    grid = fl.Grid(box, n, comm=MPI.COMM_SELF)
    return DuoZhangStencil(grid.ndim, alpha, 2.0, n).block(grid.local_slices) * grid.h**-alpha


def padded_pfft(ndim: int, n: int, comm: MPI.Comm) -> Callable[[], None]:
    """Pad to twice the side, transform by mpi4py-fft's `PFFT`, multiply, transform back and cut.

    In its favour, each rank pads its own block, where a real product would first move the data.
    """
    from mpi4py_fft import PFFT

    shape = fl.Grid([(-1, 1)] * ndim, n, comm=comm).local_shape
    transform = PFFT(comm, [2 * n] * ndim, dtype=float, grid=(-1,))
    padded, symbol = transform.forward.input_array, np.ones(transform.forward.output_array.shape)
    u, v, corner = np.ones(shape), np.ones(shape), tuple(map(slice, shape))

    def product() -> None:
        padded[...] = 0
        padded[corner] = u
        spectrum = transform.forward()
        spectrum *= symbol
        v[...] = transform.backward()[corner]

    return product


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
