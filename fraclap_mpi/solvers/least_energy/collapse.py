"""Tells when a focusing energy has no minimum, and when a state is too narrow for the grid.

Let the nonlinear term be g·|u|^(2p)·u, in d dimensions. Squeezing a state by the factor s at a
fixed mass multiplies its kinetic energy by s^α, and its interaction energy by s^(d·p). For g < 0
(focusing), the energy therefore has

- a minimum at every mass if p < α/d,
- a minimum only below a *critical mass* if p = α/d,
- no lower bound at any mass if p > α/d, though it may have a local minimum.

Neither a trap nor a bounded domain changes that, since the squeezed state lies near one point. The
discrete energy always has a minimum, but that may be a spike on one node, an artefact of the grid.
"""

from __future__ import annotations

import logging
import math

from fraclap_mpi.errors import InputError
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.solvers.least_energy.energy import Energy, Point

# A state whose width is set by focusing is refused if it is narrower than the first of these, in
# cells, and gives a warning if it is narrower than the second.
_COLLAPSED, _COARSE = 2, 4
# At the critical power, the grid's error alone can stop a collapse at a width of this many cells.
_ARRESTED = 8


class CollapseGuard:
    """Refuses problems without a least energy, and states that have collapsed. Collective."""

    def __init__(
        self, operator: DiscreteOperator, interaction: float, power: float, mass: float
    ) -> None:
        self._operator, self._interaction = operator, interaction
        self._power, self._mass = power, mass
        self._critical_power = operator.orders[1] / operator.grid.ndim
        self.is_critical = interaction < 0 and math.isclose(power, self._critical_power)
        self.is_supercritical = (
            interaction < 0 and power > self._critical_power and not self.is_critical
        )

    def check_problem(self, has_guess: bool) -> None:
        """Refuse a problem that is known to have no minimum, unless a guess seeks a local one."""
        if self.is_supercritical and not has_guess:
            raise InputError(
                f"{self._beyond_critical_power()} Lower the power, or give `initial` to look for a "
                "local minimum near it, as a trap holds at a small mass."
            )
        if self.is_critical and self._mass >= (bound := self._bound_on_critical_mass()):
            raise InputError(
                f"The energy has no minimum: at the critical power alpha/d = {self._power:.6g}, a "
                f"focusing state collapses above a critical mass, which is below {bound:.4g} here. "
                f"Lower mass = {self._mass:g}, the power or the size of the interaction."
            )

    def check_state(self, energy: Energy, point: Point) -> None:
        """Refuse a discrete minimiser that has collapsed, or is too narrow to resolve."""
        width, definition = energy.width(point), self._operator.definition
        is_plain = not (definition.is_short_ranged or definition.is_no_flux)
        is_unbounded = self._gains_by_squeezing(energy, point) and (is_plain or width < _ARRESTED)
        if not (is_unbounded or (width < _COLLAPSED and self._is_self_bound(point))):
            return
        collapse = f"the state collapses to a width of {width:.2g} cells"
        if self.is_supercritical:
            raise InputError(
                f"{self._beyond_critical_power()} Nor is there a local minimum near the guess: "
                f"{collapse}. Lower the mass, or widen the guess and raise n."
            )
        if self.is_critical:
            raise InputError(
                f"The energy has no minimum that this grid can find: {collapse}. At the critical "
                f"power alpha/d = {self._power:.6g}, that happens above a critical mass, and on a "
                f"coarse grid a little below it. Lower mass = {self._mass:g}, or raise n."
            )
        raise InputError(
            f"The minimum is too narrow for this grid: {collapse}. Raise n or shrink the box, "
            "or lower the mass or the size of the interaction."
        )

    def warn_of_result(self, energy: Energy, point: Point) -> None:
        """Say so if the result is only a local minimum, or is poorly resolved."""
        width, messages = energy.width(point), []
        if self.is_supercritical:
            messages.append(f"{self._beyond_critical_power()} This state is a local minimum only.")
        if self._gains_by_squeezing(energy, point):
            messages.append(
                "The mass is very near the critical one, and only the grid may keep this state "
                "from collapsing. Check that its energy stays the same when n is doubled."
            )
        elif width < _COARSE and self._is_self_bound(point):
            messages.append(
                f"The state is only {width:.2g} cells wide, so the grid may decide its energy and "
                "its place. Raise n, or shrink the box."
            )
        for message in messages if energy.grid.comm.rank == 0 else ():
            logging.getLogger(__name__).warning(message)

    def _gains_by_squeezing(self, energy: Energy, point: Point) -> bool:
        """Tell whether a state at the critical power would lower its energy by getting narrower.

        It would if its kinetic and interaction energies have a negative sum, as both scale alike.
        That scaling fails if the state is as wide as the kernel's range. In a closed domain, it is
        trusted only for widths below an eighth of the domain's size.
        """
        if not self.is_critical or point.kinetic + point.interaction >= 0:
            return False
        widest = self._operator.definition.kernel_range
        if energy.domain.is_closed:
            widest = min(widest, energy.volume ** (1 / energy.grid.ndim) / 8)
        return energy.width(point) * energy.grid.h < widest

    def _is_self_bound(self, point: Point) -> bool:
        """Tell whether focusing, more than a trap or the walls, sets a state's width.

        For a free soliton, α·kinetic = −d·p·interaction, which is Pohozaev's identity.
        """
        return -self._power * point.interaction > self._critical_power * point.kinetic / 2

    def _beyond_critical_power(self) -> str:
        """Return the sentence that says why a supercritical energy has no minimum."""
        return (
            f"The energy has no minimum: the interaction is focusing, and power = {self._power:g} "
            f"is above the critical alpha/d = {self._critical_power:.6g}, so squeezing a state "
            "lowers its energy without bound."
        )

    def _bound_on_critical_mass(self) -> float:
        """Return the mass at which a Gaussian's kinetic and interaction energies cancel.

        That is an upper bound on the critical mass. It uses the least κ, since a narrow Gaussian
        can lie there. In a closed box it is divided by 2^d, since only that share of a Gaussian
        centred on a corner lies in the box.
        """
        operator, p = self._operator, self._power
        domain, half = operator.domain, operator.grid.ndim / 2
        kappa = domain.extremes(operator.coefficient * domain.mask.astype(float))[0]
        kinetic = kappa * math.gamma(half + operator.orders[1] / 2) / math.gamma(half)
        exponent = math.log(kinetic * (p + 1) ** (half + 1) / -self._interaction) / p
        share = 4**-half if domain.is_closed and domain.is_box else 1.0
        return float(share * math.pi**half * math.exp(min(exponent, 700)))
