"""Strong and weak scaling studies, by `fraclap scaling`."""

import json
import os
from pathlib import Path

import pytest
from support import FRACLAP, POISSON_CASE, Job, fraclap, read_table, the_error, write


@pytest.mark.slow
def test_a_failed_point_does_not_replace_a_result():
    write(POISSON_CASE)
    launcher = write('#!/bin/sh\ntest ! -e broken && exec "$@"', "launcher")
    os.chmod(launcher, 0o755)
    fraclap("scaling", "run", "case.toml", "-o", "study", "--ranks", 1, "--launcher", "./launcher")
    before = Path("study/ranks-000001.json").read_text()
    write("", "broken")
    assert "failed" in the_error(fraclap("scaling", "point", "study", 1, code=1))
    assert Path("study/ranks-000001.json").read_text() == before


@pytest.mark.mpi
def test_a_scaling_study_marks_failed_and_oversubscribed_points():
    """The study is held to one core, so that two ranks are too many on any machine."""
    write(POISSON_CASE.replace("n = 24", "n = 3").replace("0.5]", "1]"))
    one_core = ("taskset", "--cpu-list", min(os.sched_getaffinity(0)))
    unbound = {  # or Open MPI 4 and 5 would move the ranks to cores of their own choice
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
    }
    study = ("scaling", "run", "case.toml", "-o", "a study", "--ranks", 1, 2, 3)
    out = Job(*one_core, *FRACLAP, *study, env=unbound).finish(code=1).out
    rows = read_table("a study/report.csv")
    assert [row["status"] for row in rows] == ["finished", "oversubscribed", "failed"]
    assert [row["efficiency"] for row in rows] == ["1.0", "", ""] and "counts that work" in out
    record = json.loads(Path("a study/ranks-000001.json").read_text())
    assert {"setup", "fft", "communication", "preconditioner", "io"} <= record["seconds"].keys()
    assert record["memory"]["peak_rank"] > 0 and record["hardware"]["cores"] == 1
    assert "not empty" in the_error(
        fraclap("scaling", "run", "case.toml", "-o", "a study", "--ranks", 1, code=2)
    )


@pytest.mark.slow
def test_a_weak_study_keeps_the_unknowns_per_rank():
    options = ("--weak", "--slurm", "--no-submit", "--set", "grid.n=1000")
    fraclap("scaling", "run", write(POISSON_CASE), "-o", "study", "--ranks", 2, 4, 8, *options)
    assert json.loads(Path("study/study.json").read_text())["n"] == {
        "2": 1000,
        "4": 1400,
        "8": 2000,
    }
    assert "--ntasks=8" in Path("study/ranks-000008.sbatch").read_text()
    assert fraclap("scaling", "report", "study").out.count("never ran") == 3
