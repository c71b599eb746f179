"""The commands and their arguments."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from fraclap_mpi.errors import InputError
from fraclap_mpi.parallel.startup import is_first_process
from fraclap_mpi.version import __version__


class _Parser(argparse.ArgumentParser):
    """Speaks once for all ranks."""

    def error(self, message: str) -> NoReturn:
        hint = (
            " PETSc's options go after --." if re.search(r" -(ksp|pc|snes|log)_", message) else ""
        )
        raise InputError(f"{message}.{hint} See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if is_first_process():
            super()._print_message(message, file)


def parse(argv: list[str]) -> argparse.Namespace:
    """What follows `--` goes to PETSc."""
    split = argv.index("--") if "--" in argv else len(argv)
    arguments = _parser().parse_args(argv[:split] or ["--help"])
    arguments.petsc_options = argv[split + 1 :]
    return arguments


def _duration(text: str) -> float:
    """Seconds, or SLURM's [[days-]hours:]minutes:seconds."""
    found = re.fullmatch(r"(?:(?:(?:(\d+)-)?(\d+):)?(\d+):)?(\d+\.?\d*)", text.strip())
    if not found:
        raise argparse.ArgumentTypeError(f"'{text}' is neither seconds nor hours:minutes:seconds")
    parts = zip(found.groups("0"), (86400, 3600, 60, 1), strict=True)
    return sum(float(part) * unit for part, unit in parts)


def _formats(text: str) -> list[str]:
    return [word.strip(". ").lower() for word in text.split(",")]


def _parser() -> _Parser:
    parser = _Parser(
        prog="fraclap",
        description="Solvers for the integral fractional Laplacian. Start with `fraclap example`.",
        epilog="Exit codes: 0 finished, 1 failed, 2 bad input, 75 stopped and can be resumed.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = _command(
        commands, "run", "run:run", "run a case, or resume it; PETSc's options follow --"
    )
    _case(run)
    _output(run, "the run directory (default: results/ and the case's name)")
    run.add_argument(
        "--overwrite", action="store_true", help="delete what DIR holds and start again"
    )
    resume = _command(commands, "resume", "run:resume", "continue or extend the run in a directory")
    resume.add_argument("directory", type=Path, metavar="DIR")
    _settings(resume)
    for command in (run, resume):
        command.add_argument(
            "--wall-time", type=_duration, metavar="TIME",
            help="checkpoint and stop within this time: seconds, or hours:minutes:seconds",
        )  # fmt: skip
        command.add_argument("--no-plot", action="store_true", help="draw no picture at the end")

    status = _command(commands, "status", "inspect:status", "say where a run stands")
    status.add_argument("directory", type=Path, metavar="DIR")
    status.add_argument("--json", action="store_true", help="print it for programs")

    plot = _command(commands, "plot", "inspect:plot", "draw a run, or compare several")
    plot.add_argument("directories", type=Path, nargs="+", metavar="DIR")
    _output(plot, "where pictures go (default: the run's directory, or comparison/ for several)")
    plot.add_argument("--animate", action="store_true", help="also make a GIF of the snapshots")
    plot.add_argument(
        "--field", metavar="NAME", help="draw one species, or a complex u's abs, arg, real or imag"
    )
    plot.add_argument("--level", type=float, help="the value of u on the isosurface")
    plot.add_argument(
        "--format", dest="formats", action="extend", type=_formats, metavar="FORMAT",
        help="png (the default), pdf or svg, or several, as in pdf,svg",
    )  # fmt: skip
    plot.add_argument("--dpi", type=float, help="dots per inch, also for the maps in a PDF or SVG")

    example = _command(
        commands, "example", "example:example", "list the bundled cases, or write one"
    )
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("-o", "--output", metavar="FILE", help="default: NAME.toml; - prints it")

    plan = _command(commands, "plan", "inspect:plan", "model a run's layout, memory and messages")
    _case(plan)
    plan.add_argument("--ranks", type=int, default=1)
    plan.add_argument("--json", action="store_true", help="print it for programs")

    verify = _command(
        commands, "verify", "study:verify", "check against closed forms and the paper"
    )
    verify.add_argument("--full", action="store_true", help="all the paper's tables; needs 5 GiB")
    _output(verify, "where --full writes its tables and plots", Path("results/verification"))

    study = _command(
        commands, "convergence", "study:convergence", "measure a case's order of accuracy"
    )
    _case(study)
    refined = study.add_mutually_exclusive_group()
    refined.add_argument("--n", type=int, nargs="+", help="grids (default: n/8, n/4, n/2 and n)")
    refined.add_argument("--dt", type=float, nargs="+", help="time steps, on the case's grid")
    _output(study, "where the table and the plot go", Path("results/convergence"))

    _scaling(_command(commands, "scaling", "", "run a scaling study, or report on one"))
    _command(commands, "doctor", "doctor:doctor", "check the installation, and say how to mend it")
    return parser


def _scaling(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    run = _command(actions, "run", "scaling:run", "run a case on several rank counts")
    _case(run)
    _output(run, "a new directory for the records", Path("results/scaling"))
    run.add_argument("--ranks", type=int, nargs="+", required=True)
    run.add_argument("--weak", action="store_true", help="grow the grid with the ranks")
    run.add_argument("--slurm", action="store_true", help="submit one job for each rank count")
    run.add_argument("--no-submit", action="store_true", help="with --slurm, only write the jobs")
    run.add_argument(
        "--sbatch", action="append", default=[], metavar="OPTION",
        help="one option for sbatch, as in --sbatch=--time=10",
    )  # fmt: skip
    run.add_argument("--launcher", help="default: 'mpirun -n {ranks}', or with --slurm 'srun'")
    report = _command(actions, "report", "scaling:report", "make a study's table and plots")
    point = _command(actions, "point", "scaling:point", "run one rank count of a study again")
    for command in (report, point):
        command.add_argument("directory", type=Path, metavar="DIR")
    point.add_argument("ranks", type=int, metavar="RANKS")


def _command(commands: Any, name: str, handler: str, text: str) -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    parser: _Parser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
    parser.set_defaults(handler=handler)
    return parser


def _case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml")
    _settings(parser)


def _settings(parser: argparse.ArgumentParser) -> None:
    text = "change a key of the case, as in --set grid.n=2048"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def _output(parser: argparse.ArgumentParser, text: str, default: Path | None = None) -> None:
    text += f" (default: {default})" if default else ""
    parser.add_argument("-o", "--output", type=Path, default=default, metavar="DIR", help=text)
