"""`load`, which opens a run directory for reading."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, overload

import numpy as np

from fraclap_mpi.errors import InputError, StorageError, suggestion
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid.decomposition import best_decomposition
from fraclap_mpi.parallel.collective import check_launcher, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.directory import RunDirectory, step_files
from fraclap_mpi.runs.status import current_summary
from fraclap_mpi.storage import field_store, file_system
from fraclap_mpi.storage.safe_reading import DamagedFileError, Header, read_header


def load(directory: str | os.PathLike[str], *, comm: MPI.Intracomm | None = None) -> LoadedRun:
    """Open a run, finished or not, on any rank count. It changes nothing there. Collective."""
    check_launcher()
    return LoadedRun(RunDirectory(directory), MPI.COMM_WORLD if comm is None else comm)


class Snapshot:
    """A stored state. `u` is read when it is first used, and that is collective."""

    def __init__(self, path: Path, grid: Grid, boundary: Shape | None) -> None:
        self._path, self._grid, self._boundary = path, grid, boundary

    @property
    def time(self) -> float | None:
        return self._header.time

    @property
    def step(self) -> int | None:
        return self._header.step

    @cached_property
    def u(self) -> Field:
        """In a system without a species u, it is the first one."""
        header = on_root(self._grid.comm, lambda: self._header)
        u: Field = self[header.unknowns[0]]
        return u

    def __getitem__(self, name: str) -> Any:
        """A dataset by its name: a field, or a list of them for a stack."""
        grid, path = self._grid, self._path
        header = vars(self)["_header"] = on_root(grid.comm, lambda: read_header(path))
        if name not in header.fields:
            raise InputError(f"{path} has no field '{name}'. {suggestion(name, header.fields)}")
        blocks, inside = (
            field_store.read_fields(path, grid, [name])[name],
            field_store.read_inside(path, grid),
        )

        far_field = header.far_fields[name]

        def field(block: Any) -> Field:
            return Field(grid, block, inside, boundary=self._boundary, far_field=far_field)

        return list(map(field, blocks)) if isinstance(blocks, list) else field(blocks)

    def __repr__(self) -> str:
        return f"<Snapshot of step {self.step}, t = {self.time}>"

    @cached_property
    def _header(self) -> Header:
        return read_header(self._path)


class Snapshots(Sequence[Snapshot]):
    """It keeps none of its items, so that a loop over them needs the memory of one."""

    def __init__(self, paths: Sequence[Path], grid: Grid, boundary: Shape | None) -> None:
        self._paths, self._setting = paths, (grid, boundary)

    def __len__(self) -> int:
        return len(self._paths)

    @overload
    def __getitem__(self, index: int) -> Snapshot: ...
    @overload
    def __getitem__(self, index: slice) -> Snapshots: ...
    def __getitem__(self, index: int | slice) -> Snapshot | Snapshots:
        if isinstance(index, slice):
            return Snapshots(self._paths[index], *self._setting)
        return Snapshot(self._paths[index], *self._setting)

    def __repr__(self) -> str:
        return f"<{len(self)} snapshots>"


class LoadedRun:
    """`u` and `time` are the result's, or the newest stored state's. Using them is collective."""

    def __init__(self, directory: RunDirectory, comm: MPI.Intracomm) -> None:
        self._directory = directory
        self.summary = on_root(comm, lambda: current_summary(directory))
        self.finished = self.summary["status"] == "finished"
        columns = on_root(comm, directory.read_diagnostics)
        self.diagnostics = {name: np.array(values) for name, values in columns.items()}
        mesh, self._boundary = on_root(comm, directory.geometry)
        # A grid that is too small to share out, as any in 1D is, goes to every rank whole.
        is_shared = best_decomposition(mesh.shape, comm.size, "auto") is not None
        self.grid = Grid(mesh.box, mesh.n, comm=comm if is_shared else MPI.COMM_SELF)
        paths = on_root(comm, lambda: list(step_files(directory.snapshots).values()))
        self.snapshots = Snapshots(paths, self.grid, self._boundary)

    @property
    def u(self) -> Field:
        return self._newest.u

    @property
    def time(self) -> float | None:
        return self._newest.time

    def __getitem__(self, name: str) -> Any:
        """Another dataset of the file that `u` is from, such as a species or "eigenfunctions"."""
        return self._newest[name]

    def __repr__(self) -> str:
        facts = [self.summary.get("equation"), self.summary["status"], str(self.grid)]
        facts += [f"{len(self.snapshots)} snapshots"] * bool(self.snapshots)
        return f"<Run in {self._directory.path}: {', '.join(filter(None, facts))}>"

    @cached_property
    def _newest(self) -> Snapshot:
        comm = self.grid.comm
        *newer, oldest = on_root(comm, self._directory.states)
        for path in newer:
            state = Snapshot(path, self.grid, self._boundary)
            try:
                state.u  # noqa: B018  (a live run may just have pruned it)
            except StorageError as error:
                if not isinstance(error, DamagedFileError) and on_root(
                    comm, partial(file_system.exists, path)
                ):
                    raise
                if comm.rank == 0:
                    logging.getLogger(__name__).warning(f"{error} An earlier state is used.")
            else:
                return state
        return Snapshot(oldest, self.grid, self._boundary)
