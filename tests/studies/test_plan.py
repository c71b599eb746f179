"""`fraclap plan`, which predicts a run's layout, memory and traffic without running it."""

import json
import os
import sys
from pathlib import Path

import pytest
from support import POISSON_CASE, ROOT, TIME_CASE, Job, fraclap, overrides, script, write

import fraclap_mpi as fl
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cli.example import bundled_cases
from fraclap_mpi.studies.plan import describe, plan
from fraclap_mpi.transforms.compiled import library


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "name", "memory"),
    [(16, "128-bit vectors", 185), (32, "AVX2", 201), (64, "AVX-512", 222), (None, "FFTW", 318)],
)
def test_the_plan_names_the_vectors_that_its_numbers_hold_for(width, name, memory, monkeypatch):
    """A plan runs no kernel, so any processor can stand in for any other."""
    monkeypatch.setattr(library, "widths", lambda: [w for w in library.WIDTHS if w <= (width or 0)])
    model = plan(Case.read(write(bundled_cases()["poisson-3d"]), {"grid.n": 2048}), 4096)
    assert model["vector_bytes"] == width
    assert name in describe(model) and f"{memory} MiB, plus" in describe(model)


@pytest.mark.slow
@pytest.mark.parametrize("widths", [[16], [32, 16], [64, 32, 16]])
def test_the_plan_tells_when_ranks_would_idle_in_the_kernel(widths, monkeypatch):
    monkeypatch.setattr(library, "widths", lambda: widths)
    case = Case.read(write(bundled_cases()["poisson-3d"]), {"grid.n": 512})
    assert plan(case, 511)["transform_balance"] == 256 / 511  # blocks of two frequencies
    assert "pencil" in describe(plan(case, 511)).splitlines()[-1]
    assert plan(case, 64)["transform_balance"] == 1 and "note" not in describe(plan(case, 64))


def plan_as_json(ranks, *settings):
    return json.loads(
        fraclap("plan", "case.toml", "--ranks", ranks, "--json", *overrides(*settings)).out
    )


@pytest.mark.slow
def test_a_plan_for_a_cluster_needs_no_mpi_and_no_memory():
    write(POISSON_CASE.replace("[-1, 0.5]", "[-1, 1], [-1, 1]").replace("n = 24", "n = 2048"))
    source = """
        import sys
        from fraclap_mpi.cli.main import main
        from fraclap_mpi.parallel.machine import peak_memory
        assert main(["plan", "case.toml", "--ranks", "4096"]) == 0
        assert main(["plan", "case.toml", "--nodes", "16", "--cores", "16"]) == 0
        assert "mpi4py.MPI" not in sys.modules and peak_memory() < 2**27
    """
    out = script(source).out
    assert "64 x 64 x 1 (pencil)" in out and "128 GiB" in out and "64-bit" in out
    assert "limited by" in out and "OMP_NUM_THREADS=" in out


@pytest.mark.mpi
def test_the_plans_traffic_is_what_open_mpi_counts(monkeypatch):
    if "monitoring" not in Job("sh", "-c", "ompi_info || true").finish().out:
        pytest.skip("this MPI has no monitor")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "scripts"), prepend=os.pathsep)
    program = "from benchmarks.whole_runs import traffic; print(*traffic(4, 3, 70, 'pencil'))"
    counted = list(map(int, Job(sys.executable, "-c", program).finish().out.split()))
    write(POISSON_CASE.replace("[-1, 0.5]", "[-1, 1], [-1, 1]"))
    model = plan_as_json(4, "grid.n=70", "grid.decomposition=pencil")
    assert [model["bytes"], model["messages"]] == counted


@pytest.mark.slow
def test_the_plans_checkpoint_size_is_that_of_a_real_one():
    write(TIME_CASE.replace("n = 40", "n = 200").replace("end = 0.01", "end = 0"))
    fl.run_case("case.toml", "out")
    size = Path("out/checkpoints/step-0000000000.h5").stat().st_size
    assert plan_as_json(1)["checkpoint_bytes"] == pytest.approx(size, rel=0.03)
