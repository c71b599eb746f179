"""What every iterative solver is told: its tolerance, its limit and its preconditioner."""

from __future__ import annotations

from dataclasses import dataclass

from fraclap_mpi.errors import (
    InputError,
    require_choice,
    require_integer,
    require_positive,
)

PRECONDITIONERS = ("auto", "sine", "multigrid", "none")


RTOL = 1e-8


MAX_ITERATIONS = 10_000


@dataclass
class SolverSettings:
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
