"""Case files: encodings, spellings, parameters, overrides, and the messages for mistakes."""

from pathlib import Path

import numpy as np
import pytest
from support import POISSON_CASE, TIME_CASE, write

import fraclap_mpi as fl
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.text import parse_settings


def case_values(data):
    """The values of a case file that holds these bytes or this text."""
    Path("case.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Case.read("case.toml").values


@pytest.mark.parametrize(
    "variant",
    [
        POISSON_CASE.encode("utf-8-sig"),
        POISSON_CASE.encode("utf-16"),
        POISSON_CASE.encode("utf-16-be"),
        ("# Größe – Übung\n" + POISSON_CASE).encode("cp1252"),
        POISSON_CASE.replace("\n", "\r\n"),
        POISSON_CASE.replace("\n", "\r"),
        POISSON_CASE.replace("[grid]", "[Grid]").replace("alpha", "ALPHA").replace("poi", "Poi"),
        POISSON_CASE.replace("n = 24", "n = 24.0"),
        POISSON_CASE.replace("n = 24", 'n = "24"').replace("1.5", '" 3/2 "'),
        POISSON_CASE.replace("0.5]]", ".5]]  # don't").replace("[-1, 1]", "[-1., 1.]"),
        POISSON_CASE.replace('"poisson"', "“poisson”").replace(" = 1.5", "\u00a0= 1.5"),
        POISSON_CASE + "[domain]\nboundary-correction = False\n",
    ],
    ids=range(12),
)
def test_encodings_and_spellings_do_not_change_the_case(variant):
    assert case_values(variant) == case_values(POISSON_CASE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "1,5", "line 2.*decimal comma"),
        ("1.5", '"1,5"', "line 2.*decimal comma"),
        ("0.5]", "0,5]", "line 5.*decimal comma"),
        ("x^2", "0,5*x", "line 9.*decimal comma"),
        ("1.5", "2.5", "line 2.*0 < alpha <= 2"),
        ("alpha", "alpah", "line 2.*Did you mean 'alpha'"),
        ("[grid]", "[gird]", "Did you mean 'grid.box'"),
        ("n = 24", "n = 24\nrtol = 1", "Did you mean 'solver.rtol'"),
        ("n = 24", "n = 24\nN = 12", "set twice"),
        ("n = 24", "n = 24\nn = 12", "line 7.*set twice"),
        ("n = 24", "n = 1.024", "line 6.*whole number"),
        ("n = 24", "n = true", "line 6"),
        ("n = 24", "", r"lacks grid.n.*\[grid\]"),
        ('equation = "poisson"', "", "no 'equation'"),
        ('"poisson"', "poisson", "line 1.*need quotes"),
        ('"poisson"', '"poison"', "Did you mean 'poisson'"),
        ("[problem]", "[problem]\ndelta = 1", "no meaning for equation 'poisson'"),
        ("[problem]", "[domain]\nradius = 1\n[problem]", "takes no domain.radius"),
        ("[problem]", '[domain]\nshape = "ball"\n[problem]', "needs domain.radius"),
        ("[problem]", '[domain]\nshape = "ball"\ninside = "x < 0"\n[problem]', "Keep one"),
        ('"1 + x^2 - y"', '{ fiel = "f.npy" }', "Did you mean 'file'"),
        ('"1 + x^2 - y"', "[" * 5000, "nested too deeply"),
        ('"1 + x^2 - y"', '"f.npy"', "seems to name a file"),
        ("n = 24", "n = 1e30", "memory"),
        ("[problem]", '[domain]\nshape = "ball"\nradius = 5\n[problem]', "sticks out"),
        ("alpha", "format_version = 2\nalpha", "Upgrade"),
        ("alpha", "#" * 300_000 + "\nalpha", "too large"),
    ],
    ids=lambda value: value[:16],
)
def test_mistakes_are_refused_with_their_cause(old, new, message):
    with pytest.raises(fl.InputError, match=message):
        case_values(POISSON_CASE.replace(old, new))


def test_the_filled_in_case_reads_back_the_same():
    settings = [
        "domain.shape=disc",
        "domain.radius=0.4",
        'problem.exact={file="u.h5", dataset="u"}',
    ]
    case = Case.read(write(TIME_CASE), parse_settings(settings))
    assert case["domain.center"] == [0.5, 0.45] and case["domain.far_field"] == -1
    assert case_values(case.to_toml()) == case.values


def test_a_case_and_a_script_agree():
    Path("sub").mkdir()
    grid = fl.Grid([(-1, 1), (-1, 0.5)], 24)
    np.save("sub/mask.npy", grid.field("x < y").local.astype(bool))
    write(
        POISSON_CASE + '[domain]\nmask = { file = "mask.npy" }\nexterior = "y*alpha"',
        "sub/case.toml",
    )
    A = fl.FractionalLaplacian(grid, 1.5, domain=lambda x, y: x < y)
    expected = fl.solve_poisson(A, lambda x, y: 1 + x * x - y, exterior=lambda x, y: 1.5 * y)
    np.testing.assert_allclose(fl.run_case("sub/case.toml").u.local, expected.u.local, atol=1e-12)


PARAMETERS = """
[parameters]
Lambda = "2*s"
s = "alpha/2"
cells = 12
"""


def with_parameters(*settings, more=""):
    text = POISSON_CASE.replace("24", '"2*cells"').replace("x^2", "lambda*x^2") + PARAMETERS + more
    return Case.read(write(text), parse_settings(settings))


def test_parameters_serve_every_expression_and_can_be_set():
    case = with_parameters("parameters.cells=4", "alpha=1")
    assert case["grid.n"] == 8 and case.source("problem.f")(3.0, 0.0) == 10
    # The stored case still follows its parameters.
    again = Case.read(write(case.to_toml()), {"parameters.cells": 5, "alpha": 2})
    assert again["grid.n"] == 10 and again.source("problem.f")(3.0, 0.0) == 19


@pytest.mark.parametrize(
    ("setting", "more", "message"),
    [
        ("parameters.cell=4", "", "no expression uses it. Did you mean 'parameters.cells'"),
        ("parameters.s=lambda", "", "defined by itself"),
        ("parameter.s=1", "", "Did you mean 'parameters.s'"),
        ("alpha=1", "X = 1", "line 15: parameters.x would hide"),
        ("alpha=1", "h = 1", "would hide"),
        ("alpha=1", "k = 'x'", "line 15.*'x' is not known"),
        ("alpha=1", "k = [1]", "line 15.*finite number"),
    ],
)
def test_bad_parameters_are_refused(setting, more, message):
    with pytest.raises(fl.InputError, match=message):
        with_parameters(setting, more=more)


def test_a_run_is_not_resumed_with_another_parameter():
    text = TIME_CASE.replace("allen-cahn", "reaction-diffusion")
    write(text.replace("delta = 0.03", 'reaction = "t > onset"') + "[parameters]\nonset = 5")
    fl.run_case("case.toml", "out", overrides={"time.end": 0.001})
    with pytest.raises(fl.InputError, match=r"problem\.reaction"):
        fl.run_case("case.toml", "out", overrides={"parameters.onset": 6})


def test_overrides_allow_the_same_loose_spellings_as_files():
    settings = ["grid.box=[[-.5, 1.], [0, 1]]", "horizon=inf", "problem.f=.5*x.^2"]
    case = Case.read(write("horizon = 1\n" + POISSON_CASE), parse_settings(settings))
    assert case["grid.box"] == [[-0.5, 1], [0, 1]] and case["horizon"] is None
    assert case["problem.f"] == ".5*x.^2"
