"""An equation from outside the package, tests/nagumo.py, gets all that a built-in one has."""

import json
import sys

import numpy as np
import pytest
from support import TESTS, Job, column, solution, summary, the_error, write

import fraclap_mpi as fl

CASE = """
equation = "nagumo"
alpha = 1.2
grid = { box = [[-3, 3], [-2, 2]], n = 24 }
problem = { a = 0.1, initial = "a + exp(-x^2 - y^2)" }
time = { dt = 0.1, end = 1 }
"""


def nagumo(*arguments, ranks=None, code=0):
    return Job(sys.executable, TESTS / "nagumo.py", *arguments, ranks=ranks).finish(code)


@pytest.mark.mpi
def test_an_equation_in_one_file_runs_stops_and_resumes():
    nagumo("run", write(CASE), "-o", "out", "--wall-time", "0.001", ranks=2, code=75)
    assert (summary()["equation"], summary()["status"]) == ("nagumo", "stopped")
    changed = nagumo("resume", "out", "--set", "problem.a=0.2", code=2)
    assert "problem.a is 0.1 there" in the_error(changed)
    assert "resuming" in nagumo("resume", "out", ranks=3).out

    A = fl.FractionalLaplacian(fl.Grid([(-3, 3), (-2, 2)], 24), 1.2)
    start, reaction = "0.1 + exp(-x^2 - y^2)", "u*(1 - u)*(u - 0.1)"
    expected = fl.solve_reaction_diffusion(A, start, reaction, dt=0.1, end=1).u
    np.testing.assert_allclose(solution(), expected.local, atol=1e-7)
    assert column("step") == list(range(11))
    assert column("squares")[-1] == pytest.approx(expected.norm() ** 2, rel=1e-6)
    assert json.loads(nagumo("plan", "case.toml", "--json").out)["checkpoint_bytes"] == 24 * 23 * 15
