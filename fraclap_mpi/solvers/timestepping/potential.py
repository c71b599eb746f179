"""The potential V(x, t) of the Schrödinger equation, which may be complex.

The equation is i·ψ_t = … + V·ψ, so V changes |ψ|² at the relative rate 2·Im V. A negative imaginary
part absorbs the wave, and a positive one amplifies it.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import collective_errors

# Gain is worth a warning if it could raise the amplitude by this fraction over the whole run.
_NOTICEABLE_GAIN = 1e-6


class Potential:
    """A potential, evaluated in the domain. A function of t is checked at the given times.

    The last of them is the run's end. `has_gain` tells whether Im V has been found positive.
    """

    def __init__(self, domain: Domain, source: FieldSource | None, times: Sequence[float]) -> None:
        self._domain, self._end = domain, times[-1]
        self.uses_time = self.has_gain = False
        self.functions: list[NodeFunction] = []  # the user's, if V depends on t
        self.formula: str | None = None  # an expression in t, which a resumed run must match
        if is_function(source):
            self._function = NodeFunction(
                source, domain.grid, "potential", of_time=True, may_be_complex=True
            )
            self.uses_time = self._function.uses_time
            if self.uses_time:
                self.functions, self.formula = [self._function], self._function.formula
                function_checks.require_reproducible(self._function, times)
            else:
                function_checks.require_rank_independent(self._function, 0.0)
            self._values = self._evaluated(0.0)
        else:
            self._values = self._checked(0.0 if source is None else source, "potential")

    def at(self, time: float) -> Array:
        """Return V on this rank's block, with zeros outside the domain. Collective.

        The array is complex on all ranks if V has an imaginary part anywhere, and otherwise real.
        """
        return self._evaluated(time) if self.uses_time else self._values

    def signature(self, time: float) -> Array:
        """Return a real field by which a resumed run recognises V.

        It is a fixed combination of Re V and Im V, and is V itself if V is real.
        """
        values = self.at(time)
        return np.asarray(values.real + np.euler_gamma * values.imag)

    def _evaluated(self, time: float) -> Array:
        """Call the user's function, and check its values."""
        with collective_errors(self._domain.grid.comm):
            values = self._function(t=time)
        name = f"At t = {time:.6g}, potential" if time else "potential"
        return self._checked(Field(self._domain.grid, values), name)

    def _checked(self, source: FieldSource, name: str) -> Array:
        """Return a source's values, which must be finite. Warn once if Im V amplifies the wave."""
        domain = self._domain
        values = domain.values(source, name, may_be_complex=True)
        if not np.iscomplexobj(values):
            return values
        least, most = domain.extremes(values.imag)
        if most * self._end > _NOTICEABLE_GAIN and not self.has_gain:
            self.has_gain = True
            if domain.grid.comm.rank == 0:
                logging.getLogger(__name__).warning(
                    f"{name} has an imaginary part of up to +{most:.3g}, which amplifies the wave. "
                    "An absorbing layer needs a negative one: V - 1j*W with W >= 0."
                )
        return values if least or most else values.real.copy()
