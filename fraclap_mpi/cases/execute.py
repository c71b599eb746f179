"""Solving a case, by the same calls that a script would make."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.sizing import memory_per_rank
from fraclap_mpi.cases.text import parse_toml, read_case_text
from fraclap_mpi.domain.boundary_condition import DEFAULT_EXTERIOR, ExteriorData
from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.equations.base.results import Result
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.files.fieldfile import FieldFile, is_geojson
from fraclap_mpi.files.input_consistency import require_same_everywhere
from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.operator.factory import make_operator
from fraclap_mpi.parallel.collective import check_launcher, collective_errors, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs import ownership, signals
from fraclap_mpi.runs.directory import RunDirectory
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.storage import file_system


def run_case(
    case: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
) -> Result:
    """Solve the problem of a case file, or of a dictionary of the same form.

    This does what ``fraclap run`` does, but draws no pictures. The call is collective: every
    rank of `comm` must make it.

    Parameters
    ----------
    case : str, path or mapping
        The TOML file, or its contents as nested dictionaries. A relative path to an input
        file starts from the case file's folder, or else from the working directory.
    output : str or path, optional
        A run directory for results and checkpoints. The same call then resumes an unfinished
        run there, or returns the finished result. By default nothing is written.
    overrides : mapping, optional
        Values that replace those of the case, by dotted key, as in ``{"grid.n": 256}``.
    overwrite : bool, default False
        Delete the results that `output` holds, and start afresh.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the work. The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    Solution, Evolution or Eigenpairs
        What the solve function of the case's equation returns.

    Raises
    ------
    InputError
        If the case cannot be read or run, or the directory holds another problem.
    ConvergenceError
        If a solve or a time step misses its tolerance.
    StorageError
        If a result or a checkpoint cannot be written or read back.
    Interrupted
        If a signal or the budget of wall time has stopped the run at a checkpoint.

    Examples
    --------
    The mean time that the Cauchy process (α = 1) takes to leave the unit disc from its
    centre is 2/π.

    >>> from importlib.resources import files
    >>> import fraclap_mpi as fl
    >>> case = files("fraclap_mpi.examples") / "exit-time.toml"
    >>> solution = fl.run_case(case, overrides={"alpha": 1, "grid.n": 32})
    >>> round(solution.u.max(), 4)
    0.6366
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if isinstance(case, Mapping):
        checked = Case(case, overrides)
    else:
        checked = read_case(case, overrides, comm)
    request = None if output is None else RunRequest(checked.output(output, overwrite))
    return execute(checked, request, comm)


def read_case(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None, comm: MPI.Intracomm
) -> Case:
    """Read a case file on rank 0, and make the `Case` on every rank. Collective."""
    check_launcher()
    text = on_root(comm, lambda: read_case_text(Path(path)))
    return Case(parse_toml(text, str(path)), overrides, Path(path), text)


def execute(
    case: Case, request: RunRequest | None, comm: MPI.Intracomm, *, prefer_copies: bool = False
) -> Result:
    """Build a case's grid, domain, operator and equation, and solve it. Collective.

    With `prefer_copies`, input files come from the run directory even if the originals still exist.
    """
    decomposition = case["grid.decomposition"]
    grid = Grid(case["grid.box"], case["grid.n"], comm=comm, decomposition=decomposition)
    needed = memory_per_rank(case, grid.decomposition, at_least=True)
    grid.require_memory(needed, "This case", case.equation().sized_by)
    files = case.files()
    if request is not None:
        # This sets `overwrite` and the round-off mode, so it must precede reading any input.
        ownership.adapt_request(request, comm)
        if files and not request.output.overwrite:
            files = on_root(comm, lambda: _available_files(case, request.directory, prefer_copies))
    is_corrected = case["domain.boundary_correction"]
    domain_key = "domain.mask" if "domain.mask" in case.values else "domain.inside"
    domain_file = files.pop(domain_key, None)
    # The files are read now, since one may be the very result that this run overwrites.
    inputs = {key: _read_field(grid, key, file) for key, file in files.items()}
    domain = Domain(grid, case.shape or domain_file or case.source(domain_key), smooth=is_corrected)
    if request is not None:
        request.case_text, request.inputs = case.to_toml(), dict(inputs)
        if domain_file is not None:
            # A mask lacks the boundary between the nodes. The correction needs that, and a run
            # on polygons is identified by their vertices.
            needs_file = is_corrected or (domain.shape is not None and domain.shape.identity())
            copy = Path(domain_file.path) if needs_file else Field(grid, domain.mask)
            request.inputs[domain_key] = copy
    operator = make_operator(domain, case.definition(inputs=inputs))
    exterior = case.source("domain.exterior", inputs)
    exterior = DEFAULT_EXTERIOR if exterior is None else exterior
    outside = ExteriorData(exterior, case.source("domain.far_field"))
    return case.equation(inputs).solve(operator, case.settings, request, outside)


def _read_field(grid: Grid, key: str, file: FieldFile) -> Field:
    """Read the input file of a key onto the grid. Collective."""
    require_same_everywhere(Path(file.path), grid.comm, key)
    with collective_errors(grid.comm), signals.ending_at_once():
        values = file.read(grid, grid.local_slices, key)
    return Field(grid, np.ascontiguousarray(values, float_or_complex(values.dtype)))


def _available_files(case: Case, run: RunDirectory, prefer_copies: bool) -> dict[str, FieldFile]:
    """Return the case's input files by key, with the run's copy in place of any that has gone.

    With `prefer_copies`, a copy also replaces a file that still exists. The boundary correction
    and GeoJSON take the verbatim copy if there is one. Any other copy is the values on the grid.
    """
    files = case.files()
    has_case = file_system.exists(run.identity) and file_system.exists(run.case)
    recorded = Case.read(run.case).files() if has_case else {}
    for key, source in files.items():
        path = Path(source.path)
        needs_copy = (prefer_copies and recorded.get(key) == source) or not file_system.exists(path)
        # Use the copy only if the file's name is the one that the run recorded.
        if needs_copy and key in recorded and Path(recorded[key].path).name == path.name:
            verbatim = run.verbatim_copy(key, path)
            is_corrected = case["domain.boundary_correction"]
            if (is_corrected and file_system.exists(verbatim)) or is_geojson(verbatim):
                files[key] = replace(source, path=verbatim)
            elif file_system.exists(run.input_copy(key)):
                files[key] = FieldFile(run.input_copy(key))
    return files
