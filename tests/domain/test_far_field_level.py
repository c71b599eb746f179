"""The constant that is taken out of a far-field formula."""

import numpy as np
import pytest

from fraclap_mpi.domain.level import level_of

BOX = [(-1, 1), (-1, 0.5)]
DECAYING = [lambda x, y: np.exp(-(x**2) - y**2), lambda x, y: (1 + x**2 + y**2) ** -0.3]
GROWING = [lambda x, y: x + 2 * y, lambda x, y: np.minimum(x**2, 1e12)]


@pytest.mark.parametrize("g", [*DECAYING, *GROWING, lambda x, y: np.tanh(x) + 0 * y])
def test_a_constant_in_the_data_is_added_to_the_level(g):
    level = level_of(lambda at: g(*at) + 0 * at[1], BOX)
    for constant in np.random.default_rng(1).normal(size=5) * [1e-3, 1, 1, 1e5, 1e9]:
        shifted = level_of(lambda at, c=constant: c + g(*at) + 0 * at[1], BOX)
        assert shifted == pytest.approx(level + constant, rel=1e-14, abs=1e-14)
    # Growing data's level is within its range on four times the box.
    assert abs(level) < (1e-15 if g in DECAYING else 16)
