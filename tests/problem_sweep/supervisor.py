"""Shares the seeds among worker processes, and survives those that crash or hang."""

import contextlib
import dataclasses
import itertools
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .draw import draw
from .problem import Problem
from .solving import Failure

SILENT_SECONDS = 180  # the wall time without a result after which a worker counts as hung
TESTS = Path(__file__).resolve().parents[1]


@dataclasses.dataclass
class Report:
    """What the checks found for one seed."""

    seed: int
    passed: list = dataclasses.field(default_factory=list)
    undecided: list = dataclasses.field(default_factory=list)  # of (check, reason)
    failed: str | None = None
    message: str = ""
    problem: Problem | None = None  # the one that failed
    repetition: tuple | None = None  # (ranks, problem, answer, reference), to be run under mpirun
    seconds: float = 0

    def fail(self, check, message, problem):
        self.failed, self.message = check, message
        self.problem = dataclasses.replace(problem, depth=None)  # a closure cannot be pickled

    def describe(self, folder):
        """Save the failed case with its input files under `folder`, and tell of the failure."""
        folder = folder / f"{self.seed}-{self.failed}"
        heading = f"seed {self.seed} fails {self.failed}: {self.message}"
        return f"{heading}\n# {folder / 'case.toml'}\n{self.problem.save(folder)}"


@contextlib.contextmanager
def worker(folder, launcher):
    """Start a worker on the jobs in `folder`, and end it on leaving."""
    paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(TESTS)]
    # FFTW's measured plans stay out of the user's cache.
    settings = {"PYTHONPATH": os.pathsep.join(paths), "XDG_CACHE_HOME": str(folder)}
    command = [*launcher, sys.executable, "-m", "problem_sweep.worker", "jobs", "results"]
    with open(folder / "log", "w") as log:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | settings | {"TMPDIR": str(folder), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    try:
        yield process
    finally:
        process.terminate()  # on which mpirun ends its ranks
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(5)
        process.kill()
        process.wait()


def next_result(process, file, log):
    """Wait for the worker's next result. If none comes, return a `Failure` that says why."""
    start, deadline = file.tell(), time.monotonic() + SILENT_SECONDS
    while time.monotonic() < deadline:
        code = process.poll()
        try:
            return pickle.load(file)
        except (EOFError, pickle.UnpicklingError):  # it is not all written yet
            file.seek(start)
        if code is not None:
            return Failure(f"the process ended with the code {code}:\n{log.read_text()[-1500:]}")
        time.sleep(0.05)
    return Failure(f"no result came within {SILENT_SECONDS} s")


def results_of(jobs, launcher=()):
    """Yield the result of each job. After a crash or a hang, a new worker takes the rest."""
    jobs = list(jobs)
    while jobs:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
            folder, result = Path(name), None
            (folder / "jobs").write_bytes(pickle.dumps(jobs))
            (folder / "results").touch()
            with worker(folder, launcher) as process, open(folder / "results", "rb") as file:
                while jobs and not isinstance(result, Failure):
                    result = next_result(process, file, folder / "log")
                    del jobs[0]
                    yield result


def repeat_on_ranks(ranks, reports):
    """Solve the reports' problems again in one launch of mpirun, and note how that went."""
    with tempfile.TemporaryDirectory() as name:
        cases = []
        for report in reports:
            folder = Path(name, str(report.seed))
            folder.mkdir()
            cases.append(report.repetition[1].with_files(folder))
        launcher = ["mpirun", "--oversubscribe", "--mca", "mpi_yield_when_idle", "1"]
        results = results_of(cases, [*launcher, "-n", str(ranks)])
        for report, result in zip(reports, results, strict=True):
            _, problem, answer, reference = report.repetition
            try:
                if isinstance(result, str | Failure):
                    raise Failure(str(result))
                reference.require_close(result.values, answer.values, reference.between_runs())
                report.passed.append("ranks")
            except Failure as failure:
                report.fail("ranks", f"on {ranks} ranks: {failure}", problem)


def sweep(seeds, workers=2, seconds=math.inf, on_failure=lambda report: None):
    """The reports of these seeds, or of as many as there is time for."""
    deadline = time.monotonic() + 0.9 * seconds  # the rest is for the launches of mpirun

    def examine(seeds):
        reports = []
        with contextlib.closing(results_of(seeds)) as results:
            for seed, result in zip(seeds, results, strict=True):
                reports.append(result if isinstance(result, Report) else Report(seed))
                if isinstance(result, Failure):
                    reports[-1].fail("process", str(result), draw(seed))
                if reports[-1].failed:
                    on_failure(reports[-1])
                if time.monotonic() > deadline:
                    break
        return reports

    with ThreadPoolExecutor(workers) as pool:
        shares = pool.map(examine, [seeds[first::workers] for first in range(workers)])
        reports = sorted(itertools.chain(*shares), key=lambda report: report.seed)
    repeated = [report for report in reports if report.repetition]
    for ranks in sorted({report.repetition[0] for report in repeated}):
        batch = [report for report in repeated if report.repetition[0] == ranks]
        repeat_on_ranks(ranks, batch)
        for report in batch:
            if report.failed:
                on_failure(report)
    return reports
