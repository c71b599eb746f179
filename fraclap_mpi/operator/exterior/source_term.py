"""What the values outside the domain add to the equations inside."""

from __future__ import annotations

from functools import partial

import numpy as np

from fraclap_mpi.domain.boundary_condition import Exterior
from fraclap_mpi.domain.padded_grid import Widening
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import Scheme
from fraclap_mpi.operator.exterior.extension import Extension
from fraclap_mpi.operator.exterior.radial_extension import Continuation
from fraclap_mpi.petsc.objects import Objects

# The continuation looks this far beyond the box.
_SAMPLED_CELLS = 10


class Pull:
    """For exterior data g that is not uniform. Collective.

    The boundary correction must act on u − G, which has the boundary layer, and not on u. Here G
    continues g smoothly into the domain.
    """

    def __init__(self, objects: Objects, scheme: Scheme, exterior: Exterior) -> None:
        self._scheme, self._exterior = scheme, exterior
        self._beyond = scheme.far_image("far_field") if exterior.has_far_formula else None
        is_sampled = scheme.is_corrected and exterior.has_far_formula
        self._widening = Widening(scheme.grid, _SAMPLED_CELLS * is_sampled)
        self._continued: Continuation | Extension | None = None
        if scheme.is_corrected and scheme.domain.ellipsoid and not self._beyond:
            self._continued = Continuation(objects, scheme.domain)
        elif scheme.is_corrected:
            self._continued = Extension(scheme, self._widening)

    def total(self, time: float) -> Array:
        """s = −χ·A·g + D·G, the whole term beside K·v."""
        pull, continued = self.at(time)
        if continued is not None:
            pull += self._scheme.correction * continued
        return pull

    def at(self, time: float) -> tuple[Array, Array | None]:
        """−χ·A·g, and with the correction G."""
        scheme, offset = self._scheme, self._exterior.offset(time)
        known = np.zeros(scheme.grid.local_shape) if offset is None else offset
        image = known.copy() if offset is None else scheme.box_product(known)
        if self._beyond is not None:
            data = partial(self._exterior.far_values, time=time)
            image += self._beyond(data)
            if self._continued is not None:
                known = self._widening.spread(known) + self._widening.in_margin(data, "far_field")
        continued = None if self._continued is None else self._continued(known)
        return scheme.domain.restrict(np.negative(image, out=image)), continued
