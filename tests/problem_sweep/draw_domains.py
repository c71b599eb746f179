"""Random domains. Each function returns the keys of [domain], and the domain's `depth`."""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

from .draw_data import point, squared_distance
from .problem import Surface, Table


def box(dice, nodes):
    return {}, lambda points: np.minimum(points - nodes.lower, nodes.upper - points).min(axis=1)


def inscribed(dice, nodes):
    """A centre, and the distances from it to the nearest wall along each axis."""
    middle = (nodes.lower + nodes.upper) / 2
    centre = middle if dice.chance(0.3) else (middle + point(dice, nodes)) / 2
    return centre.tolist(), np.minimum(centre - nodes.lower, nodes.upper - centre)


def ball_depth(centre, radius):
    return lambda points: radius - np.linalg.norm(points - centre, axis=1)


def ball(dice, nodes):
    centre, room = inscribed(dice, nodes)
    radius = float(room.min()) * dice.pick(1, dice.between(0.5, 1), dice.between(0.7, 1))
    return {"shape": "ball", "center": centre, "radius": radius}, ball_depth(centre, radius)


def ellipsoid(dice, nodes):
    centre, room = inscribed(dice, nodes)
    radii = np.array([dice.between(0.55 * reach, 0.99 * reach) for reach in room])

    def depth(points):
        return radii.min() * (1 - np.linalg.norm((points - centre) / radii, axis=1))

    return {"shape": "ellipsoid", "center": centre, "radii": radii.tolist()}, depth


def polygon_depth(corners, points):
    """The signed distance to a polygon. The winding number tells the sign."""
    corners = np.array(corners) @ [1, 1j]
    start = corners[:, None] - points @ [1, 1j]
    stop = np.roll(start, -1, axis=0)
    edge = stop - start
    along = np.clip(-(start * edge.conj()).real / abs(edge) ** 2, 0, 1)
    winds = abs(np.angle(stop * start.conj()).sum(axis=0)) > np.pi
    return np.where(winds, 1, -1) * abs(start + along * edge).min(axis=0)


def polygon(dice, nodes):
    """A star-shaped polygon that may have a hole, or an L whose edges run through nodes."""
    centre, room = inscribed(dice, nodes)
    holes = []
    if dice.chance(0.25):
        (x0, y0), (x2, y2) = nodes.lower, nodes.upper
        x1, y1 = nodes.lower + nodes.h * (np.array(nodes.shape) // 2 + 1)
        corners = np.array([(x0, y0), (x2, y0), (x2, y1), (x1, y1), (x1, y2), (x0, y2)])
    else:
        count = dice.whole(5, 9)
        angles = 2 * np.pi * (np.arange(count) + dice.uniform(0, 0.5, count)) / count
        rays = room * np.c_[np.cos(angles), np.sin(angles)] * dice.uniform(0.5, 0.99, (count, 1))
        corners = (centre + rays).round(6)
        if dice.chance(0.3):
            holes = [(centre + 0.35 * rays).round(6).tolist()]
    keys = {"shape": "polygon", "vertices": corners[:: dice.pick(1, -1)].tolist()}

    def depth(points):
        cut = [-polygon_depth(hole, points) for hole in holes]
        return np.min([polygon_depth(corners, points), *cut], axis=0)

    return keys | ({"holes": holes} if holes else {}), depth


def condition(dice, nodes):
    """A ball as a formula: alone, with a hole, joined to a second one, or cut by a plane."""
    centre, room = inscribed(dice, nodes)
    radius = dice.between(0.7 * room.min(), 0.98 * room.min())
    other, small = point(dice, nodes), dice.between(*nodes.sides.min() * np.r_[0.12, 0.24])
    first, second = ball_depth(centre, radius), ball_depth(other, small)
    within, r2 = f"{squared_distance(centre, radius)} < 1", squared_distance(other, small)
    text, depth = dice.pick(
        (within, first),
        (f"{within} and {r2} > 1", lambda at: np.minimum(first(at), -second(at))),
        (f"{within} or {r2} < 1", lambda at: np.maximum(first(at), second(at))),
        (f"{within} and x > {other[0]}", lambda at: np.minimum(first(at), at[:, 0] - other[0])),
    )
    return {"inside": text}, depth


def mask(dice, nodes):
    """A file with a value for each node, in which single nodes may be missing."""
    _, shape = dice.pick(ellipsoid, condition, box)(dice, nodes)
    values = (shape(nodes.points) > 0) & (dice.random(len(nodes.points)) > dice.pick(0, 0, 0.1))
    keys = {dice.pick("inside", "mask"): Table(values.reshape(nodes.shape))}
    return keys, lambda points: np.where(values, 1.0, -1.0)


def convex_body(dice, lower, upper):
    """A brick between two corners, or a polyhedron within it: outward triangles, and a depth."""
    corners = np.array(list(itertools.product(*zip(lower, upper, strict=True))))
    if dice.chance(0.5):
        corners += dice.uniform(0, 0.3, corners.shape) * (corners.mean(axis=0) - corners)
    hull = ConvexHull(corners.astype("f4").astype(float))
    triangles, normals = hull.points[hull.simplices], hull.equations[:, :3]
    turns = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    inward = (turns * normals).sum(axis=1) < 0
    triangles[inward] = triangles[inward, ::-1]
    return triangles, lambda points: -(points @ normals.T + hull.equations[:, 3]).max(axis=1)


def solid(dice, nodes):
    """An STL solid: one body, one with a cavity, or two that lie apart or overlap."""

    def body(low, high):
        margins = dice.uniform(0.01, 0.06, (2, 3))
        fractions = np.array([low + margins[0], high - margins[1]])
        return convex_body(dice, *(nodes.lower + nodes.sides * fractions))

    kind = dice.pick("one", "cavity", "apart", "overlapping")
    if kind == "one":
        triangles, depth = body(0, 1)
        return {"inside": Surface(triangles)}, depth
    if kind == "cavity":
        (outer, first), (inner, second) = body(0, 1), body(0.3, 0.7)
        surface = Surface(np.concatenate([outer, inner[:, ::-1]]))
        return {"inside": surface}, lambda at: np.minimum(first(at), -second(at))
    reach = 0.47 if kind == "apart" else 0.75
    (left, first), (right, second) = body(0, np.r_[reach, 1, 1]), body(np.r_[1 - reach, 0, 0], 1)
    surface = Surface(np.concatenate([left, right]))
    return {"inside": surface}, lambda at: np.maximum(first(at), second(at))


# How often each is drawn in 1D, 2D and 3D.
DOMAINS = {
    box: (4, 3, 3),
    ball: (2, 2, 1),
    ellipsoid: (0, 1, 1),
    polygon: (0, 3, 0),
    condition: (2, 2, 1),
    mask: (1, 1, 1),
    solid: (0, 0, 4),
}
