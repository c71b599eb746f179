"""The parser of the `fraclap` command line, with every command and its arguments."""

from __future__ import annotations

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from fraclap_mpi.errors import InputError
from fraclap_mpi.parallel.startup import is_first_process
from fraclap_mpi.studies.cluster import DEFAULT_LATENCY, DEFAULT_RATE
from fraclap_mpi.version import __version__


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises `InputError`, and prints on the first rank only."""

    def error(self, message: str) -> NoReturn:
        """Raise an `InputError` in place of exiting, with a hint if a PETSc option is misplaced."""
        is_for_petsc = re.search(r" -(ksp|pc|snes|log)_", message)
        hint = " PETSc's options go after --." if is_for_petsc else ""
        raise InputError(f"{message}.{hint} See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        """Print the help or the version once for all ranks."""
        if is_first_process():
            super()._print_message(message, file)


def parse(argv: list[str]) -> argparse.Namespace:
    """Parse a command line. What follows `--` is kept unparsed, as `petsc_options`."""
    split = argv.index("--") if "--" in argv else len(argv)
    arguments = _make_parser().parse_args(argv[:split] or ["--help"])
    arguments.petsc_options = argv[split + 1 :]
    return arguments


def _parse_duration(text: str) -> float:
    """Convert seconds, or SLURM's [[days-]hours:]minutes:seconds, to a number of seconds."""
    found = re.fullmatch(r"(?:(?:(?:(\d+)-)?(\d+):)?(\d+):)?(\d+\.?\d*)", text.strip())
    if not found:
        raise argparse.ArgumentTypeError(f"'{text}' is neither seconds nor hours:minutes:seconds")
    parts = zip(found.groups("0"), (86400, 3600, 60, 1), strict=True)
    return sum(float(part) * unit for part, unit in parts)


def _parse_formats(text: str) -> list[str]:
    """Split a list of picture formats such as "PDF, .svg" into lower-case names."""
    return [word.strip(". ").lower() for word in text.split(",")]


