"""`fraclap run` and `fraclap resume`, which solve a case in a run directory."""

from __future__ import annotations

import logging
import signal
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from fraclap_mpi.cases.execute import execute, read_case
from fraclap_mpi.cases.text import parse_settings
from fraclap_mpi.cli.inspect import describe_result
from fraclap_mpi.cli.progress import ProgressDisplay
from fraclap_mpi.errors import FraclapError, InputError
from fraclap_mpi.parallel.collective import check_launcher, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc import objects as petsc
from fraclap_mpi.runs import signals
from fraclap_mpi.runs.directory import RunDirectory
from fraclap_mpi.runs.identity import STEPPING_KEYS
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.storage import file_system
from fraclap_mpi.studies.correction_advice import would_gain_from_correction

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    """Run a case file, or continue it if the output directory holds its unfinished run."""
    directory = RunDirectory(arguments.output or Path("results", arguments.case.stem))
    _run_case(arguments, arguments.case, directory, resuming=False)


def resume(arguments: Namespace) -> None:
    """Continue or extend the run in a directory, from the case that is stored there."""
    directory = RunDirectory(arguments.directory)

    def require_case() -> None:
        """Raise an error unless the directory holds a run that a case file started."""
        directory.require_run()
        if not file_system.exists(directory.case):
            raise InputError(f"A script made {directory.path}. Run that script again to resume.")

    check_launcher()
    on_root(MPI.COMM_WORLD, require_case)
    _run_case(arguments, directory.case, directory, resuming=True)


def _run_case(arguments: Namespace, path: Path, directory: RunDirectory, resuming: bool) -> None:
    """Solve the case at `path`, then print a summary and draw the result. Collective."""
    comm = MPI.COMM_WORLD
    overrides = parse_settings(arguments.set)
    case = read_case(path, overrides, comm)
    petsc.set_options(arguments.petsc_options)
    output = case.output(directory.path, not resuming and arguments.overwrite)
    if arguments.wall_time is not None:
        output.wall_seconds = arguments.wall_time
    signals.catch([signal.SIGINT])
    with closing(ProgressDisplay()) as progress:
        request = RunRequest(output, arguments.started, progress=progress)
        request.may_change_stepping = resuming and any(key in STEPPING_KEYS for key in overrides)
        result = execute(case, request, comm, prefer_copies=resuming)
        would_gain = would_gain_from_correction(case, result)
        del result  # the picture needs its memory
    summary = on_root(comm, directory.read_summary)
    if comm.rank == 0:
        _log.info(describe_result(summary))
        if would_gain:
            _log.info(
                "u has a boundary layer, so domain.boundary_correction = true would cut the error"
            )
        if not arguments.no_plot:
            _draw_solution(directory)
        _log.info(f"results are in {directory.path}")


def _draw_solution(directory: RunDirectory) -> None:
    """Draw the quick pictures unless they are newer than the solution. A failure only warns."""
    from fraclap_mpi.runs.plots import drawing

    try:
        picture = file_system.stat_or_none(directory.path / "solution.png")
        result = file_system.stat_or_none(directory.solution)
        if not (picture and result and picture.st_mtime > result.st_mtime):
            list(drawing.plot([directory.path], quick=True))
    except (FraclapError, ImportError) as error:  # the results are safe
        _log.warning(f"no picture was drawn: {error}")
