"""Checkpoints: each a new file, checksummed, and visible only once it is whole."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import StorageError
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.runs.directory import RunDirectory, step_files, step_name
from fraclap_mpi.runs.identity import STEPPING_KEYS, Identity, first_difference
from fraclap_mpi.storage import field_store, file_system
from fraclap_mpi.storage.safe_reading import DamagedFileError


@dataclass
class Checkpoint:
    """A solver's whole state: its arrays, and numbers that JSON can hold."""

    step: int
    fields: dict[str, Any]
    state: dict[str, Any]


class Checkpoints:
    """Both methods are collective."""

    def __init__(self, directory: RunDirectory, grid: Grid, identity: Identity, keep: int) -> None:
        self._directory, self._grid, self._identity, self._keep = directory, grid, identity, keep

    def write(
        self, checkpoint: Checkpoint, fields: Mapping[str, Field], attributes: Mapping[str, Any]
    ) -> None:
        """`fields` are for the user, who can plot them or start another case from them."""
        folder = self._directory.checkpoints

        def prune() -> None:
            older = [path for step, path in step_files(folder).items() if step <= checkpoint.step]
            for path in older[: -self._keep]:
                file_system.discard(path)

        on_root(self._grid.comm, lambda: file_system.make_folder(folder))
        field_store.write_unknowns(
            folder / step_name(checkpoint.step),
            fields,
            checkpoint.fields,
            attributes=attributes,
            metadata={"identity": self._identity, "step": checkpoint.step, **checkpoint.state},
        )
        on_root(self._grid.comm, prune)

    def newest(self, warn: Callable[[str], None]) -> Checkpoint | None:
        """The newest sound one. Damaged ones after it are set aside as *.damaged.

        A fault of the system is raised, and changes nothing.
        """
        comm, folder = self._grid.comm, self._directory.checkpoints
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

    def _read(self, path: Path) -> Checkpoint:
        state = on_root(self._grid.comm, lambda: field_store.read_metadata(path))
        if difference := first_difference(state.get("identity", {}), self._identity, STEPPING_KEYS):
            raise DamagedFileError(f"{path} is from another case: {difference}.")
        with self._grid.timers.phase("io"):
            fields = field_store.read_fields(path, self._grid)
        return Checkpoint(state["step"], fields, state)


def _set_aside(paths: list[Path]) -> None:
    for path in paths:
        file_system.rename(path, path.with_suffix(".damaged"))
