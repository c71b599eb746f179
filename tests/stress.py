"""Ends runs by seeded faults many times, resumes them on 1 to 4 ranks, and compares the results."""

import argparse
import collections
import contextlib
import errno
import os
import random
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
from cluster import ALWAYS, Unavailable, faulty, small_disk, two_hosts
from support import FRACLAP, TIME_CASE, Job, column, names, overrides, run, steps_done, write

from fraclap_mpi.runs.directory import RunDirectory
from fraclap_mpi.storage.hdf5 import open_file

OUT = Path("disk/out")
FAULTS = ("kill all", "kill one", "transient error", "lose a host", "full disk")
# When a fault strikes: while a file is written, between steps, or as the run starts.
MOMENTS = ("write", "step", "write", "start", "step", "step", "write")
CALLS = ("any", "open", "read", "write", "sync", "rename", "stat", "unlink")
_SHARED = """
alpha = 1.5
grid = { box = [[-3, 3], [-3, 2.5]], n = 96 }
solver.planning = "repeatable"
"""
# None of them comes to rest, or to its end. Each has its datasets, and its own settings.
RUNS = {
    "bubbles": (
        TIME_CASE.replace("end = 0.01", "end = 100"),
        ["u"],
        ["grid.n=96", "alpha=0.8", "time.dt=0.0001", "solver.rtol=1e-11"],
    ),
    "system": (
        f"""equation = "reaction-diffusion" {_SHARED}
        time = {{ dt = 1e-6, end = 1e6, tolerance = 1e-4 }}
        species.u = {{ initial = "exp(-x^2 - y^2)", reaction = "sin(t + x) - u*v^2" }}
        species.v = {{ initial = 0, reaction = "u - v", alpha = 0.7, exterior = 0.2 }}""",
        ["u", "v"],
        ["solver.rtol=1e-11"],
    ),
    "wave": (
        f"""equation = "schrodinger" {_SHARED}
        time = {{ dt = 0.002, end = 1e4 }}
        problem = {{ initial = "exp(-x^2 - y^2 + 2j*x)", potential = "x^2", interaction = 1 }}""",
        ["u"],
        [],
    ),
}
RUNS["adaptive-wave"] = (*RUNS["wave"][:2], ["time.tolerance=1e-6"])


def half_written():
    """The files that the run has begun and not yet published."""
    return set(OUT.glob("*/.*.partial"))


def logged(text):
    """How often a text occurs in the run's log."""
    return (OUT / "run.log").read_text().count(text) if (OUT / "run.log").exists() else 0


class Stress:
    """One run directory, and the faults that are inflicted on its launches.

    Without root there are no hosts and no small disk, and other faults stand in for theirs.
    """

    def __init__(self, seed, settings, stack):
        self.rng, self.counts = random.Random(seed), collections.Counter()
        self.command = (*FRACLAP, "run", "case.toml", "-o", OUT, "--no-plot", *settings)
        self.hosts = self.remount = None
        with contextlib.suppress(Unavailable):
            self.remount = stack.enter_context(small_disk(Path("disk").absolute(), "2g"))
        with contextlib.suppress(Unavailable):
            self.hosts = stack.enter_context(two_hosts())

    def launch(self, ranks, env=None):
        """Start the run on some ranks, spread over both hosts if there are any.

        Rank 0 stays on one host, since another would first wait out the lock's heartbeat.
        """
        if self.hosts is None:
            return Job(*self.command, ranks=ranks, env=env)
        places = f"a:{ranks - ranks // 2},b:{ranks // 2}".removesuffix(",b:0")
        exports = [word for name in env or () for word in ("-x", f"{name}={env[name]}")]
        return self.hosts.launch(places, *exports, *self.command)

    def inflict(self, fault, moment):
        """Launch the run once, on a random number of ranks, and end it by a fault."""
        if fault == "lose a host" and self.hosts is None:
            fault = "kill all"
        ranks = self.rng.randint(1 + (fault in ("kill one", "lose a host")), 4)
        if fault == "transient error":
            self._transient_error(ranks)
        elif fault == "full disk":
            self._full_disk(ranks, moment)
        else:
            self._kill(fault, ranks, moment)
        self.counts[fault] += 1

    def _kill(self, fault, ranks, moment):
        stale, job = half_written(), self._launch_and_wait_for(moment, ranks)
        if fault == "lose a host":
            self.hosts.do("crash", self.rng.choice("ab"))
        else:
            victims = job.ranks()
            for pid in [self.rng.choice(victims)] if fault == "kill one" else victims:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        self._expect_end(job)
        self.counts["kills in mid-write"] += bool(half_written() - stale)

    def _transient_error(self, ranks):
        """Fail a few system calls. The run must still checkpoint, and stop when asked."""
        rng, code = self.rng, self.rng.choice([errno.ESTALE, errno.EIO, errno.ETIMEDOUT])
        call, mode = rng.choice(CALLS), rng.choice(["fail", "lie"])
        skip = rng.randrange(300 if call == "any" else 4)
        rule = f"{call} {OUT.absolute()} {mode} {code} {skip} {rng.randint(1, 2)}"
        job = self._launch_and_wait_for(
            "step", ranks, faulty(rule, rng.randrange(ranks) if call in CALLS[:5] else 0)
        )
        os.kill(rng.choice(job.ranks()), signal.SIGUSR1)
        job.finish(75)

    def _full_disk(self, ranks, moment):
        if self.remount is None:
            rule = f"write {OUT.absolute()} fail {errno.ENOSPC} {self.rng.randrange(99)} {ALWAYS}"
            job = self.launch(ranks, faulty(rule))
        else:
            job, disk = self._launch_and_wait_for(moment, ranks), os.statvfs("disk")
            used = (disk.f_blocks - disk.f_bfree) * disk.f_frsize
            self.remount(f"size={used + 2**21}")
            with contextlib.suppress(OSError), open("disk/filler", "wb", buffering=0) as filler:
                while filler.write(bytes(2**16)):
                    pass
        assert "No space left" in job.finish(1).err
        if self.remount is not None:
            os.remove("disk/filler")
            self.remount("size=2g")

    def _launch_and_wait_for(self, moment, ranks, env=None):
        stale, starts, checkpoints = half_written(), logged("unknowns"), logged("checkpoint at")
        job = self.launch(ranks, env)
        if moment == "start":  # while it trims its records
            job.wait_until(lambda: logged("unknowns") > starts, pause=0.001)
        else:
            job.wait_until(lambda: logged("checkpoint at") > checkpoints)
        if moment == "write":
            job.wait_until(lambda: half_written() - stale, pause=0.0002)
        time.sleep(self.rng.uniform(0, 0.002 if moment == "write" else 0.02))
        return job

    def _expect_end(self, job):
        assert job.finish(code=None).code != 0, "the run finished before its fault"
        for host in "ab" if self.hosts else "":  # as a scheduler would
            self.hosts.do("crash", host)


