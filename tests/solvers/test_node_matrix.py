"""The sparse matrices that couple the species at each node."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_cube

from fraclap_mpi.solvers.nonlinear.node_matrix import solve_shifted
from fraclap_mpi.solvers.nonlinear.reaction import UserReaction


@given(st.integers(1, 7), st.floats(0, 1), st.integers(0, 999))
def test_elimination_agrees_with_a_dense_solve(size, density, seed):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(5, size, size)) * (rng.random((size, size)) < density)
    matrix = {(i, j): dense[:, i, j].copy() for i, j in np.argwhere(dense[0]).tolist()}
    shifts, rhs = 20 + rng.random(size), rng.normal(size=(size, 5))
    expected = np.linalg.solve(np.diag(shifts) - dense, rhs.T[..., None])[..., 0].T
    solve_shifted(shifts, matrix, rhs)
    np.testing.assert_allclose(rhs, expected, atol=1e-14)


def test_a_jacobian_has_entries_only_for_species_that_interact():
    grid = laplacian_on_cube(1, 4, 1).grid
    reaction = UserReaction(grid, {"a": "a*c", "b": lambda a, t: 3 * a, "c": 1})
    u = np.array([1.0, 2.0, 5.0])[:, None] * np.ones(3)
    jacobian = reaction.jacobian(u, 0.0, reaction.rate(u, 0.0), np.ones(3))
    found = {index: round(entry[0], 5) for index, entry in jacobian.items()}
    assert found == {(0, 0): 5, (0, 2): 1, (1, 0): 3}
