import math
from pathlib import Path

import numpy as np
import pytest
from support import fraclap, run, solution, summary, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.cli.example import bundled


def example(name, n, **keys):
    overrides = {"grid.n": n, "solver.planning": "repeatable", **keys}
    return fl.run_case(write(bundled()[name]), overrides=overrides)


def test_listing_and_writing():
    listed = fraclap("example").out
    assert all(name in listed for name in bundled()) and len(bundled()) == 20
    fraclap("example", "drum")
    Path("drum.toml").write_text("edited")
    assert "exists" in the_error(fraclap("example", "drum", code=2))
    assert "Did you mean 'drum'" in the_error(fraclap("example", "drums", code=2))


def test_poisson_2d_leaves_its_results():
    write(bundled()["poisson-2d"])
    fraclap("run", "case.toml", "-o", "out", "--set", "grid.n=64", "--set", "alpha=2", ranks=2)
    assert solution().max() == pytest.approx(0.294685, rel=3e-4)  # the square's torsion function
    np.testing.assert_allclose(solution(name="y"), np.linspace(-1, 1, 65)[1:-1])
    record = summary()
    assert (record["status"], record["unknowns"], record["ranks"]) == ("finished", 63**2, 2)
    assert {"setup", "solve", "io"} <= record["seconds"].keys() and "petsc4py" in record["versions"]
    assert Path("out/solution.png").stat().st_size > 10_000


def test_poisson_3d():
    coarse, fine = (example("poisson-3d", n).errors["l2"] for n in (24, 48))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("name", ["bubbles-2d", "bubbles-classical", "bubbles-3d"])
def test_bubbles_shrink(name):
    history = example(name, 40 if name == "bubbles-3d" else 96).diagnostics
    assert (np.diff(history["energy"]) < 0).all() and history["mass"][-1] < history["mass"][0] / 4


def test_spinodal_is_the_same_on_any_rank_count():
    result = example("spinodal", 64, **{"time.end": 0.004})
    assert result.u.min() < -0.9 and result.u.max() > 0.9
    run("--set", "grid.n=64", "--set", "time.end=0.004", ranks=3)
    np.testing.assert_allclose(solution(), result.u.local, atol=1e-5)


def test_exit_time():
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
    mass = example("fisher-kpp", 160).diagnostics["mass"]
    assert math.log(mass[90] / mass[70]) / 2 == pytest.approx(2 / 3, rel=0.1)


def test_drum():
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    values = example("drum", 64).values
    assert values[0] == pytest.approx(2.0061190, rel=1e-3)
    assert values[1] == pytest.approx(values[2], rel=1e-9) and values[3] > 1.3 * values[2]


@pytest.mark.parametrize(("radius", "peak"), [(0.12, -0.095), (0.13, 0.45)])
def test_the_3d_bubbles_merge_only_above_the_papers_radius(radius, peak):
    """The peaks are from an independent implementation."""
    case = bundled()["bubbles-3d"]
    keys = {
        "parameters.radius": radius,
        "grid.n": 64,
        "time.end": 0.002,
        "output.snapshot_every": 1,
    }
    fl.run_case(write(case), "out", overrides={**keys, "solver.planning": "repeatable"})
    ours = max(snapshot.u(0.5, 0.5, 0.5) for snapshot in fl.load("out").snapshots)
    assert ours == pytest.approx(peak, abs=0.01)


def test_the_oscillator_has_the_classical_levels_at_alpha_2():
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    np.testing.assert_allclose(
        example("oscillator", 32, alpha=2).values, [2, 4, 4, 6, 6, 6], atol=1e-6
    )


def test_the_ground_state_meets_pohozaevs_identity():
    """With ∫ u·Lu = ∫ u³ − ∫ u², it gives ∫ u³ = 3α/(3α − d)·∫ u²."""
    u = example("soliton", 128).u
    assert (u**3).sum() / (u**2).sum() == pytest.approx(4.5 / 2.5, rel=5e-3)


def test_the_other_operators_show_what_they_say():
    assert example("tempered", 32).u.max() > 3 * example("tempered", 32, tempering=0).u.max()
    rooms = example("truncated", 96).u
    assert abs(rooms(-1, 0)) < 1e-7 and rooms(0.5, 0) > 0.1
    medium = example("variable-coefficient", 32).u
    assert medium(0.5, -0.5) > 2 * medium(0.5, 0.5)
    rim = example("variable-order", 32).u
    assert rim(-0.9, 0) > 5 * rim(0.9, 0)


@pytest.mark.slow
def test_a_droplet_grows_in_3d():
    history = example("gray-scott-3d", 40, **{"time.end": 200}).diagnostics
    assert history["mass_v"][-1] > history["mass_v"][0]
    assert history["max_v"][-1] > history["max_v"][0]
