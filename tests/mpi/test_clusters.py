"""Budgets, memory limits, many ranks and other builds of the stack."""

import json
import os
import re
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cluster import ALWAYS, faulty
from mpi4py import MPI
from support import (
    FRACLAP,
    POISSON_CASE,
    ROOT,
    TIME_CASE,
    Job,
    fraclap,
    on_ranks,
    run,
    script,
    solution,
    steps_done,
    summary,
    the_error,
    write,
)

import fraclap_mpi as fl
from fraclap_mpi.operator.laplacian import discrete_operator
from fraclap_mpi.operator.preconditioners.multigrid import Level, multigrid
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.runs import checkpoint_policy


@pytest.mark.parametrize(("cost", "minutes"), [(None, 46), (120, 54), (1500, 27)])
def test_a_huge_run_works_for_most_of_its_hour(cost, minutes, monkeypatch):
    """2048³ on a clock that moves by a minute a step."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(checkpoint_policy, "monotonic", lambda: clock.now)
    grid = SimpleNamespace(comm=MPI.COMM_SELF, size=2047**3)
    budget = checkpoint_policy.CheckpointPolicy(
        grid, fl.Output("out", wall_seconds=3600), started=0.0
    )
    budget.checkpoint_cost = cost
    while budget.stop_reason is None:
        clock.now += 60
        budget.checkpoint_is_due(1)
    assert abs(clock.now / 60 - minutes) <= 1 and clock.now + (cost or 0) < 3600


def test_a_launch_remembers_what_checkpoints_cost():
    write(TIME_CASE.replace("checkpoint_every = 5", "").replace("end = 0.01", "end = 100"))
    run("--wall-time", "0.001", code=75, env=faulty(f"sync checkpoints/.step slow 1500 0 {ALWAYS}"))
    assert summary()["checkpoint_cost"] > 1.5
    run("--wall-time", "2", code=75)  # which would otherwise make many steps
    assert steps_done() == 2 and summary()["checkpoint_cost"] > 0.75


def test_a_job_that_ends_in_its_last_checkpoint_stops_earlier_next_time():
    write(TIME_CASE.replace("checkpoint_every = 5", "").replace("end = 0.01", "end = 100"))
    command = (*FRACLAP, "run", "case.toml", "-o", "out", "--wall-time", 3)
    job = Job(*command, env=faulty("sync checkpoints/.step slow 60000 0 1"))
    job.wait_until(lambda: list(Path().glob("out/checkpoints/.*.partial")))
    job.kill()
    job.finish(None)
    assert summary()["checkpoint_cost"] is not None


@pytest.fixture
def limited_memory():
    """A memory group of 400 MiB below this process's own, and a function that joins it."""
    lines = [line.split(":") for line in Path("/proc/self/cgroup").read_text().splitlines()]
    own = next((f"memory{path}" for _, kinds, path in lines if kinds == "memory"), lines[-1][2])
    group = Path(f"/sys/fs/cgroup/{own}/fraclap-test-{os.getpid()}")
    try:
        group.mkdir()
    except OSError:
        pytest.skip("making a cgroup needs root")
    try:
        limits = [p for p in (group / "memory.limit_in_bytes", group / "memory.max") if p.exists()]
        if not limits:
            pytest.skip("this cgroup has no memory controller")
        limits[0].write_text(str(400 * 2**20))
        yield lambda: (group / "cgroup.procs").write_text("0")
    finally:
        group.rmdir()


def test_a_jobs_limit_counts_what_it_uses_but_not_the_page_cache(limited_memory):
    source = """
        import numpy, os
        grid = fl.Grid([(0, 1)], 4)
        with open("cached", "wb") as file:
            for _ in range(200):
                file.write(bytes(2**20))
            os.fsync(file.fileno())
        grid.require_memory(250 * 2**20, "The first")
        held = numpy.ones(200 * 2**17)
        grid.require_memory(250 * 2**20, "The second")
    """
    assert "The second" in the_error(script(source, code=2, preexec_fn=limited_memory))
    os.remove("cached")


