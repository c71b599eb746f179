"""`load`, which opens a run directory for reading."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, overload

import numpy as np

from fraclap_mpi.errors import InputError, StorageError, suggestion
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.files.fieldfile import FieldFile, read_shape
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid.decomposition import best_decomposition
from fraclap_mpi.parallel.collective import check_launcher, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.directory import CASE_HEADER, RunDirectory, step_files
from fraclap_mpi.storage import field_store, file_system
from fraclap_mpi.storage.safe_reading import DamagedFileError, Header, read_header

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def load(directory: str | os.PathLike[str], *, comm: MPI.Intracomm | None = None) -> LoadedRun:
    """Open a run directory for reading, whether the run has finished or not.

    Any number of ranks may open it, and nothing in it is changed. Fields are read only when
    they are used. The call is collective: every rank of `comm` must make it.

    Parameters
    ----------
    directory : str or path
        The directory that `fraclap run`, `run_case` or a solve function has written.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks over which the fields are distributed. The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    LoadedRun
        The run's solution ``u``, its ``snapshots``, its ``diagnostics`` and its ``summary``.

    Raises
    ------
    InputError
        If the directory holds no run.
    StorageError
        If its files cannot be read.

    Examples
    --------
    >>> from importlib.resources import files
    >>> import fraclap_mpi as fl
    >>> case = files("fraclap_mpi.examples") / "fisher-kpp.toml"
    >>> keys = {"grid.n": 32, "time.end": 2}
    >>> _ = fl.run_case(case, "front", overrides=keys)
    >>> run = fl.load("front")
    >>> run.finished, run.time
    (True, 2.0)
    >>> [snapshot.time for snapshot in run.snapshots]
    [0.0, 1.0, 2.0]
    """
    check_launcher()
    return LoadedRun(RunDirectory(directory), MPI.COMM_WORLD if comm is None else comm)


class Snapshot:
    """The stored state of a run at one time step, as an item of ``load(...).snapshots``.

    ``snapshot["v"]`` reads the species v. Reading a field is collective.

    Attributes
    ----------
    u : Field
        The solution, which is read when it is first used.
    time : float or None
        The time t of the state.
    step : int or None
        The number of time steps that led to it.
    """

    def __init__(self, path: Path, grid: Grid, boundary: Shape | None) -> None:
        self._path, self._grid, self._boundary = path, grid, boundary

    @property
    def time(self) -> float | None:
        """The time t of the state, or None if the equation has no time."""
        return self._header.time

    @property
    def step(self) -> int | None:
        """The number of time steps that led to the state, or None if the equation has no time."""
        return self._header.step

    @cached_property
    def u(self) -> Field:
        """The solution, or in a system without a species u the first species. Collective."""
        header = on_root(self._grid.comm, lambda: self._header)
        return self[header.unknowns[0]]

    def __getitem__(self, name: str) -> Any:
        """Read a dataset of this state by its name. Collective.

        Parameters
        ----------
        name : str
            The name of a species, or of another dataset such as "eigenfunctions".

        Returns
        -------
        Field or list of Field
            A list if the dataset is a stack of fields.

        Raises
        ------
        InputError
            If the file has no such dataset.
        """
        grid, path = self._grid, self._path
        header = self._header = on_root(grid.comm, lambda: read_header(path))
        if name not in header.fields:
            raise InputError(f"{path} has no field '{name}'. {suggestion(name, header.fields)}")
        blocks = field_store.read_fields(path, grid, [name])[name]
        inside, far_field = field_store.read_domain_mask(path, grid), header.far_fields[name]
        volumes, shape = field_store.read_volumes(path, grid), self._boundary

        def as_field(block: Any) -> Field:
            return Field(grid, block, inside, boundary=shape, far_field=far_field, volumes=volumes)

        return list(map(as_field, blocks)) if isinstance(blocks, list) else as_field(blocks)

    def __repr__(self) -> str:
        return f"<Snapshot of step {self.step}, t = {self.time}>"

    @cached_property
    def _header(self) -> Header:
        """The file's attributes and the names of its datasets, read by this rank alone."""
        return read_header(self._path)


class Snapshots(Sequence[Snapshot]):
    """The snapshots of a run, as a read-only sequence of `Snapshot` in the order of time.

    It can be indexed, sliced and looped over. It keeps none of its items, so a loop over
    them needs the memory of only one.
    """

    def __init__(self, paths: Sequence[Path], grid: Grid, boundary: Shape | None) -> None:
        self._paths, self._setting = paths, (grid, boundary)

    def __len__(self) -> int:
        return len(self._paths)

    @overload
    def __getitem__(self, index: int) -> Snapshot: ...
    @overload
    def __getitem__(self, index: slice) -> Snapshots: ...
    def __getitem__(self, index: int | slice) -> Snapshot | Snapshots:
        """Return one `Snapshot`, or the `Snapshots` of a slice. No field is read yet."""
        if isinstance(index, slice):
            return Snapshots(self._paths[index], *self._setting)
        return Snapshot(self._paths[index], *self._setting)

    def __repr__(self) -> str:
        return f"<{len(self)} snapshots>"


