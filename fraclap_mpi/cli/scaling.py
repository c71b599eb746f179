"""The actions of `fraclap scaling`. They launch MPI jobs, and so must not start MPI themselves."""

from __future__ import annotations

from argparse import Namespace

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.text import parse_settings
from fraclap_mpi.errors import FraclapError, InputError, StorageError, quoted
from fraclap_mpi.parallel.startup import launcher
from fraclap_mpi.studies.scaling import ScalingStudy, srun_command
from fraclap_mpi.studies.scaling_report import write_report


def run(arguments: Namespace) -> int:
    """Create a study, and run or submit each rank count. Return the exit code 1 if any fails."""
    if (launch := launcher()) and launch[1] > 1:
        raise InputError("`fraclap scaling` starts its own ranks. Run it without mpirun or srun.")
    if not arguments.slurm and (arguments.sbatch or arguments.no_submit):
        raise InputError("--sbatch and --no-submit go with --slurm. Add it, or leave them out.")
    case = Case.read(arguments.case, parse_settings(arguments.set))
    command = arguments.launcher or (srun_command() if arguments.slurm else "mpirun -n {ranks}")
    study = ScalingStudy.create(arguments.output, case, arguments.ranks, arguments.weak, command)
    if arguments.slurm:
        return _submit_jobs(study, arguments)
    statuses = []
    for ranks in study.ranks:
        statuses.append(study.run_point(ranks)["status"])
        print(f"{ranks} rank(s): {statuses[-1]}", flush=True)
    _print_report(study)
    return int("failed" in statuses)


def report(arguments: Namespace) -> None:
    """Write and print the report of an existing study."""
    _print_report(ScalingStudy(arguments.directory))


def point(arguments: Namespace) -> None:
    """Run a study's case on one of its rank counts, as each of its batch jobs does."""
    study = ScalingStudy(arguments.directory)
    if arguments.ranks not in study.ranks:
        raise InputError(f"The study has no point with {arguments.ranks} ranks: {study.ranks}.")
    record = study.run_point(arguments.ranks)
    if record["status"] == "failed":
        raise FraclapError(f"The run failed: {record['message']}")


def _submit_jobs(study: ScalingStudy, arguments: Namespace) -> int:
    """Submit a SLURM job for each rank count, or only write it. Return 1 if any is refused."""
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


def _print_report(study: ScalingStudy) -> None:
    """Write a study's table and plots, and print the table."""
    print(f"{write_report(study)}\nthe table and the plots are in {study.folder}")
