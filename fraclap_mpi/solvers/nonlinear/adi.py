"""An approximate inverse of Newton's matrix σ + K − J, where J = ∂r/∂u may be stiff.

K is easy to invert by fast transforms, and J node by node. The alternating-direction iteration of
Peaceman and Rachford joins the two. Each sweep with the parameters q and p solves

    (q + K)·z = b + (q − σ + J)·y,
    (p + σ − J)·y = b + (p − K)·z.

K·z is known from the first line, so a sweep takes no product with K. If λ is an eigenvalue of K and
μ one of σ − J, a sweep multiplies the error by (λ − p)/(λ + q) · (μ − q)/(μ + p). That is small
when q is near μ, or p near λ. So a few sweeps, with parameters in a geometric sequence, serve for
all pairs of them.

One species starts from y = 0. A system starts from the second equation with z = 0, and with p at
the top of K's spectrum. That balances the fast reactions first. The solve with K would otherwise
spread their large residual, unequally among the species, into sums that the reactions conserve.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import PreconditionerRequest
from fraclap_mpi.operator.zero import ZeroOperator
from fraclap_mpi.solvers.nonlinear.linear_part import LinearPart
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix, solve_shifted

_PARAMETER_RATIO = 8


class AlternatingDirections:
    """The preconditioner of σ + K − J, on stacks. All methods are collective."""

    def __init__(self, linear: LinearPart, request: PreconditionerRequest) -> None:
        self._inverses = {
            index: operator.preconditioner(replace(request, without_krylov=True))
            for index, operator in enumerate(linear.operators)
            if not isinstance(operator, ZeroOperator)
        }
        self._shifts = dict.fromkeys(self._inverses, math.nan)
        self._timers = linear.grid.timers
        # K's eigenvalues lie roughly between these two.
        self._lowest = np.array([K.lowest_eigenvalue for K in linear.operators])
        if linear.domain.is_closed:  # the constants have the eigenvalue 0
            self._lowest[:] = 0
        self._highest = np.array([2 * K.diagonal_entry for K in linear.operators])
        self.has_no_diffusion = not self._inverses

    def set_shifts(self, shifts: Array) -> None:
        """Treat J as mild: invert only shift + K, with one number for σ − J in each species."""
        self._jacobian: NodeMatrix | None = None
        self._mild_shifts = shifts

    def set_jacobian(self, sigma: float, jacobian: NodeMatrix, fastest_rate: float) -> None:
        """Take J in full. `fastest_rate` is about the largest absolute value of its eigenvalues."""
        self._sigma, self._jacobian = sigma, jacobian
        self._parameters = [sigma]
        top = sigma + min(fastest_rate, self._highest.max())
        lowest = self._lowest.min(where=self._highest > 0, initial=top)
        # A parameter serves for rates up to about three times its own size.
        while 3 * self._parameters[-1] < top:
            self._parameters.append(min(max(_PARAMETER_RATIO * self._parameters[-1], lowest), top))

    def apply(self, source: Array, target: Array) -> None:
        """Set target ≈ (σ + K − J)⁻¹·source."""
        with self._timers.phase("preconditioner"):
            if self._jacobian is None:
                for index, shift in enumerate(self._mild_shifts):
                    self._solve_diffusion(index, shift, source[index], target[index])
            else:
                self._run_sweeps(self._jacobian, source, target)

    def _run_sweeps(self, jacobian: NodeMatrix, b: Array, y: Array) -> None:
        """Set y to the result of one sweep for each parameter.

        With the coupling c = (q − σ + J)·y, the first equation gives b + (p − K)·z = (p + q)·z − c.
        So each block of y holds first z, then that right-hand side, and then the new y.
        """
        sigma = self._sigma
        if is_system := len(y) > 1:
            y[...] = b
            solve_shifted(self._highest + sigma, jacobian, y)
        for sweep, q in enumerate(self._parameters, start=is_system):
            p = np.clip(q, self._lowest, self._highest)
            coupling = {index: (q - sigma) * y[index] for index in self._inverses} if sweep else {}
            for (i, j), entry in jacobian.items():
                if i in coupling:
                    coupling[i] += entry * y[j]
            for index, block in enumerate(y):
                if index not in self._inverses:
                    block[...] = b[index]
                    continue
                self._solve_diffusion(
                    index, q, b[index] + coupling[index] if sweep else b[index], block
                )
                block *= p[index] + q
                if sweep:
                    block -= coupling[index]
            solve_shifted(p + sigma, jacobian, y)

    def _solve_diffusion(self, index: int, shift: float, source: Array, target: Array) -> None:
        """Set target ≈ (shift + K)⁻¹·source, for one species."""
        if index not in self._inverses:
            np.divide(source, shift, out=target)
            return
        if shift != self._shifts[index]:
            self._inverses[index].set_shift(shift)
            self._shifts[index] = shift
        self._inverses[index].apply(source, target)
