import os
from types import CodeType

import pytest
from hypothesis import HealthCheck, settings

from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.storage.hdf5 import load_h5py

# Leave for Open MPI to run as root, as in containers, and on more ranks than cores.
os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
    OMPI_MCA_mpi_yield_when_idle="1",
    SLURM_CONF=os.devnull,  # without one, SLURM's commands look for a controller through DNS
)
STARTS_PROCESSES = {"Job", "fraclap", "run", "script", "on_ranks", "launch", "two_hosts"}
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


@pytest.fixture(autouse=True, scope="session")
def private_plan_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
    def names_in(code):
        nested = (names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType))
        return set(code.co_names).union(*nested)

    def is_slow(item):
        names = names_in(item.function.__code__) if hasattr(item, "function") else ()
        return item.get_closest_marker("slow") or STARTS_PROCESSES.intersection(names)

    if config.getoption("--quick"):
        items[:] = [item for item in items if not is_slow(item)]


def pytest_configure(config):
    """Before a test's library loads h5py without MPI. A process that starts workers must not."""
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        MPI.COMM_WORLD.Barrier()
        load_h5py()
