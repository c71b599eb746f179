"""`fraclap verify`, which compares with Duo and Zhang's tables and with closed forms."""

import pytest
from support import fraclap, script, the_error

from fraclap_mpi.studies import paper


@pytest.mark.mpi
def test_verify_passes():
    out = fraclap("verify", ranks=3).out
    assert out.count("Table 5") == 18 and "MISMATCH" not in out and out.count("checks match") == 1
    assert len(paper.entries()) == 90


@pytest.mark.slow
def test_verify_fails_on_a_wrong_operator():
    source = """
        from fraclap_mpi.cli.main import main
        from fraclap_mpi.operator.stencils import duo_zhang
        from fraclap_mpi.studies import verify
        right = duo_zhang._face_integral
        duo_zhang._face_integral = lambda ndim, power: 1.01 * right(ndim, power)
        verify.closed_forms.checks = verify.transport_checks.checks = list
        verify.inverse_checks.checks = list
        verify.wave_checks.checks = list
        raise SystemExit(main(["verify"]))
    """
    job = script(source, code=1)
    assert "MISMATCH" in job.out and "do not match" in the_error(job)


@pytest.mark.mpi
def test_a_check_leaves_out_ranks_that_its_grid_cannot_take():
    source = """
        from fraclap_mpi.studies.checks import run_on_cube_grids
        print(run_on_cube_grids(2, 3, lambda cube: cube(3).comm.size))
    """
    assert "".join(script(source, ranks=3).out.split()) == "222"
