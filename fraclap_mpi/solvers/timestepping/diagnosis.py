"""What to tell the user after a time step has failed."""

from __future__ import annotations

import copy
import dataclasses
import math

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.validation import require_finite
from fraclap_mpi.solvers.timestepping.crank_nicolson import StepFailure, Stepper

_TRIAL_STEPS = 20
_CAUSES = (
    "the solution blows up or leaves the range where the reaction is defined, or the reaction "
    "jumps in u. End the run earlier, or make the reaction smooth."
)


def advice(stepper: Stepper) -> str:
    """A remedy that has been seen to help, or else the cause. Collective."""
    if remedy := stepper.newton.remedy():
        return remedy
    grid, apply_mask = stepper.grid, stepper.domain.apply_mask
    span, u = stepper.clock.fixed_span(stepper.schedule), stepper.v + stepper.background
    with np.errstate(all="ignore"):
        rates = apply_mask(stepper.reaction.rate(u, span.then))
        slopes = apply_mask(stepper.reaction.slope(u, span.then, rates, stepper.scale))
    try:
        for each, rate in zip(stepper.species, rates, strict=True):
            whose = f" of {each.name}" * (len(rates) > 1)
            if (offset := each.boundary.offset(span.then)) is not None:
                require_finite(grid, offset, f"At t = {span.then:.6g}, exterior{whose}")
            require_finite(grid, rate, f"At t = {span.then:.6g}, the reaction{whose}")
    except InputError as error:
        return str(error)
    if stepper.schedule.tolerance:
        return f"So {_CAUSES}"
    # Below 1/|∂r/∂u| the Jacobian is safely positive definite.
    steepest = Field(grid, np.abs(slopes).sum(axis=1).max(axis=0)).norm("max")
    lengths = [span.length / 2, span.length / 4, span.length / 16]
    if span.length / 1e4 < 0.4 / (steepest or math.inf) < span.length / 2:
        lengths.append(0.4 / steepest)
    for dt in sorted({float(f"{dt:.2g}") for dt in lengths}, reverse=True):
        if _gets_on_with(stepper, dt, span.then):
            return f"Try dt = {dt:g}."
    return f"Steps as short as {dt:g} fail too. So {_CAUSES}"


def _gets_on_with(stepper: Stepper, dt: float, goal: float) -> bool:
    """Whether shorter steps get past a time, or at least many of them succeed."""
    trial = copy.copy(stepper)
    trial.schedule = dataclasses.replace(stepper.schedule, dt=dt, end=goal)
    trial.restore(*stepper.state())
    try:
        for _ in range(min(trial.steps_left, _TRIAL_STEPS)):
            trial.advance()
    except StepFailure:
        return False
    return True
