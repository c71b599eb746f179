"""What `exterior` and `far_field` mean when only one of them is given."""

import pytest
from operators import laplacian_on_cube
from support import POISSON_CASE, run, solution, write

import fraclap_mpi as fl
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.sizing import memory_factors


def test_a_number_as_far_field_holds_all_around_the_whole_box(caplog):
    A = laplacian_on_cube(2, 8, 1.5)
    u = fl.solve_poisson(A, 1, far_field=101325).u
    assert (u - 101325 - fl.solve_poisson(A, 1).u).norm("max") < 1e-10
    assert fl.solve_allen_cahn(A, 1, delta=1, far_field=1, dt=0.1, end=0.1).u.min() == 1
    species = {"v": {"initial": 2, "far_field": 2}}
    assert fl.solve_reaction_diffusion(A, species=species, dt=0.1, end=0.1)["v"].min() == 2
    assert not caplog.text
    with pytest.raises(fl.InputError, match="Leave out exterior"):
        fl.solve_poisson(A, 1, exterior=0, far_field=1)


def test_a_default_that_differs_from_the_far_field_gets_a_warning(caplog):
    A = laplacian_on_cube(2, 8, 1.5, domain="x < 0.4")
    meant = fl.solve_poisson(A, 0, exterior=0, far_field=1).u
    fl.solve_poisson(A, 1, far_field=0)
    assert not caplog.text
    assert (fl.solve_poisson(A, 0, far_field=1).u == meant).all()
    assert "far_field = 1 holds only beyond the box" in caplog.text


@pytest.mark.slow
def test_a_case_file_means_the_same():
    write(POISSON_CASE + "[domain]\nfar_field = 5")
    assert not run("--set", "problem.f=0").err and (solution() == 5).all()
    assert "holds only beyond the box" in run("--set", "domain.inside=x < 0.5", to="part").err


@pytest.mark.parametrize(
    ("domain", "own", "has_data", "has_formula"),
    [
        ({"inside": "x < 0.5", "far_field": "1/(1 + x^2)"}, {"exterior": "x"}, True, True),
        ({"inside": "x < 0.5", "far_field": "1/(1 + x^2)"}, {"exterior": 1}, False, False),
        ({"inside": "x < 0.5", "exterior": "x"}, {"far_field": 0}, False, False),
        ({"inside": "x < 0.5"}, {"far_field": 1}, True, False),
        ({}, {"far_field": 1}, False, False),
    ],
)
def test_the_memory_estimate_gives_a_species_the_solvers_data(domain, own, has_data, has_formula):
    tables = {"equation": "reaction-diffusion", "alpha": 1, "grid": {"box": [[-1, 1]], "n": 8}}
    tables |= {"time": {"dt": 1, "end": 1}, "species": {"v": {"initial": 0, **own}}}
    factors = memory_factors(Case(tables | {"domain": domain}), "species.v.")
    assert (factors.has_exterior_data, factors.has_far_formula) == (has_data, has_formula)
