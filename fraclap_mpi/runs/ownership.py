"""Which problem a run directory belongs to: checking that, and recording it there.

identity.json says what the problem is, and case.toml and inputs/ let `fraclap resume` pose it again
from the directory alone. Only the holder of the directory's lock may change these.
"""

from __future__ import annotations

import dataclasses
import os
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions import round_off
from fraclap_mpi.fields.field import Field
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.directory import CASE_HEADER, RunDirectory, read_json, write_json
from fraclap_mpi.runs.identity import STEPPING_KEYS, Identity, first_difference
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.storage import atomic, file_system


def adapt_request(request: RunRequest, comm: MPI.Comm) -> None:
    """Adjust a solve's output settings to the run that it resumes, if there is one. Collective.

    This clears `overwrite` for a requeued job, and sets `follows_round_off`, which says whether
    comparisons in formulas allow for round-off. So it must precede the evaluation of any input. A
    second call does nothing.
    """
    if request.is_adapted:
        return
    record = on_root(comm, lambda: _record_of_run_to_resume(request))
    if record and request.output.overwrite:
        request.output = dataclasses.replace(request.output, overwrite=False)
    # A record without the key is from a release that compared exactly in formulas such as x < 0.5.
    # Its run must resume that way, or nodes on the domain's boundary could change sides.
    request.follows_round_off = bool(record.get("follows_round_off", not record))
    request.is_adapted = True


def _record_of_run_to_resume(request: RunRequest) -> dict[str, Any]:
    """Read identity.json, or return {} if the run there is to be overwritten.

    A requeued SLURM job repeats its --overwrite, which must not delete that job's own progress.
    """
    is_requeued = os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")
    if request.output.overwrite and not is_requeued:
        return {}
    record = read_json(request.directory.identity)
    is_from_another_job = record.get("slurm_job") not in (None, os.environ.get("SLURM_JOB_ID"))
    return {} if request.output.overwrite and is_from_another_job else record


def take_over(request: RunRequest, identity: Identity) -> dict[str, Any]:
    """Make a locked directory ready for a problem, and return the summary found there.

    Half-written files are deleted, and with `overwrite` so are all results. Results of any other
    problem raise an `InputError`. Call this on rank 0 only.
    """
    directory = request.directory
    stale = directory.partial_files()
    if request.output.overwrite:
        # The identity goes last, so that a kill leaves no results of an unknown case.
        stale += [*directory.results(), *directory.pictures(), directory.identity]
    for path in stale:
        file_system.remove(path)
    stored, summary = read_json(directory.identity), directory.read_summary()
    if stored:
        may_change_steps = request.may_change_stepping or summary.get("status") == "failed"
        ignored = STEPPING_KEYS if may_change_steps else ()
        if difference := first_difference(stored["keys"], identity, ignored):
            key, phrase = difference
            resume = f"go on from the last step with `fraclap resume DIR --set {key}=...`, "
            go_on = resume if key in STEPPING_KEYS else ""
            raise InputError(
                f"{directory.path} holds another case: {phrase}. Restore that value, "
                f"{go_on}choose another directory, or start again with --overwrite."
            )
    elif results := directory.results():
        raise InputError(
            f"{directory.path} holds results of an unknown case, such as {results[0].name}. "
            "Choose another directory, or overwrite them (--overwrite)."
        )
    return summary


def record_identity(directory: RunDirectory, identity: Identity) -> None:
    """Write identity.json, which marks the directory as this problem's. Call it on rank 0 only."""
    record = {"keys": identity, "follows_round_off": round_off.is_enabled()}
    write_json(directory.identity, {**record, "slurm_job": os.environ.get("SLURM_JOB_ID")})


def record_inputs(request: RunRequest, comm: MPI.Comm) -> None:
    """Store the request's input files and its case file in the run directory. Collective."""
    directory = request.directory
    while request.inputs:  # popped, so that their memory is free for the solver
        key, source = request.inputs.popitem()
        on_root(comm, lambda: file_system.make_folder(directory.inputs))
        if isinstance(source, Field):
            source.save(directory.input_copy(key))
        else:
            on_root(comm, partial(_copy, source, directory.verbatim_copy(key, source)))
    on_root(comm, lambda: _record_case(directory.case, request.case_text))


def _copy(source: Path, target: Path) -> None:
    """Copy a file or a folder of images, unless it is the target itself."""

    def copy_once() -> None:
        """Make one attempt, which may be repeated after a passing fault."""
        if source.is_dir():
            shutil.copytree(source, target, dirs_exist_ok=True)
        else:
            atomic.write_bytes(target, source.read_bytes())

    if source.resolve() != target.resolve():
        file_system.with_retries("copy", source, copy_once)


def _record_case(path: Path, text: str | None) -> None:
    """Write case.toml, or delete a stale one if a script poses the problem (`text` is None)."""
    if (found := file_system.read_bytes(path)) is not None:
        is_generated = found.startswith(CASE_HEADER.encode())
        if text is not None and not is_generated:  # keep the user's file, with its comments
            backup = path.with_name("case.original.toml")
            while file_system.exists(backup):
                backup = backup.with_suffix(".old.toml")
            file_system.rename(path, backup)
        elif text is None and is_generated:  # `fraclap resume` must not run a stale case
            file_system.remove(path)
    if text is not None:
        atomic.write_text(path, text)
