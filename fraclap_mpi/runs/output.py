"""Where a run keeps its results, and how often."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from fraclap_mpi.errors import InputError, require_flag, require_integer, require_number
from fraclap_mpi.fields.field import Field


@dataclass
class Output:
    """A run directory. A solve that is given one checkpoints there, and resumes from it.

    Counts are in time steps, or in iterations where there is no time. Zero means never.
    `wall_seconds` is a budget: the run checkpoints and stops before it is used up.
    Steps end exactly on the `snapshot_times`.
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
        for name, least in (
            ("snapshot_every", 0),
            ("checkpoint_every", 0),
            ("keep_checkpoints", 2),
        ):
            setattr(self, name, require_integer(name, getattr(self, name), least))
        for name in ("checkpoint_seconds", "wall_seconds"):
            if require_number(name, getattr(self, name)) < 0:
                raise InputError(f"{name} cannot be negative. Use 0 to turn it off.")


def checked_times(times: Iterable[float] | None) -> tuple[float, ...]:
    """Rising, and each once."""
    if isinstance(times, str) or not isinstance(times, Iterable | None):
        raise InputError(f"snapshot_times must be a list of times, not {times!r}.")
    rising = sorted({require_number("snapshot_times", t) for t in (() if times is None else times)})
    if rising and rising[0] < 0:
        raise InputError(f"snapshot_times holds {rising[0]:g}, and runs start at t = 0. Remove it.")
    return tuple(rising)


Destination = Output | str | os.PathLike[str] | None
# Gets the work done, the total if it is known, and a line of text. Called on rank 0.
Progress = Callable[[int, int | None, str], None]


@dataclass
class RunRequest:
    """What a case file and the command line add to an `Output`."""

    output: Output
    started: float = field(default_factory=monotonic)
    case_text: str | None = None
    # By key, what came from files: its values, or the file where it holds more than the nodes do.
    inputs: dict[str, Field | Path] = field(default_factory=dict)
    new_stepping: bool = False  # the user has asked for another dt in so many words
    follows_round_off: bool = True  # in users' comparisons
    progress: Progress | None = None


def request_for(output: Destination) -> RunRequest | None:
    """For the `output` that a script gives."""
    if output is None:
        return None
    return RunRequest(output if isinstance(output, Output) else Output(output))
