"""The collectives that a time step calls, which must scale to many ranks."""

import re
import sys

import pytest
from mpi4py import MPI
from support import on_ranks

import fraclap_mpi as fl


def collectives_on_ranks():
    """Record the names of MPI's methods in each function that a time step calls."""

    def note(frame, event, _):
        # A profiler does not see calls into mpi4py 4, so take the names that the caller uses.
        if event == "call":
            used.extend(name for name in frame.f_code.co_names if hasattr(MPI.Intracomm, name))

    def forget_the_set_up(step):
        if step.step > 0:
            seen.extend(used)
        used.clear()

    used, seen = [], []
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 16), 1)
    sys.setprofile(note)
    fl.solve_allen_cahn(A, "x", delta=1, dt=0.1, end=0.3, output="out", observer=forget_the_set_up)
    assert "Allreduce" in seen and not re.search(r"gather|alltoall\b", " ".join(seen), re.I)


@pytest.mark.mpi
def test_a_step_gathers_nothing():
    on_ranks(2, collectives_on_ranks)
