"""Other builds and versions of the libraries that the package needs."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from support import POISSON_CASE, ROOT, run, script, solution, write

OTHER_BUILDS = {
    # As mpi4py-fft is when FFTW has no single precision: that extension is not there.
    "without single precision": "sys.modules['mpi4py_fft.fftw.fftwf_xfftn'] = None",
    # h5py compares this version, and refuses `locking` before 1.10.7.
    "HDF5 1.10.6": """
from mpi4py import MPI
from fraclap_mpi.storage.hdf5 import load_h5py
h5py = load_h5py()
h5py.version.hdf5_version, opened = "1.10.6", h5py.File.__init__
def refusing(*arguments, locking=None, **options):
    if locking is not None:
        raise ValueError("HDF5 version >= 1.12.1 or 1.10.x >= 1.10.7 required for file locking")
    opened(*arguments, **options)
h5py.File.__init__ = refusing
""",
}


@pytest.mark.mpi
@pytest.mark.parametrize("build", OTHER_BUILDS)
def test_other_builds_of_fftw_and_hdf5_give_the_same_solution(build):
    write(POISSON_CASE)
    run(to="plain")
    command = "from fraclap_mpi.cli.main import main\nmain(['doctor'])\n"
    command += "sys.exit(main('run case.toml -o out'.split()))"
    job = script(f"import sys\n{OTHER_BUILDS[build]}\n{command}", ranks=2)
    assert build in job.out and "FAULT" not in job.out and Path("out/solution.png").exists()
    np.testing.assert_allclose(solution(), solution("plain"), atol=1e-8)


def test_the_lower_bounds_are_no_newer_than_what_runs_here():
    modules = {
        "mpi4py-fft": "mpi4py_fft",
        "pillow": "PIL",
        "scikit-image": "skimage",
        "tomli-w": "tomli_w",
    }
    bounds = re.findall(
        r'"([\w-]+)>=([\d.]+)"', (ROOT / "pyproject.toml").read_text().partition("[project]")[2]
    )
    assert len(bounds) > 12
    for name, bound in bounds:
        version = (pytest.importorskip if name == "slepc4py" else import_module)(
            modules.get(name, name)
        ).__version__
        assert list(map(int, re.findall(r"\d+", version))) >= list(map(int, bound.split("."))), name
