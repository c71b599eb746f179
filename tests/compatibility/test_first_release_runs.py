"""Run directories that the first release wrote, in data/format-1, still load and resume.

Never regenerate them: add new ones for a new version of the format.
"""

import shutil

import numpy as np
import pytest
from support import TESTS, fraclap, need_slepc, solution

import fraclap_mpi as fl
from fraclap_mpi.storage.hdf5 import open_file

SQUARE = [(-1, 1)] * 2


@pytest.mark.mpi
@pytest.mark.parametrize("by_script", [False, True])
def test_a_stored_run_goes_on_with_the_nodes_that_it_began_with(by_script):
    """The first release stopped it after one step, with the edge's nodes inside on one side."""
    shutil.copytree(TESTS / "data" / "format-1" / "lopsided", "out")
    with open_file("out/checkpoints/step-0000000001.h5") as file:
        mask = file["inside"][...]
    assert (mask != mask[::-1]).any()
    grid, stepping = fl.Grid(SQUARE, 20), {"dt": 0.1, "end": 0.3}
    source = np.broadcast_to(grid.coordinates[0] > 0.2, grid.shape)
    expected = fl.solve_reaction_diffusion(
        fl.FractionalLaplacian(grid, 1.5, domain=mask), 1, source, **stepping
    )
    if by_script:
        A = fl.FractionalLaplacian(grid, 1.5, domain=lambda x, y: (abs(x) < 0.3) & (abs(y) < 0.3))
        fl.solve_reaction_diffusion(A, 1, lambda u, x, y: x > 0.2, output="out", **stepping)
    else:
        fraclap("resume", "out", "--wall-time", "0.001", ranks=3, code=75)
        fraclap("resume", "out", "--no-plot")
    np.testing.assert_allclose(solution(), expected.u, atol=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["allen-cahn", "poisson", "eigen"])
def test_directories_of_format_version_1_still_resume(name):
    """The reference is a fresh run of the stored case."""
    if name == "eigen":
        need_slepc()
    shutil.copytree(TESTS / "data" / "format-1" / name, "out")
    assert "stopped" in fraclap("status", "out").out
    assert "resuming" in fraclap("resume", "out", ranks=2).out
    fl.run_case("out/case.toml", "fresh")
    np.testing.assert_allclose(solution(), solution("fresh"), atol=1e-7)


@pytest.mark.parametrize("name", ["allen-cahn", "poisson", "eigen"])
def test_load_opens_format_version_1(name):
    shutil.copytree(TESTS / "data" / "format-1" / name, "out")
    with open_file("out/checkpoints/step-0000000001.h5") as file:
        np.testing.assert_array_equal(fl.load("out").u, file["u"])
