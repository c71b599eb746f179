"""`Output`, which says where a run keeps its results and how often it writes them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from fraclap_mpi.errors import InputError, require_flag, require_integer, require_number
from fraclap_mpi.fields.field import Field
from fraclap_mpi.runs.directory import RunDirectory

# Called on rank 0 with the work done, the total if it is known, and a line of text.
Progress = Callable[[int, int | None, str], None]


@dataclass
class Output:
    """The run directory of a solve, and how often snapshots and checkpoints are written there.

    Pass it as the ``output`` of a solve function. The same call then resumes an unfinished
    run from its newest checkpoint, on any number of ranks, or returns the finished result.
    The parameters are also its attributes.

    Parameters
    ----------
    directory : str or path
        The run directory. It is created if need be, and every rank must see it.
    snapshot_every : int, default 0
        The number of time steps between snapshots of the solution. The first and the last
        state get one too. 0 means never.
    checkpoint_every : int, default 0
        The number of time steps between checkpoints, or of iterations where the equation
        has no time. 0 means never.
    checkpoint_seconds : float, default 600
        The wall time between checkpoints. 0 means never.
    keep_checkpoints : int, default 3
        How many of the newest checkpoints are kept. It must be at least 2.
    wall_seconds : float, default 0
        A budget of wall time, counted from the call of the solve function. Before it is used
        up, the run writes a checkpoint and raises `Interrupted`. 0 means no limit.
    overwrite : bool, default False
        Delete the results that the directory holds, and start afresh. A requeued SLURM job
        keeps its own progress all the same.
    snapshot_times : iterable of float, optional
        Further times for snapshots, on which time steps end exactly. They are kept as a
        sorted tuple.

    Raises
    ------
    InputError
        If a value has the wrong type, is negative, or keeps fewer than two checkpoints.

    See Also
    --------
    load : Open a run directory for reading.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> output = fl.Output("results", wall_seconds=3600, snapshot_times=[1, 0.5])
    >>> output.snapshot_times
    (0.5, 1.0)
    """

    directory: str | os.PathLike[str]
    snapshot_every: int = 0
    checkpoint_every: int = 0
    checkpoint_seconds: float = 600.0
    keep_checkpoints: int = 3
    wall_seconds: float = 0.0
    overwrite: bool = False
    snapshot_times: Iterable[float] = ()

    def __post_init__(self) -> None:
        self.overwrite = require_flag("overwrite", self.overwrite)
        self.snapshot_times = checked_times(self.snapshot_times)
        self.snapshot_every = require_integer("snapshot_every", self.snapshot_every, 0)
        self.checkpoint_every = require_integer("checkpoint_every", self.checkpoint_every, 0)
        self.keep_checkpoints = require_integer("keep_checkpoints", self.keep_checkpoints, 2)
        for name in ("checkpoint_seconds", "wall_seconds"):
            if require_number(name, getattr(self, name)) < 0:
                raise InputError(f"{name} cannot be negative. Use 0 to turn it off.")


def checked_times(times: Iterable[float] | None) -> tuple[float, ...]:
    """Check a list of snapshot times, and return them sorted and without repeats."""
    if isinstance(times, str) or not isinstance(times, Iterable | None):
        raise InputError(f"snapshot_times must be a list of times, not {times!r}.")
    rising = sorted({require_number("snapshot_times", t) for t in (() if times is None else times)})
    if rising and rising[0] < 0:
        raise InputError(f"snapshot_times holds {rising[0]:g}, and runs start at t = 0. Remove it.")
    return tuple(rising)


@dataclass
class RunRequest:
    """The output settings of one solve: the user's `Output`, and what a case or the CLI adds."""

    output: Output
    started: float = field(default_factory=monotonic)  # when the wall-time budget began
    case_text: str | None = None  # for case.toml, or None if a script poses the problem
    # The inputs to keep, by case key: the field read from a file, or the file's path if it must be
    # copied whole, as an STL file must.
    inputs: dict[str, Field | Path] = field(default_factory=dict)
    may_change_stepping: bool = False  # whether the user has asked for other time steps
    follows_round_off: bool = True  # whether comparisons in users' formulas allow for round-off
    is_adapted: bool = False  # whether `ownership.adapt_request` has adapted it to the directory
    progress: Progress | None = None

    @property
    def directory(self) -> RunDirectory:
        """The run directory that the output names."""
        return RunDirectory(self.output.directory)


# What the `output` argument of a solve function takes.
Destination = Output | str | os.PathLike[str] | None


def request_for(output: Destination) -> RunRequest | None:
    """Make the request for the `output` argument of a solve function, or None for no output."""
    if output is None:
        return None
    return RunRequest(output if isinstance(output, Output) else Output(output))
