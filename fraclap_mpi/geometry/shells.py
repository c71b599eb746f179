"""Joins loose triangles into closed shells, and finds which side of each triangle is outside.

A *shell* is the surface of one body or cavity, or of several bodies that share faces. The order of
a triangle's corners gives its outward normal by the right-hand rule, but files often have some
triangles the wrong way round.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array, format_coordinate

# If more than this share of a shell's area is the wrong way round, its normals say nothing.
_MOST_FLIPPED = 0.2
# So many points of a shell decide whether it lies within another.
_PROBES = 24


def watertight_mesh(triangles: Array) -> tuple[Array, Array]:
    """Return the distinct corners and each triangle's indices into them, or refuse an open surface.

    Corners are merged if they are equal, or else if they agree to about 20 bits.
    """
    points = triangles.reshape(-1, 3)
    lowest, size, reach = points.min(axis=0), np.ptp(points, axis=0).max(), np.abs(points).max()
    # If exact matching leaves the surface open, round the corners to 2⁻²⁰ of its size. Then try
    # 2⁻²⁰ of the largest coordinate, unless the surface is so far out that this is too coarse.
    lattices = [(lowest, size), (0.0, reach)] if reach < 2**10 * size else [(lowest, size or 1.0)]
    for lattice in (None, *lattices):
        keys = points if lattice is None else np.rint((points - lattice[0]) / lattice[1] * 2**20)
        as_bytes = np.ascontiguousarray(keys + 0.0).view("V24").ravel()  # + 0.0 turns −0 into 0
        _, distinct, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
        corners, faces = points[distinct], inverse.reshape(-1, 3)
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        if not len(faces):
            raise InputError("Its triangles have no area. Export the solid again.")
        ends, edges = _edges(faces)
        if not len(unpaired := ends[np.bincount(edges)[edges] % 2 == 1]):
            return corners, faces
    start, end = (", ".join(format_coordinate(x, size) for x in p) for p in corners[unpaired[0]])
    raise InputError(
        f"The surface is not closed: the edge from ({start}) to ({end}) has no second "
        f"triangle, like {len(unpaired) - 1} others. Mend the mesh so that it is watertight."
    )


def orientations(corners: Array, faces: Array) -> Array:
    """Return 1 for each triangle whose normal points outwards, and −1 for each that is flipped.

    The greater part of a shell's area decides. A shell without a clear majority bounds a body, or a
    cavity if it lies wholly within one. Triangles that cannot be made to agree get 0.
    """
    triangles = (corners - corners.mean(axis=0))[faces]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    ends, edges = _edges(faces)
    directions = np.sign(ends[:, 1] - ends[:, 0])
    patches, signs = _oriented_patches(edges, directions, areas)
    directions *= np.repeat(signs, 3)

    # Patches that are not closed by themselves form a shell with those that they meet.
    count = patches.max() + 1
    is_joined = np.repeat(_is_open(patches, edges, directions), 3)
    links = np.repeat(patches, 3)[is_joined], count + edges[is_joined]
    shells = _components(count + edges.max() + 1, *links)[patches]
    shells = np.unique(shells, return_inverse=True)[1]
    is_open = _is_open(shells, edges, directions)

    flipped_areas = np.bincount(shells, areas * (signs < 0))
    is_undecided = flipped_areas > _MOST_FLIPPED * np.bincount(shells, areas)
    if is_open.any():
        signs[is_open | is_undecided[shells]] = 0
        return signs
    cones = np.einsum("ij,ij->i", triangles[:, 0], normals)
    if is_undecided.any():
        volumes = np.bincount(shells, signs * cones)
        _orient_by_nesting(triangles, signs, shells, volumes, np.flatnonzero(is_undecided))
    volumes = np.bincount(shells, signs * cones)
    if volumes.min() < 0 < volumes.max():
        _turn_protruding_shells(triangles, normals, signs, shells, volumes)
    return signs


def _edges(faces: Array) -> tuple[Array, Array]:
    """Return the ends of each triangle's three sides in turn, and the index of each side's edge."""
    ends = np.stack([faces, np.roll(faces, -1, axis=1)], axis=-1).reshape(-1, 2)
    keys = np.minimum(*ends.T) * (faces.max() + 1) + np.maximum(*ends.T)
    return ends, np.unique(keys, return_inverse=True)[1]


def _components(count: int, one: Array, other: Array) -> Array:
    """Label the connected components of a graph on `count` vertices that links `one` to `other`."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(one), bool), (one, other)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _oriented_patches(edges: Array, directions: Array, areas: Array) -> tuple[Array, Array]:
    """Label the patches of triangles that meet in pairs, and give signs that make each consistent.

    Two triangles agree if they run through their edge in opposite directions. The graph has one
    vertex for each triangle as given and one for it reversed, and links those that agree.
    """
    count, order = len(areas), np.argsort(edges)
    one, other = order[np.bincount(edges)[edges[order]] == 2].reshape(-1, 2).T
    partner = other // 3 + count * (directions[one] == directions[other])
    links = np.r_[one // 3, one // 3 + count], np.r_[partner, (partner + count) % (2 * count)]
    as_given, as_reversed = _components(2 * count, *links).reshape(2, count)
    votes = np.bincount(as_given, areas, 2 * count)
    lead = votes[as_given] - votes[as_reversed]
    is_kept = np.where(lead == 0, as_given < as_reversed, lead > 0)
    return np.minimum(as_given, as_reversed), np.where(is_kept, 1, -1)


def _is_open(labels: Array, edges: Array, directions: Array) -> Array:
    """Tell for each triangle whether those with its label have a rim, where sides do not cancel."""
    from scipy.sparse import csr_matrix

    rims = csr_matrix((directions, (np.repeat(labels, 3), edges)))  # this sums repeated entries
    rims.eliminate_zeros()
    return np.asarray(np.diff(rims.indptr)[labels] > 0)


def _orient_by_nesting(
    triangles: Array, signs: Array, shells: Array, volumes: Array, undecided: Array
) -> None:
    """Turn the undecided shells outwards, or into cavities of the bodies around them, in place."""
    members, lows, highs = _members_and_bounds(triangles, shells)
    sizes = np.abs(volumes)
    for shell in undecided[np.argsort(-sizes[undecided])]:
        faces, around = members[shell], 0
        probes = triangles[faces[:: len(faces) // _PROBES + 1]].mean(axis=1)
        may_enclose = ((lows <= lows[shell]) & (highs >= highs[shell])).all(axis=1)
        for other in np.flatnonzero(may_enclose & (sizes > sizes[shell])):
            outer = members[other]
            numbers = {_winding_number(triangles[outer] - probe, signs[outer]) for probe in probes}
            if len(numbers) == 1:
                around += numbers.pop()
        if (volumes[shell] < 0) != (around > 0):
            signs[faces] *= -1


def _turn_protruding_shells(
    triangles: Array, normals: Array, signs: Array, shells: Array, volumes: Array
) -> None:
    """Turn outwards, in place, each inward shell that is near a body but sticks out of all.

    It is no cavity, but a body that is inside out, as a mirrored copy is. Its winding number would
    cancel that of the body which it overlaps.
    """
    members, lows, highs = _members_and_bounds(triangles, shells)
    for shell in np.flatnonzero(volumes < 0):
        bodies = (volumes > 0) & ((lows < highs[shell]) & (highs > lows[shell])).all(axis=1)
        is_enclosed = ((lows <= lows[shell]) & (highs >= highs[shell])).all(axis=1)
        is_within = ((lows >= lows[shell]) & (highs <= highs[shell])).all(axis=1)
        if (bodies & is_enclosed).any() or not (bodies & ~is_within).any():
            continue
        faces = members[shell][:: len(members[shell]) // _PROBES + 1]
        # The probes lie a little inside the shell, and so off any face that it shares.
        inwards = signs[faces, None] * normals[faces]
        inwards /= np.sqrt(np.linalg.norm(inwards, axis=1, keepdims=True)).clip(1e-300)
        probes = triangles[faces].mean(axis=1) + 1e-4 * inwards
        others = (bodies & ~is_within)[shells]
        numbers = [_winding_number(triangles[others] - probe, signs[others]) for probe in probes]
        if min(numbers) == 0:  # its own cavities turn with it
            signs[(shells == shell) | (bodies & is_within)[shells]] *= -1


def _members_and_bounds(triangles: Array, shells: Array) -> tuple[list[Array], Array, Array]:
    """Return each shell's triangles by index, and the lower and upper corners of its box."""
    members = np.split(np.argsort(shells, kind="stable"), np.bincount(shells).cumsum()[:-1])
    lows = np.array([triangles[faces].min(axis=(0, 1)) for faces in members])
    highs = np.array([triangles[faces].max(axis=(0, 1)) for faces in members])
    return members, lows, highs


def _winding_number(triangles: Array, signs: Array) -> int:
    """Count how often a shell winds around the origin, by Van Oosterom and Strackee's formula."""
    a, b, c = np.moveaxis(triangles / np.linalg.norm(triangles, axis=2, keepdims=True), 1, 0)
    triple_products, cosines = (a * np.cross(b, c)).sum(axis=1), (a * b + b * c + c * a).sum(axis=1)
    return round(float(signs @ np.arctan2(triple_products, 1 + cosines)) / (2 * np.pi))
