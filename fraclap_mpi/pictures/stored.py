"""A run as pictures need it: read from its directory alone, and only where it is drawn."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fraclap_mpi.files.stored import read_from, read_header
from fraclap_mpi.files.streams import Pick
from fraclap_mpi.pictures.views import Source, View
from fraclap_mpi.runs.directory import RunDirectory, step_files


class StoredRun:
    """`latest` is the result, or the newest state of a run that has not finished."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.directory = directory = RunDirectory(path)
        directory.require_run()
        self.summary = directory.read_summary()
        self.snapshots = list(step_files(directory.snapshots).values())
        self.latest = directory.states()[0]
        self.mesh, self._boundary = directory.geometry()
        alpha = read_header(self.latest).alpha
        self.label = directory.path.resolve().name if alpha is None else f"α = {alpha:g}"

    @property
    def title(self) -> str:
        parts = [self.label, f"n = {self.mesh.n}", time_label(self.latest, digits=6)]
        parts += [] if self.latest == self.directory.solution else ["unfinished"]
        return ", ".join(filter(None, parts))

    def source(self, path: Path, dataset: str = "u", *index: int) -> Source:
        def picker(name: str, *index: int) -> Pick:
            return lambda nodes: read_from(path, lambda file: file[name][index + nodes])

        inside = picker("inside") if "inside" in read_header(path).fields else None
        return Source(self.mesh, picker(dataset, *index), inside, self._boundary)

    def panel(self, path: Path, most: int) -> View:
        """A state's curve or plane, labelled with its time."""
        view = self.source(path).plane(most=most)
        view.label = ", ".join(filter(None, [time_label(path), view.label]))
        return view


def open_runs(paths: Sequence[str | os.PathLike[str]]) -> list[StoredRun]:
    """Labelled by what tells them apart: α, or else the directory's name, or else its path."""
    runs = [StoredRun(path) for path in paths]
    for labels in ([run.directory.path.resolve().name for run in runs], list(map(str, paths))):
        if len({run.label for run in runs}) < len(runs):
            for run, label in zip(runs, labels, strict=True):
                run.label = label
    return runs


def time_label(path: Path, digits: int = 4) -> str:
    time = read_header(path).time
    return "" if time is None else f"t = {time:.{digits}g}"


def spread(frames: Sequence[Path], most: int) -> list[Path]:
    """From the first to the last, at equal strides if a few frames fewer allow that."""
    count = min(most, len(frames))
    even = (c for c in range(count, max(count - 3, 1), -1) if (len(frames) - 1) % (c - 1) == 0)
    picks = np.linspace(0, len(frames) - 1, next(even, count)).round().astype(int)
    return [frames[index] for index in picks]
