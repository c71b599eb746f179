"""`fraclap example`, which lists and writes the bundled cases."""

import re
from pathlib import Path

import pytest
from support import ROOT, fraclap, the_error

from fraclap_mpi.cli.example import bundled_cases


@pytest.mark.slow
def test_every_example_is_listed():
    listed = re.findall(r"^[a-z]\S*", fraclap("example").out, re.M)
    files = (ROOT / "fraclap_mpi" / "examples").glob("*.toml")
    assert sorted(listed) == sorted(file.stem for file in files) and "drum" in listed


@pytest.mark.slow
def test_an_example_is_written_but_never_over_a_file():
    fraclap("example", "drum")
    assert Path("drum.toml").read_text() == bundled_cases()["drum"]
    Path("drum.toml").write_text("edited")
    assert "exists" in the_error(fraclap("example", "drum", code=2))
    assert Path("drum.toml").read_text() == "edited"


@pytest.mark.slow
def test_a_misspelt_example_gets_a_suggestion():
    assert "Did you mean 'drum'" in the_error(fraclap("example", "drums", code=2))
