"""`fraclap run` and `fraclap resume`."""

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
from fraclap_mpi.parallel.collective import check_launcher, collective_errors, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc import objects as petsc
from fraclap_mpi.runs import signals
from fraclap_mpi.runs.directory import RunDirectory
from fraclap_mpi.runs.identity import STEPPING_KEYS
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.storage import file_system
from fraclap_mpi.studies.advice import misses_the_correction

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    directory = RunDirectory(arguments.output or Path("results", arguments.case.stem))
    _launch(arguments, arguments.case, directory, resuming=False)


def resume(arguments: Namespace) -> None:
    directory = RunDirectory(arguments.directory)

    def require_case() -> None:
        directory.require_run()
        if not file_system.exists(directory.case):
            raise InputError(f"A script made {directory.path}. Run that script again to resume.")

    check_launcher()
    on_root(MPI.COMM_WORLD, require_case)
    _launch(arguments, directory.case, directory, resuming=True)


def _launch(arguments: Namespace, path: Path, directory: RunDirectory, resuming: bool) -> None:
    comm, overrides = MPI.COMM_WORLD, parse_settings(arguments.set)
    case = read_case(path, overrides, comm)
    petsc.set_options(arguments.petsc_options)
    output = case.output(directory.path, not resuming and arguments.overwrite)
    if arguments.wall_time is not None:
        output.wall_seconds = arguments.wall_time
    signals.catch([signal.SIGINT])
    with closing(ProgressDisplay()) as progress:
        launch = RunRequest(output, arguments.started, progress=progress)
        launch.new_stepping = resuming and any(key in STEPPING_KEYS for key in overrides)
        would_gain = misses_the_correction(
            case, execute(case, launch, comm, prefer_copies=resuming)
        )
    with collective_errors(comm):
        summary = directory.read_summary() if comm.rank == 0 else {}
    if comm.rank == 0:
        _log.info(describe_result(summary))
        if would_gain:
            _log.info(
                "u has a boundary layer, so domain.boundary_correction = true would cut the error"
            )
        if not arguments.no_plot:
            _draw(directory)
        _log.info(f"results are in {directory.path}")


def _draw(directory: RunDirectory) -> None:
    from fraclap_mpi.runs.plots import drawing as pictures

    try:
        picture, result = map(
            file_system.status, (directory.path / "solution.png", directory.solution)
        )
        if not (picture and result and picture.st_mtime > result.st_mtime):
            list(pictures.plot([directory.path], quick=True))
    except (FraclapError, ImportError) as error:  # the results are safe
        _log.warning(f"no picture was drawn: {error}")
