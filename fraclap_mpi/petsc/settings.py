"""The settings that all iterative solvers have in common, with their defaults."""

from __future__ import annotations

from dataclasses import dataclass

from fraclap_mpi.errors import InputError, require_choice, require_integer, require_positive

PRECONDITIONERS = ("auto", "sine", "multigrid", "none")
RTOL = 1e-8
MAX_ITERATIONS = 10_000


@dataclass
class SolverSettings:
    """A solver's relative tolerance, iteration limit and kind of preconditioner, validated."""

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