class LoadedRun:
    """A run directory that `load` has opened for reading.

    ``run["v"]`` reads the species v, and ``run["eigenfunctions"]`` a list of fields. These,
    `u` and `time` come from the result, or from the newest stored state of an unfinished
    run. Using any of them is collective.

    Attributes
    ----------
    u : Field
        The solution.
    time : float or None
        The time of `u`.
    finished : bool
        Whether the run has reached its end.
    summary : dict
        The contents of summary.json. Its "status" is "finished", "running", "stopped",
        "failed" or "killed".
    diagnostics : dict of str to numpy.ndarray
        The columns of diagnostics.csv, such as "time" and "mass". It is empty if the
        equation has no time.
    snapshots : Snapshots
        The stored states, in the order of time.
    grid : Grid
        The run's grid. If it is too small for the ranks, as any grid in 1D is, each rank
        holds the whole of it.
    """

    def __init__(self, directory: RunDirectory, comm: MPI.Intracomm) -> None:
        self._directory = directory
        self.summary = on_root(comm, directory.current_summary)
        self.finished = self.summary["status"] == "finished"
        columns = on_root(comm, directory.read_diagnostics)
        self.diagnostics = {name: np.array(values) for name, values in columns.items()}
        mesh, self._boundary = on_root(comm, directory.geometry)
        self._boundary = self._boundary or on_root(comm, partial(_copied_surface, directory))
        # A grid that is too small to distribute, as any in 1D is, goes to every rank whole.
        is_distributed = best_decomposition(mesh.shape, comm.size, "auto") is not None
        self.grid = Grid(mesh.box, mesh.n, comm=comm if is_distributed else MPI.COMM_SELF)
        paths = on_root(comm, lambda: list(step_files(directory.snapshots).values()))
        self.snapshots = Snapshots(paths, self.grid, self._boundary)

    @property
    def u(self) -> Field:
        """The solution, or the newest stored state of an unfinished run. Collective."""
        return self._newest.u

    @property
    def time(self) -> float | None:
        """The time of `u`, or None if the equation has no time. Collective."""
        return self._newest.time

    def __getitem__(self, name: str) -> Any:
        """Read another dataset of the file that `u` comes from. Collective.

        Parameters
        ----------
        name : str
            The name of a species, or of another dataset such as "eigenfunctions".

        Returns
        -------
        Field or list of Field
            A list if the dataset is a stack of fields.

        Raises
        ------
        InputError
            If the file has no such dataset.
        """
        return self._newest[name]

    def __repr__(self) -> str:
        facts = [self.summary.get("equation"), self.summary["status"], str(self.grid)]
        if self.snapshots:
            facts.append(f"{len(self.snapshots)} snapshots")
        return f"<Run in {self._directory.path}: {', '.join(filter(None, facts))}>"

    @cached_property
    def _newest(self) -> Snapshot:
        """The result, or else the newest snapshot or checkpoint that can be read. Collective."""
        comm = self.grid.comm
        *newer, oldest = on_root(comm, self._directory.state_files)
        for path in newer:
            state = Snapshot(path, self.grid, self._boundary)
            try:
                state.u  # noqa: B018  (reading it shows whether the file is sound)
                return state
            except StorageError as error:
                # Pass over a damaged file, and one that a live run has just deleted.
                is_damaged = isinstance(error, DamagedFileError)
                if not is_damaged and on_root(comm, partial(file_system.exists, path)):
                    raise
                if comm.rank == 0:
                    logging.getLogger(__name__).warning(f"{error} An earlier state is used.")
        return Snapshot(oldest, self.grid, self._boundary)


def _copied_surface(directory: RunDirectory) -> Shape | None:
    """Read the STL surface that a case with the boundary correction has left in its run, if any."""
    # The results can be read without it, so a missing or damaged copy is no error.
    with suppress(InputError, OSError, ValueError):
        text = (file_system.read_bytes(directory.case) or b"").decode()
        domain = tomllib.loads(text).get("domain", {}) if text.startswith(CASE_HEADER) else {}
        for name in ("inside", "mask") if domain.get("boundary_correction") else ():
            if isinstance(file := domain.get(name), dict):
                path = directory.verbatim_copy(f"domain.{name}", Path(file["file"]))
                return read_shape(FieldFile(path, scale=file.get("scale"), shift=file.get("shift")))
    return None
