"""The layout of a run directory, and the reading of its records. This needs no MPI."""

from __future__ import annotations

import csv
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.text import open_text
from fraclap_mpi.geometry.facets import MultiPolygon, Polygon
from fraclap_mpi.geometry.shapes import Ellipsoid, Shape
from fraclap_mpi.grid.mesh import Mesh, mesh_of_version_0_1
from fraclap_mpi.runs.lock import is_live
from fraclap_mpi.storage import atomic, file_system
from fraclap_mpi.storage.hdf5 import require_version
from fraclap_mpi.storage.safe_reading import read_header

# The version of summary.json, identity.json, diagnostics.csv and the directory's layout.
FORMAT_VERSION = 1
# The first line of case.toml, which tells it from a file that the user wrote.
CASE_HEADER = "# Written by fraclap, with every default filled in.\n"
PICTURE_FORMATS = ("png", "pdf", "svg")
_PICTURES = ("solution", "isosurface", "modes", "snapshots", "diagnostics")


class RunDirectory:
    """The paths of the files in a run directory, with methods that list and read them."""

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
        self.views = self.path / "views"
        self.points = self.path / "points.h5"  # only with an index of version 1
        self.inputs = self.path / "inputs"

    def input_copy(self, key: str) -> Path:
        """Return the path at which the run keeps the nodal values of a key's input file."""
        return self.inputs / f"{key}.h5"

    def verbatim_copy(self, key: str, path: Path) -> Path:
        """Return the path at which the run keeps an unchanged copy of a key's input file."""
        return self.inputs / f"{key}.original{path.suffix}"

    def results(self) -> list[Path]:
        """List the files that a run has made, which only `overwrite` may delete.

        Each comes before those that it needs, so that deleting them in order can be cut short.
        """
        paths = [self.summary, self.solution, *step_files(self.checkpoints).values()]
        paths += [self.diagnostics, self.index, *step_files(self.views).values()]
        paths += [*step_files(self.snapshots).values(), self.points]
        return list(filter(file_system.exists, paths))

    def pictures(self) -> list[Path]:
        """List the pictures that `fraclap plot` has drawn here."""
        known = {f"{name}.{kind}" for name in _PICTURES for kind in PICTURE_FORMATS}
        known.add("snapshots.gif")
        return [self.path / name for name in file_system.list_folder(self.path) if name in known]

    def partial_files(self) -> list[Path]:
        """List the temporary files that a killed writer has left unfinished."""
        folders = self.path, self.checkpoints, self.snapshots, self.views, self.inputs
        paths = (folder / name for folder in folders for name in file_system.list_folder(folder))
        return [path for path in paths if path.match(f".*-*{atomic.PARTIAL_SUFFIX}*")]

    def require_run(self) -> None:
        """Raise an `InputError` unless the directory holds a run."""
        if not file_system.exists(self.identity) and not file_system.exists(self.solution):
            raise InputError(f"{self.path} holds no run. Start one with `fraclap run CASE -o DIR`.")

    def state_files(self) -> list[Path]:
        """List a finished run's result, or else the snapshots and checkpoints, newest first."""
        by_step = {**step_files(self.snapshots), **step_files(self.checkpoints)}
        finished = self.read_summary().get("status", "finished") == "finished"
        if file_system.exists(self.solution) and (finished or not by_step):
            return [self.solution]
        if by_step:
            return [by_step[step] for step in sorted(by_step, reverse=True)]
        raise InputError(f"{self.path} holds no field yet. Wait for a snapshot or a checkpoint.")

    def geometry(self) -> tuple[Mesh, Shape | None]:
        """Read the run's mesh, and its domain if that is made of polygons or is an ellipsoid."""
        keys = read_json(self.identity).get("keys")
        if not keys:
            return read_header(self.state_files()[0]).mesh, None
        mesh = Mesh(keys["grid.box"], keys["grid.n"])
        if mesh_of_version_0_1(mesh) is not mesh:  # only the stored fields tell which it is
            with suppress(InputError):
                mesh = read_header(self.state_files()[0]).mesh
        if "domain.vertices" in keys:
            return mesh, Polygon(keys["domain.vertices"], keys["domain.holes"])
        if parts := keys.get("domain.inside (polygons)"):
            return mesh, MultiPolygon([Polygon(outline, holes) for outline, *holes in parts])
        radii = keys.get("domain.radius (domain.radii)")
        return mesh, Ellipsoid(keys["domain.center"], radii) if radii else None

    def read_summary(self) -> dict[str, Any]:
        """Read summary.json, or return {} if it is missing or damaged."""
        return read_json(self.summary)

    def current_summary(self) -> dict[str, Any]:
        """Read the summary, bringing an unfinished run's status and step up to date.

        The status is "killed" if the summary says "running" but no process holds the lock.
        """
        live = is_live(self.path)
        if not live:
            self.require_run()
        summary = self.read_summary()
        if summary.get("status", "running") == "running":
            summary["status"] = "running" if live else "killed"
            rows = self.read_diagnostics()
            if rows.get("step"):  # fresher than the summary
                summary.update(steps=int(rows["step"][-1]), time=rows["time"][-1])
        return summary

    def read_diagnostics(self) -> dict[str, list[float]]:
        """Read the columns of diagnostics.csv by name, or return {} if there is no such file."""
        if not file_system.exists(self.diagnostics):
            return {}
        return file_system.with_retries("read", self.diagnostics, self._parse_diagnostics)

    def _parse_diagnostics(self) -> dict[str, list[float]]:
        """Parse diagnostics.csv, skipping a half-written last line and any that is not numbers."""
        with open_text(self.diagnostics) as file:
            reader = csv.reader(line for line in file if line.endswith("\n"))
            names, rows = next(reader, []), []
            for row in reader:
                with suppress(ValueError):
                    if len(row) == len(names):
                        rows.append(list(map(float, row)))
        return {name: [row[index] for row in rows] for index, name in enumerate(names)}


def step_name(step: int) -> str:
    """Return the file name of a step's checkpoint or snapshot."""
    return f"step-{step:010d}.h5"


def step_files(folder: Path) -> dict[int, Path]:
    """Find a folder's checkpoints or snapshots, keyed and sorted by their step."""
    matches = (re.fullmatch(r"step-(\d+)\.h5", name) for name in file_system.list_folder(folder))
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))


def read_json(path: Path) -> dict[str, Any]:
    """Read a record of `write_json`, or return {} if the file is missing, damaged or foreign."""
    try:
        record = json.loads(file_system.read_bytes(path) or b"")
    except ValueError:
        return {}
    if not isinstance(record, dict) or "format_version" not in record:
        return {}
    require_version(path, record["format_version"], FORMAT_VERSION)
    return record


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record atomically as JSON, with the version of the format."""
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2)
    atomic.write_text(path, text + "\n")


def format_order(summary: dict[str, Any]) -> str:
    """Format a summary's order α for display, or its range if it varies."""
    if "alpha_range" in summary:
        return "{:.3g} to {:.3g}".format(*summary["alpha_range"])
    return f"{summary['alpha']:g}"
