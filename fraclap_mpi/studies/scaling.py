"""Strong and weak scaling studies, which run one case on several numbers of ranks."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from subprocess import DEVNULL, STDOUT
from typing import Any

from fraclap_mpi.cases.case import Case
from fraclap_mpi.errors import FraclapError, InputError, require_integer
from fraclap_mpi.parallel import machine
from fraclap_mpi.runs.directory import RunDirectory, read_json, write_json
from fraclap_mpi.storage import atomic, file_system

_FRACLAP = (sys.executable, "-m", "fraclap_mpi")
# What SLURM's clients print when the controller does not answer.
_NO_ANSWER = re.compile("timed out|Unable to contact|Zero Bytes", re.IGNORECASE)
# Open MPI 4 and 5 refuse more ranks than cores without these.
_OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class ScalingStudy:
    """The folder of a scaling study: study.json, the case, and a JSON record for each point.

    A *point* is the run on one number of ranks.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.description = read_json(folder / "study.json")
        if not self.description:
            raise InputError(f"{folder} holds no study. Start one with `fraclap scaling run`.")
        # The entry "n" maps each rank count to its grid's n.
        self.ranks: list[int] = [int(ranks) for ranks in self.description["n"]]

    @classmethod
    def create(
        cls, folder: Path, case: Case, ranks: Sequence[int], weak: bool, launcher: str
    ) -> ScalingStudy:
        """Set up a study in an empty folder.

        In a weak study the case's n holds for the fewest ranks, and the grid grows with the ranks.
        """
        counts = sorted({require_integer("--ranks", count, least=1) for count in ranks})
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not empty. Choose a new directory for this study.")
        try:
            shlex.split(launcher)
        except ValueError as error:
            message = f"Cannot read --launcher {launcher}: {error}. Mend its quotes."
            raise InputError(message) from None
        growth = [(count / counts[0]) ** (1 / case.mesh.ndim) if weak else 1 for count in counts]
        sizes = [case.mesh.n if g == 1 else _nearest_fast_size(case.mesh.n * g) for g in growth]
        file_system.make_folder(folder)
        atomic.write_text(folder / "case.toml", case.to_toml())
        kind = "weak" if weak else "strong"
        n_by_ranks = dict(zip(counts, sizes, strict=True))
        write_json(folder / "study.json", {"kind": kind, "n": n_by_ranks, "launcher": launcher})
        return cls(folder)

    def record(self, ranks: int) -> dict[str, Any]:
        """Read the record of the run on so many ranks.

        A run without a record is waiting if its job is queued, and has failed otherwise.
        """
        path, job = self._path(ranks, ".json"), file_system.read_bytes(self._path(ranks, ".job"))
        if not file_system.exists(path) and job and _is_queued(job.decode().strip()):
            return {**self._new_record(ranks), "status": "waiting"}
        return read_json(path) or self._new_record(ranks, "it ended without a result, or never ran")

    def run_point(self, ranks: int) -> dict[str, Any]:
        """Run the case on so many ranks, then save and return its record. No field is kept."""
        record = self._new_record(ranks)
        directory = RunDirectory(self._path(ranks, ""))
        template = self.description["launcher"]
        launcher = shlex.split(template.replace("{ranks}", str(ranks)))
        # Outside a job, srun would start a single task.
        if launcher[:1] == ["srun"] and "{ranks}" not in template:
            launcher.insert(1, f"--ntasks={ranks}")
        run = ["run", self.folder / "case.toml", "-o", directory.path, "--overwrite", "--no-plot"]
        extra = _OVERSUBSCRIBE if ranks > len(machine.usable_cores()) else {}
        # A requeued job ignores --overwrite, so hide the requeue.
        env = {**extra, **os.environ, "SLURM_RESTART_COUNT": "0"}
        command = [*launcher, *_FRACLAP, *map(str, run), "--set", f"grid.n={record['n']}"]
        log = self._path(ranks, ".log")
        with file_system.reporting_faults("write", log), open(log, "w") as file:
            try:
                code = subprocess.call(command, env=env, stdin=DEVNULL, stdout=file, stderr=STDOUT)
            except OSError as error:
                code = 127  # as a shell reports a command that it cannot find
                file.write(f"fraclap: error: cannot start {launcher[0]}: {error.strerror}\n")
        summary = directory.read_summary()
        if code == 0 and summary.get("ranks") == ranks:
            record.update(summary, oversubscribed=ranks > summary["hardware"]["cores"])
        else:
            lines = log.read_text(errors="replace").splitlines()
            errors = [line for line in lines if "fraclap: " in line]
            reason = f"exit code {code}" if code else f"it ran on {summary.get('ranks')} ranks"
            record = self._new_record(ranks, errors[0] if errors else f"{reason}; see {log}")
        for path in directory.results():
            if path.suffix == ".h5":
                file_system.discard(path)
        self._save(record)
        return record

    def _save(self, record: dict[str, Any]) -> None:
        """Write one run's JSON record, unless a failure would replace a finished run's."""
        path = self._path(record["ranks"], ".json")
        if record["status"] == "finished" or read_json(path).get("status") != "finished":
            write_json(path, record)

    def write_job(self, ranks: int) -> Path:
        """Write the SLURM batch script for the run on so many ranks, and return its path."""
        point = shlex.join([*_FRACLAP, "scaling", "point", str(self.folder), str(ranks)])
        script, output = self._path(ranks, ".sbatch"), self._path(ranks, ".out")
        options = [f"job-name=fraclap-scaling-{ranks}", f"ntasks={ranks}", f"output={output.name}"]
        header = "".join(f"#SBATCH --{option}\n" for option in options)
        atomic.write_text(script, f"#!/bin/sh\n{header}exec {point}\n")
        return script

    def submit(self, ranks: int, options: Sequence[str]) -> str:
        """Submit the run on so many ranks, and return its job id. A refusal is saved as failed."""
        if shutil.which("sbatch") is None:
            raise InputError("sbatch is not on the PATH. Leave out --slurm to run locally.")
        command = ["sbatch", "--parsable", *options, self.write_job(ranks).name]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False)
        if done.returncode:
            message = " ".join(done.stderr.split())
            self._save(self._new_record(ranks, message))
            raise FraclapError(message)
        job = done.stdout.strip().partition(";")[0]
        atomic.write_text(self._path(ranks, ".job"), job + "\n")
        return job

    def _new_record(self, ranks: int, failure: str | None = None) -> dict[str, Any]:
        """Make a run's record without measurements, marked as failed if a reason is given."""
        n = self.description["n"][str(ranks)]
        point = {"kind": self.description["kind"], "ranks": ranks, "n": n}
        return point if failure is None else {**point, "status": "failed", "message": failure}

    def _path(self, ranks: int, suffix: str) -> Path:
        """Return the file with this suffix for a rank count, or for "" its run directory."""
        return self.folder / f"ranks-{ranks:06d}{suffix}"


