"""A process that takes jobs from one file, and appends a pickled result for each to another.

A job is a seed to examine, or a case to solve on the ranks that mpirun has started.
"""

import dataclasses
import os
import pickle
import sys
import time
import traceback
from pathlib import Path

import numpy as np

import fraclap_mpi as fl

from . import checks
from .draw import draw
from .problem import Dice
from .solving import Failure, Undecided, drop_unknown_keys, is_second_release, run, solve
from .supervisor import Report

SHARE_ON_RANKS = 0.12


def is_dear(trial):
    """Whether a run takes seconds. With a clock, the checks would depend on the machine."""
    problem, steps = trial.problem, len(trial.answer.diagnostics.get("time", ()))
    return problem.has_changing_far_field or steps > 250


def examine(seed):
    """Solve the problem of a seed, and check the answer until a check fails."""
    dice, started = Dice(seed, 1), time.process_time()
    problem = draw(seed, with_transport=not is_second_release())
    drop_unknown_keys(problem)
    report, name = Report(seed), "solve"
    weights = {check: w for check, weight in checks.SOMETIMES.items() if (w := weight(problem))}
    drawn = [dice.weighted(weights) for _ in range(1 + dice.chance(0.15))] if weights else []
    chosen = [check for check, applies in checks.ALWAYS.items() if applies(problem)]
    nodes, ranks = problem.nodes, dice.pick(2, 3, 4)
    is_for_ranks = dice.chance(SHARE_ON_RANKS) and nodes.ndim > 1 and min(nodes.shape) >= ranks
    try:
        trial = checks.Trial(problem, solve(problem), dice)
        report.passed.append(name)
        for check in dict.fromkeys(chosen if is_dear(trial) else chosen + drawn):
            name = check.__name__
            try:
                check(trial)
                report.passed.append(name)
            except Undecided as reason:
                report.undecided.append((name, str(reason)))
                if "reference" not in vars(trial) and check is checks.dense_solution:
                    break  # the other checks take their tolerances from the reference
        if is_for_ranks and problem.is_unique and "reference" in vars(trial):
            variant = problem.changed({"grid.decomposition": dice.pick("slab", "pencil")})
            portable = dataclasses.replace(variant, depth=None)
            report.repetition = (ranks, portable, trial.answer, trial.reference)
    except Undecided as reason:
        report.undecided.append((name, str(reason)))
    except Failure as failure:
        report.fail(name, str(failure), failure.problem or problem)
    except Exception:
        report.fail(name, f"the check itself broke:\n{traceback.format_exc()}", problem)
    report.seconds = time.process_time() - started
    return report


def repeat(case):
    """The answer on all ranks together, or the text of the refusal."""
    try:
        return run(case)
    except fl.FraclapError as error:
        return f"{type(error).__name__}: {error}"


def main(jobs, results):
    from mpi4py import MPI

    with open(results if MPI.COMM_WORLD.rank == 0 else os.devnull, "ab") as file:
        for job in pickle.loads(Path(jobs).read_bytes()):
            with np.errstate(all="ignore"):
                result = examine(job) if isinstance(job, int) else repeat(job)
            file.write(pickle.dumps(result))
            file.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
