"""The level of a far-field formula: the constant that is taken out before the operator acts.

The operator maps a constant to zero, but the stencil does so only up to its truncation error, which
a large constant would magnify. Adding a constant to the data adds it to the level, and data that
decays has the level 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.grid.mesh import Array

# The data is sampled on the surfaces of boxes with these multiples of the box's sides.
_NEAR, _FAR = (1.0, 2.0, 4.0), 1e30
# The level is the mean of the far samples if they all lie within this many times the near samples'
# range of the near mean. From twice that distance on it is the near mean, and in between a blend.
_TRUSTED_RANGES = 8


def level_of(data: ExteriorFunction, box: Sequence[tuple[float, float]]) -> float:
    """Return the mean of the data at infinity, or that around the box if the two are unlike.

    They are unlike if the data grows, or changes much more far away than near the box. The result
    passes from one to the other continuously, since a jump in time would upset adaptive steps.
    """
    near = np.concatenate([_on_surface(data, box, factor) for factor in _NEAR])
    if not near.size:
        return 0.0
    level = float(near[0] + np.mean(near - near[0]))  # exact for a constant
    far = _on_surface(data, box, _FAR)
    distance, trusted = np.abs(far - level).max(initial=0), _TRUSTED_RANGES * np.ptp(near)
    if not 0 < distance < 2 * trusted:
        return level
    limit = float(far[0] + np.mean(far - far[0]))
    return limit + (level - limit) * max(float(distance / trusted) - 1, 0.0)


def _on_surface(data: ExteriorFunction, box: Sequence[tuple[float, float]], factor: float) -> Array:
    """Return the data's finite values at points just outside the box, enlarged about its centre."""
    fractions = np.array([-1.03, -0.61, -0.23, 0.23, 0.61, 1.03])
    # The axes differ a little, so that no point lies on a diagonal.
    scaled = np.ix_(*(fractions * (1 + 0.01 * axis) for axis in range(len(box))))
    axes = zip(box, scaled, strict=True)
    values = data([(low + high) / 2 + factor * (high - low) / 2 * s for (low, high), s in axes])
    is_outside = sum(np.abs(s) > 1 for s in scaled) > 0
    return np.asarray(values[is_outside & np.isfinite(values)])
