"""`fraclap verify` and `fraclap convergence`, which measure the accuracy of solutions."""

from __future__ import annotations

import logging
from argparse import Namespace
from typing import Any

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.execute import read_case
from fraclap_mpi.cases.text import parse_settings
from fraclap_mpi.errors import FraclapError
from fraclap_mpi.parallel.collective import check_launcher
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc import objects as petsc
from fraclap_mpi.studies import checks, tables
from fraclap_mpi.studies.convergence import convergence_study
from fraclap_mpi.studies.verify import full_checks, quick_checks

_log = logging.getLogger(__name__)


def verify(arguments: Namespace) -> None:
    """Print each verification check as it ends, and raise an error if any does not match."""
    check_launcher()
    petsc.set_options(arguments.petsc_options)
    _log.info(checks.HEADING)
    passed = []
    for check in full_checks(arguments.output) if arguments.full else quick_checks():
        _log.info(check)
        passed.append(check.passed)
    if arguments.full:
        _log.info(f"tables and plots are in {arguments.output}")
    if not all(passed):
        raise FraclapError(
            f"{passed.count(False)} of {len(passed)} checks do not match. Do not trust this "
            "installation; `fraclap doctor` may show why."
        )
    _log.info(f"all {len(passed)} checks match, on {MPI.COMM_WORLD.size} rank(s)")


def convergence(arguments: Namespace) -> None:
    """Run a case on ever finer grids or time steps, and print the observed orders."""
    petsc.set_options(arguments.petsc_options)

    def case_with(keys: dict[str, Any]) -> Case:
        """Read the case, with these keys overridden on top of those from --set."""
        return read_case(arguments.case, {**parse_settings(arguments.set), **keys}, MPI.COMM_WORLD)

    coarsest = max(case_with({}).mesh.n // 8, 4)
    key = "time.dt" if arguments.dt else "grid.n"
    values = arguments.dt or arguments.n or [coarsest * 2**level for level in range(4)]
    _log.info(tables.as_text(convergence_study(case_with, key, values, arguments.output)))
    _log.info(f"the table and the plot are in {arguments.output}")
