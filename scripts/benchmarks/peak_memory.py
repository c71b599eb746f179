"""Measures a job's peak memory from outside, with the pages that its ranks share counted once."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

# The memory of a solve stays at its peak throughout the iterations, so sampling does not miss it.
_SECONDS_BETWEEN_SAMPLES = 0.02


def run_and_measure(ranks: int, *arguments: object, path: Path | None = None) -> int:
    """Run Python with these arguments on some ranks, and return the peak of their summed bytes.

    `path` is a further folder to import from.
    """
    command = list(map(str, ["mpirun", "-n", ranks, sys.executable, *arguments]))
    folders = filter(None, [path and str(path), os.environ.get("PYTHONPATH")])
    environment, peak = {**os.environ, "PYTHONPATH": os.pathsep.join(folders)}, 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment) as job:
        while job.poll() is None:
            with contextlib.suppress(OSError):  # a process has just ended
                peak = max(peak, sum(map(_proportional_size, _children(job.pid))))
            time.sleep(_SECONDS_BETWEEN_SAMPLES)
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    return peak


def _children(parent: int) -> list[int]:
    """The processes that a process has started."""
    lists = Path(f"/proc/{parent}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


def _proportional_size(process: int) -> int:
    """A process's proportional set size (PSS) in bytes, without the files that it maps."""
    lines = map(str.split, Path(f"/proc/{process}/smaps_rollup").read_text().splitlines())
    return sum(1024 * int(words[1]) for words in lines if words[0] in ("Pss_Anon:", "Pss_Shmem:"))
