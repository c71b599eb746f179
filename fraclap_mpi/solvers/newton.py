"""The implicit part of a time step, σ·v + K·v − r(v, t) = b, by PETSc's SNES."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.solvers import shells
from fraclap_mpi.solvers.passes import in_pieces
from fraclap_mpi.solvers.petsc import Objects, reason_name
from fraclap_mpi.solvers.reaction import Reaction
from fraclap_mpi.solvers.settings import Settings

_MAX_NEWTON_ITERATIONS = 30
_SINGLE_ROUND_OFF = 1e-7


class Newton:
    """Inexact Newton, with the preconditioner shifted by the mean of σ − ∂r/∂u.

    `v` and `product` = K·v hold the guess before `solve`, and the solution after it.
    """

    def __init__(
        self, objects: Objects, scheme: Scheme, reaction: Reaction, far: float, settings: Settings
    ) -> None:
        self._objects, self._scheme, self._reaction, self._far = objects, scheme, reaction, far
        self._rtol = settings.rtol
        self.v, self.product, self._diagonal, self._u, residual = (
            np.zeros(scheme.grid.local_shape) for _ in range(5)
        )
        self.krylov_iterations = self.newton_iterations = 0
        self._unknowns = objects.vector(self.v)
        self._snes = snes = objects.own(objects.PETSc.SNES().create(scheme.grid.comm))
        self._residual_vector = objects.vector(residual)
        snes.setFunction(self._residual, self._residual_vector)
        jacobian = shells.shell_matrix(objects, scheme, self._diagonal)
        self._shell = jacobian.getPythonContext()
        # With FFTW, single precision gains too little for its memory.
        self._has_single = (
            scheme.engine.name == "compiled" and scheme.preconditioner_dtype == np.float32
        )
        if self._has_single:
            scheme.rough_convolution  # noqa: B018  (built now, as part of the set-up)
        snes.setJacobian(self._linearise, jacobian)
        snes.setTolerances(max_it=_MAX_NEWTON_ITERATIONS)
        self._ksp = objects.own(snes.getKSP())
        shells.configure_krylov(objects, self._ksp, settings)
        self._preconditioner = shells.attach_preconditioner(
            objects, objects.own(self._ksp.getPC()), scheme, settings, shifted=True
        )
        # Full steps: the default line search spends a product with K on each.
        options, search = objects.PETSc.Options(), "snes_linesearch_type"
        chosen_by_user = options.hasName(search)
        if not chosen_by_user:
            options[search] = "basic" if objects.PETSc.Sys.getVersion() < (3, 18) else "none"
        with objects.checking_options():
            snes.setFromOptions()
        if not chosen_by_user:
            del options[search]
        snes.setConvergenceTest(self._test)

    def solve(self, sigma: float, rhs: Array, time: float, scale: float) -> None:
        """`scale` is the largest |u| of the run so far. Collective."""
        self._sigma, self._rhs, self._time, self._scale = sigma, rhs, time, scale
        self._evaluations = 0
        self._round_off, self._norm, self._reference = 0.0, math.nan, math.nan
        self._objects.write(self._unknowns)  # tells PETSc that the guess has changed
        with np.errstate(all="ignore"), self._objects.checking_options():
            self._snes.solve(None, self._unknowns)
        self.newton_iterations += self._snes.getIterationNumber()
        self.krylov_iterations += self._snes.getLinearSolveIterations()
        if self._snes.getConvergedReason() <= 0:
            raise ConvergenceError(self._failure())
        if self._evaluations == 1:  # still the guess's product, which a resumed run would not find
            self._scheme.multiply(self.v, self.product)

    def _residual(self, _snes: Any, x: Any, f: Any) -> None:
        v, residual = self._objects.read(x), self._objects.write(f)
        if self._evaluations:  # the guess comes with its product
            self._scheme.multiply(v, self.product)
        np.add(v, self._far, out=self._u)
        self._rate = self._scheme.domain.restrict(self._reaction.rate(self._u, self._time))
        if not self._evaluations:
            np.add(self._rhs, self._rate, out=residual)
            self._reference = max(self._weighted_norm(self._rhs), self._weighted_norm(residual))
        terms = self._rhs, self._rate, self.product, v
        for piece, rhs, rate, product, own in in_pieces(residual, *terms):
            np.add(rhs, rate, out=piece)
            np.subtract(product, piece, out=piece)
            piece += self._sigma * own
        self._evaluations += 1

    def _weighted_norm(self, values: Array) -> float:
        if self._scheme.correction is not None:  # rows with a huge D must not set the scale
            values = values / (1 + np.maximum(self._scheme.correction, 0) / self._scheme.centre)
        return math.sqrt(self._scheme.grid.comm.allreduce(float(np.vdot(values, values))))

    def _tolerance(self) -> float:
        return max(self._rtol * self._reference, self._round_off, 1e-140)

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons, self._norm = self._objects.PETSc.SNES.ConvergedReason, norms[2]
        # One iteration at least, or changes below the tolerance would never add up.
        if self._norm <= (self._tolerance() if iteration else 1e-140):
            return int(reasons.CONVERGED_FNORM_ABS)
        return 0 if math.isfinite(self._norm) else int(reasons.DIVERGED_LOCAL_MIN)

    def _linearise(self, _snes: Any, _x: Any, _jacobian: Any, _pmat: Any) -> None:
        """J = K + σ − ∂r/∂u, at the point of the last residual."""
        scheme, comm = self._scheme, self._scheme.grid.comm
        slope = self._reaction.slope(self._u, self._time, self._rate, self._scale)
        scheme.domain.restrict(slope)
        mean = comm.allreduce(float(slope.sum())) / scheme.domain.size
        largest_slope = comm.allreduce(float(max(slope.max(), -slope.min())), op=MPI.MAX)
        np.subtract(self._sigma, slope, out=self._diagonal)
        if scheme.correction is not None:
            self._diagonal += scheme.correction
        if self._preconditioner is not None:
            shift = self._sigma - mean
            self._preconditioner.set_shift(max(shift, 0.0) if math.isfinite(shift) else 0.0)
        # As v → 0, rounding u = v + far_field limits how well r can be known.
        noise = 2 * np.finfo(float).eps * self._scale * math.sqrt(scheme.domain.size)
        self._round_off = float(noise * min(largest_slope, self._sigma))
        # Solving more exactly than Newton's own quadratic error would waste products.
        quadratic = min(0.01, 0.3 * self._norm / max(self._reference, self._norm))
        rtol = min(0.1, max(0.5 * self._tolerance() / self._norm, quadratic))
        self._ksp.setTolerances(rtol=rtol)
        self._shell.is_rough = self._allows_single_precision(rtol, self._sigma - mean)

    def _allows_single_precision(self, rtol: float, shift: float) -> bool:
        """For one linear solve. Newton's residual stays in double, and so does the result."""
        in_range = self._has_single and 1e-12 < self._norm < 1e12 and 1e-8 < shift < 1e12
        return in_range and _SINGLE_ROUND_OFF * (1 + self._scheme.centre / shift) < rtol

    def remedy(self) -> str | None:
        """For a failure that the solver's settings have caused."""
        reasons = self._objects.PETSc.KSP.ConvergedReason
        if self._ksp.getConvergedReason() == reasons.DIVERGED_MAX_IT:
            return "Raise max_iterations."
        reached = self._norm / self._reference
        if reached < 1e-13 * self._scheme.grid.n**self._scheme.alpha:
            return f"Round-off allows no less on this grid. Set rtol = {10 * reached:.0e}."
        return None

    def _failure(self) -> str:
        PETSc = self._objects.PETSc
        if not math.isfinite(self._residual_vector.norm()):
            return "the solution or the reaction is no longer finite"
        reached = f"the relative residual at {self._norm / self._reference:.2e}"
        if self._snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            name = reason_name(PETSc.KSP.ConvergedReason, self._ksp.getConvergedReason())
            return f"a linear solve did not converge ({name}), with {reached}"
        return f"Newton's method did not converge: it left {reached}, and rtol is {self._rtol:g}"
