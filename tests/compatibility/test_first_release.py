"""A program written against the first release keeps working, with the same numbers."""

import json
import sys

import pytest
from support import TESTS, Job, assert_kept, assert_signatures_kept, need_slepc

need_slepc()
RELEASED = json.loads((TESTS / "data" / "released-0.1.0.json").read_text())


def program_output(*parts, ranks=None):
    """Run parts of the frozen program on this version, and return what they print."""
    job = Job(sys.executable, TESTS / "released_program.py", *parts, ranks=ranks)
    return json.loads(job.finish().out)


@pytest.mark.slow
def test_arguments_keep_their_names_places_and_defaults():
    assert_signatures_kept(program_output("signatures")["signatures"], RELEASED["signatures"])


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [None, 3])
def test_functions_give_the_released_numbers(ranks):
    parts = ("fields", "operators", "solvers", "cases_and_errors")
    assert_kept(program_output(*parts, ranks=ranks), {part: RELEASED[part] for part in parts}, "")


@pytest.mark.mpi
def test_commands_and_case_keys_give_the_released_numbers():
    assert_kept(program_output("commands")["commands"], RELEASED["commands"], "commands")