def _make_parser() -> _Parser:
    """Build the parser of all commands."""
    parser = _Parser(
        prog="fraclap",
        description="Solvers for the integral fractional Laplacian. Start with `fraclap example`.",
        epilog="Exit codes: 0 finished, 1 failed, 2 bad input, 75 stopped and can be resumed.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    add = partial(_add_command, commands)

    run = add("run", "run:run", "run a case, or resume it; PETSc's options follow --")
    _add_case(run)
    _add_output(run, "the run directory (default: results/ and the case's name)")
    _add_flag(run, "--overwrite", "delete what DIR holds and start again")
    resume = add("resume", "run:resume", "continue or extend the run in a directory")
    resume.add_argument("directory", type=Path, metavar="DIR")
    _add_set_option(resume)
    for command in (run, resume):
        text = "checkpoint and stop within this time: seconds, or hours:minutes:seconds"
        command.add_argument("--wall-time", type=_parse_duration, metavar="TIME", help=text)
        _add_flag(command, "--no-plot", "draw no picture at the end")

    status = add("status", "inspect:status", "say where a run stands")
    status.add_argument("directory", type=Path, metavar="DIR")
    _add_flag(status, "--json", "print it for programs")

    plot = add("plot", "inspect:plot", "draw a run, or compare several")
    plot.add_argument("directories", type=Path, nargs="+", metavar="DIR")
    text = "where pictures go (default: the run's directory, or comparison/ for several)"
    _add_output(plot, text)
    _add_flag(plot, "--animate", "also make a GIF of the snapshots")
    text = "draw one species, or a complex u's abs, arg, real or imag"
    plot.add_argument("--field", metavar="NAME", help=text)
    plot.add_argument("--level", type=float, help="the value of u on the isosurface")
    plot.add_argument(
        "--format", dest="formats", action="extend", type=_parse_formats, metavar="FORMAT",
        help="png (the default), pdf or svg, or several, as in pdf,svg",
    )  # fmt: skip
    plot.add_argument("--dpi", type=float, help="dots per inch, also for the maps in a PDF or SVG")

    example = add("example", "example:example", "list the bundled cases, or write one")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("-o", "--output", metavar="FILE", help="default: NAME.toml; - prints it")

    plan = add("plan", "inspect:plan", "model a run's layout, memory, messages and time")
    _add_case(plan)
    plan.add_argument("--ranks", type=int, help="default: 1, or with --cores those recommended")
    plan.add_argument("--nodes", type=int, help="the cluster's nodes (default: 1)")
    plan.add_argument("--cores", type=int, help="the cores of each node (default: one a rank)")
    text = f"what a node can send, in bits or bytes a second (default: {DEFAULT_RATE})"
    plan.add_argument("--link-rate", metavar="RATE", help=text)
    text = f"the time of a small message between nodes (default: {DEFAULT_LATENCY})"
    plan.add_argument("--link-latency", metavar="TIME", help=text)
    _add_flag(plan, "--json", "print it for programs")

    verify = add("verify", "study:verify", "check against closed forms and the paper")
    _add_flag(verify, "--full", "all the paper's tables; needs 5 GiB")
    _add_output(verify, "where --full writes its tables and plots", Path("results/verification"))

    study = add("convergence", "study:convergence", "measure a case's order of accuracy")
    _add_case(study)
    refined = study.add_mutually_exclusive_group()
    refined.add_argument("--n", type=int, nargs="+", help="grids (default: n/8, n/4, n/2 and n)")
    refined.add_argument("--dt", type=float, nargs="+", help="time steps, on the case's grid")
    _add_output(study, "where the table and the plot go", Path("results/convergence"))

    _add_scaling_actions(add("scaling", "", "run a scaling study, or report on one"))
    add("doctor", "doctor:doctor", "check the installation, and say how to mend it")
    return parser


def _add_scaling_actions(parser: argparse.ArgumentParser) -> None:
    """Add `run`, `report` and `point` to the parser of `fraclap scaling`."""
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    add = partial(_add_command, actions)
    run = add("run", "scaling:run", "run a case on several rank counts")
    _add_case(run)
    _add_output(run, "a new directory for the records", Path("results/scaling"))
    run.add_argument("--ranks", type=int, nargs="+", required=True)
    _add_flag(run, "--weak", "grow the grid with the ranks")
    _add_flag(run, "--slurm", "submit one job for each rank count")
    _add_flag(run, "--no-submit", "with --slurm, only write the jobs")
    text = "one option for sbatch, as in --sbatch=--time=10"
    run.add_argument("--sbatch", action="append", default=[], metavar="OPTION", help=text)
    run.add_argument("--launcher", help="default: 'mpirun -n {ranks}', or with --slurm 'srun'")
    report = add("report", "scaling:report", "make a study's table and plots")
    point = add("point", "scaling:point", "run one rank count of a study again")
    for command in (report, point):
        command.add_argument("directory", type=Path, metavar="DIR")
    point.add_argument("ranks", type=int, metavar="RANKS")


def _add_command(commands: Any, name: str, handler: str, text: str) -> argparse.ArgumentParser:
    """Add a subcommand, whose `handler` names its code in this package as "module:function"."""
    # Abbreviated flags are refused, since a new flag could make one ambiguous.
    parser: _Parser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
    parser.set_defaults(handler=handler)
    return parser


def _add_flag(parser: argparse.ArgumentParser, name: str, text: str) -> None:
    """Add an option that takes no value."""
    parser.add_argument(name, action="store_true", help=text)


def _add_case(parser: argparse.ArgumentParser) -> None:
    """Add the argument that names a case file, and --set."""
    parser.add_argument("case", type=Path, metavar="CASE.toml")
    _add_set_option(parser)


def _add_set_option(parser: argparse.ArgumentParser) -> None:
    """Add --set, which overrides a key of the case."""
    text = "change a key of the case, as in --set grid.n=2048"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def _add_output(parser: argparse.ArgumentParser, text: str, default: Path | None = None) -> None:
    """Add -o, which names the output directory, with this help text."""
    text += f" (default: {default})" if default else ""
    parser.add_argument("-o", "--output", type=Path, default=default, metavar="DIR", help=text)
