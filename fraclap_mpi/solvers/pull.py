"""What the values outside the domain add to the equations inside."""

from __future__ import annotations

from functools import partial

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.beyond import Beyond
from fraclap_mpi.operator.extension import Extension
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.operator.widening import Widening
from fraclap_mpi.solvers.continuation import Continuation
from fraclap_mpi.solvers.exterior import Exterior
from fraclap_mpi.solvers.petsc import Objects


class Pull:
    """For exterior data g that is not uniform. Collective.

    The boundary correction must act on u − G, which has the boundary layer, and not on u. Here G
    continues g smoothly into the domain.
    """

    def __init__(self, objects: Objects, scheme: Scheme, exterior: Exterior) -> None:
        self._scheme, self._exterior = scheme, exterior
        self._beyond = Beyond(scheme) if exterior.has_far_formula else None
        self._widening = self._beyond.widening if self._beyond else Widening(scheme.grid, 0)
        self._continued: Continuation | Extension | None = None
        if scheme.is_corrected and scheme.domain.ellipsoid and not self._beyond:
            self._continued = Continuation(objects, scheme.domain)
        elif scheme.is_corrected:
            self._continued = Extension(scheme, self._widening)

    def at(self, time: float) -> tuple[Array, Array | None]:
        """−χ·A·g, and with the correction G."""
        scheme, offset = self._scheme, self._exterior.offset(time)
        known = np.zeros(scheme.grid.local_shape) if offset is None else offset
        image = known.copy() if offset is None else scheme.box_product(known)
        if self._beyond is not None:
            data = partial(self._exterior.far_values, time=time)
            in_margin = self._beyond.in_margin(data)
            image += self._beyond.image(data, in_margin)
            known = self._widening.spread(known) + in_margin if self._continued else known
        continued = None if self._continued is None else self._continued(known)
        return scheme.domain.restrict(np.negative(image, out=image)), continued
