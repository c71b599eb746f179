"""`fraclap scaling`. It starts MPI jobs, and so must not start MPI itself."""

from __future__ import annotations

from argparse import Namespace

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.text import parse_settings
from fraclap_mpi.errors import FraclapError, InputError, StorageError, quoted
from fraclap_mpi.parallel.startup import launcher
from fraclap_mpi.studies import report as reporting
from fraclap_mpi.studies.scaling import Study, srun_command


def run(arguments: Namespace) -> int:
    if (launch := launcher()) and launch[1] > 1:
        raise InputError("`fraclap scaling` starts its own ranks. Run it without mpirun or srun.")
    if not arguments.slurm and (arguments.sbatch or arguments.no_submit):
        raise InputError("--sbatch and --no-submit go with --slurm. Add it, or leave them out.")
    case = Case.read(arguments.case, parse_settings(arguments.set))
    command = arguments.launcher or (srun_command() if arguments.slurm else "mpirun -n {ranks}")
    study = Study.create(arguments.output, case, arguments.ranks, arguments.weak, command)
    if arguments.slurm:
        return _submit(study, arguments)
    statuses = []
    for ranks in study.ranks:
        statuses.append(study.run_point(ranks)["status"])
        print(f"{ranks} rank(s): {statuses[-1]}", flush=True)
    _show(study)
    return int("failed" in statuses)


def report(arguments: Namespace) -> None:
    _show(Study(arguments.directory))


def point(arguments: Namespace) -> None:
    study = Study(arguments.directory)
    if arguments.ranks not in study.ranks:
        raise InputError(f"The study has no point with {arguments.ranks} ranks: {study.ranks}.")
    record = study.run_point(arguments.ranks)
    if record["status"] == "failed":
        raise FraclapError(f"The run failed: {record['message']}")


def _submit(study: Study, arguments: Namespace) -> int:
    refused = False
    for ranks in study.ranks:
        if arguments.no_submit:
            print(f"{ranks} rank(s): wrote {study.write_job(ranks)}")
            continue
        try:
            print(f"{ranks} rank(s): submitted job {study.submit(ranks, arguments.sbatch)}")
        except (InputError, StorageError):
            raise
        except FraclapError as error:
            print(f"{ranks} rank(s): failed: {error}")
            refused = True
    print(f"when they have ended: fraclap scaling report {quoted(arguments.output)}")
    return int(refused)


def _show(study: Study) -> None:
    print(f"{reporting.report(study)}\nthe table and the plots are in {study.folder}")
