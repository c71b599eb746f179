"""The first promise: a program written against a release keeps working, with the same numbers."""

import json
import sys

import pytest
from support import TESTS, Job

pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
pytestmark = pytest.mark.slow
RELEASED = json.loads((TESTS / "data" / "released-0.1.0.json").read_text())


def today(*parts, ranks=None):
    job = Job(sys.executable, TESTS / "released_program.py", *parts, ranks=ranks)
    return json.loads(job.finish().out)


def assert_kept(now, then, place):
    """A table may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_kept(now[key], value, f"{place}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for index, value in enumerate(then):
            assert_kept(now[index], value, f"{place}/{index}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-8, abs=1e-9), place
    else:
        assert now == then, place


def test_arguments_keep_their_names_places_and_defaults():
    for name, now in today("signatures")["signatures"].items():
        then = RELEASED["signatures"][name]
        by_name = {parameter[0]: parameter for parameter in now}
        for index, (argument, kind, default) in enumerate(then):
            assert by_name.pop(argument)[1:] == [kind, default] or default is None, name
            assert kind == "KEYWORD_ONLY" or now[index][:2] == [argument, kind], name
        assert all(default or "VAR" in kind for _, kind, default in by_name.values()), name


@pytest.mark.parametrize("ranks", [None, 3])
def test_functions_give_the_released_numbers(ranks):
    parts = ("fields", "operators", "solvers", "cases_and_errors")
    assert_kept(today(*parts, ranks=ranks), {part: RELEASED[part] for part in parts}, "")


def test_commands_and_case_keys_give_the_released_numbers():
    assert_kept(today("commands")["commands"], RELEASED["commands"], "commands")
