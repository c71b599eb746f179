import math

import numpy as np
import pytest

import fraclap_mpi as fl
from fraclap_mpi.grid.expressions import Expression


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2*x^2 + 1", 19),
        ("2^-x", 0.125),
        ("2^x^2", 512),
        ("x**2.5", 3**2.5),
        ("SIN(Pi/2) − X", -2),
        ("(x > 0) + (x > 1)", 2),
        ("0 < x < 2 or not x == 3", 0),
        ("1 if x > 2 else 5", 1),
        ("max(1, x, 2) + hypot(x, 4, 12)", 16),
        ("gamma(x) * erf(0.5)", 2 * math.erf(0.5)),
        ("1 - x - 2 + x", -1),
        ("1  # base\n + x  # slope", 4),
        ("+".join(["x"] * 300), 900),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, value):
    assert Expression(text, ["x"])(np.array([3.0])) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "only mathematics"),
        ("open('made', 'w')", "only mathematics"),
        ("x.real", "only mathematics"),
        ("[x for x in (1,)]", "only mathematics"),
        ("(lambda: 1)()", "only mathematics"),
        ("sin(x, x)", "1 argument"),
        ("sine(x)", "Did you mean 'sin'"),
        ("z", "'z' is not known"),
        ("2x", "products with"),
        ("0,5*x", "decimal comma"),
        ("1j", "only mathematics"),
        ("9**9**9", "too large"),
        ("1" + "0" * 400, "too large"),
        ("noise(x)", "seed"),
        ("-" * 5000 + "x", "nested too deeply"),
        ("(" * 300 + "x" + ")" * 300, "nested too deeply"),
        ("x+" * 5000 + "x", "nested too deeply"),
        ("x + " * 9000 + "x", "limit is 20000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(text, message, tmp_path):
    with pytest.raises(fl.InputError, match=message):
        Expression(text, ["x"])
    assert not list(tmp_path.iterdir())
