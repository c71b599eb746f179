"""Strong and weak scaling studies: one description, and one JSON record for each rank count."""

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
from typing import Any

from fraclap_mpi.cases.case import Case
from fraclap_mpi.errors import FraclapError, InputError, require_integer
from fraclap_mpi.parallel import machine
from fraclap_mpi.runs.directory import RunDirectory, read_json, write_json
from fraclap_mpi.storage import atomic, file_system

_FRACLAP = (sys.executable, "-m", "fraclap_mpi")
_NO_ANSWER = re.compile("timed out|Unable to contact|Zero Bytes", re.IGNORECASE)
# Open MPI 4 and 5 refuse more ranks than cores without these.
_OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class Study:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.description = read_json(folder / "study.json")
        if not self.description:
            raise InputError(f"{folder} holds no study. Start one with `fraclap scaling run`.")
        self.ranks: list[int] = [int(ranks) for ranks in self.description["n"]]

    @classmethod
    def create(
        cls, folder: Path, case: Case, ranks: Sequence[int], weak: bool, launcher: str
    ) -> Study:
        """In a weak study, the case's n belongs to the fewest ranks."""
        counts = sorted({require_integer("--ranks", count, least=1) for count in ranks})
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not empty. Choose a new directory for this study.")
        try:
            shlex.split(launcher)
        except ValueError as error:
            raise InputError(
                f"Cannot read --launcher {launcher}: {error}. Mend its quotes."
            ) from None
        growth = [(count / counts[0]) ** (weak / case.mesh.ndim) for count in counts]
        sizes = [case.mesh.n if g == 1 else _fast_size(case.mesh.n * g) for g in growth]
        file_system.make_folder(folder)
        atomic.write_text(folder / "case.toml", case.to_toml())
        description = {
            "kind": "weak" if weak else "strong",
            "n": dict(zip(counts, sizes, strict=True)),
            "launcher": launcher,
        }
        write_json(folder / "study.json", description)
        return cls(folder)

    def record(self, ranks: int) -> dict[str, Any]:
        """A point that has left the queue without a result has failed."""
        path, job = self._path(ranks, ".json"), file_system.read_bytes(self._path(ranks, ".job"))
        if not file_system.exists(path) and job and _is_queued(job.decode().strip()):
            return {**self._blank(ranks), "status": "waiting"}
        return read_json(path) or self._blank(ranks, "it ended without a result, or never ran")

    def run_point(self, ranks: int) -> dict[str, Any]:
        """Launch one run, and record how it went. Its fields are not kept."""
        record, directory = self._blank(ranks), RunDirectory(self._path(ranks, ""))
        template = self.description["launcher"]
        launcher = shlex.split(template.replace("{ranks}", str(ranks)))
        if launcher[:1] == ["srun"] and "{ranks}" not in template:  # outside a job it starts one
            launcher.insert(1, f"--ntasks={ranks}")
        run = ["run", self.folder / "case.toml", "-o", directory.path, "--overwrite", "--no-plot"]
        extra = _OVERSUBSCRIBE if ranks > len(machine.usable_cores()) else {}
        log = self._path(ranks, ".log")
        with file_system.reporting("write", log), open(log, "w") as file:
            try:
                code = subprocess.call(
                    [*launcher, *_FRACLAP, *map(str, run), "--set", f"grid.n={record['n']}"],
                    env={**extra, **os.environ, "SLURM_RESTART_COUNT": "0"},  # time a whole run
                    stdin=subprocess.DEVNULL,
                    stdout=file,
                    stderr=subprocess.STDOUT,
                )
            except OSError as error:
                code = 127
                file.write(f"fraclap: error: cannot start {launcher[0]}: {error.strerror}\n")
        summary = directory.read_summary()
        if code == 0 and summary.get("ranks") == ranks:
            record.update(summary, oversubscribed=ranks > summary["hardware"]["cores"])
        else:
            errors = [
                line for line in log.read_text(errors="replace").splitlines() if "fraclap: " in line
            ]
            reason = f"exit code {code}" if code else f"it ran on {summary.get('ranks')} ranks"
            record = self._blank(ranks, errors[0] if errors else f"{reason}; see {log}")
        for path in directory.results():
            if path.suffix == ".h5":
                file_system.discard(path)
        self._keep(record)
        return record

    def _keep(self, record: dict[str, Any]) -> None:
        """A failure never replaces a result."""
        path = self._path(record["ranks"], ".json")
        if record["status"] == "finished" or read_json(path).get("status") != "finished":
            write_json(path, record)

    def write_job(self, ranks: int) -> Path:
        point = shlex.join([*_FRACLAP, "scaling", "point", str(self.folder), str(ranks)])
        script = self._path(ranks, ".sbatch")
        atomic.write_text(
            script,
            f"#!/bin/sh\n#SBATCH --job-name=fraclap-scaling-{ranks}\n#SBATCH --ntasks={ranks}\n"
            f"#SBATCH --output={self._path(ranks, '.out').name}\nexec {point}\n",
        )
        return script

    def submit(self, ranks: int, options: Sequence[str]) -> str:
        """The job's id. A job that SLURM refuses is recorded as a failed point."""
        if shutil.which("sbatch") is None:
            raise InputError("sbatch is not on the PATH. Leave out --slurm to run locally.")
        command = ["sbatch", "--parsable", *options, self.write_job(ranks).name]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False)
        if done.returncode:
            message = " ".join(done.stderr.split())
            self._keep(self._blank(ranks, message))
            raise FraclapError(message)
        job = done.stdout.strip().partition(";")[0]
        atomic.write_text(self._path(ranks, ".job"), job + "\n")
        return job

    def _blank(self, ranks: int, failure: str | None = None) -> dict[str, Any]:
        point = {"kind": self.description["kind"], "ranks": ranks}
        point["n"] = self.description["n"][str(ranks)]
        return point if failure is None else {**point, "status": "failed", "message": failure}

    def _path(self, ranks: int, suffix: str) -> Path:
        return self.folder / f"ranks-{ranks:06d}{suffix}"


def srun_command() -> str:
    """Plain srun, or with PMIx where the site has set no default for MPI."""
    if "SLURM_MPI_TYPE" in os.environ or shutil.which("scontrol") is None:
        return "srun"
    config = _ask("scontrol", "show", "config").stdout
    return "srun --mpi=pmix" if re.search(r"MpiDefault *= *(none|\(null\))", config) else "srun"


def _fast_size(target: float) -> int:
    """The nearest n with small prime factors, so that no point is slow by accident."""

    def is_smooth(n: int) -> bool:
        return pow(2 * 3 * 5 * 7, n.bit_length(), n) == 0

    candidates = filter(is_smooth, range(int(target / 2) + 1, int(2 * target)))
    return min(candidates, key=lambda n: abs(n - target))


def _is_queued(job: str) -> bool:
    if shutil.which("squeue") is None:
        return False
    done = _ask("squeue", "--noheader", "--jobs", job)
    return bool(done.stdout.strip() or _NO_ANSWER.search(done.stderr))  # silence is no failure


def _ask(*command: str) -> subprocess.CompletedProcess[str]:
    """A question to SLURM's controller, repeated while that does not answer."""
    for pause in (1, 4, 15, 0):
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if not _NO_ANSWER.search(done.stderr):
            break
        time.sleep(pause)
    return done
