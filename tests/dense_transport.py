"""The no-flux operator and a flow's differences as dense matrices, from the manual's formulas."""

import itertools

import numpy as np


def box_volumes(grid, across=None):
    """The volume of the box's part that is nearest to each node, or its area `across` an axis."""
    lengths = []
    for axis, ((lower, upper), count) in enumerate(zip(grid.box, grid.shape, strict=True)):
        faces = np.r_[0, np.arange(1, count) + 0.5, (upper - lower) / grid.h]
        lengths.append(np.ones(count) if axis == across else np.diff(faces))
    return np.prod(np.meshgrid(*lengths, indexing="ij"), axis=0).ravel()


def regional(grid, whole, volumes):
    """The no-flux matrix on all nodes, from the Dirichlet one. `volumes` is 0 outside."""
    nodes = np.indices(grid.shape).reshape(grid.ndim, -1)
    offsets, weights = np.abs(nodes[:, :, None] - nodes[:, None, :]), np.outer(volumes, volumes)
    for axis in range(grid.ndim if np.array_equal(volumes, box_volumes(grid)) else 0):
        are_nearest = (offsets.sum(axis=0) == 1) & (offsets[axis] == 1)
        weights = np.where(are_nearest, box_volumes(grid, across=axis), weights)
    matrix = weights * (whole - np.diag(whole.diagonal()))
    matrix -= np.diag(matrix.sum(axis=1))
    return matrix / np.where(volumes > 0, volumes, 1)[:, None]


def along_walls(grid, component, axis):
    """A component of the flow, corrected beside the closed walls that it runs along."""
    b = np.array(component, float).reshape(grid.shape)
    for across, ((lower, upper), count) in enumerate(zip(grid.box, grid.shape, strict=True)):
        if across != axis and count > 1:
            layers, theta = np.moveaxis(b, across, 0), (upper - lower) / grid.h - count
            first, last = layers[1] - layers[0], layers[-2] - layers[-1]
            layers[0] -= first / 6
            layers[-1] += last * (0.5 - theta**2) / (2 * theta + 1)
    return b.ravel()


def flow(grid, inside, b, nearest, is_velocity, volumes=None):
    """The matrix of −b·∇u or ∇·(b·u) on all nodes, assembled face by face and node by node.

    `nearest` is the modulus of the diffusion's entry for neighbours, at each node. With `volumes`,
    the box is closed.
    """
    size, h = len(inside), grid.h
    matrix, nearest = np.zeros((size + 1, size + 1)), np.r_[nearest * inside, 0]
    numbers = np.where(inside, np.arange(size), size).reshape(grid.shape)  # `size` is the outside
    for axis, component in enumerate(b):
        w = None if volumes is None else np.r_[box_volumes(grid, across=axis), 0]
        component = component if w is None else along_walls(grid, component, axis)
        speed = np.r_[component * inside, 0]
        for line in np.moveaxis(numbers, axis, -1).reshape(-1, grid.shape[axis]):
            line = [size, *line, size]
            regular = {i for i in (line if w is None else line[2:-2]) if i < size}
            rough = dict.fromkeys(line, 0)
            for triple in zip(line, line[1:], line[2:], strict=False):
                if size not in triple and (values := speed[list(triple)]).any():
                    bend = abs(values @ [1, -2, 1]) / abs(values).max()
                    rough[triple[1]] = np.clip(bend / 0.3 - 1, 0, 1)
            for i, j in itertools.pairwise(line):
                area = 1 if w is None else min(w[i], w[j])
                for node in (i, j):
                    matrix[node, j] -= area * speed[node] / (2 * h)
                    matrix[node, i] += area * speed[node] / (2 * h)
                upwind = max(abs(speed[i]), abs(speed[j])) / (2 * h)
                nu = upwind * max(rough[i], rough[j])
                if not {i, j} <= regular:
                    nu += np.clip(2 * (upwind - max(nearest[i], nearest[j])), 0, upwind)
                matrix[np.ix_([i, j], [i, j])] += area * nu * np.array([[1, -1], [-1, 1]])
            for triple in zip(line, line[1:], line[2:], strict=False):
                if set(triple) <= regular:
                    beta = speed[triple[1]] / (12 * h) * (1 if w is None else w[triple[1]])
                    beta *= 1 - max(rough[node] for node in triple)
                    element = abs(beta) * np.outer([1, -2, 1], [1, -2, 1])
                    element += beta * np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
                    matrix[np.ix_(triple, triple)] += element
    matrix = matrix[:size, :size].T if is_velocity else matrix[:size, :size]
    return matrix if volumes is None else matrix / volumes[:, None]
