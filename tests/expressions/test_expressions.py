"""The language of formulas: values, notations from other languages, and refusals."""

import math

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import fraclap_mpi as fl
from fraclap_mpi.expressions.expression import Expression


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
        ("2.*x.^2./3 - 2.^-x", 5.875),
        ("-x.^2", -9),
        ("x > 1 && x ~= 2 || false", 1),
        ("x > 1 & x < 2 | x == 4", 0),
        ("!x + ~(x > 5)", 1),
        ("x < 1 ? 1 : x < 5 ? 2 : 3", 2),
        ("if(x > 2, 1, 5) + (2 if(x > 5) else 7)", 8),
        ("heaviside(x) + heaviside(x - 3) + heaviside(3 - x, 9)", 10.5),
        ("fabs(-x) + mod(-x, 2) + rem(-x, 2) + round(x - 0.5) + fix(-x/2)", 5),
        ("np.cos(M_PI) + _e^0 + 1d-1 + 0.5f + 1_000", 1000.6),
        ("x² · 2×x³ ≥ 486", 1),
        ("+".join(["x"] * 300), 900),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formulas_have_their_values_at_x_equal_to_3(text, value):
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
        ("1 + sin(x", r"character 8: this '\(' is never closed.*\n    1 \+ sin\(x\n {11}\^$"),
        ("(x + 1))", "character 8: this '\\)' closes nothing"),
        ("x + * 2", "character 5: a number, a name or a '\\(' is missing before '\\*'"),
        ("x +", "missing at its end"),
        ("x > 0 ? 1", "its ':' is missing"),
        ("1 if x > 0", "its 'else' is missing"),
        ("x = 1", "compare with =="),
        ("sin x", "argument in parentheses"),
        ("x(1 - x)", r"x\*\(\.\.\.\)"),
        ("1 000", "no grouping"),
        ("x.^2.^3", "Add parentheses"),
        (" ", "empty"),
        ("1j*x > 0", "cannot be compared"),
        ("exp(i*x)", "write 1j"),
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
def test_bad_formulas_are_refused_with_their_cause_and_run_no_code(text, message, tmp_path):
    with pytest.raises(fl.InputError, match=message):
        Expression(text, ["x"])
    assert not list(tmp_path.iterdir())


FORMULAS = st.recursive(
    st.sampled_from(["x", "(x + 1.5)", "(x/7e0)"]),
    lambda part: (
        st.builds(
            "{}{}{}".format, part, st.sampled_from(["+", "-", "*", "/", "**", " < ", ">="]), part
        )
        | st.builds("({} {} {})".format, part, st.sampled_from(["and", "or"]), part).map(
            "(0 != {})".format
        )
        | st.builds("({} if {} else {})".format, part, part, part)
        | st.builds("{}({})".format, st.sampled_from(["-", "+", "sin", ""]), part)
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(FORMULAS)
def test_formulas_mean_what_they_do_in_python(text):
    try:
        expected = float(eval(text, {"x": 0.7, "sin": math.sin}))
    except (ArithmeticError, TypeError):
        reject()
    assert Expression(text, ["x"])(0.7) == pytest.approx(expected, rel=1e-9)
