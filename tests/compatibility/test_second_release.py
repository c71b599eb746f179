"""Programs, stopped runs and pickles of the second release, commit 7152ef2, keep working.

That commit, unmodified, wrote everything in `data/second-release`. Nothing there is ever
regenerated or changed to get a pass. The runs were stored without their logs, locks and older
checkpoints. Their input files' folder was replaced by one that does not exist, so a run that
resumes must use its own copies.
"""

import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.path import Path as Outline
from second_release_program import described, digest, measured, stored
from support import (
    TESTS,
    Job,
    assert_kept,
    assert_signatures_kept,
    fraclap,
    need_slepc,
    on_ranks,
    summary,
)

import fraclap_mpi as fl

DATA = TESTS / "data" / "second-release"
PRINTED, RUNS, PICKLES = (
    json.loads((DATA / f"{name}.json").read_text()) for name in ("printed", "runs", "pickles")
)


def program_output(*parts, ranks=None):
    """Run parts of the frozen program on this version, and return what they print."""
    job = Job(sys.executable, TESTS / "second_release_program.py", *parts, ranks=ranks)
    return json.loads(job.finish().out)


@pytest.mark.slow
def test_arguments_keep_their_names_places_and_defaults():
    assert_signatures_kept(program_output("signatures")["signatures"], PRINTED["signatures"])


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [None, 3])
def test_functions_give_the_released_numbers(ranks):
    need_slepc()
    parts = ("fields", "pictures", "files", "operators", "solvers", "copies")
    now = program_output(*parts, ranks=ranks)
    assert_kept(now, without_adaptive_runs({part: PRINTED[part] for part in parts}), "")
    for name, tolerance in (("adaptive allen-cahn", 1e-3), ("adaptive", 1e-2)):
        result, then = now["solvers"][name], PRINTED["solvers"][name]
        assert result["u"][1] == pytest.approx(then["u"][1], rel=tolerance)
        assert (result["time"], result["columns"]) == (then["time"], then["columns"])


@pytest.mark.mpi
@pytest.mark.parametrize("part", ["commands", "environment"])
def test_commands_case_keys_and_variables_give_the_released_numbers(part):
    need_slepc()
    assert_kept(program_output(part)[part], without_adaptive_runs(PRINTED[part]), part)


def without_adaptive_runs(recorded):
    """Steps that follow a tolerance may be other ones. Their results have tests of their own."""
    if not isinstance(recorded, dict):
        return recorded
    return {
        k: without_adaptive_runs(v) for k, v in recorded.items() if not k.startswith("adaptive")
    }


def state_of(run):
    """What `fl.load` shows of a run."""
    return {
        "state": [run.summary["status"], run.finished, run.time],
        "fields": {name: digest(run[name]) for name in run.summary.get("species", ["u"])},
        "diagnostics": measured(run.diagnostics),
        "snapshots": [
            [snapshot.step, snapshot.time, digest(snapshot.u)] for snapshot in run.snapshots
        ],
    }


def scripted_run(output):
    """The call that began the run "script". Of its functions, the directory has only samples."""
    A = fl.FractionalLaplacian(
        fl.Grid([(-1, 1), (-1, 0.75)], 8),
        lambda x, y: 1.2 + 0.2 * x,
        domain=lambda x, y: x + y < 0.6,
        coefficient=lambda x, y: 2 + np.tanh(y),
    )
    species = {
        "u": {"initial": lambda x, y: 1 + x * y, "reaction": lambda u, v: -u * v},
        "v": {
            "initial": 1,
            "reaction": lambda u, v, t: u - v + t,
            "far_field": lambda x, y, t: t / (1 + x**2 + y**2),
        },
    }
    fl.solve_reaction_diffusion(A, species=species, dt=0.02, end=0.12, rtol=1e-12, output=output)


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_loads(name):
    shutil.copytree(DATA / "runs" / name, "out")
    assert_kept(state_of(fl.load("out")), RUNS[name]["stopped"], name)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", without_adaptive_runs(RUNS))
