import csv
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import (
    FRACLAP,
    POISSON_CASE,
    ROOT,
    TIME_CASE,
    Job,
    fraclap,
    run,
    script,
    summary,
    the_error,
    write,
)

import fraclap_mpi as fl
from fraclap_mpi.runs.plots import drawing as pictures
from fraclap_mpi.studies import paper


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_verify_passes():
    out = fraclap("verify", ranks=3).out
    assert out.count("Table 5") == 18 and "MISMATCH" not in out and out.count("checks match") == 1
    assert len(paper.entries()) == 90


def test_verify_fails_on_a_wrong_operator():
    source = """
        from fraclap_mpi.cli.main import main
        from fraclap_mpi.operator.stencils import duo_zhang
        from fraclap_mpi.studies import verify
        right = duo_zhang._face_integral
        duo_zhang._face_integral = lambda ndim, power: 1.01 * right(ndim, power)
        verify.closed_forms.checks = list
        raise SystemExit(main(["verify"]))
    """
    job = script(source, code=1)
    assert "MISMATCH" in job.out and "do not match" in the_error(job)


def test_a_check_leaves_out_ranks_that_its_grid_cannot_take():
    source = """
        from fraclap_mpi.studies.checks import on_cubes
        print(on_cubes(2, 3, lambda cube: cube(3).comm.size))
    """
    assert "".join(script(source, ranks=3).out.split()) == "222"


def test_convergence_with_an_exact_solution_on_the_l_shape():
    fraclap("example", "l-shape")
    fraclap("convergence", "l-shape.toml", "--n", 64, 128, 256, "-o", "study", ranks=2)
    last = table("study/convergence.csv")[-1]
    assert [float(last["max_order"]), float(last["l2_order"])] == pytest.approx([2, 2], abs=0.1)
    assert Image.open("study/convergence.png").width > 300


def test_convergence_by_differences_in_space_and_time():
    write(POISSON_CASE.replace("1.5", "1").replace('"1 + x^2 - y"', "1").replace("0.5]", "1]"))
    fraclap("convergence", "case.toml", "--n", 32, 64, 128, "-o", "space", ranks=3)
    ours = [float(row["max_difference"]) for row in table("space/convergence.csv")]
    assert ours == pytest.approx([1.631e-2, 1.155e-2], rel=1e-3)  # the paper's Table 5
    assert "share nodes" in the_error(fraclap("convergence", "case.toml", "--n", 8, 12, 16, code=2))
    fraclap("convergence", write(TIME_CASE), "--dt", 1e-3, 5e-4, 2.5e-4, "-o", "time")
    assert float(table("time/convergence.csv")[-1]["l2_order"]) == pytest.approx(2, abs=0.1)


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
    rows = table("a study/report.csv")
    assert [row["status"] for row in rows] == ["finished", "oversubscribed", "failed"]
    assert [row["efficiency"] for row in rows] == ["1.0", "", ""] and "counts that work" in out
    record = json.loads(Path("a study/ranks-000001.json").read_text())
    assert {"setup", "fft", "communication", "preconditioner", "io"} <= record["seconds"].keys()
    assert record["memory"]["peak_rank"] > 0 and record["hardware"]["cores"] == 1
    assert "not empty" in the_error(
        fraclap("scaling", "run", "case.toml", "-o", "a study", "--ranks", 1, code=2)
    )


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


def plan(ranks, *settings):
    sets = [word for setting in settings for word in ("--set", setting)]
    return json.loads(fraclap("plan", "case.toml", "--ranks", ranks, "--json", *sets).out)


def test_a_plan_for_a_cluster_needs_no_mpi_and_no_memory():
    write(POISSON_CASE.replace("[-1, 0.5]", "[-1, 1], [-1, 1]").replace("n = 24", "n = 2048"))
    source = """
        import sys
        from fraclap_mpi.cli.main import main
        from fraclap_mpi.parallel.machine import peak_memory
        assert main(["plan", "case.toml", "--ranks", "4096"]) == 0
        assert "mpi4py.MPI" not in sys.modules and peak_memory() < 2**27
    """
    out = script(source).out
    assert "64 x 64 x 1 (pencil)" in out and "128 GiB" in out and "64-bit" in out


def test_the_plans_traffic_is_what_open_mpi_counts(monkeypatch):
    if "monitoring" not in Job("sh", "-c", "ompi_info || true").finish().out:
        pytest.skip("this MPI has no monitor")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "scripts"), prepend=os.pathsep)
    program = "from benchmarks.whole_runs import traffic; print(*traffic(4, 3, 70, 'pencil'))"
    counted = list(map(int, Job(sys.executable, "-c", program).finish().out.split()))
    write(POISSON_CASE.replace("[-1, 0.5]", "[-1, 1], [-1, 1]"))
    model = plan(4, "grid.n=70", "grid.decomposition=pencil")
    assert [model["bytes"], model["messages"]] == counted


