"""Settings for all tests: the environment, --quick, and a check of the markers.

pyproject.toml lists the markers. A test without one runs in this process alone, and is quick.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.storage.hdf5 import load_h5py

# Permission for Open MPI to run as root, as in containers, and on more ranks than cores.
os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
    OMPI_MCA_mpi_yield_when_idle="1",
    # Ranks on one host need only shared memory. Open MPI 5 also tries TCP, and on some networks
    # warns about it on stderr, where tests expect silence. scripts/hosts names its own transports.
    OMPI_MCA_btl="self,vader",
    SLURM_CONF=os.devnull,  # without one, SLURM's commands look for a controller through DNS
)
TESTS = Path(__file__).resolve().parent
NOT_QUICK = {"slow", "mpi", "slurm", "root"}
collect_ignore = ["nagumo.py"]  # importing it registers an equation
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def markers_of(item):
    return {marker.name for marker in item.iter_markers()}


@pytest.fixture(autouse=True, scope="session")
def private_plan_cache(tmp_path_factory):
    """Keep FFTW's measured plans away from the user's cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def processes_need_a_marker(request, monkeypatch):
    """Fail a test that starts a process, or mpirun, without the marker that says so."""
    markers, start = markers_of(request.node), subprocess.Popen.__init__

    def checked_start(process, args, *arguments, **options):
        if is_called_by_this_project():
            is_mpirun = isinstance(args, list | tuple) and "mpirun" in args
            if is_mpirun and not markers & {"mpi", "slurm"}:
                pytest.fail("This test starts mpirun, so mark it with @pytest.mark.mpi.")
            if not markers & NOT_QUICK:
                pytest.fail("This test starts a process, so mark it with @pytest.mark.slow.")
        start(process, args, *arguments, **options)

    monkeypatch.setattr(subprocess.Popen, "__init__", checked_start)


def is_called_by_this_project():
    """Whether a test or the package called subprocess, and not a library that looks for fonts."""
    frame = sys._getframe()
    while frame.f_globals["__name__"] in (__name__, "subprocess"):
        frame = frame.f_back
    caller = Path(frame.f_code.co_filename).resolve()
    return caller.is_relative_to(TESTS) or frame.f_globals["__name__"].startswith("fraclap_mpi")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests without a marker")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[i for i in items if markers_of(i) & NOT_QUICK])
        items[:] = [item for item in items if not markers_of(item) & NOT_QUICK]


def pytest_configure(config):
    """Start MPI and load h5py, before a test's library loads h5py without MPI.

    The process that starts xdist's workers must not, since they would inherit its MPI.
    """
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        MPI.COMM_WORLD.Barrier()
        load_h5py()
