"""The layout of a run directory, and reading it. This needs no MPI."""

from __future__ import annotations

import csv
import fnmatch
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.text import open_text
from fraclap_mpi.geometry.facets import Polygon
from fraclap_mpi.geometry.shapes import Ellipsoid, Shape
from fraclap_mpi.grid.mesh import Mesh
from fraclap_mpi.storage import atomic, file_system
from fraclap_mpi.storage.atomic import PARTIAL
from fraclap_mpi.storage.hdf5 import require_version
from fraclap_mpi.storage.safe_reading import read_header

# Of summary.json, identity.json and diagnostics.csv, and of the directory's layout.
FORMAT_VERSION = 1
CASE_HEADER = "# Written by fraclap, with every default filled in.\n"
PICTURE_FORMATS = ("png", "pdf", "svg")
_PICTURES = ("solution", "isosurface", "modes", "snapshots", "diagnostics")


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.case = self.path / "case.toml"
        self.identity = self.path / "identity.json"
        self.summary = self.path / "summary.json"
        self.solution = self.path / "solution.h5"
        self.diagnostics = self.path / "diagnostics.csv"
        self.index = self.path / "snapshots.xdmf"
        self.log = self.path / "run.log"
        self.checkpoints = self.path / "checkpoints"
        self.snapshots = self.path / "snapshots"
        self.points = self.path / "points.h5"
        self.inputs = self.path / "inputs"

    def input_copy(self, key: str) -> Path:
        return self.inputs / f"{key}.h5"

    def original(self, key: str, path: Path) -> Path:
        return self.inputs / f"{key}.original{path.suffix}"

    def results(self) -> list[Path]:
        """The files that a run has made, and that only `overwrite` may delete.

        Each comes before those that it needs, so that deleting them can be cut short.
        """
        paths = [self.summary, self.solution, *step_files(self.checkpoints).values()]
        paths += [self.diagnostics, self.index, *step_files(self.snapshots).values(), self.points]
        return list(filter(file_system.exists, paths))

    def pictures(self) -> list[Path]:
        stills = [f"{name}.{kind}" for name in _PICTURES for kind in PICTURE_FORMATS]
        return [
            self.path / name
            for name in file_system.names(self.path)
            if name in (*stills, "snapshots.gif")
        ]

    def leftovers(self) -> list[Path]:
        """What a killed writer had not finished."""
        folders, pattern = (
            (self.path, self.checkpoints, self.snapshots, self.inputs),
            f".*-*{PARTIAL}*",
        )
        return [
            folder / name
            for folder in folders
            for name in fnmatch.filter(file_system.names(folder), pattern)
        ]

    def require_run(self) -> None:
        if not file_system.exists(self.identity) and not file_system.exists(self.solution):
            raise InputError(f"{self.path} holds no run. Start one with `fraclap run CASE -o DIR`.")

    def states(self) -> list[Path]:
        """The result of a finished run, or else the snapshots and checkpoints, newest first."""
        by_step = {**step_files(self.snapshots), **step_files(self.checkpoints)}
        finished = self.read_summary().get("status", "finished") == "finished"
        if file_system.exists(self.solution) and (finished or not by_step):
            return [self.solution]
        if not by_step:
            raise InputError(
                f"{self.path} holds no field yet. Wait for a snapshot or a checkpoint."
            )
        return [by_step[step] for step in sorted(by_step, reverse=True)]

    def geometry(self) -> tuple[Mesh, Shape | None]:
        """The run's mesh, and its domain if that is an exact shape."""
        keys = read_json(self.identity).get("keys")
        if not keys:
            return read_header(self.states()[0]).mesh, None
        mesh = Mesh(keys["grid.box"], keys["grid.n"])
        if "domain.vertices" in keys:
            return mesh, Polygon(keys["domain.vertices"], keys["domain.holes"])
        radii = keys.get("domain.radius (domain.radii)")
        return mesh, Ellipsoid(keys["domain.center"], radii) if radii else None

    def read_summary(self) -> dict[str, Any]:
        return read_json(self.summary)

    def read_diagnostics(self) -> dict[str, list[float]]:
        """The columns, without a half-written last line or lines that are no rows of numbers."""
        if not file_system.exists(self.diagnostics):
            return {}
        return file_system.attempt("read", self.diagnostics, self._columns)

    def _columns(self) -> dict[str, list[float]]:
        with open_text(self.diagnostics) as file:
            reader = csv.reader(line for line in file if line.endswith("\n"))
            names, rows = next(reader, []), []
            for row in reader:
                with suppress(ValueError):
                    if len(row) == len(names):
                        rows.append(list(map(float, row)))
        return {name: [row[index] for row in rows] for index, name in enumerate(names)}


def step_name(step: int) -> str:
    return f"step-{step:010d}.h5"


def step_files(folder: Path) -> dict[int, Path]:
    """A folder's checkpoints or snapshots, by rising step."""
    matches = (re.fullmatch(r"step-(\d+)\.h5", name) for name in file_system.names(folder))
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))


def read_json(path: Path) -> dict[str, Any]:
    """One of our records, or nothing if the file is missing, damaged or someone else's."""
    try:
        record = json.loads(file_system.read_bytes(path) or b"")
    except ValueError:
        return {}
    if not isinstance(record, dict) or "format_version" not in record:
        return {}
    require_version(path, record["format_version"], FORMAT_VERSION)
    return record


def write_json(path: Path, record: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2)
    atomic.write_text(path, text + "\n")
