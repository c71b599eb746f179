"""The bundled examples, on coarse grids: each shows what its description says."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from support import Job, fraclap, need_slepc, run, solution, summary, write

import fraclap_mpi as fl
from fraclap_mpi.cli.example import bundled_cases


def example(name, n, **keys):
    """Run a bundled example in this process, with n intervals and other keys overridden."""
    overrides = {"grid.n": n, "solver.planning": "repeatable", **keys}
    return fl.run_case(write(bundled_cases()[name]), overrides=overrides)


@pytest.mark.mpi
def test_poisson_2d_leaves_its_results():
    write(bundled_cases()["poisson-2d"])
    fraclap("run", "case.toml", "-o", "out", "--set", "grid.n=64", "--set", "alpha=2", ranks=2)
    assert solution().max() == pytest.approx(0.294685, rel=3e-4)  # the square's torsion function
    np.testing.assert_allclose(solution(name="y"), np.linspace(-1, 1, 65)[1:-1])
    record = summary()
    assert (record["status"], record["unknowns"], record["ranks"]) == ("finished", 63**2, 2)
    assert {"setup", "solve", "io"} <= record["seconds"].keys() and "petsc4py" in record["versions"]
    assert Path("out/solution.png").stat().st_size > 10_000


def test_poisson_3d_has_order_two():
    coarse, fine = (example("poisson-3d", n).errors["l2"] for n in (24, 48))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("name", ["bubbles-2d", "bubbles-classical", "bubbles-3d"])
def test_bubbles_shrink(name):
    history = example(name, 40 if name == "bubbles-3d" else 96).diagnostics
    assert (np.diff(history["energy"]) < 0).all() and history["mass"][-1] < history["mass"][0] / 4


@pytest.mark.mpi
def test_spinodal_is_the_same_on_any_rank_count():
    result = example("spinodal", 64, **{"time.end": 0.004})
    assert result.u.min() < -0.9 and result.u.max() > 0.9
    run("--set", "grid.n=64", "--set", "time.end=0.004", ranks=3)
    np.testing.assert_allclose(solution(), result.u.local, atol=1e-5)


def test_the_exit_time_from_a_disc_matches_its_closed_form():
    """At the unit disc's centre, the mean exit time is 1/(2^α·Γ(1 + α/2)²)."""
    centre = 1 / (2**1.5 * math.gamma(1.75) ** 2)
    plain = example("exit-time", 128, **{"domain.boundary_correction": False})
    assert plain.u.max() == pytest.approx(centre, rel=0.02)
    assert example("exit-time", 128).errors["max"] < 1e-8


def test_l_shape_holds_its_data_outside():
    result = example("l-shape", 128)
    assert result.errors["max"] < 5e-4
    assert result.u.local[79, 79] == pytest.approx(math.exp(-2), rel=1e-14)


def test_the_fisher_front_grows_exponentially():
    """Its radius goes like exp(t/(d + α)) (Cabré and Roquejoffre), and the mass like the area."""
    history = example("fisher-kpp", 160).diagnostics
    earlier, later = np.interp([7, 9], history["time"], history["mass"])
    assert math.log(later / earlier) / 2 == pytest.approx(2 / 3, rel=0.1)


def test_subdiffusion_keeps_the_edges_of_the_cross():
    slow, plain = (example("subdiffusion", 16, **{"time.caputo": order}).u for order in (0.5, 1))
    assert slow(0.5, 0.125) > 1.5 * slow(0.5, 0.25) and plain(0.5, 0.125) < 1.1 * plain(0.5, 0.25)


def test_stirring_turns_the_stripe_anticlockwise():
    """At the radius ½ the vortex turns by exp(−3/4) radians in a unit of time."""
    u, angle = example("stirring", 32, **{"time.end": 3}).u, 3 * math.exp(-0.75)
    x, y = 0.5 * math.cos(angle), 0.5 * math.sin(angle)
    assert u(x, y) > 0.5 and u(-y, x) < 0.1


