"""A run as pictures need it: read from its directory alone, and only where it is drawn."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files.streams import BlockReader
from fraclap_mpi.plotting.views import PARTS, Source, View
from fraclap_mpi.runs.directory import RunDirectory, step_files
from fraclap_mpi.runs.status import order_text
from fraclap_mpi.storage.safe_reading import read_from, read_header


class StoredRun:
    """`latest` is the result, or the newest state of a run that has not finished.

    `shown` is what gets drawn: a species, or a part of a complex field.
    """

    def __init__(self, path: str | os.PathLike[str], field: str | None = None) -> None:
        self.directory = directory = RunDirectory(path)
        directory.require_run()
        self.summary = directory.read_summary()
        self.snapshots = list(step_files(directory.snapshots).values())
        self.latest = directory.state_files()[0]
        self.mesh, self._boundary = directory.geometry()
        header = read_header(self.latest)
        self.label = (
            directory.path.resolve().name if header.alpha is None else f"α = {header.alpha:g}"
        )
        if "alpha_range" in self.summary:
            self.label = f"α = {order_text(self.summary)}"
        self._is_complex = header.unknowns[0] in header.complex_fields
        known = list(PARTS) if self._is_complex else header.unknowns
        self._all = known[:2] if self._is_complex else known
        if field is not None:
            self._all = [name for name in known if name.lower() == field.lower()]
            if not self._all:
                raise InputError(f"{path} has no field '{field}'. {suggestion(field, known)}")
        self.shown = self._all[0]

    @property
    def title(self) -> str:
        parts = [self.label, f"n = {self.mesh.n}", time_label(self.latest, digits=6)]
        parts += [] if self.latest == self.directory.solution else ["unfinished"]
        return ", ".join(filter(None, parts))

    @property
    def name(self) -> str:
        return PARTS[self.shown][0] if self._is_complex else self.shown

    def each_field(self) -> list[StoredRun]:
        """Itself once for each species, or for the modulus and the phase."""
        runs = [copy.copy(self) for _ in self._all]
        for run, name in zip(runs, self._all, strict=True):
            run.shown = name
        return runs

    def source(self, path: Path, dataset: str | None = None, *index: int) -> Source:
        def picker(name: str, *index: int) -> BlockReader:
            return lambda nodes: read_from(path, lambda file: file[name][index + nodes])

        inside = picker("inside") if "inside" in read_header(path).fields else None
        values = picker(dataset or ("u" if self._is_complex else self.shown), *index)
        source = Source(self.mesh, values, inside, self._boundary, self.shown)
        return source.part(self.shown) if self._is_complex else source

    def panel(self, path: Path, most: int) -> View:
        """A state's curve or plane, labelled with its time."""
        view = self.source(path).plane(most=most)
        view.label = ", ".join(filter(None, [time_label(path), view.label]))
        return view


def open_runs(paths: Sequence[str | os.PathLike[str]], field: str | None) -> list[StoredRun]:
    """Labelled by what tells them apart: α, or else the directory's name, or else its path."""
    runs = [StoredRun(path, field) for path in paths]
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
