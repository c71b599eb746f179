"""Starting ranks: from a process that has used MPI, and by the wrong library's launcher."""

from pathlib import Path

import pytest
from support import FRACLAP, POISSON_CASE, Job, script, the_error, write


@pytest.mark.slow
def test_another_librarys_launcher_is_detected():
    """Such a launcher starts lone processes, and tells them its job size."""
    write(POISSON_CASE)
    command = (*FRACLAP, "run", "case.toml", "-o", "out")
    jobs = [Job(*command, env={"PMI_SIZE": "2", "PMI_RANK": str(rank)}) for rank in (0, 1)]
    first, second = (job.finish(2) for job in jobs)
    assert "each runs alone" in the_error(first) and not second.err and not Path("out").exists()


@pytest.mark.mpi
def test_mpirun_starts_from_a_process_that_has_used_mpi_as_the_manual_says():
    source = """
        import os, subprocess
        fl.Grid([(0, 1)], 4)
        subprocess.run(["mpirun", "-n", "2", "echo", "hello"], env=os.environ, check=True)
    """
    assert script(source).out.split() == ["hello", "hello"]
