"""References for Caputo's derivative that share nothing with the package's sum of exponentials."""

import numpy as np


def propagated(matrix, vector, order, time):
    """E_β(−matrix·t^β)·vector, by inverting its Laplace transform along Talbot's contour.

    The contour is that of Trefethen, Weideman and Schmelzer, and the result is good to about 1e-12.
    The matrix need not be symmetric or invertible, but its eigenvalues must be near the half-line.
    """
    count, matrix = 24, np.atleast_2d(matrix) * time**order
    angles = np.pi * (2 * np.arange(count // 2) + 1) / count
    cotangents = 1 / np.tan(0.6407 * angles)
    points = count * (0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j
    identity, vector = np.eye(len(matrix)), np.ravel(vector)
    terms = (
        np.exp(z) * slope * z ** (order - 1) * np.linalg.solve(z**order * identity + matrix, vector)
        for z, slope in zip(points, slopes, strict=True)
    )
    return 2 * sum(terms).imag


def decay(rate, order, time):
    """The Mittag-Leffler function E_β(−rate·t^β)."""
    return propagated(rate, 1.0, order, time).item()
