"""The first promise: a program written against a release keeps working, with the same numbers."""

import json
import sys

import pytest
from support import TESTS, Job, assert_kept, assert_signatures_kept

pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
pytestmark = pytest.mark.slow
RELEASED = json.loads((TESTS / "data" / "released-0.1.0.json").read_text())


def today(*parts, ranks=None):
    job = Job(sys.executable, TESTS / "released_program.py", *parts, ranks=ranks)
    return json.loads(job.finish().out)


def test_arguments_keep_their_names_places_and_defaults():
    assert_signatures_kept(today("signatures")["signatures"], RELEASED["signatures"])


@pytest.mark.parametrize("ranks", [None, 3])
def test_functions_give_the_released_numbers(ranks):
    parts = ("fields", "operators", "solvers", "cases_and_errors")
    assert_kept(today(*parts, ranks=ranks), {part: RELEASED[part] for part in parts}, "")


def test_commands_and_case_keys_give_the_released_numbers():
    assert_kept(today("commands")["commands"], RELEASED["commands"], "commands")
