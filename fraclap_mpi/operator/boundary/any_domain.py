"""The boundary correction on any domain, from the signed distance t to its boundary, in cells.

In a half-space, L φ = 0 for the profile φ of `half_space`. Split φ into a smooth g and a remainder
that decays within a few cells. Then Aφ = Ag − A(g − φ). As g is smooth, Ag ≈ h^(−α)·E(t), the
tabulated value for a flat boundary. A(g − φ) is computed by one FFT product on the actual domain.
So (A + D)φ = 0 for

    D = (A(g − φ) − h^(−α)·E) / φ.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import PaddedGrid
from fraclap_mpi.geometry import distance, thin_features
from fraclap_mpi.geometry.facets import Faceted
from fraclap_mpi.geometry.thin_features import thinnest_between_crossings, thinnest_between_nodes
from fraclap_mpi.grid.mesh import Array, cache_blocks
from fraclap_mpi.operator.boundary.half_space import DEPTH, MARGIN, TableLookup, tables_for
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.toeplitz import Product
from fraclap_mpi.parallel.mpi import MPI

# A node's distance counts as at least this, so that D stays finite.
_LEAST_DISTANCE = 1e-7
_CACHE_BLOCK = 2**14


class SignedDistance:
    """The distance to the boundary in cells, positive inside the domain. Collective.

    `distances` and the mask `inside` lie on the grid of `padding`, which has a margin if the domain
    comes near the box. With `warn`, a part or a gap that is too thin for the grid gets a warning.
    """

    def __init__(self, domain: Domain, warn: bool = True) -> None:
        grid, crossings = domain.grid, domain.crossings.steep()
        inner = tuple(slice(MARGIN - 1, count - MARGIN) for count in grid.shape)
        is_near_edge = grid.comm.allreduce(not crossings.within(inner).all(), MPI.LOR)
        self.padding = padding = PaddedGrid(grid, MARGIN if is_near_edge else 0)
        padded, margin = padding.grid, padding.margin
        near = distance.exchange_crossings(grid.comm, crossings, padded.decomposition, margin)
        self.inside = padding.to_padded(domain.mask)
        self.measures = distance.distances_to_boundary(padded, self.inside, near)
        self.distances = self.measures.distances
        if warn and not isinstance(domain.shape, Faceted):  # facets are checked elsewhere
            near.points -= margin
            is_far = padding.from_padded(self.distances > 3)
            hidden = thinnest_between_nodes(grid, domain.mask, is_far, domain.contains)
            thin_features.warn_if_too_thin(grid, thinnest_between_crossings(near), hidden)
        np.maximum(self.distances, _LEAST_DISTANCE, out=self.distances)
        np.negative(self.distances, out=self.distances, where=~self.inside)


def correction(
    domain: Domain, signed: SignedDistance, stencil: DuoZhangStencil, apply: Product
) -> Array:
    """Return the boundary correction's diagonal on this rank's block, 0 outside. Collective.

    `apply` is the product with A on the signed distance's padded grid.
    """
    tables = tables_for(stencil)
    t, s, unit = signed.distances, stencil.alpha / 2, domain.grid.h**-stencil.alpha
    result = np.empty_like(t)
    for piece in cache_blocks(t.shape, _CACHE_BLOCK):
        depth = t[piece]
        remainder = TableLookup(depth)(tables.smooth) - tables.profile(depth)
        result[piece] = remainder * ((depth > -MARGIN) & (depth < DEPTH))
    result = apply(result)
    for piece in cache_blocks(t.shape, _CACHE_BLOCK):
        depth = np.abs(t[piece])
        lookup, profile = TableLookup(depth), tables.profile(depth)
        # The stencil is not quite isotropic, and the table is for a normal along an axis.
        response = lookup(tables.response)
        # `tilts` is Σ n_a⁴ − 1 for the normal n, which is 0 along an axis.
        response += signed.measures.tilts[piece] * lookup(tables.anisotropy)
        # Beyond the table, E decays like t^(−2−s).
        response *= np.minimum(DEPTH / depth, 1) ** (2 + s)
        result[piece] = (result[piece] - unit * response) / profile * signed.inside[piece]
    return signed.padding.from_padded(result)
