"""Writing and reading checkpoints. Each is a new, checksummed file that appears only when whole."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import StorageError
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.runs.directory import step_files, step_name
from fraclap_mpi.runs.identity import STEPPING_KEYS, Identity, first_difference
from fraclap_mpi.storage import field_store, file_system
from fraclap_mpi.storage.safe_reading import DamagedFileError


@dataclass
class Checkpoint:
    """What a solver needs to resume at a step: this rank's arrays, and scalars as JSON values.

    `fields` holds the arrays by name, and `state` the scalars.
    """

    step: int
    fields: dict[str, Any]
    state: dict[str, Any]


class CheckpointStore:
    """The folder with one problem's checkpoints, of which the newest `keep` are kept."""

    def __init__(self, folder: Path, grid: Grid, identity: Identity, keep: int) -> None:
        self._folder, self._grid, self._identity, self._keep = folder, grid, identity, keep

    def write(
        self, checkpoint: Checkpoint, fields: Mapping[str, Field], attributes: Mapping[str, Any]
    ) -> None:
        """Write a checkpoint, and delete the oldest ones. Collective.

        `checkpoint.fields` holds the arrays that the solver resumes from. The argument `fields` is
        the current solution, stored beside them for the user to plot or start another case from.
        """
        on_root(self._grid.comm, lambda: file_system.make_folder(self._folder))
        path, arrays = self._folder / step_name(checkpoint.step), checkpoint.fields
        state = {"identity": self._identity, "step": checkpoint.step, **checkpoint.state}
        field_store.write_unknowns(path, fields, arrays, attributes=attributes, metadata=state)
        on_root(self._grid.comm, lambda: self._prune(checkpoint.step))

    def newest(self, warn: Callable[[str], None]) -> Checkpoint | None:
        """Read the newest sound checkpoint, or return None if the folder has none. Collective.

        Newer, damaged ones are renamed to *.damaged. A fault of the file system is raised, and
        changes nothing.
        """
        comm, folder = self._grid.comm, self._folder
        paths = on_root(comm, lambda: list(step_files(folder).values()))
        for index in reversed(range(len(paths))):
            try:
                checkpoint = self._read(paths[index])
            except DamagedFileError as error:
                warn(f"{error} Skipping this checkpoint.")
                continue
            on_root(comm, partial(_set_aside, paths[index + 1 :]))
            return checkpoint
        if paths:
            raise StorageError(
                f"Every checkpoint in {folder} is damaged. Restore one from a backup, or delete "
                "them to start the run again from its beginning."
            )
        return None

    def _prune(self, newest_step: int) -> None:
        """Delete all but the last `keep` checkpoints up to a step. Not collective."""
        paths = [path for step, path in step_files(self._folder).items() if step <= newest_step]
        for path in paths[: -self._keep]:
            file_system.discard(path)

    def _read(self, path: Path) -> Checkpoint:
        """Read one checkpoint. One of another problem counts as damaged. Collective."""
        state = on_root(self._grid.comm, lambda: field_store.read_metadata(path))
        if difference := first_difference(state.get("identity", {}), self._identity, STEPPING_KEYS):
            raise DamagedFileError(f"{path} is from another case: {difference.phrase}.")
        with self._grid.timers.phase("io"):
            fields = field_store.read_fields(path, self._grid)
        return Checkpoint(state["step"], fields, state)


def _set_aside(paths: list[Path]) -> None:
    """Rename checkpoints to *.damaged, so that no later launch tries them."""
    for path in paths:
        file_system.rename(path, path.with_suffix(".damaged"))