def test_the_closed_vessel_keeps_its_mass_and_evens_it_out():
    result = example("closed-vessel", 32)
    assert np.ptp(result.diagnostics["mass"]) < 1e-11
    assert 1.2 < result.u(1, 0) < result.u(-1, 0) < 1.6


def test_the_drum_has_the_discs_first_eigenvalue_and_a_double_second():
    need_slepc()
    values = example("drum", 64).values
    assert values[0] == pytest.approx(2.0061190, rel=1e-3)
    assert values[1] == pytest.approx(values[2], rel=1e-9) and values[3] > 1.3 * values[2]


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "peak"), [(0.12, -0.095), (0.13, 0.45)])
def test_the_3d_bubbles_merge_only_above_the_papers_radius(radius, peak):
    """The peaks are from an independent implementation."""
    case = bundled_cases()["bubbles-3d"]
    keys = {
        "parameters.radius": radius,
        "grid.n": 64,
        "time.end": 0.002,
        "output.snapshot_every": 1,
    }
    fl.run_case(write(case), "out", overrides={**keys, "solver.planning": "repeatable"})
    highest = max(snapshot.u(0.5, 0.5, 0.5) for snapshot in fl.load("out").snapshots)
    assert highest == pytest.approx(peak, abs=0.01)


def test_the_oscillator_has_the_classical_levels_at_alpha_2():
    need_slepc()
    np.testing.assert_allclose(
        example("oscillator", 32, alpha=2).values, [2, 4, 4, 6, 6, 6], atol=1e-6
    )


def test_the_ground_state_meets_pohozaevs_identity():
    """With ∫ u·Lu = ∫ u³ − ∫ u², it gives ∫ u³ = 3α/(3α − d)·∫ u²."""
    u = example("soliton", 128).u
    assert (u**3).sum() / (u**2).sum() == pytest.approx(4.5 / 2.5, rel=5e-3)


def test_tempering_raises_the_solution():
    assert example("tempered", 32).u.max() > 3 * example("tempered", 32, tempering=0).u.max()


def test_the_truncated_kernel_does_not_reach_the_other_room():
    rooms = example("truncated", 96).u
    assert abs(rooms(-1, 0)) < 1e-7 and rooms(0.5, 0) > 0.1


def test_the_variable_coefficient_makes_the_solution_lopsided():
    medium = example("variable-coefficient", 32).u
    assert medium(0.5, -0.5) > 2 * medium(0.5, 0.5)


def test_the_variable_order_makes_one_boundary_layer_steeper():
    rim = example("variable-order", 32).u
    assert rim(-0.9, 0) > 5 * rim(0.9, 0)


@pytest.mark.slow
def test_a_droplet_grows_in_3d():
    history = example("gray-scott-3d", 40, **{"time.end": 200}).diagnostics
    assert history["mass_v"][-1] > history["mass_v"][0]
    assert history["max_v"][-1] > history["max_v"][0]


@pytest.mark.slow
def test_the_notebook_goes_from_a_solve_to_a_figure():
    fraclap("example", "notebook")
    program = """if True:
        import nbclient, nbformat
        notebook = nbclient.execute(nbformat.read("notebook.ipynb", 4), timeout=100)
        for output in (o for cell in notebook.cells for o in cell.get("outputs", [])):
            print(*output.get("data", []), output.get("text", ""), output.get("name", ""))
    """
    private = {"JUPYTER_DATA_DIR": str(Path("jupyter").absolute()), "IPYTHONDIR": "."}
    Job(sys.executable, "-m", "ipykernel", "install", "--user", env=private).finish()
    job = Job(sys.executable, "-c", program, env=private).finish()
    assert job.out.count("image/png") == 2 and "stderr" not in job.out
    assert "u(0, 0) = 0.418567, and the exact value is 0.418567" in job.out
    assert Path("exit-time.pdf").exists()
