"""One start of a run: its output, and what the command line adds."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from fraclap_mpi.fields.field import Field
from fraclap_mpi.runs.output import Output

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