def srun_command() -> str:
    """Return the default launcher under SLURM: srun, with PMIx if the site sets no MPI default."""
    if "SLURM_MPI_TYPE" in os.environ or shutil.which("scontrol") is None:
        return "srun"
    config = _query_slurm("scontrol", "show", "config").stdout
    return "srun --mpi=pmix" if re.search(r"MpiDefault *= *(none|\(null\))", config) else "srun"


def _nearest_fast_size(target: float) -> int:
    """Return the nearest n without prime factors above 7, so that no FFT is slow by accident."""

    def is_smooth(n: int) -> bool:
        """Tell whether n divides a power of 2·3·5·7."""
        return pow(2 * 3 * 5 * 7, n.bit_length(), n) == 0

    candidates = filter(is_smooth, range(int(target / 2) + 1, int(2 * target)))
    return min(candidates, key=lambda n: abs(n - target))


def _is_queued(job: str) -> bool:
    """Tell whether SLURM still lists a job. If the controller is silent, assume that it does."""
    if shutil.which("squeue") is None:
        return False
    done = _query_slurm("squeue", "--noheader", "--jobs", job)
    return bool(done.stdout.strip() or _NO_ANSWER.search(done.stderr))


def _query_slurm(*command: str) -> subprocess.CompletedProcess[str]:
    """Run a SLURM command, and repeat it after pauses while the controller does not answer."""
    for pause in (1, 4, 15, 0):
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if not _NO_ANSWER.search(done.stderr):
            break
        time.sleep(pause)
    return done