def test_the_plans_checkpoint_size():
    write(TIME_CASE.replace("n = 40", "n = 200").replace("end = 0.01", "end = 0"))
    fl.run_case("case.toml", "out")
    size = Path("out/checkpoints/step-0000000000.h5").stat().st_size
    assert plan(1)["checkpoint_bytes"] == pytest.approx(size, rel=0.03)


def test_plot_needs_only_the_directory():
    write(TIME_CASE)
    for name, alpha in (("a", 1.5), ("b", 0.7)):
        fl.run_case("case.toml", name, overrides={"alpha": alpha})
    os.remove("case.toml")
    source = """
        import sys
        from fraclap_mpi.cli.main import main
        assert main(["plot", "a", "b", "--animate", "-o", "both"]) == 0
        assert not {"mpi4py.MPI", "petsc4py"} & set(sys.modules)
    """
    drawn = [Path(line).name for line in script(source).out.split()]
    assert drawn == ["solution.png", "diagnostics.png", "snapshots.png", "snapshots.gif"]
    assert Image.open("both/snapshots.gif").n_frames == 6


@pytest.mark.parametrize("ndim", [1, 3])
def test_an_unfinished_run_is_drawn_from_its_newest_state(ndim):
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * ndim, 12), 1, domain=fl.Ball([0] * ndim, 0.9))
    output = fl.Output("out", snapshot_every=1)
    fl.solve_reaction_diffusion(
        A, 1, dt=0.1, end=9, observer=lambda step: step.step == 2, output=output
    )
    drawn = {path.name: np.asarray(Image.open(path)) for path in pictures.plot(["out"])}
    assert ("isosurface.png" in drawn) == (ndim == 3)
    assert all(
        np.ptp(pixels[..., :3], axis=2).max() > 100 for pixels in drawn.values()
    )  # has colour


def test_a_map_has_x_to_the_right_and_y_up():
    fl.Grid([(0, 1)] * 2, 32).field("x > 0.5 and y < 0.25").plot("u.png")
    red, green, blue = np.asarray(Image.open("u.png").convert("RGB"), int).transpose(2, 0, 1)
    rows, columns = np.nonzero((red > 240) & (green > 220) & (blue < 60))
    assert np.median(rows) > 0.65 * red.shape[0] and np.median(columns) > 0.5 * red.shape[1]


@pytest.mark.parametrize("ndim", [2, 3])
def test_vtk_reads_the_snapshots_with_the_right_axes(ndim):
    formula = " + ".join(["x", "10*y", "100*z"][:ndim])
    A = fl.FractionalLaplacian(fl.Grid([(0, 1), (1, 1.75), (2, 2.5)][:ndim], 8), 1)
    fl.solve_reaction_diffusion(
        A, formula, dt=0.1, end=0.25, output=fl.Output("out", snapshot_every=2)
    )
    # In a process of its own, since VTK brings another HDF5.
    source = """
        import json
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
        from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
        reader = vtkXdmfReader()
        reader.SetFileName("out/snapshots.xdmf")
        reader.UpdateInformation()
        times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
        reader.UpdateTimeStep(0.0)
        mesh = reader.GetOutputDataObject(0)
        arrays = mesh.GetPoints().GetData(), mesh.GetPointData().GetArray("u")
        lists = [vtk_to_numpy(array).tolist() for array in arrays]
        print(json.dumps([times, mesh.GetNumberOfCells(), *lists]))
    """
    times, cells, points, u = json.loads(script(source).out)
    assert times == [0, 0.2, 0.25] and cells == np.prod(np.subtract(A.grid.shape, 1))
    assert len(u) == A.grid.size
    np.testing.assert_allclose(u, np.array(points) @ [1, 10, 100], rtol=1e-6)


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_bar_on_a_terminal_and_lines_in_a_log(ranks):
    write(TIME_CASE)
    job = run(ranks=ranks)
    assert "step 20/20" in job.out and "20/20 |" not in job.out + job.err
    launcher = ["mpirun", "-n", "2"] if ranks else []
    command = [*launcher, *FRACLAP, "run", "case.toml", "-o", "again", "--no-plot"]
    shown = Job(sys.executable, "-c", f"import pty; pty.spawn({command!r})").finish().out
    assert "20/20 |" in shown and "left" in shown and summary("again")["status"] == "finished"


def test_doctor():
    out = fraclap("doctor", ranks=2).out
    assert out.count("MPI library") == 1 and "2 rank(s)" in out and "FAULT" not in out
    stranger = Path(write("#!/bin/sh\necho 'HYDRA build details'", "mpirun"))
    stranger.chmod(0o755)
    if "Open MPI" in out:
        out = fraclap("doctor", code=1, env={"PATH": f"{Path.cwd()}:{os.environ['PATH']}"}).out
        assert "FAULT launcher" in out and "first on the PATH" in out