def test_a_stopped_run_resumes_and_ends_as_if_never_stopped(name, ranks):
    if name.startswith("eigen"):
        need_slepc()
    shutil.copytree(DATA / "runs" / name, "out")
    if name == "script":
        on_ranks(ranks, scripted_run, "out")
    else:
        fraclap("resume", "out", "--no-plot", ranks=ranks)
    assert "resuming" in Path("out/run.log").read_text()
    assert summary()["ranks"] == ranks and not list(Path("out").rglob("*.damaged"))
    assert_kept(stored("out"), RUNS[name]["uninterrupted"], name)


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "ranks"), [("adaptive", 1), ("adaptive-system", 3)])
def test_a_stopped_adaptive_run_resumes_and_ends_with_no_larger_error(name, ranks):
    for directory, settings in (("out", []), ("exact", ["--set", "time.tolerance=1e-8"])):
        shutil.copytree(DATA / "runs" / name, directory)
        assert "resuming" in fraclap("resume", directory, "--no-plot", *settings, ranks=ranks).out
    now, exact, then = stored("out"), stored("exact"), RUNS[name]["uninterrupted"]
    assert_kept(now, {key: then[key] for key in ("status", "time", "layout")}, name)
    for species in then.get("species", ["u"]):
        errors = [np.subtract(run[species][1:], exact[species][1:]) for run in (now, then)]
        assert np.linalg.norm(errors[0]) <= np.linalg.norm(errors[1])


@pytest.mark.slow
@pytest.mark.parametrize("directory", ["format-1/allen-cahn", "second-release/runs/system"])
def test_a_run_stored_as_version_0_1_0_resumes_under_todays_version(directory):
    shutil.copytree(TESTS / "data" / directory, "out")
    assert summary()["versions"]["fraclap_mpi"] == "0.1.0" != fl.__version__
    assert "resuming" in fraclap("resume", "out", "--no-plot").out
    assert summary()["status"] == "finished"
    assert summary()["versions"]["fraclap_mpi"] == fl.__version__


def contents(thing):
    """What a user can see of an object, as lists and tables of numbers and text."""

    def attributes(*names):
        return {name: contents(getattr(thing, name)) for name in names}

    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, list | tuple):
        return [contents(item) for item in thing]
    if isinstance(thing, dict):
        return {key: contents(value) for key, value in thing.items()}
    if isinstance(thing, np.ndarray | np.generic | complex):
        return digest(thing)
    if isinstance(thing, Path):
        return str(thing)
    if isinstance(thing, fl.FraclapError):
        kinds = (fl.InputError, fl.ConvergenceError, fl.StorageError, fl.Interrupted, TypeError)
        return [str(thing), thing.exit_code, [isinstance(thing, kind) for kind in kinds]]
    if isinstance(thing, fl.Field):
        in_use = [str(thing.dtype), digest(2 * thing + 1), digest(thing(0.1, -0.2))]
        return [in_use, attributes("local", "grid", "inside", "boundary", "far_field")]
    if isinstance(thing, fl.FractionalLaplacian):
        product = thing @ thing.grid.field("cos(x) + y")
        return [digest(product), attributes("grid", "alpha", "gamma")]
    for kind, names in {
        "Grid": "box n h shape local_shape",
        "Ball": "center radius radii",
        "Ellipsoid": "center radii",
        "Polygon": "vertices holes",
        "FieldFile": "path dataset axes",
        "Output": "directory snapshot_every checkpoint_every checkpoint_seconds keep_checkpoints"
        " wall_seconds overwrite snapshot_times",
        "Solution": "u iterations residual errors trivial",
        "Eigenpairs": "values functions iterations residual",
        "Evolution": "u time steps iterations finished diagnostics errors species",
        "Step": "step time diagnostics u species",
    }.items():
        if isinstance(thing, getattr(fl, kind)):
            by_name = described(thing) if kind in ("Evolution", "Step") else None
            return [kind, attributes(*names.split()), by_name]
    if hasattr(thing, "snapshots"):
        return state_of(thing)
    if hasattr(thing, "step"):  # a snapshot
        return attributes("step", "time", "u")
    # The surface of an STL file has no public name, but serves as a domain.
    return contents(fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 3, 6), 1, domain=thing))


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_loads_with_its_values(name):
    shutil.copytree(DATA / "runs" / "system", "out")  # a loaded run points to its directory
    thing = pickle.loads((DATA / "pickles" / f"{name}.pickle").read_bytes())
    expected = PICKLES[name]
    if name == "field-on-polygon":
        # The point (0.1, −0.2) lies 0.1 deep in the polygon's hole, where u is 0 by definition.
        # The release interpolated 0.013 there from nodes of the domain.
        assert Outline(thing.boundary.holes[0]).contains_point((0.1, -0.2))
        expected = [[*expected[0][:2], digest(0.0)], *expected[1:]]
    assert_kept(contents(thing), expected, name)


def test_fields_with_an_extra_layer_of_nodes_open_whole():
    """That release gave the shape (19, 10) to a box of 0.6 × 0.3 in map coordinates, at n = 20."""
    folder = shutil.copytree(TESTS / "data" / "second-release-far-box", Path("far"))
    for u in fl.load(folder).u, pickle.loads((folder / "u.pickle").read_bytes()):
        assert u.shape == (19, 10)
        assert u.local.sum() == pytest.approx(5.041411034408057, rel=1e-14)
