"""Turns a case into the calls that a script would make."""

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
from fraclap_mpi.domain.boundary_condition import ZERO, ExteriorData
from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.equations.base.results import Result
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.files.fieldfile import FieldFile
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
    """Run a case file, or a dictionary of the same form, as `fraclap run` does. Collective.

    `overrides` maps keys such as "grid.n" to values. Without `output`, nothing is written.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    checked = (
        Case(case, overrides) if isinstance(case, Mapping) else read_case(case, overrides, comm)
    )
    request = None if output is None else RunRequest(checked.output(output, overwrite))
    return execute(checked, request, comm)


def read_case(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None, comm: MPI.Intracomm
) -> Case:
    """One rank reads the file for all."""
    check_launcher()
    text = on_root(comm, lambda: read_case_text(Path(path)))
    return Case(parse_toml(text, str(path)), overrides, Path(path), text)


def execute(
    case: Case, request: RunRequest | None, comm: MPI.Intracomm, *, prefer_copies: bool = False
) -> Result:
    """With `prefer_copies`, input files come from the run directory even if they still exist."""
    grid = Grid(
        case["grid.box"], case["grid.n"], comm=comm, decomposition=case["grid.decomposition"]
    )
    grid.require_memory(
        memory_per_rank(case, grid.decomposition, at_least=True),
        "This case",
        case.equation().sized_by,
    )
    files = case.files()
    if request is not None:
        ownership.settle(request, comm)
    if request is not None and files and not request.output.overwrite:
        directory = RunDirectory(request.output.directory)
        files = on_root(comm, lambda: _available(case, directory, prefer_copies))
    # Read now, since an input may be the very result that this run overwrites.
    corrected = case["domain.boundary_correction"]
    key = "domain.mask" if "domain.mask" in case.values else "domain.inside"
    outline = files.pop(key, None)
    inputs = {key: _read(grid, key, file) for key, file in files.items()}
    domain = Domain(grid, case.shape or outline or case.source(key), smooth=corrected)
    if request is not None:
        request.case_text, request.inputs = case.to_toml(), dict(inputs)
        if outline is not None:
            request.inputs[key] = Path(outline.path) if corrected else Field(grid, domain.mask)
    operator = make_operator(domain, case.definition(inputs=inputs))
    exterior = case.source("domain.exterior", inputs)
    outside = ExteriorData(ZERO if exterior is None else exterior, case.source("domain.far_field"))
    equation = case.equation(inputs)
    result: Result = equation.solve(operator, case.settings, request, outside)
    return result


def _read(grid: Grid, key: str, file: FieldFile) -> Field:
    require_same_everywhere(Path(file.path), grid.comm, key)
    with collective_errors(grid.comm), signals.ending_at_once():
        values = file.read(grid, grid.local_slices, key)
    return Field(grid, np.ascontiguousarray(values, float_or_complex(values.dtype)))


def _available(case: Case, directory: RunDirectory, prefer_copies: bool) -> dict[str, FieldFile]:
    """The case's input files, or the run's own copies of those that have gone."""
    files = case.files()
    is_run = file_system.exists(directory.identity) and file_system.exists(directory.case)
    copied = Case.read(directory.case).files() if is_run else {}
    for key, source in files.items():
        # A new name for a file that is missing is a mistake, and not a move.
        same = key in copied and Path(copied[key].path).name == Path(source.path).name
        wanted = (prefer_copies and copied.get(key) == source) or not file_system.exists(
            Path(source.path)
        )
        original = directory.verbatim_copy(key, Path(source.path))
        if same and wanted and case["domain.boundary_correction"] and file_system.exists(original):
            files[key] = replace(source, path=original)
        elif same and wanted and file_system.exists(directory.input_copy(key)):
            files[key] = FieldFile(directory.input_copy(key))
    return files
