"""The dense matrix of a drift or a velocity, at any value of the factor that changes it in time."""

import itertools

import dense_transport
import numpy as np

from .problem import evaluate, flow_key

NO_UPWINDING = 1e300  # an entry of the diffusion against which every cell Péclet number is 0


class FlowComponent:
    """The flow's term along one axis, on the nodes of the domain.

    All of it is proportional to the speed but the numerical diffusion at the boundary. So
    tests/dense_transport.py assembles it twice only: with none of that, and with all of it.
    """

    def __init__(self, problem, keys, axis, nearest):
        nodes, inside, key = problem.nodes, problem.inside, flow_key(keys)
        field, factor = keys[key][axis], problem.flow_factor
        self.changes = bool(factor) and isinstance(field, str) and factor in field
        b = np.zeros((nodes.ndim, len(inside)))
        b[axis] = evaluate(field.replace(factor, "1") if self.changes else field, nodes.points)
        self.volumes = problem.volumes if problem.is_closed else None
        self.central, upwind = (
            dense_transport.flow(nodes, inside, b, entry, key == "velocity", self.volumes)[
                np.ix_(inside, inside)
            ]
            for entry in (NO_UPWINDING, 0)
        )
        speed = dense_transport.along_walls(nodes, b[axis], axis) if problem.is_closed else b[axis]
        self.upwinding, half = upwind - self.central, abs(speed[inside]) / (2 * nodes.h)
        # The inverse of each face's cell Péclet number. A face to the outside is on the diagonal.
        self.diffusion_over_flow = np.maximum.outer(nearest[inside], nearest[inside]) / (
            np.maximum.outer(half, half) + 1e-200
        )
        self.divergence = (key == "velocity") * slope(nodes, inside, b[axis], axis)[inside]

    def matrix(self, factor):
        factor = factor if self.changes else 1
        upwinding = self.upwinding * np.clip(2 * (factor - self.diffusion_over_flow), 0, factor)
        if self.volumes is not None:
            upwinding -= np.diag(upwinding.sum(axis=1))
        return factor * self.central + upwinding

    def compression(self, factor):
        """The term's value for u = 1 in all of space."""
        return self.divergence * (factor if self.changes else 1)


def slope(nodes, inside, values, axis):
    """The central difference, with values beyond the domain extrapolated as the manual says."""
    numbers = np.moveaxis(np.arange(len(inside)).reshape(nodes.shape), axis, -1)
    slopes = np.zeros(len(inside))
    for line in numbers.reshape(-1, nodes.shape[axis]):
        for is_inside, group in itertools.groupby(line, inside.__getitem__):
            if is_inside:
                b = values[run := list(group)]
                extended = np.r_[before(b), b, before(b[::-1])]
                slopes[run] = (extended[2:] - extended[:-2]) / (2 * nodes.h)
    return slopes


def before(b):
    """The value before the first: on a parabola with the lesser bend, or level where b is rough."""
    if len(b) < 3:
        return 2 * b[0] - b[-1]
    bends = np.diff(b[:4], 2)
    bend = min(bends, key=abs) if len(bends) == 2 and bends.prod() > 0 else 0
    roughness = np.clip(abs(bends[0]) / (abs(b[:3]).max() or 1) / 0.3 - 1, 0, 1)
    return b[0] + (1 - roughness) * (b[0] - b[1] + bend)


def nearest_entries(nodes, keys, whole):
    """The modulus of the diffusion's entry for nearest neighbours, with each node's own κ and α."""
    are_nearest = abs(nodes.indices[:, None] - nodes.indices).sum(axis=2) == 1
    kappa = evaluate(keys.get("coefficient", 1), nodes.points)
    unit = abs(whole) * are_nearest / (np.sqrt(np.outer(kappa, kappa)) + 1e-300)
    orders = evaluate(keys["alpha"], nodes.points)
    return kappa * (unit.max(axis=1) if np.ptp(orders) else unit.max())