def multigrid_on_ranks(n):
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)[: 1 + (MPI.COMM_WORLD.rank == 0)]:
        grid, disc = fl.Grid([(-1, 1)] * 2, n, comm=comm), fl.Ball((0, 0), 1)
        A = fl.FractionalLaplacian(
            grid, 1.8, domain=disc, boundary_correction=True, planning="repeatable"
        )
        result = fl.solve_poisson(A, "1 + x", preconditioner="multigrid")
        with PetscObjects(grid) as objects:
            K = discrete_operator(A)
            level = multigrid(objects, K.matrix, K.domain, K.correction)
            while isinstance(level, Level):
                shape, level = level._coarse.split.shape, level.below
        found.append((result.iterations, shape, result.u.max()))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


@pytest.mark.parametrize(("ranks", "n"), [(64, 256), (7, 20)])
def test_multigrid_does_not_depend_on_the_rank_count(ranks, n):
    many, one = json.loads(on_ranks(ranks, multigrid_on_ranks, n).out)
    assert many[0] <= one[0] + 1 and many[1] == one[1] and many[2] == pytest.approx(one[2], 1e-7)


def collectives_on_ranks():
    def note(frame, event, _):
        # A profiler does not see calls into mpi4py 4, so take the names that the caller uses.
        if event == "call":
            used.extend(name for name in frame.f_code.co_names if hasattr(MPI.Intracomm, name))

    def forget_the_set_up(step):
        seen.extend(used * (step.step > 0))
        used.clear()

    used, seen = [], []
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 16), 1)
    sys.setprofile(note)
    fl.solve_allen_cahn(A, "x", delta=1, dt=0.1, end=0.3, output="out", observer=forget_the_set_up)
    assert "Allreduce" in seen and not re.search(r"gather|alltoall\b", " ".join(seen), re.I)


def test_a_step_gathers_nothing():
    on_ranks(2, collectives_on_ranks)


OTHER_BUILDS = {
    # As mpi4py-fft is when FFTW has no single precision: that extension is not there.
    "without single precision": "sys.modules['mpi4py_fft.fftw.fftwf_xfftn'] = None",
    # h5py compares this version, and refuses `locking` before 1.10.7.
    "HDF5 1.10.6": """
from mpi4py import MPI
from fraclap_mpi.storage.hdf5 import load_h5py
h5py = load_h5py()
h5py.version.hdf5_version, opened = "1.10.6", h5py.File.__init__
def refusing(*arguments, locking=None, **options):
    if locking is not None:
        raise ValueError("HDF5 version >= 1.12.1 or 1.10.x >= 1.10.7 required for file locking")
    opened(*arguments, **options)
h5py.File.__init__ = refusing
""",
}


@pytest.mark.parametrize("build", OTHER_BUILDS)
def test_other_builds_work(build):
    write(POISSON_CASE)
    run(to="plain")
    command = "from fraclap_mpi.cli.main import main\nmain(['doctor'])\n"
    command += "sys.exit(main('run case.toml -o out'.split()))"
    job = script(f"import sys\n{OTHER_BUILDS[build]}\n{command}", ranks=2)
    assert build in job.out and "FAULT" not in job.out and Path("out/solution.png").exists()
    np.testing.assert_allclose(solution(), solution("plain"), atol=1e-8)


def test_the_lower_bounds_are_no_newer_than_what_runs_here():
    modules = {
        "mpi4py-fft": "mpi4py_fft",
        "pillow": "PIL",
        "scikit-image": "skimage",
        "tomli-w": "tomli_w",
    }
    bounds = re.findall(
        r'"([\w-]+)>=([\d.]+)"', (ROOT / "pyproject.toml").read_text().partition("[project]")[2]
    )
    assert len(bounds) > 12
    for name, bound in bounds:
        version = (pytest.importorskip if name == "slepc4py" else import_module)(
            modules.get(name, name)
        ).__version__
        assert list(map(int, re.findall(r"\d+", version))) >= list(map(int, bound.split("."))), name


def test_a_failed_point_does_not_replace_a_result():
    write(POISSON_CASE)
    launcher = write('#!/bin/sh\ntest ! -e broken && exec "$@"', "launcher")
    os.chmod(launcher, 0o755)
    fraclap("scaling", "run", "case.toml", "-o", "study", "--ranks", 1, "--launcher", "./launcher")
    before = Path("study/ranks-000001.json").read_text()
    write("", "broken")
    assert "failed" in the_error(fraclap("scaling", "point", "study", 1, code=1))
    assert Path("study/ranks-000001.json").read_text() == before