def stress(kills, seed, name="bubbles"):
    """Inflict faults on a run in the current directory, finish it, and compare it with a reference.

    Returns the largest difference between their fields, and the number of faults of each kind.
    """
    case, datasets, keys = RUNS[name]
    keys = [*keys, "output.snapshot_every=3", "output.checkpoint_every=2"]
    settings = overrides(*keys)
    write(case)
    with contextlib.ExitStack() as stack:
        trial = Stress(seed, settings, stack)
        for number in range(kills):
            trial.inflict(FAULTS[number % len(FAULTS)], MOMENTS[number % len(MOMENTS)])
        trial.command += ("--set", f"time.end={distant_end():.12g}")
        trial.launch(trial.rng.randint(1, 4)).finish()
        run(*settings, *trial.command[-2:], to="reference", timeout=3600)
        assert not logged("damaged") and not logged("again from t = 0")
        return difference_from_reference(datasets), {**trial.counts, "steps": steps_done(OUT)}


def distant_end():
    """An end for the run that would not have shortened any step so far, had it been set at once.

    An adaptive step is shortened if the end is within twice its length, and that length is at most
    ten times the step before.
    """
    times = RunDirectory(OUT).read_diagnostics()["time"]
    return times[-1] + 21 * np.diff(times).max()


def difference_from_reference(datasets):
    """Check that the run has the reference's records, and return the fields' largest difference."""
    resumed, reference = (RunDirectory(path).read_diagnostics() for path in (OUT, "reference"))
    np.testing.assert_array_equal(column("step", OUT), reference["step"])
    np.testing.assert_array_equal(resumed["time"], reference["time"])
    for name in (name for name in reference if name.startswith("mass")):
        np.testing.assert_allclose(resumed[name], reference[name], rtol=1e-8, atol=1e-9)
    assert names(OUT / "snapshots") == names("reference/snapshots")
    assert (OUT / "snapshots.xdmf").read_text() == Path("reference/snapshots.xdmf").read_text()
    largest = 0.0
    for name in ["solution.h5", *(f"snapshots/{name}" for name in names(OUT / "snapshots"))]:
        with open_file(OUT / name) as resumed, open_file(f"reference/{name}") as reference:
            largest = max(
                largest, *(np.abs(resumed[d][...] - reference[d][...]).max() for d in datasets)
            )
    assert largest < 1e-8
    return largest


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/stress", description=__doc__)
    parser.add_argument("--faults", "--kills", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--runs", nargs="+", choices=RUNS, default=list(RUNS), help="which share the faults"
    )
    arguments = parser.parse_args()
    for name in arguments.runs:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            difference, counts = stress(
                arguments.faults // len(arguments.runs), arguments.seed, name
            )
        print(f"{name}:", ", ".join(f"{kind}: {count}" for kind, count in counts.items()))
        print(
            "No row or snapshot is missing or doubled, and the fields differ from the "
            f"uninterrupted run's by {difference:.1e}.",
            flush=True,
        )
