"""What a user says about the operator, and which of its options go together."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

from fraclap_mpi.errors import InputError, require_choice, require_flag, require_number
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.grid.mesh import AXES, Mesh
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.operator.stencils.duo_zhang import check_exponents

# In cells. The boundary layer is no wider than the kernel's range.
LEAST_CORRECTED_RANGE = 4


@dataclass(frozen=True)
class OperatorDefinition:
    """The operator's keys. `alpha` and `coefficient` are each a number or a field's source."""

    alpha: Any
    gamma: float = 2.0
    stencil: str = stencils.DEFAULT
    tempering: float = 0.0
    horizon: float | None = None
    coefficient: Any = 1.0
    boundary_correction: bool = False
    planning: str = "measure"
    engine: str = "auto"

    @property
    def has_varying_order(self) -> bool:
        return not isinstance(self.alpha, float)

    @property
    def has_varying_coefficient(self) -> bool:
        return not isinstance(self.coefficient, float)

    @property
    def is_short_ranged(self) -> bool:
        return bool(self.tempering) or self.horizon is not None

    @property
    def kernel_range(self) -> float:
        """The distance up to which the kernel is the fractional Laplacian's, roughly."""
        return min(self.horizon or math.inf, 1 / self.tempering if self.tempering else math.inf)

    def checked(self, mesh: Mesh) -> OperatorDefinition:
        """With floats for all numbers. An error records the key that is at fault."""
        is_endless = isinstance(self.horizon, float | None) and self.horizon in (None, math.inf)
        ours = replace(
            self,
            alpha=_number_or_field("alpha", self.alpha, mesh),
            gamma=require_number("gamma", self.gamma),
            stencil=require_choice("stencil", self.stencil, list(stencils.STENCILS)),
            tempering=require_number("tempering", 0 if self.tempering is None else self.tempering),
            horizon=None if is_endless else require_number("horizon", self.horizon),
            coefficient=_number_or_field("coefficient", self.coefficient, mesh),
            boundary_correction=require_flag("boundary_correction", self.boundary_correction),
        )
        ours._check_ranges(mesh)
        ours._check_combination(mesh)
        return ours

    def effective_order(self, mesh: Mesh, alpha: float) -> float:
        """The condition number grows like n to this power. Beyond its range, a kernel is local."""
        n = min(mesh.shape) + 1
        cells = min(max(self.kernel_range / mesh.h, 1), n)
        return alpha + (2 - alpha) * math.log(n / cells) / math.log(n)

    def _check_ranges(self, mesh: Mesh) -> None:
        if not self.has_varying_order:
            check_exponents(self.alpha, self.gamma)
        if not 0 <= self.tempering * mesh.h <= 1e6:
            raise InputError(
                f"tempering = {self.tempering:g} is out of range. Choose the rate λ >= 0 at which "
                f"the kernel decays, up to 10^6/h = {1e6 / mesh.h:g}."
            ).blaming("tempering")
        if self.horizon is not None and self.horizon < mesh.h * (1 - 1e-12):
            raise InputError(
                f"horizon = {self.horizon:g} is below the spacing h = {mesh.h:g}, so no node "
                "reaches another. Raise the horizon, or n."
            ).blaming("horizon")
        if not self.has_varying_coefficient and self.coefficient < 0:
            raise InputError(
                f"coefficient = {self.coefficient:g} is negative. Give its size: the equations "
                "have the sign already."
            ).blaming("coefficient")

    def _check_combination(self, mesh: Mesh) -> None:
        used = {
            "boundary_correction": self.boundary_correction,
            "gamma": self.gamma != 2,
            "tempering": bool(self.tempering),
            "horizon": self.horizon is not None,
        }
        for option in filter(used.get, used) if self.stencil != stencils.DEFAULT else ():
            raise InputError(
                f"{option} belongs to the stencil '{stencils.DEFAULT}', and does not go with "
                f"'{self.stencil}'. Leave out one of them."
            ).blaming(option)
        if used["gamma"] and self.has_varying_order:
            raise InputError(
                "gamma does not go with an alpha that varies. Leave gamma out."
            ).blaming("gamma")
        if self.boundary_correction and self.kernel_range / mesh.h + 1e-9 < LEAST_CORRECTED_RANGE:
            option = "horizon" if self.kernel_range == self.horizon else "tempering"
            raise InputError(
                f"boundary_correction does not go with this {option}, which leaves the kernel a "
                f"range of {self.kernel_range / mesh.h:.2g} cells. It gains from "
                f"{LEAST_CORRECTED_RANGE} on. Raise n, or turn it off."
            ).blaming("boundary_correction")


def _number_or_field(name: str, value: Any, mesh: Mesh) -> Any:
    if isinstance(value, str):
        constant = Expression(value, AXES[: mesh.ndim], name=name).constant
        value = value if constant is None else constant
    return require_number(name, value) if isinstance(value, numbers.Number | None) else value
