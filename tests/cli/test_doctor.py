"""`fraclap doctor`, which checks an installation."""

import os
from pathlib import Path

import pytest
from mpi4py import MPI
from support import fraclap, write


@pytest.mark.slow
def test_doctor_says_whether_the_kernel_is_built(tmp_path):
    unbuilt = {"FRACLAP_KERNELS": str(tmp_path)}
    assert "compiled, with" in fraclap("doctor").out
    assert "kernel is not built" in fraclap("doctor", env=unbuilt).out


@pytest.mark.mpi
def test_doctor_reports_once_and_finds_no_fault_on_two_ranks():
    out = fraclap("doctor", ranks=2).out
    assert out.count("MPI library") == 1 and "2 rank(s)" in out and "FAULT" not in out


@pytest.mark.slow
def test_doctor_finds_the_launcher_of_another_mpi_library():
    if "Open MPI" not in MPI.Get_library_version():
        pytest.skip("the stand-in launcher is foreign to Open MPI only")
    stranger = Path(write("#!/bin/sh\necho 'HYDRA build details'", "mpirun"))
    stranger.chmod(0o755)
    out = fraclap("doctor", code=1, env={"PATH": f"{Path.cwd()}:{os.environ['PATH']}"}).out
    assert "FAULT launcher" in out and "first on the PATH" in out
