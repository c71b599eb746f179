"""The dense matrix of a drift or a velocity, at any value of the factor that changes it in time."""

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
        self.upwinding, half = upwind - self.central, abs(b[axis, inside]) / (2 * nodes.h)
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
    """The mean of the one-sided differences that stay in the domain."""
    values, inside = (np.moveaxis(a.reshape(nodes.shape), axis, 0) for a in (values, inside))
    ends = [(1, 1)] + [(0, 0)] * (nodes.ndim - 1)
    is_face = np.pad(1.0 * (inside[1:] & inside[:-1]), ends)
    steps = np.pad(np.diff(values, axis=0), ends) * is_face / nodes.h
    means = (steps[1:] + steps[:-1]) / np.maximum(is_face[1:] + is_face[:-1], 1)
    return np.moveaxis(means, 0, axis).ravel()


def nearest_entries(nodes, keys, whole):
    """The modulus of the diffusion's entry for nearest neighbours, with each node's own κ and α."""
    are_nearest = abs(nodes.indices[:, None] - nodes.indices).sum(axis=2) == 1
    kappa = evaluate(keys.get("coefficient", 1), nodes.points)
    unit = abs(whole) * are_nearest / (np.sqrt(np.outer(kappa, kappa)) + 1e-300)
    orders = evaluate(keys["alpha"], nodes.points)
    return kappa * (unit.max(axis=1) if np.ptp(orders) else unit.max())
