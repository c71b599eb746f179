"""The options that define an operator, and the checks of their ranges and combinations."""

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

# The boundary correction needs a kernel that reaches so many cells, since the boundary layer is no
# wider than the kernel's range.
LEAST_CORRECTED_RANGE = 4
# A kernel that reaches so many cells has the fractional Laplacian's boundary layer on the grid.
_UNBOUNDED_RANGE = 1e9
BOUNDARIES = ("dirichlet", "no-flux")


@dataclass(frozen=True)
class OperatorDefinition:
    """The arguments of `FractionalLaplacian`, apart from the grid and the domain.

    After `checked`, `alpha` and `coefficient` are each a float, or else a field_like. Pickles store
    these attributes by name.
    """

    alpha: Any
    gamma: float = 2.0
    stencil: str = stencils.DEFAULT
    tempering: float = 0.0
    horizon: float | None = None
    coefficient: Any = 1.0
    boundary_correction: bool = False
    planning: str = "measure"
    engine: str = "auto"
    boundary: str = "dirichlet"

    @property
    def is_no_flux(self) -> bool:
        """Whether the integral runs over the domain alone."""
        return self.boundary == "no-flux"

    @property
    def has_varying_order(self) -> bool:
        """Whether α is given as a field."""
        return not isinstance(self.alpha, float)

    @property
    def has_varying_coefficient(self) -> bool:
        """Whether κ is given as a field."""
        return not isinstance(self.coefficient, float)

    @property
    def is_short_ranged(self) -> bool:
        """Whether the kernel is tempered, or cut off at a horizon."""
        return bool(self.tempering) or self.horizon is not None

    @property
    def kernel_range(self) -> float:
        """The distance up to which the kernel is the fractional Laplacian's, roughly."""
        return min(self.horizon or math.inf, 1 / self.tempering if self.tempering else math.inf)

    def changes_boundary_layer(self, mesh: Mesh) -> bool:
        """Tell whether the kernel's range is short enough to matter to the boundary correction."""
        return self.kernel_range < _UNBOUNDED_RANGE * mesh.h

    def checked(self, mesh: Mesh) -> OperatorDefinition:
        """Return a validated copy, with floats for numbers. An error records the key at fault."""
        is_unbounded = isinstance(self.horizon, float | None) and self.horizon in (None, math.inf)
        definition = replace(
            self,
            alpha=_number_or_field("alpha", self.alpha, mesh),
            gamma=require_number("gamma", self.gamma),
            stencil=require_choice("stencil", self.stencil, list(stencils.STENCILS)),
            tempering=require_number("tempering", 0 if self.tempering is None else self.tempering),
            horizon=None if is_unbounded else require_number("horizon", self.horizon),
            coefficient=_number_or_field("coefficient", self.coefficient, mesh),
            boundary_correction=require_flag("boundary_correction", self.boundary_correction),
            boundary=require_choice("boundary", self.boundary, BOUNDARIES),
        )
        definition._check_ranges(mesh)
        definition._check_combination(mesh)
        return definition

    def effective_order(self, mesh: Mesh, alpha: float) -> float:
        """Return the exponent p for which the condition number grows like n^p.

        It is α for the plain kernel. On scales beyond its range, a short-ranged kernel acts like
        the Laplacian, which moves p towards 2.
        """
        n = min(mesh.shape) + 1
        cells = min(max(self.kernel_range / mesh.h, 1), n)
        return alpha + (2 - alpha) * math.log(n / cells) / math.log(n)

    def conflict_with_flow(self, is_box: bool, least_order: float) -> str | None:
        """Name the option that a drift or a velocity does not go with, and the remedy, if any."""
        if self.stencil != stencils.DEFAULT:
            return f"the stencil '{self.stencil}', whose accuracy it would spoil. Leave that out."
        if self.is_no_flux and not is_box:
            return (
                'boundary = "no-flux" on any domain but the whole box, since the steps of a mask '
                "would dam a flow along the wall. Leave out the domain, or one of the two."
            )
        if self.boundary_correction and least_order <= 1:
            return (
                "boundary_correction for alpha <= 1, where the flow changes the boundary layer. "
                "Turn the correction off."
            )
        return None

    def _check_ranges(self, mesh: Mesh) -> None:
        """Refuse a number that is out of its range."""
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
        """Refuse options that do not go together."""
        used = {
            "boundary_correction": self.boundary_correction,
            "gamma": self.gamma != 2,
            "tempering": bool(self.tempering),
            "horizon": self.horizon is not None,
            'boundary = "no-flux"': self.is_no_flux,
        }
        option = next((name for name, is_used in used.items() if is_used), None)
        if option and self.stencil != stencils.DEFAULT:
            raise InputError(
                f"{option} belongs to the stencil '{stencils.DEFAULT}', and does not go with "
                f"'{self.stencil}'. Leave out one of them."
            ).blaming(option.split()[0])
        if used["gamma"] and self.has_varying_order:
            message = "gamma does not go with an alpha that varies. Leave gamma out."
            raise InputError(message).blaming("gamma")
        if self.is_no_flux and self.has_varying_order:
            raise InputError(
                'boundary = "no-flux" does not go with an alpha that varies, since that operator '
                "would not keep the mass. Make alpha one number."
            ).blaming("boundary")
        if self.is_no_flux and self.boundary_correction:
            raise InputError(
                'boundary_correction does not go with boundary = "no-flux", since it is made for '
                "the layer in which u falls to its exterior data. Turn it off."
            ).blaming("boundary_correction")
        if self.boundary_correction and self.kernel_range / mesh.h + 1e-9 < LEAST_CORRECTED_RANGE:
            option = "horizon" if self.kernel_range == self.horizon else "tempering"
            raise InputError(
                f"boundary_correction does not go with this {option}, which leaves the kernel a "
                f"range of {self.kernel_range / mesh.h:.2g} cells. It gains from "
                f"{LEAST_CORRECTED_RANGE} on. Raise n, or turn it off."
            ).blaming("boundary_correction")


def _number_or_field(name: str, value: Any, mesh: Mesh) -> Any:
    """Turn a number or a constant expression into a float, and leave any other field_like."""
    if isinstance(value, str):
        constant = Expression(value, AXES[: mesh.ndim], name=name).constant
        value = value if constant is None else constant
    return require_number(name, value) if isinstance(value, numbers.Number | None) else value
