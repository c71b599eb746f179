"""A run as its pictures need it, read from its directory without MPI and only where it is drawn."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.grid.mesh import BlockReader
from fraclap_mpi.plotting.style import joined
from fraclap_mpi.plotting.views import PARTS, FieldSampler, View
from fraclap_mpi.runs.directory import RunDirectory, format_order, step_files
from fraclap_mpi.storage.safe_reading import read_header, read_stored_file


class StoredRun:
    """A run directory opened for drawing one of its fields, or the `field` that is named.

    `shown` names what is drawn: a species, or a part of a complex field. `latest` is the file with
    the result, or with the newest state of an unfinished run. `label` tells the run from others.
    """

    def __init__(self, path: str | os.PathLike[str], field: str | None = None) -> None:
        self.directory = directory = RunDirectory(path)
        directory.require_run()
        self.summary = directory.read_summary()
        self.snapshots = list(step_files(directory.snapshots).values())
        self.latest = directory.state_files()[0]
        self.mesh, self._boundary = directory.geometry()
        header = read_header(self.latest)
        if "alpha_range" in self.summary:
            self.label = f"α = {format_order(self.summary)}"
        elif header.alpha is not None:
            self.label = f"α = {header.alpha:g}"
        else:
            self.label = directory.path.resolve().name
        self._is_complex = header.unknowns[0] in header.complex_fields
        known = list(PARTS) if self._is_complex else header.unknowns
        self._field_names = known[:2] if self._is_complex else known
        if field is not None:
            self._field_names = [name for name in known if name.lower() == field.lower()]
            if not self._field_names:
                raise InputError(f"{path} has no field '{field}'. {suggestion(field, known)}")
        self.shown = self._field_names[0]

    @property
    def title(self) -> str:
        """The title for a picture of the latest state: the run's label, n and the time."""
        state = "" if self.latest == self.directory.solution else "unfinished"
        return joined(self.label, f"n = {self.mesh.n}", time_label(self.latest, digits=6), state)

    @property
    def name(self) -> str:
        """The label of the field that is shown, such as "u" or "|u|"."""
        return PARTS[self.shown][0] if self._is_complex else self.shown

    def per_field(self) -> list[StoredRun]:
        """Return a copy that shows each species in turn, or the modulus and then the phase."""
        runs = [copy.copy(self) for _ in self._field_names]
        for run, name in zip(runs, self._field_names, strict=True):
            run.shown = name
        return runs

    def sampler(self, path: Path, dataset: str | None = None, *index: int) -> FieldSampler:
        """Open the shown field in one of the run's files, or another `dataset` at an `index`."""

        def reader_of(name: str, *index: int) -> BlockReader:
            return lambda nodes: read_stored_file(path, lambda file: file[name][index + nodes])

        inside = reader_of("inside") if "inside" in read_header(path).fields else None
        values = reader_of(dataset or ("u" if self._is_complex else self.shown), *index)
        sampler = FieldSampler(self.mesh, values, inside, self._boundary, self.shown)
        sampler = sampler.part(self.shown) if self._is_complex else sampler
        is_closed = read_stored_file(path, lambda file: "no_flux" in file.attrs)
        return sampler.within_walls() if is_closed else sampler

    def panel(self, path: Path, most: int) -> View:
        """Read the curve or the middle plane of the state in a file, labelled with its time."""
        view = self.sampler(path).plane(most=most)
        view.label = joined(time_label(path), view.label)
        return view


def open_runs(paths: Sequence[str | os.PathLike[str]], field: str | None) -> list[StoredRun]:
    """Open runs, labelled by what tells them apart: α, else the folder's name, else its path."""
    runs = [StoredRun(path, field) for path in paths]
    for labels in ([run.directory.path.resolve().name for run in runs], list(map(str, paths))):
        if len({run.label for run in runs}) < len(runs):
            for run, label in zip(runs, labels, strict=True):
                run.label = label
    return runs


def time_label(path: Path, digits: int = 4) -> str:
    """Return "t = …" for the state in a file, or "" if it has no time."""
    time = read_header(path).time
    return "" if time is None else f"t = {time:.{digits}g}"


def evenly_spaced(frames: Sequence[Path], most: int) -> list[Path]:
    """Pick at most `most` frames from the first to the last.

    Up to two fewer are picked if that makes all the strides equal.
    """
    count = min(most, len(frames))
    even = (c for c in range(count, max(count - 3, 1), -1) if (len(frames) - 1) % (c - 1) == 0)
    picks = np.linspace(0, len(frames) - 1, next(even, count)).round().astype(int)
    return [frames[index] for index in picks]
