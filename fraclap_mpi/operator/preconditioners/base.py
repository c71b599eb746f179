"""The interface of a preconditioner, and the choice between its two basic kinds.

`sine` and `multigrid` serve a constant order, coefficient and shift. The others build on those:
`by_shift` switches between them in time steps, `shift_blend` is for a shift that varies in space,
`by_order` for a varying order, and `by_coefficient` for a varying coefficient.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc import methods
from fraclap_mpi.petsc.objects import PetscObjects

# What is added to the operator's diagonal: a number or a block of values, never negative.
Shift = float | Array
# For each engine, the value of (n/32)^(α − 1) at which the sine preconditioner and multigrid take
# the same time on a disc. The C kernel does not speed up multigrid's sparse matrices, so its value
# is larger.
_BREAK_EVEN = {"compiled": 5.0, "fftw": 2.2}


class Preconditioner(Protocol):
    """An approximate inverse of shift + K, for a discrete operator K. Collective."""

    def set_shift(self, shift: Any) -> None:
        """Set the shift in (shift + K)⁻¹, at first 0. Sine and multigrid take only a number."""

    def apply(self, source: Array, target: Array) -> None:
        """Set target ≈ (shift + K)⁻¹·source."""


@dataclass(frozen=True)
class PreconditionerRequest:
    """A solver's requirements, which it passes to `DiscreteOperator.preconditioner`."""

    objects: PetscObjects
    kind: str  # "auto", "sine" or "multigrid"
    large_shift: bool = False  # the shift dominates the low frequencies, as 2/dt does in a step
    double_precision: bool = False  # force float64, since MINRES stalls with a float32 one
    without_krylov: bool = False  # it drives a stationary iteration, which must converge by itself

    @property
    def needs_double_precision(self) -> bool:
        """Whether float64 is asked for, or is needed by the method that PETSc's options name."""
        return self.double_precision or methods.needs_double_precision(self.objects)


def choose_kind(
    kind: str, alpha: float, n: int, is_masked: bool, large_shift: bool, engine: str
) -> str:
    """Resolve "auto" to "sine" or "multigrid", for n nodes on the shortest side.

    Multigrid is faster on a fine masked domain, whose boundary the sine preconditioner ignores,
    unless a large shift makes the system well conditioned anyway. For time steps, `by_shift` then
    chooses again for each shift. `engine` is the engine in use, "compiled" or "fftw".

    >>> [choose_kind("auto", 1.5, 400, True, False, engine) for engine in ("compiled", "fftw")]
    ['sine', 'multigrid']
    """
    if kind != "auto":
        return kind
    # The restricted sine preconditioner's condition number grows like n^(α − 1).
    sine_is_slow = alpha > 1 and (n / 32) ** (alpha - 1) > _BREAK_EVEN[engine]
    return "multigrid" if is_masked and sine_is_slow and not large_shift else "sine"
