"""Taking a directory for a problem: the lock, overwriting, and whether it is the same run."""

from __future__ import annotations

import dataclasses
import os
from contextlib import ExitStack
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions import round_off
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.directory import RunDirectory, read_json, write_json
from fraclap_mpi.runs.identity import STEPPING_KEYS, Identity, first_difference
from fraclap_mpi.runs.lock import LOCK_NAME, Lock
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.storage import file_system
from fraclap_mpi.storage.parallel_writer import require_shared


def settle(request: RunRequest, comm: MPI.Comm) -> None:
    """Fit a launch to the run that it finds, before any input is evaluated. Collective."""
    record = on_root(comm, lambda: _kept_record(request))
    if record and request.output.overwrite:
        request.output = dataclasses.replace(request.output, overwrite=False)
    # A run that the first release began keeps the nodes that round-off gave it.
    request.follows_round_off = bool(record.get("follows_round_off", not record))


def _kept_record(request: RunRequest) -> dict[str, Any]:
    """identity.json, unless the run is overwritten. A requeued job keeps its own progress."""
    is_requeued = os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")
    if request.output.overwrite and not is_requeued:
        return {}
    record = read_json(RunDirectory(request.output.directory).identity)
    is_another_jobs = record.get("slurm_job") not in (None, os.environ.get("SLURM_JOB_ID"))
    return {} if request.output.overwrite and is_another_jobs else record


class DirectoryOwnership:
    """Holds the directory until `stack` closes. Making one is collective."""

    def __init__(
        self, request: RunRequest, identity: Identity, comm: MPI.Comm, stack: ExitStack
    ) -> None:
        self._directory = directory = RunDirectory(request.output.directory)
        self._request, self._identity = request, identity
        holder, path = on_root(comm, lambda: self._lock_up(stack)), directory.path / LOCK_NAME
        require_shared(path, comm, lambda: file_system.read_bytes(path) == holder, directory.path)
        self.summary = on_root(comm, self._take_over)  # the one that was found there

    def record(self) -> None:
        """Mark the directory as this problem's. For rank 0."""
        record = {"keys": self._identity, "follows_round_off": round_off.is_enabled()}
        write_json(
            self._directory.identity, {**record, "slurm_job": os.environ.get("SLURM_JOB_ID")}
        )

    def require_held(self) -> None:
        """For rank 0."""
        self._lock.require_held()

    def _lock_up(self, stack: ExitStack) -> bytes:
        file_system.make_folder(self._directory.path)
        self._lock = Lock(self._directory.path)
        stack.callback(self._lock.release)
        return self._lock.holder

    def _take_over(self) -> dict[str, Any]:
        directory = self._directory
        stale = directory.leftovers()
        if self._request.output.overwrite:
            # The identity goes last, so that a kill leaves no results of an unknown case.
            stale += [*directory.results(), *directory.pictures(), directory.identity]
        for path in stale:
            file_system.remove(path)
        stored, summary = read_json(directory.identity), directory.read_summary()
        if stored:
            lenient = self._request.new_stepping or summary.get("status") == "failed"
            self._require_same(stored["keys"], STEPPING_KEYS if lenient else ())
        elif results := directory.results():
            raise InputError(
                f"{directory.path} holds results of an unknown case, such as {results[0].name}. "
                "Choose another directory, or overwrite them (--overwrite)."
            )
        return summary

    def _require_same(self, stored: Identity, ignored: tuple[str, ...]) -> None:
        if difference := first_difference(stored, self._identity, ignored):
            key = difference.split()[0]
            resume = f"go on from the last step with `fraclap resume DIR --set {key}=...`, "
            go_on = resume if key in STEPPING_KEYS else ""
            raise InputError(
                f"{self._directory.path} holds another case: {difference}. Restore that value, "
                f"{go_on}choose another directory, or start again with --overwrite."
            )
