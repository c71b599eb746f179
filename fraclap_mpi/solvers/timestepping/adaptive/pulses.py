"""Samples the data within a long step, where no search of its formula can find a pulse.

That is so for a Python function of t, and for an expression such as abs(x − t) < 0.1, whose pulse
may lie anywhere in space. A step sees the data only at its end. So the data is also compared, at
sample times inside the step, with the parabola through its values at the step's ends and one step
length earlier.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.adaptive.history import extrapolation_weights
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# The samples are about dt/2 apart, where dt is the initial step. These bound their number in a run.
_FEWEST_SAMPLES, _MOST_SAMPLES = 256, 2048
# The data is resolved if the parabola misses it by less than this fraction of its change.
_RESOLVED = 0.03
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def up_to_first_pulse(
    system: SemiDiscreteSystem, schedule: Schedule, v: Array, step: TimeStep
) -> TimeStep:
    """Return the step, or its part up to the first sample that shows a pulse. Collective.

    The data is evaluated with the unknowns frozen at v.
    """
    if not system.may_hide_pulses or not (samples := _sample_times(schedule, step)):
        return step
    times = [step.evaluation_time, schedule.either_side(step.start)[1]]
    if step.start >= step.length:
        times.append(step.start - step.length)
    with np.errstate(all="ignore"):
        known = [system.time_dependent_terms(v, time) for time in times]
        change = system.max_norms(known[0] - known[1])
        noise = 1e-9 * system.max_norms(known[0])
        for sample in samples:
            miss = system.time_dependent_terms(v, sample)
            weights = extrapolation_weights(sample - np.array(times))[0]
            for weight, values in zip(weights, known, strict=True):
                miss -= weight * values
            if (system.max_norms(miss) > _RESOLVED * change + noise).any():
                return TimeStep(step.start, sample, sample - step.start)
    return step


def _sample_times(schedule: Schedule, step: TimeStep) -> list[float]:
    """Return the run's sample times that lie well inside a step.

    Each is offset within its interval, so that they do not all meet periodic data in one phase.
    """
    spacing = np.clip(schedule.dt / 2, schedule.end / _MOST_SAMPLES, schedule.end / _FEWEST_SAMPLES)
    intervals = np.arange(math.floor(step.start / spacing), math.ceil(step.end / spacing))
    times = spacing * (intervals + 0.5 * (intervals * _GOLDEN_RATIO % 1))
    margin = 0.25 * spacing
    return list(times[(times > step.start + margin) & (times < step.end - margin)].tolist())
