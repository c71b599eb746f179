"""Where a run keeps its results, and how often."""

from __future__ import annotations

import os
from dataclasses import dataclass

from fraclap_mpi.errors import InputError, require_flag, require_integer, require_number


@dataclass
class Output:
    """A run directory. A solve that is given one checkpoints there, and resumes from it.

    Counts are in time steps, or in iterations for steady problems. Zero means never.
    `wall_seconds` is a budget: the run checkpoints and stops before it is used up.
    """

    directory: str | os.PathLike[str]
    snapshot_every: int = 0
    checkpoint_every: int = 0
    checkpoint_seconds: float = 600.0
    keep_checkpoints: int = 3
    wall_seconds: float = 0.0
    overwrite: bool = False

    def __post_init__(self) -> None:
        self.overwrite = require_flag("overwrite", self.overwrite)
        for name, least in (
            ("snapshot_every", 0),
            ("checkpoint_every", 0),
            ("keep_checkpoints", 2),
        ):
            setattr(self, name, require_integer(name, getattr(self, name), least))
        for name in ("checkpoint_seconds", "wall_seconds"):
            if require_number(name, getattr(self, name)) < 0:
                raise InputError(f"{name} cannot be negative. Use 0 to turn it off.")
