"""Solves random small problems, and checks each against a dense solution and against mathematics.

It exits with 1 if a check fails. docs/development/sweep.md describes the problems and the checks.
"""

import argparse
import collections
import math
import sys
import time
from pathlib import Path

import fraclap_mpi as fl

from .supervisor import sweep


def summary(reports):
    """A table of the outcomes of each check, and the reasons for those that were left open."""
    passed = collections.Counter(name for report in reports for name in report.passed)
    undecided = collections.Counter(name for report in reports for name, _ in report.undecided)
    failed = collections.Counter(report.failed for report in reports if report.failed)
    reasons = collections.Counter(reason for report in reports for _, reason in report.undecided)
    lines = [f"{'check':20}{'passed':>10}{'undecided':>10}{'failed':>10}"]
    for name in passed + undecided + failed:
        lines.append(f"{name:20}{passed[name]:10}{undecided[name]:10}{failed[name]:10}")
    return lines + [f"{count} undecided: {reason}" for reason, count in reasons.most_common()]


def main():
    parser = argparse.ArgumentParser("scripts/sweep-problems", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0, help="the first seed (default: 0)")
    add("--count", type=int, default=2000, help="the number of problems (default: 2000)")
    add("--seconds", type=float, default=math.inf, help="stop after about this wall time")
    add("--workers", type=int, default=2, help="the number of processes (default: 2)")
    add("--output", type=Path, default="results/sweep", help="where failed cases are saved")
    options = parser.parse_args()
    if options.seed < 0 or min(options.count, options.workers, options.seconds) <= 0:
        parser.error("--seed must not be negative, and the other numbers must be positive")

    print(f"Testing {Path(fl.__file__).parent}\n", flush=True)
    started = time.monotonic()
    reports = sweep(
        range(options.seed, options.seed + options.count),
        options.workers,
        options.seconds,
        on_failure=lambda report: print(report.describe(options.output), flush=True),
    )
    failed = [report.seed for report in reports if report.failed]
    print(*summary(reports), sep="\n")
    print(
        f"{len(reports)} problems in {time.monotonic() - started:.0f} s, with"
        f" {sum(report.seconds for report in reports):.0f} s of processor time in the workers."
    )
    print(f"The seeds that failed: {' '.join(map(str, failed))}" if failed else "None failed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
