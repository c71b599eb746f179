"""What to tell the user after a time step has failed."""

from __future__ import annotations

import copy
import dataclasses
import math

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.validation import require_finite
from fraclap_mpi.solvers.timestepping.scheme import StepFailure, TimeScheme

_TRIAL_STEPS = 20
_CAUSES = (
    "the solution blows up or leaves the range where the reaction is defined, or the reaction "
    "jumps in u. End the run earlier, or make the reaction smooth."
)


def explain_failure(scheme: TimeScheme) -> str:
    """Name data that is not finite, or a shorter step that has been seen to work. Collective."""
    system, step = scheme.system, scheme.clock.next_fixed_step(scheme.schedule)
    grid, apply_mask, u = system.grid, system.domain.apply_mask, scheme.v + system.background
    with np.errstate(all="ignore"):
        rates = apply_mask(system.reaction.rate(u, step.end))
        jacobian = apply_mask(system.reaction.jacobian(u, step.end, rates, scheme.peaks))
    try:
        for unknown, rate in zip(system.species, rates, strict=True):
            whose = f" of {unknown.name}" if len(rates) > 1 else ""
            if (offset := unknown.boundary.offset(step.end)) is not None:
                require_finite(grid, offset, f"At t = {step.end:.6g}, exterior{whose}")
            require_finite(grid, rate, f"At t = {step.end:.6g}, the reaction{whose}")
    except InputError as error:
        return str(error)
    if scheme.schedule.tolerance:
        return f"So {_CAUSES}"
    # For steps below 1/|∂r/∂u|, Newton's matrix is safely positive definite.
    steepest = Field(grid, np.abs(jacobian).sum(axis=1).max(axis=0)).norm("max")
    lengths = [step.length / 2, step.length / 4, step.length / 16]
    if step.length / 1e4 < 0.4 / (steepest or math.inf) < step.length / 2:
        lengths.append(0.4 / steepest)
    for dt in sorted({float(f"{dt:.2g}") for dt in lengths}, reverse=True):
        if _succeeds_with(scheme, dt, step.end):
            return f"Try dt = {dt:g}."
    return f"Steps as short as {dt:g} fail too. So {_CAUSES}"


def _succeeds_with(scheme: TimeScheme, dt: float, end: float) -> bool:
    """Tell whether a copy of the scheme reaches `end` in steps of dt, or at least takes many."""
    trial = copy.copy(scheme)
    trial.schedule = dataclasses.replace(scheme.schedule, dt=dt, end=end)
    trial.restore(*scheme.checkpoint())
    try:
        for _ in range(min(trial.steps_left, _TRIAL_STEPS)):
            trial.advance()
    except StepFailure:
        return False
    return True
