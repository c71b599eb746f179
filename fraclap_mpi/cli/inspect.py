"""`fraclap status`, `plot` and `plan`, which inspect a run or a case without starting MPI."""

from __future__ import annotations

import json
from argparse import Namespace
from typing import Any

from fraclap_mpi.errors import quoted
from fraclap_mpi.runs.directory import RunDirectory, format_order, step_files
from fraclap_mpi.storage import file_system


def status(arguments: Namespace) -> None:
    """Print how far a run has come, its checkpoints, and how to continue it."""
    directory = RunDirectory(arguments.directory)
    summary = directory.current_summary()
    summary["checkpoints"] = list(step_files(directory.checkpoints))
    if arguments.json:
        print(json.dumps(summary, indent=2))
        return
    print(f"{directory.path}: {summary['status']}")
    if "equation" in summary:
        size = f"{summary['unknowns']:,} unknowns, {summary['ranks']} rank(s)"
        print(f"{summary['equation']}, alpha = {format_order(summary)}: {size}")
        print(describe_result(summary))
    if "message" in summary:
        print(summary["message"])
    print(f"checkpoints at steps: {', '.join(map(str, summary['checkpoints'])) or 'none'}")
    if summary["status"] in ("stopped", "killed"):
        if file_system.exists(directory.case):
            print(f"to go on: fraclap resume {quoted(directory.path)}")
        else:
            print("run its script again to go on")


def describe_result(summary: dict[str, Any]) -> str:
    """Format a run's summary as lines of text: its counts, times, errors and eigenvalues."""
    counts = f"{summary['iterations']} iterations, {summary['operator_applications']} matvecs"
    if "steps" in summary:
        end = f" of {summary['end']:g}" if "end" in summary else ""
        counts = f"step {summary['steps']}, t = {summary['time']:.6g}{end}: {counts}"
    if summary.get("residual") is not None:
        counts += f", relative residual {summary['residual']:.2e}"
    if summary.get("rejected_steps"):
        counts += f", {summary['rejected_steps']} steps tried again"
    times = "set-up {setup:.2f} s, solve {solve:.2f} s, I/O {io:.2f} s".format(**summary["seconds"])
    lines = [counts, times]
    if summary.get("trivial"):
        lines.append("this is the trivial solution")
    if "errors" in summary:
        errors = "{max:.3e} (max), {l2:.3e} (2-norm)".format(**summary["errors"])
        lines.append(f"against the exact solution: {errors}")
    if "chemical_potential" in summary:
        line = "energy {energy:.9g}, chemical potential {chemical_potential:.9g}".format(**summary)
        lines.append(line + (", at a local minimum only" if summary.get("metastable") else ""))
    if "eigenvalues" in summary:
        eigenvalues = ", ".join(f"{value:.8g}" for value in summary["eigenvalues"])
        lines.append(f"eigenvalues: {eigenvalues}")
    return "\n".join(lines)


def plot(arguments: Namespace) -> None:
    """Draw one run or compare several, and print the path of each picture."""
    from fraclap_mpi.runs.plots import drawing

    names = ("animate", "level", "formats", "dpi", "field")
    options = {name: getattr(arguments, name) for name in names}
    for path in drawing.plot(arguments.directories, arguments.output, **options):
        print(path)


def plan(arguments: Namespace) -> None:
    """Print the predicted layout, memory and messages of a case, and on a cluster its time."""
    from fraclap_mpi.cases.case import Case
    from fraclap_mpi.cases.text import parse_settings
    from fraclap_mpi.studies import plan as planning
    from fraclap_mpi.studies.cluster import Cluster

    flags = arguments.nodes, arguments.cores, arguments.link_rate, arguments.link_latency
    has_cluster = any(flag is not None for flag in flags)
    cluster = Cluster.from_flags(*flags, ranks=arguments.ranks) if has_cluster else None
    case = Case.read(arguments.case, parse_settings(arguments.set))
    model = planning.plan(case, arguments.ranks, cluster)
    print(json.dumps(model, indent=2) if arguments.json else planning.describe(model))
