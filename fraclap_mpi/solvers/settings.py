"""What every solver is told: tolerance, preconditioner and time steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fraclap_mpi.errors import (
    InputError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_positive,
)

PRECONDITIONERS = ("auto", "sine", "multigrid", "none")
RTOL = 1e-8
MAX_ITERATIONS = 10_000


@dataclass
class Settings:
    rtol: float = RTOL
    max_iterations: int = MAX_ITERATIONS
    preconditioner: str = "auto"

    def __post_init__(self) -> None:
        self.rtol = require_positive("rtol", self.rtol)
        if self.rtol >= 1:
            raise InputError(f"rtol = {self.rtol:g} asks for nothing. Choose 0 < rtol < 1.")
        limit = require_integer("max_iterations", self.max_iterations, least=1)
        self.max_iterations = min(limit, 2**31 - 1)
        self.preconditioner = require_choice("preconditioner", self.preconditioner, PRECONDITIONERS)

    def choose_preconditioner(self, alpha: float, n: int, masked: bool, shifted: bool) -> str:
        """Multigrid pays where the sine transform misses the boundary and no shift hides that."""
        if self.preconditioner != "auto":
            return self.preconditioner
        # The restricted sine preconditioner's condition number grows like n^(α − 1).
        # The threshold is where `scripts/benchmark disc` times the two alike on FFTW.
        slow = alpha > 1 and (n / 32) ** (alpha - 1) > 2.2
        return "multigrid" if masked and slow and not shifted else "sine"


@dataclass
class Schedule:
    dt: float
    end: float
    damped_start: bool = False
    tolerance: float = 0.0  # for adaptive steps, of which dt is the first
    stops: Sequence[float] = ()  # rising times that steps end on

    def __post_init__(self) -> None:
        self.dt, self.end = require_positive("dt", self.dt), require_number("end", self.end)
        self.damped_start = require_flag("damped_start", self.damped_start)
        if self.end < 0:
            raise InputError(f"end = {self.end:g} lies before the start. Runs start at t = 0.")
        self.tolerance = require_number("tolerance", self.tolerance)
        if self.tolerance and not 1e-10 <= self.tolerance < 1:
            raise InputError(
                f"tolerance = {self.tolerance:g} is out of range. Choose 1e-10 <= tolerance < 1, "
                "or 0 for fixed steps."
            )
        if self.end / self.dt > 1e9 and not self.tolerance:
            raise InputError(f"dt = {self.dt:g} needs over 10^9 steps to end = {self.end:g}.")
