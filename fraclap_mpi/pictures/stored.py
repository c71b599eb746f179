"""A run as pictures need it: read from its directory alone, and only where it is drawn."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import InputError, StorageError
from fraclap_mpi.files import hdf5
from fraclap_mpi.grid.mesh import Mesh
from fraclap_mpi.pictures.drawing import Pick
from fraclap_mpi.runs.directory import RunDirectory, step_files


@dataclass
class StoredField:
    mesh: Mesh
    pick: Pick
    outline: Pick | None
    time: float | None
    file: Any


@contextmanager
def open_field(path: Path) -> Iterator[StoredField]:
    try:
        file = hdf5.open_file(path)
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error}. Restore it, or run again.") from None
    with file:
        mesh = hdf5.stored_mesh(file)
        if mesh is None:
            raise InputError(f"{path} is no result of fraclap. Name a run's directory.")
        outline = file["inside"].__getitem__ if "inside" in file else None
        yield StoredField(mesh, file["u"].__getitem__, outline, file.attrs.get("time"), file)


class StoredRun:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.directory = directory = RunDirectory(path)
        directory.require_run()
        self.summary = directory.read_summary()
        self.snapshots = list(step_files(directory.snapshots).values())
        # A run that has not finished is shown as far as it has come.
        states = {**step_files(directory.snapshots), **step_files(directory.checkpoints)}
        finished = self.summary.get("status", "finished") == "finished"
        if directory.solution.exists() and (finished or not states):
            self.latest = directory.solution
        elif states:
            self.latest = states[max(states)]
        else:
            raise InputError(f"{path} holds no field yet. Wait for a snapshot or a checkpoint.")
        with open_field(self.latest) as field:
            self.mesh, self.time = field.mesh, field.time
            self.alpha = field.file.attrs.get("alpha")
        self.label = (
            self.directory.path.resolve().name if self.alpha is None else f"α = {self.alpha:g}"
        )

    @property
    def title(self) -> str:
        parts = [self.label, f"n = {self.mesh.n}"]
        parts += [] if self.time is None else [f"t = {self.time:.6g}"]
        parts += [] if self.latest == self.directory.solution else ["unfinished"]
        return ", ".join(parts)
