"""conftest.py fails a test whose markers hide that it starts processes."""

import subprocess

import pytest
from support import Job


@pytest.mark.parametrize("start", [Job, subprocess.run])
def test_a_test_without_a_marker_cannot_start_a_process(start):
    with pytest.raises(pytest.fail.Exception, match=r"mark\.slow"):
        start("true")


@pytest.mark.slow
def test_a_test_without_the_mpi_marker_cannot_start_ranks():
    with pytest.raises(pytest.fail.Exception, match=r"mark\.mpi"):
        Job("true", ranks=2)
