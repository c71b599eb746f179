"""Finds out what to tell the user after a time step has failed. All functions are collective."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.validation import require_finite
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.nonlinear.node_matrix import largest_entries
from fraclap_mpi.solvers.timestepping.scheme import StepFailure, TimeScheme

_TRIAL_STEPS = 20


def undefined_data(scheme: TimeScheme) -> str | None:
    """Name the reaction or the exterior data if it is not finite one dt of the clock later."""
    system, schedule = scheme.system, scheme.schedule
    time = scheme.clock.next_fixed_step(schedule, system.events).end
    with np.errstate(all="ignore"):
        rates = system.forcing(scheme.v, time)
    try:
        for unknown in system.species:
            whose = f" of {unknown.name}" if len(rates) > 1 else ""
            if (offset := unknown.boundary.offset(time)) is not None:
                require_finite(system.grid, offset, f"At t = {time:.6g}, exterior{whose}")
        for unknown, rate in zip(system.species, rates, strict=True):
            whose = f" of {unknown.name}" if len(rates) > 1 else ""
            require_finite(system.grid, rate, f"At t = {time:.6g}, the reaction{whose}")
    except InputError as error:
        return str(error)
    return None


def shorter_step(scheme: TimeScheme) -> tuple[float, bool]:
    """Try shorter steps. Return the last length tried, and whether up to 20 such steps succeed."""
    system, step = (
        scheme.system,
        scheme.clock.next_fixed_step(scheme.schedule, scheme.system.events),
    )
    u, sizes = scheme.v + system.background, np.abs(system.extremes(scheme.v)).max(axis=1)
    jacobian = system.reaction.jacobian(u, step.end, system.reaction.rate(u, step.end), sizes)
    masked = {index: system.domain.apply_mask(entry) for index, entry in jacobian.items()}
    # For steps below 1/|∂r/∂u|, Newton's matrix is safely positive definite.
    safe = 0.4 / (largest_entries(system.grid.comm, masked, len(u)).sum(axis=1).max() or math.inf)
    lengths = [step.length / 2, step.length / 4, step.length / 16]
    if step.length / 1e4 < safe < step.length / 2:
        lengths.append(safe)
    for dt in sorted({float(f"{dt:.2g}") for dt in lengths}, reverse=True):
        trial = copy.copy(scheme)
        trial.schedule = dataclasses.replace(scheme.schedule, dt=dt, end=step.end)
        if gets_further(trial, scheme.checkpoint(), _TRIAL_STEPS):
            return dt, True
    return dt, False


def gets_further(
    trial: TimeScheme, checkpoint: tuple[dict[str, Array], dict[str, Any]], max_steps: int
) -> bool:
    """Tell whether a scheme goes on from a checkpoint without failing, for up to `max_steps`."""
    trial.has_warned = True
    trial.restore(*checkpoint)
    try:
        for _ in range(max_steps):
            if trial.steps_left:
                trial.advance()
    except StepFailure:
        return False
    return True


def cause_of_standstill(scheme: TimeScheme, response: float | None = None) -> str:
    """Tell from the state of an adaptive scheme why no step, however short, gets further.

    `response` is the change of v that r = 1 would cause over the last step. The default is that
    step's length, which is right for the ordinary derivative.
    """
    system, v, time = scheme.system, scheme.v, scheme.time
    u, sizes = v + system.background, np.abs(system.extremes(v)).max(axis=1)
    with np.errstate(all="ignore"):
        change = (response or scheme.clock.last_length or scheme.clock.dt) * system.forcing(v, time)
        # In a blow-up, u still grows by a good fraction in each of the ever shorter steps.
        growth = system.max_norms(np.maximum(u * change, 0)) / sizes**2
        is_exploding = (growth > 1e-3) & (sizes >= 0.99 * scheme.peaks)
        if is_exploding.any() and scheme.clock.last_length < 1e-10 * time:
            size = sizes[is_exploding].max()
            return f"the solution blows up: it has grown to {size:.3g}. End the run earlier."
        nudge = np.maximum(2 * np.abs(change), 1e-9 * scheme.peaks.reshape(system.background.shape))
        if not np.isfinite(
            system.max_norms(system.forcing(v + np.sign(change) * nudge, time))
        ).all():
            return (
                "the solution leaves the range where the reaction is defined. End the run "
                "earlier, or define the reaction there."
            )
    return (
        "the reaction jumps in u at this state, or has a pole there. Make the reaction smooth, or "
        "end the run earlier."
    )
