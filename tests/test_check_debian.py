"""What scripts/check-debian refuses, before it needs root or a network."""

from pathlib import Path

import pytest
from support import ROOT, Job, names, write

SCRIPT = ROOT / "scripts" / "check-debian"
pytestmark = pytest.mark.slow


def test_a_folder_that_it_did_not_make_is_left_alone():
    Path("mine").mkdir()
    write("notes", "mine/notes.txt")
    assert "did not make" in Job(SCRIPT, "mine").finish(1).err
    assert names("mine") == ["notes.txt"]


@pytest.mark.parametrize("arguments", [[], ["--only", "tset", "new"], ["--mirror"]])
def test_wrong_arguments_get_the_usage(arguments):
    assert "--only STEP" in Job(SCRIPT, *arguments).finish(2).err
    assert names(".") == []
