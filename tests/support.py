"""What most tests share: two small cases, ways to start processes, and readers of their results."""

import contextlib
import csv
import inspect
import json
import math
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest

from fraclap_mpi.storage.hdf5 import open_file

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
TIMEOUT = 120
FRACLAP = (sys.executable, "-m", "fraclap_mpi")
# The initial state of Duo and Zhang's Allen–Cahn example: two bubbles that nearly touch.
BUBBLES = "1 - tanh((hypot(x-0.4, y-0.4) - 0.12)/0.03) - tanh((hypot(x-0.6, y-0.6) - 0.12)/0.03)"

POISSON_CASE = """\
equation = "poisson"
alpha = 1.5

[grid]
box = [[-1, 1], [-1, 0.5]]
n = 24

[problem]
f = "1 + x^2 - y"
"""
TIME_CASE = f"""\
equation = "allen-cahn"
alpha = 1.5

[grid]
box = [[0, 1], [0, 0.9]]
n = 40

[problem]
delta = 0.03
initial = "{BUBBLES}"

[time]
dt = 0.0005
end = 0.01

[solver]
planning = "repeatable"

[output]
snapshot_every = 4
checkpoint_every = 5
"""


needs_two_processors = pytest.mark.skipif(
    len(os.sched_getaffinity(0)) < 2, reason="on one processor, no library starts a second thread"
)


def need_slepc():
    """Skip the test, or the module, if the optional eigensolver is not installed."""
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")


def snippets(text):
    """The pieces of code in a text, which semicolons and line breaks separate."""
    return [part.strip() for line in text.splitlines() for part in line.split(";") if part.strip()]


def overrides(*settings):
    """The command-line arguments that apply each KEY=VALUE to a case."""
    return [word for setting in settings for word in ("--set", setting)]


def write(text, name="case.toml"):
    """Write a file in the test's scratch folder, and return its name."""
    Path(name).write_text(text)
    return name


class Job:
    """A command in the background, on `ranks` ranks if that is given."""

    def __init__(self, *command, ranks=None, env=None, **options):
        launcher = ["mpirun", "-n", ranks] if ranks else []
        # os.environ lacks what this process's own MPI has set, which would confuse mpirun.
        environment = {**os.environ, "OMPI_MCA_odls_base_sigkill_timeout": "0", **(env or {})}
        self.process = subprocess.Popen(
            list(map(str, [*launcher, *command])),
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )

    def ranks(self):
        """The process ids of the Python programs that the launcher started, on any host."""
        found, pending = [], [self.process.pid]
        while pending:
            pid = pending.pop()
            with contextlib.suppress(OSError):
                lists = Path(f"/proc/{pid}/task").glob("*/children")
                pending += [int(child) for path in lists for child in path.read_text().split()]
                if pid != self.process.pid and "python" in os.readlink(f"/proc/{pid}/exe"):
                    found.append(pid)
        return sorted(found)

    def kill(self):
        """Send SIGKILL to the job's ranks, or to the command itself if it has none."""
        for pid in self.ranks() or [self.process.pid]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def wait_until(self, condition, pause=0.01):
        """Poll until the condition holds. It is an error if the job ends first."""
        deadline = time.monotonic() + TIMEOUT
        while not condition():
            assert self.process.poll() is None, self.process.communicate()
            if time.monotonic() > deadline:
                raise TimeoutError(self.finish(code=None, timeout=0))
            time.sleep(pause)

    def finish(self, code=0, timeout=TIMEOUT):
        """Wait for the end, and check the exit code unless it is None."""
        try:
            self.out, self.err = self.process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            self.kill()
            self.process.kill()
            raise AssertionError(f"timed out: {self.process.communicate()}") from None
        self.code = self.process.returncode
        assert code in (None, self.code), f"exit code {self.code}\n{self.out}\n{self.err}"
        return self


def fraclap(*arguments, ranks=None, code=0, timeout=TIMEOUT, **options):
    """Run the `fraclap` command to its end, check its exit code, and return the job."""
    return Job(*FRACLAP, *arguments, ranks=ranks, **options).finish(code, timeout)


def run(*arguments, case="case.toml", to="out", **options):
    """Run a case with `fraclap run`, without pictures, into the folder `to`."""
    return fraclap("run", case, "-o", to, "--no-plot", *arguments, **options)


def script(source, ranks=None, code=0, timeout=TIMEOUT, **options):
    """Run Python source, with the package imported as `fl`, in a process of its own or on ranks."""
    path = write("import fraclap_mpi as fl\n" + textwrap.dedent(source), "script.py")
    return Job(sys.executable, path, ranks=ranks, **options).finish(code, timeout)


def on_ranks(ranks, function, *arguments, **options):
    """Call a test module's function on every rank. An assertion on any fails the job."""
    file = Path(inspect.getfile(function))
    source = f"""
        import sys
        sys.path[:0] = {[str(file.parent), str(TESTS)]!r}
        from {file.stem} import {function.__name__}
        {function.__name__}(*{arguments!r})
    """
    return script(source, ranks, **options)


def the_error(job):
    """The job's one error message, which must come without a traceback."""
    lines = [line for line in job.err.splitlines() if "fraclap: error" in line]
    assert len(lines) == 1 and "Traceback" not in job.err, job.err
    return lines[0]


def solution(directory="out", name="u"):
    """A dataset of a finished run's solution.h5."""
    with open_file(Path(directory, "solution.h5")) as file:
        return file[name][...]


def summary(directory="out"):
    """The contents of a run's summary.json."""
    return json.loads(Path(directory, "summary.json").read_text())


def read_table(path):
    """The rows of a CSV file, each as a dictionary."""
    with open(path) as file:
        return list(csv.DictReader(file))


def column(name, directory="out"):
    """One column of a run's diagnostics, with a value for each step."""
    return [float(row[name]) for row in read_table(Path(directory, "diagnostics.csv"))]


def steps_done(directory="out"):
    """The last step in a run's diagnostics, or −1 before the run has written any."""
    path = Path(directory, "diagnostics.csv")
    return path.read_bytes().count(b"\n") - 2 if path.exists() else -1


def names(folder):
    """The sorted names of what a folder holds."""
    return sorted(path.name for path in Path(folder).iterdir())


def assert_same_run(directory, reference, dataset="u"):
    """Two runs have the same solution bit for bit, and the same diagnostics and snapshot list."""
    np.testing.assert_array_equal(solution(directory, dataset), solution(reference, dataset))
    for name in ("diagnostics.csv", "snapshots.xdmf"):
        assert Path(directory, name).read_text() == Path(reference, name).read_text()
    assert names(f"{directory}/snapshots") == names(f"{reference}/snapshots")


def assert_kept(now, then, place):
    """Compare with what a release recorded. A table may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_kept(now[key], value, f"{place}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for index, value in enumerate(then):
            assert_kept(now[index], value, f"{place}/{index}")
    elif isinstance(then, float):
        assert math.isclose(now, then, rel_tol=1e-8, abs_tol=1e-9), (place, now, then)
    else:
        assert now == then, (place, now, then)


def assert_signatures_kept(signatures, released):
    """An argument may have gained a default, and a new one must have one."""
    for name, then in released.items():
        now = signatures[name]
        by_name = {parameter[0]: parameter for parameter in now}
        for index, (argument, kind, default) in enumerate(then):
            assert by_name.pop(argument)[1:] == [kind, default] or default is None, name
            assert kind == "KEYWORD_ONLY" or now[index][:2] == [argument, kind], name
        assert all(default or "VAR" in kind for _, kind, default in by_name.values()), name
